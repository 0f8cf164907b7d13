"""The README's picture: four of the benchmark's rows."""

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmark import rows
from benchmark.figures import Figures, Measurements

# Each panel's row, measure and title.
_PANELS = (
    ("tree", "megabytes", "Send a source tree to {} hosts"),
    ("tree-patch", "megabytes", "Update such a tree by one patch release"),
    ("lossy", "megabytes", "Send 40 MB of noise to {} hosts at 10% loss"),
    ("system", "seconds", "Send 1.5 GB of programs to {} hosts at 1% loss"),
)
_UNITS = {"megabytes": "{:.3g} MB", "seconds": "{:.1f} s"}
_LABELS = {
    rows.OURS: "idnc-net",
    rows.RSYNC: "rsync -z to each",
    rows.UDPCAST: "udpcast",
    rows.FEC: "udpcast + parity",
    rows.ZSTD: "udpcast + zstd",
    rows.UFTP: "UFTP",
    rows.NORM: "NORM",
}
_OURS, _OTHERS = "#0072B2", "#B0B0B0"


def _bars(axes: Axes, figures: Figures, measure: str, lossy: bool) -> None:
    labels = {**_LABELS, rows.ZSTD: "udpcast + parity + zstd"} if lossy else _LABELS
    known = {tool: value for tool in labels if (value := figures.median(tool, measure))}
    tools = sorted(known, key=known.__getitem__)
    bars = axes.barh(
        [labels[tool] for tool in tools],
        [known[tool] for tool in tools],
        height=0.7,
        color=[_OURS if tool == rows.OURS else _OTHERS for tool in tools],
    )
    axes.bar_label(bars, fmt=_UNITS[measure], padding=3, fontsize=9)
    axes.set(xticks=[], xlim=(0, max(known.values(), default=1) * 1.3))
    axes.tick_params(length=0, labelsize=9)
    axes.invert_yaxis()
    axes.spines[["top", "right", "bottom"]].set_visible(False)


def draw(measurements: Measurements, path: Path) -> bool:
    """Draws nothing, and returns False, unless all of its rows were measured."""
    by_name = {row.name: row for row in measurements}
    if not all(name in by_name for name, _, _ in _PANELS):
        return False
    figure = Figure(figsize=(8.4, 3.1), layout="constrained")
    figure.suptitle("Bytes on the wire, and time: less is better", fontsize=10, color="#555555")
    grid = figure.add_gridspec(2, 2, height_ratios=(3, 4))
    for index, (name, measure, title) in enumerate(_PANELS):
        row, panel = by_name[name], figure.add_subfigure(grid[index])
        release = measurements[row].conditions.partition(",")[0].replace("`", "")
        if not measurements[by_name[_PANELS[0][0]]].conditions.startswith(release):
            panel.supxlabel(f"measured on {release}", size=8, color="#555555")
        panel.suptitle(title.format(row.receivers), x=0.02, ha="left", size=10, weight="bold")
        _bars(panel.subplots(), measurements[row], measure, bool(row.loss))
    figure.savefig(path, dpi=110)
    return True
