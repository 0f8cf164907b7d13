"""Stops repairing for a receiver whose link the repairs would only fill further.

A sender cannot slow a live feed down, and loss alone does not tell a noisy link from a full one.
So it tries. When a receiver keeps missing blocks in spite of repairs, they pause for a moment.
On a noisy link it then misses far more, and repairs go on. On a full link it misses about as much,
because each repair had only pushed another packet out, and they stay off for a while.
"""

import enum
import logging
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
_NOISY_SECONDS, _FULL_SECONDS = 60.0, 10.0


class _Mode(enum.Enum):
    REPAIRING = enum.auto()
    TRIAL = enum.auto()
    FULL = enum.auto()


class Breaker:
    def __init__(self) -> None:
        self._mode = _Mode.REPAIRING
        self._until = -inf  # REPAIRING: no trial before this. FULL: no repair.
        self._sampled_at, self._counts = -inf, BlockCounts()
        self._bad_samples = 0
        self._missing = 0.0  # the share that it missed in the last sample before the present mode

    @property
    def allows_repairs(self) -> bool:
        return self._mode is _Mode.REPAIRING

    @property
    def link_full(self) -> bool:
        return self._mode is _Mode.FULL

    def observe(self, counts: BlockCounts, now: float) -> None:
        expected, missed, given_up = (a - b for a, b in zip(counts, self._counts, strict=True))
        if now - self._sampled_at < _SAMPLE_SECONDS or expected < _SAMPLE_BLOCKS:
            return
        self._sampled_at, self._counts = now, counts
        loss, missing, before = missed / expected, given_up / expected, self._mode
        if self._mode is _Mode.REPAIRING:
            self._bad_samples = self._bad_samples + 1 if missing > _BAD_SHARE else 0
            if self._bad_samples >= _BAD_SAMPLES and now >= self._until:
                self._mode, self._missing = _Mode.TRIAL, missing
        elif self._mode is _Mode.TRIAL:
            if self._missing < _WORTHWHILE * loss:
                self._mode, self._until = _Mode.REPAIRING, now + _NOISY_SECONDS
            else:
                self._mode, self._until, self._missing = _Mode.FULL, now + _FULL_SECONDS, loss
        elif now >= self._until or loss < self._missing / 2:
            self._mode, self._until, self._bad_samples = _Mode.REPAIRING, -inf, _BAD_SAMPLES - 1
        if self._mode is not before:
            _log.debug("%s, at a loss of %.3f with %.3f missing", self._mode.name, loss, missing)
