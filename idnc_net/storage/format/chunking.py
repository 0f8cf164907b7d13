"""Cuts files into chunks by their content, so that data which has moved is cut as before."""

import errno
import os
from collections.abc import Iterator
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from blake3 import blake3

from idnc_net.protocol.wire.headers import Buffer
from idnc_net.storage.format import chunk_loops

# 160 bits: forging two chunks with one digest takes 2^80 tries, and the list costs 0.1% of air.
DIGEST_SIZE = 20
# Smaller chunks would find more in an update, but their list would cost noise over 0.3%.
MIN_CHUNK_SIZE, MAX_CHUNK_SIZE = 16 << 10, 256 << 10
# Chunks grow with the transfer to stay below about this many, which keeps memory flat.
_MOST_CHUNKS = 1 << 17
# Data is at most this many times the chunk size, and a run of zeros at least this share of it.
SPREAD = 4
MAX_ZEROS = 1 << 30
# Cut and hashed while it is in the CPU's cache. It is a frame's size, so frames need no copy.
READ_BYTES = 1 << 20
_PAGE = 4096


def digest(data: Buffer) -> bytes:
    return blake3(data).digest(DIGEST_SIZE)


def chunk_size_for(size: int) -> int:
    """For so many bytes of data. Empty space takes few chunks of any size, and does not count."""
    return min(MAX_CHUNK_SIZE, max(MIN_CHUNK_SIZE, 1 << (size // _MOST_CHUNKS).bit_length()))


def most_chunks(size: int, files: int, chunk_size: int) -> int:
    """At worst, the shortest runs of zeros take turns with single bytes."""
    return 2 * (size * SPREAD // chunk_size + files)


class Cut(NamedTuple):
    lengths: list[int]  # negative for a run of zeros
    data: memoryview  # of all these chunks, or empty for a hole
    digests: bytes
    end: int  # in the file

    @property
    def spans(self) -> list[tuple[int, int]]:
        """Where the chunks that are not zeros lie in `data`: each start and length."""
        starts = accumulate(map(abs, self.lengths), initial=0)
        return [span for span in zip(starts, self.lengths, strict=False) if span[1] > 0]


class Chunker:
    def __init__(self, chunk_size: int) -> None:
        self._shortest = chunk_size // 2
        self._longest = chunk_size * SPREAD
        self._below = 2**40 // (chunk_size * 3 // 4)  # of the one place in 256 that is a candidate
        self._least_zeros = chunk_size // SPREAD

    def cut(self, descriptor: int, offset: int, size: int, share: int = READ_BYTES) -> Cut:
        """The chunks in `share` bytes from `offset`. Raises EOFError if the file has shrunk."""
        if size - offset > share and (hole := hole_at(descriptor, offset, size)) >= share:
            hole = min(hole, MAX_ZEROS)
            return Cut([-hole], memoryview(b""), b"", offset + hole)
        length = min(size - offset, share)
        data = os.pread(descriptor, length, offset)
        if len(data) < length:
            raise EOFError
        return self.split(data, offset, size)

    def split(self, data: bytes, offset: int, size: int) -> Cut:
        """The chunks in what was read at `offset`. Unless it reaches `size`, some is left over."""
        view, length = memoryview(data), len(data)
        if length <= self._least_zeros:
            return Cut([length], view, digest(data), size)
        lengths: list[int] = []
        at = 0
        for start, end in (*self._zero_runs(data, -offset % _PAGE), (length, length)):
            if start > at:
                lengths += self._cut_data(view[at:start])
            if end > start:
                lengths.append(start - end)
            at = end
        # The read has ended the last chunk, and not its content.
        if offset + length < size and lengths[-1] > 0 and len(lengths) > 1:
            length -= lengths.pop()
        hash_all = chunk_loops.digests if len(lengths) > 1 else chunk_loops.portable_digests
        return Cut(lengths, view[:length], hash_all([view], lengths, DIGEST_SIZE), offset + length)

    def _cut_data(self, data: memoryview) -> list[int]:
        if len(data) <= self._shortest:
            return [len(data)]
        return chunk_loops.cut(data, self._shortest, self._longest, chunk_loops.GEAR, self._below)

    def _zero_runs(self, data: bytes, skew: int) -> Iterator[tuple[int, int]]:
        """Runs that hold whole pages, each to its exact ends, which no shift of the data moves."""
        count = (len(data) - skew) // _PAGE
        if count <= 0 or (count < 16 and bytes(_PAGE) not in data):
            return
        pages = np.frombuffer(data, np.uint64, count * _PAGE // 8, skew).reshape(count, -1)
        zero = (pages[:, 0] | pages[:, -1]) == 0
        if not zero.any():
            return
        zero &= np.bitwise_or.reduce(pages, axis=1) == 0
        edges = np.flatnonzero(np.diff(zero, prepend=False, append=False)) * _PAGE + skew
        for start, end in edges.reshape(-1, 2).tolist():
            if end - start >= self._least_zeros:
                before, after = data[max(0, start - _PAGE) : start], data[end : end + _PAGE]
                yield (
                    start - len(before) + len(before.rstrip(b"\0")),
                    end + len(after) - len(after.lstrip(b"\0")),
                )


def data_offsets(descriptor: int, start: int, length: int) -> Iterator[int]:
    """Where to read READ_BYTES at a time, to see all of a range that is not a hole."""
    end = start + length
    while (start := start + max(0, hole_at(descriptor, start, end))) < end:
        yield start
        start += READ_BYTES


def hole_at(descriptor: int, offset: int, size: int) -> int:
    """How many bytes from `offset` the file system knows to be zeros."""
    try:
        end = os.lseek(descriptor, offset, os.SEEK_DATA)
    except OSError as error:
        end = os.fstat(descriptor).st_size if error.errno == errno.ENXIO else offset
    return min(end, size) - offset
