"""Remembers which chunks a receiver's files consist of, so that an update need not read them all.

What is remembered of a file counts only while its inode, size and both times are the same. No
program can set the change time, but it misses some writes (see `storage/writers.py`). So a file is
remembered only on a local file system, and only if nobody had it open or mapped for writing before
it was read. Damage below the file system changes no time: `--recheck` is for that.
"""

import os
import stat
import struct
import threading
from collections import OrderedDict
from collections.abc import Iterable
from typing import NamedTuple

from idnc_net.storage import filesystems, writers
from idnc_net.storage.format.catalog import Catalog
from idnc_net.storage.format.chunking import DIGEST_SIZE
from idnc_net.storage.sink.planning.watches import WriteWatches

# A chunk's offset, length and digest. The digest of a run of zeros is zeros.
ROW = struct.Struct(f"<QI{DIGEST_SIZE}s")
_INODE, _STATE = struct.Struct("<QQ"), struct.Struct("<QqqI")
# 100,000 small files, or seven transfers with the most chunks that one usually has.
CAPACITY = 32 << 20
# What Python needs to keep an entry, besides its rows.
_ENTRY_BYTES = 270
_OVERHEAD = _ENTRY_BYTES + _STATE.size + 8


def rows_of(catalog: Catalog, chunks: Iterable[int]) -> list[bytes]:
    offsets, lengths, digests = catalog.offsets, catalog.lengths, catalog.digests
    return [ROW.pack(offsets.item(c), lengths.item(c), digests[c].tobytes()) for c in chunks]


class Stamp(NamedTuple):
    inode: bytes
    state: bytes
    token: int  # of its watch, on tmpfs

    @property
    def prefix(self) -> bytes:
        return self.state + self.token.to_bytes(8)


class ChunkMemory:
    """One for each receiver, which any thread may use. The least recently used files go first."""

    def __init__(self, capacity: int = CAPACITY) -> None:
        self.capacity, self.used = capacity, 0
        self._entries: OrderedDict[bytes, bytes] = OrderedDict()  # by inode: its state, and rows
        self._lock = threading.RLock()
        self.watches = WriteWatches()

    def get(self, stamp: Stamp) -> bytes:
        with self._lock:
            if not (entry := self._entries.get(stamp.inode, b"")).startswith(stamp.prefix):
                self.forget(stamp)
                return b""
            self._entries.move_to_end(stamp.inode)
        return entry[len(stamp.prefix) :]

    def put(self, stamp: Stamp, rows: bytes) -> None:
        with self._lock:
            self.forget(stamp)
            entry = self._entries[stamp.inode] = stamp.prefix + rows
            self.used += len(entry) + _ENTRY_BYTES
            while self.used > self.capacity:
                self.used -= len(self._entries.popitem(last=False)[1]) + _ENTRY_BYTES

    def forget(self, stamp: Stamp) -> None:
        with self._lock:
            if entry := self._entries.pop(stamp.inode, None):
                self.used -= len(entry) + _ENTRY_BYTES


class Recall:
    """One transfer's use of the memory."""

    def __init__(self, memory: ChunkMemory | None, chunk_size: int, *, recheck: bool) -> None:
        self.remembers = memory is not None
        self._memory = memory or ChunkMemory(0)
        self._chunk_size, self._recheck = chunk_size, recheck
        self._kinds: dict[int, tuple[bool, bool]] = {}  # by device: is it native, and on a disk
        # Were one transfer to use more, each of its files would push out one that is needed next.
        self._room = self._memory.capacity

    def stamp(self, status: os.stat_result, token: int = 0) -> Stamp:
        state = _STATE.pack(status.st_size, *_times(status), self._chunk_size)
        return Stamp(_INODE.pack(status.st_dev, status.st_ino), state, token)

    def on_disk(self, device: int) -> bool:
        """False for a device that `trusted_stamp` has not met."""
        return self._kinds.get(device, (False, False))[1]

    def trusted_stamp(self, descriptor: int, *, ours: bool = False) -> Stamp | None:
        """One that any write from now on will change. `ours` is for what was just written here."""
        status = os.fstat(descriptor)
        if (kind := self._kinds.get(status.st_dev)) is None:
            kind = filesystems.is_native(descriptor), filesystems.is_native_disk(descriptor)
            self._kinds[status.st_dev] = kind
        if not (kind[0] and stat.S_ISREG(status.st_mode)):
            return None
        if not kind[1]:
            token = self._memory.watches.token(descriptor) if self.remembers else None
            return None if token is None else self.stamp(status, token)
        settled = ours or not writers.just_written(status)
        return self.stamp(status) if settled and writers.has_writer(descriptor) is False else None

    def look_up(self, descriptor: int) -> tuple[Stamp | None, bytes]:
        """Before a file is read: its trusted stamp, if it has one, and the rows remembered."""
        trusted = self.trusted_stamp(descriptor)
        stamp = trusted or self.stamp(os.fstat(descriptor))  # it may have been trusted before
        if self._recheck:
            self._memory.forget(stamp)
        if rows := self._memory.get(stamp):
            self._room -= len(rows) + _OVERHEAD
        return stamp if rows else trusted, rows

    def remember(self, stamp: Stamp, rows: bytes) -> None:
        self.forget(stamp)
        self._room -= len(rows) + _OVERHEAD
        if rows and self._room >= 0:
            self._memory.put(stamp, rows)

    def forget(self, stamp: Stamp) -> None:
        self._room += len(rows) + _OVERHEAD if (rows := self._memory.get(stamp)) else 0
        self._memory.forget(stamp)


def _times(status: os.stat_result) -> tuple[int, int]:
    """Some file systems hold dates beyond 64 bits of nanoseconds."""
    return status.st_mtime_ns % (1 << 63), status.st_ctime_ns % (1 << 63)
