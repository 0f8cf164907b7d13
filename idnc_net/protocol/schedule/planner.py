"""Decides what to send next: the manifest and digests, new blocks, or repairs."""

from collections import deque
from collections.abc import Sequence
from math import ceil, inf, log10
from typing import TypeVar

from idnc_net.protocol.contracts.source import Source
from idnc_net.protocol.schedule.first_pass import FirstPass
from idnc_net.protocol.schedule.hearing import Hearing
from idnc_net.protocol.schedule.linear_repair import GROUP, LinearRepairer, estimate_rows
from idnc_net.protocol.schedule.peer_state import Recipient, Wants
from idnc_net.protocol.schedule.repair import Repairer, Work

R = TypeVar("R", bound=Recipient)

# Repairs wait until a receiver has this many holes: enough to fill a window, and to fit a report.
_PILE = 384
# Or until they lie this many bytes back, to find their neighbours still in caches and side stores.
_SPAN_BYTES = 16 << 20
# Wants older than this share of that are served first. Less would cost air.
_LINGERING_SHARE = 0.8
# A stream's reader is waiting, so its repairs wait for this many seconds only.
_STREAM_DELAY = 0.1
# If most receivers have fewer wants in sight, it pays to hear from everyone before coding them.
_THIN = 128
# Unless every one of them has this many: then each XOR still serves nearly all.
_EVENLY_THICK = 64
# A report that may miss this many losses hides wants that would code with the others'.
_STALE = 64
# A source that has had no new blocks for this long may itself be waiting for the repairs.
_SOURCE_PATIENCE = 1.0
# In a large group someone loses the manifest, and all wait for its repair. So one of a few blocks
# is sent once more for each tenfold of the group, which at 10% loss mostly saves that round.
_SMALL_MANIFEST, _LARGE_GROUP = 4, 8
# What receivers that hear no data are sent at a time.
_TRY_PACKETS = 2
# Linear repair is worth a word if it would have saved this share of a transfer of some size.
_NOTABLE_SAVING, _NOTABLE_BLOCKS = 0.05, 2 * GROUP


class Planner:
    def __init__(self, source: Source, repairer: Repairer) -> None:
        offer = source.offer
        self.starved = False  # the last plan found nothing, because the source is not ready
        self.asking: list[Recipient] = []  # it found work, but would do better with their reports
        self._source = source
        self._repairer = repairer
        self._stream = offer.end is None
        self._span = _SPAN_BYTES // offer.block_size
        self._meta = FirstPass(0)
        self._data = FirstPass(offer.data_start, wait_for_all=self._stream)
        use_rows = repairer.linear and offer.format > 1
        self._linear = LinearRepairer(source, self._data) if use_rows else None
        self._hearing = Hearing()
        self._copies: list[Work] = []
        self._advanced: FirstPass | None = None
        self._last_new_seq = self._last_row_seq = -1
        self._new_at = -inf
        self._round_left = 0
        self._new_packets = self._repair_packets = self._neediest = self._most_peers = 0
        self._recent: deque[tuple[float, int]] = deque()  # a stream's cursor over _STREAM_DELAY
        self._overdue = self._piled_at = offer.data_start

    @property
    def cursor(self) -> int:
        return self._data.cursor

    @property
    def unfinished(self) -> bool:
        """There was nothing to send, but asking again may find something."""
        return self._data.unfinished

    @property
    def groups(self) -> tuple[int, int]:
        """The beacon's `group` and `group_end`."""
        return (GROUP, self._linear.end) if self._linear else (0, 0)

    def linear_saving(self) -> float:
        """The share of the packets so far that linear repair would have saved, if it is notable."""
        new, repairs = self._new_packets, self._repair_packets
        if self._linear or self._source.offer.format == 1 or new < _NOTABLE_BLOCKS:
            return 0.0
        saving = (repairs - estimate_rows(new, self._neediest, self._most_peers)) / (new + repairs)
        return saving if saving >= _NOTABLE_SAVING else 0.0

    def awaited(self, peers: Sequence[R]) -> list[R]:
        """Those whose reports are older than the last packet that was meant for them."""
        return [peer for peer in peers if self._awaits(peer)]

    def _awaits(self, peer: Recipient, start: int = 0) -> bool:
        """Repairs of blocks below `start` do not count."""
        state = peer.state
        if state.settled < self._last_new_seq or state.in_flight_from(start):
            return True
        return state.settled < self._last_row_seq and bool(state.report.counts)

    def sent(self, work: Work, last_seq: int) -> None:
        self._hearing.sent(work.packets, last_seq)
        if work.first_time and self._advanced:
            self._advanced.mark(last_seq)
            self._last_new_seq = last_seq
            self._new_packets += work.packets
        elif work.groups and self._linear:
            self._linear.sent(work, last_seq)
            self._last_row_seq = last_seq
        else:
            self._repair_packets += work.packets
        for peer, blocks in work.served:
            peer.state.launch(last_seq, blocks)
            self._neediest = max(self._neediest, peer.state.repairs)

    def plan(
        self, peers: Sequence[Recipient], limit: int, now: float, *, data: bool, patient: bool
    ) -> Work | None:
        """The previous work must be `sent`. If `patient`, thin repairs wait for every report."""
        self.starved, self.asking = False, []
        self._most_peers = max(self._most_peers, len(peers))
        hearing = [peer for peer in peers if self._hearing.hears(peer)]
        work = self._plan(hearing, limit, now, data, patient) if hearing else None
        if not work and len(hearing) < len(peers) and self._hearing.take_try(now):
            deaf = [peer for peer in peers if peer not in hearing]
            work = self._plan(deaf, _TRY_PACKETS, now, data, patient=False)
        return work

    def _plan(
        self, peers: Sequence[Recipient], limit: int, now: float, data: bool, patient: bool
    ) -> Work | None:
        source = self._source
        if self._copies:
            return self._copies.pop()
        if work := self._advance(self._meta, source.meta_ready, peers, limit):
            if work.plain[-1] < source.offer.manifest_blocks <= _SMALL_MANIFEST:
                copies = ceil(log10(len(peers))) * (len(peers) >= _LARGE_GROUP)
                self._copies = [Work(work.plain, first_time=True) for _ in range(copies)]
            return work
        wants = self._wants(self._meta, peers)
        damaged = any(len(each.oldest) for each in wants)
        if damaged and (data or not (patient and self.awaited(peers))):
            return self._repairer.plan(peers, wants, limit)
        if not data:
            self.starved = source.growing and not damaged
            return None
        if self._new_at == -inf:
            self._new_at = now
        if self._linear and (work := self._linear.plan(peers, limit)):
            return work
        wants = self._wants(self._data, peers)
        if self._due(peers, wants, now):
            pairs = zip(peers, wants, strict=True)
            self.asking = self._stale([peer for peer, each in pairs if each.count < _PILE // 2])
            return self._repairer.plan(peers, wants, limit, overdue=self._lingering(wants))
        if work := self._advance(self._data, source.data_ready, peers, limit):
            self._new_at = now
            return work
        if self._data.unfinished or (self._stream and not source.ended):
            return None
        if self._linear and (work := self._linear.plan(peers, limit)):
            return work  # the first pass has skipped ahead
        wants = self._wants(self._data, peers)
        self.starved = source.growing and self.cursor >= source.data_ready
        if self.starved and now - self._new_at < _SOURCE_PATIENCE:
            return self._backlogs(peers, wants, limit)
        self.starved &= not (self.awaited(peers) or any(each.count for each in wants))
        return self._last_repairs(peers, wants, limit, patient)

    def _last_repairs(
        self, peers: Sequence[Recipient], wants: Sequence[Wants], limit: int, patient: bool
    ) -> Work | None:
        """Those who are nearly done come first, and backlogs fill what they leave of the time."""
        front = {peer: each for peer, each in zip(peers, wants, strict=True) if not each.backlog}
        listed = sorted(len(each.oldest) for each in front.values()) or [0]
        most, typical = listed[-1], listed[len(listed) // 2]
        # One long list among short ones may be only the first fresh report.
        if typical >= _THIN or most >= _PILE or listed[0] >= _EVENLY_THICK:
            self.asking = self._stale(list(front))
            return self._repairer.plan(peers, wants, limit)
        # A repair of the catalog changes no want of data, so it holds up no round.
        unheard = any(self._awaits(peer, self._data.start) for peer in front)
        if not most or (patient and unheard and self._round_left <= 0):
            self._round_left = 0
            work = self._backlogs(peers, wants, limit)
            self.asking = self.awaited(list(front)) if work else []
            return work
        # Having heard from everyone, serve all that they asked for before asking again.
        if self._round_left <= 0:
            self._round_left = sum(each.count for each in front.values())
        work = self._repairer.plan(peers, wants, limit)
        self._round_left -= sum(len(blocks) for peer, blocks in work.served if peer in front)
        return work

    def _stale(self, peers: Sequence[Recipient]) -> list[Recipient]:
        newest = self._last_new_seq
        return [p for p in peers if (newest - p.state.settled) * (1 - p.success) > _STALE]

    def _backlogs(
        self, peers: Sequence[Recipient], wants: Sequence[Wants], limit: int
    ) -> Work | None:
        """One whose backlog is nearly gone still shares the XORs, or its rest would go uncoded."""
        if not any(each.backlog for each in wants):
            return None
        behind = {peer: each for peer, each in zip(peers, wants, strict=True) if each.in_runs}
        return self._repairer.plan(list(behind), list(behind.values()), limit)

    def _advance(
        self, first_pass: FirstPass, ready: int, peers: Sequence[Recipient], limit: int
    ) -> Work | None:
        if first_pass.cursor >= ready:
            first_pass.unfinished = False
            return None
        blocks = first_pass.advance([peer.state.report for peer in peers], ready, limit)
        self._advanced = first_pass
        return Work(blocks, first_time=True) if len(blocks) else None

    @staticmethod
    def _wants(first_pass: FirstPass, peers: Sequence[Recipient]) -> list[Wants]:
        start, frontier = first_pass.start, first_pass.frontier
        return [peer.state.wants(start, frontier(peer.state.settled)) for peer in peers]

    def _lingering(self, wants: Sequence[Wants]) -> bool:
        """Whether repairs go on all the time, and yet have left some old wants."""
        limit = self.cursor - self._span * _LINGERING_SHARE
        piled = not self._stream and self._piled_at == self.cursor
        return piled and any(
            len(each.oldest) and each.oldest[0] < limit and not each.backlog for each in wants
        )

    def _due(self, peers: Sequence[Recipient], wants: Sequence[Wants], now: float) -> bool:
        """Whether repairs go before new blocks. One who is catching up does not force them."""
        oldest = sorted(int(each.oldest[0]) if len(each.oldest) else self.cursor for each in wants)
        if self._stream:
            if not self._recent or self._recent[-1][1] != self.cursor:
                self._recent.append((now, self.cursor))
            while self._recent and now - self._recent[0][0] >= _STREAM_DELAY:
                self._overdue = self._recent.popleft()[1]
            return oldest[0] < self._overdue
        if any(
            each.holes >= _PILE and not peer.straggler
            for peer, each in zip(peers, wants, strict=True)
        ):
            self._piled_at = self.cursor
            return True
        # While piles bring repairs, old wants are ones that code badly: chasing them drains a pile.
        quiet = self.cursor - self._piled_at > self._span // 2
        aged = oldest[len(oldest) // 2] < self.cursor - self._span
        return quiet and aged and self.cursor < self._source.data_ready
