"""Tells a file system whose record of free space cannot be trusted.

After a crash, and during hibernation, blocks may be in use that only a journal or the saved memory
knows of. partclone notices a few such states. These are the rest: most are one flag at a fixed
place, and for the others a file system's own tools are asked.
"""

import struct
from collections.abc import Callable

from idnc_net.imaging.programs import ProgramFailed, Programs

UNCLEAN, HIBERNATED = "it was not unmounted cleanly", "its system is hibernated"
# Covers the flags below.
HEAD_BYTES = 2048
_EXT = 1024  # where its superblock lies
_NTFS_LOG_INODE, _NTFS_LOG_CLEAN, _NTFS_NO_CLIENT = "2", 2, 0xFFFF


def _ext(head: bytes) -> bool:
    needs_recovery, orphans = head[_EXT + 0x60] & 4, any(head[_EXT + 0xE8 : _EXT + 0xEC])
    return bool(needs_recovery or orphans)


def _fat(head: bytes) -> bool:
    is_fat32 = not any(head[22:24])
    return bool(head[0x41 if is_fat32 else 0x25] & 1)


_FLAGS: dict[str, Callable[[bytes], bool]] = {
    "extfs": _ext,
    "fat": _fat,
    "exfat": lambda head: bool(head[106] & 2),
}


def _ntfs(device: str, programs: Programs) -> str | None:
    """Windows 8 and later mark neither state in the volume's flags."""
    try:
        saved = programs.head(4, "ntfscat", "--force", device, "hiberfil.sys")
    except ProgramFailed:  # there is none
        saved = b""
    if saved.lower() == b"hibr":
        return HIBERNATED
    log = programs.head(8192, "ntfscat", "--force", "--inode", _NTFS_LOG_INODE, device)
    pages = [log[at : at + 512] for at in (0, 4096) if log.startswith(b"RSTR", at)]
    states = []
    for page in pages:
        area, _, major = struct.unpack_from("<HHH", page, 24)
        sequence, client, flags = struct.unpack_from("<Q4xHH", page.ljust(1 << 17, b"\0"), area)
        in_use = client != _NTFS_NO_CLIENT and not flags & _NTFS_LOG_CLEAN
        states.append((sequence, in_use or major > 1))  # fast startup leaves version 2
    return UNCLEAN if states and max(states)[1] else None


def doubt(family: str, head: bytes, device: str, programs: Programs) -> str | None:
    """Why the file system must go whole, if it must. `family` is partclone's name for it."""
    head = head.ljust(HEAD_BYTES, b"\0")
    if family == "ntfs":
        return _ntfs(device, programs)
    if family == "xfs":
        unclean = b"<CLEAN>" not in programs.head(4096, "xfs_logprint", "-t", device)
    elif family == "f2fs":
        unclean = " unmount" not in programs.run("dump.f2fs", device)
    else:
        unclean = family in _FLAGS and _FLAGS[family](head)
    return UNCLEAN if unclean else None
