"""Compares a transfer with the output folder, and finds out early what would stop its commit.

The survey gives each item the entry that has its name now, and the volume that it will lie on.
Nothing outside staging is written. `actions.py` later turns the result into what a commit does.
"""

import errno
import os
import stat
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from contextlib import suppress

from idnc_net.errors import TransferError, describe
from idnc_net.events import Notice
from idnc_net.storage import filesystems
from idnc_net.storage.format.manifest import STAGING_NAME
from idnc_net.storage.sink.folder import attributes
from idnc_net.storage.sink.folder.attributes import SETS_ID, Attributes
from idnc_net.storage.sink.folder.holes import was_made_sparse
from idnc_net.storage.sink.folder.items import Item, Policy, part_name
from idnc_net.storage.sink.folder.output import Output, join, parent_of
from idnc_net.storage.sink.folder.planning.access import Access
from idnc_net.storage.sink.folder.planning.rehearsal import Rehearsal, folded, lookalikes, rehearse
from idnc_net.storage.sink.folder.planning.space import check_space
from idnc_net.storage.sink.folder.volume import PartStatus, Volume
from idnc_net.storage.sink.staging import Staging

_IMPOSSIBLE_NAME = errno.EINVAL, errno.EILSEQ, errno.ENAMETOOLONG
_DEVICES = stat.S_IFCHR, stat.S_IFBLK
_SPECIAL_NAMES = {stat.S_IFIFO: "FIFOs", stat.S_IFSOCK: "sockets"}


class Plan:
    def __init__(self, output: Output, items: list[Item], policy: Policy, key: bytes) -> None:
        self.output = output
        self.items = items
        self.policy = policy
        self.notices: list[Notice] = []
        self.losses: dict[str, str] = {}  # what cannot be kept: an example and its cause, by kind
        self.folders: dict[bytes, os.stat_result] = {}  # those that exist, as they were found
        self.volumes: list[Volume] = []
        self.clashes: dict[bytes, Item] = {}  # a folder is where something else belongs, or reverse
        self.spellings: dict[bytes, bytes] = {}  # a path as the output lists it, and as sent
        self.unexplained: set[bytes] = set()  # folders that answer to a name which they do not list
        self.lookalikes: list[list[Item]] = []
        self.mounts = filesystems.mounts_below(output.path)
        self._access = Access(output, self.mounts)
        self._key = key
        self._volume_in: dict[bytes, Volume] = {}
        self._checked: set[Item] = set()

    def volume_of(self, path: bytes) -> Volume:
        return self._volume_in[path.rpartition(b"/")[0]]

    def by_volume(self, items: Iterable[Item]) -> dict[Volume, list[Item]]:
        if len(self.volumes) == 1:
            return {self.volumes[0]: found} if (found := list(items)) else {}
        groups = defaultdict(list)
        for item in items:
            groups[item.volume].append(item)
        return groups

    def lose(self, kind: str, path: bytes, cause: OSError | str) -> None:
        if kind not in self.losses:
            why = cause if isinstance(cause, str) else describe(cause)
            self.losses[kind] = f"{self.output.shown(path)}: {why}"

    def survey(self, staging: Staging | None) -> None:
        """A dry run has no staging."""
        self.volumes.append(Volume(self.output, b"", self._key, staging))
        self._volume_in[b""] = self.volumes[0]
        self.folders[b""] = os.stat(self.output.path)
        for item in self.items:
            self.output.pulse()
            try:
                self._look_up(item)
            except OSError as error:
                raise self.output.refusal("write", item.path, describe(error)) from None
        self._find_spellings()
        if self.policy.archive:
            self._drop_impossible()
            self._join_hard_links()
        self._find_restampable()
        if staging:
            self._rehearse()

    def refresh(self) -> None:
        """Look again just before the commit: another transfer may have come and gone since."""
        self.output.forget()
        self.folders, self.clashes = {b"": os.stat(self.output.path)}, {}
        for item in self.items:
            before = item.old
            try:
                self._find_old(item)
            except OSError as error:
                raise self.output.refusal("write", item.path, describe(error)) from None
            if item.kept and not _is_still(item, before):
                if item.size:
                    raise self.changed_here(item.path)
                item.kept = False
            elif item.kept and item.old and before:
                item.untouched = item.old.st_ctime_ns == before.st_ctime_ns
        for volume in self.volumes[1:]:
            volume.confirm_mounted()

    def changed_here(self, path: bytes) -> TransferError:
        return TransferError(f"{self.output.shown(path)} was changed here during the transfer")

    def is_mount(self, path: bytes, status: os.stat_result) -> bool:
        """A Btrfs subvolume counts, since no rename leaves it either."""
        return path in self.mounts or (
            stat.S_ISDIR(status.st_mode) and status.st_dev != self.folders[parent_of(path)].st_dev
        )

    def enter(self, path: bytes, status: os.stat_result, *, sent: bool = True) -> None:
        """Note a folder that exists."""
        if path in self.folders:
            return
        if status.st_mode & 0o500 != 0o500:
            self.output.unlock(path, os.R_OK | os.X_OK)
        if path not in self._volume_in:
            volume = self.volume_of(path)
            if self.is_mount(path, status) or (sent and volume.project_at(path) != volume.project):
                self.volumes.append(volume := Volume(self.output, path, self._key, None))
            self._volume_in[path] = volume
        self.folders[path] = status

    def _look_up(self, item: Item) -> None:
        folder, _, name = item.path.rpartition(b"/")
        volume = item.volume = self._volume_in[folder]
        if folder == volume.root and folded(name) == STAGING_NAME:
            raise self.output.refusal("write", item.path, "the name is reserved")
        self._find_old(item)
        if item.type != stat.S_IFDIR:
            item.part = part_name(item.path)
            if item.part in volume.staged:
                item.part_status = PartStatus.of(volume.node(item.part).status())
        elif not item.old:
            self._volume_in[item.path] = volume

    def _find_old(self, item: Item) -> None:
        status = item.old = None
        if parent_of(item.path) in self.folders:
            try:
                status = self.output.status(item.path)
            except OSError as error:  # an impossible name is for the rehearsal to explain
                hidden = self.output.read_only and error.errno == errno.EACCES
                if not hidden and error.errno not in _IMPOSSIBLE_NAME:
                    raise
        if status and stat.S_ISDIR(status.st_mode) != item.is_folder:
            self.clashes[item.path] = item
        elif status:
            item.old = status
            if item.is_folder:
                self.enter(item.path, status)

    def _find_spellings(self) -> None:
        """Where case does not count, an entry may be there under another spelling."""
        found = defaultdict(set)
        for item in self.items:
            if item.old and (self.policy.delete or not item.volume.native):
                folder, _, name = item.path.rpartition(b"/")
                found[folder].add(name)
        for folder, names in found.items():
            with suppress(PermissionError):
                listed = self.output.names(folder)
                if not names <= listed:
                    others = {folded(name): name for name in listed - names}
                    for name in names - listed:
                        if other := others.get(folded(name)):
                            self.spellings[join(folder, other)] = join(folder, name)
                        else:
                            self.unexplained.add(folder)

    def _drop_impossible(self) -> None:
        """The special files that this receiver may not or cannot make."""
        refusals: dict[tuple[Volume, int], int | None] = {}
        dropped = set()
        for item in self.items:
            if item.type in (stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK):
                continue
            if item.type in _DEVICES and not self.policy.trusted:
                dropped.add(item)
            elif not self._same_special(item):
                volume = item.volume
                if (volume, item.type) not in refusals:
                    refusals[volume, item.type] = Rehearsal(self.output, volume).refuses_type(item)
                if code := refusals[volume, item.type]:
                    kind = _SPECIAL_NAMES.get(item.type, "device nodes")
                    self.lose(kind, item.path, os.strerror(code))
                    dropped.add(item)
        self.items = [item for item in self.items if item not in dropped]
        self.clashes = {path: item for path, item in self.clashes.items() if item not in dropped}

    def _join_hard_links(self) -> None:
        leaders: dict[tuple[object, ...], Item] = {}
        volumes: dict[int, Volume] = {}
        refusals: dict[Volume, int | None] = {}
        for item in self.items:
            if item.is_folder or not item.traits or not (link := item.traits.link):
                continue
            volume = item.volume
            if volumes.setdefault(link, volume) is not volume:
                self.lose("hard links", item.path, "its other name is on another file system")
            kind = link, volume, item.type, item.size, item.target, item.device
            if (leader := leaders.setdefault(kind, item)) is item:
                continue
            if volume not in refusals and not (item.old and item.old.st_nlink > 1):
                refusals[volume] = Rehearsal(self.output, volume).refuses_hard_links()
            if code := refusals.get(volume):
                self.lose("hard links", item.path, os.strerror(code))
            else:
                item.leader = leader

    def _same_special(self, item: Item) -> bool:
        """Whether the old one is right, for an entry without content."""
        if not item.old or stat.S_IFMT(item.old.st_mode) != item.type:
            return False
        if item.type == stat.S_IFREG:
            return item.old.st_size == 0
        if item.type == stat.S_IFLNK:
            folder, name = self.output.at(item.path)
            with suppress(FileNotFoundError):
                return os.readlink(name, dir_fd=folder) == item.target
            return False
        # These cannot be opened, and so cannot be given a mode without risk of following a link.
        old, wanted = item.old, item.attributes(Attributes(None, None), self.policy.trusted)
        cleared = old.st_mode & SETS_ID and wanted.owner != (old.st_uid, old.st_gid)  # by chown
        same_mode = stat.S_IMODE(old.st_mode) == wanted.mode and not cleared
        return same_mode and (item.type not in _DEVICES or old.st_rdev == item.device)

    def _find_restampable(self) -> None:
        """Other names of an old file, perhaps outside the output, must keep their attributes."""
        names: Counter[tuple[Item, int]] = Counter()
        for item in self.items:
            if item.old and item.old.st_nlink > 1:
                names[item.leader or item, item.old.st_ino] += 1
        claimed: set[tuple[int, int]] = set()
        for item in self.items:
            old = item.old
            if not old or item.is_folder or item.leader or stat.S_IFMT(old.st_mode) != item.type:
                continue
            item.restampable = old.st_nlink <= 1 or old.st_nlink == names[item, old.st_ino]
            if not item.restampable and (old.st_dev, old.st_ino) not in claimed:
                item.restampable = self.is_stamped(item, old)
                if item.restampable and item.traits:  # the sender has its other names apart
                    claimed.add((old.st_dev, old.st_ino))
            if self.policy.archive and was_made_sparse(item, old):
                item.restampable = False
            item.kept = item.size == 0 and item.restampable and self._same_special(item)

    def is_stamped(self, item: Item, old: os.stat_result) -> bool:
        """Whether the old one has its attributes. A folder's time moves with any local file."""
        node = self.output.named(item.path)
        present = attributes.current(node, old, with_xattrs=item.traits is not None)
        if item.is_folder:
            mode = self.output.unlocked.get(item.path, present.mode)
            present = present._replace(mode=mode, mtime_ns=item.mtime_ns)
        return attributes.satisfies(present, item.attributes(present, self.policy.trusted))

    def _rehearse(self) -> None:
        self.lookalikes = lookalikes(self.items)
        for group in self.lookalikes:
            olds = [item.old for item in group]
            volume = self.volume_of(group[0].path)
            apart = volume.native and len({old.st_ino for old in olds if old}) == len(group)
            if not apart:
                Rehearsal(self.output, volume).try_together(group)
        for volume, items in self.by_volume(i for i in self.items if not i.stays).items():
            rehearse(self.output, volume, items)

    def check(self, is_written: Callable[[Item], bool]) -> None:
        """Raise TransferError unless those items can be put in place, and fit."""
        written = [item for item in self.items if is_written(item)]
        for item in written:
            if item not in self._checked and item.path.rpartition(b"/")[0] in self.folders:
                self.require_access(item.path, item.old, "replace" if item.old else "create")
                self._checked.add(item)
        awaited = {item.part for item in self.items if item.part_status and not item.kept}
        for volume, items in self.by_volume(written).items():
            self.notices += check_space(volume, self.output.shown(volume.root), items, awaited)

    def require_access(self, path: bytes, old: os.stat_result | None, verb: str) -> None:
        self._access.require(verb, path, old, self.folders[parent_of(path)])


def _is_still(item: Item, before: os.stat_result | None) -> bool:
    """Another receiver of the same transfer may have given it the sender's time meanwhile."""
    now = item.old
    return (
        now is not None
        and before is not None
        and (stat.S_IFMT(now.st_mode), now.st_size) == (item.type, before.st_size)
        and now.st_mtime_ns in (before.st_mtime_ns, item.mtime_ns)
        and (now.st_ino == before.st_ino or not item.volume.native)
    )
