"""The state of each chunk, and the planned actions that wait for their turn.

Order matters where the new data overwrites the old, as on a disk. Data that was found is held back
for a while, so that what it will cover has been read by then. Zeros come last, for the same reason.
"""

from collections import deque

import numpy as np
from numpy.typing import NDArray

from idnc_net.storage.format.catalog import Catalog, Frame, grown
from idnc_net.storage.format.digest_index import Numbers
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
from idnc_net.storage.sink.planning.planner import STEP_CHUNKS, one_step

# Data that has moved up to this far is read before it is overwritten.
_HELD_BACK_BYTES = 24 << 20


class Backlog:
    """The loop changes it, and only between jobs."""

    def __init__(self, catalog: Catalog, overwrites: bool) -> None:
        self.states: NDArray[np.uint8] = np.empty(0, np.uint8)
        self.planned = self.done_bytes = 0
        self.zero_bytes = 0  # that have yet to be written
        self.kept_ends: dict[int, int] = {}  # how much of each file is read from its old version
        self._catalog = catalog
        self._overwrites = overwrites
        self._found: deque[Copy] = deque()
        # Rows of a chunk and its equal: those whose equal can be read, and the others.
        self._repeats: Numbers = np.empty((0, 2), np.int64)
        self._later_repeats = self._repeats
        self._zeros: Numbers = np.empty(0, np.int64)
        self._resizes: list[Action] = []
        self._carried: dict[int, int] = {}  # wanted chunks, by the unwanted ones that carry them

    @property
    def all_planned(self) -> bool:
        return self._catalog.complete and self.planned == self._catalog.count

    @property
    def has_due(self) -> bool:
        last = self.all_planned and bool(len(self._zeros) or self._resizes)
        return last or self._found_is_due or bool(len(self._repeats))

    @property
    def _found_is_due(self) -> bool:
        limit = _HELD_BACK_BYTES if self._overwrites and not self.all_planned else 0
        return sum(len(copy.source) for copy in self._found) > limit

    def count(self, frame: Frame, *states: ChunkState) -> int:
        return sum(map(self.states[frame.rows].tobytes().count, states))

    def needed_in(self, frame: Frame) -> Write:
        chunks = carriers = frame.chunks[self.states[frame.rows] == ChunkState.NEEDED.value]
        if self._carried:
            chunks = np.array([self._carried.get(each, each) for each in carriers.tolist()])
        return Write(chunks, carriers)

    def add(self, plan: ChunkPlan) -> None:
        catalog = self._catalog
        self.states, self.planned = grown(self.states, catalog.count), plan.end
        for action in plan.actions:
            match action:
                case Resize():
                    self._resizes.append(action)
                case Write(chunks, carriers):
                    self.states[chunks] = ChunkState.PENDING
                    self.states[carriers] = ChunkState.NEEDED
                    self._carried.update(
                        np.stack((carriers, chunks), 1)[carriers != chunks].tolist()
                    )
                case Skip(chunks, state):
                    self._finish(chunks, state)
                    if state == ChunkState.KEPT:
                        ends = (catalog.offsets[chunks] + catalog.lengths[chunks]).tolist()
                        files = catalog.files[chunks].tolist()
                        self.kept_ends.update(zip(files, ends, strict=True))
                case Zero(chunks) | Copy(chunks):  # those that are KEPT can still be read
                    self.states[chunks] = np.maximum(self.states[chunks], ChunkState.PENDING.value)
                    self._queue(action)
        self._free_repeats()

    def _queue(self, action: Zero | Copy) -> None:
        if isinstance(action, Zero):
            self.zero_bytes += int(self._catalog.lengths[action.chunks].sum())
            self._zeros = np.sort(np.concatenate((self._zeros, action.chunks)), kind="stable")
        elif isinstance(action.source, bytes):
            self._found.append(action)
        else:
            rows = np.stack((action.chunks, action.source), 1)
            self._later_repeats = np.concatenate((self._later_repeats, rows))

    def _free_repeats(self) -> None:
        if len(later := self._later_repeats) and not len(self._repeats):
            ready = self.states[later[:, 1]] >= ChunkState.KEPT.value
            self._repeats = later[ready][np.argsort(later[ready, 0], kind="stable")]
            self._later_repeats = later[~ready]

    def take_due(self) -> list[Action]:
        """One job's share."""
        due: list[Action] = []
        while self._found_is_due:
            due.append(self._found.popleft())
        if len(self._repeats):
            chunks = one_step(self._catalog, self._repeats[:, 0])
            due.append(Copy(chunks, self._repeats[: len(chunks), 1]))
            self._repeats = self._repeats[len(chunks) :]
        if self.all_planned and self._resizes:
            due += self._resizes[-STEP_CHUNKS:]
            del self._resizes[-STEP_CHUNKS:]
        elif self.all_planned and len(self._zeros):
            due.append(Zero(chunks := one_step(self._catalog, self._zeros)))
            self._zeros = self._zeros[len(chunks) :]
        return due

    def performed(self, actions: list[Action]) -> None:
        for action in actions:
            if isinstance(action, Zero):
                self.zero_bytes -= int(self._catalog.lengths[action.chunks].sum())
            if isinstance(action, Write) and self._carried:
                self.states[action.carriers[action.carriers != action.chunks]] = ChunkState.IGNORED
            if not isinstance(action, Resize):
                self._finish(action.chunks, ChunkState.PLACED)
        self._free_repeats()

    def _finish(self, chunks: Numbers, state: ChunkState) -> None:
        new = chunks[self.states[chunks] < ChunkState.IGNORED.value]
        self.done_bytes += int(self._catalog.lengths[new].sum(dtype=np.int64))
        self.states[chunks] = state
