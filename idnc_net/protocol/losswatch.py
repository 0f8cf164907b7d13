"""Tells congestion from random loss: only congestion goes away when the sender slows down."""

from math import sqrt

# Enough packets to place a loss rate within about two points.
_CALM_PACKETS = 300
# Older packets fade out, so that estimates follow a changing link.
_MEMORY = 3000
# Loss this little above the path's own is not worth slowing down for.
_TOLERANCE = 0.03


class _Tally:
    def __init__(self) -> None:
        self.sent = self.lost = self.gaps = 0.0

    def add(self, sent: float, lost: float, gaps: float, memory: float = _MEMORY) -> None:
        keep = min(1.0, memory / max(1.0, self.sent + sent))
        self.sent = (self.sent + sent) * keep
        self.lost = (self.lost + lost) * keep
        self.gaps = (self.gaps + gaps) * keep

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

    @property
    def loss(self) -> float:
        return self._all.loss

    @property
    def learning(self) -> bool:
        return self._to_learn > 0

    @property
    def suspicious(self) -> bool:
        return self._excess > 0

    def _own_loss(self) -> float:
        return min(self._calm.loss, self._all.loss)

    def passed(self, sent: float, lost: float) -> float:
        """The share of these packets that got through the bottleneck."""
        return min(1.0, max(0.05, (1 - lost / sent) / (1 - self._own_loss())))

    def observe(self, sent: int, lost: int, gaps: int, calm: bool) -> float | None:
        """If loss has clearly risen, return the share of packets that the bottleneck passes."""
        self._all.add(sent, lost, gaps)
        if calm:
            self._calm.add(sent, lost, gaps)
            self._to_learn -= sent
            self._excess = 0.0
            self._suspect = _Tally()
            return None
        own = self._own_loss()
        burst = min(30.0, max(1.0, self._all.lost / max(1.0, self._all.gaps)))
        variance = max(0.01, own * (1 - own)) * (2 * burst - 1)
        slack = _TOLERANCE + min(0.15, 2 * sqrt(variance / max(1.0, self._calm.sent)))
        self._excess = max(0.0, self._excess + lost - sent * (own + slack))
        if not self._excess:
            self._suspect = _Tally()
            return None
        self._suspect.add(sent, lost, gaps)
        # By chance alone, the sum passes this about once in e^10 tries.
        if self._excess < 8 + 5 * variance / slack:
            return None
        passed = self.passed(self._suspect.sent, self._suspect.lost)
        self._excess, self._suspect, self._to_learn = 0.0, _Tally(), _CALM_PACKETS
        for tally in (self._all, self._calm):  # the link itself may have changed: let that show
            tally.add(0, 0, 0, memory=_CALM_PACKETS / 2)
        return passed
