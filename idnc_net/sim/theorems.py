"""The paper's formulas for the primary graph, as printed. Each gives a value for every receiver."""

from dataclasses import dataclass

import numpy as np

from idnc_net.coding.state import Cells, Floats


@dataclass(frozen=True)
class Sizes:
    """All that the theorems know of a state: the sizes of its sets, not their contents."""

    packets: int  # N
    has: Floats  # rho
    wants: Floats  # psi
    success: Floats  # q


@dataclass(frozen=True)
class Targets:
    """The receivers with a vertex in the clique, as a mask for each layer."""

    primary: Cells
    secondary: Cells


def _sum_over_others(terms: Floats) -> Floats:
    """From terms[i, k], the sum over k other than i."""
    sums: Floats = terms.sum(axis=1) - terms.diagonal()
    return sums


def expected_degree(sizes: Sizes) -> Floats:
    n = sizes.packets
    return _sum_over_others(sizes.wants / n * (1 + np.outer(sizes.has, sizes.has) / (n - 1)))


def expected_edges(sizes: Sizes) -> float:
    return float(sizes.wants @ expected_degree(sizes)) / 2


def _degree_change(sizes: Sizes, targets: Targets, x: Floats) -> Floats:
    """Alpha, beta and gamma differ only in x, the chance that receiver i gains a packet."""
    n, has, wants, q = sizes.packets, sizes.has, sizes.wants, sizes.success
    grown = (has + x)[:, None]
    xi = wants * has / (n * (n - 1))
    phi = q / n * (1 + (has - wants + 1) * grown / (n - 1))
    lam = q * wants * grown / (n * (n - 1))
    return _sum_over_others(np.outer(x, xi) - phi * targets.primary + lam * targets.secondary)


def alpha(sizes: Sizes, targets: Targets) -> Floats:
    """The expected change in the degree of a targeted receiver's vertices."""
    return _degree_change(sizes, targets, sizes.success)


def beta(sizes: Sizes, targets: Targets) -> Floats:
    """The same, for a receiver that is not targeted."""
    return _degree_change(sizes, targets, np.zeros_like(sizes.success))


def gamma(sizes: Sizes, targets: Targets) -> Floats:
    """The same, for a targeted receiver that does receive the packet."""
    return _degree_change(sizes, targets, np.ones_like(sizes.success))


def expected_edges_after(sizes: Sizes, targets: Targets) -> float:
    """Theorem 1: the expected edge count after one transmission."""
    vanishing = sizes.success * (expected_degree(sizes) + gamma(sizes, targets))
    targeted = targets.primary | targets.secondary
    change = np.where(targeted, alpha(sizes, targets), beta(sizes, targets))
    return expected_edges(sizes) + float(sizes.wants @ change - vanishing @ targets.primary) / 2
