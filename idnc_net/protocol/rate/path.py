"""The sender's estimate of the path to one receiver, and of the rate that it can carry.

Queueing delay is the first sign of a bottleneck. It comes from one-way delays on kernel
timestamps, so a busy receiver does not look like a full link. Where buffers are too shallow to
show a delay, loss above the path's own takes its place. All rates are bytes a second on the wire.
"""

from math import inf
from typing import NamedTuple

from idnc_net.protocol.rate.loss import Count, LossWatch
from idnc_net.protocol.rate.send_log import Departure
from idnc_net.protocol.wire.messages import Ack

MIN_RATE = 100e3 / 8
# The queue to hold at a bottleneck: it keeps the link busy, and is below what TCP builds.
_TARGET_QUEUE = 0.010
_MIN_TARGET_QUEUE = 0.0015
# A queue is steered to its target over this time, or over several round trips or ACKs if longer.
_STEERING = 0.1
# Two clocks drift apart by at most this much, so the least delay seen may rise as fast.
_CLOCK_DRIFT = 200e-6
# A flow that fills the queue regardless, as TCP does, pushes us down to this share and no further.
_LEAST_SHARE = 0.3
# A shorter sample measures the sender's bursts and not a rate.
_SAMPLE_PACKETS = 8
_SAMPLE_SECONDS = 0.003
# For this long after a path has shown a deep queue, loss without a queue is taken as random.
_DEEP_FOR = 5.0
# A full queue lets some packets through. One run of losses that lasts this long is an outage.
_OUTAGE_SECONDS = 0.25
# With more random loss than this, TCP gets little of a link whatever we leave it.
_CLEAN_PATH = 0.02
# An overflow cuts the rate a little less than it cuts TCP's. The floor, a share of the most that
# the link was seen to carry, leaves TCP over a third and bounds the cost of a false alarm.
_CUT, _CUT_FLOOR = 0.8, 0.6
# A shorter queue than this, or than so many times the jitter, may be noise.
_VISIBLE_QUEUE, _VISIBLE_JITTERS = 0.0005, 3


class _Sample(NamedTuple):
    """What happened between two ACKs."""

    packets: Count
    send_rate: float
    arrival_rate: float  # of all that was sent, as if none were lost
    queue: float
    paused: bool  # the sender ran out of work meanwhile, so the rates say little

    @property
    def carried(self) -> float:
        """A draining queue delivers faster than we send, which shows no more capacity."""
        return min(self.send_rate, self.arrival_rate)


class Path:
    def __init__(self, rate: float, packet_size: int) -> None:
        self.capacity = inf  # until a bottleneck shows
        self.rtt = inf  # the least seen
        self.losses = LossWatch()
        self._ramp = rate
        self._packet_size = packet_size
        self._previous: tuple[Ack, Departure] | None = None
        self._base_delay = inf
        self._base_at = 0.0
        self._queue = self._jitter = 0.0
        self._target = _TARGET_QUEUE
        self._peak = 0.0
        self._delivered = 0.0  # at the last rise of loss, until the random loss is known again
        self._congested_at = self._deep_at = -inf

    @property
    def loss(self) -> float:
        return self.losses.loss

    @property
    def allowed(self) -> float:
        return self._ramp if self.capacity == inf else self.capacity

    def observe(self, ack: Ack, departure: Departure, now: float) -> None:
        self.rtt = min(self.rtt, max(0.0, now - departure.before - ack.held))
        drift = (now - self._base_at) * _CLOCK_DRIFT
        self._base_delay = min(self._base_delay + drift, ack.arrived - departure.before)
        self._base_at = now
        earlier, departed = self._previous = self._previous or (ack, departure)
        sent = ack.seq - earlier.seq
        elapsed = departure.before - departed.before
        if sent < _SAMPLE_PACKETS or elapsed < _SAMPLE_SECONDS:
            return
        self._previous = ack, departure
        # What the receiver's own socket dropped is a matter for the window, not for the rate.
        lost = sent - (ack.heard - earlier.heard) - (ack.drops - earlier.drops)
        size = departure.wire_bytes - departed.wire_bytes
        queue = max(0.0, ack.arrived - departure.after - self._base_delay)
        self._jitter += (min(abs(queue - self._queue), 2 * _TARGET_QUEUE) - self._jitter) / 16
        standing, self._queue = min(queue, self._queue), queue
        span = max(ack.arrived - earlier.arrived, elapsed / 2)
        gaps = max(0, ack.gaps - earlier.gaps)
        if span > _OUTAGE_SECONDS and lost > sent / 2 and gaps <= 2:
            return  # the link was down, which says nothing about its speed
        paused = departure.pauses != departed.pauses
        count = Count(
            sent,
            min(sent, max(-sent, lost)),
            gaps,
            min(span, _STEERING) if paused else span,
        )
        sample = _Sample(count, size / elapsed, size / span, standing, paused)
        target = max(self._target, 4 * self._packet_size / self.allowed) + 2 * self._jitter
        if standing > 1.5 * max(target, _TARGET_QUEUE):
            self._deep_at = now
        if not self._heed_loss(sample, target, now):
            self._heed_delay(sample, target, now)
            self._heed_overflow(sample, now)

    def _heed_loss(self, sample: _Sample, target: float, now: float) -> bool:
        """True while loss decides the rate.

        When loss rises, the rate falls to what was delivered, which is below the bottleneck
        whatever the random loss is. There the random loss is measured, and then allowed for.
        """
        losses, short_queue = self.losses, self._queue < target / 2
        if self._delivered:
            calm = sample.send_rate < 1.1 * self.capacity and self._queue < 1.5 * target
        else:
            calm = short_queue and (losses.learning or now - self._deep_at < _DEEP_FOR)
        delivered = losses.observe(sample.packets, calm)
        if delivered is not None:
            self._delivered = max(MIN_RATE, delivered * self._packet_size)
            self._limit(0.95 * self._delivered, now)
            self._target = min(_TARGET_QUEUE, max(_MIN_TARGET_QUEUE, self._queue / 2))
        elif self._delivered and not (losses.learning and (calm or losses.suspicious)):
            self._peak, self._delivered = self._delivered / (1 - losses.own_loss), 0.0
            self._limit(0.95 * self._peak, now)
            return True
        return bool(self._delivered)

    def _heed_delay(self, sample: _Sample, target: float, now: float) -> None:
        if sample.queue > target / 2:
            if sample.paused:
                return
            through = sample.arrival_rate
            if sample.send_rate > 1.2 * self.capacity:  # overflowing: a straggler's lot
                survival = 1 - sample.packets.lost / sample.packets.sent
                through *= min(1.0, survival / (1 - self.losses.own_loss))
            self._peak = max(self._peak, min(through, sample.send_rate))
            gain = 1 + (target - sample.queue) / max(
                _STEERING, 4 * self.rtt, 2.5 * sample.packets.seconds
            )
            self._limit(max(through * max(0.6, gain), self._peak * _LEAST_SHARE), now)
        elif self.losses.suspicious:
            return
        elif self.capacity == inf:
            self._ramp = max(self._ramp, 2 * min(sample.carried, self._ramp))
        else:
            # Probe gently near a known limit, and ever faster while none shows.
            gain = min(2.0, 1.02 + 0.3 * (now - self._congested_at))
            self.capacity = max(self.capacity, sample.carried * gain)
            if now - self._congested_at > _DEEP_FOR:
                self._target = _TARGET_QUEUE

    def _heed_overflow(self, sample: _Sample, now: float) -> None:
        """Make room for TCP in a buffer that is full before the queue reaches its target.

        TCP starves at less loss than `LossWatch` notices, so on a clean path a few losses count.
        """
        own, packets = self.losses.own_loss, sample.packets
        if sample.paused or self.losses.learning or own > _CLEAN_PATH:
            return
        by_chance = max(1, 2 * own * packets.sent)
        noise = max(_VISIBLE_QUEUE, _VISIBLE_JITTERS * self._jitter)
        if packets.lost > by_chance and sample.queue > noise:
            self._peak = max(self._peak, sample.carried)
            cut = max(_CUT * sample.carried, _CUT_FLOOR * self._peak)
            self._limit(min(self.allowed, cut), now)

    def _limit(self, rate: float, now: float) -> None:
        self.capacity = max(MIN_RATE, rate)
        self._congested_at = now
