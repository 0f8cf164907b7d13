"""A receiver's account of transmission numbers: how many came, and which can still come.

A number that skips others opens a gap, which late packets may fill. A number may also be damaged on
its way, and then lies far ahead of all that the sender has sent. That shows when packets go on
arriving inside its gap, too deep or too late for reordering, and the number is then taken back.
"""

import logging
from collections import deque
from itertools import chain, takewhile

# Older gaps are given up as lost. Reordering is rarely deeper than a few dozen packets.
_MAX_GAPS = 256
# A packet later than this is as good as lost: waiting longer would cost more than a repair.
_MAX_LATENESS = 0.1
# No reordering puts a packet this far behind.
_MAX_DEPTH = 1024
# More packets than this beyond a gap are not all damaged.
_MAX_DAMAGED = 4

_log = logging.getLogger(__name__)


class Arrivals:
    def __init__(self, first: int) -> None:
        self.first = first
        self.highest = first - 1
        self.heard = 0
        self.gaps = 0
        self._began = 0.0
        self.lateness = 0.0  # how long a missing packet has been seen to take
        self._open: deque[tuple[int, int, float]] = deque(maxlen=_MAX_GAPS)  # first, end, since

    def note(self, first: int, count: int, now: float) -> bool:
        """Count consecutive transmissions. True if they include the newest so far."""
        end = first + count
        if not self.heard:
            self._began = now
        elif first <= self.highest:
            self._take_back_damaged(first, now)
        if first <= self.highest:
            self._note_late(first, min(end, self.highest + 1), now)
            first = self.highest + 1
            if first >= end:
                return False
        elif first > self.highest + 1:
            self.gaps += 1
            self._open.append((self.highest + 1, first, now))
        self.heard += end - first
        self.highest = end - 1
        return True

    def _take_back_damaged(self, number: int, now: float) -> None:
        beyond, top = 0, self.highest + 1
        # The first number heard is like one beyond a gap that reaches down to 0.
        gaps = chain(reversed(self._open), [(0, self.first, self._began)])
        for closed, (low, high, since) in enumerate(gaps, 1):
            beyond, top = beyond + top - high, low
            if beyond > _MAX_DAMAGED or number >= high:
                return
            if number >= low and (high - number > _MAX_DEPTH or now - since > _MAX_LATENESS):
                if closed > len(self._open):
                    closed, low, self.first, self._began = closed - 1, number, number, now
                for _ in range(closed):
                    self._open.pop()
                self.highest = low - 1
                self.heard -= beyond
                self.gaps -= closed
                _log.debug("took back %d damaged numbers beyond %d", beyond, number)
                return

    def _note_late(self, first: int, end: int, now: float) -> None:
        """Only numbers inside an open gap count, so that duplicates do not."""
        for index in range(len(self._open) - 1, -1, -1):
            low, high, since = self._open[index]
            if high <= first:
                return
            if low >= end:
                continue
            self.heard += min(high, end) - max(low, first)
            self.lateness = min(_MAX_LATENESS, max(self.lateness, 1.25 * (now - since)))
            del self._open[index]
            self.gaps -= 1
            for rest in ((end, high, since), (low, first, since)):
                if rest[0] < rest[1] and len(self._open) < _MAX_GAPS:
                    self._open.insert(index, rest)
                    self.gaps += 1

    def _unsettled(self, now: float) -> list[tuple[int, int, float]]:
        """The gaps that reordering may still fill, newest first."""
        return list(takewhile(lambda gap: now - gap[2] < self.lateness, reversed(self._open)))

    def settled(self, now: float) -> int:
        """The highest number up to which whatever is missing counts as lost."""
        unsettled = self._unsettled(now)
        return unsettled[-1][0] - 1 if unsettled else self.highest

    def counts(self, now: float) -> tuple[int, int]:
        """`heard` and `gaps`, if all that may still come does. Reordering then is not loss."""
        unsettled = self._unsettled(now)
        expected = sum(end - first for first, end, _ in unsettled)
        return self.heard + expected, self.gaps - len(unsettled)
