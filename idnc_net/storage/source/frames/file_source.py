"""A sender's blocks from files: listed and packed in the background, as receivers need them.

This is the event loop's side, which never touches a file. It turns the receivers' demand into
orders for `packer`, one at a time, and publishes the records and frames that come back.
"""

from collections import deque
from concurrent.futures import Executor, Future
from math import inf

import numpy as np
from numpy.typing import NDArray

from idnc_net.protocol.contracts.patience import Patience
from idnc_net.protocol.contracts.source import NEEDS_ALL, Demand, Savings, Source
from idnc_net.protocol.wire.headers import Blocks, Buffer
from idnc_net.protocol.wire.xor_packets import Stretch
from idnc_net.storage.disk import Cancellation
from idnc_net.storage.format import needs
from idnc_net.storage.format.needs import Needs
from idnc_net.storage.format.version_id import version_id
from idnc_net.storage.source.block_cache import BlockCache
from idnc_net.storage.source.compressor import Compressor
from idnc_net.storage.source.frames.chunk_reader import ChunkReader, DigestMemory
from idnc_net.storage.source.frames.comparisons import BACKLOG_BYTES, LEAD_BYTES, Comparisons
from idnc_net.storage.source.frames.packer import Packed, Packer, PackingOrder, Repacker
from idnc_net.storage.source.heading import Heading
from idnc_net.storage.source.scan import Tree

# The first job is small, so that data flows at once. Each job's record wastes half a block.
_FIRST_JOB_BYTES = 1 << 20
# Holds the frames that are packed ahead, and the 16 MiB behind them that repairs may span.
_CACHE_BYTES = 40 << 20
# A transfer's sessions share a little more, but each has room for a few frames.
_SHARED_CACHE_BYTES, _LEAST_CACHE_BYTES = 60 << 20, 5 << 20
# Packing runs ahead, so that a lost record is repaired before its data comes: by so many seconds,
# but at least a few frames and at most this share of the cache.
_AHEAD_SECONDS, _LEAST_AHEAD_BYTES, _AHEAD_SHARE = 0.3, 3 << 20, 0.3
# One job's share of the cache.
_JOB_SHARE = 0.14
# So often, up to so many of the files that are being sent are looked at for changes.
_RECHECK_PERIOD, _RECHECKED_FILES = 0.2, 16


class FileSource(Source):
    def __init__(
        self,
        heading: Heading,
        tree: Tree,
        block_size: int,
        workers: Executor,
        *,
        compress: bool = True,
        memory: DigestMemory | None = None,
        busy: set[int] | None = None,
    ) -> None:
        """With a daemon's `memory`, it lists all at once, and serves a stale version while it can.

        `busy` is shared by a transfer's sources, and holds the ids of those that have frames.
        """
        self._busy = set() if busy is None else busy
        self._standing = memory is not None
        record, self.offer = heading.lay_out(block_size)
        self.meta_ready = len(record) // block_size
        self.oldest = self.data_ready = self._read_end = self._packed_end = self.offer.data_start
        self.size = heading.outline.size
        self.prepared = not self.size
        self._meta = bytearray(record)
        self._workers = workers
        self._cancellation = Cancellation()
        compressor = Compressor(compress, workers)
        self._packer = Packer(heading, tree, self.offer, compressor, memory, self._cancellation)
        self._catalog = self._packer.catalog
        self.version = None if self.size else version_id(heading.outline, self._catalog)
        origins = [tree.origins[entry.path] for entry in heading.outline.files]
        reader = ChunkReader(self._catalog, origins, memory, self._cancellation)
        repacker = Repacker(self._catalog, reader)
        self._cache = BlockCache(self.offer.data_start, block_size, repacker, workers)
        self._comparisons = Comparisons(self._catalog)
        self._job: Future[Packed] | None = None
        self._share = _FIRST_JOB_BYTES
        self._unreported: deque[tuple[float, int]] = deque()  # when jobs ended, and their blocks
        self._lists: dict[bytes, Needs | None] = {}
        self._asked_at = inf
        self._active_at = self._rechecked_at = -inf
        self._sampled: set[int] = set()  # some of the blocks read since the last recheck
        self._was_read = self._anyone_fresh = self._needs_differ = self._making = False

    def at_hand(self, blocks: Blocks) -> NDArray[np.bool_]:
        return self._cache.at_hand(blocks)

    def read(self, first: int, count: int) -> Buffer:
        if first < self.offer.data_start:
            size = self.offer.block_size
            return self._meta[first * size : (first + count) * size]
        self._note_read(first, first + count)
        return self._cache.read(first, count)

    def in_memory(self, first: int, end: int) -> list[Stretch]:
        if first < self.offer.data_start:
            return []
        self._note_read(first, end)
        return self._cache.in_memory(first, end)

    def _note_read(self, first: int, end: int) -> None:
        self._read_end, self._was_read = max(self._read_end, end), True
        if len(self._sampled) < _RECHECKED_FILES and not self._standing:
            self._sampled.add(first)

    @property
    def _capacity(self) -> int:
        share = _SHARED_CACHE_BYTES // max(1, len(self._busy))
        return min(_CACHE_BYTES, max(_LEAST_CACHE_BYTES, share))

    def advance(self, now: float, demand: Demand) -> None:
        if self._was_read:
            self._active_at, self._was_read = now, False
        if self._job and self._job.done():
            outcome, self._job = self._job.result(), None
            self._take(outcome, now)
        self._cache.advance(self._capacity)
        self._lists = {
            packed: self._lists.get(packed) or needs.unpack(packed, self._catalog.count)
            for packed in set(demand.needs)
        }
        lists = [each for each in self._lists.values() if each]
        if not self._job:
            self._start_job(self._order(demand, lists, now))
        self._publish(lists, now, demand.patience)
        self.growing = self._making or bool(self._unreported)

    def _start_job(self, order: PackingOrder) -> None:
        self._making = order.list_more or order.pack_all or bool(order.needs)
        self._needs_differ = len({int(chunks[0]) for chunks in order.needs}) > 1
        if self._making:
            self._share = min(int(self._capacity * _JOB_SHARE), 2 * self._share)
        if self._making or order.recheck:
            self._job = self._workers.submit(self._packer.work, order)
        elif not self._lists and self._catalog.complete:
            self._packer.indexer.keep_recent(0)

    def _take(self, outcome: Packed, now: float) -> None:
        self._meta += outcome.record
        self.version = self.version or outcome.version
        for frame, packed in outcome.packed:
            self._cache.add(frame.end_block, packed)
        if outcome.packed:
            self._busy.add(id(self))
            self._packed_end, self._active_at = self._catalog.end_block, now
            self._unreported.append((now, self._packed_end))
        self.prepared = self._catalog.complete and not len(self._packer.framing.open_originals())

    def _publish(self, lists: list[Needs], now: float, patience: Patience) -> None:
        # Who has not read the manifest yet would have to be sent the catalog again.
        if b"" not in self._lists or now - self._asked_at >= patience.frame_reports:
            self.meta_ready = len(self._meta) // self.offer.block_size
        # Frames pack to very different sizes, and XORs even that out only over many of them.
        if self._job and self._needs_differ:
            return
        # A receiver that has missed one turn is not waited for, until it has caught up.
        while self._unreported:
            since, end = self._unreported[0]
            awaited = [each for each in lists if self.data_ready <= each.known_blocks < end]
            # One that compares reads the catalog only between two steps, which may be long.
            busy = not self._comparisons.over and any(each.surveying for each in awaited)
            if awaited and now - since < (patience.comparing if busy else patience.frame_reports):
                return
            self.data_ready = self._unreported.popleft()[1]

    def _order(self, demand: Demand, lists: list[Needs], now: float) -> PackingOrder:
        catalog, comparisons = self._catalog, self._comparisons
        needs_all = NEEDS_ALL in self._lists
        self._anyone_fresh |= needs_all
        unframed = self._packer.framing.unframed
        lists = [each._replace(chunks=unframed(each.chunks)) for each in lists]
        limit = 0.0
        if demand.needs:
            self._asked_at = min(self._asked_at, now)
            limit = comparisons.packable(lists, demand, now)
        if self._far_ahead(demand, bool(lists), now):
            limit = 0
        needed = [each.chunks[each.chunks < limit] for each in lists]
        pack_all = needs_all and limit == inf and not self.prepared
        if catalog.complete:
            list_more = False
        elif lists:
            list_more = needs_all or self._standing or comparisons.may_list(lists)
        elif self._standing and not self._anyone_fresh:
            list_more = True
        else:
            list_more = pack_all or bool(demand.needs and not catalog.count)
        self.awaits_comparisons = not comparisons.streaming
        return PackingOrder(
            list_more,
            pack_all,
            [chunks for chunks in needed if len(chunks)],
            self._due_rechecks(now),
            self._share,
            keep=min(self._capacity, LEAD_BYTES + BACKLOG_BYTES) if lists else 0,
            rate=demand.rate,
            record_block=len(self._meta) // self.offer.block_size,
        )

    def _far_ahead(self, demand: Demand, update: bool, now: float) -> bool:
        """Whether enough is packed and not yet sent. Whoever asked for it may be gone, though."""
        # The first pass skips what someone holds, so then only reads tell how far sending is.
        sent = self._read_end if update else max(self._read_end, demand.cursor)
        ahead = self._capacity * _AHEAD_SHARE
        if not update:  # which is coded best with much of it in sight
            ahead = min(ahead, max(_LEAST_AHEAD_BYTES, demand.rate * _AHEAD_SECONDS))
        full = (self._packed_end - sent) * self.offer.block_size >= ahead
        return full and now - self._active_at < demand.patience.unsent_frames

    def _due_rechecks(self, now: float) -> set[int]:
        if not self._sampled or now - self._rechecked_at < _RECHECK_PERIOD:
            return set()
        blocks, self._sampled, self._rechecked_at = self._sampled, set(), now
        frames = map(self._catalog.frame_at, blocks)
        return {self._catalog.files.item(frame.packing.runs[0]) for frame in frames}

    def savings(self) -> Savings:
        originals, zeros, repeats = self._packer.framing.unsent_bytes()
        present = 0 if self._anyone_fresh else originals
        return Savings(present, zeros, repeats, self._packer.compressor.saved)

    def close(self) -> None:
        self._busy.discard(id(self))
        self._cancellation.set()
        self._cache.close()
        indexer, job, self._job = self._packer.indexer, self._job, None
        if job:
            job.add_done_callback(lambda _: indexer.close())
        else:
            indexer.close()
