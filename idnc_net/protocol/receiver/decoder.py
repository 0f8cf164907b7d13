"""Instant decoding: a packet gives its receiver one new block at once, or is discarded."""

from collections import OrderedDict
from collections.abc import Sequence
from contextlib import suppress
from itertools import groupby

from idnc_net.coding.xor import xor_blocks
from idnc_net.protocol.blockmap import HAS, LACKS, WANTS
from idnc_net.protocol.contracts import Store, Unreadable
from idnc_net.protocol.receiver.cache import Absorbed, Cache
from idnc_net.protocol.wire.headers import Buffer


class Decoder:
    def __init__(
        self, store: Store, cache: Cache, block_size: int, side_bytes: int, data_start: int = 0
    ) -> None:
        self.received = 0  # wanted data blocks taken from the network
        self._data_start = data_start
        self._store = store
        self._cache = cache
        self._size = block_size
        self._side_blocks = side_bytes // block_size
        self._side: OrderedDict[int, bytes] = OrderedDict()  # unwanted blocks, oldest first

    def take(self, absorbed: Absorbed, datagrams: Sequence[Buffer]) -> None:
        """Keep what the cache has gained, and try what it could not decode against the store."""
        states_of = self._store.blocks.states
        for first, count in absorbed.blocks:
            states = states_of(first, count)
            if states.count(WANTS) == count:
                self._keep(WANTS, first, count)
                continue
            for state, run in groupby(states):
                count = len(list(run))
                self._keep(state, first, count)
                first += count
        for position, names in absorbed.undecoded:
            self._decode(names, datagrams[position][-self._size :])

    def _decode(self, names: list[int], payload: Buffer) -> None:
        state_of = self._store.blocks.get
        missing = [block for block in names if state_of(block) != HAS]
        if len(missing) == 1:
            with suppress(Unreadable):
                parts = [self._held(block) for block in names if block != missing[0]]
                self.keep(missing[0], xor_blocks([payload, *parts]))

    def _held(self, block: int) -> Buffer:
        if self._cache.holds(block, 1):
            return self._cache.view(block, 1)
        return self._side.get(block) or self._store.read(block)

    def read(self, first: int, count: int) -> Buffer:
        """Blocks that are not held may be anything. May raise Unreadable."""
        states = self._store.blocks.states(first, count)
        if self._cache.holds(first, count, states):
            return self._cache.view(first, count)
        blank = bytes(self._size)
        return b"".join(
            bytes(self._held(block)) if state == HAS else blank
            for block, state in enumerate(states, first)
        )

    def keep(self, block: int, data: Buffer) -> None:
        """Take a block that has been decoded."""
        self._cache.remember(block, data)
        self._keep(self._store.blocks.get(block), block, 1)

    def _keep(self, state: int, first: int, count: int) -> None:
        if state == WANTS:
            store = self._store
            store.write(first, self._cache.view(first, count))
            if store.room == 0:  # it may have refused some
                self._cache.forget(first, count)
            if first >= self._data_start:
                self.received += count
        elif state == LACKS and self._side_blocks:
            for block in range(first, first + count):
                self._side[block] = bytes(self._cache.view(block, 1))
            self._store.blocks.fill(first, first + count, HAS)
            self._drop_side(self._side_blocks)
        elif state != HAS:  # were it to stay cached, an XOR could never deliver it
            self._cache.forget(first, count)

    def distrust(self) -> None:
        """A hash has failed. What no hash covers may be the cause, so it goes."""
        self._cache.clear()
        self._drop_side(0)

    def _drop_side(self, keep: int) -> None:
        """The next report tells the sender."""
        while len(self._side) > keep:
            block, _ = self._side.popitem(last=False)
            self._store.blocks.fill(block, block + 1, LACKS)
