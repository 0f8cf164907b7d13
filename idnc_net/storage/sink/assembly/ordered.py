"""Assembles blocks that must leave in order, in a ring: a stream's, above all."""

from abc import abstractmethod

from idnc_net.protocol.blocks.blockmap import HAS, LACKS, WANTS
from idnc_net.protocol.contracts.store import ReportOutdated
from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.headers import Buffer
from idnc_net.storage.format import pieces
from idnc_net.storage.format.records import Signing
from idnc_net.storage.ring import Ring
from idnc_net.storage.sink.assembly.assembler import WORK_BYTES, Assembler, Context
from idnc_net.storage.sink.assembly.meta import RecordReader
from idnc_net.storage.sink.assembly.writer import SequenceWriter
from idnc_net.storage.sink.read_back import Expected
from idnc_net.storage.sink.targets import Target


class OrderedAssembler(Assembler):
    """While the reader is slow, no more blocks are asked for. That is the back-pressure."""

    def __init__(self, context: Context, target: Target, start: int, end: int) -> None:
        super().__init__(context, target)
        self._block_size = context.offer.block_size
        self._ring = Ring(self._block_size)
        self._start = self._next = self._asked = self._told = start
        self._end = end
        self._ready: list[bytes] = []
        self._ready_bytes = 0
        self._writer = SequenceWriter(target, self._jobs.cancellation)

    @abstractmethod
    def _next_piece(self) -> tuple[bytes, int] | None:
        """The verified piece at `_next` and its end, once it is here. An empty one is the last."""

    def _unpack(self, piece: bytes) -> Buffer:
        return piece

    def begin(self) -> None:
        self._ask()
        self.receiving = True

    @property
    def complete(self) -> bool:
        return self._next >= self._end and not self._ready and not self._jobs.running

    def _ask(self) -> None:
        end = min(self._end, self._next + self._ring.blocks)
        self._blocks.fill(self._asked, end, WANTS)
        self._asked, self.floor = end, self._next
        if self._next - self._told > self._ring.blocks // 8:
            self._told = self._next
            self._emit(ReportOutdated())

    def write(self, first: int, data: memoryview) -> None:
        end, span = first + len(data) // self._block_size, self._ring.blocks
        self._ring.put(first, data)
        self._blocks.fill(max(self._start, first - span), end - span, LACKS)
        self._blocks.fill(first, end, HAS)

    def read(self, block: int) -> Buffer:
        return self._ring.get(block, 1)

    def work(self, now: float) -> bool:
        while self._next < self._end and self._ready_bytes < WORK_BYTES:
            if (taken := self._next_piece()) is None:
                break
            piece, self._next = taken
            self._ready.append(piece)
            self._ready_bytes += len(piece) + self._block_size
            if piece:
                self._ask()
            else:
                self._end = self._next
        if self._ready and not self._jobs.running:
            ready, self._ready, self._ready_bytes = self._ready, [], 0
            self._jobs.start(lambda: self._deliver(ready), self._count)
            return True
        return False

    def _deliver(self, ready: list[bytes]) -> int:
        self._target.descriptor(self._target.files[0])  # an empty stream needs its part too
        size = 0
        for data in map(self._unpack, filter(None, ready)):
            self._writer.write(data)
            size += len(data)
        return size

    def expected(self) -> list[Expected]:
        return self._writer.expected()

    def _count(self, size: int) -> None:
        self.done_bytes += size
        self.total_bytes = max(self.total_bytes, self.done_bytes)


class StreamAssembler(OrderedAssembler):
    def __init__(self, context: Context, target: Target, signing: Signing | None = None) -> None:
        super().__init__(context, target, context.offer.data_start, headers.NUMBER_LIMIT)
        self._records = RecordReader(context.refetcher, self._block_size, self._ring.get, signing)

    def _next_piece(self) -> tuple[bytes, int] | None:
        return self._records.take(self._next, pieces.MAX_BODY_BYTES)

    def _unpack(self, piece: bytes) -> Buffer:
        return pieces.unpack(piece)
