"""Performs the planned actions on a target's files, or writes one file in order."""

import ctypes
import os
from collections.abc import Mapping, Sequence

import numpy as np
from blake3 import blake3

from idnc_net.protocol.wire.headers import Buffer, joined
from idnc_net.storage.disk import Cancellation, write_all, write_parts_at
from idnc_net.storage.format.catalog import Catalog, Extent, Frame
from idnc_net.storage.format.digest_index import Numbers
from idnc_net.storage.sink.copy import ChangedHere, CopyReader
from idnc_net.storage.sink.planning.actions import Action, Copy, Resize, Write, Zero
from idnc_net.storage.sink.read_back import Expected
from idnc_net.storage.sink.targets import Target

# Writeback starts each time that this much of one file is written, so the last sync is short.
_WRITEBACK_BYTES = 8 << 20
_SYNC_FILE_RANGE_WRITE = 2
_sync_file_range = getattr(ctypes.CDLL(None), "sync_file_range", None)
if _sync_file_range:
    _sync_file_range.argtypes = ctypes.c_int, ctypes.c_int64, ctypes.c_int64, ctypes.c_uint


class CopyWriter:
    """It belongs to the jobs."""

    def __init__(
        self,
        target: Target,
        catalog: Catalog,
        kept_ends: Mapping[int, int],
        cancellation: Cancellation,
    ) -> None:
        self._target, self._catalog, self._cancellation = target, catalog, cancellation
        self._placed, self._new = CopyReader(target, kept_ends), CopyReader(target, {})
        self._unflushed = -1, 0, 0  # a file, where its recent writes start, and their bytes

    def perform(self, action: Action) -> None:
        match action:
            case Copy(chunks, bytes(data)):
                self._put(chunks, data)
            case Copy(chunks, np.ndarray() as equals):
                read = {chunk: self._read(chunk) for chunk in dict.fromkeys(equals.tolist())}
                self._put(chunks, b"".join(read[chunk] for chunk in equals.tolist()))
            case Zero(chunks):
                for extent in self._catalog.extents(chunks):
                    for piece in self._new.nonzero(extent, self._cancellation):
                        self._write(piece, bytes(piece.length))
            case Resize(file):
                self._cancellation.check()
                os.ftruncate(self._target.descriptor(file), self._catalog.outline.files[file].size)

    def write(self, action: Write, frame: Frame, parts: Sequence[Buffer]) -> None:
        """`parts` are the frame's verified bytes."""
        carried = bool((action.chunks != action.carriers).any())
        if carried or len(action.chunks) < frame.chunk_count:
            lengths, data = self._catalog.lengths[frame.rows], joined(parts)
            ends, order = np.cumsum(lengths), np.argsort(action.chunks)
            spans = np.stack((ends - lengths, ends), 1)[frame.chunks.searchsorted(action.carriers)]
            picked = b"".join(data[start:end] for start, end in spans[order].tolist())
            self._put(action.chunks[order], picked)
        elif frame.extent:
            self._write(frame.extent, *parts)
        else:
            self._put(action.chunks, joined(parts))

    def _read(self, chunk: int) -> bytes:
        self._cancellation.check()
        extent = self._catalog.extent(chunk)
        if not self._catalog.matches(chunk, data := self._placed.read(extent)):
            raise ChangedHere(self._catalog, extent.file)
        return data

    def _put(self, chunks: Numbers, data: Buffer) -> None:
        """`data` is the bytes of these chunks, end to end."""
        view, at = memoryview(data), 0
        for extent in self._catalog.extents(chunks):
            self._write(extent, view[at : at + extent.length])
            at += extent.length

    def _write(self, extent: Extent, *parts: Buffer) -> None:
        self._cancellation.check()
        file, offset, length = extent
        descriptor = self._target.writable(file)
        write_parts_at(descriptor, parts, offset)
        last_file, start, written = self._unflushed
        if file != last_file:
            start, written = offset, 0
        start, written = min(start, offset), written + length
        if written >= _WRITEBACK_BYTES and _sync_file_range:
            _sync_file_range(descriptor, start, offset + length - start, _SYNC_FILE_RANGE_WRITE)
            start, written = offset + length, 0
        self._unflushed = file, start, written

    def close(self) -> None:
        self._placed.close()
        self._new.close()


class SequenceWriter:
    """For a target's one file, from its start to its end."""

    def __init__(self, target: Target, cancellation: Cancellation) -> None:
        self._target, self._cancellation = target, cancellation
        self._hasher, self._size = blake3(), 0

    def write(self, data: Buffer) -> None:
        write_all(self._target.writable(self._target.files[0]), data, self._cancellation)
        if self._target.disk:
            self._hasher.update(data)
            self._size += len(data)

    def expected(self) -> list[Expected]:
        end = os.lseek(self._target.descriptor(self._target.files[0]), 0, os.SEEK_CUR)
        return [(end - self._size, [(self._size, self._hasher.digest())])]
