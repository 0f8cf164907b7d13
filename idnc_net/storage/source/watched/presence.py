"""Keeps a disk that is not there from looking like one whose files were removed."""

import os
from contextlib import suppress

from idnc_net.errors import UsageError
from idnc_net.storage import filesystems
from idnc_net.storage.format.manifest import Kind
from idnc_net.storage.source.scan import Tree
from idnc_net.text import printable


class Presence:
    def __init__(self, folder: str) -> None:
        self._folder = folder
        self._mounts: set[bytes] = set()  # all that the folder has lain on or held
        self._filled: tuple[int, int] | None = None  # the folder that was seen to have entries

    def _identity(self) -> tuple[int, int] | None:
        with suppress(OSError):
            status = os.stat(os.path.join(self._folder, ""))
            return status.st_dev, status.st_ino
        return None

    def _mounts_now(self) -> tuple[bytes, set[bytes]]:
        folder = os.fsencode(os.path.realpath(self._folder)).rstrip(b"/") + b"/"
        points = (point.rstrip(b"/") + b"/" for point in filesystems.mount_points())
        return folder, {p for p in points if p.startswith(folder) or folder.startswith(p)}

    def glance(self) -> object:
        """Differs once the path leads elsewhere or a mount has changed, which inotify misses."""
        return self._identity(), self._mounts_now()

    def lost_mounts(self) -> list[bytes]:
        """The mount points inside the folder that are now bare. Raises if its own is."""
        folder, present = self._mounts_now()
        self._mounts |= present
        lost = sorted(self._mounts - present)
        for point in lost:
            if folder.startswith(point):
                raise UsageError(f"{printable(point[:-1])} is no longer mounted")
        return [point[len(folder) : -1] for point in lost if point.startswith(folder)]

    def withhold_absent(self, tree: Tree) -> None:
        top, identity = tree.entries[0].path, self._identity()
        if identity is None or tree.entries[0].kind != Kind.FOLDER:
            raise UsageError(f"{printable(self._folder)} is no longer a folder")
        tree.extras.withheld.update(top + b"/" + point for point in self.lost_mounts())
        if len(tree.extras.traits) > 1:
            self._filled = identity
        elif self._filled != identity:
            tree.extras.withheld.add(top)

    def forget(self) -> None:
        """The folder is gone. One that comes back empty is not known to have been emptied."""
        self._filled = None
