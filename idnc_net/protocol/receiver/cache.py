"""The blocks that a receiver heard last, and the loop that every data packet goes through.

XORs are nearly always of recent blocks, so most decode here without a read from the store. The
cache only saves time: what a receiver holds and wants is in its block map.
"""

import mmap
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from idnc_net.coding.xor import xor_blocks
from idnc_net.protocol.blockmap import HAS
from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.headers import Buffer, Malformed

__all__ = ["Absorbed", "Cache", "absorb", "portable_absorb"]

Runs = list[list[int]]  # each is [first, count]


class Absorbed(NamedTuple):
    end: int  # the position of the first datagram that was not taken
    largest: int
    transmissions: Runs
    blocks: Runs  # now in the cache; no run wraps around its end
    undecoded: list[tuple[int, list[int]]]  # coded packets that the cache could not decode


def _extend(runs: Runs, number: int, may_join: bool = True) -> None:
    if may_join and runs and sum(runs[-1]) == number:
        runs[-1][1] += 1
    else:
        runs.append([number, 1])


def _names(datagram: Buffer, size: int) -> list[int]:
    kind = datagram[3] & ~headers.SEALED
    if kind == headers.DATA and len(datagram) == headers.DATA_HEADER_SIZE + size:
        return [int.from_bytes(datagram[headers.HEADER_SIZE : headers.DATA_HEADER_SIZE])]
    if kind == headers.CODED:
        return headers.unpack_names(datagram[headers.HEADER_SIZE : -size])
    raise Malformed("not a data packet")


def portable_absorb(
    datagrams: Sequence[Buffer], start: int, size: int, memory: memoryview, tags: memoryview
) -> tuple[int, int, Runs, Runs, list[tuple[int, list[int]]]]:
    """Block b lies in slot b % len(tags), whose tag is then b + 1."""
    first, slots, largest = datagrams[start], len(tags), 0
    transmissions: Runs = []
    blocks: Runs = []
    undecoded = []
    filled: set[int] = set()
    at = start
    while at < len(datagrams):
        datagram = datagrams[at]
        if len(datagram) <= headers.HEADER_SIZE + size or datagram[:3] != first[:3]:
            break
        if datagram[4:12] != first[4:12] or (datagram[3] ^ first[3]) & headers.SEALED:
            break
        try:
            names = _names(datagram, size)
        except Malformed:
            break
        missing = names if slots else []
        if slots and len(names) > 1:
            missing = [block for block in names if tags[block % slots] != block + 1]
        if len(missing) > 1:
            undecoded.append((at, names))
        elif missing:
            block, slot = missing[0], missing[0] % slots
            if slot in filled:
                break  # the caller has yet to see what is there
            others = [other % slots * size for other in names if other != block]
            parts = [datagram[-size:], *(memory[other : other + size] for other in others)]
            memory[slot * size : (slot + 1) * size] = xor_blocks(parts) if others else parts[0]
            tags[slot] = block + 1
            filled.add(slot)
            _extend(blocks, block, slot > 0)
        _extend(transmissions, int.from_bytes(datagram[12 : headers.HEADER_SIZE]))
        largest = max(largest, len(datagram))
        at += 1
    return at, largest, transmissions, blocks, undecoded


try:
    from idnc_net.protocol.receiver._cache import absorb
except ImportError:
    absorb = portable_absorb


class Cache:
    def __init__(self, block_size: int, slots: int) -> None:
        """Without slots, packets are only counted. Memory is taken as the slots are used."""
        self._size, self._slots = block_size, slots
        memory = mmap.mmap(-1, max(1, slots * block_size), mmap.MAP_PRIVATE)
        with suppress(AttributeError, OSError):
            memory.madvise(mmap.MADV_HUGEPAGE)  # or faults cost more than the copying does
        self._memory = memoryview(memory)
        self.clear()

    def clear(self) -> None:
        self._tags = memoryview(bytearray(8 * self._slots)).cast("q")

    def absorb(self, datagrams: Sequence[Buffer], start: int) -> Absorbed:
        """Take data and coded packets from `start` on, while they are sound and of one session."""
        return Absorbed(*absorb(datagrams, start, self._size, self._memory, self._tags))

    def holds(self, first: int, count: int, states: Buffer | None = None) -> bool:
        """Whether `view` gives these blocks; with `states`, at least the held ones among them."""
        start = first % self._slots
        if count == 1:
            return bool(self._tags[start] == first + 1)
        if start + count > self._slots:
            return False
        cached = (
            np.asarray(self._tags[start : start + count]) == np.arange(first, first + count) + 1
        )
        if states is not None:
            cached |= np.frombuffer(states, np.uint8) != HAS
        return bool(cached.all())

    def view(self, first: int, count: int) -> memoryview:
        """A run that `absorb` has just returned."""
        start = first % self._slots * self._size
        return self._memory[start : start + count * self._size]

    def forget(self, first: int, count: int) -> None:
        start = first % self._slots
        self._tags[start : start + count] = memoryview(bytes(8 * count)).cast("q")

    def remember(self, block: int, data: Buffer) -> None:
        self.view(block, 1)[:] = data
        self._tags[block % self._slots] = block + 1
