"""Gives a file its owner, extended attributes, mode and time, as far as the system allows."""

import errno
import os
import stat
from collections.abc import Callable, Mapping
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


def _chmod(node: Node, mode: int, refused: Refused) -> None:
    try:
        os.chmod(node.file, mode, dir_fd=node.folder)
    except OSError as error:
        _tolerate(error, "modes", refused)


def _set_xattrs(node: Node, wanted: Mapping[bytes, bytes], mode: int, refused: Refused) -> bool:
    """True if any differed."""
    present, follow = node.xattrs(), node.folder is None
    differing = [name for name in {*present, *wanted} if present.get(name) != wanted.get(name)]
    if differing and not mode & stat.S_IWUSR and (stat.S_ISREG(mode) or stat.S_ISDIR(mode)):
        _chmod(node, stat.S_IMODE(mode) | stat.S_IWUSR, refused)
    for name in sorted(differing, reverse=True):  # user.* first: an ACL may forbid writing
        try:
            if name in wanted:
                os.setxattr(node.place, name, wanted[name], follow_symlinks=follow)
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
