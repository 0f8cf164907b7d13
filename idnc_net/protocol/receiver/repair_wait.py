"""Measures how long a lost block waits until it is decoded.

By Little's law, the mean wait is the number of open holes, summed over time, for each hole.
"""

from idnc_net.protocol.blocks.blockmap import HAS, WANTS, BlockMap

# The holes are counted this often.
_PERIOD = 0.025
# A page of the map: more blocks than arrive in a period, and than a sender lets a hole fall behind.
_SPAN = 16384


class RepairWait:
    """A hole is a wanted block behind the newest held one. An old copy's gaps look the same."""

    def __init__(self, blocks: BlockMap, start: int) -> None:
        self._blocks = blocks
        self._oldest = self._edge = start  # the edge is just past the newest held block
        self._holes = self._open = 0
        self._seconds = self._counted_at = 0.0

    def sample(self, now: float) -> None:
        if now - self._counted_at < _PERIOD:
            return
        self._seconds += self._open * (now - self._counted_at)
        self._counted_at, blocks = now, self._blocks
        ahead = blocks.states(self._edge, _SPAN)
        held = ahead.rfind(HAS) + 1
        self._holes += ahead.count(WANTS, 0, held)
        edge = self._edge = self._edge + held
        oldest = self._oldest = blocks.find(WANTS, max(self._oldest, edge - _SPAN), edge)
        self._open = blocks.states(oldest, edge - oldest).count(WANTS)

    def mean(self, now: float) -> float | None:
        """Once the copy is whole."""
        seconds = self._seconds + self._open * min(_PERIOD, now - self._counted_at)
        return seconds / self._holes if self._holes else None
