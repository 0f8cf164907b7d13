"""One interface to every policy, for the sender and the simulator alike."""

from collections.abc import Callable
from functools import partial

import numpy as np

from idnc_net.coding import baselines, exact, native, packet_search, vertex_search
from idnc_net.coding.custom import CustomPolicy
from idnc_net.coding.state import IN_FLIGHT, WANTS, State

COMPILED: bool = native.AVAILABLE
NAMES = ("mwvs", "greedy", "mwc", "mc", "mc-search", "rnd", "uncoded")
WIRE_NAMES = (*NAMES, "rnc")

# Thrice the largest in the paper. By here nearly all weight has gone to the neediest receiver.
MAX_NORM = 30

Pick = Callable[[State, int], list[int]]


class Scheduler:
    """Chooses which packets to XOR. Get one from `make_scheduler`."""

    linear = False  # losses are repaired with linear combinations, and XORs serve only the rest
    every_slot = False  # it picks also while nothing is wanted that is not in flight

    def __init__(self, pick: Pick) -> None:
        self._pick = pick
        self.fallbacks = 0  # picks for which an exact search ran out of budget

    def new_generation(self, state: State) -> None:
        """A generation's uncoded phase has ended in this state."""

    def has_choice(self, state: State) -> bool:
        matrix = state.matrix
        return bool((matrix == WANTS).any() or (self.every_slot and (matrix == IN_FLIGHT).any()))

    def plan(self, state: State, limit: int, max_packets: int) -> list[list[int]]:
        """Make up to `limit` picks without feedback, each of at most `max_packets` columns.

        The cells that a pick fills become IN_FLIGHT in `state`, and the wants among them leave the
        backlog. The plan ends early when no want is left, or when a user's policy idles.
        """
        if max_packets < 1:
            raise ValueError("max_packets must be at least 1")
        # No pick has more packets than there are columns, and no plan more picks than cells.
        return self._plan(
            state, min(limit, state.matrix.size), min(max_packets, state.matrix.shape[1])
        )

    def _plan(self, state: State, limit: int, max_packets: int) -> list[list[int]]:
        picks: list[list[int]] = []
        while len(picks) < limit and self.has_choice(state):
            packets = self._pick(state, max_packets)
            if not packets:
                break  # an exact search gives up, or a user's policy idles
            state.mark_sent(packets)
            state.slot, state.ages = state.slot + 1, state.ages + 1
            picks.append(packets)
        return picks


class _Custom(Scheduler):
    def __init__(self, policy: CustomPolicy) -> None:
        super().__init__(policy)
        self._policy = policy
        self._begun = False
        self.every_slot = policy.every_slot

    def new_generation(self, state: State) -> None:
        self._begun = True
        self._policy.new_generation(state)

    def _plan(self, state: State, limit: int, max_packets: int) -> list[list[int]]:
        if not self._begun:  # a sender without generations has just one
            self.new_generation(state)
        return super()._plan(state, limit, max_packets)


class _Search(Scheduler):
    """`mwvs` and `greedy`, whose whole plan runs in compiled code where that is built."""

    def __init__(self, norm: float, *, greedy: bool) -> None:
        pick = packet_search.pick if greedy else vertex_search.pick_by_need
        super().__init__(partial(pick, norm=norm))
        self._norm = norm
        self._greedy = greedy

    def _plan(self, state: State, limit: int, max_packets: int) -> list[list[int]]:
        if not native.AVAILABLE:
            return super()._plan(state, limit, max_packets)
        from idnc_net.coding._planner import plan

        tabu = packet_search.settings(state) if self._greedy else None
        return plan(state, limit, max_packets, self._norm, tabu)


class _Exact(Scheduler):
    """`mwc` and `mc`. The problem is NP-hard, so each pick has a budget."""

    def __init__(self, norm: float, fallback: Scheduler | None) -> None:
        super().__init__(self._pick_exactly)
        self._norm = norm
        self._fallback = fallback

    def _pick_exactly(self, state: State, max_packets: int) -> list[int]:
        budget = exact.WIRE_BUDGET if self._fallback else exact.STUDY_BUDGET
        packets = exact.pick(state, max_packets, self._norm, budget)
        if packets is None and self._fallback is None:
            receivers, columns = state.matrix.shape
            raise ValueError(
                f"{receivers} receivers and {columns} packets are too many for an exact clique: "
                "use fewer, or mwvs"
            )
        return packets or []

    def _plan(self, state: State, limit: int, max_packets: int) -> list[list[int]]:
        picks = super()._plan(state, limit, max_packets)
        if self._fallback and len(picks) < limit:
            # The next picks would be as hard, so they do not spend a budget each to find that out.
            rest = self._fallback.plan(state, limit - len(picks), max_packets)
            self.fallbacks += len(rest)
            picks += rest
        return picks


def make_scheduler(
    name: str, *, norm: float = 3, seed: int = 0, realtime: bool = False
) -> Scheduler:
    """The policy called `name`: one of NAMES, `./file.py:function` or `module:function`.

    With `realtime`, an exact search that would take long falls back to `mwvs`, and `rnc` is a name.
    """
    if not 0 <= norm <= MAX_NORM:
        raise ValueError(f"the norm must be between 0 and {MAX_NORM}, not {norm:g}")
    if name in ("mwvs", "greedy"):
        return _Search(norm, greedy=name == "greedy")
    if name in ("mwc", "mc"):
        fallback = _Search(norm, greedy=False) if realtime else None
        return _Exact(norm if name == "mwc" else 0, fallback)
    if name == "mc-search":
        return Scheduler(vertex_search.pick_by_degree)
    if name == "rnd":
        return Scheduler(partial(baselines.pick_random, random=np.random.default_rng(abs(seed))))
    if name == "uncoded":
        return Scheduler(baselines.pick_uncoded)
    if name == "rnc":
        if not realtime:
            raise ValueError("rnc is a bound that only idnc-sim computes: it picks no XOR")
        scheduler = _Search(norm, greedy=False)
        scheduler.linear = True
        return scheduler
    if ":" in name:
        return _Custom(CustomPolicy(name))
    names = ", ".join(WIRE_NAMES)
    raise ValueError(f"unknown policy {name!r}: use {names}, ./file.py:function or module:function")
