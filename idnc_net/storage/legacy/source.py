"""A sender's blocks in format 1: from files, hashed just ahead of the sending, or from a pipe."""

from collections.abc import Sequence
from concurrent.futures import Executor, Future

import numpy as np
from numpy.typing import NDArray

from idnc_net.errors import TransferError, UsageError
from idnc_net.protocol.contracts.source import Demand, Source
from idnc_net.protocol.wire.headers import Blocks, Buffer
from idnc_net.protocol.wire.xor_packets import Stretch
from idnc_net.storage.disk import Cancellation
from idnc_net.storage.format import manifest, records
from idnc_net.storage.format.catalog import Extent
from idnc_net.storage.format.manifest import Entry
from idnc_net.storage.legacy.layout import Layout, digests_per_block
from idnc_net.storage.source.block_cache import BlockCache
from idnc_net.storage.source.guard import ChangeGuard
from idnc_net.storage.source.origin import Origin
from idnc_net.storage.source.reader import FileReader
from idnc_net.storage.source.scan import Tree
from idnc_net.storage.source.stream import StreamInput, StreamSource

FORMAT = 1
# Hashing runs this far ahead, so that sending finds the data still in the page cache.
_HASH_AHEAD_BYTES = 128 << 20
# One job's share, in bytes and in chunks: about 10 ms of either.
_JOB_BYTES, _JOB_CHUNKS = 24 << 20, 1024
# Blocks are fetched in pieces as large as format 2's frames.
_PIECE_BYTES = 1 << 20
# Holds the pieces that are read ahead, and most of the span of repairs behind them.
_CACHE_BYTES = 20 << 20


def _describe(entries: Sequence[Entry], block_size: int) -> tuple[bytes, Layout]:
    try:
        record = records.pack(0, manifest.pack(entries), block_size)
    except TransferError as error:
        raise UsageError(str(error)) from None
    return record, Layout(entries, block_size, len(record) // block_size)


class _RawFiles:
    """For one worker thread at a time. A file whose times have changed counts as changed."""

    def __init__(self, layout: Layout, origins: list[Origin], cancellation: Cancellation) -> None:
        self._layout, self._cancellation = layout, cancellation
        self._reader = FileReader(origins)
        self._guard = ChangeGuard(self._reader)
        self._digests = bytearray()

    def _read(self, file: int, offset: int, length: int) -> bytes:
        self._cancellation.check()
        data = self._reader.read(Extent(file, offset, length))
        if not self._guard.check(file):
            raise self._reader.changed(file)
        return data

    def load(self, piece: int) -> Buffer:
        layout, size = self._layout, self._layout.block_size
        first, parts = layout.data_start + piece * (_PIECE_BYTES // size), []
        for file, block, count in layout.pieces(
            first, min(_PIECE_BYTES // size, layout.end - first)
        ):
            length = min(count * size, layout.files[file].size - block * size)
            parts.append(self._read(file, block * size, length).ljust(count * size, b"\0"))
        return b"".join(parts)

    def _digest(self, chunk: int) -> bytes:
        return records.digest(self._read(*self._layout.chunk(chunk)[:3]))

    def hash_more(self) -> bytes:
        """The digests of the next chunks."""
        layout, start, budget = self._layout, len(self._digests), _JOB_BYTES
        first = start // records.DIGEST_SIZE
        for number in range(first, min(layout.chunks, first + _JOB_CHUNKS)):
            file, offset, length, _, _ = layout.chunk(number)
            if not offset:
                self._guard.begin(file)
            self._digests += self._digest(number)
            if offset + length == layout.files[file].size and self._guard.finish(file):
                self._compare(file)
            for earlier in self._guard.last_doubts() if number + 1 == layout.chunks else ():
                self._compare(earlier)
            if (budget := budget - length) <= 0:
                break
        return bytes(self._digests[start:])

    def _compare(self, file: int) -> None:
        for chunk in self._layout.chunks_of(file):
            at = chunk * records.DIGEST_SIZE
            if self._digest(chunk) != self._digests[at : at + records.DIGEST_SIZE]:
                raise self._reader.changed(file)

    def close(self) -> None:
        self._guard.close()
        self._reader.close()


class RawFileSource(Source):
    """A file's digests are published only if it was unchanged after they were computed."""

    def __init__(self, tree: Tree, block_size: int, workers: Executor) -> None:
        self._manifest, self._layout = _describe(tree.entries, block_size)
        layout = self._layout
        self.offer = layout.offer()
        self.meta_ready = layout.manifest_blocks
        self.oldest, self.data_ready, self.size = layout.data_start, layout.end, layout.size
        origins = [tree.origins[entry.path] for entry in layout.files]
        self._workers = workers
        self._cancellation = Cancellation()
        self._hasher = _RawFiles(layout, origins, self._cancellation)
        loader = _RawFiles(layout, origins, self._cancellation)
        self._cache = BlockCache(layout.data_start, block_size, loader, workers)
        self._pieces_end = layout.data_start
        self._digests = bytearray()
        self._hashing: Future[bytes] | None = None

    def _cover(self, block: int) -> None:
        """Pieces are named only as far as they are asked for, since 16 TiB would have millions."""
        step, end = _PIECE_BYTES // self._layout.block_size, self._layout.end
        if self._pieces_end < min(end, block + 8 * step):
            ends = np.arange(self._pieces_end, min(end, block + 64 * step), step) + step
            self._cache.extend(np.minimum(ends, end))
            self._pieces_end = int(ends[-1])

    def at_hand(self, blocks: Blocks) -> NDArray[np.bool_]:
        self._cover(int(blocks.max(initial=0)))
        return self._cache.at_hand(blocks)

    def read(self, first: int, count: int) -> Buffer:
        if first < self._layout.data_start:
            return b"".join(map(self._meta_block, range(first, first + count)))
        return self._cache.read(first, count)

    def in_memory(self, first: int, end: int) -> list[Stretch]:
        return self._cache.in_memory(first, end)

    def _meta_block(self, block: int) -> bytes:
        size, page = self._layout.block_size, block - self._layout.manifest_blocks
        if page < 0:
            return self._manifest[block * size : (block + 1) * size]
        length = digests_per_block(size) * records.DIGEST_SIZE
        return records.pack(block, self._digests[page * length : (page + 1) * length], size)

    def advance(self, now: float, demand: Demand) -> None:
        layout = self._layout
        self._cache.advance(_CACHE_BYTES)
        if self._hashing and self._hashing.done():
            self._digests += self._hashing.result()
            self._hashing = None
        hashed = len(self._digests) // records.DIGEST_SIZE
        if hashed == layout.chunks:
            self.meta_ready = layout.data_start
            return
        self.meta_ready = layout.manifest_blocks + hashed // digests_per_block(layout.block_size)
        ahead = (layout.chunk(hashed).first_block - demand.cursor) * layout.block_size
        if demand.needs and not self._hashing and (demand.preparing or ahead < _HASH_AHEAD_BYTES):
            self._hashing = self._workers.submit(self._hasher.hash_more)

    def close(self) -> None:
        self._cancellation.set()
        self._cache.close()
        hasher, job, self._hashing = self._hasher, self._hashing, None
        if job:
            job.add_done_callback(lambda _: hasher.close())
        else:
            hasher.close()


class RawStreamSource(StreamSource):
    def __init__(
        self, entries: Sequence[Entry], block_size: int, stream: StreamInput, workers: Executor
    ) -> None:
        record, layout = _describe(entries, block_size)
        super().__init__(record, layout.offer(), stream, workers)

    def _bodies(self, ready: list[bytes], rate: float) -> list[bytes]:
        return ready
