"""The hidden folder where a transfer's unfinished data waits, in a slot that one receiver owns.

A slot at rest is called KEY.NUMBER. Whoever takes it renames it KEY.LOCKS-RANDOM, so no two
receivers ever work in one. LOCKS says who can see the owner's flock: on a share, that is only the
same mount of the same host. The others go by the slot's time, which its owner keeps fresh.

KEY is the offer's key in hex, or for `--to` a hash of the target's path. Each file grows under the
first 16 bytes, in hex, of its path's BLAKE3 hash. Names that start with `tmp.` last one attempt.
"""

import enum
import itertools
import os
import secrets
import stat
import threading
import time
from collections.abc import Iterator
from contextlib import suppress

from idnc_net.errors import TransferError
from idnc_net.storage.disk import closing
from idnc_net.storage.format import journal
from idnc_net.storage.format.journal import Journal
from idnc_net.storage.format.manifest import STAGING_NAME
from idnc_net.storage.sink.folder import slots
from idnc_net.text import printable

# A machine that was off over a long weekend can still resume.
STALE_SECONDS = 7 * 24 * 3600
# Another host's slot is free after six missed signs of life, which is sooner than most can boot.
LEASE_SECONDS, _RENEW_SECONDS = 30.0, 5.0
# Release 1b56b50 works in slots that look at rest. On a share, only its writing gives it away.
_QUIET_SECONDS = 1.0
# Others remove the hidden folder whenever it is empty, and a share shows that a second or two late.
_ATTEMPTS, _ATTEMPT_PAUSE = 100, 0.03
_JOURNAL, BINDING, BLOCKS, FRAMES = b"journal", slots.BINDING, b"blocks", b"frames"
# Starts the names that only one attempt has use for.
SCRATCH = b"tmp."


class Keep(enum.Enum):
    """What stays behind when a transfer ends."""

    NOTHING = enum.auto()
    BINDING = enum.auto()
    EVERYTHING = enum.auto()


def clear_stale(output: bytes) -> None:
    """Remove partial data that no transfer has used for STALE_SECONDS."""
    root = os.path.join(output, STAGING_NAME)
    if os.path.islink(root):
        return
    with suppress(OSError):
        for name in os.listdir(root):
            path = os.path.join(root, name)
            with suppress(OSError):
                if time.time() - os.lstat(path).st_mtime > STALE_SECONDS and (
                    lock := slots.lock(path)
                ):
                    with closing(lock):
                        slots.remove(path)
        slots.remove_if_idle(root)


class Staging:
    def __init__(self, output: bytes, key: bytes, *, exclusive: bool = False) -> None:
        clear_stale(output)
        os.makedirs(output, exist_ok=True)
        self.root = os.path.join(output, STAGING_NAME)
        self._stem = os.path.join(self.root, key.hex().encode() + b".")
        self._scope = slots.lock_scope(output)
        self.shared = self._scope != slots.LOCAL
        self._journal: int | None = None
        self._closed = threading.Event()
        adopted = self._adopt()
        self.descriptor = self._create() if adopted is None else adopted
        self._renewed = time.time()
        if exclusive and any(self._in_use(self._stem)):
            self.close(Keep.EVERYTHING)
            raise TransferError("another receiver is writing to the same target")
        try:
            threading.Thread(target=self._keep_renewing, name="idnc-lease", daemon=True).start()
        except RuntimeError:
            self.close(Keep.EVERYTHING)
            raise TransferError("cannot start a thread: see `ulimit -u` and the like") from None

    def _new_name(self) -> bytes:
        return b"%s%s-%s" % (self._stem, self._scope, secrets.token_hex(6).encode())

    def _slots(self) -> list[bytes]:
        """The most recently used first."""
        times = {}
        with suppress(FileNotFoundError):
            for name in os.listdir(self.root):
                with suppress(FileNotFoundError):
                    path = os.path.join(self.root, name)
                    if stat.S_ISDIR((status := os.lstat(path)).st_mode):
                        times[path] = status.st_mtime
        return sorted(times, key=times.__getitem__, reverse=True)

    def _lock_if_unused(self, slot: bytes) -> int | None:
        try:
            descriptor = slots.lock(slot)
        except (FileNotFoundError, NotADirectoryError, PermissionError):
            return None
        if descriptor is None:
            return None
        with closing(descriptor), suppress(FileNotFoundError):
            if not self._used_elsewhere(slot, descriptor):
                return os.dup(descriptor)
        return None

    def _used_elsewhere(self, slot: bytes, descriptor: int) -> bool:
        scope, owned, _ = slot.rpartition(b".")[2].partition(b"-")
        if owned:
            if scope == self._scope:
                return False
            now = time.time()
            with suppress(PermissionError):  # the server's clock is the one that counts
                os.utime(self.root)
                now = os.stat(self.root).st_mtime
            return now - os.fstat(descriptor).st_mtime < LEASE_SECONDS
        if self._scope == slots.LOCAL:
            return False
        before = {name: status.st_mtime_ns for name, status in slots.statuses(slot).items()}
        time.sleep(_QUIET_SECONDS)
        after = {name: status.st_mtime_ns for name, status in slots.statuses(slot).items()}
        just_made = not after and time.time() - os.fstat(descriptor).st_mtime < LEASE_SECONDS
        return just_made or before != after

    def _adopt(self) -> int | None:
        for slot in self._slots():
            if (
                slot.startswith(self._stem)
                and (descriptor := self._lock_if_unused(slot)) is not None
            ):
                # Another host may be quicker, and overlayfs renames no folder of a lower layer.
                with closing(descriptor), suppress(OSError):
                    with suppress(PermissionError):
                        os.utime(slot)
                    self.path = self._new_name()
                    os.rename(slot, self.path)
                    return os.dup(descriptor)
        return None

    def _create(self) -> int:
        for attempt in range(_ATTEMPTS):
            self.path = self._new_name()
            with suppress(FileExistsError):
                os.mkdir(self.root)
            with suppress(FileNotFoundError):
                os.mkdir(self.path, 0o700)
                if (descriptor := slots.lock(self.path)) is not None:
                    return descriptor
            time.sleep(_ATTEMPT_PAUSE if attempt else 0)
        raise TransferError(f"cannot make a folder for partial data in {printable(self.root)}")

    def is_in_use(self, slot: bytes) -> bool:
        path = os.path.join(self.root, slot)
        if (descriptor := self._lock_if_unused(path)) is not None:
            os.close(descriptor)
        return descriptor is None and os.path.isdir(path)

    def _in_use(self, prefix: bytes = b"") -> Iterator[bytes]:
        others = (slot for slot in self._slots() if slot != self.path and slot.startswith(prefix))
        return filter(self.is_in_use, others)

    def _renew(self) -> None:
        now = time.time()
        try:
            os.utime(self.path)
        except PermissionError:
            os.lstat(self.path)
        self._renewed = now

    def _keep_renewing(self) -> None:
        while not self._closed.wait(_RENEW_SECONDS):
            with suppress(OSError):
                self._renew()

    def confirm(self) -> None:
        """Call before writing: after a long pause, the slot may have gone to another host."""
        if abs(time.time() - self._renewed) > LEASE_SECONDS / 2:
            try:
                self._renew()
            except FileNotFoundError:
                where = printable(self.root)
                raise TransferError(f"the partial data in {where} was taken or removed") from None

    def open(self, name: bytes, flags: int, mode: int = 0o600) -> int:
        return os.open(name, flags | os.O_NOFOLLOW, mode, dir_fd=self.descriptor)

    def parts(self) -> set[bytes]:
        """The partial files. What an interrupted commit left is removed, and never followed."""
        names = set()
        with os.scandir(self.path) as entries:
            for entry in entries:
                if entry.is_file(follow_symlinks=False) and not entry.name.startswith(SCRATCH):
                    names.add(entry.name)
                else:
                    slots.remove(entry.path)
        return names - {_JOURNAL, BINDING, BLOCKS, FRAMES}

    def others(self) -> tuple[int, int]:
        """The bytes in other slots: those that `reclaim` could free, and those in use."""
        busy, totals = set(self._in_use()), [0, 0]
        for slot in set(self._slots()) - {self.path}:
            with suppress(OSError):
                totals[slot in busy] += slots.disk_usage(slot)
        return totals[False], totals[True]

    def reclaim(self, wanted: int) -> int:
        """Remove unused slots, the oldest first, until so many bytes are freed. Bindings stay."""
        freed = 0
        for slot in reversed(self._slots()):
            if freed < wanted and slot != self.path and (lock := self._lock_if_unused(slot)):
                with closing(lock), suppress(OSError):
                    size = slots.disk_usage(slot)
                    slots.empty(slot)
                    freed += size
                    os.rmdir(slot)
        return freed

    def load(self, name: bytes = _JOURNAL) -> Journal | None:
        with suppress(FileNotFoundError), open(self.open(name, os.O_RDONLY), "rb") as file:
            return journal.unpack(file.read())
        return None

    def save(self, entry: Journal) -> None:
        """Overwritten in place and not synced: a torn journal costs only its hints."""
        if self._journal is None:
            self._journal = self.open(_JOURNAL, os.O_WRONLY | os.O_CREAT)
        os.pwrite(self._journal, journal.pack(entry), 0)

    def _resting_name(self) -> bytes:
        names = (b"%s%d" % (self._stem, number) for number in itertools.count())
        return next(name for name in names if not os.path.lexists(name))

    def awaiting(self, bound: Journal, target: bytes) -> TransferError:
        return TransferError(
            f"{printable(target)} awaits the rest of another transfer, {bound.name}; "
            f"to start afresh, delete {printable(self._resting_name())}"
        )

    def bind(self, entry: Journal, target: bytes) -> None:
        """Tie a `--to` target to one transfer, until that transfer is complete."""
        bound = self.load(BINDING)
        if bound and bound.transfer != entry.transfer:
            raise self.awaiting(bound, target)
        if not bound:
            with closing(self.open(BINDING, os.O_WRONLY | os.O_CREAT | os.O_TRUNC)) as file:
                os.write(file, journal.pack(entry))
                os.fsync(file)
            os.fsync(self.descriptor)

    def unbind(self) -> None:
        with suppress(OSError):
            os.unlink(BINDING, dir_fd=self.descriptor)

    def _follow_move(self) -> None:
        """If the output folder was moved away, the slot goes to the one that took its place."""
        now = os.readlink(b"/proc/self/fd/%d" % self.descriptor)
        if now == os.path.realpath(self.path) or os.path.lexists(self.path):
            return
        # Not so if another host has taken it, or if its disk was detached.
        same_name = os.path.basename(now) == os.path.basename(self.path)
        if same_name and os.path.samestat(os.lstat(now), os.fstat(self.descriptor)):
            try:
                with suppress(FileExistsError):
                    os.mkdir(self.root)
                os.rename(now, self.path)
            except OSError:
                slots.remove(now)
                with suppress(OSError):
                    os.rmdir(self.root)
            slots.remove_if_idle(os.path.dirname(now))

    def close(self, keep: Keep) -> None:
        if self._closed.is_set():
            return
        self._closed.set()
        if self._journal is not None:
            with suppress(OSError):  # first: a share cannot remove a file that is open
                os.close(self._journal)
        with suppress(OSError):
            self._follow_move()
        with suppress(OSError):
            if keep == Keep.BINDING:
                slots.empty(self.path)
            names = set() if keep == Keep.NOTHING else set(os.listdir(self.path))
            if all(name.startswith(SCRATCH) for name in names - {_JOURNAL, FRAMES}):
                slots.remove(self.path)
                slots.remove_if_idle(self.root)
            else:
                os.rename(self.path, resting := self._resting_name())
                self.path = resting
                os.utime(self.descriptor)
        with suppress(OSError):
            os.close(self.descriptor)
