"""Puts each wanted chunk in its place: from old data, from an equal chunk, or from a frame."""

import os
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from idnc_net.errors import TransferError
from idnc_net.protocol.wire.headers import Buffer, joined
from idnc_net.storage.format.catalog import Catalog, Frame, grown
from idnc_net.storage.format.digest_index import MISSING, DigestIndex, Numbers, keys_of
from idnc_net.storage.format.outline import Outline, top_names
from idnc_net.storage.sink.assembly import reuse
from idnc_net.storage.sink.assembly.assembler import Context
from idnc_net.storage.sink.assembly.copy import CopyReader, CopyWriter
from idnc_net.storage.sink.targets import Target
from idnc_net.text import printable

# A chunk's states. UNCLEARED is zeros that have yet to replace whatever lies in their place.
UNSEEN, NEEDED, FOUND, REPEAT, UNCLEARED, PLACED, UNWANTED = range(7)
# A disk's old data lies where the new goes, so data that has moved up to this far is read first.
_HELD_BACK_BYTES = 24 << 20
# One step's share, which it may hold in memory. Whole frames get their turn between steps.
_STEP_BYTES, _STEP_CHUNKS = 8 << 20, 4096


class Placer:
    """Its methods run in jobs. Between jobs, the loop may look at its fields."""

    def __init__(
        self, context: Context, target: Target, outline: Outline, catalog: Catalog
    ) -> None:
        self.states: NDArray[np.uint8] = np.empty(0, np.uint8)
        self.surveyed = 0  # chunks below this one have a state
        self.placed_bytes = self.needed_bytes = 0
        # Files whose old version has matched so far. They are copied only if that ends.
        self.unchanged = {file for file in target.files if target.may_keep(file)}
        self._context, self._target = context, target
        self._outline, self._catalog = outline, catalog
        self._cancellation = context.jobs.cancellation
        self._wanted = np.zeros(len(outline.files), bool)
        self._wanted[target.files] = True
        self._parts = {file for file in target.files if target.has_part(file)}
        self._olds = {file: path for file in target.files if (path := target.old_path(file))}
        if target.in_place:
            self._olds = dict.fromkeys(target.files, os.fsencode(target.label))
        self._reader = CopyReader(target, self.unchanged)
        self._writer = CopyWriter(target, self._cancellation)
        self._old_data = reuse.OldData(outline.chunk_size, self._cancellation)
        self._seen = DigestIndex()
        self._repeats: Numbers = np.empty((0, 2), np.int64)  # each with its original
        self._uncleared: list[int] = []
        self._compared_at: dict[int, int] = {}  # each old file's change time, before it was read
        self._searched = False
        changed = (file for file in target.files if file not in self.unchanged)
        self._changed_bytes = self._searched_for = sum(outline.files[file].size for file in changed)
        self._copies: deque[tuple[Numbers, bytes]] = deque()  # read, and not yet written
        self._candidates = None if self._olds else self._search()
        self._may_keep = bool(self.unchanged)
        if not self._may_keep:
            target.check_space()

    @property
    def has_own_data(self) -> bool:
        """It has an old version, so others' repairs may well be coded with what it holds."""
        return bool(self._olds or self._parts)

    @property
    def starts_empty(self) -> bool:
        others = self._candidates or self._context.reuse
        return bool(self._wanted.all()) and not self.has_own_data and not others

    @property
    def wrote(self) -> bool:
        return self._writer.wrote

    @property
    def has_work(self) -> bool:
        if self.surveyed < self._catalog.count:
            return True
        if self._context.dry_run:
            return False
        last = self._catalog.complete and bool(self._uncleared)
        return last or bool(
            len(self._repeats) and (self.states[self._repeats[:, 1]] == PLACED).any()
        )

    def step(self) -> None:
        if self.surveyed < self._catalog.count:
            self._survey()
            if self._catalog.complete and self.surveyed == self._catalog.count and self._may_keep:
                self._target.check_space()  # only now is it known which files stay
        elif self._catalog.complete and self._uncleared:
            # Last, because on a disk the old data there may have been worth finding.
            self._clear(self._uncleared[-_STEP_CHUNKS:])
            del self._uncleared[-_STEP_CHUNKS:]
        if len(self._repeats) and not self._context.dry_run:
            self._copy_repeats()

    def _mark_placed(self, chunks: Numbers | Sequence[int]) -> None:
        self.states[chunks] = PLACED
        self.placed_bytes += int(np.abs(self._catalog.lengths[chunks]).sum())

    def _within_step(self, chunks: Numbers) -> Numbers:
        chunks = chunks[:_STEP_CHUNKS]
        ends = np.cumsum(np.maximum(0, self._catalog.lengths[chunks]))
        return chunks[: 1 + ends.searchsorted(_STEP_BYTES)]

    def _survey(self) -> None:
        catalog = self._catalog
        chunks = np.arange(self.surveyed, min(catalog.count, self.surveyed + _STEP_CHUNKS))
        if not self.starts_empty:
            chunks = self._within_step(chunks)
        end = int(chunks[-1]) + 1
        self.states = grown(self.states, end)
        wanted = self._wanted[catalog.files[chunks]]
        self.states[chunks[~wanted]] = UNWANTED
        chunks = chunks[wanted]
        if self.unchanged or self._parts:
            for file, own in self._by_file(chunks):
                self._compare(file, own.tolist())
        data = chunks[catalog.lengths[chunks] > 0]
        originals = catalog.originals(data, self._seen)
        repeats = (originals != data) & (self.states[data] == UNSEEN)
        self.states[data[repeats]] = REPEAT
        self._repeats = np.concatenate((self._repeats, np.stack((data, originals), 1)[repeats]))
        missing = self._reuse(data[self.states[data] == UNSEEN])
        self.states[missing] = NEEDED
        self.needed_bytes += int(catalog.lengths[missing].sum())
        if len(missing) and not self._context.dry_run:
            self._writer.reserve(catalog.extents(missing))
        for chunk in chunks[self.states[chunks] == UNSEEN].tolist():
            self._plan_zeros(chunk)
        self.surveyed = end
        more = self._target.in_place and not (catalog.complete and end == catalog.count)
        while sum(len(data) for _, data in self._copies) > (_HELD_BACK_BYTES if more else 0):
            copied, content = self._copies.popleft()
            self._put(copied, content)

    def _by_file(self, chunks: Numbers) -> Iterator[tuple[int, Numbers]]:
        files = self._catalog.files[chunks]
        for own in np.split(chunks, np.flatnonzero(np.diff(files)) + 1) if len(chunks) else ():
            yield self._catalog.files.item(own[0]), own

    def _is(self, chunk: int, data: Buffer) -> bool:
        return self._catalog.matches(chunk, data)

    def _in_place(self, chunk: int) -> bool:
        self._cancellation.check()
        extent = self._catalog.extent(chunk)
        if self._catalog.lengths[chunk] < 0:
            return not any(self._reader.nonzero(extent, self._cancellation))
        return self._is(chunk, self._reader.read(extent))

    def _compare(self, file: int, chunks: list[int]) -> None:
        """Find the chunks that are already at their own offset."""
        size, same = self._outline.files[file].size, 0
        if file in self._parts and not self._catalog.offsets[chunks[0]]:
            self._writer.set_size(file, size)
        if file in self.unchanged:
            with suppress(OSError):  # an old file that cannot be read is replaced
                self._compared_at.setdefault(file, self._reader.changed_at(file))
                while same < len(chunks) and self._in_place(chunks[same]):
                    same += 1
            self._mark_placed(chunks[:same])
            if same < len(chunks):
                self._copy_start(file, chunks[same])
            elif sum(self._catalog.extent(chunks[-1])[1:]) == size:
                self._target.keep(file)
        if file in self._parts:
            data = (chunk for chunk in chunks[same:] if self._catalog.lengths[chunk] > 0)
            self._mark_placed([chunk for chunk in data if self._in_place(chunk)])

    def _copy_start(self, file: int, end: int) -> None:
        """The old version differs from chunk `end` on, so what has matched moves to the part."""
        catalog = self._catalog
        first = catalog.chunks_of(file).start
        for chunk in () if self._context.dry_run else range(first, end):
            if catalog.lengths[chunk] > 0:
                self._writer.write(catalog.extent(chunk), self._read_placed(chunk))
            else:
                self.placed_bytes -= catalog.extent(chunk).length
                self._plan_zeros(chunk)
        self.unchanged.remove(file)
        # The search's budget follows what has changed, so it is worth another when that doubles.
        self._changed_bytes += self._outline.files[file].size
        if self._changed_bytes > 2 * self._searched_for:
            self._searched = False

    def _read_placed(self, chunk: int) -> bytes:
        extent = self._catalog.extent(chunk)
        data = self._reader.read(extent)
        if not self._is(chunk, data):
            raise self._changed_here(extent.file)
        return data

    def _changed_here(self, file: int) -> TransferError:
        path = printable(self._outline.files[file].path)
        return TransferError(f"{path} was changed here during the transfer")

    def confirm_kept(self) -> None:
        """A write may leave a file's size and time as they were, but not its change time."""
        self._reader.close()
        for file in self.unchanged:
            self._cancellation.check()
            try:
                touched = os.lstat(self._olds[file]).st_ctime_ns != self._compared_at[file]
            except OSError:
                touched = True
            try:
                if touched and not all(map(self._in_place, self._catalog.chunks_of(file))):
                    raise self._changed_here(file)
            except FileNotFoundError:
                raise self._changed_here(file) from None

    def _plan_zeros(self, chunk: int) -> None:
        file, offset, length = self._catalog.extent(chunk)
        if file in self._parts:
            self.states[chunk] = UNCLEARED
            self._uncleared.append(chunk)
            return
        if offset + length == self._outline.files[file].size and not self._context.dry_run:
            self._writer.set_size(file, offset + length)
        self._mark_placed([chunk])

    def _clear(self, chunks: list[int]) -> None:
        for chunk in chunks:
            for piece in self._reader.nonzero(self._catalog.extent(chunk), self._cancellation):
                self._writer.write(piece, bytes(piece.length))
        self._mark_placed(chunks)

    def _search(self) -> list[reuse.Candidate]:
        output, files = self._target.reuse_root, self._outline.files
        if output is None:
            return []
        changed = [files[file] for file in self._target.files if file not in self.unchanged]
        same = {self._olds[file] for file in self.unchanged}
        tops = top_names(self._outline.entries)
        return reuse.search(output, tops, changed, same, self._cancellation)

    def _reuse(self, chunks: Numbers) -> Numbers:
        """Copy the chunks that old data has, and return the others."""
        if not len(chunks) or self.starts_empty:
            return chunks
        for file, _ in self._by_file(chunks):
            if file in self._olds:  # a disk may be far larger than the image
                limit = [self._outline.files[file].size] if self._target.in_place else []
                self._old_data.add(self._olds[file], *limit)
        keys = keys_of(self._catalog.digests[chunks])
        places = self._old_data.find(keys)
        if not self._searched and (places == MISSING).any():
            self._searched, self._searched_for = True, self._changed_bytes
            found = self._search() if self._candidates is None else self._candidates
            for each in (*found, *reuse.named(self._context.reuse, self._cancellation)):
                self._old_data.add(each.path, each.size)
            places = self._old_data.find(keys)
        copies = {}
        for chunk, place in np.stack((chunks, places), 1)[places != MISSING].tolist():
            self._cancellation.check()
            data = self._old_data.read(place, self._catalog.lengths.item(chunk))
            if self._is(chunk, data):
                copies[chunk] = data
        if copies:
            self.states[list(copies)] = FOUND
            self._copies.append((np.array(list(copies)), b"".join(copies.values())))
        return chunks.compress(self.states[chunks] == UNSEEN)

    def _copy_repeats(self) -> None:
        ready = np.flatnonzero(self.states[self._repeats[:, 1]] == PLACED)
        if len(ready):
            chunks = self._within_step(self._repeats[ready, 0])
            taken = ready[: len(chunks)]
            originals = self._repeats[taken, 1].tolist()
            data = {original: self._read_placed(original) for original in set(originals)}
            self._put(chunks, b"".join(data[original] for original in originals))
            self._repeats = np.delete(self._repeats, taken, axis=0)

    def place(self, frame: Frame, parts: Sequence[Buffer]) -> None:
        """Write the needed chunks of a verified frame."""
        whole = self.count(frame, NEEDED) == frame.chunk_count
        if whole and frame.extent:
            self._writer.write(frame.extent, *parts)
            self.states[frame.rows] = PLACED
            self.placed_bytes += frame.size
            return
        chunks, data = frame.chunks, joined(parts)
        if not whole:
            needed, lengths = self.states[chunks] == NEEDED, self._catalog.lengths[chunks]
            ends = np.cumsum(lengths)
            spans = np.stack((ends - lengths, ends), 1)[needed].tolist()
            chunks, data = chunks[needed], b"".join(data[start:end] for start, end in spans)
        self._put(chunks, data)

    def count(self, frame: Frame, state: int) -> int:
        """How many of its chunks are in that state."""
        return self.states[frame.rows].tobytes().count(state)

    def _put(self, chunks: Numbers, data: Buffer) -> None:
        """`data` is the bytes of these ascending chunks, end to end."""
        view, at = memoryview(data), 0
        for extent in () if self._context.dry_run else self._catalog.extents(chunks):
            self._writer.write(extent, view[at : at + extent.length])
            at += extent.length
        self._mark_placed(chunks)

    def close(self) -> None:
        self._reader.close()
        self._old_data.close()
