"""Keeps data blocks in the cache until their frame is whole, and on disk if that takes long."""

from math import inf

from idnc_net.protocol.blocks.blockmap import HAS, WANTS, BlockMap
from idnc_net.protocol.decoding.cache import PAGES, Cache, runs
from idnc_net.protocol.wire.headers import Buffer
from idnc_net.storage.sink.assembly.spool import PageSpool

# Enough for the span of a sender's repairs. Beyond it, pages move to the spool.
SOFT_PAGES = PAGES * 3 // 4
# ACKs do not count these as room. They are for the catalog, and for decoding.
RESERVED_PAGES = 4
# While no frame has become whole for this long, pages are saved, or a restart would lose them all.
# At 100 Mbit/s and 10% loss, a frame's last repair comes a little sooner.
_SAVE_AFTER = 2.0
# Frames wait for their repairs, and a kill would lose them. So pages are also saved once this
# share of the transfer, and at least these bytes, have waited this long.
_RISKED_SHARE, _RISKED_BYTES, _RISKED_SECONDS = 0.04, 2 << 20, 0.1

Saving = list[tuple[int, memoryview, bytes]]  # a page's number, its memory, and what it holds


class Pool:
    """A job may call `gather` and `save`, while the loop goes on with `write` and `read`."""

    def __init__(
        self, blocks: BlockMap, cache: Cache, block_size: int, spool: PageSpool | None
    ) -> None:
        self.page_blocks = cache.page_blocks
        self._blocks = blocks
        self._cache = cache
        self._size = block_size
        self._spool = spool
        self._next_save = inf  # until the first blocks come
        self._next_look = 0.0
        self._touched: set[int] = set()
        self._unsaved_since: dict[int, float] = {}

    @property
    def room(self) -> int:
        return max(0, self._cache.free_pages - RESERVED_PAGES) * self.page_blocks

    def note_pinned(self, page: int) -> None:
        self._touched.add(page)

    def write(self, first: int, data: memoryview) -> None:
        size, per_page = self._size, self.page_blocks
        for page, low, high in self._cache.spans(first, first + len(data) // size):
            at = (page * per_page + low - first) * size
            if self._cache.put(page * per_page + low, data[at : at + (high - low) * size]):
                self._cache.pin(page, low, high)
                self._blocks.fill(page * per_page + low, page * per_page + high, HAS)
                self._touched.add(page)

    def take_touched(self, now: float) -> list[tuple[int, int]]:
        """The ranges of blocks in which some have come since the last call."""
        touched, self._touched = sorted(self._touched), set()
        for page in touched if self._spool else ():
            self._unsaved_since.setdefault(page, now)
        if touched and self._next_save == inf:
            self.put_off_saving(now)
        return [(page * self.page_blocks, (page + 1) * self.page_blocks) for page in touched]

    def read(self, block: int) -> Buffer | None:
        page, at = divmod(block, self.page_blocks)
        data = self._cache.get(block, 1)
        if data is None and self._spool and self._spool.holds(page, at):
            return self._spool.read(page, at, at + 1)
        return data

    def gather(self, first: int, end: int, length: int) -> list[Buffer]:
        """The first `length` bytes of blocks that are all held, in parts. Valid for one job."""
        parts: list[Buffer] = []
        size = self._size
        for page, low, high in self._cache.spans(first, end):
            memory, pins = self._cache.pinned(page)
            if pins.find(0, low, high) < 0:
                parts.append(memory[low * size : high * size])
                continue
            assert self._spool
            parts.append(part := bytearray(self._spool.read(page, low, high)))
            for start, stop in runs(pins, low, high):
                part[(start - low) * size : (stop - low) * size] = memory[
                    start * size : stop * size
                ]
        parts[-1] = parts[-1][: len(parts[-1]) - ((end - first) * size - length)]
        return parts

    def release(self, first: int, end: int) -> None:
        for span in self._cache.spans(first, end):
            self._cache.unpin(*span)
            if 1 not in self._cache.pinned(span[0])[1]:
                self._unsaved_since.pop(span[0], None)
            if self._spool:
                self._spool.release(*span)

    def discard(self, first: int, end: int) -> None:
        """For blocks that will be wanted again: an XOR cannot deliver one that is cached."""
        self.release(first, end)
        self._cache.forget(first, end)

    def recall(self, first: int, end: int) -> None:
        """Mark as held what an earlier run of this receiver has left in the spool."""
        for page, low, high in self._cache.spans(first, end):
            base = page * self.page_blocks
            for start, stop in self._spool.runs(page, low, high) if self._spool else ():
                self._blocks.fill(base + start, base + stop, HAS)

    def save(self, saving: Saving) -> None:
        for page in saving:
            assert self._spool
            self._spool.save(*page)

    def put_off_saving(self, now: float) -> None:
        self._next_save = now + _SAVE_AFTER

    def _worth_saving(self, page: int, now: float) -> bool:
        """A page is written whole, so a few repairs in it wait for more."""
        assert self._spool
        many = self._spool.lacks(page, self._cache.pinned(page)[1]) >= self.page_blocks // 4
        return many or now - self._unsaved_since[page] >= _SAVE_AFTER

    def _risks_much(self, now: float, total_bytes: int) -> bool:
        most = max(_RISKED_BYTES, total_bytes * _RISKED_SHARE) / (self.page_blocks * self._size)
        if now < self._next_look or len(self._unsaved_since) < most:
            return False
        self._next_look = now + _RISKED_SECONDS / 2
        aged = (page for page, at in self._unsaved_since.items() if now - at >= _RISKED_SECONDS)
        return sum(self._worth_saving(page, now) for page in aged) >= most

    def due(self, now: float, total_bytes: int = 0) -> Saving:
        """The pages to save: those that have waited long, and any that do not fit."""
        spool, pages, saving = self._spool, self._cache.pinned_pages, []
        overdue = now >= self._next_save or self._risks_much(now, total_bytes)
        if not spool or not (overdue or len(pages) > SOFT_PAGES):
            return []
        if overdue:
            self._next_save = now + _SAVE_AFTER / 4  # so that one job saves several
        # Repairs serve the oldest wants first, so the highest pages are needed last.
        surplus = sorted(pages)[SOFT_PAGES * 15 // 16 :] if len(pages) > SOFT_PAGES else []
        late = [page for page in self._unsaved_since if overdue and self._worth_saving(page, now)]
        for page in dict.fromkeys((*late, *surplus)):
            self._unsaved_since.pop(page, None)
            memory, pins = self._cache.pinned(page)
            if not spool.lacks(page, pins):
                if page in surplus:
                    self._cache.unpin(page, 0, self.page_blocks)
            elif spool.reserve(page):
                saving.append((page, memory, pins))
            elif page in surplus:
                base = page * self.page_blocks
                for start, stop in runs(pins, 0, self.page_blocks):
                    self.discard(base + start, base + stop)
                    self._blocks.fill(base + start, base + stop, WANTS)
        return saving
