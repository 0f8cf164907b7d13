"""The loop that every data packet goes through, on its way into the cache's tables."""

from collections.abc import Sequence
from typing import NamedTuple

from idnc_net.coding.xor import xor_blocks
from idnc_net.protocol.blocks.blockmap import HAS, WANTS
from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.headers import Buffer, Malformed

__all__ = [
    "HINTS",
    "IS_HELD",
    "Runs",
    "Tables",
    "absorb",
    "claim",
    "find",
    "pin_wanted",
    "portable_absorb",
]

Runs = list[list[int]]  # each is [first, count]
# Pages this far apart share a hint, and then cost a search of all slots.
HINTS = 1024
# One call's bound, for the compiled loop's arrays.
_MOST_DATAGRAMS = 1024
# Each turns states into flags.
_IS_WANTED, IS_HELD = (bytes(state == each for state in range(256)) for each in (WANTS, HAS))


class Tables(NamedTuple):
    """A slot holds one page. There are at most 256, so that a hint fits a byte."""

    block_size: int
    page_blocks: int
    memory: memoryview
    valid: bytearray  # this and the next two have a flag for each block of each slot
    new: bytearray
    pins: bytearray
    numbers: memoryview  # each slot's page, or -1
    used: memoryview  # the clock when each slot was last written
    hints: bytearray  # the slot that a page was last found in


def find(tables: Tables, page: int) -> int:
    """A page's slot, or -1."""
    numbers = tables.numbers
    if len(numbers) and numbers[slot := tables.hints[page % HINTS]] == page:
        return slot
    pages = numbers.tolist()
    if page not in pages:
        return -1
    slot = tables.hints[page % HINTS] = pages.index(page)
    return slot


def claim(tables: Tables, page: int, clock: int, history: int) -> int:
    """Find a page, or give it a slot. Up to `history` pages stay although nothing pins them."""
    slot, per_page = find(tables, page), tables.page_blocks
    if slot < 0:
        pages = tables.numbers.tolist()
        spare = [
            (tables.used[each], each)
            for each, number in enumerate(pages)
            if number >= 0
            and tables.used[each] != clock
            and tables.pins.find(1, each * per_page, (each + 1) * per_page) < 0
        ]
        if -1 in pages and len(spare) < history:
            slot = pages.index(-1)
        elif spare:
            slot = min(spare)[1]
        else:
            return -1
        tables.numbers[slot], tables.hints[page % HINTS] = page, slot
        tables.valid[slot * per_page : (slot + 1) * per_page] = bytes(per_page)
    tables.used[slot] = clock
    return slot


def _names(datagram: Buffer, size: int) -> list[int]:
    kind = datagram[3] & ~headers.SEALED
    if kind == headers.DATA and len(datagram) == headers.DATA_HEADER_SIZE + size:
        return [int.from_bytes(datagram[headers.HEADER_SIZE : headers.DATA_HEADER_SIZE])]
    if kind == headers.CODED:
        return headers.unpack_names(datagram[headers.HEADER_SIZE : -size])
    raise Malformed("not a data packet")


def _cell(tables: Tables, block: int) -> int:
    """Where a block lies in the tables, or -1."""
    page, within = divmod(block, tables.page_blocks)
    slot = find(tables, page)
    cell = slot * tables.page_blocks + within
    return cell if slot >= 0 and tables.valid[cell] else -1


def portable_absorb(
    datagrams: Sequence[Buffer], start: int, tables: Tables, clock: int, history: int
) -> tuple[int, int, Runs, list[int], list[tuple[int, list[int]]]]:
    first, size, memory, largest = datagrams[start], tables.block_size, tables.memory, 0
    transmissions: Runs = []
    slots: dict[int, None] = {}
    undecoded = []
    at = start
    while at < min(len(datagrams), start + _MOST_DATAGRAMS):
        datagram = datagrams[at]
        if len(datagram) <= headers.HEADER_SIZE + size or datagram[:3] != first[:3]:
            break
        if datagram[4:12] != first[4:12] or (datagram[3] ^ first[3]) & headers.SEALED:
            break
        try:
            names = _names(datagram, size)
        except Malformed:
            break
        cells = [_cell(tables, block) for block in names] if len(names) != 1 else [-1]
        if cells.count(-1) > 1 and len(tables.numbers):
            undecoded.append((at, names))
        elif cells.count(-1) == 1:
            others = [memory[cell * size : (cell + 1) * size] for cell in cells if cell >= 0]
            data = xor_blocks([datagram[-size:], *others]) if others else datagram[-size:]
            page, within = divmod(names[cells.index(-1)], tables.page_blocks)
            slot = claim(tables, page, clock, history)
            cell = slot * tables.page_blocks + within
            if slot >= 0 and not tables.pins[cell]:
                memory[cell * size : (cell + 1) * size] = data
                tables.valid[cell] = tables.new[cell] = 1
                slots[slot] = None
        seq = int.from_bytes(datagram[12 : headers.HEADER_SIZE])
        if transmissions and sum(transmissions[-1]) == seq:
            transmissions[-1][1] += 1
        else:
            transmissions.append([seq, 1])
        largest = max(largest, len(datagram))
        at += 1
    return at, largest, transmissions, list(slots), undecoded


def portable_pin_wanted(
    new: bytearray, pins: bytearray, cells: slice, states: bytearray, start: int
) -> tuple[int, bool]:
    """Flags are handled as long integers, so that a page takes a few steps and not one a block."""
    count = cells.stop - cells.start
    own, fresh = states[start : start + count], int.from_bytes(new[cells])
    wanted = fresh & int.from_bytes(own.translate(_IS_WANTED))
    others = fresh & ~wanted & ~int.from_bytes(own.translate(IS_HELD))
    states[start : start + count] = (int.from_bytes(own) - wanted * (WANTS - HAS)).to_bytes(count)
    pins[cells] = (int.from_bytes(pins[cells]) | wanted).to_bytes(count)
    new[cells] = others.to_bytes(count)
    return wanted.bit_count(), bool(others)


try:
    from idnc_net.protocol.decoding._absorb import absorb, pin_wanted
except ImportError:
    absorb, pin_wanted = portable_absorb, portable_pin_wanted
