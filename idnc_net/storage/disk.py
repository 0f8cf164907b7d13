"""Small helpers around file descriptors."""

import ctypes
import errno
import os
import select
import stat
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager

from idnc_net.errors import TransferError, describe
from idnc_net.protocol.wire.headers import Buffer, joined

# Covers a batch of small files. Eight transfers stay below the usual limit of 1,024 a process.
_OPEN_FILES = 100
# How soon a thread that waits on a pipe notices that its transfer is over.
_POLL_MS = 100
_syncfs = getattr(ctypes.CDLL(None, use_errno=True), "syncfs", None)


Signature = tuple[int, ...]


def signature(status: os.stat_result) -> Signature:
    """Differs once a file was written or replaced. The kernel keeps no such record of a disk.

    It has no inode number, since FAT and sshfs give a file a new one whenever they like.
    """
    if stat.S_ISBLK(status.st_mode):
        return (status.st_rdev,)
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


class Cancellation(threading.Event):
    """Tells a worker thread that its transfer is over."""

    def check(self) -> None:
        if self.is_set():
            raise TransferError("cancelled")

    def wait_for(self, descriptor: int, event: int) -> None:
        while not is_ready(descriptor, event, _POLL_MS):
            self.check()
        self.check()


def is_ready(descriptor: int, event: int, milliseconds: float) -> bool:
    poller = select.poll()
    poller.register(descriptor, event)
    return bool(poller.poll(milliseconds))


class Descriptors:
    """Keeps the most recently opened files open."""

    def __init__(
        self,
        open_file: Callable[[int], int],
        close_file: Callable[[int, int], None] = lambda _, descriptor: os.close(descriptor),
        limit: int = _OPEN_FILES,
    ) -> None:
        self._limit = limit
        self.open: dict[int, int] = {}
        self._open_file, self._close_file = open_file, close_file

    def get(self, file: int) -> int:
        descriptor = self.open.get(file)
        if descriptor is None:
            if len(self.open) >= self._limit:
                self.drop(next(iter(self.open)))
            descriptor = self.open[file] = self._open_file(file)
        return descriptor

    def drop(self, file: int) -> None:
        if file in self.open:
            self._close_file(file, self.open.pop(file))

    def close(self) -> None:
        """Closes all, even if one fails: a share reports failed writes only now."""
        with ExitStack() as stack:
            for file in list(self.open):
                stack.callback(self.drop, file)


@contextmanager
def closing(descriptor: int) -> Iterator[int]:
    try:
        yield descriptor
    finally:
        os.close(descriptor)


@contextmanager
def explained(action: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise TransferError(f"cannot {action}: {describe(error)}") from error


def write_at(descriptor: int, data: Buffer, offset: int) -> None:
    """After a short write, the next attempt names the cause."""
    while (written := os.pwrite(descriptor, data, offset)) < len(data):
        data, offset = data[written:], offset + written


def write_parts_at(descriptor: int, parts: Sequence[Buffer], offset: int) -> None:
    written = os.pwritev(descriptor, parts, offset) if len(parts) > 1 else 0
    if written < sum(map(len, parts)):
        write_at(descriptor, joined(parts)[written:], offset + written)


def write_all(descriptor: int, data: Buffer, cancellation: Cancellation) -> None:
    view = memoryview(data)
    while view:
        cancellation.wait_for(descriptor, select.POLLOUT)
        try:
            view = view[os.write(descriptor, view) :]
        except BlockingIOError:
            continue


def read_xattrs(file: int | bytes, *, follow: bool) -> dict[bytes, bytes]:
    """A file's extended attributes, which include its ACLs."""
    try:
        names = os.listxattr(file, follow_symlinks=follow)
    except OSError as error:
        if error.errno in (errno.ENOTSUP, errno.ENOSYS, errno.ENAMETOOLONG):
            return {}
        raise
    return {os.fsencode(name): os.getxattr(file, name, follow_symlinks=follow) for name in names}


def sync_filesystem(descriptor: int) -> None:
    if _syncfs is None:
        os.sync()
    elif _syncfs(descriptor):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
