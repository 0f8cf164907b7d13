"""Means with their 95% intervals."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

# Student's t at 97.5% for 1 to 5 degrees of freedom, where the series below is too coarse.
_FEW = (12.706, 4.303, 3.182, 2.776, 2.571)
_NORMAL = 1.959964


class Estimate(NamedTuple):
    mean: float
    margin: float  # half the interval's width; infinite for a single sample

    def columns(self, name: str) -> dict[str, float]:
        low, high = self.mean - self.margin, self.mean + self.margin
        return {name: self.mean, f"{name}_ci95_low": low, f"{name}_ci95_high": high}


def student_t(freedom: int) -> float:
    if freedom <= len(_FEW):
        return _FEW[freedom - 1]
    z = _NORMAL  # the Cornish-Fisher expansion
    return (
        z
        + (z**3 + z) / (4 * freedom)
        + (5 * z**5 + 16 * z**3 + 3 * z) / (96 * freedom**2)
        + (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / (384 * freedom**3)
    )


def estimate(samples: ArrayLike) -> Estimate:
    """NaN stands for a sample that has no value, such as the wait in a frame without losses."""
    values = np.asarray(samples, dtype=np.float64)
    values = values[~np.isnan(values)]
    if len(values) < 2:
        return Estimate(values.item() if len(values) else math.nan, math.inf)
    error = float(values.std(ddof=1)) / math.sqrt(len(values))
    return Estimate(float(values.mean()), student_t(len(values) - 1) * error)


def excess(samples: ArrayLike, baseline: ArrayLike) -> Estimate:
    """By how many percent the mean of `samples` exceeds that of `baseline`, paired one to one."""
    ours, theirs = np.asarray(samples, dtype=np.float64), np.asarray(baseline, dtype=np.float64)
    scale = float(theirs.mean())
    if scale == 0:
        return Estimate(0.0, math.inf)
    ratio = float(ours.mean()) / scale
    return Estimate(100 * (ratio - 1), 100 * estimate(ours - ratio * theirs).margin / scale)
