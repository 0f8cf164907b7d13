"""The paper's stochastic shortest path problem, solved exactly for small states.

A state only ever loses missing cells, so apart from self-loops the problem is acyclic, and one
memoised recursion gives both the optimum and any policy's expected completion delay.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import cache

import networkx as nx
import numpy as np

from idnc_net.coding.graph import Vertex, common_neighbours, idnc_graph
from idnc_net.coding.layers import LAYERS
from idnc_net.coding.schedulers import make_scheduler
from idnc_net.coding.state import HAS, IN_FLIGHT, WANTS, State
from idnc_net.errors import UsageError
from idnc_net.sim.model import MAX_LOSS
from idnc_net.sim.slotted import rnc_needs

MAX_MISSING = 12  # 4,096 states, some seconds; each further cell more than doubles the time
MAX_CELLS = 1000  # every state copies the whole matrix

Clique = Iterable[Vertex]
Action = list[tuple[float, Clique]]  # cliques and their chances: only `rnd` has more than one


def check_size(state: State) -> None:
    missing = int((state.matrix != HAS).sum())
    if missing > MAX_MISSING or state.matrix.size > MAX_CELLS:
        raise UsageError(
            f"too large for the exact optimum: {missing} missing cells of {state.matrix.size}, "
            f"where the limit is {MAX_MISSING} of {MAX_CELLS}"
        )
    if (state.matrix == IN_FLIGHT).any() or (1 - state.success > MAX_LOSS + 1e-9).any():
        raise UsageError(f"the exact optimum needs nothing in flight, and loss up to {MAX_LOSS}")


def optimal_delay(state: State) -> float:
    """The least expected completion delay of any IDNC policy."""
    return _solve(state, lambda now: ([(1.0, c)] for c in nx.find_cliques(idnc_graph(now))))


def policy_delay(state: State, policy: str, norm: float = 3) -> float:
    """A policy's exact expected completion delay. A user's policy is taken as deterministic."""
    if policy == "rnc":
        return _rnc_delay(state)
    if policy == "rnd":
        return _solve(state, lambda now: [_random_cliques(idnc_graph(now))])
    scheduler = make_scheduler(policy, norm=norm)

    def actions(now: State) -> list[Action]:
        scheduler.plan(now, 1, now.matrix.shape[1])
        return [[(1.0, [(i, j) for i, j in np.argwhere(now.matrix == IN_FLIGHT).tolist()])]]

    return _solve(state, actions)


def _solve(start: State, actions: Callable[[State], Iterable[Action]]) -> float:
    check_size(start)
    bits = {(i, j): 1 << n for n, (i, j) in enumerate(np.argwhere(start.matrix != HAS).tolist())}
    wants = sum(bit for cell, bit in bits.items() if start.matrix[cell] == WANTS)
    success = start.success.tolist()

    def cost(missing: int, action: Action) -> float:
        total, moves = 1.0, 0.0
        for share, clique in action:
            outcomes = [(share, missing)]
            for vertex in clique:
                q = success[vertex[0]]
                outcomes = [(chance * q, left & ~bits[vertex]) for chance, left in outcomes] + [
                    (chance * (1 - q), left) for chance, left in outcomes if q < 1
                ]
            for chance, left in outcomes:
                if left != missing:
                    total += chance * value(left)
                    moves += chance
        return total / moves  # solves V = total + (1 - moves) V, which is the self-loop

    @cache
    def value(missing: int) -> float:
        if not missing & wants:
            return 0.0
        matrix = start.matrix.copy()
        for cell, bit in bits.items():
            if not missing & bit:
                matrix[cell] = HAS
        return min(cost(missing, action) for action in actions(State(matrix, start.success)))

    return value(sum(bits.values()))


def _random_cliques(graph: nx.Graph) -> Action:
    """Every clique that `rnd` can pick, with its chance."""
    finished: Action = []
    growing: dict[frozenset[Vertex], float] = {frozenset(): 1.0}
    while growing:
        grown: dict[frozenset[Vertex], float] = defaultdict(float)
        for clique, chance in growing.items():
            primary, secondary = (common_neighbours(graph, list(clique), n) for n in LAYERS)
            options = primary or secondary
            # A vertex adjacent to all the others is sure to join, and changes nobody's chances.
            sure = [v for v in options if all(u == v or u in graph[v] for u in options)]
            if sure:
                grown[clique.union(sure)] += chance
            elif options:
                for vertex in options:
                    grown[clique | {vertex}] += chance / len(options)
            else:
                finished.append((chance, clique))
        growing = grown
    return finished


def _rnc_delay(state: State) -> float:
    """The mean of the slowest receiver's time, as the sum over t of P(someone is not yet done)."""
    check_size(state)
    needs, q = rnc_needs(state), state.success[:, None]
    left = np.eye(needs.max(initial=0) + 1)[needs]  # each receiver's chances of each count to go
    delay = 0.0
    while (unfinished := 1 - float((1 - left[:, 1:].sum(axis=1)).prod())) > 1e-14:
        delay += unfinished
        received = left[:, 1:] * q
        left[:, 1:] -= received
        left[:, :-1] += received
    return delay
