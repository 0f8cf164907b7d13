"""idnc-sim: what each of its commands does."""

import argparse
import dataclasses
import io
import itertools
import json
import math
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stdout
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

from idnc_net.cli.common import EXIT_OK, run_command
from idnc_net.cli.sim_flags import FIGURE_FRAMES, PROGRAM, QUICK_FRAMES, make_parser
from idnc_net.coding.schedulers import COMPILED
from idnc_net.errors import UsageError, describe
from idnc_net.options.common import expand_home, refuse_with
from idnc_net.protocol.receiver.loss_model import RecordedLoss
from idnc_net.sim.model import Model
from idnc_net.sim.slotted import run_frames
from idnc_net.sim.stats import Estimate
from idnc_net.sim.study import MEASURES, Samples, Study, entrants
from idnc_net.sim.trace import SlotTrace
from idnc_net.text import printable
from idnc_net.text.units import format_duration
from idnc_net.traces.losses import read_loss_trace
from idnc_net.traces.writer import open_trace_file

PROGRESS_PERIOD = 5.0  # seconds between the lines of a log
MAX_POINTS = 10_000  # a larger sweep is a mistake

_NO_MATPLOTLIB = "drawing needs matplotlib: pip install matplotlib"
_LINES = (
    ("completion_delay", "completion delay", " slots"),
    ("decoding_delay", "decoding delay", " slots per receiver"),
    ("transmissions", "transmissions", ""),
    ("mean_wait", "mean wait", " slots"),
    ("worst_wait", "worst wait", " slots"),
)


def main(argv: Sequence[str] | None = None) -> int:
    def body() -> int:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")  # for ± and names, in any locale
        options = make_parser().parse_args(argv)
        commands = {"run": _run, "sweep": _sweep, "figures": _figures, "explain": _explain}
        commands[options.command](options)
        return EXIT_OK

    return run_command(PROGRAM, body)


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


@contextmanager
def _simulating(label: str) -> Iterator[Callable[[int, int], None]]:
    # What a user's policy prints must not end up in the JSON.
    with redirect_stdout(sys.stderr), _progress(label) as progress:
        try:
            yield progress
        except ValueError as error:  # a policy failed, or an exact search ran out of budget
            raise UsageError(str(error)) from None


def _settings(options: argparse.Namespace) -> dict[str, Any]:
    """Those of the model that were given. Several loss traces tell the number of receivers."""
    given = {field.name: getattr(options, field.name) for field in dataclasses.fields(Model)}
    if paths := options.loss_trace:
        drawn = {name: given[name] for name in ("loss", "loss_spread", "loss_burst")}
        refuse_with("--loss-trace", "that says what is lost", **drawn)
        if paths[1:] and given["receivers"] is None:
            given["receivers"] = [len(paths)] if options.command == "sweep" else len(paths)
    return {name: value for name, value in given.items() if value is not None}


def _losses(paths: list[str] | None, receivers: int) -> list[RecordedLoss]:
    if not paths:
        return []
    if len(paths) == 1:
        if receivers > 1 and "{host}" not in paths[0]:
            _say("with one loss trace all receivers lose the same packets, so nothing codes")
        paths = [paths[0].replace("{host}", f"r{n}") for n in range(1, receivers + 1)]
    if len(paths) != receivers:
        raise UsageError(f"there are {len(paths)} loss traces, but {receivers} receivers")
    traces = {path: read_loss_trace(expand_home(path)) for path in dict.fromkeys(paths)}
    for path, trace in traces.items():
        if trace.share == 1:
            raise UsageError(f"{path} loses every packet, so no frame would end")
    return [traces[path] for path in paths]


def _with_margin(value: Estimate, unit: str = "") -> str:
    if math.isnan(value.mean):
        return "none"
    return f"{value.mean:.2f}{unit}" + f" ± {value.margin:.2f}" * math.isfinite(value.margin)


def _run(options: argparse.Namespace) -> None:
    model, samples = Model(**_settings(options)), Samples()
    losses = _losses(options.loss_trace, model.receivers)
    with _writing(options.trace), ExitStack() as stack:
        trace = None
        if options.trace is not None:
            file = stack.enter_context(open_trace_file(expand_home(options.trace)))
            trace = SlotTrace(file, model.receivers)
        progress = stack.enter_context(_simulating("frames"))
        progress(0, options.frames)
        settings = model, options.policy, options.norm, options.seed, range(options.frames)
        for done, outcome in enumerate(run_frames(*settings, losses, trace), 1):
            samples.add(outcome)
            progress(done, options.frames)
    if not options.json:
        for measure, name, unit in _LINES:
            text = _with_margin(samples.mean(measure), unit)
            print(f"{name:<18}{text}{' (95%)' * ('±' in text)}")
        return
    report = dataclasses.asdict(model)
    report |= {k: getattr(options, k) for k in ("policy", "norm", "frames", "seed", "loss_trace")}
    if losses:
        report["loss"] = sum(trace.share for trace in losses) / len(losses)
    for measure in MEASURES:
        mean, margin = samples.mean(measure)
        key = measure if measure.endswith("_wait") else f"mean_{measure}"
        report[key] = None if math.isnan(mean) else mean
        report[f"{measure}_ci95"] = [mean - margin, mean + margin] if margin < math.inf else None
    print(json.dumps(report))


def _sweep(options: argparse.Namespace) -> None:
    lists = _settings(options)
    if math.prod(map(len, lists.values())) > MAX_POINTS:
        raise UsageError(f"the lists make more than {MAX_POINTS:,} combinations")
    points = itertools.product(*lists.values())
    models = [Model(**dict(zip(lists, values, strict=True))) for values in points]
    losses = _losses(options.loss_trace, max(model.receivers for model in models))
    players = entrants(options.policy, options.norm)
    study = Study(models, players, options.frames, options.seed, losses)
    drawing = find_spec("matplotlib") is not None
    if not drawing:
        if options.format:
            raise UsageError(_NO_MATPLOTLIB)
        _say(f"there will be only tables, because {_NO_MATPLOTLIB}")
    with _writing(options.output):
        _make_folder(options.output)
    with _simulating("frames") as progress:
        study.run(progress)
    with _writing(options.output):
        study.write_tables(options.output)
        if drawing:
            from idnc_net.sim.study_plots import draw_measures, draw_waits

            draw_measures(study, options.output / f"summary.{options.format or 'png'}")
            draw_waits(study, options.output / f"waits.{options.format or 'png'}")
    _print_study(study)
    _say(f"wrote the tables{' and figures' * drawing} to {options.output}")


def _print_study(study: Study) -> None:
    first, varied = study.entrants[0], study.varied
    rows = [[*varied, "policy", "completion delay", f"above {first.label}", "mean wait"]]
    for (model, entrant), samples in study.samples.items():
        above = samples.above(study.samples[model, first], "completion_delay")
        rows.append(
            [
                *(f"{getattr(model, name):g}" for name in varied),
                entrant.label,
                _with_margin(samples.mean("completion_delay")),
                "" if entrant is first else _with_margin(above),
                _with_margin(samples.mean("mean_wait")),
            ]
        )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print(printable("  ".join(map(str.rjust, row, widths))))


def _figures(options: argparse.Namespace) -> None:
    if not find_spec("matplotlib"):
        raise UsageError(_NO_MATPLOTLIB)
    from idnc_net.sim.figures import reproduce

    frames = QUICK_FRAMES if options.quick else FIGURE_FRAMES
    with _writing(options.output):
        _make_folder(options.output)
        if not COMPILED:
            _say("the compiled modules are not built, so this will take many times longer")
        _say(f"simulating {frames} frames at each point")
        with _simulating("figures") as progress:
            reproduce(options.output, frames, options.seed, progress)
    _say(f"wrote the figures and their tables to {options.output}")


def _explain(options: argparse.Namespace) -> None:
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


def _make_folder(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    TemporaryFile(dir=folder).close()  # fail now, not after minutes of work


@contextmanager
def _writing(path: Path | str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise UsageError(f"cannot write to {path}: {describe(error)}") from None


if __name__ == "__main__":
    sys.exit(main())
