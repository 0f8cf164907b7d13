from itertools import permutations, product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from idnc_net.coding.state import HAS, LACKS, WANTS, State
from idnc_net.sim import theorems
from idnc_net.sim.monte_carlo import _measure, check_theorems
from idnc_net.sim.theorems import Sizes, Targets


def test_the_formulas_hold_on_random_graphs():
    checks = check_theorems(1500, 1, cliques=False)
    assert len(checks) == 6
    for name, (formula, (mean, margin)) in checks.items():
        assert mean == pytest.approx(formula, abs=1.5 * margin), name  # three sigma
        assert abs(formula) > 3 * margin, f"{name}: too few samples to tell"


def test_a_real_clique_loses_more_edges_than_theorem_1_says():
    formula, (mean, margin) = check_theorems(300, 1, cliques=True)["change in edges"]
    assert mean + 3 * margin < formula


def exact_means(rows):
    """Degrees and edges over every arrangement of the rows. By symmetry the first can stay."""
    arrangements = product([rows[0]], *(set(permutations(row)) for row in rows[1:]))
    degrees, edges = zip(*(_measure(State(m, np.ones(len(m)))) for m in arrangements), strict=True)
    return np.mean(degrees, axis=0), np.mean(edges)


def test_the_formulas_are_exact_over_all_small_graphs():
    rows = [(WANTS, WANTS, HAS, HAS), (LACKS, WANTS, HAS, HAS), (WANTS, WANTS, WANTS, HAS)]
    q = np.array([0.7, 0.4, 0.9])
    sizes = Sizes(4, np.array([2.0, 2, 1]), np.array([2.0, 1, 3]), q)
    targets = Targets(np.array([True, False, False]), np.array([False, True, False]))
    degrees, edges = exact_means(rows)
    assert theorems.expected_degree(sizes) == pytest.approx(degrees)
    assert theorems.expected_edges(sizes) == pytest.approx(edges)

    change, change_if_received, edges_after = 0, 0, 0
    for got in product((False, True), repeat=2):
        after = [(HAS, *row[1:]) if x else row for row, x in zip(rows, (*got, False), strict=True)]
        chance = np.where(got, q[:2], 1 - q[:2]).prod()
        new_degrees, new_edges = exact_means(after)
        change += chance * (new_degrees - degrees)
        change_if_received += chance / q[0] * got[0] * (new_degrees - degrees)[0]
        edges_after += chance * new_edges
    assert theorems.alpha(sizes, targets)[:2] == pytest.approx(change[:2])
    assert theorems.beta(sizes, targets)[2] == pytest.approx(change[2])
    assert theorems.gamma(sizes, targets)[0] == pytest.approx(change_if_received)
    assert theorems.expected_edges_after(sizes, targets) == pytest.approx(edges_after)


@given(st.integers(0, 2**32))
def test_theorems_2_and_3(seed):
    random = np.random.default_rng(seed)
    has = random.integers(0, 19, 6)
    wants = random.integers(1, 20 - has)
    sizes = Sizes(20, has * 1.0, wants * 1.0, random.uniform(0.1, 1, 6))
    roles = random.integers(0, 3, 6)
    targets = Targets(roles == 1, roles == 2)
    degree = theorems.expected_degree(sizes)
    for i, h in permutations(range(6), 2):
        assert degree[h] > degree[i] or not (wants[i] > wants[h] and has[i] < has[h])
    assert (theorems.alpha(sizes, targets) >= theorems.beta(sizes, targets) - 1e-12).all()
