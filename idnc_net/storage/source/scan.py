"""Turns the paths that a user names into manifest entries, and the annex to them."""

import logging
import os
import stat
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from idnc_net.errors import UsageError, describe
from idnc_net.events import Notice
from idnc_net.storage import devices
from idnc_net.storage.disk import Cancellation, closing, read_xattrs, signature
from idnc_net.storage.format import annex, manifest
from idnc_net.storage.format.annex import SPECIAL_BITS, Annex, Special, Traits, Xattrs
from idnc_net.storage.format.excludes import Excludes
from idnc_net.storage.format.manifest import MAX_TIME_NS, MODE_MASK, Entry, Kind
from idnc_net.storage.source import sparse
from idnc_net.storage.source.origin import FileSystems, Origin
from idnc_net.text import printable, shortened

_log = logging.getLogger(__name__)

# A shorter scan is over before anyone wonders.
_PROGRESS_SECONDS = 0.5
# A smaller file holds no file system, and a shell may name thousands of those.
_SMALLEST_IMAGE = 128 << 10
_ARCHIVE_ONLY = "only receivers with --archive get it"
# A receiver's own note on its output folder, which means nothing on another host.
_LOCAL_XATTR = b"user.idnc.order"

# Given the entries and the bytes found so far.
Progress = Callable[[int, int], None]
# Given the origin and the sent path of each folder, and of each file that a link led to.
Visit = Callable[[bytes, bytes], None]


@dataclass
class Tree:
    """Its dictionaries are by the path that is sent."""

    entries: list[Entry] = field(default_factory=list)
    origins: dict[bytes, Origin] = field(default_factory=dict)  # of the files
    skipped: list[str] = field(default_factory=list)
    extras: Annex = field(default_factory=Annex)
    notices: list[Notice] = field(default_factory=list)
    # Each named path, and each link that was followed, by the path that it is sent as.
    roots: dict[bytes, bytes] = field(default_factory=dict)
    # Ascending byte ranges that are never read. A chunk ends at each edge, even of an empty range.
    unused: dict[bytes, Sequence[tuple[int, int]]] = field(default_factory=dict)
    changed_ns: int = 0  # the latest change time of any entry
    local: bool = True  # no other host can write to any of it

    def annex(self) -> bytes:
        return annex.pack(self.extras)


def read_excludes(patterns: Iterable[str]) -> Excludes:
    try:
        return Excludes.from_user([os.fsencode(pattern) for pattern in patterns])
    except ValueError as error:
        raise UsageError(str(error)) from None


class _Place(NamedTuple):
    """An entry that has yet to be looked at."""

    origin: bytes
    path: bytes
    root: bytes  # the sent path of the named folder or followed link that it lies in


def scan(
    paths: Iterable[str | os.PathLike[str]],
    name: str | None = None,
    *,
    lenient: bool = False,
    exclude: Iterable[str] = (),
    copy_unsafe_links: bool = False,
    attributes: bool = True,
    progress: Progress | None = None,
    visit: Visit | None = None,
    cancellation: Cancellation | None = None,
) -> Tree:
    """With `lenient`, what cannot be read below a named folder is skipped instead of refused."""
    scanner = _Scanner(read_excludes(exclude), copy_unsafe_links, attributes, visit)
    tree, due = scanner.tree, time.monotonic() + _PROGRESS_SECONDS
    for path in map(os.fsencode, paths):
        top = os.fsencode(name) if name else os.path.basename(os.path.abspath(path))
        if not top:
            raise UsageError("/ has no name to arrive under: give it one with --name")
        pending = [_Place(path, top, top)]
        while pending:
            if cancellation:
                cancellation.check()
            place = pending.pop()
            try:
                pending += scanner.add(place)
            except (OSError, ValueError) as error:
                problem = f"cannot read {shortened(printable(place.origin))}: {describe(error)}"
                # Every ext4 disk has one that only root can read.
                lost_and_found = place.origin.endswith(b"/lost+found")
                harmless = lost_and_found and isinstance(error, PermissionError)
                if place.path is top or not (lenient or harmless):
                    raise UsageError(problem) from None
                if os.path.lexists(place.origin) or not isinstance(error, FileNotFoundError):
                    tree.skipped.append(problem)
                tree.extras.withheld.add(place.path)
            if len(tree.entries) > manifest.MAX_ENTRIES:
                raise UsageError(f"a transfer holds at most {manifest.MAX_ENTRIES:,} entries")
            if progress and time.monotonic() > due:
                progress(len(tree.entries), scanner.size)
                due = time.monotonic() + _PROGRESS_SECONDS
    if not tree.entries:
        excluded = ": --exclude leaves out everything" if tree.extras.excludes.patterns else ""
        raise UsageError(f"nothing to send{excluded}")
    return tree


def _resolved(path: bytes, status: os.stat_result) -> bytes:
    """A path with no link in it, so that a link which is swapped later mixes no two versions."""
    real = os.path.realpath(path)
    with suppress(OSError):  # /proc/self/fd/N may lead to a file that has no name
        if real != os.path.abspath(path) and os.path.samestat(os.stat(real), status):
            return real
    return path


def _require_true_size(origin: bytes, size: int) -> None:
    """Files in /proc and /sys state a size that has nothing to do with their content."""
    with closing(os.open(origin, os.O_RDONLY | os.O_NONBLOCK)) as file:
        if os.fstatvfs(file).f_blocks:
            return
        wrong = len(os.pread(file, 2, max(0, size - 1))) != min(1, size)
        if wrong and os.fstat(file).st_size == size:
            raise ValueError("it is not as long as it says; pipe it to idnc-send - instead")


class _Scanner:
    def __init__(
        self, excludes: Excludes, copy_unsafe_links: bool, attributes: bool, visit: Visit | None
    ) -> None:
        self.tree = Tree(extras=Annex(excludes=excludes))
        self.size = 0
        self._copy_unsafe_links, self._attributes = copy_unsafe_links, attributes
        self._visit = visit
        self._file_systems = FileSystems()
        self._links: dict[tuple[int, ...], int] = {}
        self._folders: dict[bytes, tuple[int, int]] = {}  # each one's device and inode

    def add(self, place: _Place) -> list[_Place]:
        """Add one entry, and return those inside it, the last first."""
        origin, path, root = place
        tree, named, followed = self.tree, b"/" not in path, path == root
        excludes, children = tree.extras.excludes, []
        if excludes.patterns and excludes.matches(path, folder=False):
            return []
        status = os.stat(origin, follow_symlinks=followed)
        is_folder = stat.S_ISDIR(status.st_mode)
        if is_folder and excludes.matches(path, folder=True):
            return []
        if followed:
            tree.roots[path], origin = origin, _resolved(origin, status)
        if followed or is_folder:
            tree.local &= self._file_systems.of(origin, status).local
            if self._visit:
                self._visit(origin, path)
        tree.changed_ns = max(tree.changed_ns, status.st_ctime_ns)
        mode = status.st_mode & MODE_MASK
        mtime = max(-MAX_TIME_NS, min(status.st_mtime_ns, MAX_TIME_NS))
        if is_folder:
            if self._copy_unsafe_links and self._lies_in_itself(path, status):
                tree.skipped.append(f"{printable(place.origin)} leads to a folder that holds it")
                return []
            names = sorted(set(os.listdir(origin)) - {manifest.STAGING_NAME}, reverse=True)
            children = [_Place(origin + b"/" + name, path + b"/" + name, root) for name in names]
            tree.entries.append(Entry(Kind.FOLDER, path, mode, mtime))
        elif stat.S_ISREG(status.st_mode):
            self._add_file(origin, Entry(Kind.FILE, path, mode, mtime, status.st_size), status)
            if named:
                _require_true_size(origin, status.st_size)
            if named and status.st_size >= _SMALLEST_IMAGE:
                self._refresh(place.origin, status)
        elif stat.S_ISLNK(status.st_mode):
            target = os.readlink(origin)
            if manifest.link_stays_inside(path[len(root) :], target):
                tree.entries.append(Entry(Kind.SYMLINK, path, mode, mtime, 0, target))
            elif self._copy_unsafe_links:
                return [_Place(origin, path, path)]
            else:
                tree.extras.specials.append(Special(path, stat.S_IFLNK | mode, mtime, target))
                tree.skipped.append(
                    f"{printable(origin)} is a symlink that may lead out of the folder: "
                    f"{_ARCHIVE_ONLY}, unless --copy-unsafe-links sends what it leads to"
                )
        elif not named:
            special = Special(path, status.st_mode & ~SPECIAL_BITS, mtime, b"", status.st_rdev)
            tree.extras.specials.append(special)
            tree.skipped.append(f"{printable(origin)} is a special file: {_ARCHIVE_ONLY}")
        elif stat.S_ISBLK(status.st_mode):
            with open(origin, "rb", buffering=0) as device:
                size = device.seek(0, os.SEEK_END)
            tree.entries.append(Entry(Kind.FILE, path, 0o600, None, size))
            tree.origins[path] = Origin(origin, signature(status))
            self._refresh(place.origin, status)
        else:
            raise ValueError("it is a special file; pipe it to idnc-send - instead, alone")
        tree.extras.traits[path] = self._traits(origin, status, followed)
        return children

    def _lies_in_itself(self, path: bytes, status: os.stat_result) -> bool:
        identity = self._folders[path] = status.st_dev, status.st_ino
        while path := path.rpartition(b"/")[0]:
            if self._folders[path] == identity:
                return True
        return False

    def _add_file(self, origin: bytes, entry: Entry, status: os.stat_result) -> None:
        if not os.access(origin, os.R_OK, effective_ids=True):
            os.close(os.open(origin, os.O_RDONLY))  # for the cause
        self.tree.origins[entry.path] = self._file_systems.origin(origin, status)
        # A file that its disk compresses also has few blocks, but no hole.
        on_disk = status.st_blocks * 512
        if on_disk < entry.size and (
            holes := sparse.holes(origin, entry.size, annex.MAX_HOLES + 1)
        ):
            entry = entry._replace(allocated=on_disk)
            if len(holes) <= annex.MAX_HOLES:
                self.tree.extras.holes[entry.path] = annex.pack_holes(holes)
        self.tree.entries.append(entry)
        self.size += entry.size

    def _refresh(self, path: bytes, status: os.stat_result) -> None:
        """A disk or an image file, which may be mounted."""
        points = devices.writable_mounts(status)
        if points or (stat.S_ISBLK(status.st_mode) and devices.in_use(path)):
            where = f"mounted at {printable(points[0])}" if points else "mounted or in use"
            message = f"{printable(path)} is {where}, so its copy may be damaged: unmount it first"
            self.tree.notices.append(Notice("source_mounted", message))
        with closing(os.open(path, os.O_RDONLY | os.O_NONBLOCK)) as descriptor:
            devices.refresh(descriptor)

    def _traits(self, origin: bytes, status: os.stat_result, follow: bool) -> Traits:
        link = 0
        if status.st_nlink > 1 and not stat.S_ISDIR(status.st_mode):
            # With size and times, since an inode number may be used again during the scan.
            identity = status.st_dev, status.st_ino, *signature(status)
            link = self._links.setdefault(identity, len(self._links) + 1)
        if not self._attributes:  # setuid and setgid would stand for the wrong owner
            return Traits(None, None, status.st_mode & stat.S_ISVTX, link, None)
        xattrs: Xattrs | None = None
        if not (follow and stat.S_ISBLK(status.st_mode)):
            try:
                found = read_xattrs(origin, follow=follow)
                found.pop(_LOCAL_XATTR, None)
                xattrs = tuple(sorted(found.items())) if found else ()
            except OSError as error:
                _log.debug("the attributes of %r stay behind: %s", origin, describe(error))
        return Traits(status.st_uid, status.st_gid, status.st_mode & SPECIAL_BITS, link, xattrs)
