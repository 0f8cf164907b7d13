"""The hidden folder where a transfer's unfinished data waits, locked while it is in use."""

import enum
import fcntl
import os
import shutil
import time
from contextlib import suppress

from idnc_net.errors import TransferError
from idnc_net.storage.disk import closing
from idnc_net.storage.format import journal
from idnc_net.storage.format.journal import Journal
from idnc_net.storage.format.manifest import STAGING_NAME
from idnc_net.text import printable

# A machine that was off over a long weekend can still resume.
STALE_SECONDS = 7 * 24 * 3600
# Receivers that share an output folder each take a slot of their own.
_SLOTS = 256
_FOLDER = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
_JOURNAL, _BINDING, BLOCKS = b"journal", b"binding", b"blocks"


class Keep(enum.Enum):
    """What stays behind when a transfer ends."""

    NOTHING = enum.auto()
    BINDING = enum.auto()
    EVERYTHING = enum.auto()


def _lock(path: bytes) -> int | None:
    """None if someone else holds the folder, or has just removed it."""
    descriptor = os.open(path, _FOLDER)
    with suppress(BlockingIOError, FileNotFoundError):
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        if os.path.samestat(os.fstat(descriptor), os.stat(path)):
            return descriptor
    os.close(descriptor)
    return None


def clear_stale(output: bytes) -> None:
    """Remove partial data that no transfer has used for STALE_SECONDS."""
    root = os.path.join(output, STAGING_NAME)
    with suppress(OSError):
        for name in [] if os.path.islink(root) else os.listdir(root):
            path = os.path.join(root, name)
            with suppress(OSError):
                if time.time() - os.lstat(path).st_mtime > STALE_SECONDS and (lock := _lock(path)):
                    with closing(lock):
                        shutil.rmtree(path)
        os.rmdir(root)


class Staging:
    def __init__(self, output: bytes, key: bytes, *, exclusive: bool = False) -> None:
        clear_stale(output)
        self._root = os.path.join(output, STAGING_NAME)
        self._journal: int | None = None
        slot = 0
        for _ in range(2 * _SLOTS):
            self.path = os.path.join(self._root, b"%s.%d" % (key.hex().encode(), slot))
            try:
                os.makedirs(self._root, exist_ok=True)
                os.makedirs(self.path, 0o700, exist_ok=True)
                descriptor = _lock(self.path)
            except (FileNotFoundError, FileExistsError):
                continue  # another transfer has just tidied the empty folder away
            if descriptor is not None:
                self.descriptor = descriptor
                return
            if exclusive:
                raise TransferError("another receiver is writing to the same target")
            slot += 1
        raise TransferError(f"cannot make a folder for partial data in {printable(self._root)}")

    def open(self, name: bytes, flags: int) -> int:
        return os.open(name, flags | os.O_NOFOLLOW, 0o600, dir_fd=self.descriptor)

    def parts(self) -> set[bytes]:
        """The partial files. Symlinks from an interrupted commit are removed, never followed."""
        names = set()
        with os.scandir(self.path) as entries:
            for entry in entries:
                if entry.is_file(follow_symlinks=False):
                    names.add(entry.name)
                else:
                    os.unlink(entry.path)
        return names - {_JOURNAL, _BINDING, BLOCKS}

    def load(self, name: bytes = _JOURNAL) -> Journal | None:
        with suppress(FileNotFoundError), open(self.open(name, os.O_RDONLY), "rb") as file:
            return journal.unpack(file.read())
        return None

    def save(self, entry: Journal) -> None:
        """Overwritten in place and not synced: a torn journal costs only its hints."""
        if self._journal is None:
            self._journal = self.open(_JOURNAL, os.O_WRONLY | os.O_CREAT)
        os.pwrite(self._journal, journal.pack(entry), 0)

    def bind(self, entry: Journal, target: bytes) -> None:
        """Tie a `--to` target to one transfer, until that transfer is complete."""
        bound = self.load(_BINDING)
        if bound and bound.transfer != entry.transfer:
            raise TransferError(
                f"{printable(target)} awaits the rest of another transfer, {bound.name}; "
                f"to start afresh, delete {printable(self.path)}"
            )
        if not bound:
            with closing(self.open(_BINDING, os.O_WRONLY | os.O_CREAT | os.O_TRUNC)) as file:
                os.write(file, journal.pack(entry))
                os.fsync(file)
            os.fsync(self.descriptor)

    def close(self, keep: Keep) -> None:
        with suppress(OSError):
            if keep == Keep.BINDING:
                for name in set(os.listdir(self.path)) - {_BINDING}:
                    os.unlink(name, dir_fd=self.descriptor)
            if keep == Keep.NOTHING or not set(os.listdir(self.path)) - {_JOURNAL, BLOCKS}:
                shutil.rmtree(self.path)
                os.rmdir(self._root)
            else:
                os.utime(self.descriptor)
        if self._journal is not None:
            os.close(self._journal)
        os.close(self.descriptor)
