"""Lists the chunks of a transfer's files, and makes sure that they stay what was listed."""

import os
import stat
import time
from array import array
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from idnc_net.protocol.wire.headers import Buffer, joined
from idnc_net.storage.disk import Cancellation, Signature, signature
from idnc_net.storage.format import chunking
from idnc_net.storage.format.catalog import Catalog, Extent
from idnc_net.storage.format.chunking import DIGEST_SIZE, READ_BYTES, Chunker
from idnc_net.storage.format.digest_index import Numbers
from idnc_net.storage.format.outline import Outline
from idnc_net.storage.source.reader import FileReader

# One step's share: about 20 ms of small files, and a record of at most 60 kB.
_STEP_CHUNKS = 2048
# Zeros are passed this many times more quickly than data is cut and hashed.
_ZEROS_SPEEDUP = 16
# A write within one tick of a file system's clock may leave the times as they were.
_FINE_TICK_NS, _COARSE_TICK_NS = 50_000_000, 2_000_000_000
# A file whose times keep changing is being written, or would be hashed for ever.
_MAX_RECHECKS = 8


class Listing(NamedTuple):
    """One file's chunks, kept from one transfer to the next."""

    signature: Signature
    chunk_size: int
    lengths: "array[int]"
    digests: bytearray


DigestMemory = dict[bytes, Listing]


class Indexer:
    """For one worker thread at a time."""

    def __init__(
        self,
        outline: Outline,
        origins: Sequence[tuple[bytes, Signature]],
        catalog: Catalog,
        memory: DigestMemory | None,
        cancellation: Cancellation,
    ) -> None:
        self.signatures = [scanned for _, scanned in origins]
        self._paths = [path for path, _ in origins]
        self._outline = outline
        self._catalog = catalog
        self._memory = memory
        self._cancellation = cancellation
        self._reader = FileReader(self._paths)
        self._chunker = Chunker(outline.chunk_size)
        self._file = self._offset = 0
        self._listing: Listing | None = None  # of the current file, to remember it
        self._recalled = 0, 0  # how many of a remembered file's lengths and digest bytes are out
        # What the last step has read needs no check. By file: each piece's offset, and its bytes.
        self._fresh: dict[int, list[tuple[int, memoryview]]] = {}
        self._rechecks: Counter[int] = Counter()

    def step(self, share: int) -> tuple[list[int], bytes]:
        """Add about `share` bytes to the catalog, and return their lengths and digests."""
        lengths: list[int] = []
        digests: list[Buffer] = []
        self._fresh, suspects = {}, set()
        while share > 0 and len(lengths) < _STEP_CHUNKS and self._file < len(self._paths):
            self._cancellation.check()
            if not self._recall(lengths, digests):
                share -= self._cut(lengths, digests)
                status = self._reader.status(self._file)
                if signature(status) != self.signatures[self._file]:
                    self._require_same_time(self._file, status)
                    suspects.add(self._file)
                self._remember(status)
            if self._offset == self._outline.files[self._file].size:
                self._file, self._offset, self._recalled = self._file + 1, 0, (0, 0)
        listed = b"".join(digests)
        self._catalog.add_chunks(lengths, listed)
        self.recheck(suspects)
        return lengths, listed

    def _cut(self, lengths: list[int], digests: list[Buffer]) -> int:
        file, chunk_size = self._file, self._outline.chunk_size
        descriptor, size = self._reader.descriptors.get(file), self._outline.files[file].size
        try:
            cut = self._chunker.cut(descriptor, self._offset, size)
        except EOFError:
            raise self._reader.failure(file) from None
        except OSError as error:
            raise self._reader.unreadable(file, error) from None
        if cut.digests:
            self._fresh.setdefault(file, []).append((self._offset, cut.data))
        self._recalled = 0, 0
        if not self._offset and self._memory is not None:
            self._listing = Listing(self.signatures[file], chunk_size, array("i"), bytearray())
        if self._listing:
            self._listing.lengths.extend(cut.lengths)
            self._listing.digests.extend(cut.digests)
        lengths += cut.lengths
        digests.append(cut.digests)
        self._offset = cut.end
        data_bytes = sum([length for length in cut.lengths if length > 0])
        return max(data_bytes, READ_BYTES // _ZEROS_SPEEDUP * (cut.end < size))

    def _remember(self, status: os.stat_result) -> None:
        if not self._listing or self._memory is None:
            return
        stamps = status.st_mtime_ns, status.st_ctime_ns
        tick = _FINE_TICK_NS if status.st_mtime_ns % 10**7 else _COARSE_TICK_NS
        young = any(abs(time.time_ns() - stamp) < tick for stamp in stamps)
        if young or signature(status) != self._listing.signature:
            self._listing = None
        elif self._offset == self._outline.files[self._file].size:
            if stat.S_ISREG(status.st_mode):  # nothing tells that a disk has changed
                self._memory[self._paths[self._file]] = self._listing
            self._listing = None

    def _recall(self, lengths: list[int], digests: list[Buffer]) -> bool:
        listing = self._memory.get(self._paths[self._file]) if self._memory else None
        expected = self.signatures[self._file], self._outline.chunk_size
        done, at = self._recalled
        if listing is None or listing[:2] != expected or (self._offset and not done):
            return False
        more = listing.lengths[done : done + _STEP_CHUNKS]
        end = at + DIGEST_SIZE * sum(length > 0 for length in more)
        lengths += more
        digests.append(listing.digests[at:end])
        self._offset += sum(map(abs, more))
        self._recalled = done + len(more), end
        return True

    def read(self, chunks: Numbers) -> Buffer:
        """Ascending chunks' bytes, end to end, exactly as they were listed."""
        parts = []
        for file, offset, length in self._catalog.extents(chunks):
            end = offset + length
            for start, data in self._fresh.get(file, ()):
                if start <= offset < min(end, start + len(data)):
                    parts.append(data[offset - start : end - start])
                    offset += len(parts[-1])
            if offset < end:
                return self._reread(chunks)
        return joined(parts)

    def _reread(self, chunks: Numbers) -> bytes:
        self._cancellation.check()
        data = b"".join(map(self._reader.read, self._catalog.extents(chunks)))
        if (changed := self._catalog.first_mismatch(chunks, [data])) is not None:
            file = self._catalog.files.item(chunks[changed])
            if self._memory:
                self._memory.pop(self._paths[file], None)
            raise self._reader.failure(file)
        return data

    def _require_same_time(self, file: int, status: os.stat_result) -> None:
        """What had no digest yet when the file was written cannot be compared."""
        if status.st_mtime_ns != self._outline.files[file].mtime_ns:
            raise self._reader.failure(file)

    def recheck(self, files: Iterable[int]) -> None:
        """These files' times have changed. That matters only if their content has too."""
        catalog = self._catalog
        for file in files:
            status = self._reader.status(file)
            if signature(status) == self.signatures[file]:
                continue
            self._rechecks[file] += 1
            resized = status.st_size != self._outline.files[file].size
            if resized or self._rechecks[file] > _MAX_RECHECKS:
                raise self._reader.failure(file)
            if file >= self._file:
                self._require_same_time(file, status)
            for chunk in catalog.chunks_of(file):
                if catalog.lengths[chunk] > 0:
                    self._reread(np.array([chunk]))
                else:
                    self._require_zeros(catalog.extent(chunk))
            self.signatures[file] = signature(status)

    def _require_zeros(self, extent: Extent) -> None:
        file, start, length = extent
        for offset in chunking.data_offsets(self._reader.descriptors.get(file), start, length):
            self._cancellation.check()
            data = self._reader.read(Extent(file, offset, min(READ_BYTES, start + length - offset)))
            if data != bytes(len(data)):
                raise self._reader.failure(file)

    def close(self) -> None:
        self._reader.close()
