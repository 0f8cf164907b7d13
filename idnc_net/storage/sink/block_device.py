"""A block device as a target."""

import errno
import fcntl
import os
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from idnc_net.errors import TransferError
from idnc_net.storage.format.digest_index import Numbers
from idnc_net.storage.format.journal import Journal
from idnc_net.storage.format.manifest import Entry
from idnc_net.storage.sink.binding import Binding
from idnc_net.storage.sink.staging import Keep, Staging
from idnc_net.storage.sink.targets import Target
from idnc_net.text import printable
from idnc_net.text.units import format_size

_BLKROGET = 0x125E  # from linux/fs.h


def open_device(path: bytes) -> int:
    """Linux grants O_EXCL only if neither the device nor a partition of it is in use."""
    try:
        descriptor = os.open(path, os.O_RDWR | os.O_EXCL)
    except OSError as error:
        if error.errno == errno.EBUSY:
            raise TransferError(f"{printable(path)} is mounted or in use") from None
        raise
    try:
        if any(fcntl.ioctl(descriptor, _BLKROGET, bytes(4))):  # it opens, but takes no write
            raise TransferError(f"{printable(path)} is read-only")
    except BaseException:
        os.close(descriptor)
        raise
    return descriptor


class DiskOrder(NamedTuple):
    """What is to be written to which disk."""

    path: bytes
    entry: Entry
    file: int | None  # the entry's number, unless it is empty
    identity: Journal
    staging: Staging
    tidy: Callable[[], None]  # removes the folders that were made for staging
    dry_run: bool


class DeviceTarget(Target):
    """A block device, written in place. A dry run meets the same refusals."""

    in_place = True

    def __init__(self, order: DiskOrder) -> None:
        super().__init__(os.fsdecode(order.path), [] if order.file is None else [order.file])
        self.order, self.disk = order, order.path
        self.staging = None if order.dry_run else order.staging
        self._descriptor = open_device(order.path)
        try:
            self.capacity = os.lseek(self._descriptor, 0, os.SEEK_END)
            os.lseek(self._descriptor, 0, os.SEEK_SET)
            self._check()
            self._binding = Binding(order.staging, order.path, order.identity, order.entry.size)
        except BaseException:
            os.close(self._descriptor)
            raise
        if order.dry_run:  # it must not stand in the way of a transfer
            self._release(Keep.EVERYTHING)

    def _check(self) -> None:
        """Raise TransferError if the disk cannot take the entry."""
        self._require_room(self.order.entry.size, "the transfer")

    def _require_room(self, size: int, what: str) -> None:
        if self.capacity < size:
            raise TransferError(
                f"{printable(self.label)} is too small: it holds {format_size(self.capacity)}, "
                f"{size - self.capacity:,} bytes less than {what}"
            )

    def listed(self, offsets: Numbers, lengths: Numbers, digests: NDArray[np.uint8]) -> None:
        self._binding.listed(offsets, digests)

    def will_write(self) -> None:
        self._binding.bind()

    def descriptor(self, file: int) -> int:
        if self.order.dry_run:
            raise TransferError("a dry run writes nothing")
        return self._descriptor

    def open_current(self, file: int) -> int:
        return os.open(self.label, os.O_RDONLY)

    def has_part(self, file: int) -> bool:
        return True

    def commit(self) -> tuple[str, ...]:
        os.fsync(self._descriptor)
        return (self.label,)

    def close(self, keep: Keep) -> None:
        if not self.order.dry_run:
            self._release(keep)

    def _release(self, keep: Keep) -> None:
        os.close(self._descriptor)
        self.order.staging.close(keep)
        self.order.tidy()
