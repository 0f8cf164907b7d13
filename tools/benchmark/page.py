"""The benchmark's figures as the Markdown tables of the manual."""

from collections.abc import Iterator, Sequence

from benchmark import rows
from benchmark.figures import Figures, Measurements
from benchmark.rows import Row
from idnc_net.errors import UsageError
from idnc_net.text import printable
from idnc_net.text.units import format_size

BEGIN = "<!-- bench:begin -->"
END = "<!-- bench:end -->"
_COLUMNS = {
    "seconds": ("time", "{:.2f} s"),
    "air": ("air", "{:.3f}"),
    "receiver_cpu": ("a receiver's CPU", "{:.2f} s"),
    "receiver_memory": ("its memory", "{:.0f} MB"),
    "feedback": ("feedback", "{:.1%}"),
}
# They do not do the row's job, so they cannot be its best.
_YARDSTICKS = (rows.BARE, rows.ONE_FILE)
# Much of its work is in other processes, which the testbed does not follow.
_WITH_HELPERS = (rows.ZSTD,)


def table(header: Sequence[str], lines: Sequence[Sequence[str]]) -> str:
    everything = (header, ["---"] * len(header), *lines)
    return "\n".join("| " + " | ".join(cells) + " |" for cells in everything) if lines else ""


def _figure(figures: Figures, tool: str, measure: str) -> str:
    value = figures.median(tool, measure)
    if value is None or (tool in _WITH_HELPERS and measure.startswith("receiver_")):
        return "failed" if measure == "seconds" else ""
    text = _COLUMNS[measure][1].format(value)
    rivals = [figures.median(other, measure) for other in figures.cells if other not in _YARDSTICKS]
    known = [rival for rival in rivals if rival is not None]
    best = measure in ("seconds", "air") and len(known) > 1 and value == min(known)
    return f"**{text}**" if best else text


def _races(measurements: Measurements) -> str:
    lines = []
    for row, figures in measurements.items():
        for index, (tool, cell) in enumerate(figures.cells.items()):
            runs = f"{len(cell.samples)}" + f", {len(cell.failures)} failed" * bool(cell.failures)
            title = "" if index else f"`{row.name}`: {row.title()}"
            lines.append([title, tool, *(_figure(figures, tool, key) for key in _COLUMNS), runs])
    return table(["row", "tool", *(title for title, _ in _COLUMNS.values()), "runs"], lines)


def _megabytes(row: Row, figures: Figures, tool: str) -> str:
    if (value := figures.median(tool, "megabytes")) is None:
        return "failed" if tool in figures.cells else ""
    value /= row.receivers if tool == rows.RSYNC else 1
    return f"{value:.{1 if value >= 10 else 2 if value >= 0.1 else 3}f}"


def _bytes(measurements: Measurements) -> str:
    tools = list(dict.fromkeys(tool for each in measurements.values() for tool in each.cells))
    lines = []
    for row, figures in measurements.items():
        size = max(figures.median(tool, "size") or 0 for tool in figures.cells)
        line = [f"`{row.name}`: {row.title()}", format_size(round(size))]
        lines.append([*line, *(_megabytes(row, figures, tool) for tool in tools)])
    titles = [tool + ", for each receiver" * (tool == rows.RSYNC) for tool in tools]
    return table(["row", "size", *titles], lines)


def _notes(measurements: Measurements) -> Iterator[str]:
    for row, figures in measurements.items():
        for tool, cell in figures.cells.items():
            for failure in cell.failures:
                text = printable(failure).replace("`", "'")
                yield f"- {tool} failed in {row.name}: `{text}`"
        for tool, reason in figures.skipped.items():
            yield f"- {tool} was not run: {printable(reason)}."


def _conditions(measurements: Measurements) -> str:
    names: dict[str, list[str]] = {}
    for row, figures in measurements.items():
        names.setdefault(figures.conditions, []).append(f"`{row.name}`")
    if len(names) == 1:
        return next(iter(names))
    return "\n".join(f"- {', '.join(group)}: {text}" for text, group in names.items())


def markdown(measurements: Measurements) -> str:
    counted = {row: figures for row, figures in measurements.items() if row.counts_bytes}
    timed = {row: figures for row, figures in measurements.items() if not row.counts_bytes}
    parts = [_conditions(measurements)]
    if counted:
        group = f"{next(iter(counted)).receivers} receivers"
        parts += [f"The sender's MB on the wire, for {group} and no loss:", _bytes(counted)]
    if timed:
        parts += ["Medians, with a row's best time and air in bold:", _races(timed)]
    parts.append("\n".join(dict.fromkeys(_notes(measurements))))
    return "\n\n".join(filter(None, parts))


def with_block(page: str, block: str) -> str:
    """The page with `block` between its markers. A page without them gets them at its end."""
    if BEGIN not in page and END not in page:
        page = f"{page.rstrip()}\n\n{BEGIN}\n{END}\n".lstrip()
    before, begin, rest = page.partition(BEGIN)
    _, end, after = rest.partition(END)
    if not (begin and end):
        raise UsageError(f"the page must have {BEGIN} and, after it, {END}")
    return f"{before}{BEGIN}\n{block}\n{END}{after}"
