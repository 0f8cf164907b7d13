"""Decides which chunks go into the next frames."""

from collections.abc import Sequence
from itertools import zip_longest

import numpy as np
from numpy.typing import NDArray

from idnc_net.storage.format.catalog import FRAME_BYTES, UNFRAMED, Catalog, grown, runs_of
from idnc_net.storage.format.digest_index import DigestIndex, Numbers

# How far one look for unpacked chunks goes: several steps of the indexer.
_LOOK_AHEAD = 16384
# Bounds a record, when receivers need so many different sets that each frame is tiny.
_MAX_FRAMES = 256
_MAX_FRAME_CHUNKS = 4096
# Many sets that take turns chunk by chunk make tiny frames, which compress badly and which a pipe
# must hold all at once. So beyond this many, only sets with runs of some length stay apart.
_SCATTERED_SETS, _LONG_RUN = 7, 16


class Framing:
    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog
        self._seen = DigestIndex()
        self._original: NDArray[np.bool_] = np.empty(0, bool)  # neither zeros nor a repeat
        self._count = 0
        self._first_open = 0  # every original below this one has a frame

    def note_new_chunks(self) -> None:
        catalog, first = self._catalog, self._count
        chunks = first + np.flatnonzero(catalog.has_data(slice(first, catalog.count)))
        self._original = grown(self._original, catalog.count)
        self._original[chunks] = catalog.originals(chunks, self._seen) == chunks
        self._count = catalog.count

    def open_originals(self) -> Numbers:
        """The next chunks that a receiver without old data needs."""
        while True:
            window = slice(self._first_open, min(self._count, self._first_open + _LOOK_AHEAD))
            found = np.flatnonzero(
                self._original[window] & (self._catalog.frame_of[window] == UNFRAMED)
            )
            self._first_open = window.start + int(found[0]) if len(found) else window.stop
            if len(found) or window.stop == self._count:
                chunks: Numbers = window.start + found
                return chunks

    def unframed(self, chunks: Numbers) -> Numbers:
        catalog = self._catalog
        return chunks.compress((catalog.frame_of[chunks] == UNFRAMED) & catalog.has_data(chunks))

    def plan(self, needs: Sequence[Numbers], share: int) -> list[Numbers]:
        """Frames for about `share` bytes, given each receiver's unframed needs.

        A frame has only chunks that the same receivers need, so each receiver either wants all of
        it or can use all of it to decode. The sets take turns, so that one XOR can serve several.
        """
        frames: list[Numbers] = []
        turns = zip_longest(*(self._split(chunks, share) for chunks in _by_audience(needs)))
        for turn in turns:
            for chunks in turn:
                if chunks is not None and len(frames) < _MAX_FRAMES and share > -8 * FRAME_BYTES:
                    frames.append(chunks)
                    share -= int(self._catalog.lengths[chunks].sum())
            if share <= 0:
                break
        return frames

    def _split(self, chunks: Numbers, share: int) -> list[Numbers]:
        ends = np.cumsum(self._catalog.lengths[chunks])
        frames, at, taken = [], 0, 0
        while at < len(chunks) and taken < share:
            end = min(at + _MAX_FRAME_CHUNKS, int(ends.searchsorted(taken + FRAME_BYTES, "right")))
            frames.append(chunks[at:end])
            at, taken = end, int(ends[end - 1])
        return frames

    def unsent_bytes(self) -> tuple[int, int, int]:
        """Of the chunks without a frame: originals, zeros and repeats."""
        count = self._count
        lengths, original = self._catalog.lengths[:count], self._original[:count]
        data = self._catalog.has_data(slice(count))
        unsent = (self._catalog.frame_of[:count] == UNFRAMED) & data
        parts = unsent & original, ~data, unsent & ~original
        originals, zeros, repeats = (abs(int(lengths[part].sum())) for part in parts)
        return originals, zeros, repeats


def _by_audience(needs: Sequence[Numbers]) -> list[Numbers]:
    """The needed chunks, in sets that exactly the same receivers need, the earliest set first."""
    needs = [chunks for chunks in needs if len(chunks)]
    if len(needs) <= 1:
        return list(needs)
    listed = np.sort(np.concatenate(needs))
    union = listed[np.diff(listed, prepend=-1) > 0]
    audience = np.zeros(len(union), np.uint64)  # a hash: a collision only costs some coding
    for chunks in needs:
        audience *= np.uint64(0x9E3779B97F4A7C15)
        audience[union.searchsorted(chunks)] += np.uint64(1)
    order = np.argsort(audience, kind="stable")
    sets = np.split(union[order], np.flatnonzero(np.diff(audience[order])) + 1)
    sets.sort(key=len, reverse=True)
    kept, scattered = sets[:_SCATTERED_SETS], list[Numbers]()
    for chunks in sets[_SCATTERED_SETS:]:
        long_runs = len(chunks) >= _LONG_RUN * len(runs_of(chunks)) // 2
        (kept if long_runs else scattered).append(chunks)
    if scattered:
        kept.append(np.sort(np.concatenate(scattered)))
    return sorted(kept, key=lambda chunks: int(chunks[0]))[:_MAX_FRAMES]
