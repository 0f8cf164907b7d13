"""What kind of file system a path lies on, and the calls that only some kinds have."""

import ctypes
import errno
import fcntl
import os
import struct
from contextlib import suppress
from functools import cache
from typing import NamedTuple

from idnc_net.storage.disk import closing
from idnc_net.storage.mounts import MountTable

_libc = ctypes.CDLL(None, use_errno=True)
# On a 32-bit host, the second fails for a large file system. musl has only that name.
_fstatfs = getattr(_libc, "fstatfs64", None) or _libc.fstatfs
# From linux/magic.h. These have lasting inode numbers and exact times.
_EXT, _XFS, _TMPFS = 0xEF53, 0x58465342, 0x01021994
_BTRFS, _F2FS, _ZFS, _BCACHEFS = 0x9123683E, 0xF2F52010, 0x2FC12FC1, 0xCA451A4E
_NATIVE = {_EXT, _XFS, _TMPFS, _BTRFS, _F2FS, _ZFS, _BCACHEFS}
_OVERLAY, _RAMFS, _FUSE = 0x794C7630, 0x858458F6, 0x65735546
_OTHER_LOCAL = {_OVERLAY, _RAMFS}
_NFS_AND_SMB = {0x6969, 0x517B, 0xFF534D42, 0xFE534D42}
# From linux/fs.h: FS_IOC_FSGETXATTR, the start of its answer, and "new entries join this project".
_GET_XFLAGS, _XFLAGS, _PROJECT_INHERIT = 0x801C581F, struct.Struct("=I8xI12x"), 0x200
_RENAME_EXCHANGE = 2


def _magic(descriptor: int) -> int:
    status = (ctypes.c_ulong * 32)()  # more than any struct statfs, whose first field is the type
    return 0 if _fstatfs(descriptor, status) else status[0] & 0xFFFFFFFF


def is_native(descriptor: int) -> bool:
    return _magic(descriptor) in _NATIVE


def is_native_disk(descriptor: int) -> bool:
    """In memory, a write through a mapping may leave a file's times as they are."""
    return _magic(descriptor) in _NATIVE - {_TMPFS}


def is_shared(descriptor: int) -> bool:
    """Whether other hosts may write here too. Any unknown kind without a disk of its own may."""
    on_a_disk = os.major(os.fstat(descriptor).st_dev) != 0
    return not on_a_disk and _magic(descriptor) not in _NATIVE | _OTHER_LOCAL


def is_nfs_or_smb(descriptor: int) -> bool:
    return _magic(descriptor) in _NFS_AND_SMB


class FileSystem(NamedTuple):
    native: bool
    shared: bool
    overlay: bool  # linking or renaming a file of a lower layer copies it first
    syncs_whole: bool  # `syncfs` reaches the disk; FUSE and some shares do not pass it on
    whole_blocks: bool  # even the smallest file takes a block
    has_projects: bool
    compresses: bool  # or shares blocks unasked, so a file may take far less than its size


def describe_path(path: bytes) -> FileSystem:
    with closing(os.open(path, os.O_PATH)) as descriptor:
        kind, shared = _magic(descriptor), is_shared(descriptor)
    compresses = kind == _ZFS
    if kind in (_BTRFS, _BCACHEFS) and (mount := MountTable().mount_of(os.path.realpath(path))):
        compresses = b"compress" in mount.options
    return FileSystem(
        native=kind in _NATIVE,
        shared=shared,
        overlay=kind == _OVERLAY,
        syncs_whole=kind != _FUSE and not shared,
        whole_blocks=kind in (_EXT, _XFS, _TMPFS),
        has_projects=kind in (_EXT, _XFS, _F2FS, _ZFS),
        compresses=compresses,
    )


def project_of(folder: int) -> int:
    """The project quota that a folder puts its entries under. No rename or link enters one."""
    with suppress(OSError):
        flags, project = _XFLAGS.unpack(fcntl.ioctl(folder, _GET_XFLAGS, bytes(_XFLAGS.size)))
        return int(project) if flags & _PROJECT_INHERIT else 0
    return 0


def exchange(folder: int, name: bytes, other_folder: int, other: bytes) -> None:
    """Swap two entries in one step."""
    if not hasattr(_libc, "renameat2"):
        raise OSError(errno.ENOSYS, "the C library has no renameat2")
    if _libc.renameat2(folder, name, other_folder, other, _RENAME_EXCHANGE):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def mount_points() -> set[bytes]:
    return MountTable().points


def mounts_below(folder: bytes) -> set[bytes]:
    return MountTable().below(folder)


@cache
def boot_id() -> bytes:
    """Random, and the same for all processes until the kernel restarts. Empty without /proc."""
    with suppress(OSError), open("/proc/sys/kernel/random/boot_id", "rb") as file:
        return file.read()
    return b""
