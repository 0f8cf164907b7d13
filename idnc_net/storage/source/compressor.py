"""Chooses how hard to compress: not at all where data does not shrink or the link is faster."""

import time

from idnc_net.protocol.wire.headers import Buffer
from idnc_net.storage.format.compression import STORED, compress

_BEST, _FAST = 3, 1
# Below this gain, unpacking costs the receivers more than the bytes do.
_WORTHWHILE = 0.97
# A 32nd of the data is enough to tell noise from text.
_SAMPLE_BYTES = 1024
_SAMPLE_STRIDE = 32 << 10
# A sample misses what repeats only far apart, so one piece in this many is tried whole anyway.
_TRY_EVERY = 64
# A link's rate is a guess at first, and this much takes a fifth of a second at the best level.
_UNHURRIED_BYTES = 32 << 20
# Airtime counts too, so a lower level must be this many times quicker.
_MARGIN = 1.5


class Compressor:
    """For one thread at a time."""

    def __init__(self, enabled: bool) -> None:
        self.saved = 0
        self._enabled = enabled
        self._speeds = {_BEST: 150e6, _FAST: 250e6}  # bytes a second, until measured
        self._ratio = 0.5
        self._seen = self._skipped = 0
        self._shrank = True

    def pack(self, data: Buffer, rate: float) -> tuple[int, bytes | None]:
        """The level, and unless that is STORED, the packed data. `rate` is in bytes a second."""
        if not self._enabled:
            return STORED, None
        level, self._skipped = self._level(rate), self._skipped + 1
        if self._skipped >= _TRY_EVERY:
            level = level or _FAST
        elif level == STORED or not (self._shrank or _promising(data)):
            return STORED, None
        began = time.thread_time()
        packed = compress(data, level)
        speed = len(data) / max(1e-6, time.thread_time() - began)
        self._seen, self._skipped = self._seen + len(data), 0
        self._shrank = len(packed) < len(data) * _WORTHWHILE
        if not self._shrank:
            return STORED, None
        self._speeds[level] += (speed - self._speeds[level]) / 4
        self._ratio += (len(packed) / len(data) - self._ratio) / 4
        self.saved += len(data) - len(packed)
        return level, packed

    def _level(self, rate: float) -> int:
        if self._seen < _UNHURRIED_BYTES:
            return _BEST
        best, fast = (min(self._speeds[level], rate / self._ratio) for level in (_BEST, _FAST))
        if rate > _MARGIN * fast:
            return STORED
        return _FAST if fast > _MARGIN * best else _BEST


def _promising(data: Buffer) -> bool:
    starts = range(0, len(data), _SAMPLE_STRIDE)
    sample = b"".join(data[at : at + _SAMPLE_BYTES] for at in starts)
    return len(compress(sample, _FAST)) < len(sample) * (1 + _WORTHWHILE) / 2
