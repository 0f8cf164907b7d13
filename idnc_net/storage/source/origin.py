"""Where a sender reads a file, and what tells it that the file is still the same."""

import os
import stat
from typing import NamedTuple

from idnc_net.storage import filesystems
from idnc_net.storage.disk import Signature, closing, signature


class Origin(NamedTuple):
    path: bytes
    signature: Signature
    inode: tuple[int, int] | None = None  # with its device; None where such numbers do not last
    write_mark: int = 0  # a watcher changes it with every write that it hears of
    copy: bytes | None = None  # the content, which is then read in place of the file

    @property
    def state(self) -> tuple[object, ...]:
        """Equal for as long as nothing shows a change."""
        return self.signature, self.inode, self.write_mark

    def matches(self, status: os.stat_result) -> bool:
        same_inode = self.inode in (None, (status.st_dev, status.st_ino))
        return same_inode and signature(status) == self.signature

    def updated(self, status: os.stat_result) -> "Origin":
        inode = self.inode and (status.st_dev, status.st_ino)
        return self._replace(signature=signature(status), inode=inode)


class SourceFileSystem(NamedTuple):
    keeps_inodes: bool  # FAT and sshfs give a file a new number whenever they like
    local: bool  # every write to it passes through this kernel
    nfs_or_smb: bool


class FileSystems:
    """Asks once for each device."""

    def __init__(self) -> None:
        self.known: dict[int, SourceFileSystem] = {}

    def of(self, path: bytes, status: os.stat_result) -> SourceFileSystem:
        if status.st_dev not in self.known:
            with closing(os.open(path, os.O_PATH)) as descriptor:
                local = not filesystems.is_shared(descriptor)
                nfs_or_smb = filesystems.is_nfs_or_smb(descriptor)
                overlay = local and not os.major(status.st_dev)
                keeps_inodes = overlay or nfs_or_smb or filesystems.is_native(descriptor)
            self.known[status.st_dev] = SourceFileSystem(keeps_inodes, local, nfs_or_smb)
        return self.known[status.st_dev]

    def origin(self, path: bytes, status: os.stat_result) -> Origin:
        lasting = stat.S_ISREG(status.st_mode) and self.of(path, status).keeps_inodes
        return Origin(path, signature(status), (status.st_dev, status.st_ino) if lasting else None)


def origin_of(path: bytes) -> Origin:
    return FileSystems().origin(path, os.stat(path))
