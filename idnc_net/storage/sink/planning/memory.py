"""Remembers which chunks a receiver's files consist of, so that an update need not read them all.

What is remembered of a file counts only while its inode, size and both times are the same. No
program can set the change time, but it misses some writes (see `storage/writers.py`). So a file is
remembered only on a local disk, and only if nobody had it open or mapped for writing before it was
read. Damage below the file system changes no time: `--recheck` is for that.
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

# A chunk's offset, length and digest. The digest of a run of zeros is zeros.
ROW = struct.Struct(f"<QI{DIGEST_SIZE}s")
_INODE, _STATE = struct.Struct("<QQ"), struct.Struct("<QqqI")
# 100,000 small files, or seven transfers with the most chunks that one usually has.
CAPACITY = 32 << 20
# What Python needs to keep an entry, besides its rows.
_ENTRY_BYTES = 270


def rows_of(catalog: Catalog, chunks: Iterable[int]) -> list[bytes]:
    offsets, lengths, digests = catalog.offsets, catalog.lengths, catalog.digests
    return [ROW.pack(offsets.item(c), lengths.item(c), digests[c].tobytes()) for c in chunks]


class Stamp(NamedTuple):
    inode: bytes
    state: bytes


class ChunkMemory:
    """One for each receiver, which any thread may use. The least recently used files go first."""

    def __init__(self, capacity: int = CAPACITY) -> None:
        self.capacity, self.used = capacity, 0
        self._entries: OrderedDict[bytes, bytes] = OrderedDict()  # by inode: its state, and rows
        self._lock = threading.RLock()

    def get(self, stamp: Stamp) -> bytes:
        with self._lock:
            if not (entry := self._entries.get(stamp.inode, b"")).startswith(stamp.state):
                self.forget(stamp)
                return b""
            self._entries.move_to_end(stamp.inode)
        return entry[len(stamp.state) :]

    def put(self, stamp: Stamp, rows: bytes) -> None:
        with self._lock:
            self.forget(stamp)
            entry = self._entries[stamp.inode] = stamp.state + rows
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
        self._local: dict[int, bool] = {}  # by device
        # Were one transfer to use more, each of its files would push out one that is needed next.
        self._room = self._memory.capacity

    def stamp(self, status: os.stat_result) -> Stamp:
        state = _STATE.pack(status.st_size, *_times(status), self._chunk_size)
        return Stamp(_INODE.pack(status.st_dev, status.st_ino), state)

    def is_local(self, descriptor: int, device: int) -> bool:
        if device not in self._local:
            self._local[device] = filesystems.is_native_disk(descriptor)
        return self._local[device]

    def look_up(self, descriptor: int) -> tuple[Stamp | None, bytes]:
        """Before a file is read: a stamp that any write will change, or None, and its rows."""
        stamp = self.stamp(status := os.fstat(descriptor))
        if self._recheck:
            self._memory.forget(stamp)
        if rows := self._memory.get(stamp):
            self._room -= len(rows) + _ENTRY_BYTES
            return stamp, rows
        local = stat.S_ISREG(status.st_mode) and self.is_local(descriptor, status.st_dev)
        quiet = local and not writers.just_written(status)
        return (stamp if quiet and writers.has_writer(descriptor) is False else None), b""

    def remember(self, stamp: Stamp, rows: bytes) -> None:
        if rows and not self._memory.get(stamp):
            self._room -= len(rows) + _STATE.size + _ENTRY_BYTES
        if rows and self._room >= 0:
            self._memory.put(stamp, rows)

    def forget(self, stamp: Stamp) -> None:
        self._room += len(rows) + _ENTRY_BYTES if (rows := self._memory.get(stamp)) else 0
        self._memory.forget(stamp)


def _times(status: os.stat_result) -> tuple[int, int]:
    """Some file systems hold dates beyond 64 bits of nanoseconds."""
    return status.st_mtime_ns % (1 << 63), status.st_ctime_ns % (1 << 63)
