"""Chooses an action for each wanted chunk, a step at a time, as the catalog lists them.

A chunk is skipped if it already lies at its own offset: in a part from an earlier attempt, on the
disk, or in an old file that has matched from its start. Once such a file differs, what had matched
is copied to a part. Any other chunk is copied from an earlier one with the same digest, or from
old data wherever that lies. Only the rest is fetched.
"""

import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import groupby

import numpy as np

from idnc_net.storage.format.catalog import Catalog, ChunkKind
from idnc_net.storage.format.digest_index import MISSING, DigestIndex, Numbers, keys_of
from idnc_net.storage.format.outline import Outline, top_names
from idnc_net.storage.sink.planning import reuse
from idnc_net.storage.sink.planning.actions import (
    Action,
    ChunkPlan,
    ChunkState,
    Copy,
    Resize,
    Skip,
    Write,
    Zero,
)
from idnc_net.storage.sink.planning.comparer import Comparer
from idnc_net.storage.sink.targets import Target

_log = logging.getLogger(__name__)
# One step's share, which it may hold in memory. Whole frames get their turn between steps.
_STEP_BYTES, STEP_CHUNKS = 8 << 20, 4096
_NONE: Numbers = np.empty(0, np.int64)


def one_step(catalog: Catalog, chunks: Numbers) -> Numbers:
    chunks = chunks[:STEP_CHUNKS]
    return chunks[
        : 1 + np.cumsum(catalog.lengths[chunks], dtype=np.int64).searchsorted(_STEP_BYTES)
    ]


def left_alone(target: Target, catalog: Catalog, chunks: Numbers) -> Numbers:
    """Those of the chunks that the target has no use for."""
    alone = (catalog.kinds[chunks] == ChunkKind.UNUSED.value) & target.leaves_unused
    for start, end in target.skipped:
        alone |= (start <= catalog.offsets[chunks]) & (catalog.offsets[chunks] < end)
    found: Numbers = chunks[alone]
    return found


class ChunkPlanner:
    """It belongs to the jobs. The catalog grows only between them."""

    def __init__(
        self,
        target: Target,
        outline: Outline,
        comparer: Comparer,
        places: Sequence[bytes],
        one_way: bool = False,
    ) -> None:
        """`places` may hold wanted content too."""
        self.tally = Counter[str]()  # the bytes of each kind of action so far
        self._target, self._outline, self._places = target, outline, places
        self._comparer, self._catalog = comparer, comparer.catalog
        self._cancellation = comparer.cancellation
        self._wanted = np.zeros(len(outline.files), bool)
        self._wanted[target.files] = True
        self._old_data = reuse.OldData(outline.chunk_size, comparer.recall, self._cancellation)
        self._seen = DigestIndex()
        self._sent = DigestIndex() if one_way else None  # the unwanted chunks too
        self._planned = self._compared = 0  # chunks
        self._missing = _NONE  # those between, which old data may yet have
        self._unread = self._total = sum(outline.files[file].size for file in target.files)
        self._progress = 0
        kept = sum(outline.files[file].size for file in comparer.unchanged)
        self._changed_bytes, self._searched_for = self._total - kept, -1
        # It has an old version, so others' repairs may well be coded with what it holds.
        self.has_own_data = bool(comparer.olds or comparer.parts)
        self._candidates = None if comparer.olds else self._search()
        others = self._candidates or places or target.reuse_parts
        self.starts_empty = bool(self._wanted.all()) and not self.has_own_data and not others
        self._may_keep = bool(comparer.unchanged)
        if not self._may_keep:
            target.check_space()

    def step(self) -> ChunkPlan:
        catalog, actions, unread = self._catalog, list[Action](), self._unread
        if self._planned == self._compared:
            actions += self._compare(self._next_chunks())
        read = unread - self._unread + self._scan_old_data()
        if not self._old_data.unscanned:
            actions += self._reuse()
            self._planned = self._compared
        # A scan adds to the work, so each step advances by its share of what is left.
        left = self._unread + self._old_data.unscanned
        self._progress += (self._total - self._progress) * read // max(1, read + left)
        actions = [each for each in actions if isinstance(each, Resize) or len(each.chunks)]
        for action in actions:
            if not isinstance(action, Resize):
                size = catalog.lengths[action.chunks].sum(dtype=np.int64)
                self.tally[type(action).__name__.lower()] += int(size)
        if catalog.complete and self._planned == catalog.count:
            _log.debug("planned %r, in bytes: %s", self._target.label, dict(self.tally))
            if self._may_keep:
                self._target.check_space()  # only now is it known which files stay
        shown = self.has_own_data or self._places
        return ChunkPlan(actions, self._planned, self._progress if shown else 0)

    def _next_chunks(self) -> Numbers:
        catalog = self._catalog
        chunks = np.arange(self._compared, min(catalog.count, self._compared + STEP_CHUNKS))
        if not self.starts_empty:
            chunks = one_step(catalog, chunks)
        self._compared += len(chunks)
        if self._sent is not None:
            catalog.originals(chunks[catalog.has_data(chunks)], self._sent)
        wanted: Numbers = chunks[self._wanted[catalog.files[chunks]]]
        lengths = catalog.lengths[wanted].astype(np.int64)
        self._unread -= int(lengths.sum())
        if len(wanted):
            self._target.listed(catalog.offsets[wanted], lengths, catalog.digests[wanted])
        return wanted

    def _by_file(self, chunks: Numbers) -> Iterator[tuple[int, list[int]]]:
        for file, own in groupby(chunks.tolist(), self._catalog.files.item):
            yield file, list(own)

    def _compare(self, chunks: Numbers) -> Iterator[Action]:
        """Leaves in `_missing` what it has no action for."""
        catalog, comparer = self._catalog, self._comparer
        yield Skip(alone := left_alone(self._target, catalog, chunks), ChunkState.IGNORED)
        rest = chunks = np.setdiff1d(chunks, alone, True) if len(alone) else chunks
        kept, moved, placed = list[int](), list[int](), list[int]()
        for file, own in self._by_file(chunks) if self.has_own_data else ():
            if file in comparer.unchanged:
                kept += own[: (same := comparer.match_old(file, own))]
                if file in comparer.unchanged:
                    continue
                start: Sequence[int] = range(catalog.chunks_of(file).start, own[same])
                if file in comparer.parts:  # an earlier version may have got this far too
                    placed += (there := comparer.match_part(file, start, read=False))
                    start = sorted(set(start) - set(there))
                moved += start
                self._changed_bytes += self._outline.files[file].size
                own = own[same:]
            if file in comparer.parts:
                placed += comparer.match_part(file, own)
        if kept or placed:
            yield Skip(np.array(kept, np.int64), ChunkState.KEPT)
            yield Skip(np.array(placed, np.int64), ChunkState.PLACED)
            rest = chunks[~np.isin(chunks, kept + placed)]
        if moved:
            yield from self._plan_zeros(copied := np.array(moved))
            yield Copy(copied := copied[catalog.has_data(copied)], copied)
        yield from self._plan_zeros(rest)
        data = chunks[catalog.has_data(chunks)]
        originals = catalog.originals(data, self._seen)
        open_ = np.isin(data, rest) if len(rest) < len(chunks) else np.ones(len(data), bool)
        repeats = open_ & (originals != data)
        yield Copy(data[repeats], originals[repeats])
        self._missing = data[open_ & ~repeats]
        if not self._target.in_place:
            yield from self._plan_sizes(chunks)

    def _plan_sizes(self, chunks: Numbers) -> Iterator[Action]:
        """An earlier part may be too long, and a file that ends in zeros would be too short."""
        catalog, comparer = self._catalog, self._comparer
        for chunk in (chunks if comparer.parts else chunks[~catalog.has_data(chunks)]).tolist():
            file, offset, length = catalog.extent(chunk)
            last = offset + length == self._outline.files[file].size
            unsure = file in comparer.parts or catalog.kinds.item(chunk) != ChunkKind.DATA
            if last and unsure and file not in comparer.unchanged:
                yield Resize(file)

    def _plan_zeros(self, chunks: Numbers) -> Iterator[Action]:
        """A new part reads as zeros already."""
        if len(zeros := chunks[~self._catalog.has_data(chunks)]):
            files = self._catalog.files[zeros].tolist()
            covered = np.array([file in self._comparer.parts for file in files])
            yield Zero(zeros[covered])
            yield Skip(zeros[~covered], ChunkState.PLACED)

    def _search(self) -> list[reuse.Candidate]:
        output, unchanged = self._target.reuse_root, self._comparer.unchanged
        if output is None:
            return []
        changed = [self._outline.files[f] for f in self._target.files if f not in unchanged]
        same = {self._comparer.olds[file] for file in unchanged}
        tops = top_names(self._outline.entries)
        return reuse.search(output, tops, changed, same, self._cancellation)

    def _scan_old_data(self) -> int:
        """Index a share of where the missing chunks may lie: first their own files' old data."""
        if not len(self._missing) or self.starts_empty:
            return 0
        old_data, target = self._old_data, self._target
        for file, _ in self._by_file(self._missing):
            if path := self._comparer.olds.get(file):
                old_data.add(path)
            # An image's blocks do not move, and its disk's free space is not to be read.
            if file in self._comparer.other_data and not (target.leaves_unused or target.skipped):
                size = self._outline.files[file].size  # a disk may be far larger
                old_data.add_opened(file, partial(target.open_current, file), size)
        for path in target.reuse_parts:
            old_data.add(path)
        scanned = old_data.scan(_STEP_BYTES)
        # The search's budget follows what has changed, so it is worth another when that doubles.
        worth = not old_data.unscanned and self._changed_bytes > 2 * self._searched_for
        if worth and (self._find_missing() == MISSING).any():
            self._searched_for = self._changed_bytes
            found = self._search() if self._candidates is None else self._candidates
            _log.debug(
                "searching %d other files, and %d named places", len(found), len(self._places)
            )
            for each in (*found, *reuse.named(self._places, self._cancellation)):
                old_data.add(each.path, each.size)
        return scanned

    def _find_missing(self) -> Numbers:
        return self._old_data.find(keys_of(self._catalog.digests[self._missing]))

    def _reuse(self) -> list[Action]:
        catalog, found = self._catalog, dict[int, bytes]()
        if len(self._missing) and not self.starts_empty:
            places = self._find_missing()
            for chunk, place in np.stack((self._missing, places), 1)[places != MISSING].tolist():
                self._cancellation.check()
                data = self._old_data.read(place, catalog.lengths.item(chunk))
                if catalog.matches(chunk, data):
                    found[chunk] = data
        missing, self._missing, copied = self._missing, _NONE, np.array(list(found), np.int64)
        fetched = np.setdiff1d(missing, copied, True) if found else missing
        carriers = fetched if self._sent is None else catalog.originals(fetched, self._sent)
        return [Copy(copied, b"".join(found.values())), Write(fetched, carriers)]

    def close(self) -> None:
        self._old_data.close()
        self._comparer.close()
