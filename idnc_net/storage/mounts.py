"""Where file systems are mounted, and what a path leads to behind links and bind mounts."""

import os
import stat
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from idnc_net.storage.disk import closing


class Mount(NamedTuple):
    device: bytes
    root: bytes  # the folder of the file system that is mounted
    point: bytes
    options: bytes  # the file system's own


def ancestors(path: bytes) -> Iterator[bytes]:
    """The path itself, then each folder above it, short of the root."""
    while path:
        yield path
        path = path.rpartition(b"/")[0]


def is_within(path: bytes, folder: bytes) -> bool:
    return (path + b"/").startswith(folder.rstrip(b"/") + b"/")


def _unescape(path: bytes) -> bytes:
    """Each backslash, also one of the path's own, is followed by a byte in three octal digits."""
    start, *escaped = path.split(b"\\")
    return start + b"".join(bytes([int(part[:3], 8)]) + part[3:] for part in escaped)


def _mount_number(path: bytes) -> int:
    """One mount may hide another, so the kernel is asked."""
    with (
        suppress(OSError, ValueError),
        closing(os.open(path, os.O_PATH)) as descriptor,
        open(f"/proc/self/fdinfo/{descriptor}", "rb") as file,
    ):
        fields = file.read().split()
        return int(fields[fields.index(b"mnt_id:") + 1])
    return -1


class MountTable:
    """Bind mounts included, which device numbers do not show. Empty without /proc."""

    def __init__(self) -> None:
        self.mounts: dict[int, Mount] = {}
        with suppress(OSError), open("/proc/self/mountinfo", "rb") as table:
            for line in table:
                number, _, device, root, point, *_, options = line.rstrip(b"\n").split(b" ")
                self.mounts[int(number)] = Mount(device, _unescape(root), _unescape(point), options)
        self.points = {mount.point for mount in self.mounts.values()}
        self._visible: dict[bytes, Mount | None] = {}

    def below(self, folder: bytes) -> set[bytes]:
        """The mount points inside a folder, relative to it."""
        prefix = os.path.realpath(folder).rstrip(b"/") + b"/"
        return {point[len(prefix) :] for point in self.points if point.startswith(prefix)} - {b""}

    def mount_of(self, path: bytes) -> Mount | None:
        """Here and below, no folder on the path may be a symlink. It need not exist."""
        for point in filter(self.points.__contains__, [*ancestors(path), b"/"]):
            if point not in self._visible:
                self._visible[point] = self.mounts.get(_mount_number(point))
            if mount := self._visible[point]:
                return mount
        return None

    def place(self, path: bytes) -> bytes:
        """A device and a path on it: the same through every mount, in every container of a host."""
        if mount := self.mount_of(path):
            inside = path[len(mount.point.rstrip(b"/")) :]
            return (mount.device + mount.root.rstrip(b"/") + inside).rstrip(b"/")
        root = os.stat("/")  # that of a chroot is not listed
        return b"%d-%d%s" % (root.st_dev, root.st_ino, path.rstrip(b"/"))

    def places_of(self, path: bytes) -> list[bytes]:
        """A partition lies within its disk, and a loop device is also the file behind it."""
        places = [self.place(path)]
        with suppress(OSError):
            if stat.S_ISBLK((status := os.stat(path)).st_mode):
                numbers = os.major(status.st_rdev), os.minor(status.st_rdev)
                disk = os.path.realpath(b"/sys/dev/block/%d:%d" % numbers)
                places.append(b"disk" + disk)
                part = b""
                if os.path.exists(disk + b"/partition"):
                    disk, _, part = disk.rpartition(b"/")
                with open(disk + b"/loop/backing_file", "rb") as file:
                    backing = self.place(file.read().removesuffix(b"\n"))
                places.append(backing + b"/" + part if part else backing)
        return places
