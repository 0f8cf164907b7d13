"""Keeps a stream's blocks in a temporary file, so that they can be sent in several rounds."""

import os
import tempfile
from concurrent.futures import Executor, Future

import numpy as np
from numpy.typing import NDArray

from idnc_net.protocol.contracts.source import Demand, Savings, Source
from idnc_net.protocol.wire.headers import Blocks, Buffer
from idnc_net.storage.disk import explained, write_at
from idnc_net.storage.ring import RING_BYTES
from idnc_net.storage.source.block_cache import BlockCache

_PIECE_BYTES = 1 << 20
# A few stripes. The rest comes back from the page cache.
_CACHE_BYTES = 8 << 20


class _Tape:
    def __init__(self) -> None:
        self._task = f"keep the stream in {tempfile.gettempdir()} for further rounds"
        with explained(self._task):
            self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        self._offsets = [0]

    def append(self, data: bytes) -> bytes:
        with explained(self._task):
            write_at(self._file.fileno(), data, self._offsets[-1])
        self._offsets.append(self._offsets[-1] + len(data))
        return data

    def load(self, piece: int) -> Buffer:
        start, end = self._offsets[piece : piece + 2]
        with explained(self._task):
            return os.pread(self._file.fileno(), end - start, start)

    def close(self) -> None:
        self._file.close()


class TapedSource(Source):
    """A stream's block is ready once it is on the tape. Closing leaves the stream open."""

    def __init__(self, stream: Source, workers: Executor) -> None:
        self.offer, self.meta_ready = stream.offer, stream.meta_ready
        self.oldest = self.data_ready = stream.data_ready
        self.size, self.ended = 0, False
        self._stream, self._workers, self._tape = stream, workers, _Tape()
        self._cache = BlockCache(self.oldest, self.offer.block_size, self._tape, workers)
        self._writing: Future[bytes] | None = None

    def at_hand(self, blocks: Blocks) -> NDArray[np.bool_]:
        return self._cache.at_hand(blocks)

    def read(self, first: int, count: int) -> Buffer:
        return (self._stream if first < self.oldest else self._cache).read(first, count)

    def advance(self, now: float, demand: Demand) -> None:
        stream, size = self._stream, self.offer.block_size
        if self._writing and self._writing.done():
            data, self._writing = self._writing.result(), None
            self.data_ready += len(data) // size
            self._cache.add(self.data_ready, data)
        self._cache.advance(_CACHE_BYTES)
        stream.advance(now, demand._replace(floor=self.data_ready))
        count = min(stream.data_ready - self.data_ready, _PIECE_BYTES // size)
        if count and not self._writing and (self.data_ready - demand.floor) * size < RING_BYTES:
            data = bytes(stream.read(self.data_ready, count))
            self._writing = self._workers.submit(self._tape.append, data)
        self.size, self.ended = stream.size, stream.ended and not count

    def savings(self) -> Savings:
        return self._stream.savings()

    def close(self) -> None:
        cache, job, self._writing = self._cache, self._writing, None
        if job:
            job.add_done_callback(lambda _: cache.close())
        else:
            cache.close()
