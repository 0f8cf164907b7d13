"""A file system or project quota in the output. No rename enters it, so it has its own staging."""

import itertools
import os
from contextlib import suppress
from typing import NamedTuple, Self

from idnc_net.errors import TransferError
from idnc_net.storage import filesystems
from idnc_net.storage.disk import closing, explained
from idnc_net.storage.format.manifest import STAGING_NAME
from idnc_net.storage.sink.folder.attributes import Node
from idnc_net.storage.sink.folder.output import Output, join
from idnc_net.storage.sink.staging import SCRATCH, Keep, Staging


class PartStatus(NamedTuple):
    """What tells a part from any other file. A whole status for each would double the memory."""

    size: int
    mtime_ns: int
    ctime_ns: int
    inode: int
    sectors: int

    @classmethod
    def of(cls, status: os.stat_result) -> Self:
        times = status.st_mtime_ns, status.st_ctime_ns
        return cls(status.st_size, *times, status.st_ino, status.st_blocks)


class Volume:
    def __init__(self, output: Output, root: bytes, key: bytes, staging: Staging | None) -> None:
        """Below a mount point, staging is made only once it is needed."""
        self.root = root
        self.opened = staging
        self._output, self._key = output, key
        self._numbers = itertools.count()
        self.kind = filesystems.describe_path(output.absolute(root))
        self.native, self.shared = self.kind.native, self.kind.shared
        self._found = output.status(root)  # before staging was made in it
        self.project = self.project_at(root)
        with suppress(OSError):
            if root and not output.read_only and output.status(join(root, STAGING_NAME)):
                self.opened = self._open_staging()
        self.staged = self.opened.parts() if self.opened else set()  # from earlier attempts

    def _open_staging(self) -> Staging:
        path = self._output.absolute(self.root)
        if os.path.islink(os.path.join(path, STAGING_NAME)):
            raise TransferError(f"{self._output.shown(join(self.root, STAGING_NAME))} is a symlink")
        self._output.unlock(self.root)
        return Staging(path, self._key)

    @property
    def staging(self) -> Staging:
        if self.opened is None:
            with explained(f"write to {self._output.shown(self.root)}"):
                self.opened = self._open_staging()
        return self.opened

    def project_at(self, folder: bytes) -> int:
        if self.kind.has_projects:
            with suppress(PermissionError), closing(self._output.open(folder)) as descriptor:
                return filesystems.project_of(descriptor)
        return 0

    def confirm_mounted(self) -> None:
        before, now = self._found, self._output.status(self.root)
        if not (before and now and before.st_dev == now.st_dev) or (
            self.native and before.st_ino != now.st_ino
        ):
            shown = self._output.shown(self.root)
            raise TransferError(f"{shown} was moved or unmounted during the transfer")

    def scratch_name(self) -> bytes:
        return b"%s%d" % (SCRATCH, next(self._numbers))

    def node(self, name: bytes) -> Node:
        return Node(name, self.staging.descriptor, self.staging.path)

    def same_file(self, before: PartStatus, now: os.stat_result) -> bool:
        """Whether a file was neither written nor replaced. FAT and some shares renumber theirs."""
        return (
            before.size == now.st_size
            and before.mtime_ns == now.st_mtime_ns
            and (
                before.inode == now.st_ino
                or (not self.native and before.ctime_ns == now.st_ctime_ns)
            )
        )

    def close(self, keep: Keep) -> None:
        """End the staging below a mount point, without a trace in that folder."""
        staging, self.opened, output, status = self.opened, None, self._output, None
        if staging is None:
            return
        with suppress(OSError):
            names = self.root.split(b"/")
            for depth in range(1, len(names)):
                output.unlock(b"/".join(names[:depth]), os.X_OK)
            output.unlock(self.root)
            status = output.status(self.root)
        staging.close(keep)
        if status and self._found:
            time = (status if keep == Keep.NOTHING else self._found).st_mtime_ns
            with suppress(OSError):
                folder, name = output.at(self.root)
                os.utime(name, ns=(time, time), dir_fd=folder, follow_symlinks=False)
