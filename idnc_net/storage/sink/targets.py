"""Where received bytes go: the common interface, and the two targets that are not folders."""

import errno
import os
import stat
from abc import ABC, abstractmethod
from collections.abc import Callable

from idnc_net.errors import TransferError
from idnc_net.storage.disk import Cancellation
from idnc_net.storage.sink.staging import Keep, Staging
from idnc_net.text import printable
from idnc_net.units import format_size

# Given a file's number and a descriptor, the chunks of that file that the descriptor holds.
Matcher = Callable[[int, int], list[int]]


class Target(ABC):
    """`survey` and `commit` run in a worker thread, while nothing else uses the target."""

    files: list[int]  # the numbers of the wanted files that have blocks
    label: str
    staging: Staging | None = None
    seekable = True
    has_data = False  # so a survey may find chunks

    @abstractmethod
    def descriptor(self, file: int) -> int: ...

    def survey(self, match: Matcher, cancellation: Cancellation) -> list[int]:
        """The chunks that `descriptor` already holds, verified."""
        return []

    @abstractmethod
    def commit(self) -> tuple[str, ...]:
        """Make the verified data durable under its real names, and return the top ones."""

    @abstractmethod
    def close(self, keep: Keep) -> None: ...


class PipeTarget(Target):
    """Standard output, a FIFO or a character device. It takes a copy of the descriptor."""

    seekable = False

    def __init__(self, descriptor: int, label: str, file: int | None) -> None:
        self.files = [] if file is None else [file]
        self.label = label
        self.used = False
        self._descriptor = os.dup(descriptor)

    def descriptor(self, file: int) -> int:
        self.used = True
        return self._descriptor

    def commit(self) -> tuple[str, ...]:
        if stat.S_ISREG(mode := os.fstat(self._descriptor).st_mode) or stat.S_ISBLK(mode):
            os.fsync(self._descriptor)
        return (self.label,)

    def close(self, keep: Keep) -> None:
        os.close(self._descriptor)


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

    has_data = True

    def __init__(self, path: bytes, file: int | None, size: int, staging: Staging) -> None:
        self.files = [] if file is None else [file]
        self.label = os.fsdecode(path)
        self.staging = staging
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

    def survey(self, match: Matcher, cancellation: Cancellation) -> list[int]:
        return [chunk for file in self.files for chunk in match(file, self._descriptor)]

    def commit(self) -> tuple[str, ...]:
        os.fsync(self._descriptor)
        return (self.label,)

    def close(self, keep: Keep) -> None:
        assert self.staging
        os.close(self._descriptor)
        self.staging.close(keep)
