"""Measures the path to one receiver: turns its ACKs into samples for the congestion control.

Delay is one-way, on kernel timestamps, so a busy receiver does not look like a full link.
"""

from math import inf

from idnc_net.protocol.rate.congestion import Congestion, Sample
from idnc_net.protocol.rate.loss import Tally
from idnc_net.protocol.rate.send_log import Departure
from idnc_net.protocol.wire.messages import Ack

# Two clocks drift apart by at most this much, so the least delay seen may rise as fast.
_CLOCK_DRIFT = 200e-6
# By this much, two measures of one delay may differ without a clock having stepped.
_CLOCK_SLACK = 0.002
# A least delay that moves by more than this has been measured on two different clocks.
_CLOCK_STEP = 0.05
# A shorter sample measures the sender's bursts and not a rate.
_SAMPLE_PACKETS = 8
_SAMPLE_SECONDS = 0.003
# A full queue lets some packets through. One run of losses that lasts this long is an outage.
_OUTAGE_SECONDS = 0.25
# One wild sample may raise the jitter by a sixteenth of this.
_MOST_JITTER = 0.02


class Path:
    def __init__(self, rate: float, packet_size: int) -> None:
        self.rtt = inf  # the least seen
        self._congestion = Congestion(rate, packet_size)
        self._packets = Tally()
        self._previous: tuple[Ack, Departure] | None = None
        self._base_delay = inf
        self._base_at = 0.0
        self._queue = self._jitter = 0.0

    @property
    def loss(self) -> float:
        return self._packets.loss

    @property
    def allowed(self) -> float:
        return self._congestion.rate

    @property
    def capacity(self) -> float:
        """Infinite until a bottleneck shows."""
        return self._congestion.capacity

    def observe(self, ack: Ack, departure: Departure, now: float) -> None:
        if not self._follow_clocks(ack, departure, now):
            self._previous = None
            return
        earlier, departed = self._previous = self._previous or (ack, departure)
        sent = ack.seq - earlier.seq
        elapsed = departure.before - departed.before
        if sent < _SAMPLE_PACKETS or elapsed < _SAMPLE_SECONDS:
            return
        self._previous = ack, departure
        # What the receiver's own socket dropped is a matter for the window, not for the rate.
        lost = sent - (ack.heard - earlier.heard) - (ack.drops - earlier.drops)
        lost, gaps = min(sent, max(-sent, lost)), max(0, ack.gaps - earlier.gaps)
        queue = max(0.0, ack.arrived - departure.after - self._base_delay)
        self._jitter += (min(abs(queue - self._queue), _MOST_JITTER) - self._jitter) / 16
        standing, self._queue = min(queue, self._queue), queue
        span = max(ack.arrived - earlier.arrived, elapsed / 2)
        if span > _OUTAGE_SECONDS and lost > sent / 2 and gaps <= 2:
            return  # the link was down, which says nothing about its speed
        size = departure.wire_bytes - departed.wire_bytes
        self._packets.add(sent, lost, gaps)
        sample = Sample(
            sent=sent,
            lost=lost,
            gaps=gaps,
            seconds=span,
            send_rate=size / elapsed,
            arrival_rate=size / span,
            queue=queue,
            standing_queue=standing,
            jitter=self._jitter,
            rtt=self.rtt,
            paused=departure.pauses != departed.pauses,
        )
        self._congestion.observe(sample, now)

    def _follow_clocks(self, ack: Ack, departure: Departure, now: float) -> bool:
        """Track the least delays. False if a clock has stepped, as it does in a suspend."""
        round_trip = now - departure.before - ack.held
        if round_trip < -_CLOCK_SLACK:
            return False  # it claims to have had the packet before that was sent
        self.rtt = min(self.rtt, max(0.0, round_trip))
        before, delay = self._base_delay, ack.arrived - departure.before
        base = min(before + (now - self._base_at) * _CLOCK_DRIFT, delay)
        # A queue lengthens the round trip too, and that is measured without comparing clocks.
        self._base_delay = max(base, delay - (round_trip - self.rtt) - _CLOCK_SLACK)
        self._base_at = now
        return before == inf or abs(self._base_delay - before) < _CLOCK_STEP
