"""A sender's blocks from files: listed and packed in the background, as receivers need them."""

from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from math import inf
from typing import NamedTuple

from idnc_net.protocol.contracts.source import NEEDS_ALL, Demand, Savings, Source
from idnc_net.protocol.wire.headers import Buffer
from idnc_net.protocol.wire.xor_packets import Stretch
from idnc_net.storage.disk import Cancellation, Signature, signature
from idnc_net.storage.format import catalog, chunking, needs, records
from idnc_net.storage.format.catalog import Catalog, Frame, Packing
from idnc_net.storage.format.digest_index import Numbers
from idnc_net.storage.format.frame_cache import FrameCache, FrameDiffers
from idnc_net.storage.format.needs import Needs
from idnc_net.storage.source.compressor import Compressor
from idnc_net.storage.source.framing import Framing
from idnc_net.storage.source.heading import Heading
from idnc_net.storage.source.indexer import DigestMemory, Indexer
from idnc_net.storage.source.reader import FileReader

# The first job is small, so that data flows at once. Each job's record wastes half a block.
_FIRST_JOB_BYTES = 1 << 20
# Holds the frames that are packed ahead, and most of the span of repairs behind them.
_CACHE_BYTES = 28 << 20
# A transfer's sessions share twice that, but each has room for a few frames.
_SHARED_CACHE_BYTES, _LEAST_CACHE_BYTES = 2 * _CACHE_BYTES, 4 << 20
# Packing runs ahead, so that a lost record is repaired before its data comes: by so many seconds,
# but at least a few frames and at most this share of the cache.
_AHEAD_SECONDS, _LEAST_AHEAD_BYTES, _AHEAD_SHARE = 0.3, 3 << 20, 0.42
# One job's share of the cache.
_JOB_SHARE = 0.2
# Whoever asked for the frames that lie ahead may be gone, so after this long packing goes on.
_IDLE_SECONDS = 0.3
# As long as a sender holds data back for receivers that compare their disks.
_SURVEY_PATIENCE = 10.0
# New frames wait this long for receivers to say that they hold them, which allows XORs.
_REPORT_PATIENCE = 1.0
_CHANGE_CHECK_PERIOD, _CHECKED_FILES = 0.2, 16


class _Order(NamedTuple):
    """What one job is to do."""

    list_more: bool
    pack_all: bool
    needs: list[Numbers]
    suspects: set[int]
    rate: float


class _Outcome(NamedTuple):
    record: bytes
    packed: list[tuple[Frame, Buffer]]


class FileSource(Source):
    """The catalog changes only in a job, and grows in ways that leave earlier frames readable."""

    def __init__(
        self,
        heading: Heading,
        origins: Sequence[tuple[bytes, Signature]],
        block_size: int,
        workers: Executor,
        *,
        compress: bool = True,
        memory: DigestMemory | None = None,
        busy: set[Source] | None = None,
    ) -> None:
        """`busy` is shared by a transfer's sources, and holds those that have frames."""
        self._busy = set() if busy is None else busy
        record, self.offer = heading.lay_out(block_size)
        self.meta_ready = len(record) // block_size
        self.oldest = self.data_ready = self._read_end = self._packed_end = self.offer.data_start
        self.size = heading.outline.size
        self.prepared = not self.size
        self._meta = bytearray(record)
        self._signing = heading.signing
        self._workers = workers
        self._cancellation = Cancellation()
        self._catalog = Catalog(heading.outline, self.offer)
        self._indexer = Indexer(heading.outline, origins, self._catalog, memory, self._cancellation)
        self._framing = Framing(self._catalog)
        self._compressor = Compressor(compress)
        self._reader = FileReader([path for path, _ in origins])
        self._cache = FrameCache(self._catalog, block_size, _CACHE_BYTES, self._reader.read)
        self._job: Future[_Outcome] | None = None
        self._share = _FIRST_JOB_BYTES
        self._unreported: deque[tuple[float, int]] = deque()  # when jobs ended, and their blocks
        self._lists: dict[bytes, Needs | None] = {}
        self._suspects: set[int] = set()
        self._asked_at = inf
        self._active_at = self._checked_at = -inf
        self._unchecked: set[int] = set()  # some of the blocks read since the last check
        self._was_read = self._anyone_fresh = self._needs_differ = False

    def read(self, first: int, count: int) -> Buffer:
        if first < self.offer.data_start:
            size = self.offer.block_size
            return self._meta[first * size : (first + count) * size]
        with self._reading(first, first + count):
            return self._cache.read(first, count)

    def in_memory(self, first: int, end: int) -> list[Stretch]:
        if first < self.offer.data_start:
            return []
        with self._reading(first, end):
            return self._cache.in_memory(first, end)

    @contextmanager
    def _reading(self, first: int, end: int) -> Iterator[None]:
        self._read_end, self._was_read = max(self._read_end, end), True
        if len(self._unchecked) < _CHECKED_FILES:
            self._unchecked.add(first)
        try:
            yield
        except FrameDiffers as error:
            files = [file for file, _, _ in self._catalog.extents_of(error.frame)]
            raise self._reader.failure(next(filter(self._looks_changed, files), files[0])) from None

    def advance(self, now: float, demand: Demand) -> None:
        if self._was_read:
            self._active_at, self._was_read = now, False
        if self._unchecked and now - self._checked_at >= _CHANGE_CHECK_PERIOD:
            self._checked_at = now
            self._check_files()
        if self._job and self._job.done():
            job, self._job = self._job, None
            self._take(job.result(), now)
        self._lists = {
            packed: self._lists.get(packed) or needs.unpack(packed, self._catalog.count)
            for packed in set(demand.needs)
        }
        lists = [each for each in self._lists.values() if each]
        if not self._job and demand.needs and (order := self._order(demand, lists, now)):
            self._needs_differ = len({int(chunks[0]) for chunks in order.needs}) > 1
            self._job = self._workers.submit(self._work, order)
        self._publish(lists, now)
        self.growing = self._job is not None or bool(self._unreported)

    def _check_files(self) -> None:
        """What is sent is one version in any case. This ends the transfer of a stale one soon."""
        blocks, self._unchecked = self._unchecked, set()
        frames = (self._catalog.frame_at(block) for block in blocks)
        files = {self._catalog.files.item(frame.packing.runs[0]) for frame in frames}
        self._suspects.update(
            filter(self._looks_changed, files | self._reader.descriptors.open.keys())
        )

    def _looks_changed(self, file: int) -> bool:
        return signature(self._reader.status(file)) != self._indexer.signatures[file]

    def _take(self, outcome: _Outcome, now: float) -> None:
        self._meta += outcome.record
        self._busy.add(self)
        share = _SHARED_CACHE_BYTES // len(self._busy)
        self._cache.capacity = min(_CACHE_BYTES, max(_LEAST_CACHE_BYTES, share))
        for frame, packed in outcome.packed:
            self._cache.put(frame, packed)
        if self._catalog.end_block > self._packed_end:
            self._packed_end, self._active_at = self._catalog.end_block, now
            self._unreported.append((now, self._packed_end))
        self.prepared = self._catalog.complete and not len(self._framing.open_originals())

    def _publish(self, lists: list[Needs], now: float) -> None:
        # Who has not read the manifest yet would have to be sent the catalog again.
        if b"" not in self._lists or now - self._asked_at >= _REPORT_PATIENCE:
            self.meta_ready = len(self._meta) // self.offer.block_size
        # Frames pack to very different sizes, and XORs even that out only over many of them.
        if self._job and self._needs_differ:
            return
        # A receiver that has missed one turn is not waited for, until it has caught up.
        while self._unreported:
            since, end = self._unreported[0]
            awaited = any(self.data_ready <= each.known_blocks < end for each in lists)
            if awaited and now - since < _REPORT_PATIENCE:
                return
            self.data_ready = self._unreported.popleft()[1]

    def _order(self, demand: Demand, lists: list[Needs], now: float) -> _Order | None:
        self._asked_at = min(self._asked_at, now)
        pack_all, framing = NEEDS_ALL in self._lists, self._framing
        self._anyone_fresh |= pack_all
        # The first pass skips what someone holds, so then only reads tell how far sending is.
        sent = self._read_end if lists else max(self._read_end, demand.cursor)
        ahead = self._cache.capacity * _AHEAD_SHARE
        if not lists:  # an update is coded best with much of it in sight
            ahead = min(ahead, max(_LEAST_AHEAD_BYTES, demand.rate * _AHEAD_SECONDS))
        full = (self._packed_end - sent) * self.offer.block_size >= ahead
        may_pack = not full or now - self._active_at >= _IDLE_SECONDS
        if demand.preparing and not self._catalog.frames:
            unsure = any(each.surveying for each in lists) or (b"" in self._lists and not pack_all)
            may_pack = not unsure or now - self._asked_at >= _SURVEY_PATIENCE
        needed = [framing.unframed(each.chunks) for each in lists] if may_pack else []
        needed = [chunks for chunks in needed if len(chunks)]
        pack_all = pack_all and may_pack and not self.prepared
        index = not self._catalog.complete and bool(lists or pack_all or not self._catalog.count)
        suspects, self._suspects = self._suspects, set()
        if index or pack_all or needed or suspects:
            return _Order(index, pack_all, needed, suspects, demand.rate)
        return None

    def _work(self, order: _Order) -> _Outcome:
        self._indexer.recheck(order.suspects)
        lengths: list[int] = []
        digests, needed = b"", order.needs
        waiting = order.pack_all and len(self._framing.open_originals()) > 0
        # What was listed before anyone had asked is still in memory, and goes first.
        if order.list_more and not (waiting and not self._catalog.frames and not needed):
            lengths, digests = self._indexer.step(self._share)
            self._framing.note_new_chunks()
        if order.pack_all:
            needed = [*needed, self._framing.open_originals()]
        plan = self._framing.plan(needed, self._share + 2 * catalog.FRAME_BYTES)
        frames = [self._pack(chunks, order.rate) for chunks in plan]
        self._share = min(int(self._cache.capacity * _JOB_SHARE), 2 * self._share)
        if not lengths and not frames:
            return _Outcome(b"", [])
        body = catalog.pack_record(lengths, digests, [frame.packing for frame, _ in frames])
        size = self.offer.block_size
        record = records.pack(len(self._meta) // size, body, size, self._signing)
        return _Outcome(record, frames)

    def _pack(self, chunks: Numbers, rate: float) -> tuple[Frame, Buffer]:
        data = self._indexer.read(chunks)
        level, packed = self._compressor.pack(data, rate)
        digest = chunking.digest(packed) if packed else b""
        packing = Packing(catalog.runs_of(chunks), level, len(packed or data), digest)
        return self._catalog.add_frame(packing), packed or data

    def savings(self) -> Savings:
        originals, zeros, repeats = self._framing.unsent_bytes()
        present = 0 if self._anyone_fresh else originals
        return Savings(present, zeros, repeats, self._compressor.saved)

    def close(self) -> None:
        self._busy.discard(self)
        self._cancellation.set()
        self._reader.close()
        if self._job:
            self._job.add_done_callback(lambda _: self._indexer.close())
        else:
            self._indexer.close()
