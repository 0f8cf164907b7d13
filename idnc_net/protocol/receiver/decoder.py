"""Instant decoding: a packet gives its receiver one new block at once, or is discarded.

An XOR of blocks can be undone if all but one of them are held. The cache tries that with the recent
blocks, and this module tries the rest with the store's. A block that is not wanted is kept too, in
a bounded side store, because holding it lets later XORs be decoded.
"""

from collections import OrderedDict
from collections.abc import Sequence
from contextlib import suppress
from itertools import groupby, islice

from idnc_net.coding.xor import xor_blocks
from idnc_net.protocol.blocks.blockmap import HAS, LACKS, WANTS
from idnc_net.protocol.contracts.store import Store, Unreadable
from idnc_net.protocol.decoding.absorbing import IS_HELD
from idnc_net.protocol.decoding.cache import Absorbed, Cache, runs
from idnc_net.protocol.wire.headers import Buffer


class InstantDecoder:
    def __init__(
        self, store: Store, cache: Cache, block_size: int, side_bytes: int, data_start: int = 0
    ) -> None:
        self.received = 0  # wanted data blocks taken from the network
        self._cache = cache
        self._store = store
        self._data_start = data_start
        self._size = block_size
        self._side_blocks = side_bytes // block_size
        self._side: OrderedDict[int, bytes] = OrderedDict()  # unwanted blocks, oldest first

    def take(self, absorbed: Absorbed, datagrams: Sequence[Buffer]) -> None:
        """Keep what the cache has gained, and try what it could not decode against the store."""
        self._take_slots(absorbed.slots)
        for position, names in absorbed.undecoded:
            self._decode(names, datagrams[position][-self._size :])

    def _take_slots(self, slots: list[int]) -> None:
        cache, note_pinned = self._cache, self._store.note_pinned
        for slot in slots:
            page, others = cache.tables.numbers[slot], True
            if note_pinned and page * cache.page_blocks >= self._data_start:
                count, others = cache.pin_wanted(slot, self._store.blocks)
                self.received += count
                note_pinned(page)
            if others:
                self._take_page(*cache.take_new(slot))

    def _take_page(self, first: int, flags: bytes) -> None:
        count = len(flags)
        states = self._store.blocks.states(first, count)
        for low, high in runs(flags, 0, count):
            if states.count(WANTS, low, high) == high - low:
                self._keep(WANTS, first + low, high - low)
                continue
            for state, run in groupby(states[low:high]):
                length = len(list(run))
                self._keep(state, first + low, length)
                low += length

    def _decode(self, names: list[int], payload: Buffer) -> None:
        state_of = self._store.blocks.get
        missing = list(islice((block for block in names if state_of(block) != HAS), 2))
        if len(missing) == 1:
            with suppress(Unreadable):
                parts = [self._held(block) for block in names if block != missing[0]]
                self.keep(missing, xor_blocks([payload, *parts]))

    def _held(self, block: int) -> Buffer:
        return self._cache.get(block, 1) or self._side.get(block) or self._store.read(block)

    def read(self, first: int, count: int) -> list[Buffer]:
        """A piece for each page. Blocks that are not held may be anything. May raise Unreadable."""
        return [self._read_page(*span) for span in self._cache.spans(first, first + count)]

    def _read_page(self, page: int, low: int, high: int) -> Buffer:
        size, start = self._size, page * self._cache.page_blocks + low
        absent = int.from_bytes(self._store.blocks.states(start, high - low).translate(IS_HELD))
        if cached := self._cache.memory_of(page):
            absent &= ~int.from_bytes(cached[1][low:high])
        piece = cached[0][low * size : high * size] if cached else bytes((high - low) * size)
        if not absent:
            return piece
        data = bytearray(piece)
        for begin, end in runs(absent.to_bytes(high - low), 0, high - low):
            for at in range(begin, end):
                data[at * size : (at + 1) * size] = self._held(start + at)
        return data

    def keep(self, blocks: Sequence[int], data: Buffer) -> None:
        """Take ascending blocks that have been decoded, and lie end to end in `data`."""
        self._take_slots(self._cache.add_new(blocks, data))

    def _keep(self, state: int, first: int, count: int) -> None:
        data = self._cache.get(first, count)
        if state == WANTS and data:
            self._store.write(first, data)
            self.received += max(0, min(count, first + count - self._data_start))
        elif state == LACKS and data and self._side_blocks:
            for block, at in enumerate(range(0, len(data), self._size), first):
                self._side[block] = bytes(data[at : at + self._size])
            self._store.blocks.fill(first, first + count, HAS)
            self._drop_side(self._side_blocks)
        elif state != HAS:  # were it to stay cached, an XOR could never deliver it
            self._cache.forget(first, first + count)

    def distrust(self) -> None:
        """A hash has failed. What no hash covers may be the cause, so it goes."""
        self._cache.clear()
        self._drop_side(0)

    def _drop_side(self, keep: int) -> None:
        """The next report tells the sender."""
        while len(self._side) > keep:
            block, _ = self._side.popitem(last=False)
            self._store.blocks.fill(block, block + 1, LACKS)
