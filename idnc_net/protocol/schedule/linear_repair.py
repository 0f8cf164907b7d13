"""Repairs with random linear combinations: for each group, as many as its neediest receiver lacks.

Any row helps every receiver that lacks something in its group, so there is nothing to choose, and
nothing to gain by waiting for all reports.
"""

from collections import deque
from collections.abc import Sequence
from math import log, sqrt

import numpy as np

from idnc_net.coding import linear
from idnc_net.protocol.contracts.source import Source
from idnc_net.protocol.schedule.first_pass import FirstPass
from idnc_net.protocol.schedule.peer_state import Recipient
from idnc_net.protocol.schedule.repair import Work
from idnc_net.protocol.wire import headers

# Blocks in a group. At 10% loss, twice as many would save 64 receivers 1% of the air, and
# double both a lost block's wait and the equations that each receiver solves at once.
GROUP = 512
# Batches of rows that a report may not cover yet. Forgetting one only repeats its rows.
_MAX_FLIGHTS = 1024
# A group's last repairs get spare rows for those that will be lost, but at most this many.
_MOST_SPARE = 16


def estimate_rows(blocks: int, neediest: int, receivers: int) -> float:
    """The rows that it would take, if one of `receivers` needed `neediest` repairs in all."""
    groups = max(1.0, blocks / GROUP)
    # In each group another is the unluckiest, by about so many standard deviations.
    return neediest + 0.8 * sqrt(2 * log(receivers)) * sqrt(neediest * groups)


def _spare_rows(count: int, success: float) -> int:
    """At the end the link is idle between rounds, so each round that is saved counts."""
    lost = max(0, count) * (1 - success) / success
    return round(min(lost + 2 * sqrt(lost), _MOST_SPARE))


class LinearRepairer:
    def __init__(self, source: Source, first_pass: FirstPass) -> None:
        self.fetching = False  # rows are owed for a group that the source has yet to fetch
        self._source = source
        self._first_pass = first_pass
        self._owed: dict[int, int] = {}  # rows, by the group's first block
        self._lacking: dict[int, int] = {}  # of whoever they are owed to, in all
        self._flights: deque[tuple[int, dict[int, int]]] = deque(maxlen=_MAX_FLIGHTS)
        self._seed = 0

    @property
    def end(self) -> int:
        """Where the last group ends, or 0 while more blocks are expected."""
        source = self._source
        return source.data_ready if source.ended and not source.growing else 0

    def plan(self, peers: Sequence[Recipient], limit: int) -> Work | None:
        for peer in peers:
            self._read_counts(peer)
        bodies, groups, self.fetching = [], {}, False
        for first in sorted(self._owed):
            blocks = np.arange(first, first + self._width(first), dtype=np.int64)
            if first >= self._source.oldest and not self._source.at_hand(blocks).all():
                self.fetching = True
                break
            count = min(limit, self._owed[first])
            self._owed[first] -= count
            lacking = self._lacking[first]
            if not self._owed[first]:
                del self._owed[first], self._lacking[first]
            if first >= self._source.oldest:
                bodies.append(self._encode(first, count, lacking))
                groups[first] = count
                limit -= count
            if not limit:
                break
        if not bodies:
            return None
        return Work(np.empty(0, np.int64), rows=np.concatenate(bodies), groups=groups)

    def sent(self, work: Work, last_seq: int) -> None:
        self._flights.append((last_seq, work.groups))

    def _width(self, first: int) -> int:
        return min(GROUP, self._source.data_ready - first)

    def _read_counts(self, peer: Recipient) -> None:
        state = peer.state
        frontier = self._first_pass.frontier(state.settled)
        if state.counted_to == frontier:
            return
        state.counted_to = frontier
        start, lacking, totals = self._first_pass.start, {}, {}
        ending = 0 < self.end <= self._first_pass.cursor
        for group, count in state.report.counts:
            first = start + group * GROUP
            if first < frontier >= first + self._width(first):
                count = min(count, self._width(first)) - state.flying(first, first + GROUP)
                lacking[first] = count + (_spare_rows(count, peer.success) if ending else 0)
                totals[first] = count
        for last_seq, groups in reversed(self._flights):
            if last_seq <= state.settled or not lacking:
                break
            for first in groups.keys() & lacking.keys():
                lacking[first] -= groups[first]
        for first, count in lacking.items():
            if count > self._owed.get(first, 0):
                self._owed[first], self._lacking[first] = count, totals[first]

    def _encode(self, first: int, count: int, lacking: int) -> headers.Rows:
        width, size = self._width(first), self._source.offer.block_size
        seeds = linear.thinned_seeds(self._seed, count, lacking)
        self._seed += count
        payloads = linear.encode(self._source.read(first, width), size, seeds)
        return headers.pack_rows(first, width, seeds, payloads)
