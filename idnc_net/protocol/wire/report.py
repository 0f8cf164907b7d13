"""A receiver's block states as they travel in an ACK: run lengths, deflated, cut to fit."""

import zlib

import numpy as np

from idnc_net.protocol.blockmap import CLOSED, HAS, LACKS, WANTS, BlockMap, States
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
# A run is (length << 2 | state) in 64 bits. Sorted by byte position, the zero bytes vanish.
_RUN_SIZE = 8


def _lane(blocks: BlockMap, start: int, end: int, limit: int) -> tuple[Blocks, States]:
    """At most about `limit` runs that cover the range, exact from its first open block on."""
    anchor = blocks.find(CLOSED, start, blocks.find(WANTS, start, end))
    exact = max(start, anchor - _HISTORY_BLOCKS)
    past_ends, past_states = blocks.runs(exact, anchor, _HISTORY_BLOCKS)
    if (excess := len(past_ends) - min(_HISTORY_RUNS, limit // 2)) > 0:
        exact = int(past_ends[excess - 1])
        past_ends, past_states = past_ends[excess:], past_states[excess:]
    # LACKS is the safe summary of a mixed past: nothing is wanted there, nothing relied on.
    before = HAS if blocks.find(LACKS, start, exact) == exact else LACKS
    ends, states = blocks.runs(anchor, end, limit - len(past_ends))
    return (
        np.concatenate(([exact], past_ends, ends, [end])),
        np.concatenate(([before], past_states, states, [CLOSED])).astype(np.uint8),
    )


def pack_report(blocks: BlockMap, offer: Offer, size: int) -> bytes:
    """Describe as much as fits in `size` bytes, oldest wants first."""
    end = headers.NUMBER_LIMIT - 1 if offer.end is None else offer.end
    meta_ends, meta_states = _lane(blocks, 0, offer.data_start, _META_RUNS)
    limit = MAX_RUNS - _META_RUNS - 4
    while True:
        ends, states = _lane(blocks, offer.data_start, end, limit)
        lengths = np.diff(np.concatenate(([0], meta_ends, ends)))
        runs = (lengths << 2 | np.concatenate((meta_states, states)))[lengths > 0]
        planes = runs.astype("<u8").view(np.uint8).reshape(-1, _RUN_SIZE).T.tobytes()
        packer = zlib.compressobj(1, zlib.DEFLATED, -9, 5, zlib.Z_RLE)
        report = packer.compress(planes) + packer.flush()
        if len(report) <= size or limit <= 2:
            return report
        limit = max(2, int(min(limit, len(ends)) * 0.9 * size / len(report)))


class Report:
    """A decoded report. Blocks past its end are CLOSED."""

    def __init__(self, packed: bytes | None = None) -> None:
        runs = np.empty(0, np.int64) if packed is None else self._inflate(packed)
        self._ends: Blocks = np.append(np.cumsum(runs >> 2), 1 << 62)
        self._states: States = np.append(runs & 3, CLOSED).astype(np.uint8)
        wanted = np.flatnonzero(self._states == WANTS)
        self.wants_any = len(wanted) > 0
        self._want_ends = self._ends[wanted]
        self._want_starts = self._want_ends - (runs[wanted] >> 2)

    @staticmethod
    def _inflate(packed: bytes) -> Blocks:
        inflater = zlib.decompressobj(-15)
        try:
            planes = inflater.decompress(packed, MAX_RUNS * _RUN_SIZE + 1)
        except zlib.error as error:
            raise Malformed("report is not deflated") from error
        if not inflater.eof or len(planes) % _RUN_SIZE:
            raise Malformed("report has a bad length")
        rows = np.frombuffer(planes, np.uint8).reshape(_RUN_SIZE, -1).T.copy()
        runs = rows.view("<u8").reshape(-1)
        if len(runs) and (runs.min() < 4 or runs.max() >= headers.NUMBER_LIMIT << 2):
            raise Malformed("report has a bad run")
        return runs.astype(np.int64)

    def run_at(self, block: int) -> tuple[int, int]:
        """The state of a block, and where its run ends."""
        index = self._ends.searchsorted(block, "right")
        return int(self._states[index]), int(self._ends[index])

    def states_at(self, blocks: Blocks) -> States:
        return self._states[self._ends.searchsorted(blocks, "right")]

    def wants(self, start: int, end: int, limit: int) -> tuple[Blocks, int, int]:
        """The oldest `limit` wants in a range, the number of all of them, and of their runs."""
        first = self._want_ends.searchsorted(start, "right")
        last = self._want_starts.searchsorted(end)
        if first >= last or start >= end:
            return np.empty(0, np.int64), 0, 0
        starts = np.maximum(self._want_starts[first:last], start)
        totals = np.cumsum(np.minimum(self._want_ends[first:last], end) - starts)
        taken = np.minimum(totals, limit)
        lengths = taken.copy()
        lengths[1:] -= taken[:-1]
        blocks = np.repeat(starts - (taken - lengths), lengths) + np.arange(taken[-1])
        return blocks, int(totals[-1]), len(starts)
