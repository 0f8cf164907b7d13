"""How long a receiver leaves its socket to fill. A wake-up costs as much as a hundred packets."""

from math import exp, inf
from random import random

# Timers have 1 ms steps. No nap outlasts a sender's patience.
_SHORTEST, _LONGEST = 0.0005, 0.25
# At the recent rate, a nap fills no more than this share of the buffer: a sixth of the window.
_BUFFER_SHARE = 1 / 8
# The rate is a mean over about this long. One read alone may fall into a lull, or into a burst.
_MEMORY_SECONDS = 0.05
# Long naps are cut short by up to this share, or a group would wake and answer all at once.
_SCATTER, _SCATTERED_FROM = 0.4, 0.06
# The kernel charges a smaller datagram about as much as one of this size.
_LEAST_CHARGE = 1500


class Naps:
    def __init__(self) -> None:
        self.rate = 0.0  # datagrams a second
        self.read_at = -inf
        self._charge = _LEAST_CHARGE

    def note_read(self, count: int, size: int, now: float) -> None:
        fading = exp((self.read_at - now) / _MEMORY_SECONDS)
        elapsed = max(now - self.read_at, 1e-6)
        self.rate = self.rate * fading + (1 - fading) * count / elapsed
        self.read_at, self._charge = now, max(size, _LEAST_CHARGE)

    def length(self, wanted: float, buffer_size: int) -> float:
        """As much of a wanted nap as is safe, or 0 if that is not worth a timer."""
        until_filled = buffer_size * _BUFFER_SHARE / self._charge / (self.rate or 1)
        nap = min(wanted, until_filled, _LONGEST)
        if nap > _SCATTERED_FROM:
            nap *= 1 - _SCATTER * random()
        return nap if nap > _SHORTEST else 0.0
