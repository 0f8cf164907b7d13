"""Finds the chunks that already lie at their own offset, in old files and in parts."""

import errno
import logging
import os
import time
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from idnc_net.storage import writers
from idnc_net.storage.disk import Cancellation, closing
from idnc_net.storage.format.catalog import Catalog, ChunkKind
from idnc_net.storage.sink.copy import ChangedHere, CopyReader
from idnc_net.storage.sink.planning.actions import ChunkState
from idnc_net.storage.sink.planning.memory import ROW, Recall, Stamp, rows_of
from idnc_net.storage.sink.targets import Target

_log = logging.getLogger(__name__)
# The slowest kernel clock ticks this often. Until then, a write could leave a change time as it is.
_TICK_SECONDS = 0.011
# Smaller parts are quickly read again, and each of the others takes a descriptor for a moment.
_LARGE_PART, _MOST_PARTS = 4 << 20, 32
_TO_LOOK_AT = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK


def _split(rows: bytes) -> set[bytes]:
    return {rows[at : at + ROW.size] for at in range(0, len(rows), ROW.size)}


class Comparer:
    """It belongs to the jobs. Files are compared in the order of their numbers."""

    def __init__(
        self, target: Target, catalog: Catalog, recall: Recall, cancellation: Cancellation
    ) -> None:
        self.catalog, self.recall, self.cancellation = catalog, recall, cancellation
        self.parts = {file for file in target.files if target.has_part(file)}
        self.olds = {file: path for file in target.files if (path := target.old_path(file))}
        # Files whose old version has matched so far. They are copied only if that ends.
        self.unchanged = {file for file in target.files if target.may_keep(file)}
        self.other_data: set[int] = set()  # parts that hold something else where a chunk goes
        self.reread_bytes = 0  # any thread may look
        self._target = target
        self._sizes = {file: catalog.outline.files[file].size for file in self.unchanged}
        self._old, self._new = CopyReader(target, self._sizes), CopyReader(target, {})
        self._stamps: dict[int, Stamp | None] = {}  # of the old files, before they were read
        self._known_old, self._known_part = set[bytes](), (-1, set[bytes]())
        self._left: list[tuple[int, bytes]] = []  # a part's descriptor, and its rows
        self._matched: tuple[Stamp | None, list[bytes]] = None, []  # of the latest old file

    def _holds(self, reader: CopyReader, chunk: int) -> bool:
        self.cancellation.check()
        extent = self.catalog.extent(chunk)
        if self.catalog.kinds.item(chunk) != ChunkKind.DATA:
            return not any(reader.nonzero(extent, self.cancellation))
        if self.catalog.matches(chunk, data := reader.read(extent)):
            return True
        if reader is self._new and data != bytes(len(data)):
            self.other_data.add(extent.file)
        return False

    def match_old(self, file: int, chunks: list[int]) -> int:
        """How many of an unchanged file's next chunks its old version has."""
        same, rows = 0, rows_of(self.catalog, chunks)
        with suppress(OSError):  # an old file that cannot be read is replaced
            if file not in self._stamps:
                self.cancellation.check()
                self._stamps[file], known = self.recall.look_up(self._old.descriptor(file))
                self._known_old, self._matched = _split(known), (self._stamps[file], [])
            for chunk, row in zip(chunks, rows, strict=True):
                if row not in self._known_old and not self._holds(self._old, chunk):
                    break
                same += 1
        self._matched[1].extend(rows[:same])
        if same < len(chunks):
            self.unchanged.remove(file)
        elif sum(self.catalog.extent(chunks[-1])[1:]) == self._sizes[file]:
            self._target.keep(file)
        else:
            return same
        self._remember_matched()
        return same

    def _remember_matched(self) -> None:
        (stamp, rows), self._matched = self._matched, (None, [])
        if stamp and len(rows) > len(self._known_old):
            self.recall.remember(stamp, b"".join(rows))

    def match_part(self, file: int, chunks: Sequence[int], *, read: bool = True) -> list[int]:
        """Zeros are left to the writer, which reads them in any case."""
        if self._known_part[0] != file:
            rows = (
                b"" if self._target.in_place else self.recall.look_up(self._new.descriptor(file))[1]
            )
            self._known_part = file, _split(rows)
        data = [chunk for chunk in chunks if self.catalog.kinds.item(chunk) == ChunkKind.DATA]
        return [
            chunk
            for chunk, row in zip(data, rows_of(self.catalog, data), strict=True)
            if row in self._known_part[1] or (read and self._holds(self._new, chunk))
        ]

    def confirm_kept(self) -> None:
        """Read each kept file again, unless its stamp shows that it is still the same."""
        self._old.close()
        for file, path in self.olds.items():
            self.cancellation.check()
            stamp = None
            with suppress(OSError):
                stamp = self.recall.stamp(os.lstat(path))
            if file not in self.unchanged:
                if stamp:
                    self.recall.forget(stamp)  # it is about to be replaced
            elif not (stamp and stamp == self._stamps[file]) and not self._is_still_same(file):
                raise ChangedHere(self.catalog, file)
        _log.debug("kept %d files, and read %d bytes again", len(self.unchanged), self.reread_bytes)

    def _is_still_same(self, file: int) -> bool:
        try:
            descriptor = self._old.descriptor(file)
            status = os.fstat(descriptor)
            # Its folder is held open, and may have been moved.
            if not os.path.samestat(status, os.lstat(self.olds[file])):
                return False
        except OSError as error:
            if error.errno in (errno.ENOENT, errno.ENOTDIR, errno.ELOOP):
                return False
            if error.errno not in (errno.ENAMETOOLONG, errno.EACCES):
                raise
            status = os.fstat(descriptor := self._old.descriptor(file))
        if (stamp := self.recall.trusted_stamp(descriptor)) and stamp == self._stamps[file]:
            return True
        self.distrust(file)
        self._stamps[file] = stamp
        for chunk in self.catalog.chunks_of(file):
            if not self._holds(self._old, chunk):
                return False
            self.reread_bytes += self.catalog.lengths.item(chunk)
        if stamp and status.st_size == self._sizes[file]:
            self._remember(file, stamp)
        return status.st_size == self._sizes[file]

    def _remember(self, file: int, stamp: Stamp) -> None:
        if self.recall.remembers:
            rows = rows_of(self.catalog, self.catalog.chunks_of(file))
            self.recall.remember(stamp, b"".join(rows))

    def distrust(self, file: int) -> None:
        if stamp := self._stamps.get(file):
            self.recall.forget(stamp)

    def remember_committed(self) -> None:
        newest = 0
        for file, status in self._target.committed() if self.recall.remembers else ():
            stamp = self._committed_stamp(file, status)
            if (
                stamp
                and stamp != self._stamps.get(file)
                and writers.clock_tick(status.st_ctime_ns) < 1
            ):
                self.distrust(file)
                self._remember(file, stamp)
                newest = max(newest, status.st_ctime_ns)
        time.sleep(min(_TICK_SECONDS, max(0, newest / 1e9 + _TICK_SECONDS - time.time())))

    def _committed_stamp(self, file: int, status: os.stat_result) -> Stamp | None:
        if file in self.unchanged:  # a writer's mapping may be why it had no stamp
            return (before := self._stamps[file]) and self.recall.stamp(status, before.token)
        if self.recall.on_disk(status.st_dev):
            return self.recall.stamp(status)
        path = os.path.join(os.fsencode(self._target.label), self.catalog.outline.files[file].path)
        with suppress(OSError), closing(os.open(path, _TO_LOOK_AT)) as descriptor:
            if stamp := self.recall.trusted_stamp(descriptor, ours=True):
                return stamp if stamp == self.recall.stamp(status, stamp.token) else None
        return None

    def hold_parts(self, states: NDArray[np.uint8]) -> None:
        """When a transfer ends early. Their stamps are final only once the target is closed."""
        if not self.recall.remembers or self._target.in_place:
            return
        catalog = self.catalog
        placed = np.flatnonzero(states[: catalog.count] == ChunkState.PLACED.value)
        placed = placed[catalog.has_data(placed)]
        sizes = np.bincount(catalog.files[placed].astype(np.intp), catalog.lengths[placed])
        for file in np.flatnonzero(sizes >= _LARGE_PART)[:_MOST_PARTS].tolist():
            rows = rows_of(catalog, placed[catalog.files[placed] == file].tolist())
            self._left.append((self._target.open_current(file), b"".join(rows)))

    def remember_parts(self) -> None:
        while self._left:
            descriptor, rows = self._left.pop()
            with closing(descriptor):
                if stamp := self.recall.trusted_stamp(descriptor, ours=True):
                    self.recall.remember(stamp, rows)

    def close(self) -> None:
        self._remember_matched()
        self._old.close()
        self._new.close()
