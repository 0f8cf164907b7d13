"""Scans a folder again and again, and leaves out the files that are still being written."""

import fcntl
import os
import signal

from idnc_net.storage.disk import Signature, closing
from idnc_net.storage.format.manifest import Kind
from idnc_net.storage.source.scan import Tree, scan


def _open_for_writing(path: bytes) -> bool:
    """Linux grants a read lease only if nobody does. It lets just the owner and root ask."""
    if not hasattr(fcntl, "F_SETLEASE"):
        return False
    try:
        with closing(os.open(path, os.O_RDONLY | os.O_NONBLOCK)) as descriptor:
            # A broken lease sends a signal, and the default one would end this process.
            fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)
            fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def contents(tree: Tree) -> object:
    """Equal for trees that differ in their folders' times at most."""
    entries = [e._replace(mtime_ns=None) if e.kind == Kind.FOLDER else e for e in tree.entries]
    return entries, tree.origins


class StableScanner:
    def __init__(self, folder: str | os.PathLike[str], name: str | None) -> None:
        self._folder, self._name = folder, name
        self._seen: dict[bytes, tuple[bytes, Signature]] = {}
        self._settled: dict[bytes, tuple[bytes, Signature]] = {}

    def scan(self) -> Tree:
        tree = scan([self._folder], self._name, lenient=True)
        self._settled = {
            path: origin
            for path, origin in tree.origins.items()
            if self._settled.get(path) == origin
            or (self._seen.get(path) == origin and not _open_for_writing(origin[0]))
        }
        self._seen = tree.origins
        entries = [e for e in tree.entries if e.kind != Kind.FILE or e.path in self._settled]
        return Tree(entries, self._settled, tree.skipped)
