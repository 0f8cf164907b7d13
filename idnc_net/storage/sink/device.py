"""A block device as a target."""

import errno
import os
from collections.abc import Callable

from idnc_net.errors import TransferError
from idnc_net.storage.sink.staging import Keep, Staging
from idnc_net.storage.sink.targets import Target
from idnc_net.text import printable
from idnc_net.text.units import format_size


def open_device(path: bytes) -> int:
    """Linux grants O_EXCL only if neither the device nor a partition of it is in use."""
    try:
        return os.open(path, os.O_RDWR | os.O_EXCL)
    except OSError as error:
        if error.errno == errno.EBUSY:
            raise TransferError(f"{printable(path)} is mounted or in use") from None
        raise


class DeviceTarget(Target):
    """A block device, written in place."""

    in_place = True

    def __init__(
        self, path: bytes, file: int | None, size: int, staging: Staging, tidy: Callable[[], None]
    ) -> None:
        super().__init__(os.fsdecode(path), [] if file is None else [file])
        self.staging, self.disk = staging, path
        self._tidy = tidy  # removes the folders that were made for staging
        self._descriptor = open_device(path)
        capacity = os.lseek(self._descriptor, 0, os.SEEK_END)
        os.lseek(self._descriptor, 0, os.SEEK_SET)
        if capacity < size:
            os.close(self._descriptor)
            raise TransferError(
                f"{printable(path)} is too small: it holds {format_size(capacity)}, "
                f"{size - capacity:,} bytes less than the transfer"
            )

    def descriptor(self, file: int) -> int:
        return self._descriptor

    def open_current(self, file: int) -> int:
        return os.open(self.label, os.O_RDONLY)

    def has_part(self, file: int) -> bool:
        return True

    def commit(self) -> tuple[str, ...]:
        os.fsync(self._descriptor)
        return (self.label,)

    def close(self, keep: Keep) -> None:
        assert self.staging
        os.close(self._descriptor)
        self.staging.close(keep)
        self._tidy()


class DevicePreview(Target):
    """For a dry run."""

    in_place = True

    def __init__(self, label: str, files: list[int]) -> None:
        super().__init__(label, files)
        self.disk = os.fsencode(label)

    def descriptor(self, file: int) -> int:
        raise TransferError("a dry run writes nothing")

    def commit(self) -> tuple[str, ...]:
        raise TransferError("a dry run writes nothing")

    def open_current(self, file: int) -> int:
        return os.open(self.label, os.O_RDONLY)

    def has_part(self, file: int) -> bool:
        return True

    def close(self, keep: Keep) -> None:
        """It holds nothing open."""
