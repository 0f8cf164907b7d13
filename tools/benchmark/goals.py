"""Which of its goals idnc-net met. This is for the terminal; the manual has only the figures."""

from collections.abc import Iterator

from benchmark import rows
from benchmark.figures import Figures, Measurements
from benchmark.page import table
from benchmark.rows import Goal, Row

MAX_RECEIVER_MEGABYTES = 100
# For the tools that run only on request.
_COMPARISONS = (
    Goal("seconds", 1.02, rows.OURS, rows.SIGNED),
    Goal("megabytes", 1.02, rows.OURS, rows.SIGNED),
    Goal("seconds", 1.1, rows.FIRST_RELEASE),
    Goal("megabytes", 1.003, rows.FIRST_RELEASE),
)
_NO_RIVALS = (rows.BARE, rows.FIRST_RELEASE)


def _goals(row: Row, figures: Figures) -> Iterator[Goal]:
    yield from (goal for goal in row.goals if goal.tool in figures.cells)
    for tool in figures.cells:
        if tool.startswith(rows.OURS):
            yield Goal("receiver_memory", MAX_RECEIVER_MEGABYTES, tool=tool)
    yield from (goal for goal in _COMPARISONS if {goal.of, goal.tool} <= figures.cells.keys())


def _measured(goal: Goal, figures: Figures) -> float | None:
    value = figures.median(goal.tool, goal.measure)
    if value is None or goal.of is None:
        return value
    others = [goal.of]
    if goal.of == rows.FASTEST:
        others = [t for t in figures.cells if not t.startswith(rows.OURS) and t not in _NO_RIVALS]
    best = min(filter(None, (figures.median(tool, goal.measure) for tool in others)), default=None)
    return value / best if best else None


def verdicts(measurements: Measurements) -> str:
    lines = []
    for row, figures in measurements.items():
        for goal in _goals(row, figures):
            text = f"{goal.measure} ≤ {goal.limit:g}" + f" of {goal.of}" * bool(goal.of)
            if (value := _measured(goal, figures)) is None:
                lines.append([row.name, goal.tool, text, "", "not compared"])
            elif value > goal.limit or goal.measure != "receiver_memory":
                verdict = "met" if value <= goal.limit else "MISSED"
                lines.append([row.name, goal.tool, text, f"{value:.3f}", verdict])
    return table(["row", "tool", "goal", "measured", "verdict"], lines)
