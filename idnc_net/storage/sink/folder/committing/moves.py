"""Moves files between staging and their real names, and keeps the old ones for an undo.

An old file is kept under a second name in staging, so that its real name is never missing. Without
hard links it is moved there. Where neither works, or either would first copy it, as overlayfs does,
it is only held open, and an undo copies it back.
"""

import errno
import os
import stat
from collections.abc import Callable, Container
from contextlib import suppress
from functools import partial

from idnc_net.errors import TransferError
from idnc_net.storage.format.manifest import STAGING_NAME
from idnc_net.storage.sink.folder.committing.copying import copy_entry, copy_file
from idnc_net.storage.sink.folder.items import Item
from idnc_net.storage.sink.folder.output import Output, parent_of
from idnc_net.storage.sink.folder.volume import Volume

# An item that was placed, or a path and what undoes the step on it.
Undo = list[Item | tuple[bytes, Callable[[], object]]]

# As many as a transfer had open while it wrote. An undo names the files beyond these.
_MAX_HELD = 100
# On overlayfs, second names may cost this much for one file, and this share of the free space.
_CHEAP_BYTES, _CHEAP_SHARE, _BLOCK = 1 << 20, 1 / 8, 4096
_IN_TRANSIT = STAGING_NAME + b".moving"


def _not_kept() -> None:
    raise TransferError("the old file could not be kept")


class Moves:
    def __init__(self, output: Output, undo: Undo) -> None:
        self._output, self._undo = output, undo
        self._linked: dict[bytes, tuple[Volume, bytes]] = {}  # old files' second names
        self._aside: list[tuple[Volume, bytes]] = []  # old files that were moved to staging
        self._held: list[int] = []
        self._copied: set[bytes] = set()  # these paths hold a copy of their part
        self._allowance: dict[Volume, float] = {}  # bytes that overlayfs may yet copy

    def place(self, item: Item, *, may_exist: bool) -> None:
        restore = self._keep_old(item.volume, item.path) if may_exist else None
        try:
            self._move_in(item.volume, item.part, item.path)
        except PermissionError:  # another receiver may have just made the folder read-only
            self._output.unlock(parent_of(item.path))
            self._move_in(item.volume, item.part, item.path)
        self._undo.append((item.path, restore) if restore else item)

    def delete(self, volume: Volume, path: bytes) -> None:
        with suppress(FileNotFoundError):
            if not (self._is_cheap(volume, path) and self._set_aside(volume, path)):
                restore = self._hold(volume, path)
                folder, name = self._output.at(path)
                os.unlink(name, dir_fd=folder)
                self._undo.append((path, restore))

    def _keep_old(self, volume: Volume, path: bytes) -> Callable[[], None] | None:
        """Returns what brings it back, unless `take_back` will do."""
        with suppress(FileNotFoundError):
            if not (
                self._is_cheap(volume, path)
                and (self._link(volume, path) or self._set_aside(volume, path))
            ):
                return self._hold(volume, path)
        return None

    def _is_cheap(self, volume: Volume, path: bytes) -> bool:
        if not volume.kind.overlay or not (status := self._output.status(path)):
            return True
        if volume not in self._allowance:
            disk = os.fstatvfs(volume.staging.descriptor)
            self._allowance[volume] = disk.f_bavail * disk.f_frsize * _CHEAP_SHARE
        if status.st_size + _BLOCK > min(_CHEAP_BYTES, self._allowance[volume]):
            return False
        self._allowance[volume] -= status.st_size + _BLOCK
        return True

    def _link(self, volume: Volume, path: bytes) -> bool:
        staging, backup = volume.staging.descriptor, volume.scratch_name()
        folder, name = self._output.at(path)
        try:
            os.link(name, backup, src_dir_fd=folder, dst_dir_fd=staging, follow_symlinks=False)
        except FileNotFoundError:
            raise
        except OSError:  # file systems without hard links refuse in all sorts of ways
            return False
        self._linked[path] = volume, backup
        return True

    def _set_aside(self, volume: Volume, path: bytes) -> bool:
        status = self._output.status(path)
        if status and stat.S_ISDIR(status.st_mode):
            raise OSError(errno.EISDIR, os.strerror(errno.EISDIR))
        try:
            self._move_out(volume, backup := volume.scratch_name(), path)
        except OSError as error:
            if error.errno != errno.EXDEV:
                raise
            return False
        self._undo.append((path, partial(self._move_in, volume, backup, path)))
        self._aside.append((volume, backup))
        return True

    def _hold(self, volume: Volume, path: bytes) -> Callable[[], None]:
        if stat.S_ISREG(self._output.named(path).status().st_mode) and len(self._held) < _MAX_HELD:
            with suppress(PermissionError):
                self._held.append(self._output.open(path))
                return partial(self._copy_back, volume, self._held[-1], path)
        return _not_kept

    def _copy_back(self, volume: Volume, held: int, path: bytes) -> None:
        copy_file(held, volume.node(name := volume.scratch_name()), self._output.pulse)
        self._move_in(volume, name, path)

    def _move_in(self, volume: Volume, name: bytes, path: bytes) -> None:
        staging = volume.staging.descriptor
        folder, real = self._output.at(path)
        try:
            os.rename(name, real, src_dir_fd=staging, dst_dir_fd=folder)
        except OSError as error:
            if error.errno != errno.EXDEV:  # into an encrypted folder, or across a union of disks
                raise
            try:
                beside = self._output.named(path)._replace(file=_IN_TRANSIT)
                copy_entry(volume.node(name), beside, self._output.pulse)
                os.rename(_IN_TRANSIT, real, src_dir_fd=folder, dst_dir_fd=folder)
            finally:
                with suppress(OSError):
                    os.unlink(_IN_TRANSIT, dir_fd=folder)
            self._copied.add(path)
            with suppress(OSError):
                os.unlink(name, dir_fd=staging)

    def _move_out(self, volume: Volume, name: bytes, path: bytes) -> None:
        staging = volume.staging.descriptor
        folder, real = self._output.at(path)
        os.rename(real, name, src_dir_fd=folder, dst_dir_fd=staging)

    def take_back(self, item: Item) -> None:
        """The new file becomes a part again, so that the next attempt need not fetch it."""
        volume, path, copied = item.volume, item.path, item.path in self._copied
        now, ours = self._output.status(path), None if copied else item.part_status
        if now and ours and (volume.shared or volume.native) and now.st_ino != ours.inode:
            raise TransferError("another receiver has put its copy there")
        staging = volume.staging.descriptor
        folder, name = self._output.at(path)
        if path in self._linked:
            with suppress(OSError):
                os.link(
                    name, item.part, src_dir_fd=folder, dst_dir_fd=staging, follow_symlinks=False
                )
            try:
                self._move_in(*self._linked[path], path)
            except OSError:
                os.unlink(item.part, dir_fd=staging)  # no part may have a real name
                raise
        elif copied:
            os.unlink(name, dir_fd=folder)
        else:
            self._move_out(volume, item.part, path)

    def drop_old_files(self, spared: Container[bytes] = ()) -> None:
        """Here and not when staging closes, since freeing a large file takes long."""
        linked = [backup for path, backup in self._linked.items() if path not in spared]
        for volume, name in linked + ([] if spared else self._aside):
            self._output.pulse()
            with suppress(OSError):
                os.unlink(name, dir_fd=volume.staging.descriptor)

    def close(self) -> None:
        while self._held:
            os.close(self._held.pop())
