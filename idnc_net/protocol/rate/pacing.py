"""The group's one sending rate and window, and who is too slow to have a say in them.

The rate is the least that any path allows. The window ends where the fullest receiver's buffer
would overflow. A receiver is left out of both while it is silent, while its link is far slower than
the group's, or while it alone keeps the window shut. It is served when the others are done.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from math import inf
from typing import Generic, Protocol, TypeVar

from idnc_net.protocol.contracts.patience import Patience
from idnc_net.protocol.rate.path import Path
from idnc_net.protocol.wire.messages import Ack
from idnc_net.protocol.wire.timers import ack_period

_log = logging.getLogger(__name__)
# A receiver that was left out returns once it has kept up for this long.
_KEPT_UP = 1.0
# Bytes a second. Most links carry this, and the first ACKs correct it within a round trip.
_INITIAL_RATE = 20e6 / 8
# A cap tells of a faster link. The first window still bounds the harm if it is not.
_INITIAL_CAPPED_RATE = 100e6 / 8
# A receiver counts as far slower below a third of the group's rate, and returns above half.
_SLOW, _RECOVERED = 3.0, 2.0
# One that holds the window shut for this share of the time is far slower too.
_MAX_BLOCKING = 0.75
# While the group's rate is still growing, it is not known how fast the others can go.
_RAMP_PATIENCE = 0.3
# Slowing down now and then empties our own queue, so that paths can measure their least delay.
_DRAIN_PERIOD, _DRAIN_SECONDS = 10.0, 0.05
# Up to this ACK gap, receivers' buffers alone cover the wait for feedback.
_COVERED_GAP = 0.004
# Packets that may go before any has been seen to arrive. The link may be a very slow one.
_FIRST_WINDOW = 32
# A larger group's first ACKs take some gaps to come, and so many more packets may go meanwhile.
_FIRST_GAPS, _MOST_FIRST_EXTRA = 6, 192
# A receiver with no room gets a few packets now and then: one may be what it is waiting for.
_PROBE_PERIOD, _PROBE_PACKETS = 0.25, 4
# The achieved rate is taken over many bursts.
_METER_SECONDS = 0.04
# Under a cap there is little to steer, so unprompted ACKs of about so many bytes get this share of
# it.
_ACK_BYTES, _ACK_SHARE = 100, 0.001
# A smaller group has little feedback to save, and gains more from quick reactions.
_LARGE_GROUP = 8
# Whose rare ACKs were lost is asked for one, once this share of its window is used.
_LAGGING = 0.7


class Paced(Protocol):
    """What pacing needs to know of a peer."""

    path: Path
    ack: Ack
    heard_at: float
    dropped_at: float
    room_share: float


P = TypeVar("P", bound=Paced)


@dataclass
class _Record:
    blocking: float = 0.0  # the share of the recent time in which it kept the window shut
    slow: bool = False
    stalled: bool = False
    behind_at: float = -inf
    paced_at: float = inf
    probed_at: float = -inf


class Pacer(Generic[P]):
    def __init__(
        self,
        cap: float,
        packet_size: int,
        now: float,
        patience: Patience,
        timeout: float,
        *,
        in_step: bool,
        stream: bool,
    ) -> None:
        """A stream cannot be sent again later, so it waits for the slow, but not the silent."""
        self.rate = _INITIAL_RATE if cap == inf else min(cap, _INITIAL_CAPPED_RATE)
        self.window_end = 0  # the first transmission number that must wait for more feedback
        self.pacing: list[P] = []
        self.lagging: list[P] = []
        self.rtt = 0.0
        self.period = ack_period(0)  # between a receiver's unprompted ACKs
        self.rare_acks = False  # that is longer than receivers would choose
        self._longest_period = min(patience.acks, timeout / 8)
        self.cap = cap
        self._packet_size = packet_size
        self._patience = patience
        self._in_step = in_step or stream
        self._waits_for_silent = in_step and not stream
        self._records: dict[P, _Record] = {}
        self._ends: dict[P, int] = {}
        self._began = self._reviewed = self._grew_at = now
        self._meter = (now, 0)
        self._achieved = self._peak = self._milestone = 0.0

    @property
    def capped(self) -> bool:
        return self.rate == self.cap

    def blockers(self, seq: int) -> list[P]:
        """Those whose windows end before this transmission."""
        return [peer for peer in self.pacing if self._ends[peer] <= seq]

    def silent(self, peer: P, now: float) -> bool:
        return now - peer.heard_at >= self._patience.silence + 4 * self.period

    def left_out_for(self, peer: P, now: float) -> float:
        """How long a receiver has not set the pace."""
        return now - self._records[peer].paced_at

    def review(self, peers: Sequence[P], seq: int, wire_bytes: int, gap: float, now: float) -> None:
        """`peers` are those that need blocks; `seq` is the next transmission number."""
        elapsed, self._reviewed = now - self._reviewed, now
        self._measure(wire_bytes, now)
        records = self._records = {
            peer: self._records.get(peer) or _Record(paced_at=now) for peer in peers
        }
        before, self.pacing = len(self.pacing), list(peers)
        self._choose_period(len(peers), gap)
        if not self._waits_for_silent:
            self.pacing = [peer for peer in peers if not self.silent(peer, now)] or self.pacing
        if not self._in_step and len(peers) > 1:
            self._judge_links(peers, gap, now)
            quick = [peer for peer in self.pacing if not records[peer].slow] or self.pacing
            self.pacing = [peer for peer in quick if not records[peer].stalled]
            if not self.pacing:  # the others are done: the stragglers are the group now
                self.pacing = quick
                for peer in quick:
                    records[peer].stalled = False
        if len(self.pacing) != before:
            _log.debug("%d of %d receivers set the pace", len(self.pacing), len(peers))
        if not self.pacing:
            return
        self.rtt = max(peer.path.rtt if peer.path.rtt < inf else 0.0 for peer in self.pacing)
        allowed = min(peer.path.allowed for peer in self.pacing)
        if (now - self._began) % _DRAIN_PERIOD > _DRAIN_PERIOD - _DRAIN_SECONDS:
            allowed /= 2
        self.rate = min(self.cap, allowed)
        ends = self._window_ends(peers, seq, gap, now)
        self.window_end = min(ends[peer] for peer in self.pacing)
        self._judge_windows(ends, seq, elapsed, now)
        self._ends = ends
        for peer in self.pacing:
            records[peer].paced_at = now

    def _choose_period(self, peers: int, gap: float) -> None:
        affordable = min(self._longest_period, peers * _ACK_BYTES / (_ACK_SHARE * self.rate))
        steady = self.capped and not self._in_step
        self.rare_acks = steady and peers >= _LARGE_GROUP and affordable > ack_period(gap)
        self.period = affordable if self.rare_acks else ack_period(gap)

    def _measure(self, wire_bytes: int, now: float) -> None:
        since, bytes_then = self._meter
        if now - since >= _METER_SECONDS:
            self._meter = now, wire_bytes
            self._achieved = (wire_bytes - bytes_then) / (now - since)
            self._peak = max(self._peak, self._achieved)
            if self._peak > 1.25 * self._milestone:
                self._milestone, self._grew_at = self._peak, now

    def _typical(self, count: int) -> int:
        """With whom the others are compared, among `count` in rising order of speed."""
        return count - 1 if self._patience.follows_fastest else count // 2

    def _judge_links(self, peers: Sequence[P], gap: float, now: float) -> None:
        typical = sorted(peer.path.capacity for peer in peers)[self._typical(len(peers))]
        ramping = now - self._grew_at < _RAMP_PATIENCE + 4 * (self.rtt + gap)
        reference = min(self.cap, typical, inf if ramping else self._peak)
        for peer in peers:
            record = self._records[peer]
            record.slow = peer.path.capacity * (_RECOVERED if record.slow else _SLOW) < reference

    def _window_ends(self, peers: Sequence[P], seq: int, gap: float, now: float) -> dict[P, int]:
        """A receiver may be sent what its socket holds, plus what is on the way."""
        flowing = min(self.rate, self._peak) / self._packet_size
        on_the_way = flowing * max(0.0, self.rtt - 0.001)
        unreported = flowing * 16 * max(0.0, gap - _COVERED_GAP)
        # Six ACKs in a row are seldom lost or late: beyond that, feedback has stopped.
        unanswered = 32 + self.rate / self._packet_size * (self.rtt + 6 * self.period)
        pacing = set(self.pacing)
        proven = [peer.ack.seq + 2 + _FIRST_WINDOW + 3 * peer.ack.heard for peer in peers]
        if len(peers) >= _LARGE_GROUP:  # someone's ACK is always lost or late
            extra = min(_MOST_FIRST_EXTRA, _FIRST_GAPS * gap * self.rate / self._packet_size)
            typical = sorted(proven)[len(peers) // 2] + int(extra)
            proven = [max(end, typical) for end in proven]
        ends, self.lagging = {}, []
        for peer, proven_end in zip(peers, proven, strict=True):
            room = (peer.ack.room + unreported) * peer.room_share + on_the_way
            window = int(min(unanswered, room))
            ends[peer] = min(peer.ack.seq + 2 + window, proven_end)
            if self.rare_acks and seq - peer.ack.seq > _LAGGING * window > 0 and peer in pacing:
                self.lagging.append(peer)
            if not peer.ack.room:
                ends[peer] = peer.ack.seq + 1 + self._probe(self._records[peer], now)
        return ends

    @staticmethod
    def _probe(record: _Record, now: float) -> int:
        if now - record.probed_at < _PROBE_PERIOD:
            return 0
        record.probed_at = now
        return _PROBE_PACKETS

    def _judge_windows(self, ends: dict[P, int], seq: int, elapsed: float, now: float) -> None:
        typical = sorted(self.pacing, key=ends.__getitem__)[self._typical(len(self.pacing))]
        others_wait = ends[typical] - seq > (ends[typical] - typical.ack.seq) / 2
        weight = min(0.25, elapsed / self._patience.slowness)
        for peer, end in ends.items():
            record = self._records[peer]
            if peer.ack.stalled and not self._in_step:
                record.stalled = True
            if record.stalled:
                if end <= seq:
                    record.behind_at = now
                record.stalled = now - max(record.behind_at, peer.dropped_at) < _KEPT_UP
                continue
            # A window that opens a crack for each ACK is as good as shut.
            shut = self._ends.get(peer, inf) <= seq or end - seq < (end - peer.ack.seq) / 2
            holds_up = others_wait and shut
            record.blocking += (holds_up - record.blocking) * weight
            if record.blocking > _MAX_BLOCKING and not self._in_step:
                record.stalled, record.blocking, record.behind_at = True, 0.0, now
