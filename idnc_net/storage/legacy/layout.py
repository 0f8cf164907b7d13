"""Where each file lies among a transfer's blocks and chunks. Both sides compute the same."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import NamedTuple

from idnc_net.protocol.wire.messages import Offer
from idnc_net.storage.format import records
from idnc_net.storage.format.manifest import Entry, Kind
from idnc_net.storage.format.outline import name_and_key

# The unit of verification, and so of updates. At half a megabyte it is hashed from the CPU's cache.
CHUNK_BYTES = 512 << 10


def digests_per_block(block_size: int) -> int:
    return (block_size - records.HEADER_SIZE) // records.DIGEST_SIZE


class Chunk(NamedTuple):
    file: int
    offset: int
    length: int
    first_block: int
    end_block: int


class Layout:
    """Every file starts a new block and a new chunk, so its digests do not depend on the others."""

    def __init__(self, entries: Sequence[Entry], block_size: int, manifest_blocks: int) -> None:
        self.entries = entries
        self.files = [entry for entry in entries if entry.size or entry.kind == Kind.STREAM]
        self.stream = entries[0].kind == Kind.STREAM
        self.block_size = block_size
        self.manifest_blocks = manifest_blocks
        self.chunk_blocks = CHUNK_BYTES // block_size
        counts = [-(-entry.size // block_size) for entry in self.files]
        self.first_chunks = [0, *accumulate(-(-count // self.chunk_blocks) for count in counts)]
        self.chunks = self.first_chunks[-1]
        self.data_start = manifest_blocks - (-self.chunks // digests_per_block(block_size))
        self.first_blocks = list(accumulate(counts, initial=self.data_start))
        self.end = self.first_blocks[-1]
        self.size = sum(entry.size for entry in self.files)

    def offer(self) -> Offer:
        name, key = name_and_key(self.entries)
        extent = (None, None) if self.stream else (self.end, self.size)
        return Offer(name, key, self.block_size, self.manifest_blocks, self.data_start, *extent)

    def file_at(self, block: int) -> int:
        return bisect_right(self.first_blocks, block) - 1

    def pieces(self, first: int, count: int) -> Iterator[tuple[int, int, int]]:
        """Split blocks at the ends of files: the file, the first block within it, the count."""
        file = self.file_at(first)
        while count:
            taken = min(count, self.first_blocks[file + 1] - first)
            yield file, first - self.first_blocks[file], taken
            file, first, count = file + 1, first + taken, count - taken

    def chunks_of(self, file: int) -> range:
        return range(self.first_chunks[file], self.first_chunks[file + 1])

    def chunk(self, number: int) -> Chunk:
        file = bisect_right(self.first_chunks, number) - 1
        within = (number - self.first_chunks[file]) * self.chunk_blocks
        offset = within * self.block_size
        length = min(self.chunk_blocks * self.block_size, self.files[file].size - offset)
        first = self.first_blocks[file] + within
        return Chunk(file, offset, length, first, first - (-length // self.block_size))
