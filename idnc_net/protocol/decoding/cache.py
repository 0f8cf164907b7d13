"""The blocks that a receiver heard last, in pages of consecutive blocks.

XORs are nearly always of recent blocks, so most decode here without a read from the store. A store
may pin blocks, and then uses them where they lie. What is held and wanted is in the block map.
"""

import mmap
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from idnc_net.protocol.blocks.blockmap import BlockMap
from idnc_net.protocol.decoding import absorbing
from idnc_net.protocol.decoding.absorbing import HINTS, Runs, Tables
from idnc_net.protocol.wire.headers import Buffer

# A third of a frame, so that whole frames free most of their pages.
_PAGE_BYTES = 400 << 10
# About 34 MB: the span of a sender's repairs, and the frames on their way to the disk.
PAGES = 96
# A receiver that decodes no XORs can reuse pages that the CPU still caches. This many hold what
# is left of a group of linear repair.
_SHORT_HISTORY = 4
# Beyond this, huge pages keep faults from costing more than the copying. A short history or a
# small transfer stays below it, and so never waits milliseconds for a huge page to be cleared.
_SMALL_PAGE_BYTES = 8 << 20


class Absorbed(NamedTuple):
    end: int  # the position of the first datagram that was not taken
    largest: int
    transmissions: Runs
    slots: list[int]  # of the pages with new blocks, for `take_new`
    undecoded: list[tuple[int, list[int]]]  # coded packets that the cache could not decode


def runs(flags: bytes | bytearray, low: int, high: int) -> Iterator[tuple[int, int]]:
    """Where the flags, a byte each, are 1."""
    while (low := flags.find(1, low, high)) >= 0:
        end = flags.find(0, low, high)
        end = high if end < 0 else end
        yield low, end
        low = end


class Cache:
    def __init__(self, block_size: int, pages: int = PAGES) -> None:
        """Without pages, packets are only counted. Memory is taken as the pages are used."""
        self.page_blocks = per_page = 1 << (_PAGE_BYTES // max(block_size, 512)).bit_length() - 1
        self._size = block_size
        memory = mmap.mmap(-1, max(1, pages * per_page * block_size), mmap.MAP_PRIVATE)
        with suppress(AttributeError, OSError, ValueError):
            memory.madvise(mmap.MADV_HUGEPAGE, _SMALL_PAGE_BYTES)
        self._pins = bytearray(pages * per_page)
        self._pinned: dict[int, int] = {}  # each page's slot
        self._history = _SHORT_HISTORY
        self.expects_xors = True  # after losses
        self.tables = Tables(
            block_size,
            per_page,
            memoryview(memory),
            valid=bytearray(pages * per_page),
            new=bytearray(pages * per_page),
            pins=self._pins,
            numbers=memoryview(bytearray(b"\xff" * 8 * pages)).cast("q"),
            used=memoryview(bytearray(8 * pages)).cast("q"),
            hints=bytearray(HINTS),
        )
        self._clock = 0

    def absorb(self, datagrams: Sequence[Buffer], start: int) -> Absorbed:
        """Take data and coded packets from `start` on, while they are sound and of one session."""
        self._clock += 1
        taken = Absorbed(
            *absorbing.absorb(datagrams, start, self.tables, self._clock, self._history)
        )
        if taken.undecoded or (self.expects_xors and len(taken.transmissions) > 1):
            self._history = PAGES
        return taken

    def take_new(self, slot: int) -> tuple[int, bytes]:
        """A page's first block, and a flag for each block that `absorb` has just put there."""
        cells = self._cells(slot)
        flags = bytes(self.tables.new[cells])
        self.tables.new[cells] = bytes(self.page_blocks)
        return self.tables.numbers[slot] * self.page_blocks, flags

    def _cells(self, slot: int) -> slice:
        return slice(slot * self.page_blocks, (slot + 1) * self.page_blocks)

    def _memory(self, slot: int) -> memoryview:
        length = self.page_blocks * self._size
        return self.tables.memory[slot * length : (slot + 1) * length]

    def spans(self, first: int, end: int) -> Iterator[tuple[int, int, int]]:
        """Each page of a range of blocks, with the range's ends inside it."""
        per_page = self.page_blocks
        for page in range(first // per_page, (end - 1) // per_page + 1):
            yield page, max(first - page * per_page, 0), min(end - page * per_page, per_page)

    def get(self, first: int, count: int) -> memoryview | None:
        """Blocks of one page, if all are here. Unless pinned, they last until the next change."""
        page, low = divmod(first, self.page_blocks)
        slot = absorbing.find(self.tables, page)
        at = slot * self.page_blocks + low
        if slot < 0 or self.tables.valid.find(0, at, at + count) >= 0:
            return None
        return self.tables.memory[at * self._size : (at + count) * self._size]

    def memory_of(self, page: int) -> tuple[memoryview, bytes] | None:
        """A page, and a flag for each block that is in it."""
        if (slot := absorbing.find(self.tables, page)) < 0:
            return None
        return self._memory(slot), bytes(self.tables.valid[self._cells(slot)])

    def put(self, first: int, data: Buffer) -> bool:
        """Copy in blocks of one page, none of them pinned. False if all pages are."""
        page, low = divmod(first, self.page_blocks)
        self._clock += 1
        if (slot := absorbing.claim(self.tables, page, self._clock, self._history)) < 0:
            return False
        at, count = slot * self.page_blocks + low, len(data) // self._size
        self.tables.memory[at * self._size : (at + count) * self._size] = data
        self.tables.valid[at : at + count] = b"\1" * count
        return True

    def add_new(self, blocks: Sequence[int], data: Buffer) -> list[int]:
        """As `absorb`, for ascending blocks that lie end to end in `data`. Returns their slots."""
        tables, size, per_page = self.tables, self._size, self.page_blocks
        memory, valid, new, slots = tables.memory, tables.valid, tables.new, list[int]()
        self._clock += 1
        page = slot = -1
        for offset, block in enumerate(blocks):
            if block // per_page != page:
                page = block // per_page
                slot = absorbing.claim(tables, page, self._clock, self._history)
                slots += [slot] * (slot >= 0)
            cell = slot * per_page + block % per_page
            if slot >= 0 and not self._pins[cell]:
                memory[cell * size : (cell + 1) * size] = data[offset * size : (offset + 1) * size]
                valid[cell] = new[cell] = 1
        return slots

    def forget(self, first: int, end: int) -> None:
        """Those that are pinned stay."""
        for page, low, high in self.spans(first, end):
            if (slot := absorbing.find(self.tables, page)) >= 0:
                cells = slice(slot * self.page_blocks + low, slot * self.page_blocks + high)
                self.tables.valid[cells] = self._pins[cells]

    def clear(self) -> None:
        self.tables.valid[:] = self._pins

    @property
    def pinned_pages(self) -> list[int]:
        return list(self._pinned)

    @property
    def free_pages(self) -> int:
        return len(self.tables.numbers) - len(self._pinned)

    def pinned(self, page: int) -> tuple[memoryview, bytes]:
        """A page, and a flag for each block that is pinned. Any thread may ask."""
        if (slot := self._pinned.get(page)) is None:
            return memoryview(b""), bytes(self.page_blocks)
        return self._memory(slot), bytes(self._pins[self._cells(slot)])

    def pin(self, page: int, low: int, high: int) -> None:
        """Keep these blocks, which are here, unchanged. Then any thread may read them."""
        slot = self._pinned[page] = absorbing.find(self.tables, page)
        start = slot * self.page_blocks
        self._pins[start + low : start + high] = b"\1" * (high - low)

    def pin_wanted(self, slot: int, blocks: BlockMap) -> tuple[int, bool]:
        """Pin a page's new blocks that are wanted, and mark them as held.

        Returns how many they were, and whether any that are not held remain for `take_new`.
        """
        page = self.tables.numbers[slot]
        edit = partial(absorbing.pin_wanted, self.tables.new, self._pins, self._cells(slot))
        count, others = blocks.change(page * self.page_blocks, edit)
        if count:
            self._pinned[page] = slot
        return count, others

    def unpin(self, page: int, low: int, high: int) -> None:
        if (slot := self._pinned.get(page)) is not None:
            cells = self._cells(slot)
            self._pins[cells.start + low : cells.start + high] = bytes(high - low)
            if self._pins.find(1, cells.start, cells.stop) < 0:
                del self._pinned[page]
