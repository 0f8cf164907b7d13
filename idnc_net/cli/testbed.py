"""idnc-testbed: real transfers between network namespaces."""

import argparse
import importlib.util
import json
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from idnc_net import __version__
from idnc_net.cli.common import EXIT_FAILED, EXIT_OK, Parser, argument, run_command
from idnc_net.errors import UsageError, describe
from idnc_net.testbed import lease, report, results, runner, scenario_file, values
from idnc_net.testbed.results import Run
from idnc_net.testbed.scenario import Scenario
from idnc_net.testbed.system import interrupt_on_stop_signals
from idnc_net.text import printable, read_toml

EXAMPLES = """\
examples:
  idnc-testbed run --receivers 16 --loss 0.1 --size 20M --rate 100M
  idnc-testbed run examples/scenarios/schedulers.toml --output results
  idnc-testbed run --wrap-send 'py-spy record -o send.svg --' --send-args='--norm 2'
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
    ("--rate", "sender.rate", "RATE", "the sender's cap, in bit/s"),
    ("--port-rate", "receivers.rate", "RATE", "speed of each receiver's port, in bit/s"),
    ("--repeats", "repeats", "N", "runs of each setting (1)"),
    ("--time-limit", "time_limit", "SECONDS", "longest time for one run (120)"),
)
# The smallest group in which coding has much to combine.
_QUICK_CASE = {"format": scenario_file.FORMAT, "receivers": {"count": 4}}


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


def _save(runs: Sequence[Run], folder: Path, title: str | None = None) -> None:
    """Write the tables, and with a title also the plot."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "results.json").write_text(report.to_json(runs), encoding="utf-8")
        (folder / "results.csv").write_text(report.to_csv(runs), encoding="utf-8", newline="")
        if title is None:
            return
        if importlib.util.find_spec("matplotlib") is None:
            print("idnc-testbed: no plot without matplotlib: install it", file=sys.stderr)
            return
        from idnc_net.testbed import plot

        plot.draw(runs, printable(title), folder / "results.png")
    except OSError as error:
        raise UsageError(f"cannot write to {folder}: {describe(error)}") from None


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


def _run(arguments: argparse.Namespace) -> int:
    experiment = _experiment(arguments)
    if arguments.dry_run:
        _list_runs(experiment)
        return EXIT_OK
    output: Path | None = arguments.output
    runs: list[Run] = []
    if output:
        _save(runs, output)
    text = sys.stderr if arguments.json else sys.stdout
    # Repeats go round the whole sweep, so that a busy spell does not fall on one setting.
    plan = [(n, point) for n in range(1, experiment.repeats + 1) for point in experiment.points]
    for number, (repeat, point) in enumerate(plan, 1):
        if len(plan) > 1:
            heading = f"run {number} of {len(plan)}  {report.label(point.settings)}"
            print(heading.rstrip(), file=text, flush=True)
        options = runner.Options(
            scratch=arguments.scratch,
            logs=output / "logs" / str(number) if output else None,
            wrap_sender=arguments.wrap_send,
            wrap_receivers=arguments.wrap_recv,
        )
        result = runner.run(_adjusted(point.scenario, arguments, repeat), options=options)
        runs.append(Run(point.settings, repeat, result))
        print(report.describe_result(result) + "\n" * (len(plan) > 1), file=text, flush=True)
        if arguments.json:
            print(json.dumps({"event": "run", **report.run_record(runs[-1])}), flush=True)
        if output:
            _save(runs, output)
    if len(plan) > 1:
        print(report.describe_medians(runs), file=text)
    if output:
        _save(runs, output, Path(arguments.scenario or "idnc-testbed run").stem)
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
        print("\n".join(f"removed {name}" for name in lease.clean()) or "nothing to remove")
        return EXIT_OK

    return run_command("idnc-testbed", body)


if __name__ == "__main__":
    sys.exit(main())
