"""Assembles one file for a pipe: its chunks leave in order, and only the next ones are wanted."""

import numpy as np

from idnc_net.errors import TransferError
from idnc_net.protocol.blocks.blockmap import CLOSED, HAS, LACKS, WANTS
from idnc_net.protocol.contracts.store import ReportOutdated, Unreadable
from idnc_net.protocol.wire.headers import Buffer
from idnc_net.storage.format import needs
from idnc_net.storage.format.catalog import UNFRAMED, ChunkKind, Frame
from idnc_net.storage.format.digest_index import DigestIndex, Numbers
from idnc_net.storage.format.outline import Outline
from idnc_net.storage.format.records import Signing
from idnc_net.storage.sink.assembly.assembler import WORK_BYTES, Context
from idnc_net.storage.sink.assembly.framed import FramedAssembler
from idnc_net.storage.sink.assembly.pool import SOFT_PAGES
from idnc_net.storage.sink.assembly.writer import SequenceWriter
from idnc_net.storage.sink.read_back import Expected
from idnc_net.storage.sink.targets import Target

# More chunks than the pool can hold the frames of, unless they compress very well.
_WINDOW_CHUNKS = 8192
# Frames whose chunks take turns stay unpacked, up to this many megabytes.
_UNPACKED_FRAMES = 8
_ZEROS = memoryview(bytes(1 << 20))


class PipedAssembler(FramedAssembler):
    """A pipe cannot be read back, so a repeated chunk is fetched like any other."""

    def __init__(
        self, context: Context, target: Target, outline: Outline, signing: Signing | None
    ) -> None:
        super().__init__(context, target, outline, signing)
        self._file = target.files[0]
        self._next = 0  # the chunk to deliver
        self._end = 0  # of this file's chunks so far
        self._frames_seen = self._chunks_seen = 0
        self._open: set[int] = set()  # frames that are wanted or held
        self._delivered: list[Frame] = []  # reported as held, though only the cache may have them
        self._unpacked: dict[int, dict[int, memoryview]] = {}
        self._blind_end = context.offer.data_start
        self._writer = SequenceWriter(target, self._jobs.cancellation)
        self._seen = DigestIndex()
        self._news = True

    def begin(self) -> None:
        self.receiving = True

    @property
    def complete(self) -> bool:
        return self.done_bytes == self.total_bytes

    def read(self, block: int) -> Buffer:
        if (data := self._pool.read(block)) is not None:
            return data
        while self._delivered:
            frame = self._delivered.pop()
            self._blocks.fill(frame.first_block, frame.end_block, LACKS)
        self._emit(ReportOutdated())
        raise Unreadable

    def work(self, now: float) -> bool:
        jobs = self._jobs
        if jobs.running:
            return False
        more = self._read_catalog()
        if more or self._news:
            self._note_new()
            self._move_window()
        if (self._pool.take_touched(now) or more or self._news) and (end := self._ready_end()):
            jobs.start(lambda: self._deliver(end), self._take)
        self._news = False
        return more and not jobs.running

    def _note_new(self) -> None:
        catalog = self._catalog
        own = catalog.chunks_of(self._file)
        self._next, self._end = max(self._next, own.start), own.stop
        for frame in catalog.frames[self._frames_seen :]:
            if not self._awaits(frame):
                self._pool.release(frame.first_block, frame.end_block)
                self._blocks.fill(frame.first_block, frame.end_block, LACKS)
            elif self._context.eager:
                self._open.add(frame.number)
        if self._context.eager:
            data = self._chunks_seen + np.flatnonzero(
                catalog.has_data(slice(self._chunks_seen, catalog.count))
            )
            repeats = data[catalog.originals(data, self._seen) != data]
            if (catalog.files[repeats] == self._file).any():
                raise TransferError(
                    "the file repeats data, which a pipe cannot take from a one-way transfer: "
                    "receive it into a file, or send it as a stream"
                )
        self._frames_seen, self._chunks_seen = len(catalog.frames), catalog.count

    def _awaits(self, frame: Frame) -> bool:
        chunks = frame.chunks
        return bool(((chunks >= self._next) & (chunks < self._end)).any())

    def _ahead(self, count: int) -> tuple[Numbers, Numbers]:
        """The next chunks that are not zeros, and their frames."""
        window = slice(self._next, min(self._end, self._next + count))
        chunks: Numbers = window.start + np.flatnonzero(self._catalog.has_data(window))
        return chunks, self._catalog.frame_of[chunks].astype(np.int64)

    def _move_window(self) -> None:
        """Want the frames of the next chunks, as far as the pool holds them."""
        blocks, catalog, per_page = self._blocks, self._catalog, self._pool.page_blocks
        if self._context.eager:
            firsts = (catalog.frames[number].first_block for number in self._open)
            end = min(firsts, default=catalog.end_block) + SOFT_PAGES * per_page
            end = max(self._blind_end, min(end, self._context.offer.end or 0))
            blocks.fill(self._blind_end, end, WANTS)
            self._blind_end = end
            return
        chunks, frames = self._ahead(needs.SPAN)
        pages: set[int] = set()
        window: set[int] = set()
        for number in dict.fromkeys(frames[:_WINDOW_CHUNKS].tolist()):
            if number == UNFRAMED or len(pages) >= SOFT_PAGES:
                break
            _, first, end, *_ = catalog.frames[number]
            pages.update(range(first // per_page, (end - 1) // per_page + 1))
            window.add(number)
        for number in window - self._open:
            blocks.fill(*catalog.frames[number][1:3], WANTS)
        for number in self._open - window:
            self._pool.discard(*catalog.frames[number][1:3])
            blocks.fill(*catalog.frames[number][1:3], CLOSED)
        if window != self._open:
            self._emit(ReportOutdated())
        self._open = window
        self._tell_needs(needs.Needs(chunks[frames == UNFRAMED], catalog.end_block, False))

    def _ready_end(self) -> int | None:
        """Up to which chunk the next delivery can go."""
        chunks, frames = self._ahead(_WINDOW_CHUNKS)
        end = min(self._end, self._next + _WINDOW_CHUNKS)
        for number in dict.fromkeys(frames.tolist()):
            if number not in self._open or not self._is_whole(self._catalog.frames[number]):
                end = int(chunks[(frames == number).argmax()])
                break
        sizes = np.cumsum(self._catalog.lengths[self._next : end], dtype=np.int64)
        end = min(end, self._next + 1 + int(sizes.searchsorted(WORK_BYTES)))
        return end if end > self._next else None

    def _deliver(self, end: int) -> tuple[int, Frame | None]:
        """How far it got, and the damaged frame that stopped it."""
        catalog, ready = self._catalog, list[Buffer]()
        reached, damaged = end, None
        for chunk in range(self._next, end):
            if catalog.kinds.item(chunk) != ChunkKind.DATA:
                whole, rest = divmod(catalog.lengths.item(chunk), len(_ZEROS))
                ready += [_ZEROS] * whole + [_ZEROS[:rest]]
                continue
            frame = catalog.frames[catalog.frame_of[chunk]]
            if (pieces := self._chunks_of(frame)) is None:
                reached, damaged = chunk, frame
                break
            ready.append(pieces[chunk])
        for part in ready if sum(map(len, ready)) > 2 * WORK_BYTES else [b"".join(ready)]:
            self._writer.write(part)
        return reached, damaged

    def expected(self) -> list[Expected]:
        return self._writer.expected()

    def _chunks_of(self, frame: Frame) -> dict[int, memoryview] | None:
        if frame.number not in self._unpacked:
            if (unpacked := self._unpack(frame)) is None:
                return None
            if len(self._unpacked) >= _UNPACKED_FRAMES:
                del self._unpacked[next(iter(self._unpacked))]
            data, chunks = memoryview(b"".join(unpacked)), frame.chunks
            lengths = self._catalog.lengths[chunks]
            rows = np.stack((chunks, np.cumsum(lengths), lengths), 1).tolist()
            self._unpacked[frame.number] = {c: data[end - size : end] for c, end, size in rows}
        return self._unpacked[frame.number]

    def _take(self, result: tuple[int, Frame | None]) -> None:
        (end, damaged), catalog = result, self._catalog
        self.done_bytes += int(catalog.lengths[self._next : end].sum())
        self._next, self._news = end, True
        for frame in [catalog.frames[number] for number in self._open]:
            if frame is damaged:
                self._refetch(frame)
            elif not self._awaits(frame) and self._blocks.get(frame.first_block) == HAS:
                self._open.remove(frame.number)
                self._unpacked.pop(frame.number, None)
                self._pool.release(frame.first_block, frame.end_block)
                self._delivered.append(frame)
