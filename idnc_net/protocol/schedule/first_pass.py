"""The first pass over a range of blocks: what nobody holds cannot be coded, so it goes uncoded."""

from bisect import bisect_right
from collections.abc import Sequence

import numpy as np

from idnc_net.protocol.blocks.blockmap import CLOSED, HAS, WANTS
from idnc_net.protocol.schedule.peer_state import AtHand
from idnc_net.protocol.wire.headers import Blocks
from idnc_net.protocol.wire.report import Report

# Many seconds of batches. A report older than all of them allows no repairs.
_KEPT = 4096
# Bounds one call's work when there is much to skip and nothing to send.
_MAX_STEPS = 16


class FirstPass:
    def __init__(self, start: int, wait_for_all: bool = False) -> None:
        self.start = self.cursor = start
        self.unfinished = False  # the last call stopped early, with more to look at
        self.fetching = False  # it stopped at a block that the source has yet to fetch
        self._wait_for_all = wait_for_all
        self._seqs = [-1]
        self._cursors = [start]

    def frontier(self, settled: int) -> int:
        """Where it had got to by transmission `settled`. Wants below it need repairs."""
        index = bisect_right(self._seqs, settled)
        return self._cursors[index - 1] if index else self.start

    def mark(self, last_seq: int) -> None:
        """Everything that `advance` has returned was sent by `last_seq`."""
        self._seqs.append(last_seq)
        self._cursors.append(self.cursor)
        if len(self._seqs) > 2 * _KEPT:
            del self._seqs[:_KEPT], self._cursors[:_KEPT]

    def advance(self, reports: Sequence[Report], ready: int, limit: int, at_hand: AtHand) -> Blocks:
        """Up to `limit` new blocks to send. Blocks that some receiver holds are left to repairs."""
        blocks = np.empty(0, np.int64)
        self.unfinished = self.fetching = False
        for _ in range(_MAX_STEPS):
            before = self.cursor
            if before < ready:
                blocks = self._step(reports, ready, limit)
            if len(blocks) and not (here := at_hand(blocks)).all():
                count = int(here.argmin())
                self.cursor, self.fetching = int(blocks[count]), True
                return blocks[:count]
            if len(blocks) or self.cursor == before:
                return blocks
            self._cursors[-1] = self.cursor
        self.unfinished = True
        return blocks

    def _step(self, reports: Sequence[Report], ready: int, limit: int) -> Blocks:
        runs = [report.run_at(self.cursor) for report in reports]
        same_until = min(ready, *(end for _, end in runs))
        blocks: Blocks = np.arange(self.cursor, min(ready, self.cursor + limit), dtype=np.int64)
        # The usual case: nothing but new blocks.
        if same_until >= self.cursor + len(blocks) and all(state == WANTS for state, _ in runs):
            self.cursor += len(blocks)
            return blocks
        if same_until > blocks[-1]:
            states = np.array([[state] for state in {state for state, _ in runs}])
        else:
            states = np.array([report.states_at(blocks) for report in reports])
        closed = states == CLOSED
        stops = closed.any(axis=0) if self._wait_for_all else closed.all(axis=0)
        send = (states == WANTS).any(axis=0) & ~(states == HAS).any(axis=0)
        if stops.any():
            count = int(stops.argmax())
            self.cursor += count
            return blocks[:count].compress(send[:count])
        if not send.any():
            self.cursor = max(same_until, int(blocks[-1]) + 1)
            return blocks[:0]
        self.cursor += len(blocks)
        return blocks if send.all() else blocks.compress(send)
