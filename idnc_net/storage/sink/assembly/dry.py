"""A dry run: it plans as a real run does, and counts the actions in place of performing them."""

import numpy as np

from idnc_net.protocol.contracts.store import Unreadable
from idnc_net.protocol.wire.headers import Buffer
from idnc_net.storage.format.needs import Needs
from idnc_net.storage.format.outline import Outline
from idnc_net.storage.format.records import Signing
from idnc_net.storage.sink.assembly.assembler import Context
from idnc_net.storage.sink.assembly.framed import FramedAssembler
from idnc_net.storage.sink.planning.actions import ChunkPlan, Write
from idnc_net.storage.sink.planning.comparer import Comparer
from idnc_net.storage.sink.planning.planner import ChunkPlanner
from idnc_net.storage.sink.targets import Target


class DryAssembler(FramedAssembler):
    def __init__(
        self, context: Context, target: Target, outline: Outline, signing: Signing | None
    ) -> None:
        super().__init__(context, target, outline, signing)
        comparer = Comparer(target, self._catalog, context.recall(outline), self._jobs.cancellation)
        self._planner = ChunkPlanner(target, outline, comparer, context.reuse)
        self._planned = 0
        self._fetched: set[int] = set()  # files

    def begin(self) -> None:
        self.receiving = not self._planner.has_own_data
        self._tell_needs(Needs(np.empty(0, np.int64), self._catalog.end_block, False))

    @property
    def complete(self) -> bool:
        planned = self._catalog.complete and self._planned == self._catalog.count
        return planned or not self.total_bytes

    def read(self, block: int) -> Buffer:
        raise Unreadable

    def work(self, now: float) -> bool:
        if not self._jobs.running and self.total_bytes:
            self._read_catalog()
            if self._planned < self._catalog.count:
                self._jobs.start(self._planner.step, self._count)
        return self._catalog_waits and not self._jobs.running

    def _count(self, plan: ChunkPlan) -> None:
        for action in plan.actions:
            if isinstance(action, Write):
                self._fetched.update(self._catalog.files[action.chunks].tolist())
        self._planned, self.compared_bytes = plan.end, plan.compared_bytes
        self.done_bytes = self.total_bytes - self._planner.tally["write"]

    def confirm(self) -> None:
        self._target.preview(self._fetched)

    def close(self, resumable: bool) -> None:
        self._planner.close()
