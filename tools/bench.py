"""Runs idnc-net beside udpcast, UFTP, NORM and rsync in the testbed. Needs root.

Each row that runs with all its tools and bytes is saved. A run of every row, or --write, then
makes the tables in docs/performance.md and the picture beside it from the saved rows.
"""

import argparse
import os
import platform
import sys
from collections.abc import Sequence
from pathlib import Path

from benchmark import figures, goals, page, picture, rows
from benchmark.entrant import Entrant
from benchmark.figures import Cell, Figures, Measurements
from benchmark.peers import PEERS
from benchmark.rows import ROWS, Row
from benchmark.studies import Study, Trial, studies
from benchmark.variants import VARIANTS, Variant

from idnc_net import __version__
from idnc_net.cli.common import EXIT_FAILED, EXIT_OK, Parser, argument, run_command
from idnc_net.errors import IdncError, UsageError, describe
from idnc_net.testbed import runner, values
from idnc_net.testbed.lease import DEFAULT_SCRATCH
from idnc_net.testbed.results import Result
from idnc_net.testbed.system import interrupt_on_stop_signals, require_root
from idnc_net.text import printable, read_text

ROOT = Path(__file__).resolve().parent.parent
TOOLS: dict[str, Entrant] = {tool.name: tool for tool in (*VARIANTS, *PEERS)}
STUDIES = studies()
TITLES = {row.name: row.title() for row in ROWS} | {each.name: each.title for each in STUDIES}
ON_REQUEST = (rows.FIRST_RELEASE, rows.SIGNED, rows.RNC, rows.UNCODED)
# The fewest runs whose median ignores an outlier.
RUNS = 3
# The bare loop has no flow control. If much of its data is dropped, it shows no real ceiling.
BARE_MIN_DELIVERED = 0.9
_PROGRESS = "{seconds:6.2f} s, {megabytes:8.3f} MB, air {air:.3f}, receiver {receiver_cpu:.2f} s"


def parse_arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    listing = "\n".join(f"  {name:<14} {title}" for name, title in TITLES.items())
    epilog = f"rows:\n{listing}\n\ntools:\n  {' '.join(TOOLS)}"
    parser = Parser(prog="bench.py", description=__doc__, epilog=epilog)
    add = parser.add_argument
    add("--rows", nargs="+", choices=TITLES, metavar="ROW", help="(all)")
    add("--tools", nargs="+", choices=TOOLS, metavar="TOOL", help="only these of a row's tools")
    add("--also", nargs="+", choices=ON_REQUEST, default=[], help="add these to each row")
    add("--runs", type=argument(values.whole(1, 100)), default=RUNS, help="(%(default)s)")
    add("--scale", type=argument(values.share), default=1, help="shrink the noise, for a trial")
    add("--write", action="store_true", help="write the page; without --rows, run nothing first")
    add("--page", type=Path, default=ROOT / "docs/performance.md", help="(docs/performance.md)")
    where = "for saved rows, logs, fetched data and the row on disk (build/bench)"
    add("--output", type=Path, default=ROOT / "build/bench", metavar="DIR", help=where)
    arguments = parser.parse_args(argv)
    arguments.output = arguments.output.absolute()
    arguments.saves = not (arguments.tools or arguments.also) and arguments.scale == 1
    if arguments.rows is None:
        arguments.rows = [] if arguments.write else list(TITLES)
        arguments.write |= arguments.saves and arguments.runs >= RUNS
    return arguments


def failure(result: Result) -> str | None:
    if result.tool != rows.BARE:
        return result.problems[0] if result.problems else None
    if result.sender.exit_code != 0:
        return result.problems[0]
    least = min((r.summary or {}).get("received_bytes", 0) for r in result.receivers) / result.size
    return f"a receiver got only {least:.0%}" if least < BARE_MIN_DELIVERED else None


def run_once(row: Row, tool: Entrant, repeat: int, output: Path, cell: Cell) -> None:
    options = runner.Options(
        scratch=output if row.on_disk else DEFAULT_SCRATCH,
        logs=output / "logs" / f"{row.name}-{tool.name}-{repeat}",
    )
    try:
        scenario = row.scenario(isinstance(tool, Variant), repeat, output / "cases")
        result = runner.run(tool.adapt(scenario), tool, options)
        problem = failure(result)
    except IdncError as error:
        problem = str(error)
    if problem:
        cell.failures.append(problem)
    else:
        cell.samples.append(figures.sample(row, result))
    outcome = f"FAILED: {printable(problem)}" if problem else _PROGRESS.format_map(cell.samples[-1])
    print(f"{row.name:<13} run {repeat} {tool.name:<17} {outcome}", file=sys.stderr)


def measure(row: Row, arguments: argparse.Namespace) -> Figures:
    names = [name for name in row.tools if name in (arguments.tools or TOOLS)]
    names += [name for name in arguments.also if name not in names and rows.OURS in row.tools]
    skipped = {name: why for name in names if (why := TOOLS[name].prepare(arguments.output))}
    names = [name for name in names if name not in skipped]
    cells = {name: Cell() for name in names}
    for repeat in range(1, arguments.runs + 1):
        for name in names:
            if repeat <= row.runs(name, arguments.runs):
                run_once(row, TOOLS[name], repeat, arguments.output, cells[name])
        # Each repeat starts with another tool, so that none always follows the same one.
        names = names[1:] + names[:1]
    return Figures(conditions(), cells, skipped)


def run_study(study: Study, arguments: argparse.Namespace) -> bool:
    """Prints its table. False if it failed."""
    cache = arguments.output / "cases" / study.name
    cache.mkdir(parents=True, exist_ok=True)
    try:
        lines = study.run(Trial(cache, arguments.runs, arguments.scale))
    except IdncError as error:
        print(f"`{study.name}` failed: {printable(str(error))}\n")
        return False
    headings = list(dict.fromkeys(heading for line in lines for heading in line))
    table = page.table(headings, [[line.get(each, "") for each in headings] for line in lines])
    print(f"`{study.name}`: {study.title} {conditions()}\n\n{table}\n", flush=True)
    return True


def conditions() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    models = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return (
        f"idnc-net {__version__}, Python {platform.python_version()}, "
        f"Linux {platform.release().partition('-')[0]}. All hosts share "
        f"{len(os.sched_getaffinity(0))} cores ({next(models, platform.machine())})."
    )


def saved_path(row: Row, output: Path) -> Path:
    return output / "rows" / f"{row.name}.json"


def page_with(path: Path, block: str) -> str:
    return page.with_block(read_text(path) if path.exists() else "", block)


def write(path: Path, output: Path) -> Measurements:
    paths = {row: saved_path(row, output) for row in ROWS}
    saved = {row: figures.load(file) for row, file in paths.items() if file.exists()}
    if not saved:
        raise UsageError(f"no row is saved in {output}; run some first")
    if absent := [row.name for row in ROWS if row not in saved]:
        print(f"the page lacks rows that were never saved: {' '.join(absent)}", file=sys.stderr)
    path.write_text(page_with(path, page.markdown(saved)), encoding="utf-8")
    if not picture.draw(saved, path.with_suffix(".png")):
        print("the picture was not drawn, since it needs some of those", file=sys.stderr)
    return saved


def benchmark(arguments: argparse.Namespace) -> int:
    if arguments.rows:
        require_root()
    interrupt_on_stop_signals()
    arguments.output.mkdir(parents=True, exist_ok=True)
    if arguments.write:
        # A mistake here should show now, and not after all the runs.
        arguments.page.parent.mkdir(parents=True, exist_ok=True)
        page_with(arguments.page, "")
    measurements: Measurements = {}
    for row in (row.scaled(arguments.scale) for row in ROWS if row.name in arguments.rows):
        if (measured := measure(row, arguments)).cells:
            measurements[row] = measured
            if arguments.saves:
                figures.save(measured, saved_path(row, arguments.output))
    outcomes = [run_study(each, arguments) for each in STUDIES if each.name in arguments.rows]
    if arguments.rows and not (measurements or outcomes):
        raise UsageError("none of these tools can run any of these rows")
    if arguments.write:
        saved = write(arguments.page, arguments.output)
        measurements = measurements or saved
    print(page.markdown(measurements), goals.verdicts(measurements), sep="\n\n")
    cells = [item for each in measurements.values() for item in each.cells.items()]
    failed = any(cell.failures for tool, cell in cells if tool.startswith(rows.OURS))
    return EXIT_FAILED if failed or not all(outcomes) else EXIT_OK


def main(argv: Sequence[str] | None = None) -> int:
    def body() -> int:
        try:
            return benchmark(parse_arguments(argv))
        except OSError as error:
            raise UsageError(f"{error.filename or 'error'}: {describe(error)}") from None

    return run_command("bench.py", body)


if __name__ == "__main__":
    sys.exit(main())
