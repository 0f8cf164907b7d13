"""Reproduces the paper: its eight figures, its claims, the optimum and the theorems."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from idnc_net.coding.state import HAS, Floats
from idnc_net.sim import optimum, plots
from idnc_net.sim.model import Frame, Model
from idnc_net.sim.monte_carlo import check_theorems
from idnc_net.sim.slotted import run_frame
from idnc_net.sim.stats import Estimate, estimate, excess
from idnc_net.sim.sweeps import CLAIMS, FIGURES, SPREAD, SWEEPS, Curve, Sweep
from idnc_net.sim.workers import Progress, run_jobs
from idnc_net.text.tables import to_csv

GRAPHS_PER_FRAME = 50  # a theorem's sample costs far less than a frame at every point

# About eight missing cells: enough for choices to matter, and few enough to solve.
SMALL_FRAMES = (Model(5, 5, 0.3, SPREAD), Model(5, 5, 0.3, SPREAD, 0.5, SPREAD))
SMALL_CURVES = (
    *map(Curve, ("rnc", "mwc", "greedy", "mwvs")),
    Curve("mwvs", 1),
    *map(Curve, ("mc", "mc-search", "rnd", "uncoded")),
)

_CURVES = tuple(dict.fromkeys(curve for curves in FIGURES.values() for curve in curves))
_POINT_FIELDS = ("receivers", "packets", "loss", "loss_spread", "demand", "demand_spread")

Delays = dict[tuple[Model, Curve], Floats]  # a value for each frame


def reproduce(
    output: Path, frames: int, seed: int, progress: Progress, sweeps: Sequence[Sweep] = SWEEPS
) -> None:
    """Write every figure and table into the folder `output`."""
    points = list(dict.fromkeys(m for sweep in sweeps for panel in sweep.panels() for m in panel))
    graphs = GRAPHS_PER_FRAME * frames
    jobs: dict[object, Callable[[], Any]] = {
        cliques: partial(check_theorems, graphs, seed, cliques=cliques) for cliques in (False, True)
    }
    # A job is one frame, so that the bar moves evenly and Ctrl-C is quick.
    for index in range(frames):
        jobs |= {(m, index): partial(_simulate, m, seed, index) for m in points}
        jobs |= {(m, index): partial(_solve, m, seed, index) for m in SMALL_FRAMES}
    results = dict(zip(jobs, run_jobs(list(jobs.values()), progress), strict=True))

    def by_curve(model: Model) -> Floats:
        return np.array([row for index in range(frames) if (row := results[model, index])]).T

    delays = {(m, c): row for m in points for c, row in zip(_CURVES, by_curve(m), strict=True)}
    for sweep in sweeps:
        for kind, curves in FIGURES.items():
            _write_figure(output / f"{kind}-{sweep.field}", sweep, curves, delays)
    _write_csv(output / "claims.csv", _claims(points, delays))
    _write_csv(output / "optimum.csv", (row for m in SMALL_FRAMES for row in _gaps(m, by_curve(m))))
    _write_csv(
        output / "theorems.csv",
        (
            {"sent": sent, "quantity": name, "graphs": graphs, "formula": check.formula}
            | _interval("measured", check.measured)
            for sent, cliques in (("random packets", False), ("mwvs clique", True))
            for name, check in results[cliques].items()
        ),
    )


def _simulate(model: Model, seed: int, index: int) -> list[int]:
    return [run_frame(model, *curve, seed, index).completion_delay for curve in _CURVES]


def _solve(model: Model, seed: int, index: int) -> list[float]:
    """The optimum and then each policy's exact delay, or nothing if the frame is too large."""
    state = Frame(model, seed, index).state
    if (state.matrix != HAS).sum() > optimum.MAX_MISSING:
        return []
    return [optimum.optimal_delay(state), *(optimum.policy_delay(state, *c) for c in SMALL_CURVES)]


def _write_figure(stem: Path, sweep: Sweep, curves: Sequence[Curve], delays: Delays) -> None:
    means = {
        (m, c): estimate(delays[m, c]) for panel in sweep.panels() for m in panel for c in curves
    }
    plots.draw_sweep(stem.with_suffix(".png"), sweep, curves, means)
    _write_csv(
        stem.with_suffix(".csv"),
        (
            _describe(model)
            | {"policy": curve.label, "frames": len(delays[model, curve])}
            | _interval("mean_completion_delay", mean)
            for (model, curve), mean in means.items()
        ),
    )


def _claims(points: Sequence[Model], delays: Delays) -> Iterable[dict[str, object]]:
    """How far each curve lies above its baseline: over all points together, and at the extremes."""
    for curve, baseline in CLAIMS:
        # Random coding is the bound only when everyone wants everything.
        scope = [m for m in points if m.demand == 1 or baseline.policy != "rnc"]
        each = {m: excess(delays[m, curve], delays[m, baseline]).mean for m in scope}
        worst = max(each, key=each.__getitem__)
        # Points share their seeds, so only the sums for each frame number are independent.
        sums = [np.sum([delays[m, c] for m in scope], axis=0) for c in (curve, baseline)]
        yield (
            {"policy": curve.label, "baseline": baseline.label, "points": len(scope)}
            | _interval("percent_above", excess(*sums))
            | {"least_percent": min(each.values()), "most_percent": each[worst]}
            | {f"most_at_{field}": value for field, value in _describe(worst).items()}
        )


def _gaps(model: Model, rows: Floats) -> Iterable[dict[str, object]]:
    labels = ["optimum", *(curve.label for curve in SMALL_CURVES)]
    for label, row in zip(labels, rows, strict=False):  # no rows if every frame was too large
        yield (
            _describe(model)
            | {"policy": label, "frames": len(row), "expected_delay": float(row.mean())}
            | _interval("percent_above", excess(row, rows[0]))
        )


def _describe(model: Model) -> dict[str, object]:
    return {field: getattr(model, field) for field in _POINT_FIELDS}


def _interval(name: str, value: Estimate) -> dict[str, object]:
    low, high = value.mean - value.margin, value.mean + value.margin
    return {name: value.mean, "ci95_low": low, "ci95_high": high}


def _write_csv(path: Path, rows: Iterable[dict[str, object]]) -> None:
    path.write_text(to_csv(rows, decimals=3), encoding="utf-8")
