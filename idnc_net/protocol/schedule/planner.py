"""Decides what to send next: the manifest and digests, new blocks, or repairs."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from typing import TYPE_CHECKING

from idnc_net.protocol.contracts import Source
from idnc_net.protocol.schedule.first_pass import FirstPass
from idnc_net.protocol.schedule.peer_state import Wants
from idnc_net.protocol.schedule.repair import Repairer, Work

if TYPE_CHECKING:
    from idnc_net.protocol.sender.peer import Peer

# Repairs wait until a receiver has this many holes: enough to fill a window, and to fit a report.
_PILE = 384
# Or until they lie this many bytes back, to find their neighbours still in caches and side stores.
_SPAN_BYTES = 16 << 20
# A stream's reader is waiting, so its repairs pile up for this many seconds only.
_STREAM_DELAY = 0.1
# If most receivers have fewer wants in sight, it pays to hear from everyone before coding them.
_THIN = 128


class Planner:
    def __init__(self, source: Source, repairer: Repairer) -> None:
        offer = source.offer
        self._source = source
        self._repairer = repairer
        self._stream = offer.end is None
        self._span = _SPAN_BYTES // offer.block_size
        self._meta = FirstPass(0)
        self._data = FirstPass(offer.data_start, wait_for_all=self._stream)
        self._swept: FirstPass | None = None
        self._last_seq = -1
        self._round_left = 0
        self._recent: deque[tuple[float, int]] = deque()  # a stream's cursor over _STREAM_DELAY
        self._overdue = self._piled_at = offer.data_start

    @property
    def cursor(self) -> int:
        return self._data.cursor

    @property
    def unfinished(self) -> bool:
        """There was nothing to send, but asking again may find something."""
        return self._data.unfinished

    def awaited(self, peers: Sequence[Peer]) -> list[Peer]:
        """Those whose reports are older than the last data sent."""
        return [peer for peer in peers if peer.state.settled < self._last_seq]

    def sent(self, work: Work, last_seq: int) -> None:
        self._last_seq = last_seq
        if work.first_time and self._swept:
            self._swept.mark(last_seq)
        for peer, blocks in work.served:
            peer.state.launch(last_seq, blocks)

    def plan(
        self, peers: Sequence[Peer], limit: int, now: float, *, data: bool, patient: bool
    ) -> Work | None:
        """The previous work must be `sent`. If `patient`, thin repairs wait for every report."""
        thin_ok = not (patient and self.awaited(peers))
        if work := self._sweep(self._meta, self._source.meta_ready, peers, limit):
            return work
        wants = self._wants(self._meta, peers)
        if any(len(each.oldest) for each in wants) and (data or thin_ok):
            return self._repairer.plan(peers, wants, limit)
        if not data:
            return None
        wants = self._wants(self._data, peers)
        due = self._due(peers, wants, now)
        if not due:
            if work := self._sweep(self._data, self._source.data_ready, peers, limit):
                return work
            if self._data.unfinished or (self._stream and not self._source.ended):
                return None
            wants = self._wants(self._data, peers)
        listed = sorted(len(each.oldest) for each in wants)
        most, typical = listed[-1], listed[len(listed) // 2]
        # One long list among short ones may be only the first fresh report, unless it is a backlog.
        if typical >= _THIN or most >= _PILE or (most and due):
            return self._repairer.plan(peers, wants, limit)
        if not most or not (thin_ok or self._round_left > 0):
            self._round_left = 0
            return None
        # Having heard from everyone, serve all that they asked for before asking again.
        if self._round_left <= 0:
            self._round_left = sum(each.count for each in wants)
        work = self._repairer.plan(peers, wants, limit)
        self._round_left -= sum(len(blocks) for _, blocks in work.served)
        return work

    def _sweep(
        self, sweep: FirstPass, ready: int, peers: Sequence[Peer], limit: int
    ) -> Work | None:
        if sweep.cursor >= ready:
            sweep.unfinished = False
            return None
        blocks = sweep.advance([peer.state.report for peer in peers], ready, limit)
        self._swept = sweep
        return Work(blocks, first_time=True) if len(blocks) else None

    @staticmethod
    def _wants(sweep: FirstPass, peers: Sequence[Peer]) -> list[Wants]:
        return [peer.state.wants(sweep.start, sweep.frontier(peer.state.settled)) for peer in peers]

    def _due(self, peers: Sequence[Peer], wants: Sequence[Wants], now: float) -> bool:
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
