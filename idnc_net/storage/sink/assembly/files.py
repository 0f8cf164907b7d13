"""Assembles files in any order: each frame is checked in memory, and written once."""

from collections import deque
from contextlib import suppress
from math import inf

import numpy as np

from idnc_net.protocol.blocks.blockmap import HAS, LACKS, WANTS
from idnc_net.protocol.contracts.source import NEEDS_ALL
from idnc_net.protocol.contracts.store import Unreadable
from idnc_net.protocol.wire.headers import Buffer
from idnc_net.protocol.wire.messages import Phase
from idnc_net.storage.format import compression, needs
from idnc_net.storage.format.catalog import UNFRAMED, Extent, Frame
from idnc_net.storage.format.digest_index import Numbers
from idnc_net.storage.format.frame_cache import FrameCache, FrameDiffers
from idnc_net.storage.format.outline import Outline
from idnc_net.storage.format.records import Signing
from idnc_net.storage.legacy.written import Written
from idnc_net.storage.sink.assembly.assembler import Context
from idnc_net.storage.sink.assembly.copy import CopyReader
from idnc_net.storage.sink.assembly.framed import FramedAssembler
from idnc_net.storage.sink.assembly.placer import NEEDED, PLACED, Placer
from idnc_net.storage.sink.assembly.pool import Saving
from idnc_net.storage.sink.assembly.spool import Spool
from idnc_net.storage.sink.targets import Target

# Frames made again from the disk, to decode XORs with: several for each of a few receivers.
_REMADE_BYTES = 12 << 20
# A job's pages are freed, and the catalog is read on, only when it ends.
_PACKED_BYTES_A_JOB, _FRAMES_A_JOB = 6 << 20, 32
# Handing a job over costs a third as much as a frame does. So while frames become whole in quick
# succession, a job waits for this many.
_GATHERED_FRAMES, _GATHER_SECONDS = 4, 0.1


class FileAssembler(FramedAssembler):
    def __init__(
        self,
        context: Context,
        target: Target,
        outline: Outline,
        signing: Signing | None,
        transfer: bytes,
    ) -> None:
        size = context.offer.block_size
        self._spool = None
        if target.staging and not context.dry_run:
            self._spool = Spool(target.staging, transfer, size, context.cache.page_blocks)
        super().__init__(context, target, outline, signing, self._spool)
        self._placer = Placer(context, target, outline, self._catalog)
        journal = target.staging.load() if target.staging else None
        self._written = Written(journal, outline.entries) if journal else None
        self._reader = CopyReader(target, self._placer.unchanged)
        self._remade = FrameCache(self._catalog, size, _REMADE_BYTES, self._read_extent)
        # With nothing to compare, no time is lost in telling the sender chunk by chunk.
        self._needs_all = self._placer.starts_empty and not context.dry_run
        self._blind = self._needs_all or context.eager
        self._packs_alike = True  # this zstd makes the sender's bytes
        self._frames_seen = 0
        self._unjudged: list[Frame] = []  # some of their chunks are not surveyed yet
        self._wanted: set[int] = set()
        self._partial: set[int] = set()  # of those, the frames that are not whole yet
        self._whole: deque[Frame] = deque()
        self._first_need = self._wanted_blocks = 0
        self._gather_until = -inf
        self._news = True
        self._placer_busy = False
        self._all_framed = False  # the wanted frames have every chunk that is needed

    def begin(self) -> None:
        store, offer = self._store, self._context.offer
        if self._blind:
            store.blocks.fill(offer.data_start, offer.end or 0, WANTS)
        if self._needs_all:
            store.needs = NEEDS_ALL
        if not self._placer.has_own_data:
            store.phase = Phase.RECEIVING

    @property
    def complete(self) -> bool:
        placer = self._placer
        if not self._target.files:
            return not self._context.jobs.running
        if self._context.jobs.running or not self._catalog.complete:
            return False
        done = self._context.dry_run or placer.placed_bytes == self._store.total_bytes
        return done and not placer.has_work

    def _read_extent(self, extent: Extent) -> bytes:
        return self._reader.read(extent).ljust(extent.length, b"\0")

    def read(self, block: int) -> Buffer:
        if (data := self._pool.read(block)) is not None:
            return data
        frame = self._catalog.frame_at(block)
        try:
            if self._remade.knows(frame) or self._can_remake(frame):
                return self._remade.read(block, 1)
        except FrameDiffers:
            self._packs_alike = False
        except OSError:
            pass  # only coding suffers
        doubted = [frame] if self._packs_alike else self._catalog.frames[: self._frames_seen]
        for each in doubted:
            held = self._store.blocks.get(each.first_block) == HAS
            busy = each.number in self._wanted or each in self._unjudged
            if held and not busy and (each is frame or each.packing.level != compression.STORED):
                self._store.blocks.fill(each.first_block, each.end_block, LACKS)
        self._store.revision += 1
        raise Unreadable

    def _can_remake(self, frame: Frame) -> bool:
        packs = self._packs_alike or frame.packing.level == compression.STORED
        return packs and self._placer.count(frame, PLACED) == frame.chunk_count

    def work(self, now: float) -> bool:
        store, jobs = self._store, self._context.jobs
        for span in self._pool.take_touched(now):
            for frame in self._catalog.frames_over(*span):
                self._queue_if_whole(frame)
        if not jobs.running:
            if self._read_catalog() or self._news:
                self._take_news()
            self._start_job(now)
        store.room = self._pool.room
        store.sated = self._all_framed and not self._partial
        store.unhurried = bool(self._needs_all and self._partial) and not (
            self._whole or self._unjudged or self._catalog_waits
        )
        return self._catalog_waits and not jobs.running

    def _take_news(self) -> None:
        catalog, placer = self._catalog, self._placer
        self._news, self._placer_busy = False, placer.has_work
        self._judge_frames()
        if not self._needs_all:
            self._ask()
        elif catalog.complete and not self._unjudged:
            self._store.wanted_blocks = self._wanted_blocks
        else:
            self._store.wanted_blocks = catalog.expected_blocks
        if catalog.complete and placer.surveyed == catalog.count and not self._context.dry_run:
            self._all_framed = not len(self._unframed_needs())

    def _start_job(self, now: float) -> None:
        if self._frames_can_wait(now):
            return
        frames, size = list[Frame](), 0
        while self._whole and len(frames) < _FRAMES_A_JOB and size < _PACKED_BYTES_A_JOB:
            frames.append(self._whole.popleft())
            size += frames[-1].packing.size
        if frames:
            self._pool.put_off_saving(now)
            self._gather_until = now + _GATHER_SECONDS
        saving = [] if frames else self._pool.due(now)
        if frames or saving or (self._placer_busy and not self._survey_can_wait()):
            self._context.jobs.start(lambda: self._job(frames, saving), self._take)

    def _frames_can_wait(self, now: float) -> bool:
        few = 0 < len(self._whole) < _GATHERED_FRAMES
        return few and bool(self._partial) and not self._placer_busy and now < self._gather_until

    def _survey_can_wait(self) -> bool:
        """With no old data it tells the sender nothing, so one job may serve several records."""
        if not self._needs_all or self._catalog.complete or (self._spool and self._spool.blocks):
            return False
        return not any(map(self._is_whole, self._unjudged))

    def _judge_frames(self) -> None:
        """Say of each new frame whether it is wanted, or could be made from the disk."""
        blocks, placer, frames = self._store.blocks, self._placer, self._catalog.frames
        waiting, self._unjudged = [*self._unjudged, *frames[self._frames_seen :]], []
        self._frames_seen = len(frames)
        for frame in waiting:
            span = frame.first_block, frame.end_block
            if sum(frame.packing.runs) > placer.surveyed:
                self._unjudged.append(frame)
            elif placer.count(frame, NEEDED) and not self._context.dry_run:
                if not self._blind:
                    blocks.fill(*span, WANTS)
                self._pool.recall(*span)
                self._recall_written(frame)
                self._wanted.add(frame.number)
                self._partial.add(frame.number)
                self._wanted_blocks += frame.end_block - frame.first_block
                self._queue_if_whole(frame)
            else:
                self._pool.release(*span)
                blocks.fill(*span, HAS if self._can_remake(frame) else LACKS)
                self._store.revision += 1

    def _recall_written(self, frame: Frame) -> None:
        if self._written and frame.packing.level == compression.STORED:
            size, blocks = self._context.offer.block_size, self._store.blocks
            for index, extents in self._written.blocks(self._catalog.extents_of(frame), size):
                with suppress(OSError):
                    data = b"".join(map(self._read_extent, extents)).ljust(size, b"\0")
                    if blocks.get(frame.first_block + index) == WANTS:
                        self._pool.write(frame.first_block + index, memoryview(data))

    def _ask(self) -> None:
        catalog, placer = self._catalog, self._placer
        surveying = not catalog.complete or placer.surveyed < catalog.count
        chunks = self._unframed_needs()
        # Its needs are in the picture once one of them has a frame, and then repairs may start.
        if not surveying and (self._wanted or not len(chunks)):
            self._store.phase = Phase.RECEIVING
        if not surveying and not len(chunks):
            self._store.wanted_blocks = self._wanted_blocks
        known = self._unjudged[0].first_block if self._unjudged else catalog.end_block
        self._tell_needs(chunks, known, surveying and placer.has_own_data)

    def _unframed_needs(self) -> Numbers:
        placer = self._placer
        while self._first_need < placer.surveyed and not self._context.dry_run:
            window = slice(self._first_need, min(placer.surveyed, self._first_need + needs.SPAN))
            open_ = (placer.states[window] == NEEDED) & (self._catalog.frame_of[window] == UNFRAMED)
            chunks: Numbers = window.start + np.flatnonzero(open_)
            self._first_need = int(chunks[0]) if len(chunks) else window.stop
            if len(chunks):
                return chunks
        return np.empty(0, np.int64)

    def _queue_if_whole(self, frame: Frame) -> None:
        if frame.number in self._partial and self._is_whole(frame):
            self._partial.remove(frame.number)
            self._whole.append(frame)

    def _job(self, frames: list[Frame], saving: Saving) -> list[tuple[Frame, bool]]:
        results = [(frame, self._place(frame)) for frame in frames]
        self._save(saving)
        self._placer.step()
        return results

    def _place(self, frame: Frame) -> bool:
        """False if it is damaged."""
        if (parts := self._unpack(frame)) is not None:
            self._placer.place(frame, parts)
        return parts is not None

    def _save(self, saving: Saving) -> None:
        for page in saving:
            assert self._spool
            self._spool.save(*page)

    def _take(self, results: list[tuple[Frame, bool]]) -> None:
        store, placer = self._store, self._placer
        for frame, sound in results:
            if sound:
                self._wanted.remove(frame.number)
                self._pool.release(frame.first_block, frame.end_block)
            else:
                self._refetch(frame)
                self._partial.add(frame.number)
        # Progress is what a restart would keep.
        saved = self._spool.blocks * self._context.offer.block_size if self._spool else 0
        store.done_bytes = min(store.total_bytes, placer.placed_bytes + saved)
        if self._context.dry_run:
            store.done_bytes = store.total_bytes - placer.needed_bytes
        self._news = True

    def confirm(self) -> None:
        self._placer.confirm_kept()

    def close(self, resumable: bool) -> None:
        if resumable:
            self._pool.take_touched(0.0)
            with suppress(OSError):
                self._save(self._pool.due(inf))
        if self._spool:
            self._spool.close()
        self.wrote = self._placer.wrote
        self._reader.close()
        self._placer.close()
