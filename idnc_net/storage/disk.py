"""Small helpers around file descriptors."""

import ctypes
import os
import select
import stat
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from idnc_net.errors import TransferError, describe
from idnc_net.protocol.wire.headers import Buffer

# Covers a batch of small files. Eight transfers stay below the usual limit of 1,024 a process.
_OPEN_FILES = 100
# How soon a thread that waits on a pipe notices that its transfer is over.
_POLL_MS = 100
_syncfs = getattr(ctypes.CDLL(None, use_errno=True), "syncfs", None)


Signature = tuple[int, ...]


def signature(status: os.stat_result) -> Signature:
    """Differs once a file was written or replaced. The kernel keeps no such record of a disk."""
    if stat.S_ISBLK(status.st_mode):
        return (status.st_rdev,)
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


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

    def __init__(self, open_file: Callable[[int], int]) -> None:
        self.open: dict[int, int] = {}
        self._open_file = open_file

    def get(self, file: int) -> int:
        descriptor = self.open.get(file)
        if descriptor is None:
            if len(self.open) >= _OPEN_FILES:
                os.close(self.open.pop(next(iter(self.open))))
            descriptor = self.open[file] = self._open_file(file)
        return descriptor

    def close(self) -> None:
        while self.open:
            os.close(self.open.popitem()[1])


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


def write_all(descriptor: int, data: Buffer, cancellation: Cancellation) -> None:
    view = memoryview(data)
    while view:
        cancellation.wait_for(descriptor, select.POLLOUT)
        try:
            view = view[os.write(descriptor, view) :]
        except BlockingIOError:
            continue


def sync_filesystem(descriptor: int) -> None:
    if _syncfs is None:
        os.sync()
    elif _syncfs(descriptor):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
