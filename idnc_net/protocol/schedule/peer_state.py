"""One receiver's row of the state feedback matrix: its last report, less what is in flight."""

from collections import deque
from collections.abc import Callable
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from idnc_net.coding import state as matrix
from idnc_net.protocol.wire.headers import Blocks, Malformed
from idnc_net.protocol.wire.messages import BlockStatus
from idnc_net.protocol.wire.report import Report

AtHand = Callable[[Blocks], NDArray[np.bool_]]  # as `Source.at_hand`

# Wants are listed this far ahead: more than a window, and than is sent between two reports.
_LISTED = 4096
# A receiver this many batches behind is not answering. Forgetting one only repeats its blocks.
_MAX_FLIGHTS = 1024
# This many wants, in runs this long on average, were not lost one by one.
_BACKLOG, _BACKLOG_RUN = 384, 12
_NONE: Blocks = np.empty(0, np.int64)
_CELLS = np.array([matrix.HAS, matrix.WANTS, matrix.LACKS, matrix.IN_FLIGHT], np.int8)


def _members(blocks: Blocks, ascending: Blocks) -> NDArray[np.bool_]:
    found: NDArray[np.bool_] = ascending.take(ascending.searchsorted(blocks), mode="clip") == blocks
    return found


class Wants:
    """What a receiver needs repaired in one range of blocks."""

    def __init__(self, report: Report, start: int, end: int, flying: Blocks) -> None:
        self.end = end
        blocks, self.count, self._holes = report.wants(start, end, _LISTED + len(flying))
        self.oldest = blocks
        self._long_runs = self.count >= _BACKLOG_RUN * self._holes
        self._many = self.count >= _BACKLOG
        self.serve(flying)

    @property
    def holes(self) -> int:
        """Runs of wanted blocks. A late joiner wants many blocks, but has few holes."""
        return min(self._holes, self.count)

    @property
    def in_runs(self) -> bool:
        """It has a backlog, or what is left of one."""
        return self._long_runs and len(self.oldest) > 0

    @property
    def backlog(self) -> bool:
        """It is catching up, after a late join or with an old copy."""
        return self._many and self.in_runs

    def serve(self, blocks: Blocks) -> None:
        if len(blocks) and len(self.oldest):
            left = self.oldest[~_members(self.oldest, blocks)]
            self.count -= len(self.oldest) - len(left)
            self.oldest = left


class PeerState:
    def __init__(self) -> None:
        self.settled = -1  # the report covers transmissions up to this one
        self.repairs = 0  # blocks that were sent for it so far
        self.heard: tuple[int, int] | None = None  # for `Hearing`
        self.counted_to = -1  # up to where the report's counts have been acted on
        self._packed: bytes | None = None
        self._report = Report()
        self._flights: deque[tuple[int, Blocks]] = deque(maxlen=_MAX_FLIGHTS)
        self._flying: Blocks | None = _NONE
        self._wants: dict[int, Wants] = {}

    def update(self, settled: int, packed: bytes) -> None:
        """Many reports are replaced before anyone looks, so decoding waits."""
        self.settled, self._packed = settled, packed
        self.counted_to = -1
        self._wants.clear()
        while self._flights and self._flights[0][0] <= settled:
            self._flights.popleft()
            self._flying = None

    @property
    def report(self) -> Report:
        if self._packed is not None:
            try:
                self._report = Report(self._packed)
            except Malformed:
                self._report = Report()
            self._packed = None
        return self._report

    @property
    def wants_nothing(self) -> bool:
        """It has reported, and wants nothing for now."""
        return self.settled >= 0 and not self.report.wants_any

    def in_flight_from(self, start: int) -> bool:
        return any(blocks[-1] >= start for _, blocks in self._flights)

    def flying(self, start: int, end: int) -> int:
        """How many blocks of a range are on their way."""
        if not self._flights:
            return 0
        low, high = self._flying_blocks().searchsorted((start, end))
        return int(high - low)

    def _flying_blocks(self) -> Blocks:
        if self._flying is None:
            self._flying = np.sort(np.concatenate([_NONE, *(sent for _, sent in self._flights)]))
        return self._flying

    def wants(self, start: int, end: int) -> Wants:
        wants = self._wants.get(start)
        if wants is None or wants.end != end or (wants.count and not len(wants.oldest)):
            wants = self._wants[start] = Wants(self.report, start, end, self._flying_blocks())
        return wants

    def cells(self, columns: Blocks, frontier: int) -> NDArray[np.int8]:
        """The matrix's cells. From `frontier` on, first transmissions are still on their way."""
        cells = _CELLS[self.report.states_at(columns)]
        pending = columns >= frontier
        if self._flights:
            pending |= _members(columns, self._flying_blocks())
        cells[pending & (cells != matrix.HAS)] = matrix.IN_FLIGHT
        return cells

    def launch(self, last_seq: int, blocks: Blocks) -> None:
        """These ascending blocks were sent for this receiver, ending at `last_seq`."""
        self.repairs += len(blocks)
        if last_seq > self.settled:
            self._flights.append((last_seq, blocks))
            self._flying = None
            for wants in self._wants.values():
                wants.serve(blocks)


class Recipient(Protocol):
    """What planning needs to know of a peer."""

    name: str
    state: PeerState
    status: BlockStatus
    straggler: bool

    @property
    def success(self) -> float: ...
