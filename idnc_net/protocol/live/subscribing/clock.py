"""The sender's clock, as a receiver can know it.

Each packet says when it was sent. Its arrival, less that time, is the clocks' difference plus its
delay. The least such lag of the last seconds belongs to a packet that met no queue, and half the
path's round trip is taken as that packet's delay. So clocks need not agree, and may drift or jump.
"""

from collections import deque

# Long enough to outlast a passing queue, and short enough to follow a changed route.
_MEMORY = 2.0


class SenderClock:
    def __init__(self, sent: float, arrived: float) -> None:
        self.round_trip = 0.0  # the sender measures it
        self.lag = arrived - sent
        self._lags = deque([(arrived, self.lag)])  # ascending in both

    def observe(self, sent: float, arrived: float) -> None:
        lags, lag = self._lags, arrived - sent
        while lags and lags[-1][1] >= lag:
            lags.pop()
        if not lags or arrived - lags[-1][0] > _MEMORY / 100:  # which bounds them
            lags.append((arrived, lag))
        while lags[0][0] < arrived - _MEMORY:
            lags.popleft()
        self.lag = lags[0][1]

    def local(self, time: float) -> float:
        """The moment on this host's clock when the sender's showed `time`."""
        return time + self.lag - self.round_trip / 2
