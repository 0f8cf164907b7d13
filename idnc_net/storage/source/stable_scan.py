"""Scans a folder again and again, and leaves out what is still being written or removed."""

import fcntl
import os
import signal
from collections.abc import Iterable
from contextlib import suppress

from idnc_net.errors import UsageError
from idnc_net.storage import filesystems
from idnc_net.storage.disk import closing
from idnc_net.storage.format.manifest import Kind
from idnc_net.storage.source.origin import Origin
from idnc_net.storage.source.scan import Progress, Tree, read_excludes, scan
from idnc_net.text import printable

# Removals wait until a scan finds no more, in case the whole folder is going. In a folder that
# never rests, they wait for this many scans.
_MAX_HELD_SCANS = 60


def _lease_refused(descriptor: int) -> bool:
    # A broken lease sends a signal, and the default one would end this process.
    fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)
    try:
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)
    except BlockingIOError:
        return True
    return False


def _refuses_every_lease(descriptor: int, folder: bytes) -> bool:
    """NFS and SMB do so without a delegation. Others are tried on a file that has no name."""
    if filesystems.is_nfs_or_smb(descriptor):
        return True
    with suppress(OSError):
        with closing(os.open(folder, os.O_TMPFILE | os.O_WRONLY, 0o600)) as writer:
            reader = os.open(f"/proc/self/fd/{writer}", os.O_RDONLY)
        with closing(reader):
            return _lease_refused(reader)
    return False


def _open_for_writing(path: bytes) -> bool:
    """Linux grants a read lease only if nobody does. It lets just the owner and root ask."""
    if hasattr(fcntl, "F_SETLEASE"):
        with suppress(OSError), closing(os.open(path, os.O_RDONLY | os.O_NONBLOCK)) as file:
            return _lease_refused(file) and not _refuses_every_lease(file, os.path.dirname(path))
    return False


def contents(tree: Tree) -> object:
    """Equal for trees that differ at most in their folders' times, and in new unsettled files."""
    entries = [e._replace(mtime_ns=None) if e.kind == Kind.FOLDER else e for e in tree.entries]
    extras = tree.extras
    return entries, tree.origins, extras.traits, extras.specials, tree.removals


class StableScanner:
    def __init__(
        self, folder: str | os.PathLike[str], name: str | None, exclude: Iterable[str] = ()
    ) -> None:
        self._folder, self._name, self._exclude = os.fspath(folder), name, tuple(exclude)
        read_excludes(self._exclude)
        self._seen: dict[bytes, Origin] = {}
        self._settled: dict[bytes, Origin] = {}
        self._names: set[bytes] = set()
        self._held: set[bytes] = set()  # gone, and not yet to be deleted elsewhere
        self._held_scans = self._removals = 0
        self._withheld: set[bytes] = set()  # when the contents last changed
        self._mounts: set[bytes] = set()  # all that the folder has lain on or held
        self._filled: tuple[int, int] | None = None  # the folder that was seen to have entries
        self._last: Tree | None = None

    def scan(self, progress: Progress | None = None) -> Tree:
        try:
            self._lost_mounts()
            tree = scan(
                [self._folder], self._name, lenient=True, exclude=self._exclude, progress=progress
            )
            self._withhold_absent(tree)
        except UsageError:
            self._filled = self._last = None
            raise
        self._withhold_unsettled(tree)
        self._withhold_removed(tree)
        if self._held_scans == 1 and self._last:  # most removals are over by the next scan
            return self._last
        self._count_removals(tree)
        self._last = tree
        return tree

    def _count_removals(self, tree: Tree) -> None:
        """Receivers must hear when a name is no longer withheld, even if no entry differs."""
        tree.removals = self._removals
        if self._last and contents(tree) == contents(self._last):
            if not self._withheld - tree.extras.withheld - self._names:
                return
            tree.removals = self._removals = self._removals + 1
        self._withheld = tree.extras.withheld

    def _lost_mounts(self) -> list[bytes]:
        """The mount points inside the folder that are now bare. Raises if its own is."""
        folder = os.fsencode(os.path.realpath(self._folder)).rstrip(b"/") + b"/"
        present = {point.rstrip(b"/") + b"/" for point in filesystems.mount_points()}
        self._mounts |= {p for p in present if p.startswith(folder) or folder.startswith(p)}
        lost = sorted(self._mounts - present)
        for point in lost:
            if folder.startswith(point):
                raise UsageError(f"{printable(point[:-1])} is no longer mounted")
        return [point[len(folder) : -1] for point in lost if point.startswith(folder)]

    def _withhold_absent(self, tree: Tree) -> None:
        """A disk that is not there must not look like one whose files were removed."""
        top = tree.entries[0].path
        try:
            status = os.stat(os.path.join(self._folder, ""))
        except OSError:
            status = None
        if status is None or tree.entries[0].kind != Kind.FOLDER:
            raise UsageError(f"{printable(self._folder)} is no longer a folder")
        tree.extras.withheld.update(top + b"/" + point for point in self._lost_mounts())
        if len(tree.extras.traits) > 1:
            self._filled = status.st_dev, status.st_ino
        elif self._filled != (status.st_dev, status.st_ino):
            tree.extras.withheld.add(top)

    def _withhold_unsettled(self, tree: Tree) -> None:
        self._settled = {
            path: origin
            for path, origin in tree.origins.items()
            if self._settled.get(path) == origin
            or (self._seen.get(path) == origin and not _open_for_writing(origin[0]))
        }
        self._seen, tree.origins = tree.origins, self._settled
        if unsettled := self._seen.keys() - self._settled.keys():
            tree.entries = [entry for entry in tree.entries if entry.path not in unsettled]
            tree.extras.withheld |= unsettled
            for path in unsettled:
                del tree.extras.traits[path]

    def _withhold_removed(self, tree: Tree) -> None:
        names = tree.extras.traits.keys() | self._seen.keys()
        gone, self._names = self._names - names, names
        if not gone or self._held_scans >= _MAX_HELD_SCANS:
            self._held, self._held_scans = set(), 0
        if gone:
            self._held, self._held_scans = (self._held | gone) - names, self._held_scans + 1
        tree.extras.withheld |= self._held
