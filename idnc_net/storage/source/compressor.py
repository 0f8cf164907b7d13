"""Chooses how hard to compress: not at all where data does not shrink or the link is faster."""

import os
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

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
# Threads for one job's frames, of which there are about five. These fill a gigabit link.
_MOST_LANES = 3


class Compressor:
    """For one thread at a time."""

    def __init__(self, enabled: bool) -> None:
        self.saved = 0
        self._enabled = enabled
        self._speeds = {_BEST: 150e6, _FAST: 250e6}  # bytes a second, until measured
        self._ratio = 0.5
        self._seen = self._skipped = 0
        self._shrank = True
        self._lanes = min(_MOST_LANES, os.cpu_count() or 1)
        self._threads = ThreadPoolExecutor(self._lanes, "idnc-zstd")  # they end with this object

    def pack(self, pieces: Sequence[Buffer], rate: float) -> list[tuple[int, bytes | None]]:
        """Each one's level, and unless that is STORED, its packed data. `rate` is in bytes."""
        levels = [self._choose(piece, rate) for piece in pieces]
        lanes = min(self._lanes, sum(level != STORED for level in levels))
        tries = (self._threads.map if lanes > 1 else map)(_timed, pieces, levels)
        return [
            self._judge(len(piece), level, packed, seconds / lanes) if packed else (STORED, None)
            for piece, level, (packed, seconds) in zip(pieces, levels, tries, strict=True)
        ]

    def _choose(self, data: Buffer, rate: float) -> int:
        if not self._enabled:
            return STORED
        level, self._skipped = self._level(rate), self._skipped + 1
        if self._skipped >= _TRY_EVERY:
            level = level or _FAST
        elif level == STORED or not (self._shrank or _promising(data)):
            return STORED
        self._seen, self._skipped = self._seen + len(data), 0
        return level

    def _judge(
        self, size: int, level: int, packed: bytes, seconds: float
    ) -> tuple[int, bytes | None]:
        self._shrank = len(packed) < size * _WORTHWHILE
        if not self._shrank:
            return STORED, None
        self._speeds[level] += (size / max(1e-6, seconds) - self._speeds[level]) / 4
        self._ratio += (len(packed) / size - self._ratio) / 4
        self.saved += size - len(packed)
        return level, packed

    def _level(self, rate: float) -> int:
        if self._seen < _UNHURRIED_BYTES:
            return _BEST
        best, fast = (min(self._speeds[level], rate / self._ratio) for level in (_BEST, _FAST))
        if rate > _MARGIN * fast:
            return STORED
        return _FAST if fast > _MARGIN * best else _BEST


def _timed(data: Buffer, level: int) -> tuple[bytes, float]:
    if level == STORED:
        return b"", 0.0
    began = time.thread_time()
    return compress(data, level), time.thread_time() - began


def _promising(data: Buffer) -> bool:
    starts = range(0, len(data), _SAMPLE_STRIDE)
    sample = b"".join(data[at : at + _SAMPLE_BYTES] for at in starts)
    return len(compress(sample, _FAST)) < len(sample) * (1 + _WORTHWHILE) / 2
