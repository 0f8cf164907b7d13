"""Makes sure that what is listed of a file is one version of it, and not a mix of two.

Once a chunk has its digest, nothing else can be sent in its place. So the danger is a write while
the file is being listed. Size and times mostly show one. Where they may not, the file is in doubt,
and is read a second time and compared before the last of its digests leave.
"""

import logging
import os
import stat
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from idnc_net.errors import TransferError, describe
from idnc_net.storage import devices, writers
from idnc_net.storage.format.chunking import READ_BYTES
from idnc_net.storage.source.origin import FileSystems, Origin
from idnc_net.storage.source.reader import FileReader
from idnc_net.text import printable

_log = logging.getLogger(__name__)

# A file whose times keep changing is being written, or would be hashed for ever.
_MAX_RECHECKS = 8


class ChangeGuard:
    """Follows one file at a time: `begin`, `check` after each read, and `finish`."""

    def __init__(self, reader: FileReader) -> None:
        self._reader = reader
        self._accepted: dict[int, Origin] = {}  # of files whose times changed, but not their bytes
        self._file_systems = FileSystems()
        self._doubt = ""  # why the current file must be read again
        self._disk_writes: tuple[int, ...] | None = None
        self._inotify: Any = None
        self._silent: list[int] = []  # listed files that may yet change without a sign
        self._rechecks: Counter[int] = Counter()

    def _origin(self, file: int) -> Origin:
        return self._accepted.get(file) or self._reader.origins[file]

    def begin(self, file: int) -> bool:
        """False if a later change might not show, so that its digests must not be remembered."""
        origin, self._doubt = self._origin(file), ""
        if origin.copy is not None:
            return True
        status, descriptor = self._reader.status(file), self._reader.descriptors.get(file)
        try:
            if stat.S_ISBLK(status.st_mode):
                self._begin_disk(origin.path, descriptor, status)
                return False
            system = self._file_systems.of(origin.path, status)
        except OSError as error:
            raise TransferError(
                f"cannot read {printable(origin.path)}: {describe(error)}"
            ) from None
        if not writers.shows_writes(descriptor, status):
            self._doubt = "it was just written, or is open for writing"
            self._silent.append(file)
            return False
        if not (system.local or system.nfs_or_smb):
            self._doubt = "its file system may not keep times"
        elif status.st_size > READ_BYTES and writers.on_tmpfs(descriptor):
            self._listen_for_writers(descriptor)
        return True

    def _begin_disk(self, path: bytes, descriptor: int, status: os.stat_result) -> None:
        if devices.is_mounted(path, status):  # it never rests, and the user has been warned
            return
        devices.refresh(descriptor)
        self._disk_writes = devices.write_counts(status.st_rdev) or ()

    def _listen_for_writers(self, descriptor: int) -> None:
        """One that comes and goes leaves no other trace."""
        self._doubt = "inotify is not to be had"
        with suppress(ImportError, OSError):
            from inotify_simple import INotify, flags

            self._inotify = INotify()
            self._inotify.add_watch(f"/proc/self/fd/{descriptor}", flags.CLOSE_WRITE)
            self._doubt = ""

    def check(self, file: int) -> bool:
        """False if it is no longer the file that was scanned, though it may have its bytes."""
        origin = self._origin(file)
        if origin.copy is not None or origin.matches(status := self._reader.status(file)):
            return True
        # What had no digest yet when the file was written cannot be compared.
        if (status.st_size, status.st_mtime_ns) != origin.signature[:2]:
            raise self._reader.changed(file)
        self._accepted[file], self._doubt = origin.updated(status), "its inode changed"
        return False

    def finish(self, file: int) -> bool:
        """Whether the file is in doubt."""
        if self._inotify:
            if writers.has_writer(self._reader.descriptors.get(file)) or self._inotify.read(0):
                self._doubt = "it was opened for writing"
            self.close()
        if (before := self._disk_writes) is not None:
            descriptor, self._disk_writes = self._reader.descriptors.get(file), None
            devices.refresh(descriptor)
            if devices.write_counts(os.fstat(descriptor).st_rdev) != before:
                self._doubt = "the disk may have been written to"
        if self._doubt:
            _log.debug("reading %r again, because %s", self._origin(file).path, self._doubt)
        return bool(self._doubt)

    def last_doubts(self) -> list[int]:
        """Once all is listed: the files that may have changed together with a later one."""
        origins = self._reader.origins
        earlier = range(len(origins) - 1)
        doubted = [file for file in self._silent if file in earlier and self._looks_same(file)]
        if self._accepted:  # a swap, or a write that hid its time, seldom comes alone
            doubted += [file for file in earlier if not self._looks_same(file)]
        self._reader.close()  # from now on, read what the paths lead to
        return doubted

    def _looks_same(self, file: int) -> bool:
        origin = self._origin(file)
        with suppress(OSError):
            return origin.copy is not None or origin.matches(os.stat(origin.path))
        return False

    def touched(self, listed: Iterable[int]) -> list[int]:
        """Those of these listed files whose times have changed, and which must be compared."""
        found = []
        for file in listed:
            origin = self._origin(file)
            if origin.copy is None and not origin.matches(status := self._reader.status(file)):
                self._rechecks[file] += 1
                if status.st_size != origin.signature[0] or self._rechecks[file] > _MAX_RECHECKS:
                    raise self._reader.changed(file)
                self._accepted[file] = origin.updated(status)
                found.append(file)
        return found

    def close(self) -> None:
        if self._inotify:
            self._inotify.close()
            self._inotify = None
