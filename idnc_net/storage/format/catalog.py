"""The catalog: which chunks the files consist of, and which frames carry them.

It travels as records that only ever add to it, so both sides build the same tables.
"""

import enum
from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate, chain
from typing import Any, NamedTuple

import msgpack
import numpy as np
from numpy.typing import NDArray

from idnc_net.errors import TransferError
from idnc_net.protocol.wire.headers import Buffer
from idnc_net.protocol.wire.messages import Offer
from idnc_net.storage.format import chunk_loops, chunking, compression
from idnc_net.storage.format.chunking import DIGEST_SIZE
from idnc_net.storage.format.digest_index import DigestIndex, Numbers, keys_of
from idnc_net.storage.format.outline import Outline

# The most that a frame unpacks to. zstd gains under 2% from more, and this stays in a CPU's cache.
FRAME_BYTES = 1 << 20
# Ten times what our sender puts in one.
MAX_RECORD_BYTES = 2 << 20
UNFRAMED = -1
# The tables start with room for about 30 MB, which spares the first records a copy each.
_LEAST_ROWS = 1024
# Chunks, as an index of the tables. Most frames are one run, and a slice is several times quicker.
Rows = Numbers | slice


class ChunkKind(enum.IntEnum):
    DATA = 0
    ZEROS = 1
    UNUSED = 2  # a disk's free space: zeros will do, and so will whatever is there


class Packing(NamedTuple):
    """A frame as a record describes it."""

    runs: Sequence[int]  # of chunks: how many to skip, how many to take, and so on
    level: int
    size: int  # packed
    digest: bytes  # of the compressed bytes; empty if they are stored as they are


class Extent(NamedTuple):
    file: int
    offset: int
    length: int


class Frame(NamedTuple):
    number: int
    first_block: int
    end_block: int
    packing: Packing
    size: int  # unpacked
    chunk_count: int
    extent: Extent | None  # if it lies in one piece

    @property
    def chunks(self) -> Numbers:
        return chunks_in(self.packing.runs)

    @property
    def rows(self) -> Rows:
        return rows_in(self.packing.runs)


def _consecutive(chunks: Numbers) -> bool:
    return chunks.item(-1) - chunks.item(0) == len(chunks) - 1


def runs_of(chunks: Numbers) -> list[int]:
    """Ascending chunk numbers as a Packing's runs."""
    if _consecutive(chunks):
        return [int(chunks[0]), len(chunks)]
    breaks = np.flatnonzero(np.diff(chunks) != 1)
    starts, ends = chunks[np.append(0, breaks + 1)], chunks[np.append(breaks, -1)] + 1
    runs: list[int] = np.diff(np.stack((starts, ends), axis=1).reshape(-1), prepend=0).tolist()
    return runs


def chunks_in(runs: Sequence[int]) -> Numbers:
    if len(runs) == 2:
        return np.arange(runs[0], runs[0] + runs[1])
    skips, counts = np.array(runs, np.int64).reshape(-1, 2).T
    chunks: Numbers = np.cumsum(skips).repeat(counts.astype(np.intp)) + np.arange(counts.sum())
    return chunks


def rows_in(runs: Sequence[int]) -> Rows:
    return slice(runs[0], runs[0] + runs[1]) if len(runs) == 2 else chunks_in(runs)


def pack_record(
    lengths: Sequence[int], digests: bytes, packings: Sequence[Packing], unused: Sequence[int] = ()
) -> bytes:
    """A run of zeros has a negative length. `unused` are the indices of those nobody will read."""
    fields = lengths, digests, packings
    return bytes(msgpack.packb((*fields, unused) if unused else fields))


def unpack_record(body: bytes) -> tuple[Sequence[int], bytes, list[Packing], Sequence[int]]:
    """Checks the types. `Catalog` checks the values."""
    try:
        lengths, digests, rows, *more = msgpack.unpackb(body, use_list=False, max_map_len=16)
        packings = [Packing(*row[: len(Packing._fields)]) for row in rows]
        unused = more[0] if more else ()
        numbers = [*chain(lengths, unused, *((*p.runs, p.level, p.size) for p in packings))]
        sound = set(map(type, numbers)) <= {int} and max(map(abs, numbers), default=0) < 1 << 40
        lists = lengths, unused, *(packing.runs for packing in packings)
        hashes = digests, *(packing.digest for packing in packings)
        if sound and set(map(type, lists)) == {tuple} and set(map(type, hashes)) == {bytes}:
            return lengths, digests, packings, unused
    except (ValueError, TypeError, LookupError, OverflowError, msgpack.UnpackException):
        pass
    raise _refusal("a record has the wrong form")


def _refusal(problem: str) -> TransferError:
    return TransferError(f"refused the catalog: {problem}")


def grown(array: NDArray[Any], count: int, fill: int = 0) -> NDArray[Any]:
    """The array, or a longer copy with room for `count` rows."""
    if count <= len(array):
        return array
    longer = np.full((count + count // 2, *array.shape[1:]), fill, array.dtype)
    longer[: len(array)] = array
    return longer


class Catalog:
    """The arrays have a row for each chunk, and may be longer than `count`."""

    def __init__(self, outline: Outline, offer: Offer) -> None:
        self.count = 0
        self.files: NDArray[np.int32] = np.empty(0, np.int32)
        self.offsets: Numbers = np.empty(0, np.int64)
        self.lengths: Numbers = np.empty(0, np.int64)  # sums of int32 overflow on 32-bit hosts
        self.kinds: NDArray[np.uint8] = np.empty(0, np.uint8)
        self.digests: NDArray[np.uint8] = np.empty((0, DIGEST_SIZE), np.uint8)
        self.frame_of: NDArray[np.int32] = np.empty(0, np.int32)
        self.frames: list[Frame] = []
        self.end_block = offer.data_start  # of the last frame
        self.outline = outline
        self._block_size = offer.block_size
        self._edges = np.cumsum([0, *(entry.size for entry in outline.files)], dtype=np.int64)
        self._covered = self._framed = 0
        self._data_start = offer.data_start
        self._first_blocks: list[int] = []

    @property
    def complete(self) -> bool:
        """Every chunk is listed. More frames may follow."""
        return self._covered == self.outline.size

    @property
    def expected_blocks(self) -> int:
        """How many all frames will take, if what has none yet packs as the rest did."""
        blocks = self.end_block - self._data_start
        return blocks * self.outline.size // self._framed if blocks else 0

    def add_chunks(self, listed: Sequence[int], digests: bytes, unused: Sequence[int] = ()) -> None:
        """The arguments are those of `pack_record`."""
        lengths = np.array(listed, np.int64)
        has_data = lengths > 0
        if np.count_nonzero(has_data) * DIGEST_SIZE != len(digests):
            raise _refusal("the digests do not go with the chunks")
        if not listed:
            return
        longest = self.outline.chunk_size * chunking.SPREAD
        if not all(listed) or max(listed) > longest or min(listed) < -chunking.MAX_ZEROS:
            raise _refusal(f"a chunk is empty, or claims more than {longest:,} bytes")
        edges = np.fromiter(accumulate(map(abs, listed), initial=self._covered), np.int64)
        files = self._edges.searchsorted(edges[1:]) - 1
        offsets = edges[:-1] - self._edges[files]
        if edges.item(-1) > self.outline.size or min(offsets.tolist()) < 0:
            raise _refusal("a chunk runs past the end of its file")
        if not all(0 <= index < len(listed) and listed[index] < 0 for index in unused):
            raise _refusal("it calls something unused that is no run of zeros")
        first, end = self.count, self.count + len(listed)
        if end > self.outline.most_chunks:
            raise _refusal("it has too many chunks")
        if end > len(self.files):
            self._grow(end)
        self.files[first:end], self.offsets[first:end] = files, offsets
        self.lengths[first:end] = np.abs(lengths)
        self.kinds[first:end] = np.where(has_data, ChunkKind.DATA, ChunkKind.ZEROS)
        self.kinds[first:end][list(unused)] = ChunkKind.UNUSED
        rows = np.frombuffer(digests, np.uint8).reshape(-1, DIGEST_SIZE)
        self.digests[first:end][has_data] = rows
        self.count, self._covered = end, edges.item(-1)

    def _grow(self, count: int) -> None:
        count = max(count, _LEAST_ROWS)
        self.files, self.offsets = grown(self.files, count), grown(self.offsets, count)
        self.lengths, self.digests = grown(self.lengths, count), grown(self.digests, count)
        self.kinds, self.frame_of = grown(self.kinds, count), grown(self.frame_of, count, UNFRAMED)

    def has_data(self, chunks: Rows) -> NDArray[np.bool_]:
        return np.equal(self.kinds[chunks], ChunkKind.DATA.value)

    def add_frame(self, packing: Packing) -> Frame:
        runs = packing.runs
        shaped = runs and not len(runs) % 2 and min(runs) >= 0 and min(runs[1::2]) > 0
        if not shaped or sum(runs) > self.count:
            raise _refusal("a frame names chunks that are not listed")
        rows = rows_in(runs)
        lengths = self.lengths[rows].tolist()
        if self.kinds[rows].any() or max(self.frame_of[rows].tolist()) != UNFRAMED:
            raise _refusal("a frame has zeros, or a chunk of another frame")
        size = sum(lengths)
        if size > FRAME_BYTES:
            raise _refusal(f"a frame claims more than {FRAME_BYTES:,} bytes")
        least = size if packing.level == compression.STORED else 1
        if not (0 <= packing.level <= compression.MAX_LEVEL and least <= packing.size <= size):
            raise _refusal("a frame has an impossible level or size")
        if len(packing.digest) != DIGEST_SIZE * (packing.level != compression.STORED):
            raise _refusal("a frame's digest has the wrong length")
        end_block = self.end_block - (-packing.size // self._block_size)
        file, extent = self.files.item(runs[0]), None
        if len(runs) == 2 and file == self.files.item(sum(runs) - 1):
            extent = Extent(file, self.offsets.item(runs[0]), size)
        number = len(self.frames)
        frame = Frame(number, self.end_block, end_block, packing, size, len(lengths), extent)
        self.frame_of[rows] = number
        self.frames.append(frame)
        self._first_blocks.append(frame.first_block)
        self.end_block = end_block
        self._framed += size
        return frame

    def frame_at(self, block: int) -> Frame:
        return self.frames[bisect_right(self._first_blocks, block) - 1]

    def frames_over(self, first_block: int, end_block: int) -> list[Frame]:
        if first_block >= self.end_block:
            return []
        first = max(0, bisect_right(self._first_blocks, first_block) - 1)
        return self.frames[first : bisect_right(self._first_blocks, end_block - 1)]

    def chunks_of(self, file: int) -> range:
        """Those listed so far."""
        bounds = np.array([file, file + 1], self.files.dtype)
        return range(*self.files[: self.count].searchsorted(bounds).tolist())

    def matches(self, chunk: int, data: Buffer) -> bool:
        return bool(chunking.digest(data) == self.digests[chunk].tobytes())

    def first_mismatch(self, chunks: Rows, parts: Sequence[Buffer]) -> int | None:
        """The first of the chunks, by its place among them, that the parts do not spell."""
        found = chunk_loops.digests(parts, self.lengths[chunks].tolist(), DIGEST_SIZE)
        if found == (listed := self.digests[chunks].tobytes()):
            return None
        differs = np.frombuffer(found, np.uint8) != np.frombuffer(listed, np.uint8)
        return int(differs.argmax()) // DIGEST_SIZE

    def extent(self, chunk: int) -> Extent:
        return Extent(self.files.item(chunk), self.offsets.item(chunk), self.lengths.item(chunk))

    def extents(self, chunks: Numbers) -> list[Extent]:
        """Where ascending chunks lie, with neighbours joined."""
        first, last = self.extent(chunks.item(0)), self.extent(chunks.item(-1))
        if first.file == last.file and _consecutive(chunks):
            return [Extent(first.file, first.offset, last.offset + last.length - first.offset)]
        files = self.files[chunks]
        apart = (chunks[1:] != chunks[:-1] + 1) | (files[1:] != files[:-1])
        starts = np.append(0, np.flatnonzero(apart) + 1)
        lengths = np.add.reduceat(self.lengths[chunks], starts)
        columns = files[starts].tolist(), self.offsets[chunks[starts]].tolist(), lengths.tolist()
        return list(map(Extent, *columns))

    def extents_of(self, frame: Frame) -> list[Extent]:
        return [frame.extent] if frame.extent else self.extents(frame.chunks)

    def originals(self, chunks: Numbers, seen: DigestIndex) -> Numbers:
        """For each chunk, the first with the same content among all that `seen` was given."""
        digests = self.digests[chunks]
        keys = keys_of(digests)
        seen.add(keys, chunks)
        first = seen.find(keys)
        same = (self.digests[first] == digests).all(axis=1)
        return np.where(same & (self.lengths[first] == self.lengths[chunks]), first, chunks)


def cut_extents(extents: Sequence[Extent], start: int, end: int) -> list[Extent]:
    """Bytes `start` to `end` of extents that lie end to end."""
    parts, at = [], 0
    for file, offset, length in extents:
        low, high = max(start, at), min(end, at + length)
        if low < high:
            parts.append(Extent(file, offset + low - at, high - low))
        if (at := at + length) >= end:
            break
    return parts
