"""A sender's blocks: from files, hashed just ahead of the sending, or from a pipe."""

import os
from collections.abc import Sequence
from concurrent.futures import Executor, Future

from idnc_net.errors import TransferError, UsageError, describe
from idnc_net.protocol.contracts.source import Demand, Source
from idnc_net.protocol.wire.headers import Buffer
from idnc_net.storage.disk import Descriptors, signature
from idnc_net.storage.format import manifest, records
from idnc_net.storage.format.manifest import Entry
from idnc_net.storage.legacy.layout import Layout, digests_per_block
from idnc_net.storage.source.scan import Tree
from idnc_net.storage.source.stream import StreamInput, StreamSource
from idnc_net.text import printable

FORMAT = 1
# Hashing runs this far ahead, so that sending finds the data still in the page cache.
_HASH_AHEAD_BYTES = 128 << 20
# One job's share, in bytes and in chunks: about 10 ms of either.
_JOB_BYTES, _JOB_CHUNKS = 24 << 20, 1024
_CHANGE_CHECK_PERIOD = 0.2


def _describe(entries: Sequence[Entry], block_size: int) -> tuple[bytes, Layout]:
    try:
        record = records.pack(0, manifest.pack(entries), block_size)
    except TransferError as error:
        raise UsageError(str(error)) from None
    return record, Layout(entries, block_size, len(record) // block_size)


class FileSource(Source):
    """A file's digests are published only if it was unchanged after they were computed."""

    def __init__(self, tree: Tree, block_size: int, workers: Executor) -> None:
        self._manifest, self._layout = _describe(tree.entries, block_size)
        layout = self._layout
        self.offer = layout.offer()
        self.meta_ready = layout.manifest_blocks
        self.oldest, self.data_ready, self.size = layout.data_start, layout.end, layout.size
        self._origins = [tree.origins[entry.path] for entry in layout.files]
        self._workers = workers
        self._descriptors = Descriptors(self._open)
        self._digests = bytearray()
        self._hashing: Future[bytes] | None = None
        self._checked_at, self._unchecked = 0.0, False

    def _changed(self, file: int, how: str = "changed") -> TransferError:
        return TransferError(f"{printable(self._origins[file][0])} {how} while it was being sent")

    def _open(self, file: int) -> int:
        try:
            descriptor = os.open(self._origins[file][0], os.O_RDONLY | os.O_NONBLOCK)
        except FileNotFoundError:
            raise self._changed(file, "vanished") from None
        except OSError as error:
            raise self._changed(file, f"could not be opened ({describe(error)})") from None
        if signature(os.fstat(descriptor)) != self._origins[file][1]:
            os.close(descriptor)
            raise self._changed(file)
        return descriptor

    def _check(self, file: int, descriptor: int) -> None:
        status = os.fstat(descriptor)
        if signature(status) != self._origins[file][1]:
            raise self._changed(file, "changed" if status.st_nlink else "vanished")

    def _read(self, file: int, descriptor: int, offset: int, length: int) -> bytes:
        try:
            data = os.pread(descriptor, length, offset)
        except OSError as error:
            raise self._changed(file, f"could not be read ({describe(error)})") from None
        if len(data) != length:
            raise self._changed(file)
        return data

    def read(self, first: int, count: int) -> Buffer:
        layout, size = self._layout, self._layout.block_size
        if first < layout.data_start:
            return b"".join(map(self._meta_block, range(first, first + count)))
        parts, self._unchecked = [], True
        for file, within, taken in layout.pieces(first, count):
            length = min(taken * size, layout.files[file].size - within * size)
            data = self._read(file, self._descriptors.get(file), within * size, length)
            parts.append(data.ljust(taken * size, b"\0"))
        return b"".join(parts)

    def _meta_block(self, block: int) -> bytes:
        size, page = self._layout.block_size, block - self._layout.manifest_blocks
        if page < 0:
            return self._manifest[block * size : (block + 1) * size]
        length = digests_per_block(size) * records.DIGEST_SIZE
        return records.pack(block, self._digests[page * length : (page + 1) * length], size)

    def advance(self, now: float, demand: Demand) -> None:
        layout = self._layout
        if self._unchecked and now - self._checked_at >= _CHANGE_CHECK_PERIOD:
            self._checked_at, self._unchecked = now, False
            for file, descriptor in self._descriptors.open.items():
                self._check(file, descriptor)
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
            self._hashing = self._workers.submit(self._hash, hashed)

    def _hash(self, first: int) -> bytes:
        digests, budget = [], _JOB_BYTES
        descriptors = Descriptors(self._open)
        try:
            for number in range(first, min(self._layout.chunks, first + _JOB_CHUNKS)):
                file, offset, length, _, _ = self._layout.chunk(number)
                descriptor = descriptors.get(file)
                digests.append(records.digest(self._read(file, descriptor, offset, length)))
                self._check(file, descriptor)
                if (budget := budget - length) <= 0:
                    break
        finally:
            descriptors.close()
        return b"".join(digests)

    def close(self) -> None:
        self._descriptors.close()


class RawStreamSource(StreamSource):
    def __init__(
        self, entries: Sequence[Entry], block_size: int, stream: StreamInput, workers: Executor
    ) -> None:
        record, layout = _describe(entries, block_size)
        super().__init__(record, layout.offer(), stream, workers)

    def _body(self, piece: bytes, rate: float) -> bytes:
        return piece
