"""Reads what a copy in the making already has."""

import os
from collections.abc import Iterator, Mapping
from functools import partial

from idnc_net.errors import TransferError
from idnc_net.storage.disk import Cancellation, Descriptors
from idnc_net.storage.format.catalog import Catalog, Extent
from idnc_net.storage.format.chunking import READ_BYTES, data_offsets
from idnc_net.storage.sink.targets import Target
from idnc_net.text import printable

# A transfer has several readers, and a process one limit of open files.
_OPEN_FILES = 8


class ChangedHere(TransferError):
    def __init__(self, catalog: Catalog, file: int) -> None:
        path = printable(catalog.outline.files[file].path)
        super().__init__(f"{path} was changed here during the transfer")
        self.file = file


def _open_old(target: Target, file: int) -> int:
    if (descriptor := target.open_old(file)) is None:
        raise FileNotFoundError
    return descriptor


class CopyReader:
    """For one thread. Up to its place in `kept_ends`, a file is read from its old version."""

    def __init__(self, target: Target, kept_ends: Mapping[int, int]) -> None:
        self._kept_ends = kept_ends
        self._old = Descriptors(partial(_open_old, target), limit=_OPEN_FILES)
        self._new = Descriptors(target.open_current, limit=_OPEN_FILES)

    def descriptor(self, file: int, offset: int = 0) -> int:
        return (self._old if offset < self._kept_ends.get(file, 0) else self._new).get(file)

    def read(self, extent: Extent) -> bytes:
        """Short, if the file is."""
        file, offset, length = extent
        if 0 < (old := self._kept_ends.get(file, 0) - offset) < length:
            start = self.read_padded(Extent(file, offset, old))
            return start + self.read(Extent(file, offset + old, length - old))
        return os.pread(self.descriptor(file, offset), length, offset)

    def read_padded(self, extent: Extent) -> bytes:
        return self.read(extent).ljust(extent.length, b"\0")

    def nonzero(self, extent: Extent, cancellation: Cancellation) -> Iterator[Extent]:
        file, start, length = extent
        for offset in data_offsets(self.descriptor(file, start), start, length):
            cancellation.check()
            piece = Extent(file, offset, min(READ_BYTES, start + length - offset))
            if (data := self.read(piece)) != bytes(len(data)):
                yield piece

    def close(self) -> None:
        self._old.close()
        self._new.close()
