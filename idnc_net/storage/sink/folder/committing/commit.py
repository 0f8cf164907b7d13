"""Gives verified parts their real names. If a step fails, those before it are undone."""

import atexit
import os
import stat
import time
import unicodedata
from contextlib import suppress
from functools import partial

from idnc_net.errors import TransferError, describe
from idnc_net.events import Notice
from idnc_net.storage.disk import closing, sync_filesystem
from idnc_net.storage.sink.folder import attributes
from idnc_net.storage.sink.folder.attributes import REFUSALS, Attributes
from idnc_net.storage.sink.folder.committing.listing import confirm_names
from idnc_net.storage.sink.folder.committing.moves import Moves, Undo
from idnc_net.storage.sink.folder.committing.parts import Finisher
from idnc_net.storage.sink.folder.items import Item
from idnc_net.storage.sink.folder.output import parent_of
from idnc_net.storage.sink.folder.planning.actions import Actions
from idnc_net.storage.sink.folder.planning.plan import Plan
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
        self._syncs_whole = all(volume.kind.syncs_whole for volume in plan.volumes)
        self._verb, self._path = "write", b""  # the step under way
        self._undo: Undo = []
        self._moves = Moves(self._output, self._undo)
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
            self._undo.clear()  # its steps refer to this object
            self._tidy()
            _running.discard(self)

    def _tidy(self) -> None:
        self._moves.close()

    def _steps(self) -> None:
        self._finish_parts()
        if self._actions.place and not self._few:
            self._sync_volumes()
        _running.add(self)
        self._change_names()
        self._restamp_folders([item for item in self._plan.items if item.is_folder])
        self._sync_names()
        self._output.confirm_place()
        self._moves.drop_old_files()

    def _finish_parts(self) -> None:
        finisher = Finisher(self._plan, self._refused, sync=self._few or not self._syncs_whole)
        for item in self._actions.place:
            self._verb, self._path = "write", item.path
            self._output.pulse()
            finisher.finish(item)

    def _change_names(self) -> None:
        delete, make, place, restamp = self._actions
        self._respell()
        for path, status in delete:
            self._delete(path, status)
        for item in make:
            self._make_folder(item)
        for item in place:
            self._writing("replace" if item.old else "create", item.path)
            known_free = parent_of(item.path) in self._made and not item.volume.shared
            self._moves.place(item, may_exist=not known_free)
        self.changed |= bool(self._undo)
        self._verb, self._path = "list", b""
        confirm_names(self._plan, self._touched)
        for item in restamp:
            if not item.is_folder:
                self._restamp(item)

    def _restamp_folders(self, folders: list[Item]) -> None:
        unsent = self._output.unlocked.keys() - {item.path for item in folders}
        for folder in sorted(unsent, reverse=True):
            self._relock(folder)
        for item in reversed(folders):
            self._restamp(item)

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

    def _delete(self, path: bytes, status: os.stat_result) -> None:
        self._writing("delete", path)
        if not stat.S_ISDIR(status.st_mode):
            self._moves.delete(self._plan.volume_of(path), path)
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
                sync_folder(node.file)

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
        folders = set() if self._syncs_whole else self._touched
        for folder in sorted(folders | {b""} if self._few else folders):
            self._verb, self._path = "write to", folder
            # It may be locked or deleted by now, or have given way to a file.
            with suppress(PermissionError, FileNotFoundError, NotADirectoryError):
                if stat.S_ISDIR(self._output.named(folder).status().st_mode):
                    with closing(self._output.open(folder)) as descriptor:
                        sync_folder(descriptor)

    def _roll_back(self) -> str:
        """Undo all that can be undone, and return the end of the message."""
        failed: dict[bytes, None] = {}
        for step in reversed(self._undo):
            path, undo = (
                (step.path, partial(self._moves.take_back, step))
                if isinstance(step, Item)
                else step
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
        self._moves.drop_old_files(failed)
        if not failed:
            return "; the old state was put back" if self._undo else "; nothing was changed"
        names = [shortened(printable(path)) for path in failed]
        for name in names[_NAMES_SHOWN:]:
            self._plan.notices.append(Notice("not_put_back", f"{name} could not be put back"))
        more = f" and {len(names) - _NAMES_SHOWN} more" if len(names) > _NAMES_SHOWN else ""
        return f"; the old state was put back, except for {', '.join(names[:_NAMES_SHOWN])}{more}"


def sync_folder(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in REFUSALS:  # some shares cannot sync a folder
            raise
