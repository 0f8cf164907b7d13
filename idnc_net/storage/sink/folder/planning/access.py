"""Finds out before the commit whether an entry may be made, replaced or deleted."""

import array
import errno
import fcntl
import os
import stat
from contextlib import suppress

from idnc_net.storage.disk import closing
from idnc_net.storage.sink.folder.output import Output, parent_of

# FS_IOC_GETFLAGS, and its flags "immutable" and "append only".
_GET_FLAGS, _IMMUTABLE = 0x80006601 | array.array("l").itemsize << 16, 0x10 | 0x20


class Access:
    def __init__(self, output: Output, mounts: set[bytes]) -> None:
        self._output, self._mounts = output, mounts
        self._writable: set[bytes] = set()

    def require(
        self, verb: str, path: bytes, old: os.stat_result | None, above: os.stat_result
    ) -> None:
        """`above` is the status of its folder. A dry run cannot lift modes, so it cannot tell."""
        output, folder, user = self._output, parent_of(path), os.geteuid()
        if folder not in self._writable and not output.read_only:
            if not output.could_unlock(folder):
                cause = os.strerror(errno.EACCES)
                with suppress(OSError):
                    if os.statvfs(output.absolute(folder)).f_flag & os.ST_RDONLY:
                        cause = os.strerror(errno.EROFS)
                raise output.refusal(verb, path, f"{cause} in {output.shown(folder)}")
            self._writable.add(folder)
        if old is None:
            return
        if path in self._mounts:
            raise output.refusal(verb, path, "it is a mount point")
        if above.st_mode & stat.S_ISVTX and user not in (0, old.st_uid, above.st_uid):
            raise output.refusal(verb, path, "it is another user's, in a sticky folder")
        if stat.S_ISREG(old.st_mode) and is_immutable(output, path):
            raise output.refusal(verb, path, "it is immutable (see chattr)")


def is_immutable(output: Output, path: bytes) -> bool:
    flags = array.array("l", [0])
    if not output.allows(path, os.W_OK):
        with suppress(OSError), closing(output.open(path)) as file:
            fcntl.ioctl(file, _GET_FLAGS, flags)
    return bool(flags[0] & _IMMUTABLE)
