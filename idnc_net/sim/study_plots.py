"""A study's pictures: its measures over one setting, and how long the lost packets waited."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from idnc_net.sim import charts
from idnc_net.sim.model import Model
from idnc_net.sim.study import MEASURES, Study

# More would not be legible. The tables have every point.
_MOST_ROWS, _MOST_COLUMNS = 8, 4
_DRAWN = ("completion_delay", "mean_wait", "worst_wait", "decoding_delay")
# The axis of waits ends here, or a few packets' tail would squeeze the rest.
_SHOWN_SHARE = 0.995


def _describe(model: Model, names: Iterable[str]) -> str:
    return ", ".join(f"{name.replace('_', ' ')} {getattr(model, name):g}" for name in names)


def _figure(study: Study, rows: int, columns: int, left_out: bool, what: str) -> Figure:
    figure = Figure(figsize=(max(6.5, 3.6 * columns), 1 + 3 * rows), layout="constrained")
    usual = ["receivers", "packets", "demand", *([] if study.losses else ["loss"])]
    unusual = [name for name, value in vars(study.models[0]).items() if value != vars(Model)[name]]
    fixed = [name for name in dict.fromkeys(usual + unusual) if name not in study.varied]
    notes = [_describe(study.models[0], fixed), "recorded losses" * bool(study.losses)]
    notes += [f"{study.frames} frames, seed {study.seed}", "the first points only" * left_out]
    figure.suptitle(f"{what}\n{'; '.join(filter(None, notes))}", fontsize="medium")
    lines = {e.label: Line2D([], [], **charts.style(n)) for n, e in enumerate(study.entrants)}
    charts.add_legend(figure, dict(lines))
    return figure


def draw_measures(study: Study, path: Path) -> None:
    """Over the setting with the most values. Each combination of the others gets a row."""
    axis, *others = list(study.varied) or ["receivers"]
    rows: dict[str, list[Model]] = {}
    for model in sorted(study.models, key=lambda model: getattr(model, axis)):
        rows.setdefault(_describe(model, others), []).append(model)
    shown = list(rows.items())[:_MOST_ROWS]
    what = "Means with 95% intervals"
    figure = _figure(study, len(shown), len(_DRAWN), len(shown) < len(rows), what)
    grid = figure.subplots(len(shown), len(_DRAWN), squeeze=False)
    for row, (title, models) in zip(grid, shown, strict=True):
        xs = [getattr(model, axis) for model in models]
        for axes, measure in zip(row, _DRAWN, strict=True):
            for series, entrant in enumerate(study.entrants):
                means = [study.samples[model, entrant].mean(measure) for model in models]
                charts.draw_means(axes, xs, means, **charts.style(series))
            axes.set(xlabel=axis.replace("_", " "), ylabel=MEASURES[measure])
            axes.set_title(title, fontsize="medium")
            charts.tick_at(axes, xs)
    charts.save(figure, path)


def draw_waits(study: Study, path: Path) -> None:
    """A panel for each point."""
    columns = min(_MOST_COLUMNS, len(list(study.varied.values())[-1]) if study.varied else 1)
    models = study.models[: _MOST_ROWS * columns]
    rows = -(-len(models) // columns)
    what = "How long a wanted packet waits, from its loss to its decoding"
    figure = _figure(study, rows, columns, len(models) < len(study.models), what)
    for position, model in enumerate(models, 1):
        axes, longest = figure.add_subplot(rows, columns, position), 1
        for series, entrant in enumerate(study.entrants):
            if waits := study.samples[model, entrant].waits:
                slots, packets = np.array([(0, 0), *sorted(waits.items())]).T
                shares = packets.cumsum() / packets.sum()
                charts.draw_shares(axes, slots, shares, series)
                longest = max(longest, slots[shares.searchsorted(_SHOWN_SHARE)])
        axes.set(xlabel="slots", xlim=(0, longest))
        axes.set_title(_describe(model, study.varied), fontsize="medium")
    charts.save(figure, path)
