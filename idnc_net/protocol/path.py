"""The sender's estimate of the path to one receiver, and of the rate that it can carry.

Queueing delay is the first sign of a bottleneck. It comes from one-way delays on kernel
timestamps, so a busy receiver does not look like a full link. Where buffers are too shallow to
show a delay, loss above the path's own takes its place. All rates are bytes a second on the wire.
"""

from math import inf

from idnc_net.protocol.losswatch import LossWatch
from idnc_net.protocol.messages import Ack
from idnc_net.protocol.sendlog import Departure

MIN_RATE = 100e3 / 8
# The queue to hold at a bottleneck: it keeps the link busy, and is below what TCP builds.
_TARGET_QUEUE = 0.010
_MIN_TARGET_QUEUE = 0.0015
# A queue is steered to its target over this time, or over four round trips if that is longer.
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
        self._congested_at = self._deep_at = -inf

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
        self._steer(
            sent,
            min(sent, max(-sent, lost)),
            max(0, ack.gaps - earlier.gaps),
            size / elapsed,
            size / max(ack.arrived - earlier.arrived, elapsed / 2),
            standing,
            departure.pauses != departed.pauses,
            now,
        )

    def _steer(
        self,
        sent: int,
        lost: int,
        gaps: int,
        send_rate: float,
        arrival_rate: float,
        queue: float,
        paused: bool,
        now: float,
    ) -> None:
        target = max(self._target, 4 * self._packet_size / self.allowed) + 2 * self._jitter
        queued = queue > target / 2
        if queue > _TARGET_QUEUE * 0.75:
            self._deep_at = now
        overdriven = send_rate > 1.2 * self.capacity  # a straggler's lot, or just after a cut
        learning = self.losses.learning and not overdriven
        if now - self._deep_at < _DEEP_FOR:
            calm = self._queue < target / 2 or (learning and self._queue < 1.5 * target)
        else:
            calm = learning and (self.capacity < inf or self._queue < target / 2)
        passed = self.losses.observe(sent, lost, gaps, calm)
        if passed is not None:
            self._peak = (self.allowed if paused else arrival_rate) * passed
            self._limit(0.9 * self._peak, now)
            self._target = min(_TARGET_QUEUE, max(_MIN_TARGET_QUEUE, self._queue / 2))
        elif queued and not paused:
            through = arrival_rate * (self.losses.passed(sent, lost) if overdriven else 1)
            self._peak = max(self._peak, min(through, send_rate))
            gain = 1 + (target - queue) / max(_STEERING, 4 * self.rtt)
            self._limit(max(through * max(0.6, gain), self._peak * _LEAST_SHARE), now)
        elif self.capacity == inf:
            proven = min(send_rate, arrival_rate, self._ramp)
            if not queued and not self.losses.suspicious:
                self._ramp = max(self._ramp, 2 * proven)
        elif not (
            queued or self.losses.suspicious or (learning and now > self._deep_at + _DEEP_FOR)
        ):
            # Probe gently near a known limit, and ever faster while none shows.
            gain = min(2.0, 1.04 + 0.5 * (now - self._congested_at))
            self.capacity = max(self.capacity, min(send_rate, arrival_rate) * gain)
            if now - self._congested_at > _DEEP_FOR:
                self._target = _TARGET_QUEUE

    def _limit(self, rate: float, now: float) -> None:
        self.capacity = max(MIN_RATE, rate)
        self._congested_at = now
