"""Chooses a feed's repairs.

A want is a hole that a receiver has reported, that no repair in flight will fill, and that a
repair could still fill in time. Many wants code better than few, so each first waits as long as
still leaves time for several tries. When one is due, the scheduler grows a clique around it, from
all other wants, due or not. With `rnc`, its group instead gets as many rows as anyone lacks.

Each block that is sent earns credit for one repair, which bounds them all. The more a receiver
loses, the more credit it must leave to the others.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from math import ceil, inf, log
from typing import NamedTuple

import numpy as np

from idnc_net.coding.schedulers import Scheduler
from idnc_net.coding.state import HAS, IN_FLIGHT, WANTS, State
from idnc_net.protocol.live.packets import GROUP, MAX_XOR, FeedReport
from idnc_net.protocol.live.publishing.audience import FeedPeer
from idnc_net.protocol.live.publishing.history import History
from idnc_net.protocol.sender.content import Route

# A want stops waiting while there is time for this many rounds of a report and a repair,
_ROUNDS = 3.5
# or after this share of the latency, or once this many blocks follow it: more would gain little.
_LONGEST_HOLD, _ENOUGH_BLOCKS = 0.5, 128
# In its last round, a repair is repeated until all tries fail this rarely, within a bound.
_RISK, _MOST_TRIES = 1e-3, 3
# Enough to fill an outage as long as the usual latency, at 20 Mbit/s.
_MOST_CREDIT = 256
# First tries gain more than repeats, which may use only the credit above this share.
_SPARE_CREDIT = 0.75
# A repair that left this shortly before a report may have been overtaken by what the report saw.
_REORDERING = 0.001
# Nobody's wants wait for partners once only one receiver has had any for this long.
_ALONE_AFTER = 1.0
# Bounds the time of one search.
_MOST_COLUMNS = 256


class FeedRepair(NamedTuple):
    blocks: Sequence[int]
    linear: bool  # a random combination of the blocks, and not their XOR
    targets: list[FeedPeer]
    ways: set[Route]


def _repair(blocks: Sequence[int], targets: list[FeedPeer], *, linear: bool = False) -> FeedRepair:
    return FeedRepair(blocks, linear, targets, {peer.way for peer in targets if peer.way})


@dataclass(slots=True)
class _Need:
    """One receiver's last report, less what is on its way."""

    start: int
    end: int
    holes: set[int]
    wants: list[int]  # ascending


class RepairPlanner:
    def __init__(self, history: History, scheduler: Scheduler, latency: float) -> None:
        self.due = inf  # when `plan` may next have something
        self.period = 0.0  # between two reports
        self._history, self._scheduler, self._latency = history, scheduler, latency
        self._needs: dict[FeedPeer, _Need] = {}
        self._in_flight: deque[tuple[float, FeedRepair]] = deque()
        self._chosen: deque[FeedRepair] = deque()  # those of one choice that await room under a cap
        self._slot = 0
        self._credit = float(_MOST_CREDIT)
        self._last_needy: FeedPeer | None = None
        self._company_at = -inf  # when two receivers last had wants

    def earn(self) -> None:
        burst = self._history.head - self._history.oldest  # such as a key frame
        self._credit = min(max(_MOST_CREDIT, burst), self._credit + 1)

    def hear(self, peer: FeedPeer, report: FeedReport, now: float) -> None:
        self._needs.pop(peer, None)
        if not report.holes or not peer.way or peer.left or not peer.breaker.allows_repairs:
            return
        if peer is not self._last_needy:
            self._last_needy, self._company_at = peer, now
        holes = set(report.holes)
        wants = {hole for hole in holes if self._history.oldest <= hole < self._history.head}
        for sent_at, repair in chain(
            ((inf, each) for each in self._chosen), reversed(self._in_flight)
        ):
            if sent_at + _REORDERING < report.as_of:
                break
            filled = (wants if repair.linear else holes).intersection(repair.blocks)
            if filled and peer.way in repair.ways and (repair.linear or len(filled) == 1):
                wants.discard(max(filled))
        if wants:
            need = self._needs[peer] = _Need(report.start, report.end, holes, sorted(wants))
            self.due = min(self.due, self._due_at(peer, need.wants[0], now))

    def _alone(self, now: float) -> bool:
        return now - self._company_at > _ALONE_AFTER

    def _due_at(self, peer: FeedPeer, block: int, now: float) -> float:
        if self._alone(now):
            return now
        # Within one round, everyone has reported. Without that wait, hardly anything is coded.
        round_ = peer.round_trip + self.period
        hold = max(round_, self._latency - peer.round_trip - _ROUNDS * round_)
        due = self._history.blocks[block].born + min(hold, self._latency * _LONGEST_HOLD)
        enough = block | GROUP - 1 if self._scheduler.linear else block + _ENOUGH_BLOCKS
        later = self._history.blocks.get(enough)
        return min(due, later.born) if later else due

    def _time_left(self, peer: FeedPeer, block: int, now: float) -> float:
        """From the arrival of a repair that leaves now, to the deadline. Queues are on that way."""
        if block < self._history.oldest:
            return -inf
        arrival = now + peer.round_trip - peer.path_round_trip / 2
        return self._history.blocks[block].born + self._latency - arrival

    def _tries(self, peer: FeedPeer, block: int, now: float) -> int:
        last_round = self._time_left(peer, block, now) < peer.round_trip + self.period
        queued = peer.round_trip - peer.path_round_trip > self._latency / 4
        if not last_round or queued or self._credit < _MOST_CREDIT * _SPARE_CREDIT:
            return 1
        return min(_MOST_TRIES, ceil(log(_RISK) / log(min(max(peer.loss, _RISK), 0.5))))

    def plan(self, now: float) -> Iterator[FeedRepair]:
        """The repairs that are due. Each that is taken counts as sent; the rest stay due."""
        yield from self._release(now)
        while self._in_flight and self._in_flight[0][0] < now - self._latency:
            self._in_flight.popleft()
        for peer, need in list(self._needs.items()):
            while need.wants and self._time_left(peer, need.wants[0], now) < 0:
                del need.wants[0]
            if not need.wants:
                del self._needs[peer]
        due, choose = inf, self._rows if self._scheduler.linear else self._xors
        for peer in sorted(self._needs, key=lambda peer: peer.loss):
            wants = self._needs[peer].wants
            while wants and self._credit >= 1 + peer.loss * (_MOST_CREDIT - 1):
                if (at := self._due_at(peer, wants[0], now)) > now:
                    due = min(due, at)
                    break
                self._chosen += choose(peer, wants[0], now)
                yield from self._release(now)
        self.due = due

    def _release(self, now: float) -> Iterator[FeedRepair]:
        while self._chosen:
            repair = self._chosen.popleft()
            if (
                repair.blocks[-1] >= self._history.oldest
                and repair.blocks[0] in self._history.blocks
            ):
                self._credit -= 1
                self._slot += 1
                self._in_flight.append((now, repair))
                yield repair

    def _xors(self, peer: FeedPeer, block: int, now: float) -> list[FeedRepair]:
        # Only the wants that can share an XOR with this one. Any maximal clique then includes it.
        own = self._needs[peer]
        wanting = [need for need in self._needs.values() if block in need.wants]
        holding = {
            other: need
            for other, need in self._needs.items()
            if need.wants and need.start <= block < need.end and block not in need.holes
        }
        partners = {want for need in holding.values() for want in need.wants[:_MOST_COLUMNS]}
        for need in wanting:
            partners = {each for each in partners - need.holes if need.start <= each < need.end}
        blocks = [block]
        if partners:
            columns = [block, *sorted(partners)[: _MOST_COLUMNS - 1]]
            rows = {peer: own, **holding}
            picks = self._scheduler.plan(self._state(rows, columns), 1, MAX_XOR)
            blocks = sorted(columns[at] for at in picks[0]) if picks else blocks
        repair = self._serve_xor(blocks)
        if not repair.targets:  # a user's policy may pick in vain, but the deadline will not wait
            repair = self._serve_xor([block])
        return [repair] * (self._tries(peer, block, now) if block in repair.blocks else 1)

    def _serve_xor(self, blocks: list[int]) -> FeedRepair:
        targets = []
        for peer, need in self._needs.items():
            lacking = [b for b in blocks if b in need.holes or not need.start <= b < need.end]
            if len(lacking) == 1 and lacking[0] in need.wants:
                need.wants.remove(lacking[0])
                targets.append(peer)
        return _repair(blocks, targets)

    def _rows(self, peer: FeedPeer, block: int, now: float) -> list[FeedRepair]:
        tries = self._tries(peer, block, now)
        first = block - block % GROUP
        group = range(first, min(first + GROUP, self._history.head))
        # One that has given up a block of the group, or joined within it, cannot solve it.
        wanted = {
            other: wants
            for other, need in self._needs.items()
            if need.start <= first and (wants := [each for each in need.wants if each in group])
        }
        if peer not in wanted or self._alone(now):
            return [self._serve_xor([block])] * tries
        count = max(map(len, wanted.values()))
        for other, wants in wanted.items():
            for each in wants:
                self._needs[other].wants.remove(each)
        return [_repair(group, list(wanted), linear=True)] * (count + tries - 1)

    def _state(self, needs: dict[FeedPeer, _Need], columns: list[int]) -> State:
        numbers, place = (
            np.array(columns, np.int64),
            {block: at for at, block in enumerate(columns)},
        )
        spans = np.array([(need.start, need.end) for need in needs.values()])
        known = (spans[:, :1] <= numbers) & (numbers < spans[:, 1:])
        matrix = np.where(known, HAS, IN_FLIGHT).astype(np.int8)
        for row, need in zip(matrix, needs.values(), strict=True):
            for hole in need.holes & place.keys():
                row[place[hole]] = WANTS if hole in need.wants else IN_FLIGHT
        backlog = [len(need.wants) for need in needs.values()]
        success, ages = [1 - peer.loss for peer in needs], self._history.head - numbers
        return State(matrix, success, backlog, blocks=numbers, ages=ages, slot=self._slot + 1)
