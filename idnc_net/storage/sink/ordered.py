"""Assembles a stream, or a file for a pipe: verified pieces leave in order, from a ring."""

from idnc_net.protocol.blockmap import HAS, LACKS, WANTS
from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.headers import Buffer
from idnc_net.protocol.wire.messages import Phase
from idnc_net.storage.disk import write_all
from idnc_net.storage.format import records
from idnc_net.storage.format.layout import CHUNK_BYTES
from idnc_net.storage.ring import Ring
from idnc_net.storage.sink.assembler import WORK_BYTES, Assembler, Context


class OrderedAssembler(Assembler):
    """While the reader is slow, no more blocks are asked for. That is the back-pressure."""

    def __init__(self, context: Context) -> None:
        self._context = context
        store, layout = self._store, self._layout = context.store, context.layout
        self._file = context.target.files[0]
        self._ring = Ring(layout.block_size)
        self._chunk = layout.first_chunks[self._file]
        self._start = self._next = self._asked = self._told = layout.first_blocks[self._file]
        self._end = headers.NUMBER_LIMIT if layout.stream else layout.first_blocks[self._file + 1]
        self._ready: list[bytes] = []
        self._ready_bytes = 0
        self._writing = False
        if not layout.stream:
            store.total_bytes = layout.files[self._file].size
            store.blocks.fill(layout.data_start, self._start, LACKS)
            store.blocks.fill(self._end, layout.end, LACKS)
        self._ask()
        store.phase = Phase.RECEIVING

    @property
    def complete(self) -> bool:
        return self._next >= self._end and not self._ready and not self._writing

    def _ask(self) -> None:
        end = min(self._end, self._next + self._ring.blocks)
        self._store.blocks.fill(self._asked, end, WANTS)
        self._asked, self._store.floor = end, self._next
        if self._next - self._told > self._ring.blocks // 8:
            self._told = self._next
            self._store.revision += 1

    def write(self, first: int, data: memoryview) -> None:
        end, span = first + len(data) // self._layout.block_size, self._ring.blocks
        self._ring.put(first, data)
        self._store.blocks.fill(max(self._start, first - span), end - span, LACKS)
        self._store.blocks.fill(first, end, HAS)

    def read(self, block: int) -> Buffer:
        return self._ring.get(block, 1)

    def _holds(self, end: int) -> bool:
        return self._store.blocks.find(WANTS, self._next, end) == end

    def _next_record(self) -> tuple[int, bytes | None] | None:
        """Where the next piece ends, and its content or None if damaged. None if not all here."""
        if not self._holds(self._next + 1):
            return None
        length = records.body_length(self._next, self._ring.get(self._next, 1))
        if length is None or length > CHUNK_BYTES:
            return self._next + 1, None
        count = records.blocks_for(length, self._layout.block_size)
        if not self._holds(self._next + count):
            return None
        return self._next + count, records.unpack(self._next, self._ring.get(self._next, count))

    def _next_chunk(self) -> tuple[int, bytes | None] | None:
        _, _, length, first, end = self._layout.chunk(self._chunk)
        expected = self._context.catalog.digest(self._chunk)
        if expected is None or not self._holds(end):
            return None
        data = bytes(self._ring.get(first, end - first)[:length])
        return end, data if records.digest(data) == expected else None

    def work(self, now: float) -> bool:
        store = self._store
        while self._next < self._end and self._ready_bytes < WORK_BYTES:
            piece = self._next_record() if self._layout.stream else self._next_chunk()
            if piece is None:
                break
            end, data = piece
            if data is None:
                self._context.refetcher.reject(self._next, end)
                break
            self._next, self._chunk = end, self._chunk + 1
            self._ready.append(data)
            self._ready_bytes += len(data) + self._layout.block_size
            store.done_bytes += len(data)
            store.total_bytes = max(store.total_bytes, store.done_bytes)
            if data:
                self._ask()
            else:
                self._end = end
        if self._ready and not self._writing:
            pieces, self._ready, self._ready_bytes, self._writing = self._ready, [], 0, True
            self._context.offload(lambda: self._deliver(pieces), self._delivered)
            return True
        return False

    def _deliver(self, pieces: list[bytes]) -> None:
        descriptor = self._context.target.descriptor(self._file)
        for piece in pieces:
            write_all(descriptor, piece, self._context.cancellation)

    def _delivered(self, _: None) -> None:
        self._writing = False
