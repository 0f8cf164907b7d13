"""The benchmark's measurements as Markdown tables and a chart."""

import statistics
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from bench_rows import BARE, FEC, OURS, Row
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from idnc_net.errors import UsageError
from idnc_net.testbed.results import Result
from idnc_net.text import printable

BEGIN = "<!-- bench:begin -->"
END = "<!-- bench:end -->"
# From the Okabe-Ito palette, which colour-blind readers can tell apart.
_COLOURS = {OURS: "#0072B2", "udpcast": "#E69F00", FEC: "#D55E00", "uftp": "#009E73",
            "norm": "#CC79A7", BARE: "#999999"}  # fmt: skip


@dataclass
class Cell:
    """One tool's runs of one row. A run that failed has no time worth comparing."""

    good: list[Result] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)

    @property
    def seconds(self) -> float:
        return statistics.median(result.seconds for result in self.good)

    @property
    def air(self) -> float:
        return statistics.median(result.sender.sent_bytes / result.size for result in self.good)

    @property
    def feedback(self) -> float:
        return statistics.median(result.feedback_bytes / result.size for result in self.good)


Cells = dict[str, Cell]
Measurements = dict[Row, Cells]


def _peers(cells: Cells) -> Cells:
    return {name: cell for name, cell in cells.items() if name not in (OURS, BARE) and cell.good}


def _fastest_peer(cells: Cells) -> str | None:
    peers = _peers(cells)
    return min(peers, key=lambda name: peers[name].seconds, default=None)


def _goals(row: Row, cells: Cells) -> Iterator[tuple[str, str, bool | None]]:
    """Each goal, what was measured, and whether it was met (None: nothing to compare with)."""
    ours = cells[OURS]
    if ours.failures:
        yield "every run succeeds", f"{len(ours.failures)} failed", False
    if not ours.good:
        return
    if row.max_ratio:
        goal = f"time ≤ {row.max_ratio:.2f} of {row.ratio_to or 'the fastest peer'}"
        other = cells.get(row.ratio_to or _fastest_peer(cells) or "")
        if other and other.good:
            ratio = ours.seconds / other.seconds
            yield goal, f"{ratio:.2f}", ratio <= row.max_ratio
        else:
            yield goal, "", None
    if row.max_seconds:
        yield f"time < {row.max_seconds} s", f"{ours.seconds:.2f} s", ours.seconds < row.max_seconds
    if row.max_air:
        yield f"air ≤ {row.max_air:.3f}", f"{ours.air:.3f}", ours.air <= row.max_air
    if row.less_air_than:
        goal, other = f"less air than {row.less_air_than}", cells.get(row.less_air_than)
        if other and other.good:
            yield goal, f"{ours.air:.3f} against {other.air:.3f}", ours.air < other.air
        else:
            yield goal, "", None
    if row.max_feedback:
        met = ours.feedback <= row.max_feedback
        yield f"feedback ≤ {row.max_feedback:.0%}", f"{ours.feedback:.2%}", met


def _table(header: Sequence[str], lines: Sequence[Sequence[str]]) -> str:
    rows = (header, ["---"] * len(header), *lines)
    return "\n".join("| " + " | ".join(cells) + " |" for cells in rows)


def _figures(name: str, cells: Cells) -> str:
    cell = cells.get(name)
    if cell is None:
        return ""
    if not cell.good:
        return "failed"
    seconds, air = f"{cell.seconds:.2f} s", f"{cell.air:.3f}"
    rivals = [other for tool, other in cells.items() if tool != BARE and other.good]
    if name != BARE and len(rivals) > 1:
        if cell.seconds == min(rival.seconds for rival in rivals):
            seconds = f"**{seconds}**"
        if cell.air == min(rival.air for rival in rivals):
            air = f"**{air}**"
    return f"{seconds}, {air}" + f" ({len(cell.failures)} failed)" * bool(cell.failures)


def markdown(measurements: Measurements, conditions: str, skipped: dict[str, str]) -> str:
    tools = [name for name in _COLOURS if any(name in cells for cells in measurements.values())]
    figures, goals, notes = [], [], []
    verdicts = {True: "met", False: "**missed**", None: "not compared"}
    for row, cells in measurements.items():
        figures.append([f"{row.name}: {row.title()}", *(_figures(name, cells) for name in tools)])
        if OURS in cells:
            goals += [[row.name, goal, got, verdicts[met]] for goal, got, met in _goals(row, cells)]
        for name, cell in cells.items():
            for failure in cell.failures:
                text = printable(failure).replace("`", "'")
                notes.append(f"- {name} failed in {row.name}: `{text}`")
    notes += [f"- {name} was not run: {reason}." for name, reason in skipped.items()]
    parts = [
        f"{conditions} Each cell has the median time and air; the best of a row is in bold.",
        _table(["row", *tools], figures),
        _table(["row", "goal", "measured", "verdict"], goals) if goals else "",
        "\n".join(notes),
    ]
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


def _bars(axes: Axes, cells: Cells, measure: str, layout: str) -> None:
    widest = 0.0
    for position, (name, cell) in enumerate(cells.items()):
        value = getattr(cell, measure) if cell.good else 0
        bars = axes.barh(position, value, color=_COLOURS[name])
        text = layout.format(value) if cell.good else "failed"
        if cell.good and cell.failures:
            text += f" ({len(cell.failures)} failed)"
        axes.bar_label(bars, [text], padding=3, fontsize=8)
        widest = max(widest, value)
    axes.set_yticks(range(len(cells)), list(cells), fontsize=8)
    axes.set(xticks=[], xlim=(0, widest * 1.25 or 1), ylim=(len(cells) - 0.5, -0.5))
    axes.spines[["top", "right", "bottom"]].set_visible(False)


def chart(measurements: Measurements, path: Path) -> None:
    heights = [len(cells) + 1.5 for cells in measurements.values()]
    figure = Figure(figsize=(9, 0.2 * sum(heights) + 0.6), layout="constrained")
    figure.suptitle(
        "Time (left) and air, the bytes sent over the file's size (right): less is better"
    )
    grid = figure.subplots(len(heights), 2, squeeze=False, height_ratios=heights)
    for (time, air), (row, cells) in zip(grid, measurements.items(), strict=True):
        time.set_title(row.title(), loc="left", fontsize=9, fontweight="bold")
        _bars(time, cells, "seconds", "{:.2f} s")
        _bars(air, cells, "air", "{:.3f}")
    figure.savefig(path, dpi=110)
