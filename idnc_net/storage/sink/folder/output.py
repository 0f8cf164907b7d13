"""Reaches the names below an output folder without ever passing through a symlink."""

import os
import stat
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Self

from idnc_net.errors import TransferError
from idnc_net.storage.disk import closing
from idnc_net.storage.sink.folder.attributes import Node, set_mode
from idnc_net.text import printable, shortened

_STEP = os.O_PATH | os.O_DIRECTORY | os.O_NOFOLLOW
_READ = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK
# Of the folders on the way down, every so-manyth stays open. So the way back up is short, even in
# a tree that is deeper than the limit of open files.
_STRIDE = 32

Listing = list[tuple[bytes, os.stat_result]]  # paths, each with its status


def parent_of(path: bytes) -> bytes:
    return path.rpartition(b"/")[0]


def join(folder: bytes, name: bytes) -> bytes:
    return folder + b"/" + name if folder else name


class Output:
    """Paths are relative, and b"" is the folder itself. All but `open` need `exclusive`."""

    def __init__(
        self, path: bytes, pulse: Callable[[], None] = lambda: None, *, read_only: bool = False
    ) -> None:
        self.path = path
        self.read_only = read_only  # for a dry run: not even a mode is lifted
        self.pulse = pulse  # called between any two steps: long work is not a disk that hangs
        self._root = os.open(path, os.O_PATH | os.O_DIRECTORY)
        self._way = [(b"", 0, self._root)]  # open folders: each one's path, depth and descriptor
        self.unlocked: dict[bytes, int] = {}  # folders' modes, to be put back
        self.exclusive = threading.RLock()

    def absolute(self, path: bytes) -> bytes:
        return os.path.join(self.path, path) if path else self.path

    def shown(self, path: bytes) -> str:
        return shortened(printable(self.absolute(path)))

    def refusal(self, verb: str, path: bytes, cause: str) -> TransferError:
        return TransferError(f"cannot {verb} {self.shown(path)}: {cause}")

    def confirm_place(self) -> None:
        """The folder is held open, so it could be anywhere by now."""
        with suppress(OSError):
            if os.path.samestat(os.fstat(self._root), os.stat(self.path)):
                return
        raise TransferError(f"{self.shown(b'')} was moved or unmounted during the transfer")

    def at(self, path: bytes) -> tuple[int, bytes]:
        """The descriptor of the path's folder, good until the next call, and its name there."""
        folder, _, name = path.rpartition(b"/")
        return self.folder(folder), name or b"."

    def folder(self, folder: bytes) -> int:
        self.pulse()
        way = self._way
        while way[-1][0] != folder:
            above, depth, descriptor = way[-1]
            if above and not folder.startswith(above + b"/"):
                os.close(way.pop()[2])
                continue
            name = folder[len(above) + bool(above) :].partition(b"/")[0]
            below = join(above, name), depth + 1, os.open(name, _STEP, dir_fd=descriptor)
            while not below[1] % _STRIDE and way[-1][1] % _STRIDE:
                os.close(way.pop()[2])
            way.append(below)
        return way[-1][2]

    def forget(self) -> None:
        """Call when a folder was removed or renamed."""
        while len(self._way) > 1:
            os.close(self._way.pop()[2])

    def status(self, path: bytes) -> os.stat_result | None:
        try:
            folder, name = self.at(path)
            return os.lstat(name, dir_fd=folder)
        except FileNotFoundError:
            return None

    def open(self, path: bytes) -> int:
        """For reading, even if an earlier transfer gave the file a mode that forbids it."""
        with self.exclusive:
            folder, name = self.at(path)
            try:
                return os.open(name, _READ, dir_fd=folder)
            except PermissionError:
                status = os.lstat(name, dir_fd=folder)
                own_file = stat.S_ISREG(status.st_mode) and status.st_uid == os.geteuid()
                if self.read_only or not own_file:
                    raise
            os.chmod(name, stat.S_IMODE(status.st_mode) | stat.S_IRUSR, dir_fd=folder)
            try:
                return os.open(name, _READ, dir_fd=folder)
            finally:
                os.chmod(name, stat.S_IMODE(status.st_mode), dir_fd=folder)

    def names(self, folder: bytes) -> set[bytes]:
        with closing(self.open(folder)) as descriptor:
            return set(map(os.fsencode, os.listdir(descriptor)))

    def walk(
        self, top: bytes, access: int = os.R_OK | os.X_OK
    ) -> Iterator[tuple[bytes, os.stat_result]]:
        """Each folder comes before its entries, and is unlocked for that access."""
        pending = [top]
        while pending:
            if status := self.status(path := pending.pop()):
                yield path, status
                if stat.S_ISDIR(status.st_mode):
                    with suppress(FileNotFoundError):
                        self.unlock(path, access)
                        pending += (
                            join(path, name) for name in sorted(self.names(path), reverse=True)
                        )

    def remove(self, top: bytes) -> None:
        """With all that is in it, however deep or read-only."""
        folders = []
        for path, status in self.walk(top, os.R_OK | os.W_OK | os.X_OK):
            if stat.S_ISDIR(status.st_mode):
                folders.append(path)
            else:
                folder, name = self.at(path)
                os.unlink(name, dir_fd=folder)
        for path in reversed(folders):
            folder, name = self.at(path)
            os.rmdir(name, dir_fd=folder)
            self.unlocked.pop(path, None)

    def named(self, path: bytes) -> Node:
        folder, name = self.at(path)
        return Node(name, folder, self.absolute(parent_of(path)))

    @contextmanager
    def node(self, path: bytes, mode: int) -> Iterator[Node]:
        """By descriptor where there can be one, since chmod would follow a symlink put there."""
        descriptor = None
        if stat.S_ISREG(mode) or stat.S_ISDIR(mode):
            with suppress(PermissionError):
                descriptor = self.open(path)
        if descriptor is None:
            yield self.named(path)
        else:
            with closing(descriptor):
                yield Node(descriptor)

    def allows(self, path: bytes, access: int) -> bool:
        folder, name = self.at(path)
        return os.access(name, access, dir_fd=folder, effective_ids=True)

    def unlock(self, folder: bytes, access: int = os.W_OK | os.X_OK) -> bool:
        """Whether a folder allows that access, after lifting its mode until `relock` if need be."""
        if self.allows(folder, access):
            return True
        status = self.status(folder)
        if not folder or not status or not stat.S_ISDIR(status.st_mode):
            return False  # no transfer set the mode of the output folder itself
        if status.st_mode & stat.S_IRWXU != stat.S_IRWXU and not self.read_only:
            with suppress(OSError):
                self._chmod(folder, stat.S_IMODE(status.st_mode) | stat.S_IRWXU)
                self.unlocked.setdefault(folder, stat.S_IMODE(status.st_mode))
        return self.allows(folder, access)

    def could_unlock(self, folder: bytes) -> bool:
        was_unlocked, possible = folder in self.unlocked, self.unlock(folder)
        if not was_unlocked:
            self.relock(folder)
        return possible

    def relock(self, folder: bytes) -> None:
        if folder in self.unlocked:
            with suppress(FileNotFoundError):
                self._chmod(folder, self.unlocked[folder])
            del self.unlocked[folder]

    def _chmod(self, path: bytes, mode: int) -> None:
        set_mode(self.named(path), mode)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        for folder in sorted(self.unlocked, reverse=True):
            with suppress(OSError):
                self.relock(folder)
        self.forget()
        os.close(self._root)
