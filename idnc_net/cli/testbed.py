"""idnc-testbed: real transfers between network namespaces."""

import argparse
import json
import shlex
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stdout
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

from idnc_net import __version__
from idnc_net.cli.common import EXIT_FAILED, EXIT_OK, Parser, argument, run_command
from idnc_net.errors import UsageError, describe
from idnc_net.testbed import lease, report, results, runner, scenario_file, values
from idnc_net.testbed.analysis.saved import read_results
from idnc_net.testbed.analysis.simulation import simulate
from idnc_net.testbed.capture import DISSECTOR, create_capture_file
from idnc_net.testbed.results import Run
from idnc_net.testbed.scenario import FORMAT, Scenario
from idnc_net.testbed.system import interrupt_on_stop_signals, require, require_root
from idnc_net.text import printable, read_toml
from idnc_net.traces.writer import open_trace_file

EXAMPLES = """\
examples:
  idnc-testbed run --receivers 16 --loss 0.1 --size 20M --rate 100M
  idnc-testbed run examples/scenarios/schedulers.toml --output results
  idnc-testbed run --wrap-send 'py-spy record -o send.svg --' --send-args='--norm 2'
  idnc-testbed plot results --format pdf
  idnc-testbed clean
"""

# Each flag is short for a key of a scenario file: flag, key, placeholder, help.
_SHORTHANDS = (
    ("--receivers", "receivers.count", "N", "number of receivers (4)"),
    ("--size", "data.size", "SIZE", "size of the data (20M)"),
    ("--data", "data.path", "PATH", "send this file or folder instead of random bytes"),
    ("--previous", "data.previous", "DIR", "each receiver starts with this folder's contents"),
    ("--loss", "receivers.loss", "P", "each receiver's loss, both ways (0)"),
    ("--loss-burst", "receivers.loss_burst", "PACKETS", "mean length of a burst of losses"),
    ("--feedback-loss", "receivers.feedback_loss", "P", "loss on the way back (as --loss)"),
    ("--loss-trace", "receivers.loss_trace", "FILE", "replay losses; {host} becomes r1, r2, ..."),
    ("--rate", "sender.rate", "RATE", "the sender's cap, in bit/s"),
    ("--port-rate", "receivers.rate", "RATE", "speed of each receiver's port, in bit/s"),
    ("--repeats", "repeats", "N", "runs of each setting (1)"),
    ("--seed", "seed", "N", "fixes the data and every loss (1)"),
    ("--time-limit", "time_limit", "TIME", "longest time for one run (120s)"),
)
_NO_MATPLOTLIB = "drawing needs matplotlib: pip install matplotlib"
# The smallest group in which coding has much to combine.
_QUICK_CASE = {"format": FORMAT, "receivers": {"count": 4}}


def _parser() -> Parser:
    parser = Parser(prog="idnc-testbed", description=__doc__, epilog=EXAMPLES)
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("clean", help="remove what a killed testbed left behind")
    run = commands.add_parser("run", help="run a scenario and check the copies", epilog=EXAMPLES)
    run.add_argument("scenario", nargs="?", help="a TOML file; flags replace its values")
    for flag, key, placeholder, text in _SHORTHANDS:
        section, _, name = key.rpartition(".")
        checks = scenario_file.SECTIONS.get(section, scenario_file.TOP)
        run.add_argument(
            flag, dest=key, metavar=placeholder, type=argument(checks[name]), help=text
        )
    for flag, text in (
        ("--send-args", "more flags for idnc-send; write it with an equals sign"),
        ("--recv-args", "more flags for idnc-recv; write it with an equals sign"),
        ("--wrap-send", "a command to start the sender under, such as a profiler"),
        ("--wrap-recv", "the same for each receiver; {host} becomes its name"),
    ):
        run.add_argument(flag, type=argument(values.words), default=(), metavar="WORDS", help=text)
    run.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="DIR",
        help="keep results (JSON, CSV, a plot) and logs here",
    )
    run.add_argument(
        "--scratch",
        type=Path,
        default=lease.DEFAULT_SCRATCH,
        metavar="DIR",
        help="where the data and its copies live during a run (%(default)s)",
    )
    run.add_argument("--json", action="store_true", help="a JSON line for each run, and a summary")
    run.add_argument("--dry-run", action="store_true", help="check the scenario and list its runs")
    run.add_argument("--trace", metavar="FILE", help="record every host's packets, as JSON Lines")
    run.add_argument(
        "--pcap",
        nargs="?",
        const="",
        metavar="FILE",
        help="capture the sender's link (capture.pcap)",
    )
    plot = commands.add_parser("plot", help="draw saved results again")
    plot.add_argument("results", type=Path, metavar="PATH", help="results.json, or its folder")
    plot.add_argument("-o", "--output", type=Path, metavar="DIR", help="where to draw (beside it)")
    for sub in (run, plot):
        sub.add_argument("--format", choices=("png", "pdf", "svg"), help="of the plots (png)")
    return parser


def _experiment(arguments: argparse.Namespace) -> scenario_file.Experiment:
    given = vars(arguments)
    overrides = {key: given[key] for _, key, _, _ in _SHORTHANDS if given[key] is not None}
    if arguments.scenario is None:
        return scenario_file.parse(_QUICK_CASE, overrides)
    document = read_toml(arguments.scenario)
    try:
        return scenario_file.parse(document, overrides)
    except UsageError as error:
        raise UsageError(f"{arguments.scenario}: {error}") from None


def _adjusted(scenario: Scenario, arguments: argparse.Namespace, repeat: int) -> Scenario:
    return replace(
        scenario,
        seed=scenario.seed + repeat - 1,
        sender=replace(scenario.sender, args=scenario.sender.args + arguments.send_args),
        receivers=tuple(replace(r, args=r.args + arguments.recv_args) for r in scenario.receivers),
    )


@contextmanager
def _writing(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise UsageError(f"cannot write to {folder}: {describe(error)}") from None


def _save(runs: Sequence[Run], title: str, folder: Path) -> None:
    with _writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "results.json").write_text(report.to_json(runs, title), encoding="utf-8")
        (folder / "results.csv").write_text(report.to_csv(runs), encoding="utf-8", newline="")


def _can_draw(*, asked: bool) -> bool:
    if find_spec("matplotlib") is not None:
        return True
    if asked:
        raise UsageError(_NO_MATPLOTLIB)
    print(f"idnc-testbed: there will be no plots, because {_NO_MATPLOTLIB}", file=sys.stderr)
    return False


def _draw(runs: Sequence[Run], title: str, folder: Path, suffix: str | None) -> None:
    from idnc_net.testbed.analysis.plot import draw_all

    with _writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        paths = draw_all(runs, title, folder, suffix or "png")
    print(printable(f"idnc-testbed: drew {', '.join(map(str, paths))}"), file=sys.stderr)


def _plot(arguments: argparse.Namespace) -> int:
    _can_draw(asked=True)
    path = arguments.results / "results.json" if arguments.results.is_dir() else arguments.results
    title, runs = read_results(path)
    _draw(runs, title, arguments.output or path.parent, arguments.format)
    return EXIT_OK


def _list_runs(experiment: scenario_file.Experiment) -> None:
    for point in experiment.points:
        scenario = point.scenario
        print(
            f"{experiment.repeats} x {len(scenario.receivers)} receivers, "
            f"{printable(scenario.data.path) or f'{scenario.data.size} bytes'}, "
            f"{len(scenario.faults)} faults",
            *filter(None, [report.label(point.settings)]),
            sep=": ",
        )


def _open_recordings(arguments: argparse.Namespace, stack: ExitStack) -> runner.Options:
    trace = pcap = None
    if arguments.pcap is not None:
        require("tcpdump")
        path = Path(arguments.pcap or Path(arguments.output or "", "capture.pcap"))
        pcap = stack.enter_context(create_capture_file(path))
        command = shlex.join(["wireshark", "-X", f"lua_script:{DISSECTOR}", str(path)])
        print(printable(f"idnc-testbed: to read the capture: {command}"), file=sys.stderr)
    if arguments.trace is not None:
        trace = stack.enter_context(open_trace_file(arguments.trace))
    return runner.Options(
        scratch=arguments.scratch,
        wrap_sender=arguments.wrap_send,
        wrap_receivers=arguments.wrap_recv,
        trace=trace,
        pcap=pcap,
    )


def _each_run(
    experiment: scenario_file.Experiment, arguments: argparse.Namespace, shared: runner.Options
) -> Iterator[Run]:
    text = sys.stderr if arguments.json else sys.stdout
    # Repeats go round the whole sweep, so that a busy spell does not fall on one setting.
    plan = [(n, point) for n in range(1, experiment.repeats + 1) for point in experiment.points]
    for number, (repeat, point) in enumerate(plan, 1):
        if len(plan) > 1:
            heading = f"run {number} of {len(plan)}  {report.label(point.settings)}"
            print(heading.rstrip(), file=text, flush=True)
        logs = arguments.output and arguments.output / "logs" / str(number)
        scenario = _adjusted(point.scenario, arguments, repeat)
        result = runner.run(scenario, options=replace(shared, logs=logs, number=number))
        with redirect_stdout(sys.stderr):  # a user's policy may print
            run = Run(point.settings, repeat, result, simulate(scenario, result))
        lines = filter(None, [report.describe_result(result), report.describe_generations(run)])
        print("\n".join(lines) + "\n" * (len(plan) > 1), file=text, flush=True)
        if arguments.json:
            print(json.dumps({"event": "run", **report.run_record(run)}), flush=True)
        yield run


def _run(arguments: argparse.Namespace) -> int:
    experiment = _experiment(arguments)
    if arguments.dry_run:
        _list_runs(experiment)
        return EXIT_OK
    output: Path | None = arguments.output
    if arguments.format and not output:
        raise UsageError("--format needs --output, the folder for the plots")
    drawing = output and _can_draw(asked=bool(arguments.format))
    require_root()  # before older results are overwritten
    title = Path(arguments.scenario or "idnc-testbed run").stem
    runs: list[Run] = []
    if output:
        _save(runs, title, output)
    with ExitStack() as stack:
        for run in _each_run(experiment, arguments, _open_recordings(arguments, stack)):
            runs.append(run)
            if output:
                _save(runs, title, output)
    if len(runs) > 1:
        print(report.describe_medians(runs), file=sys.stderr if arguments.json else sys.stdout)
    if output and drawing:
        _draw(runs, title, output, arguments.format)
    failed = sum(not run.result.ok for run in runs)
    if arguments.json:
        summary = {"format": results.FORMAT, "ok": not failed, "runs": len(runs), "failed": failed}
        print(json.dumps({"event": "summary", **summary}))
    return EXIT_FAILED if failed else EXIT_OK


def main(argv: Sequence[str] | None = None) -> int:
    def body() -> int:
        arguments = _parser().parse_args(argv)
        interrupt_on_stop_signals()
        if arguments.command == "run":
            return _run(arguments)
        if arguments.command == "plot":
            return _plot(arguments)
        print("\n".join(f"removed {name}" for name in lease.clean()) or "nothing to remove")
        return EXIT_OK

    return run_command("idnc-testbed", body)


if __name__ == "__main__":
    sys.exit(main())
