"""Compares a transfer with the output folder, and finds out early what would stop its commit."""

import array
import errno
import fcntl
import os
import stat
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from contextlib import suppress

from idnc_net.errors import TransferError, describe
from idnc_net.events import Notice
from idnc_net.storage import filesystems
from idnc_net.storage.disk import closing
from idnc_net.storage.format.manifest import STAGING_NAME
from idnc_net.storage.sink.folder import attributes
from idnc_net.storage.sink.folder.attributes import SETS_ID, Attributes
from idnc_net.storage.sink.folder.items import Item, PartStatus, Policy, part_name
from idnc_net.storage.sink.folder.output import Output, join, parent_of
from idnc_net.storage.sink.folder.rehearsal import Rehearsal, folded, lookalikes
from idnc_net.storage.sink.folder.volume import Volume
from idnc_net.storage.sink.staging import Keep, Staging

# FS_IOC_GETFLAGS, and its flags "immutable" and "append only".
_GET_FLAGS, _PINNED = 0x80006601 | array.array("l").itemsize << 16, 0x10 | 0x20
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
        self._key = key
        self._volume_in: dict[bytes, Volume] = {}
        self._writable: set[bytes] = set()
        self._checked: set[Item] = set()
        self._alone: set[Item] = set()  # old files with no names beyond their own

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

    def survey(self, staging: Staging) -> None:
        self.volumes.append(Volume(self.output, b"", self._key, staging))
        self._volume_in[b""] = self.volumes[0]
        self.folders[b""] = os.stat(self.output.path)
        for item in self.items:
            self.output.pulse()
            try:
                self._look_up(item)
            except OSError as error:
                raise self._refusal("write", item.path, describe(error)) from None
        self._find_spellings()
        if self.policy.archive:
            self._drop_impossible()
            self._join_hard_links()
        self._find_keepers()
        self._rehearse()

    def _refusal(self, verb: str, path: bytes, cause: str) -> TransferError:
        return TransferError(f"cannot {verb} {self.output.shown(path)}: {cause}")

    def is_mount(self, path: bytes, status: os.stat_result) -> bool:
        """A Btrfs subvolume counts, since no rename leaves it either."""
        return path in self.mounts or (
            stat.S_ISDIR(status.st_mode) and status.st_dev != self.folders[parent_of(path)].st_dev
        )

    def enter(self, path: bytes, status: os.stat_result) -> None:
        """Note a folder that exists."""
        if path in self.folders:
            return
        if status.st_mode & 0o500 != 0o500:
            self.output.unlock(path, os.R_OK | os.X_OK)
        volume = self.volume_of(path)
        if self.is_mount(path, status):
            self.volumes.append(volume := Volume(self.output, path, self._key, None))
        self.folders[path], self._volume_in[path] = status, volume

    def _look_up(self, item: Item) -> None:
        folder, _, name = item.path.rpartition(b"/")
        volume = item.volume = self._volume_in[folder]
        status = None
        if folder == volume.root and folded(name) == STAGING_NAME:
            raise self._refusal("write", item.path, "the name is reserved")
        if folder in self.folders:
            try:
                status = self.output.status(item.path)
            except OSError as error:  # an impossible name is for the rehearsal to explain
                if error.errno not in (errno.EINVAL, errno.EILSEQ, errno.ENAMETOOLONG):
                    raise
        if status and stat.S_ISDIR(status.st_mode) != item.is_folder:
            self.clashes[item.path] = item
        else:
            item.old = status
        if item.type != stat.S_IFDIR:
            item.part = part_name(item.path)
            if item.part in volume.staged:
                item.part_status = PartStatus.of(volume.node(item.part).status())
        elif item.old:
            self.enter(item.path, item.old)
        else:
            self._volume_in[item.path] = volume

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
        refusals: dict[tuple[Volume, int], OSError | None] = {}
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
                if error := refusals[volume, item.type]:
                    self.lose(_SPECIAL_NAMES.get(item.type, "device nodes"), item.path, error)
                    dropped.add(item)
        self.items = [item for item in self.items if item not in dropped]
        self.clashes = {path: item for path, item in self.clashes.items() if item not in dropped}

    def _join_hard_links(self) -> None:
        leaders: dict[tuple[object, ...], Item] = {}
        volumes: dict[int, Volume] = {}
        refusals: dict[Volume, OSError | None] = {}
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
            if error := refusals.get(volume):
                self.lose("hard links", item.path, error)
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

    def _find_keepers(self) -> None:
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
                item.restampable = self._is_stamped(item, old)
                if item.restampable and item.traits:  # the sender has its other names apart
                    claimed.add((old.st_dev, old.st_ino))
            item.kept = item.size == 0 and item.restampable and self._same_special(item)

    def _is_stamped(self, item: Item, old: os.stat_result) -> bool:
        node = self.output.named(item.path)
        present = attributes.current(node, old, with_xattrs=item.traits is not None)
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
            rehearsal = Rehearsal(self.output, volume)
            rehearsal.try_names([item for item in items if not item.old])
            if links := [item for item in items if item.type == stat.S_IFLNK]:
                rehearsal.try_symlink(max(links, key=lambda link: len(link.target)))
            if files := [item for item in items if item.size and not self.may_keep(item)]:
                rehearsal.try_size(max(files, key=lambda file: file.size or 0))

    @staticmethod
    def may_keep(item: Item) -> bool:
        return item.restampable and item.old is not None and item.old.st_size == item.size

    def check(self, is_written: Callable[[Item], bool]) -> None:
        """Raise TransferError unless those items can be put in place, and fit."""
        written = [item for item in self.items if is_written(item)]
        for item in written:
            if item not in self._checked and item.path.rpartition(b"/")[0] in self.folders:
                self.require_access(item.path, item.old, "replace" if item.old else "create")
                self._checked.add(item)
        awaited = {item.part for item in self.items if item.part_status and not item.kept}
        for volume, items in self.by_volume(written).items():
            self.notices += volume.check_space(items, awaited)

    def require_access(self, path: bytes, old: os.stat_result | None, verb: str) -> None:
        folder, user = parent_of(path), os.geteuid()
        above = self.folders[folder]
        if folder not in self._writable:
            if not self.output.could_unlock(folder):
                cause = os.strerror(errno.EACCES)
                with suppress(OSError):
                    if os.statvfs(self.output.absolute(folder)).f_flag & os.ST_RDONLY:
                        cause = os.strerror(errno.EROFS)
                raise self._refusal(verb, path, f"{cause} in {self.output.shown(folder)}")
            self._writable.add(folder)
        if old is None:
            return
        if path in self.mounts:
            raise self._refusal(verb, path, "it is a mount point")
        if above.st_mode & stat.S_ISVTX and user not in (0, old.st_uid, above.st_uid):
            raise self._refusal(verb, path, "it is another user's, in a sticky folder")
        if stat.S_ISREG(old.st_mode) and self._is_pinned(path):
            raise self._refusal(verb, path, "it is immutable (see chattr)")

    def _is_pinned(self, path: bytes) -> bool:
        flags = array.array("l", [0])
        if not self.output.allows(path, os.W_OK):
            with suppress(OSError), closing(self.output.open(path)) as file:
                fcntl.ioctl(file, _GET_FLAGS, flags)
        return bool(flags[0] & _PINNED)

    def close_mounts(self, keep: Keep) -> None:
        """End the staging below mount points, without a trace in those folders."""
        for volume in self.volumes[1:]:
            staging, volume.opened = volume.opened, None
            if staging is None:
                continue
            status = None
            with suppress(OSError):
                parts = volume.root.split(b"/")
                for depth in range(1, len(parts)):
                    self.output.unlock(b"/".join(parts[:depth]), os.X_OK)
                self.output.unlock(volume.root)
                status = self.output.status(volume.root)
            staging.close(keep)
            if status:
                time = (status if keep == Keep.NOTHING else self.folders[volume.root]).st_mtime_ns
                with suppress(OSError):
                    folder, name = self.output.at(volume.root)
                    os.utime(name, ns=(time, time), dir_fd=folder, follow_symlinks=False)
