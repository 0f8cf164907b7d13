"""Checks the theorems on real graphs, drawn at random with given set sizes."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from idnc_net.coding.graph import idnc_graph
from idnc_net.coding.schedulers import make_scheduler
from idnc_net.coding.state import HAS, IN_FLIGHT, LACKS, WANTS, Cells, Floats, State
from idnc_net.sim import theorems
from idnc_net.sim.stats import Estimate, estimate
from idnc_net.sim.theorems import Sizes, Targets

# Unequal receivers, so that a swapped index shows. Each keeps a want after a transmission.
SIZES = Sizes(
    packets=10,
    has=np.array([7.0, 6, 5, 6, 4, 3]),
    wants=np.array([2.0, 3, 4, 2, 3, 5]),
    success=np.array([0.9, 0.8, 0.7, 0.85, 0.6, 0.5]),
)
# For random service: two receivers in each role.
_ROLES = np.array([WANTS, LACKS, HAS, LACKS, HAS, WANTS])


class Check(NamedTuple):
    formula: float
    measured: Estimate  # its margin is that of the difference from the formula


def check_theorems(samples: int, seed: int, *, cliques: bool) -> dict[str, Check]:
    """Each formula beside its measured value. Alpha, beta and gamma are summed over receivers.

    With `cliques`, a real `mwvs` clique is sent. Without, each targeted receiver is sent a random
    packet of its own, which keeps the sets independent as the proofs assume.
    """
    random = np.random.default_rng(seed)
    pairs = defaultdict(list)
    for _ in range(samples):
        for name, pair in _sample(random, cliques).items():
            pairs[name].append(pair)
    checks = {}
    for name, rows in pairs.items():
        formula, measured = np.array(rows).T
        margin = estimate(measured - formula).margin
        checks[name] = Check(float(formula.mean()), Estimate(float(measured.mean()), margin))
    return checks


def _sample(random: np.random.Generator, cliques: bool) -> dict[str, tuple[float, float]]:
    ranks = random.permuted(np.tile(np.arange(SIZES.packets), (len(SIZES.has), 1)), axis=1)
    has, wants = SIZES.has[:, None], SIZES.wants[:, None]
    matrix = np.where(ranks < has, HAS, np.where(ranks < has + wants, WANTS, LACKS))
    state = State(matrix, SIZES.success)
    sent = _send_clique(state) if cliques else _send_at_random(state, random)
    targets = Targets(*((sent & (matrix == layer)).any(axis=1) for layer in (WANTS, LACKS)))
    targeted = sent.any(axis=1)
    received = random.random(len(sent)) < SIZES.success

    degrees, edges = _measure(state)
    state.matrix[sent & received[:, None]] = HAS
    degrees_after, edges_after = _measure(state)
    change = degrees_after - degrees
    return {
        "degree of receiver 1": (theorems.expected_degree(SIZES)[0], degrees[0]),
        "edges": (theorems.expected_edges(SIZES), edges),
        "alpha": (theorems.alpha(SIZES, targets) @ targeted, change @ targeted),
        "beta": (theorems.beta(SIZES, targets) @ ~targeted, change @ ~targeted),
        "gamma": (
            theorems.gamma(SIZES, targets) @ (targets.primary & received),
            change @ (targets.primary & received),
        ),
        "change in edges": (
            theorems.expected_edges_after(SIZES, targets) - theorems.expected_edges(SIZES),
            edges_after - edges,
        ),
    }


def _send_clique(state: State) -> Cells:
    after = state.copy()
    make_scheduler("mwvs").plan(after, 1, SIZES.packets)
    sent: Cells = after.matrix == IN_FLIGHT
    return sent


def _send_at_random(state: State, random: np.random.Generator) -> Cells:
    sent = np.zeros(state.matrix.shape, dtype=bool)
    for receiver in np.flatnonzero(_ROLES != HAS):
        choices = np.flatnonzero(state.matrix[receiver] == _ROLES[receiver])
        sent[receiver, random.choice(choices)] = True
    return sent


def _measure(state: State) -> tuple[Floats, float]:
    """The primary graph's mean degree for each receiver, and its edge count."""
    # In-flight cells are missing but make no vertex, which leaves the primary layer alone.
    primary = State(np.where(state.matrix == LACKS, IN_FLIGHT, state.matrix), state.success)
    graph = idnc_graph(primary)
    sums = np.zeros(len(state.matrix))
    for (receiver, _), degree in graph.degree:
        sums[receiver] += degree
    return sums / primary.backlog, graph.number_of_edges()
