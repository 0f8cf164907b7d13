"""The files of a copy in the making: writes to them, and reads back what is in place."""

import ctypes
import os
from collections.abc import Iterable, Iterator

from idnc_net.protocol.wire.headers import Buffer
from idnc_net.storage.disk import Cancellation, Descriptors, write_parts_at
from idnc_net.storage.filesystems import gains_from_reserving
from idnc_net.storage.format.catalog import Extent
from idnc_net.storage.format.chunking import READ_BYTES, data_offsets
from idnc_net.storage.sink.targets import Target

# Writeback starts each time that this much of one file is written, so the last sync is short.
_WRITEBACK_BYTES = 8 << 20
_SYNC_FILE_RANGE_WRITE = 2
# Less than this is not worth a call, nor opening a small file before its data has come.
_LEAST_RESERVED = 1 << 20
_libc = ctypes.CDLL(None)
# Unlike posix_fallocate, it never falls back on writing. musl has only the second name.
_fallocate = getattr(_libc, "fallocate64", None) or getattr(_libc, "fallocate", None)
if _fallocate:
    _fallocate.argtypes = ctypes.c_int, ctypes.c_int, ctypes.c_int64, ctypes.c_int64
_sync_file_range = getattr(_libc, "sync_file_range", None)
if _sync_file_range:
    _sync_file_range.argtypes = ctypes.c_int, ctypes.c_int64, ctypes.c_int64, ctypes.c_uint


class CopyReader:
    """For one thread. A file in `unchanged` is read from its old version."""

    def __init__(self, target: Target, unchanged: set[int]) -> None:
        self._target = target
        self._unchanged = unchanged
        self._old = Descriptors(self._open_old)
        self._current = Descriptors(target.open_current)

    def _open_old(self, file: int) -> int:
        descriptor = self._target.open_old(file)
        if descriptor is None:
            raise FileNotFoundError
        return descriptor

    def _descriptor(self, file: int) -> int:
        descriptors = self._old if file in self._unchanged else self._current
        if len(self._old.open) + len(self._current.open) > 16 and file not in descriptors.open:
            self.close()  # a transfer has several readers, and one limit of open files
        return descriptors.get(file)

    def read(self, extent: Extent) -> bytes:
        """Short, if the file is."""
        return os.pread(self._descriptor(extent.file), extent.length, extent.offset)

    def changed_at(self, file: int) -> int:
        return os.fstat(self._descriptor(file)).st_ctime_ns

    def nonzero(self, extent: Extent, cancellation: Cancellation) -> Iterator[Extent]:
        file, start, length = extent
        for offset in data_offsets(self._descriptor(file), start, length):
            cancellation.check()
            piece = Extent(file, offset, min(READ_BYTES, start + length - offset))
            if self.read(piece) != bytes(piece.length):
                yield piece

    def close(self) -> None:
        self._old.close()
        self._current.close()


class CopyWriter:
    """For one worker thread at a time."""

    def __init__(self, target: Target, cancellation: Cancellation) -> None:
        self.wrote = False
        self._target = target
        self._cancellation = cancellation
        self._unflushed = -1, 0, 0  # a file, where its recent writes start, and their bytes

    def write(self, extent: Extent, *parts: Buffer) -> None:
        self._cancellation.check()
        file, offset, length = extent
        descriptor, self.wrote = self._target.descriptor(file), True
        write_parts_at(descriptor, parts, offset)
        last_file, start, written = self._unflushed
        if file != last_file:
            start, written = offset, 0
        start, written = min(start, offset), written + length
        if written >= _WRITEBACK_BYTES and _sync_file_range:
            _sync_file_range(descriptor, start, offset + length - start, _SYNC_FILE_RANGE_WRITE)
            start, written = offset + length, 0
        self._unflushed = file, start, written

    def reserve(self, extents: Iterable[Extent]) -> None:
        """Allocate now what will be written later. If that fails, the write names the cause."""
        for file, offset, length in () if self._target.in_place else extents:
            if length >= _LEAST_RESERVED and _fallocate:
                self._cancellation.check()
                descriptor = self._target.descriptor(file)
                if gains_from_reserving(descriptor, waiting=not self.wrote):
                    _fallocate(descriptor, 0, offset, length)

    def set_size(self, file: int, size: int) -> None:
        if not self._target.in_place:
            self._cancellation.check()
            os.ftruncate(self._target.descriptor(file), size)
