"""A picture of an experiment's runs. Needs matplotlib."""

import statistics
from collections.abc import Callable, Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from idnc_net.testbed.report import label, setting_text
from idnc_net.testbed.results import Result, Run

_MEASURES: dict[str, Callable[[Result], float | None]] = {
    "seconds": lambda result: result.seconds,
    "air (bytes sent / size of the data)": lambda result: result.air,
    "a receiver's CPU seconds": lambda result: result.receiver_cpu,
    "seconds that a lost block waits": lambda result: result.repair_wait,
}


def draw(runs: Sequence[Run], title: str, path: Path) -> None:
    """A sweep shows each measure over its first key; otherwise, when each receiver finished."""
    figure = Figure(figsize=(10, 7 if runs[0].settings else 4.5), layout="constrained")
    failed = sum(not run.result.ok for run in runs)
    note = f" ({failed} of {len(runs)} runs failed)" if failed else ""
    figure.suptitle(_literal(title) + note)
    if runs[0].settings:
        for position, (name, measure) in enumerate(_MEASURES.items(), 1):
            if any(measure(run.result) is not None for run in runs):
                _sweep(figure.add_subplot(2, 2, position), runs, name, measure)
        if len(runs[0].settings) > 1:
            handles, names = figure.axes[0].get_legend_handles_labels()
            figure.legend(handles, names, loc="outside lower center", ncols=3, frameon=False)
    else:
        _finishes(figure.subplots(), runs)
    for axes in figure.axes:
        axes.set_ylim(0, axes.get_ylim()[1] * 1.05)
        axes.grid(axis="y", alpha=0.3)
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=120)


def _literal(text: str) -> str:
    """Dollar signs would start matplotlib's formula mode."""
    return text.replace("$", r"\$")


def _sweep(
    axes: Axes, runs: Sequence[Run], name: str, measure: Callable[[Result], float | None]
) -> None:
    key = next(iter(runs[0].settings))
    ticks = list(dict.fromkeys(setting_text(run.settings[key]) for run in runs))
    numeric = all(type(run.settings[key]) in (int, float) for run in runs)
    series: dict[str, dict[float, list[float]]] = {}
    for run in runs:
        rest = label({k: v for k, v in run.settings.items() if k != key})
        points = series.setdefault(rest, {})
        x = run.settings[key] if numeric else ticks.index(setting_text(run.settings[key]))
        if run.result.ok and (value := measure(run.result)) is not None:
            points.setdefault(x, []).append(value)
    width = 0.8 / len(series)
    for index, (rest, points) in enumerate(series.items()):
        xs = sorted(points)
        medians = [statistics.median(points[x]) for x in xs]
        shift = 0 if numeric else (index + 0.5) * width - 0.4
        if numeric:
            axes.plot(xs, medians, marker="o", label=_literal(rest))
        else:
            axes.bar([x + shift for x in xs], medians, width * 0.9, label=_literal(rest))
        for x in xs:
            axes.plot([x + shift] * len(points[x]), points[x], "k.", markersize=3)
    if not numeric:
        names = [_literal(tick).replace(" ", "\n") for tick in ticks]
        axes.set_xticks(range(len(ticks)), names, fontsize=8)
    axes.set(xlabel=key, ylabel=name)


def _finishes(axes: Axes, runs: Sequence[Run]) -> None:
    for index, run in enumerate(runs):
        done = {n: r.finished for n, r in enumerate(run.result.receivers, 1) if r.finished}
        hidden = "_" if index else ""  # keeps repeats out of the legend
        axes.plot(list(done), list(done.values()), "oC0", label=f"{hidden}receiver has its copy")
        axes.axhline(run.result.seconds, color="C1", label=f"{hidden}sender ends")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set(xlabel="receiver", ylabel="seconds", xlim=(0.5, len(runs[0].result.receivers) + 0.5))
    axes.legend(frameon=False)
