"""The commit of `--atomic`: each top-level name goes over to its new version in one step.

The new version is built in staging. Its folders are made anew, and whatever stays gets a hard link
there, so it costs no space. A file that needs other attributes is copied, since a link would show
them in the old version too. Once that is synced, one system call swaps the two. Last, whatever a
local program has put into the old version meanwhile is moved over, and the rest is removed.
"""

import logging
import os
import stat
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from idnc_net.storage import filesystems
from idnc_net.storage.disk import closing
from idnc_net.storage.sink.folder import attributes
from idnc_net.storage.sink.folder.attributes import Attributes, Node
from idnc_net.storage.sink.folder.committing.commit import Commit, sync_folder
from idnc_net.storage.sink.folder.committing.copying import copy_file
from idnc_net.storage.sink.folder.items import Item
from idnc_net.storage.sink.folder.output import Output, join, parent_of
from idnc_net.storage.sink.folder.planning.actions import Actions
from idnc_net.storage.sink.folder.planning.plan import Plan
from idnc_net.storage.sink.folder.planning.rehearsal import make_special
from idnc_net.storage.sink.folder.volume import PartStatus

_log = logging.getLogger(__name__)
_ALL_ACCESS = os.R_OK | os.W_OK | os.X_OK


def _top(path: bytes) -> bytes:
    return path.partition(b"/")[0]


def _move(call: Callable[..., None], source: Node, target: Node) -> None:
    call(source.file, target.file, src_dir_fd=source.folder, dst_dir_fd=target.folder)


_link = partial(os.link, follow_symlinks=False)


class Switch(Commit):
    def __init__(self, plan: Plan, actions: Actions) -> None:
        super().__init__(plan, actions)
        self._volume = plan.volumes[0]
        self._name = self._volume.scratch_name()
        self._spare: Output | None = None  # holds the version that is not in use
        self._switched: set[bytes] = set()
        self._inodes: dict[bytes, int] = {}  # of all that was in the old version
        self._folders: dict[bytes, Attributes] = {}  # as they are in the old version

    def _tidy(self) -> None:
        if self._spare:
            with suppress(OSError), self._spare as spare:
                self._save_from(spare)
            with suppress(OSError), Output(self._volume.staging.path, self._output.pulse) as slot:
                slot.remove(self._name)

    def _finish_parts(self) -> None:
        delete, make, _, restamp = self._actions
        restamp = [item for item in restamp if self._would_differ(item)]
        for item in restamp:
            if not item.is_folder:
                self._copy_old(item)
        place = [item for item in self._plan.items if not (item.is_folder or item.stays)]
        self._actions = Actions(delete, make, place, restamp)
        super()._finish_parts()

    def _would_differ(self, item: Item) -> bool:
        """Tried on an empty twin: what this receiver cannot set must not cost a copy each time."""
        assert item.old
        self._verb, self._path, output = "set the attributes of", item.path, self._output
        before = self._old_attributes(item.path, item.old)
        twin = self._volume.node(name := self._volume.scratch_name())
        assert twin.folder is not None
        if item.is_folder:
            os.mkdir(name, 0o700, dir_fd=twin.folder)
            before = before._replace(mtime_ns=item.mtime_ns)
        else:
            make_special(item, name, twin.folder)
        output.pulse()
        attributes.apply(twin, twin.status(), before, attributes.ignore)
        before = attributes.current(twin, twin.status(), with_xattrs=True)
        wanted = item.attributes(before, self._plan.policy.trusted)
        attributes.apply(twin, twin.status(), wanted, self._refused)
        after = attributes.current(twin, twin.status(), with_xattrs=True)
        (os.rmdir if item.is_folder else os.unlink)(name, dir_fd=twin.folder)
        return after != before

    def _old_attributes(self, path: bytes, status: os.stat_result) -> Attributes:
        found = attributes.current(self._output.named(path), status, with_xattrs=True)
        return found._replace(mode=self._output.unlocked.get(path, found.mode))

    def _copy_old(self, item: Item) -> None:
        self._verb, self._path, item.kept = "copy", item.path, False
        if item.size:
            part = self._volume.node(name := self._volume.scratch_name())
            with closing(self._output.open(item.path)) as old:
                copy_file(old, part, self._output.pulse)
            item.part, item.part_status = name, PartStatus.of(part.status())

    def _change_names(self) -> None:
        delete, make, place, restamp = self._actions
        paths = [*(path for path, _ in delete), *(item.path for item in (*make, *place, *restamp))]
        if not (tops := sorted(set(map(_top, [*paths, *self._plan.spellings.values()])))):
            return
        self._verb, self._path, staging = "write to", b"", self._volume.staging
        os.mkdir(self._name, 0o700, dir_fd=staging.descriptor)
        new = self._spare = Output(join(staging.path, self._name), self._output.pulse)
        self._link_what_stays(new, tops)
        for item in make:
            self._verb, self._path = "create", item.path
            folder, name = new.at(item.path)
            os.mkdir(name, 0o700, dir_fd=folder)
        for item in place:
            self._verb, self._path = "create", item.path
            _move(os.rename, self._volume.node(item.part), new.named(item.path))
        self._stamp_and_sync(new, set(tops))
        self._output.confirm_place()
        for top in tops:
            self._verb, self._path = "switch", top
            self._swap(new, top)
            self._undo.append((top, partial(self._swap, new, top)))
            _log.debug("switched %r", top)
        self._touched.add(b"")
        self.changed = True

    def _link_what_stays(self, new: Output, tops: list[bytes]) -> None:
        gone = {path for path, _ in self._actions.delete} | {i.path for i in self._actions.place}
        spelled = {b"": b""}  # each folder's path as it was sent, where case does not count
        for listed, status in (entry for top in tops for entry in self._output.walk(top)):
            self._verb, self._path = "link", listed
            self._inodes[listed] = status.st_ino
            path = join(spelled[parent_of(listed)], listed.rpartition(b"/")[2])
            path = self._plan.spellings.get(path, path)
            if stat.S_ISDIR(status.st_mode):
                spelled[listed] = path
                if path not in gone:
                    self._remake(new, path, self._old_attributes(listed, status))
            elif path not in gone:
                try:
                    _move(_link, self._output.named(listed), new.named(path))
                except FileNotFoundError:  # a local file may go at any time
                    if any(item.path == path for item in self._plan.items):
                        raise

    def _remake(self, new: Output, path: bytes, before: Attributes) -> None:
        """With its group and ACLs at once, since new folders in it inherit those."""
        assert before.mode is not None
        folder, name = new.at(path)
        os.mkdir(name, 0o700, dir_fd=folder)
        node, writable = new.named(path), before._replace(mode=before.mode | 0o700, mtime_ns=None)
        attributes.apply(node, node.status(), writable, self._refused)
        self._folders[path] = before

    def _stamp_and_sync(self, new: Output, tops: set[bytes]) -> None:
        sent = {i.path: i for i in self._plan.items if i.is_folder and _top(i.path) in tops}
        folders = sorted(sent.keys() | self._folders.keys(), reverse=True)
        each = not self._syncs_whole or (self._few and len(folders) <= len(self._plan.items))
        for path in folders:
            self._verb, self._path = "set the attributes of", path
            with new.node(path, stat.S_IFDIR) as node:
                status = node.status()
                wanted = self._folders.get(path) or attributes.current(
                    node, status, with_xattrs=True
                )
                if path in sent:
                    wanted = sent[path].attributes(wanted, self._plan.policy.trusted)
                attributes.apply(node, status, wanted, self._refused)
                if each and isinstance(node.file, int):
                    sync_folder(node.file)
        if not each:
            self._sync_volumes()

    def _swap(self, spare: Output, top: bytes) -> None:
        """Its own undo. A folder must be writable to get another parent."""
        live = self._output
        present = []
        for side in (live, spare):
            if status := side.status(top):
                present.append(side)
                if stat.S_ISDIR(status.st_mode):
                    side.unlock(top)
            side.forget()
        if len(present) == 2:
            filesystems.exchange(*live.at(top), *spare.at(top))
        else:
            source, target = (live, spare) if live in present else (spare, live)
            _move(os.rename, source.named(top), target.named(top))
        self._switched ^= {top}
        lifted = [
            {path: side.unlocked.pop(path) for path in list(side.unlocked) if _top(path) == top}
            for side in (live, spare)
        ]
        live.unlocked |= lifted[1]
        spare.unlocked |= lifted[0]

    def _restamp_folders(self, folders: list[Item]) -> None:
        """Within a new version all is done, but a swap may change the mode and time of its top."""
        done = self._switched
        super()._restamp_folders([f for f in folders if f.path in done or _top(f.path) not in done])

    def _save_from(self, spare: Output) -> None:
        """From a version that was not used, the parts. From a replaced one, late local entries."""
        sent, parts = {item.path for item in self._plan.items}, self._actions.place
        placed = {item.path: item for item in parts if _top(item.path) not in self._switched}
        for top in spare.names(b""):
            for path, status in spare.walk(top, _ALL_ACCESS):
                with suppress(OSError):
                    if path in placed:
                        _move(os.rename, spare.named(path), self._volume.node(placed[path].part))
                    elif top in self._switched and path not in sent and self._is_late(path, status):
                        _log.debug("%r came during the switch, and is moved over", path)
                        _move(os.rename, spare.named(path), self._output.named(path))

    def _is_late(self, path: bytes, status: os.stat_result) -> bool:
        """New since it was linked, or replaced, and not replaced again in the new version."""
        if (linked := self._inodes.get(path)) == status.st_ino:
            return False
        now = self._output.status(path)
        return now is None or now.st_ino == linked
