"""Instant decoding: a packet gives its receiver one new block at once, or is discarded."""

from collections import OrderedDict
from collections.abc import Sequence
from itertools import groupby

from idnc_net.coding.xor import xor_blocks
from idnc_net.protocol import wire
from idnc_net.protocol.blockmap import HAS, LACKS, WANTS
from idnc_net.protocol.ports import Store
from idnc_net.protocol.wire import Buffer, Malformed


class Decoder:
    def __init__(self, store: Store, block_size: int, side_bytes: int) -> None:
        self.received = 0  # wanted blocks taken from the network
        self._store = store
        self._block_size = block_size
        self._side_blocks = side_bytes // block_size
        self._side: OrderedDict[int, bytes] = OrderedDict()

    def take_data(self, first: int, payloads: Sequence[Buffer]) -> None:
        count = len(payloads)
        if len(payloads[0]) != self._block_size:
            raise Malformed("wrong block size")
        states = self._store.blocks.states(first, count)
        if states.count(WANTS) == count:
            self._keep(WANTS, first, payloads)
            return
        at = 0
        for state, run in groupby(states):
            end = at + len(list(run))
            self._keep(state, first + at, payloads[at:end])
            at = end

    def take_coded(self, body: Buffer) -> None:
        names = wire.unpack_names(body[: -self._block_size])
        state_of = self._store.blocks.get
        missing = [block for block in names if state_of(block) != HAS]
        if len(missing) != 1 or (state := state_of(missing[0])) not in (WANTS, LACKS):
            return
        side, read = self._side, self._store.read
        parts = [side.get(block) or read(block) for block in names if block != missing[0]]
        self._keep(state, missing[0], [xor_blocks([body[-self._block_size :], *parts])])

    def drop_side(self, keep: int = 0) -> None:
        """Forget the oldest side information. The next report tells the sender."""
        while len(self._side) > keep:
            block, _ = self._side.popitem(last=False)
            self._store.blocks.fill(block, block + 1, LACKS)

    def _keep(self, state: int, first: int, payloads: Sequence[Buffer]) -> None:
        if state == WANTS:
            self.received += len(payloads)
            self._store.write(first, payloads)
        elif state == LACKS and self._side_blocks:
            self._side.update(enumerate(map(bytes, payloads), first))
            self._store.blocks.fill(first, first + len(payloads), HAS)
            self.drop_side(self._side_blocks)
