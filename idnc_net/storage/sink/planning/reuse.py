"""Finds wanted chunks in data that a receiver already has, wherever they lie in it."""

import os
import re
import stat
from collections import deque
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from idnc_net.storage.disk import Cancellation, Descriptors
from idnc_net.storage.format.chunking import DIGEST_SIZE, Chunker, Cut
from idnc_net.storage.format.digest_index import DigestIndex, Keys, Numbers, keys_of
from idnc_net.storage.format.manifest import STAGING_NAME, Entry
from idnc_net.storage.sink.planning.memory import ROW, Recall, Stamp

# A place is a file's number and an offset in one integer.
_OFFSET_BITS = 44
_NO_LIMIT = 1 << _OFFSET_BITS
_ZEROS = bytes(DIGEST_SIZE)
_MAX_FILES = 1 << 19
# 16 bytes each. With the chunk size of a transfer of like size, that is 16 old versions.
_MAX_CHUNKS = 1 << 21
# The search reads this many times the bytes that it might save, since disks outrun networks.
_SEARCH_FACTOR, _SMALL_SEARCH_FACTOR, _SMALL_SEARCH_BYTES = 2, 16, 64 << 20
# It looks at one name for each of these bytes, within these bounds: 10 ms to a second.
_BYTES_A_NAME, _NAMES = 1024, (2000, 200_000)
# Opening a file costs as much as reading this much.
_OPEN_COST = 4096
_VERSION_MARKS = re.compile(rb"[0-9._-]+")


class Candidate(NamedTuple):
    path: bytes
    size: int
    mtime_ns: int


def _walk(folders: Sequence[bytes], limit: int, cancellation: Cancellation) -> Iterator[Candidate]:
    """Regular files, nearest first, within each folder's file system. No symlink is followed."""
    for index, top in enumerate(folders):
        pending = deque([top])
        while pending and limit > 0:
            with suppress(OSError), os.scandir(folder := pending.popleft()) as entries:
                device = os.stat(folder).st_dev
                for entry in entries:
                    cancellation.check()
                    if (limit := limit - 1) < 0:
                        return
                    with suppress(OSError):
                        status = entry.stat(follow_symlinks=False)
                        if stat.S_ISREG(status.st_mode) and status.st_size:
                            yield Candidate(entry.path, status.st_size, status.st_mtime_ns)
                        skip = entry.name == STAGING_NAME or entry.path in folders[:index]
                        if stat.S_ISDIR(status.st_mode) and status.st_dev == device and not skip:
                            pending.append(entry.path)


def _stem(path: bytes) -> bytes:
    return _VERSION_MARKS.sub(b"", os.path.basename(path))


def search(
    output: bytes,
    tops: Sequence[bytes],
    changed: Sequence[Entry],
    unchanged: Collection[bytes],
    cancellation: Cancellation,
) -> list[Candidate]:
    """The files in the output that most likely hold parts of `changed`, cut to a budget.

    `unchanged` are paths that seem to be up to date. They count only as the source of a copy.
    """
    total = sum(entry.size for entry in changed)
    budget = _SEARCH_FACTOR * total + min(_SMALL_SEARCH_BYTES, _SMALL_SEARCH_FACTOR * total)
    limit = min(_NAMES[1], max(_NAMES[0], total // _BYTES_A_NAME) + 2 * len(unchanged))
    paths = (os.path.join(output, top) for top in tops)
    folders = [path for path in paths if os.path.isdir(path) and not os.path.islink(path)]
    found = list(_walk([*folders, output], limit if total else 0, cancellation))
    if not found:
        return []
    sizes, stems = {entry.size for entry in changed}, {_stem(entry.path) for entry in changed}
    largest = max(sizes)

    def promise(each: Candidate) -> tuple[int, bool, int]:
        alike = (each.size in sizes) + (_stem(each.path) in stems)
        return alike, largest // 2 <= each.size <= largest * 2, each.mtime_ns

    chosen = []
    for each in sorted(found, key=promise, reverse=True):
        # A huge file of another kind would use the budget up to no purpose.
        fits = each.size <= budget or promise(each)[0] or len(found) == 1
        if budget > 0 and fits and (each.path not in unchanged or each.size in sizes):
            chosen.append(each._replace(size=min(each.size, budget)))
            budget -= each.size + _OPEN_COST
    return chosen


def named(paths: Sequence[bytes], cancellation: Cancellation) -> Iterator[Candidate]:
    """Everything in the files, folders and disks that the user has named."""
    for path in map(os.path.realpath, paths):
        if os.path.isdir(path):
            yield from _walk([path], 4 * _MAX_FILES, cancellation)
        else:
            yield Candidate(path, _NO_LIMIT, 0)


def _rows_in(cut: Cut, offset: int) -> Iterator[tuple[int, int, bytes]]:
    digests = (cut.digests[at : at + DIGEST_SIZE] for at in range(0, len(cut.digests), DIGEST_SIZE))
    for length in cut.lengths:
        yield offset, abs(length), next(digests) if length > 0 else _ZEROS
        offset += abs(length)


@dataclass
class _Scan:
    number: int
    offset: int
    end: int
    stamp: Stamp | None
    rows: bytearray  # up to `offset`, to be remembered


class OldData:
    """For one worker thread at a time. What cannot be read is simply not found."""

    def __init__(self, chunk_size: int, recall: Recall, cancellation: Cancellation) -> None:
        self.unscanned = 0  # bytes
        self._recall, self._cancellation = recall, cancellation
        self._chunker = Chunker(chunk_size)
        openers = self._openers = list[Callable[[], int]]()
        self._known: dict[Hashable, int] = {}  # how many bytes of each
        self._queue: deque[_Scan] = deque()
        self._descriptors = Descriptors(lambda number: openers[number]())
        self._index = DigestIndex()
        self._digests = bytearray()  # with `_places`, what has yet to enter the index
        self._places: list[int] = []
        self._room = _MAX_CHUNKS

    def add(self, path: bytes, limit: int = _NO_LIMIT) -> None:
        """Have `scan` cut and hash the first `limit` bytes of a file or disk."""
        flags = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK
        self.add_opened(path, partial(os.open, path, flags), limit)

    def add_opened(self, key: Hashable, opener: Callable[[], int], limit: int = _NO_LIMIT) -> None:
        if self._known.get(key, 0) >= limit or (number := len(self._openers)) >= _MAX_FILES:
            return
        self._cancellation.check()
        self._known[key] = limit
        self._openers.append(opener)
        with suppress(OSError):
            stamp, rows = self._recall.look_up(descriptor := self._descriptors.get(number))
            if (size := os.lseek(descriptor, 0, os.SEEK_END)) <= limit:
                self._known[key] = _NO_LIMIT
            scan = _Scan(number, 0, min(limit, size), stamp, bytearray())
            self._note(scan, ROW.iter_unpack(rows))
            if scan.offset < scan.end:
                self._queue.append(scan)
                self.unscanned += scan.end - scan.offset

    def _note(self, scan: _Scan, rows: Iterable[tuple[int, int, bytes]]) -> None:
        for offset, length, digest in rows:
            scan.offset = offset + length
            if scan.stamp:
                scan.rows += ROW.pack(offset, length, digest)
            if digest != _ZEROS and self._room > 0:
                self._room -= 1
                self._digests += digest
                self._places.append(scan.number << _OFFSET_BITS | offset)

    def scan(self, share: int) -> int:
        """Read about `share` bytes, and return how many that has settled."""
        before = self.unscanned
        while self._queue and share > 0:
            self._cancellation.check()
            scan = self._queue[0]
            self.unscanned -= scan.end - scan.offset
            try:
                cut = self._chunker.cut(self._descriptors.get(scan.number), scan.offset, scan.end)
            except (OSError, EOFError):
                self._queue.popleft()
                continue
            self._note(scan, _rows_in(cut, scan.offset))
            share -= len(cut.data) + _OPEN_COST
            if scan.offset < scan.end and self._room > 0:
                self.unscanned += scan.end - scan.offset
            else:
                self._end_scan()
        self._flush()
        return before - self.unscanned

    def _end_scan(self) -> None:
        if (scan := self._queue.popleft()).stamp:
            self._recall.remember(scan.stamp, bytes(scan.rows))

    def _flush(self) -> None:
        digests = np.frombuffer(bytes(self._digests), np.uint8).reshape(-1, DIGEST_SIZE)
        self._index.add(keys_of(digests), np.array(self._places, np.int64))
        self._digests, self._places = bytearray(), []

    def find(self, keys: Keys) -> Numbers:
        return self._index.find(keys)

    def read(self, place: int, length: int) -> bytes:
        """What lies there now, which its digest must still confirm."""
        number, offset = divmod(place, 1 << _OFFSET_BITS)
        with suppress(OSError):
            return os.pread(self._descriptors.get(number), length, offset)
        return b""

    def close(self) -> None:
        if self._queue:
            self._end_scan()  # the next version goes on from here
        self._descriptors.close()
