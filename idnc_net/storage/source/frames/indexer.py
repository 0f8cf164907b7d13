"""Lists the chunks of a transfer's files, in order and a step at a time.

Unused ranges and holes are listed without being read, and so is whatever an earlier transfer has
listed of an unchanged file. What was read lately stays in memory, so that packing it into frames
takes no second read.
"""

from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from operator import itemgetter

from idnc_net.protocol.wire.headers import Buffer, joined
from idnc_net.storage.disk import Cancellation
from idnc_net.storage.format import chunking
from idnc_net.storage.format.catalog import Catalog, Extent
from idnc_net.storage.format.chunking import MAX_ZEROS, READ_BYTES, Chunker
from idnc_net.storage.format.digest_index import Numbers
from idnc_net.storage.format.outline import Outline
from idnc_net.storage.source.frames.chunk_reader import ChunkReader, DigestMemory
from idnc_net.storage.source.guard import ChangeGuard
from idnc_net.storage.source.scan import Tree

# One step's share: about 20 ms of small files, and a record of at most 60 kB.
_STEP_CHUNKS = 2048
# Zeros are passed this many times more quickly than data is cut and hashed.
_ZEROS_SPEEDUP = 16
# What keeping a read costs beside its bytes, which bounds the reads of tiny files too.
_READ_COST = 512
_PLACE = itemgetter(0, 1)


@dataclass
class Listed:
    """One step's chunks, as a record lists them."""

    lengths: list[int] = field(default_factory=list)
    digests: bytearray = field(default_factory=bytearray)
    unused: list[int] = field(default_factory=list)


class Indexer:
    """For one worker thread at a time."""

    def __init__(
        self,
        outline: Outline,
        tree: Tree,
        catalog: Catalog,
        memory: DigestMemory | None,
        cancellation: Cancellation,
    ) -> None:
        self._outline = outline
        self._origins = [tree.origins[entry.path] for entry in outline.files]
        self._unused = tree.unused
        self._catalog = catalog
        self._memory = memory
        self._cancellation = cancellation
        self._chunks = ChunkReader(catalog, self._origins, memory, cancellation)
        self._guard = ChangeGuard(self._chunks.files)
        self._chunker = Chunker(outline.chunk_size)
        self._file = self._offset = 0
        self._guarded = False  # some of the current file has been read
        self._remembered: dict[int, tuple[Sequence[int], bytes]] | None = None  # of that file
        self._recent: list[tuple[int, int, memoryview]] = []  # each read's file, offset and bytes
        self._recent_bytes = 0

    def step(self, share: int) -> Listed:
        """Add about `share` bytes to the catalog."""
        listed, doubted, files = Listed(), [], self._outline.files
        while share > 0 and len(listed.lengths) < _STEP_CHUNKS and self._file < len(files):
            self._cancellation.check()
            if not self._offset:
                self._recall_file()
            share -= self._list_next(listed)
            if self._offset == files[self._file].size:
                if self._guarded and self._guard.finish(self._file):
                    doubted.append(self._file)
                self._file, self._offset, self._guarded = self._file + 1, 0, False
        self._catalog.add_chunks(listed.lengths, bytes(listed.digests), listed.unused)
        for file in doubted:
            self._chunks.compare(file)
        for file in self._guard.last_doubts() if self._catalog.complete else ():
            self._chunks.compare(file)
        return listed

    def _recall_file(self) -> None:
        """Even half a file is remembered: a daemon may never get further between two versions."""
        if self._memory is not None:
            origin = self._origins[self._file]
            key = origin.state, self._outline.chunk_size
            listing = self._memory.get(origin.path)
            if not listing or listing[0] != key:
                listing = self._memory[origin.path] = key, {}
            self._remembered = listing[1]

    def _list_next(self, listed: Listed) -> int:
        """Returns what it cost, in bytes of data."""
        offset, entry, cost = self._offset, self._outline.files[self._file], 0
        ranges = self._unused.get(entry.path, ())
        following = bisect_right(ranges, offset, key=itemgetter(1))
        start, end = ranges[following] if following < len(ranges) else (entry.size, entry.size)
        lengths: Sequence[int]
        if start <= offset:
            listed.unused.append(len(listed.lengths))
            lengths, digests = [-min(MAX_ZEROS, end - offset, entry.size - offset)], b""
        elif self._remembered and offset in self._remembered:
            lengths, digests = self._remembered[offset]
        else:
            lengths, digests = self._cut(min(start, entry.size))
            data_bytes = sum([length for length in lengths if length > 0])
            cost = max(data_bytes, min(READ_BYTES, sum(map(abs, lengths))) // _ZEROS_SPEEDUP)
        listed.lengths += lengths
        listed.digests += digests
        self._offset += sum(map(abs, lengths))
        return cost

    def _cut(self, end: int) -> tuple[list[int], bytes]:
        file, offset, reader = self._file, self._offset, self._chunks.files
        lasting = self._guarded or self._guard.begin(file)
        self._guarded, hole = True, 0
        if end - offset > READ_BYTES and self._origins[file].copy is None:
            hole = chunking.hole_at(reader.descriptors.get(file), offset, end)
        if hole >= READ_BYTES:
            lengths, digests = [-min(hole, MAX_ZEROS)], b""
        else:
            data = reader.read(Extent(file, offset, min(READ_BYTES, end - offset)))
            lengths, view, digests, _ = self._chunker.split(data, offset, end)
            if digests:
                self._recent.append((file, offset, view))
                self._recent_bytes += len(data) + _READ_COST
        if not (self._guard.check(file) and lasting):
            self._chunks.forget(file)
            self._remembered = None
        if self._remembered is not None:
            self._remembered[offset] = array("i", lengths), digests
        return lengths, digests

    def keep_recent(self, size: int) -> None:
        """Let go of all but so many of the bytes that were read last."""
        count = 0
        while self._recent_bytes > size:
            self._recent_bytes -= len(memoryview(self._recent[count][2].obj)) + _READ_COST
            count += 1
        del self._recent[:count]

    def read(self, chunks: Numbers) -> Buffer:
        """Ascending chunks' bytes, end to end, exactly as they were listed."""
        parts, recent = [], self._recent
        for file, offset, length in self._catalog.extents(chunks):
            end = offset + length
            while offset < end:
                at = bisect_left(recent, (file, offset + 1), key=_PLACE) - 1
                if at < 0 or recent[at][0] != file or offset >= recent[at][1] + len(recent[at][2]):
                    return self._chunks.read(chunks)
                _, start, data = recent[at]
                parts.append(data[offset - start : end - start])
                offset += len(parts[-1])
        return joined(parts)

    def recheck(self, files: Iterable[int]) -> None:
        """What is sent is one version in any case. This ends the transfer of a stale one soon."""
        for file in self._guard.touched(file for file in files if file < self._file):
            self._chunks.compare(file)

    def close(self) -> None:
        self._guard.close()
        self._chunks.files.close()
