"""Copies an entry, where no link or rename will do."""

import errno
import fcntl
import os
import stat
from collections.abc import Callable
from contextlib import suppress

from idnc_net.storage.disk import closing, write_at
from idnc_net.storage.sink.folder import attributes
from idnc_net.storage.sink.folder.attributes import Node

_FICLONE = 0x40049409
_STEP = 1 << 20


def copy_file(source: int, target: Node, pulse: Callable[[], None]) -> None:
    """With its holes and attributes. Where the file system can, the two share their blocks."""
    assert isinstance(target.file, bytes)
    status, flags = os.fstat(source), os.O_WRONLY | os.O_CREAT | os.O_EXCL
    with closing(os.open(target.file, flags, 0o600, dir_fd=target.folder)) as copy:
        try:
            fcntl.ioctl(copy, _FICLONE, source)
        except OSError:
            os.ftruncate(copy, status.st_size)
            _copy_data(source, copy, status.st_size, pulse)
        before = attributes.current(Node(source), status, with_xattrs=True)
        attributes.apply(Node(copy), os.fstat(copy), before, attributes.ignore)


def _copy_data(source: int, copy: int, size: int, pulse: Callable[[], None]) -> None:
    at = 0
    while at < size:
        pulse()
        try:
            at = os.lseek(source, at, os.SEEK_DATA)
        except OSError as error:
            if error.errno == errno.ENXIO:  # the rest is a hole
                return
            raise
        length = min(_STEP, os.lseek(source, at, os.SEEK_HOLE) - at)
        if not (data := os.pread(source, length, at)):
            raise OSError(errno.EIO, "it shrank while it was copied")
        write_at(copy, data, at)
        at += len(data)


def copy_entry(source: Node, target: Node, pulse: Callable[[], None]) -> None:
    """Anything but a folder, durably. It replaces what an interrupted copy has left."""
    assert isinstance(source.file, bytes) and isinstance(target.file, bytes)
    with suppress(FileNotFoundError):
        os.unlink(target.file, dir_fd=target.folder)
    status = source.status()
    if stat.S_ISREG(status.st_mode):
        with closing(
            os.open(source.file, os.O_RDONLY | os.O_NOFOLLOW, dir_fd=source.folder)
        ) as file:
            copy_file(file, target, pulse)
        with closing(os.open(target.file, os.O_RDONLY, dir_fd=target.folder)) as file:
            os.fsync(file)
        return
    if stat.S_ISLNK(status.st_mode):
        os.symlink(
            os.readlink(source.file, dir_fd=source.folder), target.file, dir_fd=target.folder
        )
    else:
        os.mknod(target.file, status.st_mode, status.st_rdev, dir_fd=target.folder)
    before = attributes.current(source, status, with_xattrs=True)
    attributes.apply(target, target.status(), before, attributes.ignore)
