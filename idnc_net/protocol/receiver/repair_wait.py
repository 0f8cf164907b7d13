"""Measures how long a lost block waits until it is decoded.

By Little's law, the mean wait is the number of open holes, summed over time, for each hole.
"""

from math import inf

from idnc_net.protocol.blocks.blockmap import HAS, WANTS, BlockMap

# Packets wait unread for at most this long. A longer time between two counts was a pause.
_LONGEST_NAP = 0.25
# A page of the map: more blocks than a batch brings, and than a sender lets a hole fall behind.
_SPAN = 16384


class RepairWait:
    """A hole is a wanted block behind the newest held one. An old copy's gaps look the same."""

    def __init__(self, blocks: BlockMap, start: int) -> None:
        self._blocks = blocks
        self._oldest = self._edge = start  # the edge is just past the newest held block
        self._holes = self._open = 0
        self._seconds, self._counted_at = 0.0, inf

    def sample(self, now: float) -> None:
        """Call it after each batch, or holes that are soon filled would never be seen."""
        elapsed = max(0.0, now - self._counted_at)
        self._counted_at, blocks = now, self._blocks
        ahead = blocks.states(self._edge, _SPAN)
        held = ahead.rfind(HAS) + 1
        new = ahead.count(WANTS, 0, held)
        self._holes += new
        # New holes opened at any time since the last count.
        self._seconds += self._open * elapsed + new * min(elapsed, _LONGEST_NAP) / 2
        edge = self._edge = self._edge + held
        oldest = self._oldest = blocks.find(WANTS, max(self._oldest, edge - _SPAN), edge)
        self._open = blocks.states(oldest, edge - oldest).count(WANTS)

    def mean(self) -> float | None:
        return self._seconds / self._holes if self._holes else None
