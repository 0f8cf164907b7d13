"""Gives a file its owner, extended attributes, mode and time, as far as the system allows."""

import errno
import os
import stat
import struct
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import NamedTuple

from idnc_net.storage.disk import read_xattrs

SETS_ID = stat.S_ISUID | stat.S_ISGID
# "Not here" or "not for you", as opposed to a fault. EINVAL is an id or a time out of range.
REFUSALS = frozenset(
    {errno.EPERM, errno.EACCES, errno.ENOTSUP, errno.ENOSYS, errno.EINVAL, errno.EOVERFLOW}
)
_ATTRIBUTE_REFUSALS = REFUSALS | {errno.E2BIG, errno.ERANGE, errno.EROFS}
# A receiver's own note on its output folder.
ORDER_XATTR = b"user.idnc.order"
# XFS shows root each ACL under a second name, and removing that removes the ACL.
NOT_COPIED = b"trusted.SGI_ACL_FILE", b"trusted.SGI_ACL_DEFAULT", ORDER_XATTR
# From linux/posix_acl_xattr.h: a version, then entries of tag, permissions and id.
_ACL, _ACL_VERSION, _ACL_ENTRY = b"system.posix_acl_access", b"\2\0\0\0", struct.Struct("<HHI")
_OWNER, _GROUP, _MASK, _OTHERS = 0x01, 0x04, 0x10, 0x20
# A disk with this much room is not full, whatever it says of one attribute.
_SOME_ROOM = 1 << 20

# Told the kind of attribute that could not be set, and why.
Refused = Callable[[str, OSError], None]


class Attributes(NamedTuple):
    """None leaves a thing as it is."""

    mode: int | None
    mtime_ns: int | None
    owner: tuple[int, int] | None = None
    xattrs: Mapping[bytes, bytes] | None = None


class Node(NamedTuple):
    """A descriptor, or a name in a folder. Extended attributes need the folder's path for it."""

    file: int | bytes
    folder: int | None = None
    folder_path: bytes = b""

    @property
    def place(self) -> int | bytes:
        return self.file if isinstance(self.file, int) else self.folder_path + b"/" + self.file

    def status(self) -> os.stat_result:
        return os.stat(self.file, dir_fd=self.folder, follow_symlinks=self.folder is None)

    def xattrs(self) -> dict[bytes, bytes]:
        """Empty if they may not be read."""
        try:
            found = read_xattrs(self.place, follow=self.folder is None)
        except PermissionError:
            return {}
        return {name: value for name, value in found.items() if name not in NOT_COPIED}


def current(node: Node, status: os.stat_result, *, with_xattrs: bool) -> Attributes:
    mode = None if stat.S_ISLNK(status.st_mode) else stat.S_IMODE(status.st_mode)
    xattrs = node.xattrs() if with_xattrs else None
    return Attributes(mode, status.st_mtime_ns, (status.st_uid, status.st_gid), xattrs)


def satisfies(present: Attributes, wanted: Attributes) -> bool:
    return all(want is None or want == have for have, want in zip(present, wanted, strict=True))


def ignore(kind: str, error: OSError) -> None:
    """A `Refused` for attributes that the sender did not ask for."""


def _tolerate(error: OSError, kind: str, refused: Refused) -> None:
    if error.errno not in _ATTRIBUTE_REFUSALS:
        raise error
    refused(kind, error)


def set_mode(node: Node, mode: int, refused: Refused = ignore) -> None:
    """Under systemd's RestrictSUIDSGID, chmod may not even repeat a bit that a folder inherited."""
    try:
        os.chmod(node.file, mode, dir_fd=node.folder)
    except PermissionError as error:
        if not mode & SETS_ID:
            raise
        with suppress(OSError):
            if stat.S_ISDIR(node.status().st_mode):
                _set_permissions(node, mode)
                if stat.S_IMODE(node.status().st_mode) == mode:
                    return
        os.chmod(node.file, mode & ~SETS_ID, dir_fd=node.folder)
        refused("setuid and setgid bits", error)


def _set_permissions(node: Node, mode: int) -> None:
    """An ACL holds the nine permission bits, and leaves the others as they are."""
    entries = list(_ACL_ENTRY.iter_unpack(node.xattrs().get(_ACL, b"")[len(_ACL_VERSION) :]))
    entries = entries or [(tag, 0, 0xFFFFFFFF) for tag in (_OWNER, _GROUP, _OTHERS)]
    group = _MASK if any(tag == _MASK for tag, _, _ in entries) else _GROUP
    bits = {_OWNER: mode >> 6 & 7, group: mode >> 3 & 7, _OTHERS: mode & 7}
    acl = b"".join(_ACL_ENTRY.pack(tag, bits.get(tag, old), who) for tag, old, who in entries)
    os.setxattr(node.place, _ACL, _ACL_VERSION + acl, follow_symlinks=node.folder is None)


def _chmod(node: Node, mode: int, refused: Refused) -> None:
    try:
        set_mode(node, mode, refused)
    except OSError as error:
        _tolerate(error, "modes", refused)


def _set_xattr(node: Node, name: bytes, value: bytes) -> None:
    """ext4 and Btrfs say "no space" also of a value that is too large for them."""
    for last in (False, True):  # the disk may have been full, but only a moment ago
        try:
            os.setxattr(node.place, name, value, follow_symlinks=node.folder is None)
            return
        except OSError as error:
            if error.errno != errno.ENOSPC:
                raise
            disk = os.fstatvfs(node.file if isinstance(node.file, int) else node.folder or 0)
            if disk.f_bavail * disk.f_frsize < _SOME_ROOM:
                raise
            if last:
                raise OSError(errno.E2BIG, "it is too large for this file system") from None


def _set_xattrs(node: Node, wanted: Mapping[bytes, bytes], mode: int, refused: Refused) -> bool:
    """True if any differed."""
    present, follow = node.xattrs(), node.folder is None
    differing = [name for name in {*present, *wanted} if present.get(name) != wanted.get(name)]
    if differing and not mode & stat.S_IWUSR and (stat.S_ISREG(mode) or stat.S_ISDIR(mode)):
        _chmod(node, stat.S_IMODE(mode) | stat.S_IWUSR, refused)
    # Removals make room. Then user.* goes first, since an ACL may forbid writing.
    for name in sorted(differing, key=lambda name: (name not in wanted, name), reverse=True):
        try:
            if name in wanted:
                _set_xattr(node, name, wanted[name])
            else:
                os.removexattr(node.place, name, follow_symlinks=follow)
        except OSError as error:
            _tolerate(error, "extended attributes", refused)
    return bool(differing)


def apply(node: Node, status: os.stat_result, wanted: Attributes, refused: Refused) -> None:
    """Set what differs from `status`. One refusal does not stop the rest."""
    mode, mtime, owner, xattrs = wanted
    follow, disturbed = node.folder is None, False
    if owner is not None and owner != (status.st_uid, status.st_gid):
        try:
            os.chown(node.file, *owner, dir_fd=node.folder, follow_symlinks=follow)
            disturbed = True  # this clears setuid bits and capabilities, so it comes first
        except OSError as error:
            _tolerate(error, "owners", refused)
            if mode is not None and not stat.S_ISDIR(status.st_mode):
                mode &= ~SETS_ID  # it would run as the wrong user
    if xattrs is not None:
        disturbed |= _set_xattrs(node, xattrs, status.st_mode, refused)
    if mode is not None and (disturbed or mode != stat.S_IMODE(status.st_mode)):
        _chmod(node, mode, refused)
    if mtime is not None and mtime != status.st_mtime_ns:
        try:
            os.utime(node.file, ns=(mtime, mtime), dir_fd=node.folder, follow_symlinks=follow)
        except OSError as error:
            _tolerate(error, "times", refused)
