"""Tells whether a file's size and times can be trusted to show a write.

They miss a write in the same tick of the file system's clock as the one before. They also miss a
write through a memory mapping, unless it is the first to its page since that page was flushed.
On tmpfs even that may pass unseen, and the times of a FUSE file system are whatever it likes.
"""

import fcntl
import os
import signal
import time
from contextlib import suppress

from idnc_net.storage import filesystems

_FINE_TICK, _COARSE_TICK = 0.05, 2.0
# A smaller file is read in one call, and flushing each of thousands would take seconds.
_FLUSHED_BYTES = 1 << 20


def clock_tick(changed_ns: int) -> float:
    """In seconds, of the file system that gave this change time."""
    return _FINE_TICK if changed_ns % 10**7 else _COARSE_TICK


def just_written(status: os.stat_result) -> bool:
    """Whether another write could still leave the times as they are."""
    now, tick = time.time_ns(), clock_tick(status.st_ctime_ns) * 1e9
    return abs(now - status.st_mtime_ns) < tick or abs(now - status.st_ctime_ns) < tick


def has_writer(descriptor: int) -> bool | None:
    """Whether anyone has a file open or mapped for writing. Only its owner and root can tell.

    Linux grants a read lease only if nobody has. NFS and SMB refuse it for reasons of their own.
    """
    try:
        # A broken lease sends a signal, and the default one would end this process.
        fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_UNLCK)
    except BlockingIOError:
        return None if filesystems.is_nfs_or_smb(descriptor) else True
    except OSError:
        return None
    return False


def on_tmpfs(descriptor: int) -> bool:
    with suppress(OSError):  # no other file system knows seals
        return fcntl.fcntl(descriptor, fcntl.F_GET_SEALS) >= 0
    return False


def shows_writes(descriptor: int, status: os.stat_result) -> bool:
    """Whether the times will show each write from now on. Call it before reading the file.

    On tmpfs that holds only for the programs that have the file open now.
    """
    if just_written(status):
        return False
    if (writer := has_writer(descriptor)) is not None:
        return not writer
    if status.st_size <= _FLUSHED_BYTES:
        return True
    with suppress(OSError):
        os.fdatasync(descriptor)
    return not on_tmpfs(descriptor)
