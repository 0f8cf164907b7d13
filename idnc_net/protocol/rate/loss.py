"""A sequential test of whether a path loses more than it does at any rate."""

from math import sqrt

# Older packets fade out, so that estimates follow a changing link.
_MEMORY = 3000
# The alarm describes about this many of the latest packets.
_RECENT = 150
# Loss this little above the path's own is not worth slowing down for.
TOLERANCE = 0.02
# A full queue drops again and again. Fewer runs of losses may be bursts, however long.
_FEWEST_GAPS = 4
# The length of a run of losses, until some have been seen.
_ASSUMED_BURST = 4

Packets = tuple[int, int, int, float]  # sent, lost, runs of lost ones, and seconds


class Tally:
    def __init__(self, memory: float = _MEMORY) -> None:
        self.sent = self.lost = self.gaps = self.seconds = 0.0
        self._memory = memory

    def add(self, sent: float, lost: float, gaps: float, seconds: float = 0.0) -> None:
        keep = min(1.0, max(0.0, self._memory - sent) / max(1.0, self.sent))
        self.sent = self.sent * keep + sent
        self.lost = self.lost * keep + lost
        self.gaps = self.gaps * keep + gaps
        self.seconds = self.seconds * keep + seconds

    @property
    def loss(self) -> float:
        return min(0.99, max(0.0, self.lost / self.sent)) if self.sent else 0.0

    @property
    def delivered(self) -> float:
        """Packets a second."""
        return (self.sent - self.lost) / self.seconds

    @property
    def variance(self) -> float:
        """Of the number of losses, for each packet sent. Bursts raise it."""
        burst = (self.lost + _ASSUMED_BURST) / (self.gaps + 1)
        return max(0.01, self.loss * (1 - self.loss)) * max(1.0, 2 * burst * (1 - self.loss) - 1)

    @property
    def error(self) -> float:
        """The standard error of `loss`."""
        return sqrt(self.variance / max(1.0, self.sent))


class LossTest:
    """Page's CUSUM test: it sums the losses beyond those that the path's own would explain."""

    def __init__(self) -> None:
        self.excess = 0.0
        self.proven = False
        self.suspect = Tally(_RECENT)  # the packets that gave the excess

    def add(self, packets: Packets, own: float, basis: Tally) -> None:
        """`basis` are the packets on which `own` was measured."""
        sent, lost, _, _ = packets
        slack = TOLERANCE + min(0.15 * (1 - own), 2 * basis.error)
        self.excess = max(0.0, self.excess + lost - sent * (own + slack))
        if not self.excess:
            self.suspect = Tally(_RECENT)
        else:
            self.suspect.add(*packets)
        # By chance alone, the sum passes this about once in e^10 tries.
        limit = 8 + 5 * basis.variance / slack
        self.proven = self.excess > limit and self.suspect.gaps >= _FEWEST_GAPS
