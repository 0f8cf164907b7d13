"""Chooses how hard to compress: not at all where data does not shrink or the link is faster.

Compressing is most of a sender's work, so the pieces of one job are shared among a few threads.
"""

import os
import time
from collections import deque
from collections.abc import Sequence
from concurrent.futures import Executor, Future
from contextlib import suppress
from typing import NamedTuple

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
_FIRST_BYTES = 32 << 20
# Airtime counts too, so a lower level must be this many times quicker.
_MARGIN = 1.5
# Four fill a link of 1 Gbit/s, and each needs about this much to be worth waking.
_MOST_THREADS, _BYTES_A_THREAD = 4, 1 << 20


class _Task(NamedTuple):
    data: Buffer
    level: int
    result: Future[tuple[bytes, float]]  # and the CPU time that it took


def compress_tightly(data: Buffer, level: int) -> bytes:
    """zstd leaves its result in a buffer as large as the data, which a cache should not keep."""
    return bytes(memoryview(compress(data, level)))


def _work_off(tasks: deque[_Task]) -> None:
    with suppress(IndexError):
        while True:
            data, level, result = tasks.popleft()
            began = time.thread_time()
            try:
                result.set_result((compress_tightly(data, level), time.thread_time() - began))
            except Exception as error:
                result.set_exception(error)


class Compressor:
    """For one job at a time."""

    def __init__(self, enabled: bool, workers: Executor) -> None:
        self.saved = 0
        self._enabled, self._workers = enabled, workers
        self._speeds = {_BEST: 150e6, _FAST: 250e6}  # bytes a second, until measured
        self._cores = len(os.sched_getaffinity(0))
        self._ratio = 0.5
        self._seen = self._skipped = 0
        self._shrank = True

    def pack(self, pieces: Sequence[Buffer], rate: float) -> list[tuple[int, Buffer]]:
        """Each piece's level, and its bytes at that level. `rate` is in bytes a second."""
        tasks = [_Task(data, self._choose(data, rate), Future()) for data in pieces]
        queue = deque(task for task in tasks if task.level != STORED)
        threads = sum(len(task.data) for task in queue) // _BYTES_A_THREAD
        for _ in range(min(threads, _MOST_THREADS, self._cores) - 1):
            self._workers.submit(_work_off, queue)
        _work_off(queue)  # so it never waits for a helper that has not begun
        return list(map(self._judge, tasks))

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

    def _judge(self, task: _Task) -> tuple[int, Buffer]:
        data, level, result = task
        if level == STORED:
            return STORED, data
        packed, seconds = result.result()
        self._shrank = len(packed) < len(data) * _WORTHWHILE
        if not self._shrank:
            return STORED, data
        self._speeds[level] += (len(data) / max(1e-6, seconds) - self._speeds[level]) / 4
        self._ratio += (len(packed) / len(data) - self._ratio) / 4
        self.saved += len(data) - len(packed)
        return level, packed

    def _level(self, rate: float) -> int:
        if self._seen < _FIRST_BYTES:
            return _BEST
        cores = max(1, min(_MOST_THREADS, self._cores - 1))  # one is busy sending
        best, fast = (min(self._speeds[at] * cores, rate / self._ratio) for at in (_BEST, _FAST))
        if rate > _MARGIN * fast:
            return STORED
        return _FAST if fast > _MARGIN * best else _BEST


def _promising(data: Buffer) -> bool:
    starts = range(0, len(data), _SAMPLE_STRIDE)
    sample = b"".join(data[at : at + _SAMPLE_BYTES] for at in starts)
    return len(compress(sample, _FAST)) < len(sample) * (1 + _WORTHWHILE) / 2
