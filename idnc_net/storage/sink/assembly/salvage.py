"""Finds a frame's blocks among those that an earlier transfer of the same names left unfinished.

A restarted sender, or a newer version, numbers its blocks anew. So beside the spool lies a list of
what its frames hold, by digest: the chunks of a stored frame, or a compressed frame as a whole.
A new frame takes each block that it can piece together from those. Its own hash then judges them.
"""

import os
from collections.abc import Iterator
from contextlib import suppress
from itertools import accumulate

import msgpack

from idnc_net.protocol.wire.headers import Buffer
from idnc_net.storage.disk import closing
from idnc_net.storage.format import compression
from idnc_net.storage.format.catalog import Catalog, Frame
from idnc_net.storage.legacy.written import Written
from idnc_net.storage.sink.assembly.spool import PageSpool, SpoolShape
from idnc_net.storage.sink.copy import CopyReader
from idnc_net.storage.sink.staging import FRAMES, Staging


def _pieces(catalog: Catalog, frame: Frame) -> list[tuple[int, bytes]]:
    if frame.packing.level != compression.STORED:
        return [(frame.packing.size, frame.packing.digest)]
    digests = (digest.tobytes() for digest in catalog.digests[frame.rows])
    return list(zip(catalog.lengths[frame.rows].tolist(), digests, strict=True))


class Salvage:
    def __init__(
        self, staging: Staging, own: SpoolShape, catalog: Catalog, reader: CopyReader
    ) -> None:
        self._staging, self._own, self._catalog, self._reader = staging, own, catalog, reader
        journal = staging.load()  # of format 1, whose unfinished blocks lie in the parts
        self._written = journal and Written(journal, catalog.outline.entries)
        self._spool: PageSpool | None = None
        self._places: dict[tuple[int, bytes], int] = {}  # each piece's first byte in the spool
        damage = ValueError, TypeError, OverflowError, ZeroDivisionError, msgpack.UnpackException
        with suppress(OSError, *damage), open(staging.open(FRAMES, os.O_RDONLY), "rb") as file:
            for fields, first_block, pieces in msgpack.Unpacker(file, use_list=False):
                if (shape := SpoolShape(*fields)) == own:
                    return  # the spool knows its own transfer's blocks by their numbers
                if not self._spool:
                    self._spool = PageSpool(staging, shape)
                lengths = (length for length, _ in pieces)
                starts = accumulate(lengths, initial=first_block * shape.block_size)
                for piece, start in zip(pieces, starts, strict=False):
                    if any(self._spool.held_bytes(start, start + piece[0])):
                        self._places[piece] = start

    @property
    def found(self) -> bool:
        return bool(self._places)

    def list_frames(self, frames: list[Frame]) -> None:
        rows = ((self._own, each.first_block, _pieces(self._catalog, each)) for each in frames)
        with closing(self._staging.open(FRAMES, os.O_WRONLY | os.O_CREAT | os.O_APPEND)) as file:
            os.write(file, b"".join(map(msgpack.packb, rows)))  # a torn list costs only its hints

    def runs(self, frame: Frame, size: int) -> list[tuple[int, Buffer]]:
        """Runs of the frame's blocks: the index of the first, and their data."""
        runs: list[tuple[int, Buffer]] = []
        with suppress(OSError):
            runs += self._spooled(frame, size) if self._places else ()
            if self._written and frame.packing.level == compression.STORED:
                for index, extents in self._written.blocks(self._catalog.extents_of(frame), size):
                    data = b"".join(map(self._reader.read_padded, extents))
                    runs.append((index, data.ljust(size, b"\0")))
        return runs

    def _spooled(self, frame: Frame, size: int) -> Iterator[tuple[int, Buffer]]:
        assert self._spool
        data, at = memoryview(bytearray((frame.end_block - frame.first_block) * size)), 0
        known: list[tuple[int, int]] = []
        for piece in _pieces(self._catalog, frame):
            if (place := self._places.get(piece)) is not None:
                for start, end in self._spool.held_bytes(place, place + piece[0]):
                    low, high = at + start - place, at + end - place
                    data[low:high] = self._spool.read_bytes(start, end)
                    known.append((known.pop()[0] if known and known[-1][1] == low else low, high))
            at += piece[0]
        for low, high in known:
            first, end = -(-low // size), (len(data) if high == at else high) // size
            if first < end:
                yield first, data[first * size : end * size]

    def close(self) -> None:
        if self._spool:
            self._spool.close()
