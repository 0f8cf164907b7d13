"""The pictures. Importing this needs matplotlib, which is an extra."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from idnc_net.coding.graph import Vertex
from idnc_net.coding.state import WANTS
from idnc_net.sim.model import Model
from idnc_net.sim.stats import Estimate
from idnc_net.sim.sweeps import Curve, Sweep

# Okabe and Ito's colours stay apart for colour-blind readers.
_BY_NORM = {1: "#E69F00", 2: "#56B4E9", 3: "#0072B2", 5: "#009E73", 10: "#CC79A7"}
_BY_POLICY = {"mc": "#D55E00", "mc-search": "#D55E00", "rnd": "0.5", "rnc": "k", "greedy": "k"}
_MARKERS = {1: "v", 2: "^", 3: "o", 5: "s", 10: "D"}
_LINES = {"mwvs": "--", "mc-search": "--", "rnc": ":", "greedy": ":"}
_CLIQUE = "#D55E00"
_PRIMARY = "#A6D4F2"

# The lower panels end this many percent above mwc L3, or rnc in multicast would flatten them.
_CLOSE = 20
_LABELLED_VERTICES = 48  # more labels than this do not fit around the circle


def _style(curve: Curve) -> dict[str, Any]:
    plain = curve.policy in _BY_POLICY
    return {
        "color": _BY_POLICY[curve.policy] if plain else _BY_NORM[curve.norm],
        "marker": "x" if plain else _MARKERS[curve.norm],
        "linestyle": _LINES.get(curve.policy, "-"),
        "markersize": 4,
        "linewidth": 1.2,
    }


def draw_sweep(
    path: Path, sweep: Sweep, curves: Sequence[Curve], means: Mapping[tuple[Model, Curve], Estimate]
) -> None:
    """Delays above, as in the paper. Below, the same against mwc L3, where curves overlap."""
    panels = sweep.panels()
    figure = Figure(figsize=(2.4 + 4 * len(panels), 6.4), layout="constrained")
    axes = figure.subplots(2, len(panels), sharex=True, squeeze=False, height_ratios=(3, 2))
    for (upper, lower), models in zip(axes.T, panels, strict=True):
        baseline = np.array([means[model, Curve("mwc")].mean for model in models])
        for curve in curves:
            delay, margin = np.array([means[model, curve] for model in models]).T
            upper.errorbar(sweep.values, delay, margin, label=curve.label, **_style(curve))
            above = 100 * (delay / baseline - 1)
            if curve.policy not in ("mc", "mc-search", "rnd"):
                lower.plot(sweep.values, above, **_style(curve))
        lower.set_ylim(top=min(lower.get_ylim()[1], _CLOSE))
        lower.set_ylim(bottom=min(line.get_ydata().min() for line in lower.lines) - 1)
        symbols = {"receivers": "M", "packets": "N", "loss": "p", "demand": "μ"}
        fixed = (f"{s} = {getattr(models[0], f):g}" for f, s in symbols.items() if f != sweep.field)
        upper.set_title(", ".join(fixed), fontsize="medium")
        lower.set_xlabel(sweep.axis)
        lower.set_xticks(sweep.values)
        upper.grid(alpha=0.3)
        lower.grid(alpha=0.3)
    axes[0, 0].set_ylabel("mean completion delay (slots), 95% interval")
    axes[1, 0].set_ylabel("close-up: % above mwc L3")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside right upper")
    figure.savefig(path, dpi=90)


def draw_graph(
    path: Path, graph: nx.Graph, clique: Sequence[Vertex], names: Mapping[Vertex, str]
) -> None:
    """The vertices on a circle, a receiver's side by side, with the chosen clique marked."""
    figure = Figure(figsize=(7.5, 7.5), layout="constrained")
    axes = figure.subplots()
    angles = np.pi / 2 - np.linspace(0, 2 * np.pi, len(graph), endpoint=False)
    places = dict(zip(graph, np.column_stack([np.cos(angles), np.sin(angles)]), strict=True))
    small = len(graph) <= _LABELLED_VERTICES
    for chosen in (False, True):
        for condition, dashes in (("C1", "--"), ("C2", "-")):
            lines = [
                (places[u], places[v])
                for u, v, kind in graph.edges(data="condition")
                if kind == condition and (u in clique and v in clique) == chosen
            ]
            colour, width = (_CLIQUE, 2.0) if chosen else ("0.6" if small else "0.88", 0.8)
            width *= 1 if small else 0.2
            axes.add_collection(LineCollection(lines, colors=colour, lw=width, ls=dashes, zorder=1))
    for vertex, (x, y) in places.items():
        fill = _PRIMARY if graph.nodes[vertex]["layer"] == WANTS else "white"
        edge = _CLIQUE if vertex in clique else "0.3"
        axes.plot(x, y, "o", ms=19 if small else 5, mfc=fill, mec=edge, mew=1.5 if small else 0.6)
        if small:
            if vertex in clique:
                axes.text(x, y, str(clique.index(vertex) + 1), ha="center", va="center_baseline")
            side = "center" if abs(x) < 0.1 else "left" if x > 0 else "right"
            axes.text(1.11 * x, 1.11 * y, names[vertex], ha=side, va="center", parse_math=False)
    axes.set(xlim=(-1.3, 1.3), ylim=(-1.2, 1.2), aspect="equal")
    axes.axis("off")
    legend: dict[str, dict[str, Any]] = {
        "wanted (primary)": {"marker": "o", "ms": 10, "mfc": _PRIMARY, "ls": ""},
        "lacked (secondary)": {"marker": "o", "ms": 10, "mfc": "white", "ls": ""},
        "C1: same packet": {"ls": "--"},
        "C2: each has the other's": {},
        "clique, in the order picked": {"color": _CLIQUE, "lw": 2},
    }
    handles = [Line2D([], [], **{"color": "0.4", **style}) for style in legend.values()]
    figure.legend(handles, list(legend), loc="outside lower center", ncols=3, frameon=False)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        figure.savefig(path, dpi=90, bbox_inches="tight")
