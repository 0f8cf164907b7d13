"""Where received bytes go: the common interface, and a pipe."""

import errno
import os
import stat
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from idnc_net.events import Notice
from idnc_net.storage.format.digest_index import Numbers
from idnc_net.storage.sink.staging import Keep, Staging


class Target(ABC):
    """Files go by their number in `manifest.with_content`. One thread at a time may use it."""

    staging: Staging | None = None
    seekable = True
    in_place = False  # what is written replaces the old data at once, and holes are not zeros
    reuse_root: bytes | None = None  # a folder whose other files may hold wanted content
    changed = False  # after `commit`: whether that has changed anything
    reuse_parts: Sequence[bytes] = ()  # what an earlier version left under names that are gone
    disk: bytes | None = None  # a block device's path: it is read back before the commit
    leaves_unused = False  # a source's unused runs are left as they are, not made zeros
    # Chunks that start in these byte ranges are neither read nor written, and count as done.
    skipped: Sequence[tuple[int, int]] = ()
    wrote = False
    would_delete = would_change = 0  # entries, after `preview`

    def __init__(self, label: str, files: list[int]) -> None:
        self.label = label
        self.files = files  # the wanted ones
        self.notices: list[Notice] = []  # whoever shows them empties the list

    @abstractmethod
    def descriptor(self, file: int) -> int:
        """Where the file's bytes go. The target closes it, perhaps at the next call."""

    def writable(self, file: int) -> int:
        """The descriptor, for a write that is about to happen."""
        if not self.wrote:
            self.will_write()
            self.wrote = True
        return self.descriptor(file)

    def open_current(self, file: int) -> int:
        """Read what was written or kept. Any thread may call it, and closes the descriptor."""
        raise OSError(errno.ESPIPE, os.strerror(errno.ESPIPE))

    def has_part(self, file: int) -> bool:
        """Whether `descriptor` holds data from an earlier attempt."""
        return False

    def old_path(self, file: int) -> bytes | None:
        """The regular file that has the real name now."""
        return None

    def open_old(self, file: int) -> int | None:
        """That file, if it can be read. The caller closes it."""
        return None

    def may_keep(self, file: int) -> bool:
        """Whether the old file can stay, if its content proves identical."""
        return False

    def keep(self, file: int) -> None:
        """The old file's content was verified. Only if `may_keep`."""
        raise ValueError("this target keeps no files")

    def listed(  # noqa: B027
        self, offsets: Numbers, lengths: Numbers, digests: NDArray[np.uint8]
    ) -> None:
        """The next wanted chunks of format 2, before any is written. May raise TransferError.

        A run of zeros, used or not, has a digest of zeros.
        """

    def will_write(self) -> None:  # noqa: B027
        """Called once, before the first byte is written."""

    def preview(self, fetched: set[int]) -> None:  # noqa: B027
        """In place of `commit`: count what it would do. The `fetched` files need the network."""

    def check_space(self) -> None:  # noqa: B027
        """Raise TransferError unless every file that is not kept fits, and may take its name."""

    @abstractmethod
    def commit(self) -> tuple[str, ...]:
        """Make the verified data durable under its real names, and return the top ones."""

    def committed(self) -> Iterable[tuple[int, os.stat_result]]:
        """After `commit`: each file that is known to be unwritten since it was verified."""
        return ()

    @abstractmethod
    def close(self, keep: Keep) -> None: ...


class PipeTarget(Target):
    """Standard output, a FIFO or a character device. It takes a copy of the descriptor."""

    seekable, changed = False, True

    def __init__(self, descriptor: int, label: str, file: int | None) -> None:
        super().__init__(label, [] if file is None else [file])
        self.used = False
        self._descriptor = os.dup(descriptor)
        if stat.S_ISBLK(os.fstat(descriptor).st_mode):
            self.disk = b"/proc/self/fd/%d" % self._descriptor

    def descriptor(self, file: int) -> int:
        self.used = True
        return self._descriptor

    def commit(self) -> tuple[str, ...]:
        if stat.S_ISREG(mode := os.fstat(self._descriptor).st_mode) or stat.S_ISBLK(mode):
            os.fsync(self._descriptor)
        return (self.label,)

    def close(self, keep: Keep) -> None:
        os.close(self._descriptor)
