"""One stripe at a receiver: gathers its packets, decodes its groups and checks its digest."""

import mmap

import numpy as np
from blake3 import blake3
from numpy.typing import NDArray

from idnc_net.coding.linear import Decoder
from idnc_net.protocol.one_way.packets import DIGEST_SIZE, INDEX_SIZE, StripeName, groups_for
from idnc_net.protocol.wire.headers import Buffer

# Rows kept beyond a group's need. All of them are dependent once in 256**5 times.
_SPARE_ROWS = 4
# About a millisecond of hashing.
_HASH_BYTES = 2 << 20


class Stripe:
    def __init__(self, name: StripeName, block_size: int) -> None:
        self.name = name
        self.verified = self.damaged = False
        self.unsaved: list[int] = []  # the packets that the spool does not have
        # Pages count only once touched, so a stripe that a stranger makes up costs next to nothing.
        self.memory = memoryview(mmap.mmap(-1, name.blocks * block_size, mmap.MAP_PRIVATE))
        self.held = bytearray(name.blocks)
        self._size = block_size
        self._groups = groups = groups_for(name.blocks)
        # How many more packets each group needs, if none of those it has is dependent.
        self._lacking = [len(range(group, name.blocks, groups)) for group in range(groups)]
        self._rows: list[dict[int, bytes]] = [{} for _ in range(groups)]
        self._decoders: dict[int, Decoder] = {}  # of groups that turned out to need more
        self._unsolved = set(range(groups))
        self._hasher, self._hashed = blake3(), 0

    @property
    def lacking(self) -> int:
        return sum(max(0, self._lacking[group]) for group in self._unsolved)

    @property
    def footprint(self) -> int:
        return len(self.memory) + sum(map(len, self._rows)) * self._size

    def add(self, index: int, payload: Buffer) -> bool:
        """False if the packet is of no use."""
        group = index % self._groups
        if index < self.name.blocks:
            if self.held[index]:
                return False
            self.memory[index * self._size : (index + 1) * self._size] = payload
            self.held[index] = 1
        elif self._lacking[group] <= -_SPARE_ROWS or index in self._rows[group]:
            return False
        elif group not in self._decoders:
            self._rows[group][index] = bytes(payload)
        if group in self._decoders:
            if not self._add_exactly(group, index, payload):
                return False
        else:
            self._lacking[group] -= 1
        self.unsaved.append(index)
        return True

    def _add_exactly(self, group: int, index: int, payload: Buffer) -> bool:
        decoder, useful = self._decoders[group], True
        if index < self.name.blocks:
            decoder.add_block(index // self._groups)
        elif useful := bool(decoder.add_rows([index], self._width(group), [payload])):
            self._rows[group][index] = bytes(payload)
        self._lacking[group] = decoder.lacking
        return useful

    def _width(self, group: int) -> int:
        return len(range(group, self.name.blocks, self._groups))

    def work(self) -> bool:
        """Decode one group, or hash one piece. False if there was nothing to do."""
        for group in self._unsolved:
            if self._lacking[group] <= 0:
                self._solve(group)
                return True
        if self._unsolved or self.verified or self.damaged:
            return False
        self._hasher.update(self.memory[self._hashed : self._hashed + _HASH_BYTES])
        self._hashed += _HASH_BYTES
        if self._hashed >= len(self.memory):
            self.verified = self._hasher.digest(DIGEST_SIZE) == self.name.digest
            self.damaged = not self.verified
        return True

    def _solve(self, group: int) -> None:
        held = np.frombuffer(self.held, np.uint8)[group :: self._groups]
        if not held.all():
            decoder = self._decoders.get(group) or self._start_decoder(group, held == 0)
            if decoder.lacking:
                self._decoders[group], self._lacking[group] = decoder, decoder.lacking
                return
            blocks = np.frombuffer(self.memory, np.uint8).reshape(-1, self._size)
            members = blocks[group :: self._groups]
            holes, found = decoder.solve([np.ascontiguousarray(members)])
            members[holes] = found
            held[:] = 1
        self._unsolved.remove(group)
        self._decoders.pop(group, None)
        self._lacking[group] = -_SPARE_ROWS

    def _start_decoder(self, group: int, missing: NDArray[np.bool_]) -> Decoder:
        decoder = Decoder(np.flatnonzero(missing).tolist(), self._size)
        rows = self._rows[group]
        decoder.add_rows(list(rows), len(missing), list(rows.values()))
        return decoder

    def records(self, count: int) -> bytes:
        """The oldest unsaved packets, each as its index and its payload."""
        parts: list[Buffer] = []
        for index in self.unsaved[:count]:
            payload: Buffer = self.memory[index * self._size : (index + 1) * self._size]
            parts += index.to_bytes(INDEX_SIZE), payload or self._rows[index % self._groups][index]
        return b"".join(parts)

    def restore(self, records: bytes) -> None:
        view, step = memoryview(records), INDEX_SIZE + self._size
        for at in range(0, len(view), step):
            self.add(int.from_bytes(view[at : at + INDEX_SIZE]), view[at + INDEX_SIZE : at + step])
        self.unsaved.clear()
