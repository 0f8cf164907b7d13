"""What the charts of the simulator and the testbed share. Importing this needs matplotlib."""

import math
import warnings
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from idnc_net.sim.stats import Estimate
from idnc_net.text import printable

# Okabe and Ito's colours stay apart for colour-blind readers, and the markers do in print.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^DvP"
_LINES = ("-", "--", ":")
# More ticks than this would run into each other.
_MOST_TICKS = 8


def literal(text: str) -> str:
    """Dollar signs would start matplotlib's formula mode."""
    return printable(text).replace("$", r"\$")


def style(series: int) -> dict[str, Any]:
    round_, colour = divmod(series, len(_COLOURS))
    return {
        "color": _COLOURS[colour],
        "marker": _MARKERS[series % len(_MARKERS)],
        "linestyle": _LINES[round_ % len(_LINES)],
        "markersize": 5,
        "linewidth": 1.4,
    }


def draw_shares(axes: Axes, xs: ArrayLike, shares: ArrayLike, series: int) -> None:
    """A distribution function."""
    axes.plot(xs, shares, drawstyle="steps-post", markevery=0.2, **style(series))
    axes.set(ylabel="share decoded by then", ylim=(0, 1))


def margins(estimates: Sequence[Estimate]) -> list[float]:
    """A single sample has no interval to draw."""
    return [each.margin if math.isfinite(each.margin) else math.nan for each in estimates]


def draw_means(axes: Axes, xs: Sequence[float], means: Sequence[Estimate], **look: Any) -> None:
    axes.errorbar(xs, [each.mean for each in means], margins(means), capsize=3, **look)


def tick_at(axes: Axes, xs: Sequence[float]) -> None:
    """At the values themselves, where those lie far enough apart."""
    xs = sorted(set(xs))
    gaps = [high - low for low, high in pairwise(xs)]
    if len(xs) <= _MOST_TICKS and all(gap * 3 * _MOST_TICKS >= xs[-1] - xs[0] for gap in gaps):
        axes.set_xticks(xs, [f"{x:g}" for x in xs])
    else:
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=all(x == int(x) for x in xs)))


def add_legend(figure: Figure, entries: dict[str, Artist]) -> None:
    if not entries:
        return
    columns = max(
        1, min(len(entries), int(figure.get_figwidth() * 10 / max(map(len, entries)) / 1.4))
    )
    labels = list(map(literal, entries))
    figure.legend(
        entries.values(), labels, loc="outside lower center", ncols=columns, frameon=False
    )


def save(figure: Figure, path: Path) -> None:
    """In the format that the name ends in."""
    for axes in figure.axes:
        axes.set_ylim(0, axes.get_ylim()[1] * 1.03)
        axes.grid(alpha=0.3)
        axes.spines[["top", "right"]].set_visible(False)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        figure.savefig(path, dpi=100)
