"""Artificial packet loss, for experiments.

Whether a data packet is lost depends on its number alone: how many data packets its session sent
before it. So the same packets are lost in every run, however many beacons fall between them. No
header holds that number. It is the transmission number, less the other packets that were seen.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from random import Random
from typing import Protocol

from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.headers import Buffer

# Seeded losses are drawn a page at a time, so that any number can be looked up. A page's end cuts
# a burst short, so a page holds many, as far as one can be drawn without a noticeable pause.
_SHORTEST_PAGE, _LONGEST_PAGE, _BURSTS_A_PAGE = 1 << 10, 1 << 18, 128
# As many pages and sessions as a receiver has use for at a time. The oldest is forgotten.
_KEPT_PAGES, _KEPT_SESSIONS = 16, 64


class LossModel:
    """Independent loss, or with `burst` a Gilbert-Elliott channel whose bad state drops all."""

    def __init__(
        self, random: Random, loss: float = 0.0, burst: float | None = None, dropping: bool = False
    ) -> None:
        self.loss = loss
        self._random = random.random
        self._dropping = dropping
        self._start = self._stay = loss
        if burst is not None and loss < 1:
            self._stay = 1 - 1 / burst
            self._start = loss / (burst * (1 - loss))

    def drops(self) -> bool:
        self._dropping = self._random() < (self._stay if self._dropping else self._start)
        return self._dropping


class LossPattern(Protocol):
    def lost(self, number: int) -> bool:
        """Whether the data packet of this number, counted from 0, is lost."""


@dataclass(frozen=True)
class RecordedLoss:
    digits: str  # "1" for each lost packet and "0" for each heard one, over and over

    @property
    def share(self) -> float:
        return self.digits.count("1") / len(self.digits)

    def lost(self, number: int) -> bool:
        return self.digits[number % len(self.digits)] == "1"


class SeededLoss:
    def __init__(self, seed: int, loss: float, burst: float | None = None) -> None:
        self._seed, self._loss, self._burst = seed, loss, burst
        self._length = int(min(_LONGEST_PAGE, max(_SHORTEST_PAGE, _BURSTS_A_PAGE * (burst or 0))))
        self._pages: dict[int, bytes] = {}

    def lost(self, number: int) -> bool:
        page, position = divmod(number, self._length)
        if page not in self._pages:
            if len(self._pages) == _KEPT_PAGES:
                del self._pages[next(iter(self._pages))]
            random = Random(f"{self._seed} {page}")
            model = LossModel(random, self._loss, self._burst, random.random() < self._loss)
            self._pages[page] = bytes(model.drops() for _ in range(self._length))
        return bool(self._pages[page][position])


@dataclass
class _Numbering:
    """One session's data packets. Those that the real network loses are taken for data."""

    zero: int  # the transmission number that packet 0 would have, were there no others since
    highest: int


class InjectedLoss:
    """Drops data packets by a pattern, and the others, such as beacons, by `control`."""

    def __init__(self, pattern: LossPattern, control: LossModel | None = None) -> None:
        self._pattern, self._control = pattern, control
        self._sessions: dict[bytes, _Numbering] = {}

    def survivors(self, datagrams: Sequence[Buffer]) -> list[int]:
        """The positions of those that are not lost. They may still be sealed."""
        return [at for at, datagram in enumerate(datagrams) if not self.drops(datagram)]

    def drops(self, datagram: Buffer) -> bool:
        if headers.version_of(datagram) != headers.VERSION:
            return False
        _, session, seq, _ = headers.parse(datagram)
        numbering = self._sessions.get(session)
        if not headers.carries_data(datagram):
            if numbering and seq > numbering.highest:
                numbering.zero, numbering.highest = numbering.zero + 1, seq
            return bool(self._control and self._control.drops())
        if not numbering:
            if len(self._sessions) == _KEPT_SESSIONS:
                del self._sessions[next(iter(self._sessions))]
            numbering = self._sessions[session] = _Numbering(seq, seq)
        numbering.highest = max(numbering.highest, seq)
        return self._pattern.lost(seq - numbering.zero)
