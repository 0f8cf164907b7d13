"""What Linux knows of a disk, and telling it of a new partition table."""

import ctypes
import errno
import fcntl
import logging
import os
import struct
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from idnc_net.imaging.layout import Partition

# From linux/fs.h and linux/blkpg.h.
_BLKRRPART, _BLKSSZGET, _BLKPG = 0x125F, 0x1268, 0x1269
_ADD_PARTITION, _DELETE_PARTITION = 1, 2
_REQUEST, _PARTITION = struct.Struct("iiiP"), struct.Struct("qqi64s64s0q")
_SYSFS_SECTOR = 512

_log = logging.getLogger(__name__)


def sector_size(descriptor: int) -> int:
    return int(struct.unpack("i", fcntl.ioctl(descriptor, _BLKSSZGET, bytes(4)))[0])


def _sysfs(descriptor: int) -> Path:
    device = os.fstat(descriptor).st_rdev
    return Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}")


def is_partition(descriptor: int) -> bool:
    return (_sysfs(descriptor) / "partition").exists()


def _known_partitions(descriptor: int) -> set[Partition]:
    known = set()
    for file in _sysfs(descriptor).glob("*/partition"):
        with suppress(OSError):  # udev may be reading the table too
            number, start, size = (
                int(file.with_name(name).read_text()) for name in ("partition", "start", "size")
            )
            known.add(Partition(number, start * _SYSFS_SECTOR, (start + size) * _SYSFS_SECTOR))
    return known


def _change(descriptor: int, operation: int, partition: Partition) -> None:
    number, start, end = partition
    data = ctypes.create_string_buffer(_PARTITION.pack(start, end - start, number, b"", b""))
    request = _REQUEST.pack(operation, 0, _PARTITION.size, ctypes.addressof(data))
    fcntl.ioctl(descriptor, _BLKPG, request)


def reread_table(descriptor: int, partitions: Sequence[Partition]) -> None:
    """Raises OSError if the kernel may still have the old table."""
    try:
        fcntl.ioctl(descriptor, _BLKRRPART)
        if not partitions or not _sysfs(descriptor).exists() or _known_partitions(descriptor):
            return
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.EBUSY):
            raise
    # A kernel may be built without this kind of table, and reads none for some kinds of disk.
    _log.debug("the kernel has read no table, so it is told of each partition")
    known = _known_partitions(descriptor)
    for partition in known.difference(partitions):
        _change(descriptor, _DELETE_PARTITION, partition)
    for partition in sorted(set(partitions) - known):
        _change(descriptor, _ADD_PARTITION, partition)
