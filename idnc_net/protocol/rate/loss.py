"""Tells congestion from random loss: only congestion goes away when the sender slows down."""

from math import sqrt
from typing import NamedTuple

# Enough packets to place a loss rate within about two points.
_CALM_PACKETS = 300
# Older packets fade out, so that estimates follow a changing link.
_MEMORY = 3000
# Loss this little above the path's own is not worth slowing down for.
_TOLERANCE = 0.02
# The length of a run of losses, until some have been seen.
_ASSUMED_BURST = 4
# With this many packets, the overall loss is a sound upper bound for the path's own.
_TRUSTED = 3 * _CALM_PACKETS
# The first rate may already be too high, so much loss is believed only after slowing down.
_MOST_UNTESTED, _MOST_TESTED = 0.25, 0.8


class Count(NamedTuple):
    sent: int
    lost: int
    gaps: int
    seconds: float  # over which the rest arrived


class _Tally:
    def __init__(self) -> None:
        self.sent = self.lost = self.gaps = self.seconds = 0.0

    def add(self, count: Count, memory: float = _MEMORY) -> None:
        sent, lost, gaps, seconds = count
        keep = min(1.0, max(0.0, memory - sent) / max(1.0, self.sent))
        self.sent = self.sent * keep + sent
        self.lost = self.lost * keep + lost
        self.gaps = self.gaps * keep + gaps
        self.seconds = self.seconds * keep + seconds

    @property
    def loss(self) -> float:
        return min(0.99, max(0.0, self.lost / self.sent)) if self.sent else 0.0


class LossWatch:
    """Learns a path's own loss while the rate is safe, then runs a CUSUM test against it."""

    def __init__(self) -> None:
        self._all = _Tally()
        self._calm = _Tally()
        self._suspect = _Tally()
        self._excess = 0.0
        self._to_learn = _CALM_PACKETS
        self._most_own = self._most_next = _MOST_UNTESTED

    @property
    def loss(self) -> float:
        return self._all.loss

    @property
    def learning(self) -> bool:
        return self._to_learn > 0

    @property
    def suspicious(self) -> bool:
        return self._excess > 0

    @property
    def own_loss(self) -> float:
        """The loss that the path has at any rate."""
        overall = self._all.loss if self._all.sent > _TRUSTED else 1.0
        return min(self._calm.loss, overall, self._most_own)

    def _variance(self) -> float:
        """Of the number of losses, for each packet sent. Bursts raise it."""
        own = self.own_loss
        burst = max(1.0, (self._calm.lost + _ASSUMED_BURST) / (self._calm.gaps + 1))
        return max(0.01, own * (1 - own)) * (2 * burst - 1)

    def _plausible(self, count: Count) -> bool:
        """While the rate first climbs, loss that climbs with it is not the path's own."""
        calm = self._calm
        if self._all.loss > 2 * _MOST_UNTESTED:
            return False
        if count.sent * calm.seconds <= 1.5 * calm.sent * count.seconds:
            return True
        spread = sqrt(self._variance() * (1 / count.sent + 1 / calm.sent))
        return count.lost / count.sent < calm.loss + _TOLERANCE + 2.5 * spread

    def observe(self, count: Count, calm: bool) -> float | None:
        """If loss has clearly risen, return the packets delivered a second, and learn anew."""
        sent, lost = count.sent, count.lost
        self._all.add(count)
        if calm and (self._most_next == _MOST_TESTED or self._plausible(count)):
            if self._to_learn == _CALM_PACKETS:
                self._calm = _Tally()
                self._most_own = self._most_next
            self._calm.add(count)
            self._to_learn -= sent
            self._excess, self._suspect = 0.0, _Tally()
            return None
        own, variance = self.own_loss, self._variance()
        slack = _TOLERANCE + min(0.15 * (1 - own), 2 * sqrt(variance / max(1.0, self._calm.sent)))
        self._excess = max(0.0, self._excess + lost - sent * (own + slack))
        if not self._excess:
            self._suspect = _Tally()
            return None
        self._suspect.add(count, memory=_CALM_PACKETS / 2)
        # By chance alone, the sum passes this about once in e^10 tries.
        if self._excess < 8 + 5 * variance / slack:
            return None
        delivered = (self._suspect.sent - self._suspect.lost) / self._suspect.seconds
        self._most_next = _MOST_TESTED
        self._excess, self._suspect, self._to_learn = 0.0, _Tally(), _CALM_PACKETS
        self._all.add(Count(0, 0, 0, 0), memory=_CALM_PACKETS)  # the link itself may have changed
        return delivered
