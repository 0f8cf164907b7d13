"""Reads the files of a transfer, and names the one that has changed or cannot be read."""

import os
from collections.abc import Sequence

from idnc_net.errors import TransferError, describe
from idnc_net.storage.disk import Descriptors
from idnc_net.storage.format.catalog import Extent
from idnc_net.text import printable

# Each of up to 64 sessions has two readers, and a process may usually have 1,024 files open.
_OPEN_FILES = 4


class FileReader:
    """For one thread at a time."""

    def __init__(self, origins: Sequence[bytes]) -> None:
        self._origins = origins
        self.descriptors = Descriptors(self._open, limit=_OPEN_FILES)

    def failure(self, file: int, how: str = "changed") -> TransferError:
        return TransferError(f"{printable(self._origins[file])} {how} while it was being sent")

    def unreadable(self, file: int, error: OSError) -> TransferError:
        if isinstance(error, FileNotFoundError):
            return self.failure(file, "vanished")
        return self.failure(file, f"could not be read ({describe(error)})")

    def _open(self, file: int) -> int:
        try:
            return os.open(self._origins[file], os.O_RDONLY | os.O_NONBLOCK)
        except OSError as error:
            raise self.unreadable(file, error) from None

    def status(self, file: int) -> os.stat_result:
        """Of the file that is read. If that was replaced, of the one that has its name now."""
        try:
            status = os.fstat(self.descriptors.get(file))
            if not status.st_nlink:
                self.descriptors.drop(file)
                status = os.fstat(self.descriptors.get(file))
        except OSError as error:
            raise self.unreadable(file, error) from None
        return status

    def read(self, extent: Extent) -> bytes:
        file, offset, length = extent
        try:
            data = os.pread(self.descriptors.get(file), length, offset)
        except OSError as error:
            raise self.unreadable(file, error) from None
        if len(data) != length:
            raise self.failure(file)
        return data

    def close(self) -> None:
        self.descriptors.close()
