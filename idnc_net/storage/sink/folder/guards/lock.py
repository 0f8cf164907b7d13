"""Lets one commit at a time change an output folder, among threads, processes and hosts."""

import fcntl
import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from idnc_net.errors import TransferError
from idnc_net.storage.disk import closing, explained
from idnc_net.storage.sink.staging import LEASE_SECONDS, Staging
from idnc_net.text import printable

# A commit of a million files takes a few minutes. A holder that takes longer has been stopped.
_WAIT_SECONDS, _PAUSE = 300.0, 0.02
_SHARE_LOCK = b"committing"


@contextmanager
def commit_lock(staging: Staging, pulse: Callable[[], None]) -> Iterator[None]:
    """It locks the hidden folder, which stays as long as it holds the caller's slot."""
    deadline, where = time.monotonic() + _WAIT_SECONDS, printable(os.path.dirname(staging.root))

    def pause() -> None:
        if time.monotonic() > deadline:
            raise TransferError(f"another receiver's commit in {where} does not end")
        pulse()
        time.sleep(_PAUSE)

    with ExitStack() as held:
        with explained(f"write to {where}"):
            root = held.enter_context(closing(os.open(staging.root, os.O_RDONLY | os.O_DIRECTORY)))
            while not _try_flock(root):
                pause()
            if staging.shared:  # other hosts do not see a folder's flock
                path = os.path.join(staging.root, _SHARE_LOCK)
                while not _try_lock_file(path, staging):
                    pause()
                held.callback(_unlock_file, path, staging)
        yield


def _try_flock(descriptor: int) -> bool:
    with suppress(BlockingIOError):
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        return True
    return False


def _holder(path: bytes) -> bytes:
    with open(os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK), "rb") as file:
        return os.path.basename(file.read(256) or b"")


def _try_lock_file(path: bytes, staging: Staging) -> bool:
    """The file names its holder's slot, so it lapses when that slot does."""
    with suppress(FileExistsError), open(path, "xb") as file:
        file.write(os.path.basename(staging.path))
        return True
    with suppress(FileNotFoundError):
        if holder := _holder(path):
            lapsed = not staging.is_in_use(holder)
        else:  # it is being written, unless its writer has died
            lapsed = abs(time.time() - os.lstat(path).st_mtime) > LEASE_SECONDS
        if lapsed and _holder(path) == holder:
            os.unlink(path)
    return False


def _unlock_file(path: bytes, staging: Staging) -> None:
    with suppress(OSError):
        if _holder(path) == os.path.basename(staging.path):
            os.unlink(path)
