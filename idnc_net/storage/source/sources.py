"""A sender's blocks: from files, hashed just ahead of the sending, or from a pipe."""

import os
import select
import time
from collections.abc import Sequence
from concurrent.futures import Executor, Future

from idnc_net.errors import TransferError, UsageError, describe
from idnc_net.protocol.contracts import Demand, Source
from idnc_net.protocol.wire.headers import Buffer
from idnc_net.storage.disk import Cancellation, Descriptors, explained, is_ready, signature
from idnc_net.storage.format import manifest, records
from idnc_net.storage.format.layout import CHUNK_BYTES, Layout, digests_per_block
from idnc_net.storage.format.manifest import Entry, Kind
from idnc_net.storage.ring import Ring
from idnc_net.storage.source.scan import Tree
from idnc_net.text import printable

# Hashing runs this far ahead, so that sending finds the data still in the page cache.
_HASH_AHEAD_BYTES = 128 << 20
# One job's share, in bytes and in chunks: about 10 ms of either.
_JOB_BYTES, _JOB_CHUNKS = 24 << 20, 1024
_CHANGE_CHECK_PERIOD = 0.2
# A piece of a stream ends when the input pauses this long, or at the latest after this long.
_PAUSE_MS, _PIECE_SECONDS = 2, 0.02


def _describe(entries: Sequence[Entry], block_size: int) -> tuple[bytes, Layout]:
    try:
        manifest.check(entries)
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
        if not self._hashing and (demand.preparing or ahead < _HASH_AHEAD_BYTES):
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


class StreamSource(Source):
    """Reads no further than the ring holds, which passes back-pressure on to the writer."""

    def __init__(
        self, descriptor: int, name: str | None, block_size: int, workers: Executor
    ) -> None:
        # A name identifies a stream to a restarted `--to` receiver. Without one, the time does.
        entry = Entry(Kind.STREAM, os.fsencode(name or "stdin"), 0o644, None)
        entry = entry if name else entry._replace(mtime_ns=time.time_ns())
        self._manifest, layout = _describe([entry], block_size)
        self.offer = layout.offer()
        self.meta_ready = self.oldest = self.data_ready = layout.data_start
        self.size = 0
        self.ended = False
        self._descriptor = descriptor
        self._workers = workers
        self._ring = Ring(block_size)
        self._reading: Future[tuple[int, bytes]] | None = None
        self._cancellation = Cancellation()
        self._drained = False

    def read(self, first: int, count: int) -> Buffer:
        if first < self.meta_ready:
            size = self.offer.block_size
            return self._manifest[first * size : (first + count) * size]
        return self._ring.get(first, count)

    def advance(self, now: float, demand: Demand) -> None:
        if self._reading and self._reading.done():
            length, record = self._reading.result()
            end = self.data_ready + len(record) // self.offer.block_size
            if end - self._ring.blocks > demand.floor:
                return
            self._ring.put(self.data_ready, record)
            self._reading, self.data_ready = None, end
            self.oldest = max(self.oldest, end - self._ring.blocks)
            self.size += length
            self.ended = not length
        if not self._reading and not self.ended:
            self._reading = self._workers.submit(self._read_piece, self.data_ready)

    def _read_piece(self, position: int) -> tuple[int, bytes]:
        """The next record. An empty one ends the stream."""
        piece, deadline = bytearray(), None
        with explained("read the input"):
            while len(piece) < CHUNK_BYTES and not self._drained:
                if deadline is None:
                    self._cancellation.wait_for(self._descriptor, select.POLLIN)
                    deadline = time.monotonic() + _PIECE_SECONDS
                elif time.monotonic() > deadline or not is_ready(
                    self._descriptor, select.POLLIN, _PAUSE_MS
                ):
                    break
                data = os.read(self._descriptor, CHUNK_BYTES - len(piece))
                piece += data
                self._drained = not data
        return len(piece), records.pack(position, piece, self.offer.block_size)

    def close(self) -> None:
        self._cancellation.set()
