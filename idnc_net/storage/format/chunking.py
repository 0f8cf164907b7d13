"""Cuts files into chunks by their content, so that data which has moved is cut as before."""

import errno
import os
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from blake3 import blake3

from idnc_net.protocol.wire.headers import Buffer

# 160 bits: forging two chunks with one digest takes 2^80 tries, and the list costs 0.1% of air.
DIGEST_SIZE = 20
# Smaller chunks would find more in an update, but their list would cost noise over 0.3%.
MIN_CHUNK_SIZE, MAX_CHUNK_SIZE = 16 << 10, 256 << 10
# Chunks grow with the transfer to stay below about this many, which keeps memory flat.
_MOST_CHUNKS = 1 << 17
# A chunk is between a quarter and four times the chunk size, unless a file or zeros end it.
SPREAD = 4
MAX_ZEROS = 1 << 30
_PAGE = 4096


def digest(data: Buffer) -> bytes:
    return blake3(data).digest(DIGEST_SIZE)


def chunk_size_for(size: int) -> int:
    return min(MAX_CHUNK_SIZE, max(MIN_CHUNK_SIZE, 1 << (size // _MOST_CHUNKS).bit_length()))


def most_chunks(size: int, files: int, chunk_size: int) -> int:
    """At worst, the shortest runs of zeros take turns with single bytes."""
    return 2 * (size * SPREAD // chunk_size + files)


class Cut(NamedTuple):
    lengths: list[int]  # negative for a run of zeros
    data: list[memoryview]  # of the other chunks
    end: int


class Chunker:
    """For one thread."""

    def __init__(self, chunk_size: int) -> None:
        from pyfastcdc import FastCDC  # a receiver with no old data never needs it

        self._shortest = chunk_size // SPREAD
        self._longest = chunk_size * SPREAD
        self._cdc = FastCDC(chunk_size, min_size=self._shortest, max_size=self._longest)

    def cut(self, descriptor: int, offset: int, size: int, share: int) -> Cut:
        """The chunks in about `share` bytes from `offset`. Raises EOFError if the file shrank."""
        if size - offset > self._longest and (hole := _hole(descriptor, offset, size)) >= share:
            return Cut([-hole], [], offset + hole)
        length = min(size - offset, share + self._longest)
        data = os.pread(descriptor, length, offset)
        if len(data) < length:
            raise EOFError
        view = memoryview(data)
        if length <= self._shortest:
            return Cut([length], [view], size)
        lengths: list[int] = []
        pieces: list[memoryview] = []
        at = 0
        for start, end in (*self._zero_runs(data, -offset % _PAGE), (length, length)):
            if start > at:
                for chunk in self._cdc.cut_buf(view[at:start]):
                    lengths.append(chunk.length)
                    pieces.append(chunk.data)
            if end > start:
                lengths.append(start - end)
            at = end
        if offset + length < size and lengths[-1] > 0:  # the read ended it, and not its content
            length -= lengths.pop()
            pieces.pop()
        return Cut(lengths, pieces, offset + length)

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
            if end - start >= self._shortest:
                before, after = data[max(0, start - _PAGE) : start], data[end : end + _PAGE]
                yield (
                    start - len(before) + len(before.rstrip(b"\0")),
                    end + len(after) - len(after.lstrip(b"\0")),
                )


def _hole(descriptor: int, offset: int, size: int) -> int:
    """How many bytes from `offset` the file system knows to be zeros."""
    try:
        end = os.lseek(descriptor, offset, os.SEEK_DATA)
    except OSError as error:
        end = os.fstat(descriptor).st_size if error.errno == errno.ENXIO else offset
    return min(end, size, offset + MAX_ZEROS) - offset
