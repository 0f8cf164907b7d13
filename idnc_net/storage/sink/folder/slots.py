"""Locks, measures and removes the slots of `staging.py`, whoever owns them."""

import fcntl
import os
import secrets
from contextlib import suppress

from idnc_net.storage import filesystems
from idnc_net.storage.disk import closing
from idnc_net.storage.format import records
from idnc_net.storage.sink.folder.output import Output

_FOLDER = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
LOCAL = b"local"
BINDING = b"binding"
# Beside the slots, and of no use without them.
ORDER_FILE = b"order"


def lock(path: bytes) -> int | None:
    """None if someone else holds the folder, or has just removed it."""
    descriptor = os.open(path, _FOLDER)
    try:
        with suppress(BlockingIOError, FileNotFoundError):
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if os.path.samestat(os.fstat(descriptor), os.stat(path)):
                return os.dup(descriptor)
        return None
    finally:
        os.close(descriptor)


def lock_scope(folder: bytes) -> bytes:
    with closing(os.open(folder, os.O_PATH)) as descriptor:
        if not filesystems.is_shared(descriptor):
            return LOCAL
        boot = filesystems.boot_id() or secrets.token_bytes()
        return records.digest(b"%s%d" % (boot, os.fstat(descriptor).st_dev))[:8].hex().encode()


def statuses(slot: bytes) -> dict[bytes, os.stat_result]:
    return {name: os.lstat(os.path.join(slot, name)) for name in os.listdir(slot)}


def disk_usage(slot: bytes) -> int:
    return sum(s.st_blocks * 512 for name, s in statuses(slot).items() if name != BINDING)


def remove(path: bytes) -> None:
    try:
        os.unlink(path)
    except IsADirectoryError:
        with Output(os.path.dirname(path)) as above:
            above.remove(os.path.basename(path))


def empty(slot: bytes) -> None:
    for name in set(os.listdir(slot)) - {BINDING}:
        remove(os.path.join(slot, name))


def remove_if_idle(root: bytes) -> None:
    names = os.listdir(root)
    if all(name.startswith(ORDER_FILE) for name in names):
        for name in names:
            os.unlink(os.path.join(root, name))
        os.rmdir(root)
