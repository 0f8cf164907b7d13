"""Samples how long a lost block waits until it is decoded."""

from idnc_net.protocol.blockmap import HAS, WANTS, BlockMap

# One new hole is sampled this often, and the open ones are looked at.
_PERIOD = 0.025
# Enough for waits of six seconds. Each costs a look-up a period.
_MAX_OPEN = 256
# More blocks than arrive in a period at 3 Gbit/s.
_STRIDE = 8192


class RepairWait:
    """A hole is a wanted block behind the newest held one. An old copy's gaps look the same."""

    def __init__(self, blocks: BlockMap, start: int) -> None:
        self._blocks = blocks
        self._edge = start  # just past the newest held block
        self._open: list[tuple[int, float]] = []
        self._seconds = self._due = 0.0
        self._count = 0

    def sample(self, now: float) -> None:
        if now < self._due:
            return
        self._due = now + _PERIOD
        state_of, before = self._blocks.get, len(self._open)
        self._seconds += sum(now - since for block, since in self._open if state_of(block) != WANTS)
        self._open = [each for each in self._open if state_of(each[0]) == WANTS]
        self._count += before - len(self._open)
        states = self._blocks.states(self._edge, _STRIDE)
        held = states.rfind(HAS) + 1
        hole = states.rfind(WANTS, 0, held)
        if hole >= 0 and len(self._open) < _MAX_OPEN:
            self._open.append((self._edge + hole, now))
        self._edge += held

    def mean(self, now: float) -> float | None:
        """Once the copy is whole."""
        seconds = self._seconds + sum(now - since for _, since in self._open)
        count = self._count + len(self._open)
        return seconds / count if count else None
