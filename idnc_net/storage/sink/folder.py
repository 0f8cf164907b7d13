"""An output folder. Files grow in staging, and take their real names only when all are verified."""

import os
import stat
from collections.abc import Sequence
from contextlib import suppress

from idnc_net.errors import TransferError
from idnc_net.storage.disk import Descriptors, closing, signature, sync_filesystem
from idnc_net.storage.format import records
from idnc_net.storage.format.manifest import Entry, Kind
from idnc_net.storage.sink.staging import Keep, Staging
from idnc_net.storage.sink.targets import Target
from idnc_net.text import printable
from idnc_net.units import format_size

# Beyond this many entries, one sync of the file system is quicker than one for each.
_SYNC_EACH = 16


def _part_name(entry: Entry) -> bytes:
    """By path, so that partial data is found again when the rest of a folder has changed."""
    return records.digest(entry.path)[:16].hex().encode()


class FolderTarget(Target):
    def __init__(
        self,
        output: bytes,
        entries: Sequence[Entry],
        files: dict[int, Entry],
        staging: Staging,
    ) -> None:
        """`entries` are the wanted ones; `files` are those of them with blocks, by number."""
        super().__init__(os.fsdecode(output), list(files))
        self.staging = self._staging = staging
        self._output = output
        self._entries = entries
        self._files = files
        self._parts = {entry.path: _part_name(entry) for entry in entries}
        self._staged = staging.parts()
        self._kept: set[bytes] = set()  # old files that are right as they are
        self._descriptors = Descriptors(self._open)
        self._root = os.open(output, os.O_RDONLY | os.O_DIRECTORY)
        try:
            self._old = self._existing()
            new = [entry for entry in entries if entry.path not in self._old]
            self._check_space(new)
        except BaseException:
            os.close(self._root)
            raise

    def _existing(self) -> dict[bytes, os.stat_result]:
        """The files and folders already in place. No symlink is followed to find them."""
        old: dict[bytes, os.stat_result] = {}
        device = os.fstat(self._root).st_dev
        for entry in self._entries:
            parent = entry.path.rpartition(b"/")[0]
            if parent and parent not in old:
                continue
            with suppress(FileNotFoundError):
                status = os.lstat(entry.path, dir_fd=self._root)
                if stat.S_ISDIR(status.st_mode) != (entry.kind == Kind.FOLDER):
                    raise self._in_the_way(entry)
                if entry.kind == Kind.FOLDER and status.st_dev != device:
                    path = printable(os.path.join(self._output, entry.path))
                    raise TransferError(f"{path} is another file system than the output folder")
                if entry.kind == Kind.FOLDER or stat.S_ISREG(status.st_mode):
                    old[entry.path] = status
        return old

    def _in_the_way(self, entry: Entry) -> TransferError:
        what = "not a folder" if entry.kind == Kind.FOLDER else "a folder"
        path = printable(os.path.join(self._output, entry.path))
        return TransferError(f"{path} exists and is {what}: move it away")

    def _check_space(self, entries: Sequence[Entry]) -> None:
        disk = os.fstatvfs(self._root)
        needed = 0
        for entry in entries:
            size = entry.size if entry.allocated is None else entry.allocated
            needed += size + -size % disk.f_frsize
            if (part := self._parts[entry.path]) in self._staged:
                needed -= os.lstat(part, dir_fd=self._staging.descriptor).st_blocks * 512
        free = (disk.f_bavail if os.geteuid() else disk.f_bfree) * disk.f_frsize
        if disk.f_blocks and needed > free:  # some file systems report no size at all
            raise TransferError(
                f"not enough space in {printable(self._output)}: "
                f"{format_size(needed)} needed, {format_size(free)} free"
            )

    def _open_old(self, path: bytes) -> int:
        return os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=self._root)

    def _open_part(self, file: int, flags: int) -> int:
        part = self._parts[self._files[file].path]
        try:
            return self._staging.open(part, flags)
        except PermissionError:  # an interrupted commit has given it its final mode
            os.chmod(part, 0o600, dir_fd=self._staging.descriptor)
            return self._staging.open(part, flags)

    def _open(self, file: int) -> int:
        entry = self._files[file]
        if entry.path in self._kept:
            return self._open_old(entry.path)
        truncate = os.O_TRUNC if entry.kind == Kind.STREAM else 0
        return self._open_part(file, os.O_RDWR | os.O_CREAT | truncate)

    def descriptor(self, file: int) -> int:
        return self._descriptors.get(file)

    def open_current(self, file: int) -> int:
        path = self._files[file].path
        return self._open_old(path) if path in self._kept else self._open_part(file, os.O_RDONLY)

    def has_part(self, file: int) -> bool:
        return self._parts[self._files[file].path] in self._staged

    def old_path(self, file: int) -> bytes | None:
        path = self._files[file].path
        return os.path.join(self._output, path) if path in self._old else None

    def open_old(self, file: int) -> int | None:
        if (path := self._files[file].path) in self._old:
            with suppress(PermissionError, FileNotFoundError):
                return self._open_old(path)
        return None

    def may_keep(self, file: int) -> bool:
        entry = self._files[file]
        status = self._old.get(entry.path)
        if status is None or status.st_size != entry.size or entry.kind == Kind.STREAM:
            return False
        # Its other names, perhaps outside the output, must keep their mode and time.
        return status.st_nlink == 1 or _stamped(status, entry)

    def keep(self, file: int) -> None:
        self._kept.add(self._files[file].path)
        if (part := self._descriptors.open.pop(file, None)) is not None:
            os.close(part)

    def check_space(self) -> None:
        self._check_space([entry for entry in self._entries if entry.path not in self._kept])

    def commit(self) -> tuple[str, ...]:
        self._descriptors.close()
        folders = [entry for entry in self._entries if entry.kind == Kind.FOLDER]
        others = [entry for entry in self._entries if entry.kind != Kind.FOLDER]
        fresh = [entry for entry in others if entry.path not in self._kept]
        self.changed = bool(fresh) or any(entry.path not in self._old for entry in folders)
        few = len(self._entries) <= _SYNC_EACH
        for entry in others:
            if entry.path in self._kept:
                self._confirm_kept(entry)
        for entry in fresh:
            self._finish_part(entry, sync=few)
        if not few:
            sync_filesystem(self._root)
        for entry in folders:
            self._make_folder(entry)
        staging = self._staging.descriptor
        for entry in fresh:
            os.rename(
                self._parts[entry.path], entry.path, src_dir_fd=staging, dst_dir_fd=self._root
            )
        for entry in reversed(folders):
            with closing(self._open_old(entry.path)) as folder:
                _stamp(folder, entry)
                if few:
                    os.fsync(folder)
        (os.fsync if few else sync_filesystem)(self._root)
        tops = (entry.path for entry in self._entries if b"/" not in entry.path)
        return tuple(os.fsdecode(os.path.join(self._output, top)) for top in tops)

    def _confirm_kept(self, entry: Entry) -> None:
        with closing(self._open_old(entry.path)) as old:
            status = os.fstat(old)
            # Not the change time: replacing one hard link changes it for the others.
            if signature(status)[:3] != signature(self._old[entry.path])[:3]:
                raise TransferError(f"{printable(entry.path)} was changed here during the transfer")
            if not _stamped(status, entry):
                _stamp(old, entry)

    def _finish_part(self, entry: Entry, *, sync: bool) -> None:
        part, staging = self._parts[entry.path], self._staging.descriptor
        if part in self._staged and not entry.size and entry.kind != Kind.STREAM:
            os.unlink(part, dir_fd=staging)
        if entry.kind == Kind.SYMLINK:
            os.symlink(entry.target, part, dir_fd=staging)
            if entry.mtime_ns is not None:
                times = entry.mtime_ns, entry.mtime_ns
                os.utime(part, ns=times, dir_fd=staging, follow_symlinks=False)
            return
        if entry.size and not sync:  # the usual case among many files, in the fewest calls
            _stamp(part, entry, staging)
            return
        with closing(self._staging.open(part, os.O_WRONLY | os.O_CREAT)) as descriptor:
            _stamp(descriptor, entry)
            if sync:
                os.fsync(descriptor)

    def _make_folder(self, entry: Entry) -> None:
        try:
            os.mkdir(entry.path, 0o700, dir_fd=self._root)
        except FileExistsError:
            mode = os.lstat(entry.path, dir_fd=self._root).st_mode
            if not stat.S_ISDIR(mode):
                raise self._in_the_way(entry) from None
            if mode & 0o700 != 0o700:
                os.chmod(entry.path, stat.S_IMODE(mode) | 0o700, dir_fd=self._root)

    def close(self, keep: Keep) -> None:
        self._descriptors.close()
        os.close(self._root)
        self._staging.close(keep)


def _stamped(status: os.stat_result, entry: Entry) -> bool:
    return (stat.S_IMODE(status.st_mode), status.st_mtime_ns) == (entry.mode, entry.mtime_ns)


def _stamp(file: int | bytes, entry: Entry, folder: int | None = None) -> None:
    # FAT has no modes, and a folder may belong to someone else. The content is what counts.
    try:
        os.chmod(file, entry.mode, dir_fd=folder)
        if entry.mtime_ns is not None:
            os.utime(file, ns=(entry.mtime_ns, entry.mtime_ns), dir_fd=folder)
    except PermissionError:
        pass
