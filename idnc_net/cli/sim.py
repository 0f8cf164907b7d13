"""idnc-sim: the paper's slotted model, its figures, and its search step by step."""

import argparse
import dataclasses
import io
import json
import math
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryFile

from idnc_net import __version__
from idnc_net.cli.common import EXIT_OK, Parser, argument, run_command
from idnc_net.coding.schedulers import COMPILED, MAX_NORM, NAMES
from idnc_net.errors import UsageError, describe
from idnc_net.sim.model import MAX_LOSS, Model
from idnc_net.sim.slotted import run_frame
from idnc_net.sim.stats import estimate
from idnc_net.text import printable
from idnc_net.text.units import format_duration

PROGRAM = "idnc-sim"
MAX_FRAMES = 1_000_000  # hours of work already
FIGURE_FRAMES = 80  # intervals of about 4%, in under ten minutes on two cores
QUICK_FRAMES = 5  # enough to see the order of the curves, in under a minute
PROGRESS_PERIOD = 5.0  # seconds between the lines of a log

_NO_MATPLOTLIB = "drawing needs matplotlib: pip install matplotlib"
_EXAMPLES = """examples:
  idnc-sim run --loss 0.15 --loss-spread 0.15 --policy mwvs --json
  idnc-sim figures --output figures --quick
  idnc-sim explain matrix.csv --loss 0.2 --optimum
"""


def main(argv: Sequence[str] | None = None) -> int:
    def body() -> int:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")  # for ± and names, in any locale
        options = _parser().parse_args(argv)
        options.command(options)
        return EXIT_OK

    return run_command(PROGRAM, body)


def _between(least: float, most: float, kind: type = float) -> Callable[[str], float]:
    def parse_number(text: str) -> float:
        try:
            value: float = kind(text)
        except ValueError:
            value = math.nan
        if not least <= value <= most:
            noun = "a whole number" if kind is int else "a number"
            raise UsageError(f"{text!r} is not {noun} from {least} to {most}")
        return value

    return argument(parse_number)


def _parser() -> Parser:
    parser = Parser(prog=PROGRAM, description=__doc__, epilog=_EXAMPLES)
    parser.add_argument("--version", action="version", version=f"{PROGRAM} {__version__}")
    commands = parser.add_subparsers(required=True, metavar="{run,figures,explain}")

    def command(name: str, body: Callable[[argparse.Namespace], None]) -> Parser:
        sub = commands.add_parser(name, help=body.__doc__, description=body.__doc__)
        sub.set_defaults(command=body)
        return sub

    run = command("run", _run)
    for flag, kind, metavar, text in (
        ("receivers", int, "M", "receivers"),
        ("packets", int, "N", "packets in a frame"),
        ("loss", float, "P", "mean erasure probability"),
        ("loss-spread", float, "S", "each receiver's is uniform in P ± S"),
        ("loss-burst", float, "MEAN_LENGTH", "lose packets in runs, not independently"),
        ("demand", float, "D", "mean chance that a receiver wants a packet"),
        ("demand-spread", float, "S", "each receiver's is uniform in D ± S"),
        ("ack-loss", float, "P", "chance that an ACK is lost"),
        ("ack-delay", int, "SLOTS", "how late each ACK arrives"),
    ):
        default = getattr(Model, flag.replace("-", "_"))
        text += "" if default is None else f" ({default:g})"
        run.add_argument(f"--{flag}", type=kind, default=default, metavar=metavar, help=text)
    run.add_argument(
        "--policy", default="mwvs", help=f"{', '.join(NAMES)}, rnc or package.module:name (mwvs)"
    )
    run.add_argument(
        "--frames", type=_between(1, MAX_FRAMES, int), default=300, help="frames to average (300)"
    )
    run.add_argument("--json", action="store_true", help="print one JSON object")

    figures = command("figures", _figures)
    figures.add_argument(
        "-o", "--output", type=Path, required=True, metavar="DIR", help="where to write"
    )
    figures.add_argument(
        "--quick", action="store_true", help=f"{QUICK_FRAMES} frames a point, not {FIGURE_FRAMES}"
    )

    explain = command("explain", _explain)
    explain.add_argument(
        "matrix", metavar="MATRIX.csv", help="a row for each receiver: 0 has, 1 wants, -1 lacks"
    )
    explain.add_argument(
        "--loss",
        type=lambda text: [_between(0, MAX_LOSS)(part) for part in text.split(",")],
        default=[0.0],
        metavar="P[,P...]",
        help="erasure probability, of all receivers or of each (0)",
    )
    explain.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="FILE",
        help="the picture: .png, .svg or .pdf (MATRIX-graph.png)",
    )
    explain.add_argument(
        "--optimum", action="store_true", help="also compare each policy with the exact optimum"
    )

    for sub in (run, explain):
        sub.add_argument(
            "--norm",
            type=_between(0, MAX_NORM),
            default=3.0,
            help="n in the weight (wants/q)^n (3)",
        )
    for sub in (run, figures):
        sub.add_argument(
            "--seed", type=_between(0, 2**64 - 1, int), default=1, help="fixes every draw (1)"
        )
    return parser


def _say(message: str) -> None:
    print(f"{PROGRAM}: {printable(message)}", file=sys.stderr)


@contextmanager
def _progress(label: str) -> Iterator[Callable[[int, int], None]]:
    """A bar on a terminal, and a line now and then elsewhere. Both go on during a long step."""
    if sys.stderr.isatty():
        from rich import progress
        from rich.console import Console

        columns = progress.MofNCompleteColumn(), progress.TimeElapsedColumn()
        usual, console = progress.Progress.get_default_columns(), Console(stderr=True)
        with progress.Progress(*usual, *columns, console=console, transient=True) as bar:
            task = bar.add_task(label, total=None)
            yield lambda done, total: bar.update(task, completed=done, total=total)
        return
    count, began, over = "0", time.monotonic(), threading.Event()

    def update(done: int, total: int) -> None:
        nonlocal count
        count = f"{done:,} of {total:,}"

    def report() -> None:
        while not over.wait(PROGRESS_PERIOD):
            _say(f"{label}: {count} after {format_duration(time.monotonic() - began, decimals=0)}")

    threading.Thread(target=report, daemon=True).start()
    try:
        yield update
    finally:
        over.set()


def _run(options: argparse.Namespace) -> None:
    """measure one policy's completion delay"""
    model = Model(
        **{field.name: getattr(options, field.name) for field in dataclasses.fields(Model)}
    )
    outcomes = []
    # What a user's policy prints must not end up in the JSON.
    with redirect_stdout(sys.stderr), _progress("frames") as progress:
        progress(0, options.frames)
        for index in range(options.frames):
            try:
                outcomes.append(run_frame(model, options.policy, options.norm, options.seed, index))
            except ValueError as error:
                raise UsageError(str(error)) from None
            progress(index + 1, options.frames)
    completion, decoding, sent = map(estimate, zip(*outcomes, strict=True))
    bounded = math.isfinite(completion.margin)
    if options.json:
        interval = [completion.mean - completion.margin, completion.mean + completion.margin]
        report = dataclasses.asdict(model)
        report |= {key: getattr(options, key) for key in ("policy", "norm", "frames", "seed")}
        report |= {
            "mean_completion_delay": completion.mean,
            "completion_delay_ci95": interval if bounded else None,
            "mean_decoding_delay": decoding.mean,
            "mean_transmissions": sent.mean,
        }
        print(json.dumps(report))
    else:
        margin = f" ± {completion.margin:.2f} (95%)" if bounded else ""
        print(f"completion delay  {completion.mean:.2f} slots{margin}")
        print(f"decoding delay    {decoding.mean:.2f} slots per receiver")
        print(f"transmissions     {sent.mean:.2f}")


def _figures(options: argparse.Namespace) -> None:
    """reproduce the paper's figures, claims and theorems"""
    if not find_spec("matplotlib"):
        raise UsageError(_NO_MATPLOTLIB)
    from idnc_net.sim.figures import reproduce

    frames = QUICK_FRAMES if options.quick else FIGURE_FRAMES
    with _writing(options.output):
        options.output.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=options.output).close()  # fail now, not after minutes of work
        if not COMPILED:
            _say("the compiled modules are not built, so this will take many times longer")
        _say(f"simulating {frames} frames at each point")
        with _progress("figures") as progress:
            try:
                reproduce(options.output, frames, options.seed, progress)
            except ValueError as error:  # an exact search ran out of budget
                raise UsageError(str(error)) from None
    _say(f"wrote the figures and their tables to {options.output}")


def _explain(options: argparse.Namespace) -> None:
    """draw a feedback matrix's graph and show the vertex search step by step"""
    from idnc_net.sim.explain import Explanation
    from idnc_net.sim.matrix_file import read_matrix

    picture = options.output or Path(f"{Path(options.matrix).stem}-graph.png")
    if picture.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise UsageError(f"--output must end in .png, .svg or .pdf, not {picture}")
    drawing = find_spec("matplotlib") is not None
    if options.output and not drawing:
        raise UsageError(_NO_MATPLOTLIB)
    story = Explanation(read_matrix(options.matrix), options.loss, options.norm)
    lines = [*story.lines(), *(story.optimum_lines() if options.optimum else [])]
    if drawing:
        from idnc_net.sim.plots import draw_graph

        with _writing(picture):
            draw_graph(picture, story.graph, story.clique, story.names)
    print("\n".join(lines), flush=True)
    _say(f"drew the graph in {picture}" if drawing else _NO_MATPLOTLIB)


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise UsageError(f"cannot write to {path}: {describe(error)}") from None


if __name__ == "__main__":
    sys.exit(main())
