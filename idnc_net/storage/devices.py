"""What both ends must know of a disk, whose size and times never show a change.

A disk, each of its partitions and each volume on top of them have a page cache of their own. A
write through one leaves the others stale, so all are flushed before a disk is read. The kernel
counts the sectors written to each, which tells whether a disk changed while it was read.
"""

import errno
import os
import stat
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from idnc_net.storage.disk import closing, sync_filesystem

# Columns of a disk's `stat` file.
_SECTORS_WRITTEN, _SECTORS_DISCARDED = 6, 13


def _folder(device: int) -> Path:
    return Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}").resolve()


def _partitions(disk: Path) -> list[Path]:
    return [marker.parent for marker in disk.glob("*/partition")]


def _whole(disk: Path) -> Path:
    return disk.parent if (disk / "partition").exists() else disk


def _with_all_inside(disk: Path) -> Iterator[Path]:
    yield disk
    for inner in (*_partitions(disk), *disk.glob("holders/*")):
        yield from _with_all_inside(inner.resolve())


def _node(disk: Path) -> str:
    return "/dev/" + disk.name.replace("!", "/")


def _backing_file(disk: Path) -> bytes:
    return (disk / "loop/backing_file").read_bytes().removesuffix(b"\n")


def _views(status: os.stat_result) -> list[Path]:
    """The devices that show part of a disk, or of an image file."""
    disks = [_folder(status.st_rdev)] if stat.S_ISBLK(status.st_mode) else []
    for loop in () if disks else Path("/sys/block").glob("loop*/loop"):
        with suppress(OSError):
            if os.path.samestat(os.stat(_backing_file(loop.parent)), status):
                disks.append(loop.parent)
    return [view for disk in disks for view in _with_all_inside(disk)]


def writable_mounts(status: os.stat_result) -> list[bytes]:
    """Where a file system on this disk or image file is mounted for writing."""
    return _mounts(status, b"rw")


def _mounts(status: os.stat_result, mode: bytes) -> list[bytes]:
    found: list[bytes] = []
    with suppress(OSError):
        views = _views(status)
        numbers = {(view / "dev").read_bytes().strip() for view in views}
        nodes = set(map(_node, views))
        for line in Path("/proc/self/mountinfo").read_bytes().splitlines() if views else ():
            _, _, number, _, point, *_, source, options = line.split(b" ")
            # Btrfs and FUSE give a number of their own, and name the disk as their source.
            ours = number in numbers or os.path.realpath(os.fsdecode(source)) in nodes
            if ours and options.startswith(mode):
                found.append(point.decode("unicode_escape").encode("latin-1"))
    return found


def in_use(path: bytes) -> bool:
    """Whether anything has claimed the disk, such as a mount that this process cannot see."""
    try:
        os.close(os.open(path, os.O_RDONLY | os.O_EXCL))
    except OSError as error:
        return error.errno == errno.EBUSY
    return False


def claimed_unseen(status: os.stat_result) -> bool:
    """Whether a disk or image file is in use by more than a mount that is seen to be read-only."""
    claimed = any(in_use(os.fsencode(_node(view))) for view in _views(status))
    return claimed and not _mounts(status, b"ro")


def is_mounted(path: bytes, status: os.stat_result) -> bool:
    return bool(writable_mounts(status)) or (stat.S_ISBLK(status.st_mode) and in_use(path))


def refresh(descriptor: int) -> None:
    """Makes reads of a disk or image file give all that was written to it, by whatever way."""
    status = os.fstat(descriptor)
    for point in writable_mounts(status):
        with suppress(OSError), closing(os.open(point, os.O_RDONLY | os.O_NONBLOCK)) as mount:
            sync_filesystem(mount)
    views = _views(status)
    for view in dict.fromkeys([*reversed(views), *map(_whole, views)]):
        with suppress(OSError), closing(os.open(_node(view), os.O_RDONLY)) as device:
            os.fsync(device)
    if stat.S_ISBLK(status.st_mode):
        with suppress(OSError):  # a disk that cannot be written has nothing to flush
            os.fsync(descriptor)
        os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)


def _sectors_changed(disk: Path) -> int:
    columns = (disk / "stat").read_text().split()
    return int(columns[_SECTORS_WRITTEN]) + int(columns[_SECTORS_DISCARDED])


def write_counts(device: int) -> tuple[int, ...] | None:
    """Differs once a write has reached the disk. None if the kernel does not count them."""
    disk = _folder(device)
    whole = _whole(disk)
    try:
        if not int((whole / "queue/iostats").read_text()):
            return None
        outside = _sectors_changed(whole) - sum(map(_sectors_changed, _partitions(whole)))
        counts = [_sectors_changed(disk), outside]
    except (OSError, ValueError, IndexError):
        return None
    with suppress(OSError):
        counts.append(os.stat(_backing_file(whole)).st_ctime_ns)
    return tuple(counts)
