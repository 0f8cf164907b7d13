"""Turns the paths that a user names into manifest entries."""

import os
import stat
from collections.abc import Iterable
from dataclasses import dataclass, field

from idnc_net.errors import UsageError, describe
from idnc_net.storage.disk import Signature, signature
from idnc_net.storage.format import manifest
from idnc_net.storage.format.manifest import MODE_MASK, Entry, Kind
from idnc_net.text import printable

# Smaller holes make no difference to a space check.
_SPARSE_BYTES = 1 << 20


@dataclass
class Tree:
    entries: list[Entry] = field(default_factory=list)
    origins: dict[bytes, tuple[bytes, Signature]] = field(default_factory=dict)  # of the files
    skipped: list[str] = field(default_factory=list)

    def annex(self) -> bytes:
        """What only exact mirrors need. Empty means that nothing is known."""
        return b""


def scan(
    paths: Iterable[str | os.PathLike[str]], name: str | None = None, *, lenient: bool = False
) -> Tree:
    """With `lenient`, what cannot be read below a named folder is skipped instead of refused."""
    tree = Tree()
    for path in map(os.fsencode, paths):
        top = os.fsencode(name) if name else os.path.basename(os.path.abspath(path))
        pending = [(path, top)]
        while pending:
            origin, relative = pending.pop()
            try:
                children = _add(tree, origin, relative)
            except (OSError, ValueError) as error:
                problem = f"cannot read {printable(origin)}: {describe(error)}"
                if not lenient or relative is top:
                    raise UsageError(problem) from None
                tree.skipped.append(problem)
                continue
            if len(tree.entries) > manifest.MAX_ENTRIES:
                raise UsageError(f"a transfer holds at most {manifest.MAX_ENTRIES:,} entries")
            for child in sorted(children, reverse=True):
                if child != manifest.STAGING_NAME:
                    pending.append((origin + b"/" + child, relative + b"/" + child))
    if not tree.entries:
        raise UsageError(tree.skipped[0] if tree.skipped else "nothing to send")
    return tree


def _add(tree: Tree, origin: bytes, path: bytes) -> list[bytes]:
    """Add one entry, and return the names inside it."""
    named = b"/" not in path
    status = os.stat(origin, follow_symlinks=named)
    mode, mtime = status.st_mode & MODE_MASK, status.st_mtime_ns
    if stat.S_ISDIR(status.st_mode):
        children = os.listdir(origin)
        tree.entries.append(Entry(Kind.FOLDER, path, mode, mtime))
        return children
    if stat.S_ISREG(status.st_mode):
        if not os.access(origin, os.R_OK):
            os.close(os.open(origin, os.O_RDONLY))  # for the cause
        on_disk = status.st_blocks * 512
        allocated = on_disk if on_disk + _SPARSE_BYTES < status.st_size else None
        tree.entries.append(Entry(Kind.FILE, path, mode, mtime, status.st_size, b"", allocated))
        tree.origins[path] = origin, signature(status)
    elif stat.S_ISBLK(status.st_mode) and named:
        with open(origin, "rb", buffering=0) as device:
            tree.entries.append(Entry(Kind.FILE, path, 0o600, None, device.seek(0, os.SEEK_END)))
        tree.origins[path] = origin, signature(status)
    elif not stat.S_ISLNK(status.st_mode):
        tree.skipped.append(f"{printable(origin)} is a special file, which cannot be sent")
    elif manifest.link_stays_inside(path, target := os.readlink(origin)):
        tree.entries.append(Entry(Kind.SYMLINK, path, mode, mtime, 0, target))
    else:
        tree.skipped.append(f"{printable(origin)} is a symlink that may lead out of the folder")
    return []
