"""When a receiver sends an ACK, and whether that carries a report."""

from math import inf

from idnc_net.protocol.receiver.arrivals import Arrivals
from idnc_net.protocol.wire.messages import Beacon
from idnc_net.protocol.wire.timers import ack_period

# A block report is ten times the size of the rest of an ACK, so it goes less often.
_REPORT_PACKETS = 768
_REPORT_GAP, REPORT_PERIOD = 0.025, 0.25
# A sender that has not answered yet may be a recording, or have a forged address.
_JOIN_GAP = 0.02
_MIN_GAP = 0.0002
# Early ACKs come after this few packets, so that the sender's rate can double quickly.
_FIRST_ACK_PACKETS = 12


class Feedback:
    def __init__(self, arrivals: Arrivals, beacon: Beacon) -> None:
        self.gap = beacon.gap
        self.welcomed = False
        self._arrivals = arrivals
        self._urgent = True
        self._acked_at = self._reported_at = -inf
        self._first_seq = self._acked_seq = self._reported_seq = arrivals.highest

    def follow(self, beacon: Beacon) -> None:
        self.gap = beacon.gap

    def urge(self) -> None:
        """Send an ACK with a report as soon as the gap allows."""
        self._urgent = True

    def due(self, room: int, running: bool) -> float:
        gap = max(self.gap, _MIN_GAP if self.welcomed else _JOIN_GAP)
        fresh = self._arrivals.highest - self._acked_seq
        early = max(_FIRST_ACK_PACKETS, (self._acked_seq - self._first_seq) // 2)
        if self._urgent or fresh >= min(room // 4, early):
            return self._acked_at + gap
        if not fresh or not running:
            return inf
        return self._acked_at + max(ack_period(gap), 0 if fresh > 1 else REPORT_PERIOD)

    def acknowledge(self, now: float) -> bool:
        """Note that an ACK leaves. True if it is to carry a report."""
        highest, age = self._arrivals.highest, now - self._reported_at
        report = self.welcomed and (
            self._urgent
            or (highest - self._reported_seq >= _REPORT_PACKETS and age >= _REPORT_GAP)
            or age >= max(REPORT_PERIOD, 4 * ack_period(self.gap))
        )
        self._acked_at, self._acked_seq, self._urgent = now, highest, False
        if report:
            self._reported_at, self._reported_seq = now, highest
        return report
