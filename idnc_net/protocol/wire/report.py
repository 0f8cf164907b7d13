"""A receiver's block states as they travel in an ACK: run lengths, deflated, cut to fit."""

import zlib
from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, chain
from typing import NamedTuple

import msgpack
import numpy as np
from numpy.typing import NDArray

from idnc_net.protocol.blocks.blockmap import CLOSED, HAS, LACKS, WANTS, BlockMap
from idnc_net.protocol.blocks.runs import RUN_SIZE, pack_runs, unpack_runs
from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.headers import Blocks, Malformed
from idnc_net.protocol.wire.messages import Offer

# A full report of random losses has about 2,500 runs; regular patterns compress better.
MAX_RUNS = 4096
# The manifest and digests come first, and may not crowd the data out of the smallest report.
_META_RUNS = 48
# How far before its oldest want a receiver details what it holds: others' repairs lie there.
_HISTORY_BLOCKS = 16384
_HISTORY_RUNS = 1024
# Counts of linear repair follow the runs. Mostly two bytes each, they get one for every eight.
MAX_COUNTS, _COUNT_ROOM = 128, 8
# Each stretch of counted groups costs a pass over the map.
_MAX_SPANS = 8
# Runs start at block 0, and the last one ends past any block.
_FIRST_EDGE, _LAST_EDGE = np.int64(0).tobytes(), np.int64(1 << 62).tobytes()

States = NDArray[np.uint8]
Lane = tuple[list[int], bytes]  # each run's end, and its state


def _lane(blocks: BlockMap, start: int, end: int, limit: int) -> Lane:
    """At most about `limit` runs that cover the range, exact from its first open block on."""
    anchor = blocks.find(CLOSED, start, blocks.find(WANTS, start, end))
    exact = max(start, anchor - _HISTORY_BLOCKS)
    past_ends, past_states = blocks.runs(exact, anchor, _HISTORY_BLOCKS)
    if (excess := len(past_ends) - min(_HISTORY_RUNS, limit // 2)) > 0:
        exact = past_ends[excess - 1]
        past_ends, past_states = past_ends[excess:], past_states[excess:]
    # LACKS is the safe summary of a mixed past: nothing is wanted there, nothing relied on.
    before = HAS if blocks.find(LACKS, start, exact) == exact else LACKS
    ends, states = blocks.runs(anchor, end, limit - len(past_ends))
    return [exact, *past_ends, *ends, end], b"%c%b%b%c" % (before, past_states, states, CLOSED)


class Count(NamedTuple):
    """A group of linear repair, and how many more rows it takes to solve it."""

    group: int
    first: int
    width: int
    lacking: int


def _spans(blocks: BlockMap, counts: Sequence[Count]) -> tuple[list[list[int]], int]:
    """The ranges that counts stand for, joined where no want lies between, and for how many."""
    spans: list[list[int]] = []
    for taken, (_, first, width, _) in enumerate(counts):
        if spans and blocks.find(WANTS, spans[-1][1], first) == first:
            spans[-1][1] = first + width
        elif len(spans) == _MAX_SPANS:
            return spans, taken
        else:
            spans.append([first, first + width])
    return spans, len(counts)


def _data_lane(blocks: BlockMap, start: int, end: int, spans: list[list[int]], limit: int) -> Lane:
    """Counted ranges are neither wanted by number nor to be relied on."""
    parts = []
    for first, stop in spans:
        parts.append(_lane(blocks, start, first, max(2, limit // (2 * len(spans)))))
        parts.append(([stop], bytes((LACKS,))))
        start = stop
    parts.append(_lane(blocks, start, end, max(2, limit - sum(len(ends) for ends, _ in parts))))
    return list(chain(*(ends for ends, _ in parts))), b"".join(states for _, states in parts)


def pack_report(blocks: BlockMap, offer: Offer, size: int, counts: Sequence[Count] = ()) -> bytes:
    """Describe as much as fits in `size` bytes, oldest wants first."""
    end = headers.NUMBER_LIMIT - 1 if offer.end is None else offer.end
    meta_ends, meta_states = _lane(blocks, 0, offer.data_start, _META_RUNS)
    spans, taken = _spans(blocks, counts[: max(1, size // _COUNT_ROOM)])
    tail = _pack_counts(counts[:taken])
    size -= len(tail)
    limit = MAX_RUNS - _META_RUNS - 4 * (1 + len(spans))
    while True:
        ends, states = _data_lane(blocks, offer.data_start, end, spans, limit)
        planes = pack_runs(meta_ends + ends, meta_states + states)
        packer = zlib.compressobj(1, zlib.DEFLATED, -9, 5, zlib.Z_RLE)
        report = packer.compress(planes) + packer.flush()
        if len(report) <= size or limit <= 2:
            return report + tail
        limit = max(2, int(min(limit, len(ends)) * 0.9 * size / len(report)))


def _pack_counts(counts: Sequence[Count]) -> bytes:
    """Pairs of a group's distance from the one before, and its count."""
    numbers: list[int] = []
    previous = 0
    for count in counts:
        numbers += count.group - previous, count.lacking
        previous = count.group
    return bytes(msgpack.packb(numbers)) if numbers else b""


def _unpack_counts(packed: bytes) -> list[tuple[int, int]]:
    try:
        numbers = msgpack.unpackb(packed, max_array_len=2 * MAX_COUNTS)
    except (ValueError, TypeError, msgpack.UnpackException) as error:
        raise Malformed("counts are not msgpack") from error
    if not isinstance(numbers, list) or len(numbers) % 2:
        raise Malformed("counts are not pairs")
    if not all(type(number) is int and number >= 0 for number in numbers):
        raise Malformed("a bad count")
    return list(zip(accumulate(numbers[::2]), numbers[1::2], strict=True))


class Report:
    """A decoded report. Blocks past its end are CLOSED."""

    def __init__(self, packed: bytes | None = None) -> None:
        ends, states, tail = (b"", b"", b"") if packed is None else self._inflate(packed)
        self.counts = _unpack_counts(tail) if tail else []  # pairs of a group and what it lacks
        self.wants_any = WANTS in states or bool(self.counts)
        self._edges: Blocks = np.frombuffer(_FIRST_EDGE + ends + _LAST_EDGE, np.int64)
        self._ends = self._edges[1:]
        self._states: States = np.frombuffer(b"%b%c" % (states, CLOSED), np.uint8)

    @staticmethod
    def _inflate(packed: bytes) -> tuple[bytes, bytes, bytes]:
        inflater = zlib.decompressobj(-15)
        try:
            planes = inflater.decompress(packed, MAX_RUNS * RUN_SIZE + 1)
        except zlib.error as error:
            raise Malformed("report is not deflated") from error
        if not inflater.eof or len(planes) % RUN_SIZE:
            raise Malformed("report has a bad length")
        try:
            ends, states = unpack_runs(planes, headers.NUMBER_LIMIT - 1)
        except ValueError as error:
            raise Malformed("report has a bad run") from error
        return ends, states, inflater.unused_data

    @cached_property
    def _want_runs(self) -> tuple[Blocks, Blocks]:
        """Their starts and their ends."""
        wanted = (self._states == WANTS).nonzero()[0]
        return self._edges[wanted], self._ends[wanted]

    def run_at(self, block: int) -> tuple[int, int]:
        """The state of a block, and where its run ends."""
        index = self._ends.searchsorted(block, "right")
        return self._states.item(index), self._ends.item(index)

    def states_at(self, blocks: Blocks) -> States:
        return self._states[self._ends.searchsorted(blocks, "right")]

    def wants(self, start: int, end: int, limit: int) -> tuple[Blocks, int, int]:
        """The oldest `limit` wants in a range, the number of all of them, and of their runs."""
        starts, ends = self._want_runs
        first, last = ends.searchsorted(start, "right"), starts.searchsorted(end)
        if first >= last or start >= end:
            return np.empty(0, np.int64), 0, 0
        starts = np.maximum(starts[first:last], start)
        totals = (np.minimum(ends[first:last], end) - starts).cumsum()
        taken = np.minimum(totals, limit)
        lengths = taken.copy()
        lengths[1:] -= taken[:-1]
        blocks = (starts - (taken - lengths)).repeat(lengths.astype(np.intp)) + np.arange(taken[-1])
        return blocks, int(totals[-1]), len(starts)
