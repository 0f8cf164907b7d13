"""Holds data blocks in memory until their frame is whole, and on disk if that takes long."""

from collections.abc import Iterator

from idnc_net.protocol.blockmap import HAS, WANTS
from idnc_net.protocol.contracts import Store
from idnc_net.protocol.wire.headers import Buffer
from idnc_net.storage.sink.spool import Spool, runs

# A third of a frame, so that whole frames free most of their pages.
_PAGE_BYTES = 350 << 10
# Enough for the span of a sender's repairs. Beyond it, pages move to the spool.
SOFT_PAGES = 60
# Beyond this, blocks are refused. ACKs report the room that is left, so few are.
HARD_PAGES = 92
# A killed receiver loses what has come in this many seconds, or twice that.
_SAVE_AFTER = 1.0
_ONES = b"\1" * (_PAGE_BYTES // 256)


def page_blocks(block_size: int) -> int:
    return _PAGE_BYTES // block_size


class _Page:
    __slots__ = ("held", "memory", "unsaved_since")

    def __init__(self, blocks: int, block_size: int) -> None:
        self.memory = memoryview(bytearray(blocks * block_size))
        self.held = bytearray(blocks)
        self.unsaved_since: float | None = None


Saving = list[tuple[int, memoryview, bytes]]  # a page's number, its memory, and what it holds


class Pool:
    """A job may call `gather` and `save`, while the loop goes on with `write` and `read`."""

    def __init__(self, store: Store, block_size: int, spool: Spool | None = None) -> None:
        self.page_blocks = page_blocks(block_size)
        self._store = store
        self._size = block_size
        self._spool = spool
        self._pages: dict[int, _Page] = {}
        self._spare: list[_Page] = []
        self._touched: set[int] = set()

    @property
    def room(self) -> int:
        return (HARD_PAGES - len(self._pages)) * self.page_blocks

    def _spans(self, first: int, end: int) -> Iterator[tuple[int, int, int]]:
        """Each page of a range, with the range's ends inside it."""
        per_page = self.page_blocks
        for number in range(first // per_page, (end - 1) // per_page + 1):
            base = number * per_page
            yield number, max(first - base, 0), min(end - base, per_page)

    def write(self, first: int, data: memoryview) -> None:
        size, per_page = self._size, self.page_blocks
        block, end = first, first + len(data) // size
        while block < end:
            number, low = divmod(block, per_page)
            page = self._pages.get(number)
            if page is None:
                if len(self._pages) >= HARD_PAGES:
                    break
                page = self._spare.pop() if self._spare else _Page(per_page, size)
                self._pages[number] = page
            count, at = min(end - block, per_page - low), (block - first) * size
            page.memory[low * size : (low + count) * size] = data[at : at + count * size]
            page.held[low : low + count] = _ONES[:count]
            self._touched.add(number)
            block += count
        self._store.blocks.fill(first, block, HAS)

    def take_touched(self, now: float) -> list[tuple[int, int]]:
        """The ranges of blocks in which some have come since the last call."""
        touched, self._touched = sorted(self._touched), set()
        for number in touched:
            if (page := self._pages.get(number)) and page.unsaved_since is None:
                page.unsaved_since = now
        return [(n * self.page_blocks, (n + 1) * self.page_blocks) for n in touched]

    def read(self, block: int) -> Buffer | None:
        number, at = divmod(block, self.page_blocks)
        page = self._pages.get(number)
        if page and page.held[at]:
            return page.memory[at * self._size : (at + 1) * self._size]
        if self._spool and self._spool.holds(number, at):
            return self._spool.read(number, at, at + 1)
        return None

    def gather(self, first: int, end: int, length: int) -> list[Buffer]:
        """The first `length` bytes of blocks that are all held, valid until they are released."""
        parts: list[Buffer] = []
        size = self._size
        for number, low, high in self._spans(first, end):
            page = self._pages.get(number)
            if page and page.held.find(0, low, high) < 0:
                parts.append(page.memory[low * size : high * size])
                continue
            assert self._spool
            part = bytearray(self._spool.read(number, low, high))
            for start, stop in runs(page.held, low, high) if page else ():
                assert page
                newer = page.memory[start * size : stop * size]
                part[(start - low) * size : (stop - low) * size] = newer
            parts.append(part)
        parts[-1] = parts[-1][: len(parts[-1]) - ((end - first) * size - length)]
        return parts

    def release(self, first: int, end: int) -> None:
        for number, low, high in self._spans(first, end):
            if page := self._pages.get(number):
                page.held[low:high] = bytes(high - low)
                if 1 not in page.held:
                    self._free(number)
            if self._spool:
                self._spool.release(number, low, high)

    def _free(self, number: int) -> None:
        page = self._pages.pop(number)
        page.held[:], page.unsaved_since = bytes(self.page_blocks), None
        self._spare.append(page)

    def recall(self, first: int, end: int) -> None:
        """Mark as held what an earlier run of this receiver has left in the spool."""
        for number, low, high in self._spans(first, end):
            base = number * self.page_blocks
            for start, stop in self._spool.runs(number, low, high) if self._spool else ():
                self._store.blocks.fill(base + start, base + stop, HAS)

    def due(self, now: float) -> Saving:
        """The pages to save: those that have waited long, and any that do not fit."""
        spool, saving, excess = self._spool, [], len(self._pages) - SOFT_PAGES
        if not spool:
            return []
        # Repairs serve the oldest wants first, so the highest pages are needed last.
        surplus = sorted(self._pages)[-excess - SOFT_PAGES // 8 :] if excess > 0 else []
        for number, page in list(self._pages.items()):
            since = page.unsaved_since
            if number in surplus and spool.covers(number, page.held):
                self._free(number)
            elif number in surplus or (since is not None and now - since >= _SAVE_AFTER):
                page.unsaved_since = None
                if spool.reserve(number):
                    saving.append((number, page.memory, bytes(page.held)))
                elif number in surplus:
                    self._give_up(number)
        return saving

    def _give_up(self, number: int) -> None:
        base = number * self.page_blocks
        for start, stop in runs(self._pages[number].held, 0, self.page_blocks):
            self._store.blocks.fill(base + start, base + stop, WANTS)
        self._store.rejected += 1  # so that the decoder forgets them too
        self._free(number)
