"""Turns the paths that a user names into manifest entries, and the annex to them."""

import os
import stat
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field

from idnc_net.errors import UsageError, describe
from idnc_net.storage.disk import Signature, closing, read_xattrs, signature
from idnc_net.storage.format import annex, manifest
from idnc_net.storage.format.annex import SPECIAL_BITS, Annex, Special, Traits, Xattrs
from idnc_net.storage.format.excludes import Excludes
from idnc_net.storage.format.manifest import MAX_TIME_NS, MODE_MASK, Entry, Kind
from idnc_net.text import printable, shortened

# Smaller holes make no difference to a space check.
_SPARSE_BYTES = 1 << 20
# A shorter scan is over before anyone wonders.
_PROGRESS_SECONDS = 0.5
_ARCHIVE_ONLY = "only receivers with --archive get it"

# Given the entries and the bytes found so far.
Progress = Callable[[int, int], None]


@dataclass
class Tree:
    entries: list[Entry] = field(default_factory=list)
    origins: dict[bytes, tuple[bytes, Signature]] = field(default_factory=dict)  # of the files
    skipped: list[str] = field(default_factory=list)
    extras: Annex = field(default_factory=Annex)
    removals: int = 0  # of a watched folder: counts the times that withheld names were let go

    def annex(self) -> bytes:
        return annex.pack(self.extras)


def read_excludes(patterns: Iterable[str]) -> Excludes:
    try:
        return Excludes([os.fsencode(pattern) for pattern in patterns])
    except ValueError as error:
        raise UsageError(str(error)) from None


def scan(
    paths: Iterable[str | os.PathLike[str]],
    name: str | None = None,
    *,
    lenient: bool = False,
    exclude: Iterable[str] = (),
    progress: Progress | None = None,
) -> Tree:
    """With `lenient`, what cannot be read below a named folder is skipped instead of refused."""
    scanner = _Scanner(read_excludes(exclude))
    tree, due = scanner.tree, time.monotonic() + _PROGRESS_SECONDS
    for path in map(os.fsencode, paths):
        top = os.fsencode(name) if name else os.path.basename(os.path.abspath(path))
        if not top:
            raise UsageError("/ has no name to arrive under: give it one with --name")
        pending = [(path, top)]
        while pending:
            origin, relative = pending.pop()
            try:
                children = scanner.add(origin, relative)
            except (OSError, ValueError) as error:
                problem = f"cannot read {shortened(printable(origin))}: {describe(error)}"
                # Every ext4 disk has one that only root can read.
                harmless = isinstance(error, PermissionError) and origin.endswith(b"/lost+found")
                if relative is top or not (lenient or harmless):
                    raise UsageError(problem) from None
                tree.skipped.append(problem)
                tree.extras.withheld.add(relative)
                continue
            if len(tree.entries) > manifest.MAX_ENTRIES:
                raise UsageError(f"a transfer holds at most {manifest.MAX_ENTRIES:,} entries")
            if progress and time.monotonic() > due:
                progress(len(tree.entries), scanner.size)
                due = time.monotonic() + _PROGRESS_SECONDS
            for child in sorted(children, reverse=True):
                if child != manifest.STAGING_NAME:
                    pending.append((origin + b"/" + child, relative + b"/" + child))
    if not tree.entries:
        excluded = ": --exclude leaves out everything" if tree.extras.excludes.patterns else ""
        raise UsageError(tree.skipped[0] if tree.skipped else f"nothing to send{excluded}")
    return tree


def _allocated(origin: bytes, status: os.stat_result) -> int | None:
    """A file that its disk compresses also has few blocks, but no hole."""
    on_disk = status.st_blocks * 512
    if on_disk + _SPARSE_BYTES < status.st_size:
        with suppress(OSError), closing(os.open(origin, os.O_RDONLY | os.O_NONBLOCK)) as file:
            if os.lseek(file, 0, os.SEEK_HOLE) < status.st_size:
                return on_disk
    return None


class _Scanner:
    def __init__(self, excludes: Excludes) -> None:
        self.tree = Tree(extras=Annex(excludes=excludes))
        self.size = 0
        self._links: dict[tuple[int, ...], int] = {}

    def add(self, origin: bytes, path: bytes) -> list[bytes]:
        """Add one entry, and return the names inside it."""
        tree, named, children = self.tree, b"/" not in path, []
        if tree.extras.excludes.patterns and tree.extras.excludes.matches(path, folder=False):
            return []
        status = os.stat(origin, follow_symlinks=named)
        mode = status.st_mode & MODE_MASK
        mtime = max(-MAX_TIME_NS, min(status.st_mtime_ns, MAX_TIME_NS))
        if stat.S_ISDIR(status.st_mode):
            if tree.extras.excludes.matches(path, folder=True):
                return []
            children = os.listdir(origin)
            tree.entries.append(Entry(Kind.FOLDER, path, mode, mtime))
        elif stat.S_ISREG(status.st_mode):
            if not os.access(origin, os.R_OK, effective_ids=True):
                os.close(os.open(origin, os.O_RDONLY))  # for the cause
            allocated = _allocated(origin, status)
            tree.entries.append(Entry(Kind.FILE, path, mode, mtime, status.st_size, b"", allocated))
            tree.origins[path] = origin, signature(status)
            self.size += status.st_size
        elif stat.S_ISLNK(status.st_mode):
            if manifest.link_stays_inside(path, target := os.readlink(origin)):
                tree.entries.append(Entry(Kind.SYMLINK, path, mode, mtime, 0, target))
            else:
                what = "a symlink that may lead out of the folder"
                self._add_special(origin, Special(path, stat.S_IFLNK | mode, mtime, target), what)
        elif not named:
            special = Special(path, status.st_mode & ~SPECIAL_BITS, mtime, b"", status.st_rdev)
            self._add_special(origin, special, "a special file")
        elif stat.S_ISBLK(status.st_mode):
            with open(origin, "rb", buffering=0) as device:
                size = device.seek(0, os.SEEK_END)
            tree.entries.append(Entry(Kind.FILE, path, 0o600, None, size))
            tree.origins[path] = origin, signature(status)
            tree.extras.traits[path] = Traits(status.st_uid, status.st_gid, 0, 0, None)
            return []
        else:
            tree.skipped.append(f"{printable(origin)} is a special file, which cannot be sent")
            return []
        tree.extras.traits[path] = self._traits(origin, status, named)
        return children

    def _add_special(self, origin: bytes, special: Special, what: str) -> None:
        self.tree.extras.specials.append(special)
        self.tree.skipped.append(f"{printable(origin)} is {what}: {_ARCHIVE_ONLY}")

    def _traits(self, origin: bytes, status: os.stat_result, named: bool) -> Traits:
        link = 0
        if status.st_nlink > 1 and not stat.S_ISDIR(status.st_mode):
            # With size and times, since an inode number may be used again during the scan.
            identity = status.st_dev, status.st_ino, *signature(status)
            link = self._links.setdefault(identity, len(self._links) + 1)
        xattrs: Xattrs | None
        try:
            found = read_xattrs(origin, follow=named)
            xattrs = tuple(sorted(found.items())) if found else ()
        except OSError:
            xattrs = None
        return Traits(status.st_uid, status.st_gid, status.st_mode & SPECIAL_BITS, link, xattrs)
