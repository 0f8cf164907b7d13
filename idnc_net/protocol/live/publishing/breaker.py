"""Stops repairing for a receiver whose link the repairs would only fill further.

A sender cannot slow a live feed down, and loss alone does not tell a noisy link from a full one.
So it tries. When a receiver keeps missing blocks in spite of repairs, they pause for a moment.
On a noisy link it then misses far more, and repairs go on. On a full link it misses about as much,
because each repair had only pushed another packet out, and they stay off for a while.
"""

import logging
from collections import deque
from collections.abc import Collection
from math import inf

from idnc_net.protocol.live.packets import BlockCounts

_log = logging.getLogger(__name__)

# A sample spans at least this long and this many blocks, so that its shares mean something.
_SAMPLE_SECONDS, _SAMPLE_BLOCKS = 0.5, 50
# Missing more than this share, in so many samples in a row, is no passing outage.
_BAD_SHARE, _BAD_SAMPLES = 0.02, 3
# Repairs are worth their air if they save at least a third of the losses.
_WORTHWHILE = 2 / 3
# A trial costs a noisy link half a second of repairs, so it is rare.
_NOISY_SECONDS, _FULL_SECONDS = 30.0, 10.0


def _mean(shares: Collection[float]) -> float:
    return sum(shares) / len(shares)


class Breaker:
    def __init__(self) -> None:
        self.allows_repairs = True
        self._until = -inf  # no change before this time, unless the samples call for one
        self._sampled_at, self._counts = -inf, BlockCounts()
        self._missing: deque[float] = deque(maxlen=_BAD_SAMPLES)  # shares, with repairs
        self._losses: list[float] = []  # and in this pause

    @property
    def link_full(self) -> bool:
        return len(self._losses) > 1

    def observe(self, counts: BlockCounts, now: float) -> None:
        expected, missed, given_up = (a - b for a, b in zip(counts, self._counts, strict=True))
        if now - self._sampled_at < _SAMPLE_SECONDS or expected < _SAMPLE_BLOCKS:
            return
        self._sampled_at, self._counts = now, counts
        if not self.allows_repairs:
            self._judge_pause(missed / expected, now)
            return
        self._missing.append(given_up / expected)
        bad = len(self._missing) == _BAD_SAMPLES and min(self._missing) > _BAD_SHARE
        if bad and now >= self._until:
            _log.debug("pausing repairs, since %.3f are missing with them", _mean(self._missing))
            self.allows_repairs, self._until = False, now + _FULL_SECONDS

    def _judge_pause(self, loss: float, now: float) -> None:
        self._losses.append(loss)
        usual = _mean(self._losses)
        noisy = _mean(self._missing) < _WORTHWHILE * usual
        if noisy or loss < max(_BAD_SHARE, usual / 2) or now >= self._until:
            _log.debug("repairing again: %.3f were lost without, and lately %.3f", usual, loss)
            self.allows_repairs, self._until = True, now + _NOISY_SECONDS * noisy
            self._losses.clear()
