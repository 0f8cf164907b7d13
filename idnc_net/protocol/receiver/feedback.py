"""When a receiver sends an ACK, and whether that carries a report.

An ACK is due when the sender asks, when there is news that it cannot infer, when the packets since
the last one fill a part of the receiver's room, and otherwise once a period while packets come.
None follows another sooner than the sender's `gap`, which bounds the ACKs of the whole group. A
report, which lists the blocks that are held and wanted, goes only with some of them.
"""

from math import inf

from idnc_net.protocol.receiver.arrivals import Arrivals
from idnc_net.protocol.wire.messages import Beacon
from idnc_net.protocol.wire.timers import ack_period

# A block report is ten times the size of the rest of an ACK, so it goes less often.
_REPORT_PACKETS = 768
_REPORT_GAP, REPORT_PERIOD = 0.025, 0.25
# A sender that asks for rare ACKs repairs no sooner than after this many losses, and half again.
_REPORT_GAPS = 256
# A small group can afford fresher reports. From about a hundred receivers on, stale ones cost more
# in repairs than fresh ones do.
_SMALL_GAP, _SMALL_REPORT_GAPS = 0.008, 128
_CROWD_GAP, _CROWD_REPORT_GAPS = 0.03, 64
# A sender that has not answered yet may be a recording, or have a forged address.
_JOIN_GAP = 0.02
_MIN_GAP = 0.0002
# Early ACKs come after this few packets, so that the sender's rate can double quickly.
_FIRST_ACK_PACKETS = 12
# A sender that asks is waiting, and may soon be again. So packets wait unread for this share of the
# time since it last did: a small one while it steers its rate, and a larger one under a cap.
_LEEWAY_SHARE, _CAPPED_LEEWAY_SHARE = 0.125, 0.5


class AckTimer:
    def __init__(self, arrivals: Arrivals, beacon: Beacon, now: float) -> None:
        self.welcomed = False
        self._asked_at = now
        self._arrivals = arrivals
        self._urgent = True
        self._acked_at = self._reported_at = -inf
        self._acked_seq = self._reported_seq = arrivals.highest
        self._reported_gaps = self._acked_room = 0
        self._data_came = False  # since the last ACK
        self.follow(beacon)

    def follow(self, beacon: Beacon) -> None:
        self.gap = beacon.gap
        self.period = max(beacon.period, ack_period(max(beacon.gap, _MIN_GAP)))
        self._rare = beacon.period > 0  # the sender asks for rare ACKs
        self._counting = beacon.group > 0

    def urge(self) -> None:
        """Send an ACK with a report as soon as the gap allows."""
        self._urgent = True

    def note_data(self) -> None:
        self._data_came = True

    def answer(self, now: float, pause: float = 0.0) -> None:
        """The sender has asked. That counts only once `pause` has passed since the last ACK."""
        if now - self._acked_at >= pause:
            self._urgent, self._asked_at = True, now

    def leeway(self, now: float) -> float:
        share = _CAPPED_LEEWAY_SHARE if self._rare else _LEEWAY_SHARE
        return min(self.period, (now - self._asked_at) * share)

    def due(self, room: int, running: bool) -> float:
        gap = max(self.gap, _MIN_GAP if self.welcomed else _JOIN_GAP)
        fresh = abs(self._arrivals.highest - self._acked_seq)  # it falls after a damaged number
        so_far = self._acked_seq - self._arrivals.first + 1
        if self._rare:
            enough = min(room // 3, max(_FIRST_ACK_PACKETS, 2 * so_far))
        else:
            enough = min(room // 4, max(_FIRST_ACK_PACKETS, so_far // 2))
        reopened = running and room > 4 * self._acked_room  # a disk has caught up
        if self._urgent or reopened or 0 < enough <= fresh:
            return self._acked_at + gap
        if not fresh or not running:
            return inf
        return self._acked_at + max(self.period, 0 if self._data_came else REPORT_PERIOD)

    def acknowledge(self, room: int, now: float) -> bool:
        """Note that an ACK leaves. True if it is to carry a report."""
        arrivals = self._arrivals
        report = self.welcomed and (self._urgent or self._report_is_due(now - self._reported_at))
        self._acked_at, self._acked_seq, self._acked_room = now, arrivals.highest, room
        self._urgent = self._data_came = False
        if report:
            self._reported_at, self._reported_seq = now, arrivals.highest
            self._reported_gaps = arrivals.gaps
        return report

    def _report_is_due(self, age: float) -> bool:
        packets = self._arrivals.highest - self._reported_seq
        gaps = self._arrivals.gaps - self._reported_gaps
        if age >= max(REPORT_PERIOD, 4 * self.period):
            return True
        if self._rare and not self._counting:
            if self.gap < _SMALL_GAP:
                return gaps >= _SMALL_REPORT_GAPS
            return gaps >= (_REPORT_GAPS if self.gap < _CROWD_GAP else _CROWD_REPORT_GAPS)
        return packets >= _REPORT_PACKETS and age >= _REPORT_GAP
