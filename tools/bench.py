"""Runs idnc-net beside udpcast, UFTP and NORM in the testbed. Needs root, and installs nothing.

A full run rewrites the tables in docs/performance.md and the chart beside it. A run with fewer
rows, tools, runs or bytes only prints its tables, unless --page names a page.
"""

import argparse
import os
import platform
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import bench_report
from bench_report import Cell, Measurements
from bench_rows import BARE, OURS, ROWS, Row
from peers import BareLoop, Norm, Peer, Udpcast, UdpcastFec, Uftp

from idnc_net import __version__
from idnc_net.cli.common import EXIT_FAILED, EXIT_OK, Parser, argument, run_command
from idnc_net.errors import UsageError, describe
from idnc_net.testbed import report, runner, values
from idnc_net.testbed.results import Result, Run
from idnc_net.testbed.system import HarnessError, interrupt_on_stop_signals, require_root
from idnc_net.testbed.tool import IdncNet, Tool
from idnc_net.text import printable, read_text

ROOT = Path(__file__).resolve().parent.parent
TOOLS: tuple[Tool, ...] = (IdncNet(), Udpcast(), UdpcastFec(), Uftp(), Norm(), BareLoop())
# The fewest runs whose median ignores an outlier.
RUNS = 3
# The bare loop has no flow control. If much of its data is dropped, it shows no real ceiling.
BARE_MIN_DELIVERED = 0.9


def parse_arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    listing = "\n".join(f"  {row.name:<9} {row.title()}" for row in ROWS)
    parser = Parser(prog="bench.py", description=__doc__, epilog=f"rows:\n{listing}")
    rows, tools = [row.name for row in ROWS], [tool.name for tool in TOOLS]
    parser.add_argument("--rows", nargs="+", choices=rows, default=rows, metavar="ROW")
    parser.add_argument("--tools", nargs="+", choices=tools, default=tools)
    parser.add_argument("--runs", type=argument(values.whole(1, 100)), default=RUNS)
    parser.add_argument(
        "--scale", type=argument(values.share), default=1, help="shrink every file, for a trial"
    )
    parser.add_argument("--page", type=Path, help="the page to write; the chart goes beside it")
    parser.add_argument(
        "--output",
        type=Path,
        default=ROOT / "build" / "bench",
        metavar="DIR",
        help="where every run's figures and logs go (build/bench)",
    )
    arguments = parser.parse_args(argv)
    everything = {*rows, *tools} == {*arguments.rows, *arguments.tools}
    if not arguments.page and everything and arguments.runs >= RUNS and arguments.scale == 1:
        arguments.page = ROOT / "docs" / "performance.md"
    return arguments


def failure(result: Result) -> str | None:
    if result.tool != BARE:
        return result.problems[0] if result.problems else None
    if result.sender.exit_code != 0:
        return result.problems[0]
    least = min((r.summary or {}).get("received_bytes", 0) for r in result.receivers) / result.size
    return f"a receiver got only {least:.0%}" if least < BARE_MIN_DELIVERED else None


def measure(rows: Sequence[Row], tools: Sequence[Tool], repeats: int, output: Path) -> Measurements:
    measurements = {row: {t.name: Cell() for t in tools if row.suits(t.name)} for row in rows}
    runs: list[Run] = []
    for row, cells in measurements.items():
        entrants = [tool for tool in tools if tool.name in cells]
        for repeat in range(1, repeats + 1):
            for tool in entrants:
                logs = runner.Options(logs=output / "logs" / f"{row.name}-{tool.name}-{repeat}")
                try:
                    result = runner.run(row.scenario(tool.name, repeat), tool, logs)
                except HarnessError as error:
                    problem: str | None = str(error)
                else:
                    problem = failure(result)
                    runs.append(Run({"row": row.name, "tool": tool.name}, repeat, result))
                    (output / "results.json").write_text(report.to_json(runs))
                if problem:
                    cells[tool.name].failures.append(problem)
                    outcome = f"FAILED: {printable(problem)}"
                else:
                    cells[tool.name].good.append(result)
                    outcome = f"{result.seconds:6.2f} s, air {result.air:.3f}"
                print(f"{row.name:<9} run {repeat} {tool.name:<12} {outcome}", file=sys.stderr)
            # Each repeat starts with another tool, so that none always follows the same one.
            entrants = entrants[1:] + entrants[:1]
    return {row: cells for row, cells in measurements.items() if cells}


def conditions(repeats: int) -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    models = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return (
        f"idnc-net {__version__}, Python {platform.python_version()}, "
        f"Linux {platform.release().partition('-')[0]}. All hosts share "
        f"{len(os.sched_getaffinity(0))} cores ({next(models, platform.machine())}). "
        f"Runs of each tool: {repeats}."
    )


def page_with(page: Path, block: str) -> str:
    return bench_report.with_block(read_text(page) if page.exists() else "", block)


def benchmark(arguments: argparse.Namespace) -> int:
    require_root()
    interrupt_on_stop_signals()
    arguments.output.mkdir(parents=True, exist_ok=True)
    if page := arguments.page:
        # A mistake here should show now, and not after all the runs.
        page.parent.mkdir(parents=True, exist_ok=True)
        page_with(page, "")
    rows = [row.scaled(arguments.scale) for row in ROWS if row.name in arguments.rows]
    tools, skipped = [], {}
    with tempfile.TemporaryDirectory() as folder:
        for tool in (tool for tool in TOOLS if tool.name in arguments.tools):
            if isinstance(tool, Peer) and (reason := tool.prepare(Path(folder))):
                skipped[tool.name] = reason
                print(f"skipping {tool.name}: {reason}", file=sys.stderr)
            else:
                tools.append(tool)
        measurements = measure(rows, tools, arguments.runs, arguments.output)
    if not measurements:
        raise UsageError("none of these tools can run any of these rows")
    block = bench_report.markdown(measurements, conditions(arguments.runs), skipped)
    print(block)
    if page:
        page.write_text(page_with(page, block), encoding="utf-8")
        bench_report.chart(measurements, page.with_suffix(".png"))
    failed = any(cells[OURS].failures for cells in measurements.values() if OURS in cells)
    return EXIT_FAILED if failed else EXIT_OK


def main(argv: Sequence[str] | None = None) -> int:
    def body() -> int:
        try:
            return benchmark(parse_arguments(argv))
        except OSError as error:
            raise UsageError(f"{error.filename or 'error'}: {describe(error)}") from None

    return run_command("bench.py", body)


if __name__ == "__main__":
    sys.exit(main())
