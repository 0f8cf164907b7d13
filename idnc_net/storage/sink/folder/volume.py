"""One file system in the output: its staging, since no rename leaves it, and its free space."""

import itertools
import os
import stat
from collections.abc import Sequence
from contextlib import suppress

from idnc_net.errors import TransferError
from idnc_net.events import Notice
from idnc_net.storage import filesystems
from idnc_net.storage.disk import closing, explained
from idnc_net.storage.format.manifest import STAGING_NAME
from idnc_net.storage.sink.folder.attributes import Node
from idnc_net.storage.sink.folder.items import Item, PartStatus
from idnc_net.storage.sink.folder.output import Output, join
from idnc_net.storage.sink.staging import SCRATCH, Staging
from idnc_net.text.units import format_size

# A share gives the size of its requests, often 1 MiB, as that of its blocks.
_SHARE_BLOCK = 4096
# More than any cluster that could hide a hole.
_HOLE_BYTES = 1 << 20


class Volume:
    def __init__(self, output: Output, root: bytes, key: bytes, staging: Staging | None) -> None:
        """Below a mount point, staging is made only once it is needed."""
        self.root = root
        self.opened = staging
        self._output, self._key = output, key
        self._numbers = itertools.count()
        folder, name = output.at(root)
        with closing(os.open(name, os.O_PATH | os.O_NOFOLLOW, dir_fd=folder)) as descriptor:
            self.native = filesystems.is_native(descriptor)
            self.shared = filesystems.is_shared(descriptor)
        if root and output.allows(root, os.X_OK) and output.status(join(root, STAGING_NAME)):
            with suppress(OSError):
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

    def _has_holes(self) -> bool:
        name = self.scratch_name()
        try:
            with closing(self.staging.open(name, os.O_WRONLY | os.O_CREAT)) as probe:
                os.ftruncate(probe, _HOLE_BYTES)
                return os.fstat(probe).st_blocks * 512 < _HOLE_BYTES
        except OSError:
            return False
        finally:
            with suppress(OSError):
                os.unlink(name, dir_fd=self.staging.descriptor)

    def _needed(self, items: Sequence[Item], unit: int) -> int:
        sparse = any(item.allocated is not None for item in items)
        holes, needed = sparse and (self.native or self._has_holes()), 0
        for item in items:
            if item.size and item.has_content:
                size = item.allocated if holes and item.allocated is not None else item.size
                needed += size + -size % unit
                if item.part_status:
                    needed -= item.part_status.sectors * 512
        return needed

    def check_space(self, items: Sequence[Item], awaited: set[bytes]) -> list[Notice]:
        """Make room for `items`, at the cost of any partial data but the `awaited` parts."""
        disk, where = os.fstatvfs(self.staging.descriptor), self._output.shown(self.root)
        if not disk.f_blocks:  # some file systems report no size at all
            return []
        unit = disk.f_frsize or disk.f_bsize or _SHARE_BLOCK
        # A server does not let its clients' root into the reserve.
        free = (disk.f_bavail if os.geteuid() or self.shared else disk.f_bfree) * unit
        needed = self._needed(items, min(unit, _SHARE_BLOCK) if self.shared else unit)
        notices = []
        if needed > free:
            freed, in_use = self._reclaim(needed - free, self.staged - awaited)
            if needed > free + freed:
                problem = f"{format_size(needed)} needed, {format_size(free + freed)} free"
                if in_use:
                    problem += f"; {STAGING_NAME.decode()} holds {format_size(in_use)} more"
                raise TransferError(f"not enough space in {where}: {problem}")
            message = f"removed {format_size(freed)} of unused partial data to make room in {where}"
            notices.append(Notice("partial_data_removed", message))
        files = sum(not item.leader and not item.part_status for item in items)
        if self.native and disk.f_files and files > disk.f_ffree:
            problem = f"{files:,} needed, {disk.f_ffree:,} free"
            raise TransferError(f"not enough inodes in {where}: {problem}")
        return notices

    def _reclaim(self, wanted: int, leftovers: set[bytes]) -> tuple[int, int]:
        """The bytes freed, and those left in partial data. Nothing goes unless that is enough."""
        staging = self.staging
        statuses = [self.node(name).status() for name in leftovers]
        own = sum(status.st_blocks * 512 for status in statuses if stat.S_ISREG(status.st_mode))
        unused, in_use = staging.others()
        if own + unused < wanted:
            return 0, own + unused + in_use
        for name in leftovers:
            os.unlink(name, dir_fd=staging.descriptor)
        self.staged -= leftovers
        return own + staging.reclaim(wanted - own), in_use
