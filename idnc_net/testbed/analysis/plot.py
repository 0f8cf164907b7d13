"""Pictures of an experiment's runs. Needs matplotlib.

The first swept key runs along the x axis, and each combination of the others is a series.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from idnc_net.errors import UsageError
from idnc_net.sim import charts
from idnc_net.sim.stats import Estimate, estimate
from idnc_net.testbed import values
from idnc_net.testbed.report import key_name, plain_label, value_name
from idnc_net.testbed.results import Result, Run

_MEASURES: dict[str, Callable[[Result], float | None]] = {
    "seconds": lambda result: result.seconds,
    "air (bytes sent / size of the data)": lambda result: result.air,
    "a receiver's CPU seconds": lambda result: result.receiver_cpu,
    "seconds that a lost block waits": lambda result: result.repair_wait,
}
# Hollow, because points of several policies often coincide.
_POINT: dict[str, Any] = {"linestyle": "", "markersize": 7, "markerfacecolor": "none"}
# More rows of panels would not be legible.
_MOST_ROWS = 8


def draw_all(runs: Sequence[Run], title: str, folder: Path, suffix: str) -> list[Path]:
    """Every picture that these runs have the figures for."""
    traces = [run.result.trace for run in runs if run.result.ok and run.result.trace]
    figures = {"results": _sweep(runs) if runs[0].settings else _finishes(runs)}
    if any(trace.lost_blocks for trace in traces):
        figures["trace"] = _traces(runs)
    if any(trace.generation_repairs for trace in traces):
        figures["generations"] = _generations(runs)
    failed = sum(not run.result.ok for run in runs)
    note = f" ({failed} of {len(runs)} runs failed)" * bool(failed)
    for name, figure in figures.items():
        figure.suptitle(f"{charts.literal(title)}{note}\n{figure.get_label()}", fontsize="medium")
        charts.save(figure, folder / f"{name}.{suffix}")
    return [folder / f"{name}.{suffix}" for name in figures]


def _figure(width: float, height: float, caption: str) -> Figure:
    figure = Figure(figsize=(width, height), layout="constrained")
    figure.set_label(caption)
    return figure


class _Layout:
    """The good runs, by series and by their place on the x axis."""

    def __init__(self, runs: Sequence[Run]) -> None:
        self.key = next(iter(runs[0].settings), "")
        swept = [run.settings.get(self.key, "") for run in runs]
        self.ticks = list(dict.fromkeys(value_name(self.key, value) for value in swept))
        self.numeric = all(_number(value) is not None for value in swept)
        self.series: dict[str, dict[float, list[Run]]] = {}
        for run, value in zip(runs, swept, strict=True):
            name = plain_label({k: v for k, v in run.settings.items() if k != self.key})
            x = _number(value) if self.numeric else self.ticks.index(value_name(self.key, value))
            good = self.series.setdefault(name, {}).setdefault(x or 0, [])
            good += [run] * run.result.ok

    def place(self, x: float, series: int) -> float:
        """Over a name, the series stand side by side."""
        return x if self.numeric else x + 0.6 * ((series + 0.5) / len(self.series) - 0.5)

    def label_axis(self, axes: Axes) -> None:
        axes.set_xlabel(key_name(self.key))
        if self.numeric:
            charts.tick_at(axes, [x for points in self.series.values() for x in points])
        else:
            names = [charts.literal(tick).replace(" ", "\n") for tick in self.ticks]
            axes.set_xticks(range(len(names)), names, fontsize=8)
            axes.set_xlim(-0.5, len(names) - 0.5)

    def legend(self) -> dict[str, Artist]:
        return {
            name: Line2D([], [], **charts.style(n)) for n, name in enumerate(self.series) if name
        }


def _number(value: object) -> float | None:
    if isinstance(value, str) and value.strip().endswith("%"):
        with suppress(UsageError):
            return values.share(value)
    return value if isinstance(value, int | float) and not isinstance(value, bool) else None


def _sweep(runs: Sequence[Run]) -> Figure:
    layout = _Layout(runs)
    repeated = any(run.repeat > 1 for run in runs)
    caption = "Means with 95% intervals, and a dot for each run" if repeated else "One run a point"
    figure = _figure(10, 7, caption)
    for axes, (name, measure) in zip(figure.subplots(2, 2).flat, _MEASURES.items(), strict=True):
        for series, points in enumerate(layout.series.values()):
            look = charts.style(series) | ({} if layout.numeric else {"linestyle": ""})
            xs, means = [layout.place(x, series) for x in sorted(points)], []
            for at, x in zip(xs, sorted(points), strict=True):
                known = [v for run in points[x] if (v := measure(run.result)) is not None]
                axes.plot([at] * len(known), known, ".", color=look["color"], alpha=0.5)
                means.append(estimate(known))
            charts.draw_means(axes, xs, means, **look)
        axes.set_ylabel(name)
        layout.label_axis(axes)
    waits = [r.repair_wait for run in runs if run.result.ok for r in run.result.receivers]
    if None in waits:
        note = f"{waits.count(None)} of {len(waits)} receivers measured no wait, and are left out"
        figure.axes[-1].set_title(note, fontsize="small")
    charts.add_legend(figure, layout.legend())
    return figure


def _finishes(runs: Sequence[Run]) -> Figure:
    figure = _figure(10, 4.5, "When each receiver had its copy")
    axes = figure.subplots()
    for run in runs:
        done = {n: r.finished for n, r in enumerate(run.result.receivers, 1) if r.finished}
        (copies,) = axes.plot(list(done), list(done.values()), "o", color=charts.style(0)["color"])
        end = axes.axhline(run.result.seconds, color=charts.style(1)["color"])
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set(xlabel="receiver", ylabel="seconds", xlim=(0.5, len(runs[0].result.receivers) + 0.5))
    charts.add_legend(figure, {"a receiver has its copy": copies, "the sender ends": end})
    return figure


def _generations(runs: Sequence[Run]) -> Figure:
    """The paper's completion delay. A point's samples are the generations of all its runs."""
    layout = _Layout(runs)
    figure = _figure(8, 5.5, "Repairs for each generation: means with 95% intervals")
    axes, entries = figure.subplots(), layout.legend()
    for series, points in enumerate(layout.series.values()):
        look, xs = charts.style(series), [layout.place(x, series) for x in sorted(points)]
        groups = [points[x] for x in sorted(points)]
        traces = [[run.result.trace for run in group if run.result.trace] for group in groups]
        measured = [estimate([n for t in each for n in t.generation_repairs]) for each in traces]
        charts.draw_means(axes, xs, measured, **look | _POINT)
        _draw_simulated(axes, xs, list(map(_simulated, groups)), look["color"], layout.numeric)
    entries["on sockets"] = Line2D([], [], color="0.4", marker="o", **_POINT)
    if any(run.simulated for run in runs):
        entries["simulated"] = Line2D([], [], color="0.4")
    axes.set_ylabel("completion delay (repairs a generation)")
    layout.label_axis(axes)
    charts.add_legend(figure, entries)
    return figure


def _simulated(runs: Sequence[Run]) -> Estimate:
    found = next((run.simulated for run in runs if run.simulated), None)
    return Estimate(found.repairs, found.margin) if found else Estimate(math.nan, math.nan)


def _draw_simulated(
    axes: Axes, xs: Sequence[float], expected: Sequence[Estimate], colour: str, joined: bool
) -> None:
    """A curve in its band. Where no curve can be drawn, each point gets a short piece of one."""
    means, margins = np.array(expected).T
    pieces = [(list(xs), means, margins)]
    if not joined or len(xs) == 1:
        pieces = [
            ([x - 0.1, x + 0.1], m.repeat(2), e) for x, m, e in zip(xs, means, margins, strict=True)
        ]
    for places, mean, margin in pieces:
        axes.plot(places, mean, color=colour, linewidth=1.4)
        axes.fill_between(places, mean - margin, mean + margin, color=colour, alpha=0.25, lw=0)


def _traces(runs: Sequence[Run]) -> Figure:
    """With one swept key, that makes the series. With more, it makes the rows."""
    layout = _Layout(runs)
    rows: dict[str, dict[str, list[Run]]] = {}
    for run in (run for run in runs if run.result.ok):
        apart = {layout.key: run.settings[layout.key]} if len(run.settings) > 1 else {}
        name = plain_label({k: v for k, v in run.settings.items() if k not in apart})
        rows.setdefault(plain_label(apart), {}).setdefault(name, []).append(run)
    names = list(dict.fromkeys(name for row in rows.values() for name in row))
    shown = list(rows.items())[:_MOST_ROWS]
    caption = "How long a lost block waits, and the size of the XORs; a line for each run"
    figure = _figure(
        12, 1.2 + 3 * len(shown), caption + " (the first points)" * (len(rows) > _MOST_ROWS)
    )
    grid = figure.subplots(len(shown), 3, squeeze=False)
    for (by_time, by_packets, sizes), (title, row) in zip(grid, shown, strict=True):
        for name, group in row.items():
            series = names.index(name)
            for trace in filter(None, (run.result.trace for run in group)):
                for axes, waits in (
                    (by_time, trace.wait_seconds),
                    (by_packets, trace.wait_packets),
                ):
                    charts.draw_shares(axes, waits, np.linspace(0, 1, len(waits)), series)
                points = np.reshape(trace.xor_sizes, (-1, 2)).T
                sizes.plot(*points, **charts.style(series) | {"markersize": 3, "linewidth": 1})
        by_time.set(xlabel="seconds from loss to decoding", xlim=(0, None))
        by_packets.set(xlabel="packets sent from loss to decoding", xlim=(0, None))
        sizes.set(xlabel="seconds from the first packet", ylabel="mean blocks in an XOR")
        by_packets.set_title(charts.literal(title), fontsize="medium")
    lines = {name: Line2D([], [], **charts.style(n)) for n, name in enumerate(names) if name}
    charts.add_legend(figure, dict(lines))
    return figure
