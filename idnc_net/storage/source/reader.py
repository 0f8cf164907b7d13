"""Reads the files of a transfer, and names the one that has changed or cannot be read."""

import mmap
import os
from collections.abc import Sequence
from contextlib import suppress

from idnc_net.errors import SourceChanged, TransferError, describe
from idnc_net.storage.disk import Descriptors, closing
from idnc_net.storage.format.catalog import Extent
from idnc_net.storage.source.origin import Origin
from idnc_net.text import printable

# Each of up to 64 sessions has two readers, and a process may usually have 1,024 files open.
_OPEN_FILES = 4
# The page cache fails in pieces of up to this size, which hides the sector that is to blame.
_LARGEST_PAGE = 2 << 20
_SECTOR_SIZES = 512, 4096


def _changed(origin: Origin, how: str) -> SourceChanged:
    return SourceChanged(f"{printable(origin.path)} {how} while it was being sent")


def _open(origin: Origin) -> int:
    try:
        return os.open(origin.path, os.O_RDONLY | os.O_NONBLOCK)
    except (FileNotFoundError, NotADirectoryError):
        raise _changed(origin, "vanished") from None
    except OSError as error:
        raise TransferError(f"cannot read {printable(origin.path)}: {describe(error)}") from None


def _first_bad_sector(path: bytes, offset: int, error_number: int | None) -> int:
    """Where reading fails in that way, from `offset` on, when it bypasses the page cache."""
    with suppress(OSError), closing(os.open(path, os.O_RDONLY | os.O_DIRECT)) as descriptor:
        for size in _SECTOR_SIZES:
            with mmap.mmap(-1, size) as aligned:
                try:
                    for at in range(offset - offset % size, offset + _LARGEST_PAGE, size):
                        os.preadv(descriptor, [aligned], at)
                    break
                except OSError as error:
                    if error.errno == error_number:
                        return at
    return offset


class FileReader:
    """For one thread at a time."""

    def __init__(self, origins: Sequence[Origin]) -> None:
        self.origins = origins
        self.descriptors = Descriptors(lambda file: _open(origins[file]), limit=_OPEN_FILES)

    def changed(self, file: int) -> SourceChanged:
        return _changed(self.origins[file], "changed")

    def status(self, file: int) -> os.stat_result:
        """Of the file that is read. If that was replaced, of the one that has its name now."""
        try:
            status = os.fstat(self.descriptors.get(file))
            if not status.st_nlink:
                self.descriptors.drop(file)
                status = os.fstat(self.descriptors.get(file))
        except OSError as error:
            path = printable(self.origins[file].path)
            raise TransferError(f"cannot read {path}: {describe(error)}") from None
        return status

    def read(self, extent: Extent) -> bytes:
        file, offset, length = extent
        origin, data = self.origins[file], b""
        if origin.copy is not None:
            return origin.copy[offset : offset + length]
        # A read that meets a bad sector first comes back short, just as at the end of a file.
        while len(data) < length:
            try:
                more = os.pread(self.descriptors.get(file), length - len(data), offset + len(data))
            except OSError as error:
                at = _first_bad_sector(origin.path, offset + len(data), error.errno)
                raise TransferError(
                    f"{printable(origin.path)} has an unreadable sector at offset {at}: "
                    + describe(error)
                ) from None
            if not more:
                raise self.changed(file)
            data += more
        return data

    def close(self) -> None:
        self.descriptors.close()
