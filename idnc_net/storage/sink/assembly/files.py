"""Assembles files in any order: each frame is checked in memory, and written once.

The loop reads the catalog and follows the blocks. A job, one at a time, writes the frames that are
whole, performs the actions that are due, and plans the next chunks. What a plan leaves to the
network becomes the needs in the ACKs. A frame with such a chunk is wanted. Any other is reported
as held if it can be made again from the disk, because others' repairs may be coded with it.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from math import inf
from typing import NamedTuple

import numpy as np

from idnc_net.events import Notice
from idnc_net.protocol.blocks.blockmap import HAS, LACKS, WANTS
from idnc_net.protocol.contracts.source import NEEDS_ALL
from idnc_net.protocol.contracts.store import ReportOutdated, Unreadable
from idnc_net.protocol.wire.headers import Buffer
from idnc_net.storage.format import compression, needs
from idnc_net.storage.format.catalog import UNFRAMED, Frame
from idnc_net.storage.format.digest_index import Numbers
from idnc_net.storage.format.outline import Outline
from idnc_net.storage.format.records import Signing
from idnc_net.storage.sink.assembly.assembler import Context
from idnc_net.storage.sink.assembly.frame_states import FrameState, FrameTable
from idnc_net.storage.sink.assembly.framed import FramedAssembler
from idnc_net.storage.sink.assembly.pool import Saving
from idnc_net.storage.sink.assembly.remaking import Remaker
from idnc_net.storage.sink.assembly.salvage import Salvage
from idnc_net.storage.sink.assembly.spool import PageSpool, SpoolShape
from idnc_net.storage.sink.assembly.writer import CopyWriter
from idnc_net.storage.sink.copy import ChangedHere, CopyReader
from idnc_net.storage.sink.planning.actions import Action, ChunkPlan, ChunkState, Write
from idnc_net.storage.sink.planning.backlog import Backlog
from idnc_net.storage.sink.planning.comparer import Comparer
from idnc_net.storage.sink.planning.planner import ChunkPlanner
from idnc_net.storage.sink.read_back import Expected, stretches
from idnc_net.storage.sink.targets import Target

# A job's pages are freed, and the catalog is read on, only when it ends.
_PACKED_BYTES_A_JOB, _FRAMES_A_JOB = 6 << 20, 32
_ZSTD_DIFFERS = (
    f"{compression.VERSION} compresses differently here than at the sender, so this host's old "
    "data cannot decode repairs, and updates take more air: install the same zstandard everywhere"
)


class _FileJob(NamedTuple):
    frames: list[tuple[Frame, Write]]
    saving: Saving
    listed: list[Frame]  # beside the pages that are saved
    actions: list[Action]
    plans: bool


class _FileResult(NamedTuple):
    written: list[Frame]
    damaged: list[Frame]
    performed: list[Action]
    plan: ChunkPlan | None


class FileAssembler(FramedAssembler):
    def __init__(
        self,
        context: Context,
        target: Target,
        outline: Outline,
        signing: Signing | None,
        transfer: bytes,
    ) -> None:
        size, cancellation = context.offer.block_size, context.jobs.cancellation
        shape = SpoolShape(transfer, size, context.cache.page_blocks)
        self._spool = PageSpool(target.staging, shape) if target.staging else None
        super().__init__(context, target, outline, signing, self._spool)
        self._comparer = Comparer(target, self._catalog, context.recall(outline), cancellation)
        self._planner = ChunkPlanner(target, outline, self._comparer, context.reuse, context.eager)
        self._backlog = Backlog(self._catalog, overwrites=bool(self._comparer.parts))
        self._writer = CopyWriter(target, self._catalog, self._backlog.kept_ends, cancellation)
        self._reader = CopyReader(target, self._backlog.kept_ends)
        self._remaker = Remaker(self._catalog, size, self._reader)
        self._salvage = None
        if target.staging:
            self._salvage = Salvage(target.staging, shape, self._catalog, self._reader)
        # With nothing to compare, no time is lost in telling the sender chunk by chunk.
        self._needs_all = self._planner.starts_empty and not (self._salvage and self._salvage.found)
        everything = len(target.files) == len(outline.files) and not target.skipped
        self._blind = self._needs_all or (context.eager and everything)
        # One way, a repeated chunk comes only in the frame of its first, which may be unwanted.
        self._last_file = max(target.files, default=0) if context.eager and not everything else None
        self._frames = FrameTable()
        self._first_need = self._wanted_blocks = self._listed_frames = self._compared = 0
        self._all_framed = False  # the wanted frames have every chunk that is needed
        self._news = True

    def begin(self) -> None:
        if self._blind:
            self._blocks.fill(self._context.offer.data_start, self._context.offer.end or 0, WANTS)
        if self._needs_all:
            self.needs = NEEDS_ALL
        self.receiving = not self._planner.has_own_data

    @property
    def complete(self) -> bool:
        planned = self._backlog.all_planned or not self.total_bytes
        done = planned and self._backlog.done_bytes == self.total_bytes
        return done and not self._backlog.has_due and not self._jobs.running

    @property
    def has_all_blocks(self) -> bool:
        comparing = self._backlog.zero_bytes > 0
        return self._all_framed and not comparing and not self._frames[FrameState.WANTED]

    def read(self, block: int) -> Buffer:
        if (data := self._pool.read(block)) is not None:
            return data
        frame, packed_alike = self._catalog.frame_at(block), self._remaker.packs_alike
        with suppress(OSError):  # only coding suffers
            if self._can_remake(frame) and (data := self._remaker.read(frame, block)):
                return data
        doubted = [frame]
        if packed_alike and not self._remaker.packs_alike:
            self._emit(Notice("zstd_differs", _ZSTD_DIFFERS))
            doubted = [each for each in self._catalog.frames if each.packing.digest]
        for each in filter(self._frames.is_settled, doubted):
            self._blocks.fill(each.first_block, each.end_block, LACKS)
        self._emit(ReportOutdated())
        raise Unreadable

    def _can_remake(self, frame: Frame) -> bool:
        packs = self._remaker.packs_alike or frame.packing.level == compression.STORED
        here = self._backlog.count(frame, ChunkState.KEPT, ChunkState.PLACED)
        return packs and here == frame.chunk_count

    def work(self, now: float) -> bool:
        for span in self._pool.take_touched(now):
            for frame in self._catalog.frames_over(*span):
                self._queue_if_whole(frame)
        if not self._jobs.running:
            if self._read_catalog() or self._news:
                self._take_news()
            self._start_job(now)
        return self._catalog_waits and not self._jobs.running

    def _take_news(self) -> None:
        self._news = False
        self._decide_frames()
        chunks, planning = self._unframed_needs(), not self._backlog.all_planned
        undecided = next(iter(self._frames[FrameState.UNDECIDED]), None)
        self._all_framed = not planning and not len(chunks) and not undecided
        if self._all_framed:
            self.wanted_blocks = self._wanted_blocks
        elif self._needs_all:
            self.wanted_blocks = self._catalog.expected_blocks
        if not self._needs_all:
            # Its needs are in the picture once one of them has a frame. Then repairs may start.
            self.receiving |= not planning and bool(self._wanted_blocks or not len(chunks))
            known = undecided.first_block if undecided else self._catalog.end_block
            surveying = planning and self._planner.has_own_data
            self._tell_needs(needs.Needs(chunks, known, surveying, self._backlog.planned))

    def _decide_frames(self) -> None:
        backlog, frames = self._backlog, self._frames
        for frame in self._catalog.frames[len(frames.states) :]:
            frames.move(frame, FrameState.UNDECIDED)
        for frame in list(frames[FrameState.UNDECIDED]):
            span = frame.first_block, frame.end_block
            if sum(frame.packing.runs) > backlog.planned or self._may_carry_repeats(frame):
                continue
            if backlog.count(frame, ChunkState.NEEDED):
                if not self._blind:
                    self._blocks.fill(*span, WANTS)
                self._pool.recall(*span)
                self._recall_earlier(frame)
                self._wanted_blocks += frame.end_block - frame.first_block
                frames.move(frame, FrameState.WANTED)
                self._queue_if_whole(frame)
            elif not (backlog.count(frame, ChunkState.PENDING) and backlog.has_due):
                self._pool.release(*span)
                self._blocks.fill(*span, HAS if self._can_remake(frame) else LACKS)
                frames.move(frame, FrameState.SETTLED)
                self._emit(ReportOutdated())

    def _may_carry_repeats(self, frame: Frame) -> bool:
        backlog = self._backlog
        if self._last_file is None or backlog.all_planned:
            return False
        more_wanted = self._catalog.files.item(backlog.planned - 1) <= self._last_file
        return more_wanted and backlog.count(frame, ChunkState.UNPLANNED, ChunkState.IGNORED) > 0

    def _recall_earlier(self, frame: Frame) -> None:
        """Take the blocks that an earlier transfer has left."""
        size = self._context.offer.block_size
        runs = self._salvage.runs(frame, size) if self._salvage else []
        for index, blocks in runs:
            first, count = frame.first_block + index, len(blocks) // size
            if self._blocks.find(HAS, first, first + count) == first + count:
                self._pool.write(first, memoryview(blocks))
        if runs:
            self._emit(ReportOutdated())

    def _unframed_needs(self) -> Numbers:
        backlog = self._backlog
        while self._first_need < backlog.planned:
            window = slice(self._first_need, min(backlog.planned, self._first_need + needs.SPAN))
            needed = backlog.states[window] == ChunkState.NEEDED.value
            unframed = self._catalog.frame_of[window] == UNFRAMED
            chunks: Numbers = window.start + np.flatnonzero(needed & unframed)
            self._first_need = int(chunks[0]) if len(chunks) else window.stop
            if len(chunks):
                return chunks
        return np.empty(0, np.int64)

    def _queue_if_whole(self, frame: Frame) -> None:
        if self._frames.states[frame.number] is FrameState.WANTED and self._is_whole(frame):
            self._frames.move(frame, FrameState.WHOLE)

    def _start_job(self, now: float) -> None:
        frames, size, backlog = list[tuple[Frame, Write]](), 0, self._backlog
        for frame in self._frames[FrameState.WHOLE]:
            frames.append((frame, backlog.needed_in(frame)))
            size += frame.packing.size
            if size >= _PACKED_BYTES_A_JOB or len(frames) >= _FRAMES_A_JOB:
                break
        if frames:
            self._pool.put_off_saving(now)
        saving = [] if frames else self._pool.due(now, self.total_bytes)
        listed = self._take_unlisted() if saving else []
        plans = backlog.planned < self._catalog.count
        job = _FileJob(frames, saving, listed, backlog.take_due(), plans)
        if any(job):
            self._jobs.start(partial(self._run, job), self._take)

    def _run(self, job: _FileJob) -> _FileResult:
        """In a worker. It changes nothing that the loop looks at."""
        written, damaged, performed = list[Frame](), list[Frame](), [*job.actions]
        for frame, action in job.frames:
            if (parts := self._unpack(frame)) is None:
                damaged.append(frame)
            else:
                self._writer.write(action, frame, parts)
                written.append(frame)
                performed.append(action)
        self._save(job.saving, job.listed)
        try:
            for each in job.actions:
                self._writer.perform(each)
        except ChangedHere as error:
            self._comparer.distrust(error.file)
            raise
        return _FileResult(written, damaged, performed, self._planner.step() if job.plans else None)

    def _take_unlisted(self) -> list[Frame]:
        first, self._listed_frames = self._listed_frames, len(self._frames.states)
        frames = self._catalog.frames[first : self._listed_frames]
        return [each for each in frames if not self._frames.is_settled(each)]

    def _save(self, saving: Saving, listed: list[Frame]) -> None:
        self._pool.save(saving)
        if listed and self._spool and self._spool.blocks and self._salvage:
            self._salvage.list_frames(listed)

    def _take(self, result: _FileResult) -> None:
        for frame in result.written:
            self._frames.move(frame, FrameState.SETTLED)
            self._pool.release(frame.first_block, frame.end_block)
        for frame in result.damaged:
            self._frames.move(frame, FrameState.WANTED)
            self._refetch(frame)
        self._backlog.performed(result.performed)
        if result.plan:
            self._backlog.add(result.plan)
            self._compared = result.plan.compared_bytes
        # What lies in the place of zeros is compared only when they are written.
        self.compared_bytes = max(self.compared_bytes, self._compared - self._backlog.zero_bytes)
        # Progress is what a restart would keep.
        saved = self._spool.blocks * self._context.offer.block_size if self._spool else 0
        self.done_bytes = min(self.total_bytes, self._backlog.done_bytes + saved)
        self._news = True

    def confirm(self) -> None:
        self._comparer.confirm_kept()

    @property
    def reread_bytes(self) -> int:
        return self._comparer.reread_bytes

    def expected(self) -> Iterator[Expected]:
        chunks = np.array(self._catalog.chunks_of(self._target.files[0]))
        return stretches(self._catalog, chunks[self._backlog.states[chunks] != ChunkState.IGNORED])

    def remember(self, committed: bool) -> None:
        (self._comparer.remember_committed if committed else self._comparer.remember_parts)()

    def close(self, resumable: bool) -> None:
        if resumable:
            with suppress(OSError):
                self._comparer.hold_parts(self._backlog.states)
            self._pool.take_touched(0.0)
            with suppress(OSError):
                self._save(self._pool.due(inf), self._take_unlisted())
        for part in (self._spool, self._salvage, self._reader, self._writer, self._planner):
            if part is not None:
                part.close()
