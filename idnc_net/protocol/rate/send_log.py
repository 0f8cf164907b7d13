"""When recent transmissions left the sender, so that an ACK can be turned into rates and delays."""

from bisect import bisect_left
from typing import NamedTuple

# At least 15 s of bursts at any rate. An ACK for anything older says nothing useful.
_KEPT = 8192


class Departure(NamedTuple):
    """The system call ran between `before` and `after`."""

    before: float
    after: float
    wire_bytes: int  # sent so far
    pauses: int  # how often the sender had run out of work so far


class SendLog:
    def __init__(self) -> None:
        self._lasts: list[int] = []
        self._bursts: list[tuple[int, int, Departure]] = []

    def add(self, first: int, count: int, size: int, departure: Departure) -> None:
        self._lasts.append(first + count - 1)
        self._bursts.append((first, size, departure))
        if len(self._lasts) > 2 * _KEPT:
            del self._lasts[:_KEPT], self._bursts[:_KEPT]

    def find(self, seq: int) -> Departure | None:
        index = bisect_left(self._lasts, seq)
        if index == len(self._lasts) or seq < self._bursts[index][0]:
            return None
        _, size, (before, after, wire_bytes, pauses) = self._bursts[index]
        return Departure(before, after, wire_bytes - (self._lasts[index] - seq) * size, pauses)
