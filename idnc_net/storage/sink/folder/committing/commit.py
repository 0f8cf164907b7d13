"""Gives verified parts their real names. If a step fails, those before it are undone."""

import atexit
import errno
import os
import stat
import time
import unicodedata
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from idnc_net.errors import TransferError, describe
from idnc_net.events import Notice
from idnc_net.storage.disk import closing, sync_filesystem
from idnc_net.storage.sink.folder import attributes
from idnc_net.storage.sink.folder.attributes import REFUSALS, Attributes
from idnc_net.storage.sink.folder.committing.listing import confirm_names
from idnc_net.storage.sink.folder.committing.parts import Finisher
from idnc_net.storage.sink.folder.items import Item
from idnc_net.storage.sink.folder.planning.actions import Actions
from idnc_net.storage.sink.folder.planning.plan import Plan
from idnc_net.storage.sink.folder.volume import Volume
from idnc_net.text import printable, shortened

# Beyond this many entries, one sync of the file system is quicker than one for each.
_SYNC_EACH = 16
_NAMES_SHOWN = 5
# A process that is ending waits no longer for a disk that hangs.
_EXIT_SECONDS = 10.0
_running: set["Commit"] = set()  # those that have begun to change the output


@atexit.register
def _await_commits() -> None:
    """Workers are daemon threads, so Ctrl-C or a stopped service would leave half an update."""
    deadline = time.monotonic() + _EXIT_SECONDS
    while _running and time.monotonic() < deadline:
        time.sleep(0.02)


def _normal(name: bytes) -> str:
    return unicodedata.normalize("NFC", os.fsdecode(name))


class Commit:
    def __init__(self, plan: Plan, actions: Actions) -> None:
        self.changed = False
        self._plan, self._output, self._actions = plan, plan.output, actions
        self._few = len(plan.items) + len(actions.delete) <= _SYNC_EACH
        self._verb, self._path = "write", b""  # the step under way
        # An item that was placed, or a path and what undoes the step on it.
        self._undo: list[Item | tuple[bytes, Callable[[], object]]] = []
        self._backups: dict[bytes, bytes] = {}  # old files' second names, in staging
        self._aside: list[tuple[Volume, bytes]] = []  # old files that were moved there
        self._touched: set[bytes] = set()  # folders whose entries changed
        self._made: set[bytes] = set()  # folders that hold nothing but what this commit put there

    def run(self) -> None:
        try:
            self._steps()
        except (OSError, TransferError) as error:
            problem = str(error)
            if isinstance(error, OSError):
                problem = f"cannot {self._verb} {self._output.shown(self._path)}: {describe(error)}"
            raise TransferError(problem + self._roll_back()) from error
        finally:
            _running.discard(self)
            self._undo.clear()  # its steps refer to this object

    def _steps(self) -> None:
        folders = [item for item in self._plan.items if item.type == stat.S_IFDIR]
        delete, make, place, restamp = self._actions
        finisher = Finisher(self._plan, self._refused, sync=self._few)
        for item in place:
            self._path = item.path
            self._output.pulse()
            finisher.finish(item)
        if place and not self._few:
            self._sync_volumes()
        _running.add(self)
        self._respell()
        for path, status in delete:
            self._delete(path, status)
        for item in make:
            self._make_folder(item)
        for item in place:
            self._place(item)
        self.changed |= bool(self._undo)
        self._verb, self._path = "list", b""
        confirm_names(self._plan, self._touched)
        for item in restamp:
            if not item.is_folder:
                self._restamp(item)
        unsent = self._output.unlocked.keys() - {item.path for item in folders}
        for folder in sorted(unsent, reverse=True):
            self._relock(folder)
        for item in reversed(folders):
            self._restamp(item)
        self._sync_names()
        self._output.confirm_place()
        _running.discard(self)
        self._drop_old_files()

    def _refused(self, kind: str, error: OSError) -> None:
        self._plan.lose(kind, self._path, error)

    def _writing(self, verb: str, path: bytes) -> tuple[int, bytes]:
        """Begin a step that changes an entry of a folder."""
        self._verb, self._path = verb, path
        if (folder := path.rpartition(b"/")[0]) not in self._touched:
            self._touched.add(folder)
            self._output.unlock(folder)
        return self._output.at(path)

    def _rename(self, path: bytes, other: bytes) -> None:
        """Within one folder."""
        folder, name = self._output.at(path)
        os.rename(name, other.rpartition(b"/")[2], src_dir_fd=folder, dst_dir_fd=folder)

    def _respell(self) -> None:
        for listed, path in self._plan.spellings.items():
            if _normal(path) != _normal(listed):  # some file systems normalise every name
                self._writing("rename", path)
                self._rename(listed, path)
                self._undo.append((path, partial(self._rename, path, listed)))
                names = f"{self._output.shown(path)} takes the place of {printable(listed)}"
                message = f"{names}: they are one name on this file system"
                self._plan.notices.append(Notice("same_name", message))

    def _move_in(self, volume: Volume, name: bytes, path: bytes) -> None:
        folder, real = self._output.at(path)
        os.rename(name, real, src_dir_fd=volume.staging.descriptor, dst_dir_fd=folder)

    def _move_out(self, volume: Volume, name: bytes, path: bytes) -> None:
        staging = volume.staging.descriptor
        folder, real = self._output.at(path)
        os.rename(real, name, src_dir_fd=folder, dst_dir_fd=staging)

    def _set_aside(self, volume: Volume, path: bytes) -> None:
        status = self._output.status(path)
        if status and stat.S_ISDIR(status.st_mode):
            raise OSError(errno.EISDIR, os.strerror(errno.EISDIR))
        with suppress(FileNotFoundError):
            self._move_out(volume, backup := volume.scratch_name(), path)
            self._undo.append((path, partial(self._move_in, volume, backup, path)))
            self._aside.append((volume, backup))

    def _delete(self, path: bytes, status: os.stat_result) -> None:
        self._writing("delete", path)
        if not stat.S_ISDIR(status.st_mode):
            self._set_aside(self._plan.volume_of(path), path)
            return
        with suppress(FileNotFoundError):
            status = self._plan.folders[path]
            before = attributes.current(self._output.named(path), status, with_xattrs=True)
            self._remove_folder(path)
            self._output.relock(path)
            self._undo.append((path, partial(self._remake_folder, path, before)))

    def _remove_folder(self, path: bytes) -> None:
        folder, name = self._output.at(path)
        os.rmdir(name, dir_fd=folder)

    def _remake_folder(self, path: bytes, before: Attributes) -> None:
        folder, name = self._output.at(path)
        os.mkdir(name, 0o700, dir_fd=folder)
        self._restore(path, before)
        self._output.unlock(path)

    def _make_folder(self, item: Item) -> None:
        folder, name = self._writing("create", item.path)
        with suppress(FileExistsError):
            os.mkdir(name, 0o700, dir_fd=folder)
            self._made.add(item.path)
            self._undo.append((item.path, partial(self._remove_folder, item.path)))

    def _place(self, item: Item) -> None:
        path, volume = item.path, item.volume
        above, _, name = path.rpartition(b"/")
        if above not in self._touched:
            self._writing("create", path)
        self._verb, self._path = "replace" if item.old else "create", path
        folder = self._output.folder(above)
        staging = volume.staging.descriptor
        # A second name keeps the old file, so that the first is never missing. That file may
        # also be one that another receiver has just called verified.
        if volume.shared or above not in self._made:
            backup = volume.scratch_name()
            try:
                os.link(name, backup, src_dir_fd=folder, dst_dir_fd=staging, follow_symlinks=False)
                self._backups[path] = backup
            except FileNotFoundError:
                pass
            except OSError:  # file systems without hard links refuse in all sorts of ways
                self._set_aside(volume, path)
        try:
            os.rename(item.part, name, src_dir_fd=staging, dst_dir_fd=folder)
        except PermissionError:  # another receiver may have just made the folder read-only
            self._output.unlock(above)
            self._move_in(volume, item.part, path)
        self._undo.append(item)

    def _take_back(self, item: Item) -> None:
        """The new file becomes a part again, so that the next attempt need not fetch it."""
        volume, backup = item.volume, self._backups.get(item.path)
        now, ours = self._output.status(item.path), item.part_status
        if now and ours and (volume.shared or volume.native) and now.st_ino != ours.inode:
            raise TransferError("another receiver has put its copy there")
        if backup is None:
            self._move_out(volume, item.part, item.path)
            return
        with suppress(OSError):
            (folder, name), staging = self._output.at(item.path), volume.staging.descriptor
            os.link(name, item.part, src_dir_fd=folder, dst_dir_fd=staging, follow_symlinks=False)
        try:
            self._move_in(volume, backup, item.path)
        except OSError:
            os.unlink(item.part, dir_fd=volume.staging.descriptor)  # no part may have a real name
            raise

    def _relock(self, folder: bytes) -> None:
        self._verb, self._path = "set the mode of", folder
        access = os.R_OK | os.W_OK | os.X_OK
        self._undo.append((folder, partial(self._output.unlock, folder, access)))
        self._output.relock(folder)

    def _restamp(self, item: Item) -> None:
        self._verb, self._path = "set the attributes of", item.path
        with self._output.node(item.path, item.type) as node:
            status = node.status()
            if stat.S_IFMT(status.st_mode) != item.type:
                raise self._plan.changed_here(item.path)
            if item.path in self._output.unlocked:
                self._relock(item.path)
                status = node.status()
            with_xattrs = item.traits is not None
            before = attributes.current(node, status, with_xattrs=with_xattrs)
            wanted = item.attributes(before, self._plan.policy.trusted)
            if item.type not in (stat.S_IFREG, stat.S_IFDIR):
                wanted = wanted._replace(mode=None)  # right already, and chmod follows symlinks
            if not attributes.satisfies(before, wanted):
                self._undo.append((item.path, partial(self._restore, item.path, before)))
                attributes.apply(node, status, wanted, self._refused)
                if not self.changed:  # FAT ignores modes, and rounds times
                    after = attributes.current(node, node.status(), with_xattrs=with_xattrs)
                    if item.is_folder:  # any local file that comes and goes changes its time
                        after = after._replace(mtime_ns=before.mtime_ns)
                    self.changed = after != before
            if self._few and item.is_folder and isinstance(node.file, int):
                _sync_folder(node.file)

    def _restore(self, path: bytes, before: Attributes) -> None:
        if status := self._output.status(path):
            with self._output.node(path, status.st_mode) as node:
                attributes.apply(node, status, before, attributes.ignore)

    def _sync_volumes(self) -> None:
        for volume in self._plan.volumes:
            if volume.opened:
                self._verb, self._path = "write to", volume.root
                sync_filesystem(volume.opened.descriptor)
        self._verb = "write"

    def _sync_names(self) -> None:
        if not self._few or self._actions.delete:
            self._sync_volumes()
            return
        self._verb, self._path = "write to", b""
        with suppress(PermissionError), closing(self._output.open(b"")) as folder:
            _sync_folder(folder)

    def _drop_old_files(self) -> None:
        """Here and not when staging closes, since freeing a large file takes long."""
        linked = [(self._plan.volume_of(path), name) for path, name in self._backups.items()]
        with suppress(OSError):
            for volume, name in linked + self._aside:
                self._output.pulse()
                os.unlink(name, dir_fd=volume.staging.descriptor)

    def _roll_back(self) -> str:
        """Undo all that can be undone, and return the end of the message."""
        failed: dict[bytes, None] = {}
        for step in reversed(self._undo):
            path, undo = (
                (step.path, partial(self._take_back, step)) if isinstance(step, Item) else step
            )
            try:
                undo()
            except (OSError, TransferError):
                failed[path] = None
        for folder in sorted(self._touched & self._plan.folders.keys() - {b""}, reverse=True):
            try:
                self._restore(folder, Attributes(None, self._plan.folders[folder].st_mtime_ns))
            except OSError:
                failed[folder] = None
        for path in self._backups.keys() - failed.keys():
            with suppress(OSError):
                os.unlink(self._backups[path], dir_fd=self._plan.volume_of(path).staging.descriptor)
        if not failed:
            return "; the old state was put back" if self._undo else "; nothing was changed"
        names = [shortened(printable(path)) for path in failed]
        for name in names[_NAMES_SHOWN:]:
            self._plan.notices.append(Notice("not_put_back", f"{name} could not be put back"))
        more = f" and {len(names) - _NAMES_SHOWN} more" if len(names) > _NAMES_SHOWN else ""
        return f"; the old state was put back, except for {', '.join(names[:_NAMES_SHOWN])}{more}"


def _sync_folder(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in REFUSALS:  # some shares cannot sync a folder
            raise
