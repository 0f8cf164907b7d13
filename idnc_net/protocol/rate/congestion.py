"""The rate that one path can carry, from samples of it. Rates are bytes a second on the wire.

A queue is the first sign of a bottleneck, and is steered to a target. Where buffers are too short
for that, one rule for loss takes over: what exceeds the path's own cuts the rate to below what was
delivered. If there was so much that the own loss may have changed, a trial measures it there.
"""

from math import inf, sqrt
from typing import NamedTuple

from idnc_net.protocol.rate.loss import TOLERANCE, LossTest, Tally

_MIN_RATE = 100e3 / 8
# The queue to hold at a bottleneck: it keeps the link busy, and is below what TCP builds.
_TARGET_QUEUE = 0.010
_MIN_TARGET_QUEUE = 0.0015
# A queue is steered to its target over this time, or over several round trips or ACKs if longer.
_STEERING = 0.1
# A long round trip may be TCP's queue, and a flow that adds little to it gets little of the link.
# So at first the queue may grow by this share of the round trip, through a few overflows: one
# at this length, two at four times that. Behind a short queue, probing alone soon wins a share.
_CONTEST_QUEUE, _CONTESTS, _CONTEST_SECONDS = 0.6, 3, 0.03
# Less than this share of the first rate is no result of a contest.
_LEAST_SHOWN = 0.2
# A flow that fills the queue regardless, as TCP does, pushes us down to this share of the most
# that the link was seen to carry, and no further.
_LEAST_SHARE = 0.5
# An overflow cuts the rate a little less than it cuts TCP's. A trial stays just clear of it.
_CUT, _TRIAL_CUT = 0.75, 0.95
# Enough packets to place a loss rate within about two points.
_TRIAL_PACKETS = 300
# A trial without any loss need not last longer than this.
_CLEAN_SECONDS = 0.5
# The first rate may already be too high, so much loss is believed only after slowing down.
_MOST_UNTESTED, _MOST_TESTED = 0.25, 0.8
# TCP causes less loss than this, even as it starts.
_MOST_OF_TCP = 0.1
# A shorter queue than this, or than so many times the jitter, may be noise.
_VISIBLE_QUEUE, _VISIBLE_JITTERS = 0.0005, 3
# What a path has shown of its buffer or its own loss is taken to hold for this long.
_REMEMBERED = 5.0


class Sample(NamedTuple):
    """What happened between two ACKs."""

    sent: int
    lost: int
    gaps: int  # runs of lost packets
    seconds: float  # over which the rest arrived
    send_rate: float
    arrival_rate: float  # of all that was sent, as if none were lost
    queue: float  # seconds, as the last packet met it
    standing_queue: float  # the shorter of that and the previous sample's
    jitter: float
    rtt: float  # the least seen
    paused: bool  # the sender ran out of work meanwhile, so the rates say little

    @property
    def carried(self) -> float:
        """A draining queue delivers faster than we send, which shows no more capacity."""
        return min(self.send_rate, self.arrival_rate)


class _Trial(NamedTuple):
    delivered: float  # when loss rose
    packets: Tally


class Congestion:
    """Call `observe` with each sample, and send no faster than `rate`."""

    def __init__(self, rate: float, packet_size: int) -> None:
        self.capacity = inf  # until a bottleneck shows
        self._climb = rate
        self._packet_size = packet_size
        self._target = _TARGET_QUEUE
        self._contests = 0
        self._peak = self._first_delivered = self._carried_at_loss = 0.0
        self._congested_at = self._overflowed_at = self._deep_at = self._clean_at = -inf
        self._own = Tally()  # packets sent at rates that were safe
        self._all = Tally()
        self._tested = False
        self._test = LossTest()
        self._trial: _Trial | None = None

    @property
    def rate(self) -> float:
        return self._climb if self.capacity == inf else self.capacity

    @property
    def _own_loss(self) -> float:
        """The loss that the path has at any rate."""
        overall = self._all.loss if self._all.sent > 3 * _TRIAL_PACKETS else 1.0
        return min(self._own.loss, overall, _MOST_TESTED if self._tested else _MOST_UNTESTED)

    def observe(self, sample: Sample, now: float) -> None:
        target = max(self._target, 4 * self._packet_size / self.rate) + 2 * sample.jitter
        if sample.standing_queue > 1.5 * max(target, _TARGET_QUEUE):
            self._deep_at = now
        seconds = min(sample.seconds, _STEERING) if sample.paused else sample.seconds
        packets = sample.sent, sample.lost, sample.gaps, seconds
        self._all.add(*packets)
        if self._trial and sample.send_rate < 1.1 * self.capacity:
            self._trial.packets.add(*packets)
            self._judge(self._trial, now)
            return
        if not self._trial and sample.queue < target / 2 and self._shows_own_loss(sample, now):
            self._own.add(*packets)
            self._test = LossTest()
        else:
            self._test.add(packets, self._own_loss, self._own)
        if self._test.proven:
            self._back_off(_TRIAL_CUT * self._begin_trial(sample), sample, now)
        elif not self._trial:
            self._steer(sample, target, now)
            if self._overflowed(sample, now):
                self._peak = max(self._peak, sample.carried)
                self._back_off(min(self.rate, self._floored(_CUT * sample.carried)), sample, now)

    def _shows_own_loss(self, sample: Sample, now: float) -> bool:
        """For a sample without a queue."""
        own, overall = self._own, self._all
        if now - self._deep_at < _REMEMBERED:
            return True  # an overflow would have shown as a queue first
        if own.sent >= _TRIAL_PACKETS:
            return False
        if not self._tested and overall.sent > _TRIAL_PACKETS / 12:
            # Another path's trial may slow the group enough to serve as this one's.
            delivered = overall.delivered * self._packet_size
            self._first_delivered = max(self._first_delivered, delivered)
            safe = sample.send_rate < 1.1 * self._first_delivered
            self._tested = safe and overall.loss > _MOST_UNTESTED
        if not self._tested and overall.loss > 2 * _MOST_UNTESTED:
            return False
        # While the rate first climbs, loss that climbs with it is not the path's own.
        if sample.sent * own.seconds <= 1.5 * own.sent * sample.seconds:
            return True
        spread = own.error * sqrt(1 + own.sent / sample.sent)
        return sample.lost / sample.sent < own.loss + TOLERANCE + 2.5 * spread

    def _overflowed(self, sample: Sample, now: float) -> bool:
        """TCP starves before there is proof, so where it could thrive, a queue stands in for it."""
        own = self._own_loss
        if own <= TOLERANCE and self._all.sent > 3 * _TRIAL_PACKETS:
            self._clean_at = now
        elif TOLERANCE < own < _MOST_OF_TCP and now - self._clean_at < _REMEMBERED:
            own = 0.0  # the trial may have met TCP's start
        if sample.paused or self._own.sent < _TRIAL_PACKETS or own > TOLERANCE:
            return False
        noise = max(_VISIBLE_QUEUE, _VISIBLE_JITTERS * sample.jitter)
        return sample.standing_queue > noise and sample.lost > max(1, 2 * own * sample.sent)

    def _begin_trial(self, sample: Sample) -> float:
        """What was delivered, which is below the bottleneck whatever the own loss is."""
        suspect, self._test = self._test.suspect, LossTest()
        delivered = suspect.delivered * self._packet_size
        if sample.paused:  # the rate is never more than twice what was once carried
            delivered = max(delivered, (1 - suspect.loss) * self.rate / 2)
        if self._trial:  # the same overflow goes on, and one long burst would understate it
            delivered = max(delivered, _CUT * self._trial.delivered)
        self._trial = _Trial(delivered, Tally())
        self._peak = max(self._peak, delivered)
        self._target = min(_TARGET_QUEUE, max(_MIN_TARGET_QUEUE, sample.queue / 2))
        return delivered

    def _judge(self, trial: _Trial, now: float) -> None:
        tried = trial.packets
        unfounded = not self._tested and _MOST_UNTESTED + tried.error < tried.loss < _MOST_TESTED
        if tried.lost <= 0 and (tried.sent > _TRIAL_PACKETS / 4 or tried.seconds > _CLEAN_SECONDS):
            self._own = self._own if self._tested else tried  # too few to rule out known bursts
        elif tried.sent >= _TRIAL_PACKETS / (4 if unfounded else 1):
            self._own = tried
        else:
            return
        self._trial, self._all, self._tested = None, Tally(), True
        survival = 1 - min(tried.loss, _MOST_TESTED)
        self._limit(self.capacity / survival, now)
        if unfounded:  # the loss was only more than is believed without a trial
            self._climb, self.capacity, self._target = self.capacity, inf, _TARGET_QUEUE
            return
        # TCP's start floods any queue once. A link that has slowed carries as little each time.
        carried, before = trial.delivered / survival, self._carried_at_loss
        if carried < _LEAST_SHARE * self._peak and 0.75 * before < carried < 1.25 * before:
            self._peak = carried
        self._carried_at_loss = carried

    def _steer(self, sample: Sample, target: float, now: float) -> None:
        queue, tolerated = sample.standing_queue, _CONTEST_QUEUE * sample.rtt
        contests = min(_CONTESTS, sqrt(sample.rtt / _CONTEST_SECONDS))
        contesting = self._contests < contests and tolerated > _TARGET_QUEUE
        if queue > target / 2:
            if sample.paused:
                return
            through = sample.arrival_rate
            if sample.send_rate > 1.2 * self.capacity:  # overflowing: a straggler's lot
                through *= min(1.0, (1 - sample.lost / sample.sent) / (1 - self._own_loss))
            self._peak = max(self._peak, min(through, sample.send_rate))
            if not (contesting and queue < tolerated):
                horizon = max(_STEERING, 4 * sample.rtt, 2.5 * sample.seconds)
                self._limit(self._floored(through * max(0.6, 1 + (target - queue) / horizon)), now)
                self._contests = _CONTESTS
                return
        if self._test.excess:
            return
        if self.capacity == inf:
            self._climb = max(self._climb, 2 * min(sample.carried, self._climb))
        else:
            # Probe gently near a known limit, and ever faster while none shows.
            calm = now - self._congested_at
            gain = min(2.0, 1.02 + (4 * sample.rtt if contesting else 0) + 0.3 * calm)
            self.capacity = max(self.capacity, sample.carried * gain)
            if calm > _REMEMBERED:
                self._target = _TARGET_QUEUE

    def _floored(self, rate: float) -> float:
        """After a trial the floor is approached in steps, in case the link has slowed."""
        return max(rate, min(_LEAST_SHARE * self._peak, 1.1 * self.rate))

    def _back_off(self, rate: float, sample: Sample, now: float) -> None:
        self._limit(rate, now)
        if now - self._overflowed_at > 2 * (sample.rtt + sample.queue):  # else it is the same one
            # A queue that was full when we came has shown nothing of the link.
            self._contests += self._overflowed_at > -inf or self._peak > _LEAST_SHOWN * self._climb
            self._overflowed_at = now

    def _limit(self, rate: float, now: float) -> None:
        self.capacity = max(_MIN_RATE, rate)
        self._congested_at = now
