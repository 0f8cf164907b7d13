"""What kind of file system a path lies on, and where others are mounted."""

import ctypes
import os
from contextlib import suppress

_libc = ctypes.CDLL(None, use_errno=True)
# On a 32-bit host, the second fails for a large file system. musl has only that name.
_fstatfs = getattr(_libc, "fstatfs64", None) or _libc.fstatfs
# From linux/magic.h. These have lasting inode numbers and exact times.
_EXT, _XFS, _TMPFS = 0xEF53, 0x58465342, 0x01021994
_NATIVE = {
    _EXT,
    _XFS,
    _TMPFS,
    0x9123683E,  # Btrfs
    0xF2F52010,  # F2FS
    0x2FC12FC1,  # ZFS
    0xCA451A4E,  # bcachefs
}
_OTHER_LOCAL = {0x794C7630, 0x858458F6}  # overlayfs, ramfs
_NFS_AND_SMB = {0x6969, 0x517B, 0xFF534D42, 0xFE534D42}


def _magic(descriptor: int) -> int:
    status = (ctypes.c_ulong * 32)()  # more than any struct statfs, whose first field is the type
    return 0 if _fstatfs(descriptor, status) else status[0] & 0xFFFFFFFF


def is_native(descriptor: int) -> bool:
    return _magic(descriptor) in _NATIVE


def gains_from_reserving(descriptor: int, waiting: bool) -> bool:
    """In memory it only brings work forward, and adds some, so it pays only while waiting for data.

    Other kinds stop compressing where space was reserved, fill it with zeros, or ask a server.
    """
    kind = _magic(descriptor)
    return kind in (_EXT, _XFS) or (kind == _TMPFS and waiting)


def is_native_disk(descriptor: int) -> bool:
    """In memory, a write through a mapping may leave a file's times as they are."""
    return _magic(descriptor) in _NATIVE - {_TMPFS}


def is_shared(descriptor: int) -> bool:
    """Whether other hosts may write here too. Any unknown kind without a disk of its own may."""
    on_a_disk = os.major(os.fstat(descriptor).st_dev) != 0
    return not on_a_disk and _magic(descriptor) not in _NATIVE | _OTHER_LOCAL


def is_nfs_or_smb(descriptor: int) -> bool:
    return _magic(descriptor) in _NFS_AND_SMB


def mount_points() -> set[bytes]:
    """Bind mounts included, which device numbers do not show. Empty without /proc."""
    with suppress(OSError), open("/proc/self/mountinfo", "rb") as table:
        return {_unescape(line.split(b" ")[4]) for line in table}
    return set()


def _unescape(path: bytes) -> bytes:
    """Each backslash, also one of the path's own, is followed by a byte in three octal digits."""
    start, *escaped = path.split(b"\\")
    return start + b"".join(bytes([int(part[:3], 8)]) + part[3:] for part in escaped)


def mounts_below(folder: bytes) -> set[bytes]:
    """The mount points inside a folder, relative to it."""
    prefix = os.path.realpath(folder).rstrip(b"/") + b"/"
    return {point[len(prefix) :] for point in mount_points() if point.startswith(prefix)} - {b""}
