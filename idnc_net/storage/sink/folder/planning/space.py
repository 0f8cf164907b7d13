"""Whether new files fit in a volume. It refuses only what surely cannot fit."""

import os
import stat
from collections.abc import Sequence
from contextlib import suppress

from idnc_net.errors import TransferError
from idnc_net.events import Notice
from idnc_net.storage.disk import closing
from idnc_net.storage.format.manifest import STAGING_NAME
from idnc_net.storage.sink.folder.items import Item
from idnc_net.storage.sink.folder.volume import Volume
from idnc_net.text.units import format_size

# The block size that is reported may be that of requests or records: 1 MiB on NFS, 128 KiB on ZFS.
_LARGEST_BLOCK = 4096
# More than any cluster that could hide a hole.
_HOLE_BYTES = 1 << 20


def check_space(
    volume: Volume, where: str, items: Sequence[Item], awaited: set[bytes]
) -> list[Notice]:
    """Make room for `items`, at the cost of any partial data but the `awaited` parts."""
    disk = os.fstatvfs(volume.staging.descriptor)
    if not disk.f_blocks:  # some file systems report no size at all
        return []
    unit = disk.f_frsize or disk.f_bsize or _LARGEST_BLOCK
    # A server does not let its clients' root into the reserve.
    free = (disk.f_bavail if os.geteuid() or volume.shared else disk.f_bfree) * unit
    needed = _needed(volume, items, min(unit, _LARGEST_BLOCK) if volume.kind.whole_blocks else 1)
    notices = []
    if needed > free:
        freed, in_use = _reclaim(volume, needed - free, volume.staged - awaited)
        if needed > free + freed and not volume.kind.compresses:
            problem = f"{format_size(needed)} needed, {format_size(free + freed)} free"
            if in_use:
                problem += f"; {STAGING_NAME.decode()} holds {format_size(in_use)} more"
            raise TransferError(f"not enough space in {where}: {problem}")
        message = f"removed {format_size(freed)} of unused partial data to make room in {where}"
        notices += [Notice("partial_data_removed", message)] if freed else []
    files = sum(not item.leader and not item.part_status for item in items)
    if volume.native and disk.f_files and files > disk.f_ffree:
        problem = f"{files:,} needed, {disk.f_ffree:,} free"
        raise TransferError(f"not enough inodes in {where}: {problem}")
    return notices


def _has_holes(volume: Volume) -> bool:
    name = volume.scratch_name()
    try:
        with closing(volume.staging.open(name, os.O_WRONLY | os.O_CREAT)) as probe:
            os.ftruncate(probe, _HOLE_BYTES)
            return os.fstat(probe).st_blocks * 512 < _HOLE_BYTES
    except OSError:
        return False
    finally:
        with suppress(OSError):
            os.unlink(name, dir_fd=volume.staging.descriptor)


def _needed(volume: Volume, items: Sequence[Item], unit: int) -> int:
    sparse = any(item.allocated is not None for item in items)
    holes, needed = sparse and (volume.native or _has_holes(volume)), 0
    for item in items:
        if item.size and item.has_content:
            size = item.allocated if holes and item.allocated is not None else item.size
            needed += size + -size % unit
            if item.part_status:
                needed -= item.part_status.sectors * 512
    return needed


def _reclaim(volume: Volume, wanted: int, leftovers: set[bytes]) -> tuple[int, int]:
    """The bytes freed, and those left in partial data. Nothing goes unless that is enough."""
    staging = volume.staging
    statuses = [volume.node(name).status() for name in leftovers]
    own = sum(status.st_blocks * 512 for status in statuses if stat.S_ISREG(status.st_mode))
    unused, in_use = staging.others()
    if own + unused < wanted:
        return 0, own + unused + in_use
    for name in leftovers:
        os.unlink(name, dir_fd=staging.descriptor)
    volume.staged -= leftovers
    return own + staging.reclaim(wanted - own), in_use
