"""Reads a disk back past the kernel's cache, since some take every write and keep only a few."""

import mmap
import os
from collections.abc import Iterable, Iterator

import numpy as np
from blake3 import blake3

from idnc_net.errors import TransferError, describe
from idnc_net.storage.disk import Cancellation, closing
from idnc_net.storage.format.catalog import Catalog
from idnc_net.storage.format.digest_index import Numbers
from idnc_net.text import printable

# Direct reads get no read-ahead, so each must be large. They must also be of whole sectors.
_READ_BYTES, _LEAST_SECTOR = 4 << 20, 4096
# Bounds the memory of one stretch.
_STRETCH_CHUNKS = 4096

# The offset of a stretch without gaps, and its pieces: each length and digest, or None for zeros.
Expected = tuple[int, list[tuple[int, bytes | None]]]


def stretches(catalog: Catalog, chunks: Numbers) -> Iterator[Expected]:
    for first in range(0, len(chunks), _STRETCH_CHUNKS):
        some = chunks[first : first + _STRETCH_CHUNKS]
        for run in np.split(some, np.flatnonzero(np.diff(some) > 1) + 1):
            digests = (None if catalog.kinds[c] else catalog.digests[c].tobytes() for c in run)
            pieces = zip(catalog.lengths[run].tolist(), digests, strict=True)
            yield catalog.offsets.item(run[0]), list(pieces)


class ReadBack:
    def __init__(self, path: bytes, label: str, cancellation: Cancellation) -> None:
        self.checked_bytes = 0  # any thread may look
        self._path, self._label, self._cancellation = path, printable(label), cancellation

    def check(self, stretches: Iterable[Expected]) -> None:
        """Raise TransferError unless the disk holds these. What was written must be synced."""
        memory = memoryview(mmap.mmap(-1, _READ_BYTES))  # aligned to a page
        with closing(os.open(self._path, os.O_RDONLY | os.O_DIRECT)) as descriptor:
            for offset, pieces in stretches:
                end, ahead = offset + sum(length for length, _ in pieces), memory[:0]
                for length, digest in pieces:
                    start, hasher = offset, blake3()
                    while offset < start + length:
                        ahead = ahead or self._read(descriptor, memory, offset, end)
                        part = ahead[: start + length - offset]
                        if digest:
                            hasher.update(part)
                        elif bytes(part) != bytes(len(part)):
                            raise self._differs(offset)
                        ahead, offset = ahead[len(part) :], offset + len(part)
                        self.checked_bytes += len(part)
                    if digest and hasher.digest(len(digest)) != digest:
                        raise self._differs(start)

    def _read(self, descriptor: int, memory: memoryview, offset: int, end: int) -> memoryview:
        self._cancellation.check()
        sector = max(_LEAST_SECTOR, os.fstat(descriptor).st_blksize)
        start = offset - offset % sector
        try:
            count = os.preadv(descriptor, [memory[: end + -end % sector - start]], start)
        except OSError as error:
            problem = f"cannot read {self._label} back after byte {start:,}: {describe(error)}"
            raise TransferError(problem) from None
        if count <= offset - start:
            raise self._differs(offset)
        return memory[offset - start : count]

    def _differs(self, offset: int) -> TransferError:
        return TransferError(
            f"{self._label} does not hold what was written to it, after byte {offset:,}: "
            "it is faulty, or smaller than it claims"
        )
