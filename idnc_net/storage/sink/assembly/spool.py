"""Pages of blocks whose frames are not whole yet, in a file beside the partial data.

Each slot says which blocks of which transfer it holds, so a restarted receiver finds them again.
A slot is the header, a byte for each block that is 1 if it is there, and the page: the largest
power of two of blocks that fits 400 KiB. Another run of the sender makes other frames, and has
another digest, that of its outline's body.
Nothing is synced: a frame's hash judges its blocks, wherever they have been.
"""

import os
import struct
from collections.abc import Iterator
from contextlib import suppress
from itertools import filterfalse
from typing import NamedTuple

from idnc_net.protocol.decoding.cache import runs
from idnc_net.protocol.wire.headers import Buffer
from idnc_net.storage.disk import closing, write_at
from idnc_net.storage.sink.staging import BLOCKS, FRAMES, SCRATCH, Staging

_HEADER = struct.Struct("!32sIQ")  # the transfer's digest, the block size, the page's number
# About 700 MB, and at most a share of the free space. What does not fit is fetched again.
_MAX_SLOTS = 2048
_SPACE_SHARE = 8


class SpoolShape(NamedTuple):
    transfer: bytes
    block_size: int
    page_blocks: int


class PageSpool:
    def __init__(self, staging: Staging, shape: SpoolShape) -> None:
        self.blocks = 0  # how many it holds
        self._staging = staging
        self._identity = shape.transfer, shape.block_size
        self._size, self._page_blocks = shape.block_size, shape.page_blocks
        self._slot_size = _HEADER.size + shape.page_blocks * (1 + shape.block_size)
        self._slots: dict[int, tuple[int, bytearray]] = {}  # by page: the slot, and what it holds
        self._descriptor: int | None = None
        with suppress(FileNotFoundError), closing(staging.open(BLOCKS, os.O_RDWR)) as descriptor:
            self._load(descriptor)
            self._descriptor = os.dup(descriptor) if self._slots else None
        disk = os.fstatvfs(staging.descriptor)
        fitting = disk.f_bavail * disk.f_frsize // _SPACE_SHARE // self._slot_size
        used = {slot for slot, _ in self._slots.values()}
        self._free = list(filterfalse(used.__contains__, reversed(range(min(_MAX_SLOTS, fitting)))))

    def _load(self, descriptor: int) -> None:
        for slot in range(min(_MAX_SLOTS, os.fstat(descriptor).st_size // self._slot_size)):
            head = os.pread(descriptor, _HEADER.size + self._page_blocks, slot * self._slot_size)
            *identity, page = _HEADER.unpack_from(head)
            if tuple(identity) == self._identity and page not in self._slots:
                self._slots[page] = slot, bytearray(byte == 1 for byte in head[_HEADER.size :])
                self.blocks += self._slots[page][1].count(1)

    def _offset(self, slot: int, block: int) -> int:
        return slot * self._slot_size + _HEADER.size + self._page_blocks + block * self._size

    def holds(self, page: int, block: int) -> bool:
        return page in self._slots and bool(self._slots[page][1][block])

    def runs(self, page: int, low: int, high: int) -> Iterator[tuple[int, int]]:
        return runs(self._slots[page][1] if page in self._slots else b"", low, high)

    def lacks(self, page: int, held: bytes) -> int:
        """How many of these blocks are not saved."""
        saved = self._slots[page][1] if page in self._slots else b""
        return (int.from_bytes(held) & ~int.from_bytes(saved)).bit_count()

    def reserve(self, page: int) -> bool:
        if page not in self._slots and self._free:
            self._slots[page] = self._free.pop(), bytearray(self._page_blocks)
        return page in self._slots

    def _file(self) -> int:
        """Another transfer's file stays until this one saves a page, and can be read on."""
        if self._descriptor is None:
            folder = self._staging.descriptor
            for name in (FRAMES, BLOCKS):
                with suppress(FileNotFoundError):
                    os.rename(name, SCRATCH + name, src_dir_fd=folder, dst_dir_fd=folder)
                    os.unlink(SCRATCH + name, dir_fd=folder)
            self._descriptor = self._staging.open(BLOCKS, os.O_RDWR | os.O_CREAT)
        return self._descriptor

    def save(self, page: int, memory: memoryview, held: bytes) -> None:
        (slot, saved), size = self._slots[page], self._size
        whole = [(0, self._page_blocks)]
        for low, high in whole if _within(saved, held) else runs(held, 0, self._page_blocks):
            write_at(self._file(), memory[low * size : high * size], self._offset(slot, low))
        both = (int.from_bytes(saved) | int.from_bytes(held)).to_bytes(self._page_blocks)
        head = _HEADER.pack(*self._identity, page) + both
        write_at(self._file(), head, slot * self._slot_size)
        self.blocks += both.count(1) - saved.count(1)
        saved[:] = both

    def read(self, page: int, low: int, high: int) -> Buffer:
        start = (page * self._page_blocks + low) * self._size
        return self.read_bytes(start, start + (high - low) * self._size)

    def held_bytes(self, start: int, end: int) -> Iterator[tuple[int, int]]:
        """Which of these bytes it holds, counted from block 0. No range spans two pages."""
        size, page_bytes = self._size, self._size * self._page_blocks
        for page in range(start // page_bytes, (end - 1) // page_bytes + 1):
            base = page * page_bytes
            blocks = max(0, start - base) // size, -(-min(end - base, page_bytes) // size)
            for low, high in self.runs(page, *blocks):
                yield max(start, base + low * size), min(end, base + high * size)

    def read_bytes(self, start: int, end: int) -> bytes:
        page, at = divmod(start, self._size * self._page_blocks)
        offset = self._offset(self._slots[page][0], 0) + at
        return os.pread(self._file(), end - start, offset).ljust(end - start, b"\0")

    def release(self, page: int, low: int, high: int) -> None:
        if page in self._slots:
            slot, saved = self._slots[page]
            self.blocks -= saved.count(1, low, high)
            saved[low:high] = bytes(high - low)
            if 1 not in saved:
                del self._slots[page]
                self._free.append(slot)

    def close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None


def _within(some: bytes | bytearray, others: bytes | bytearray) -> bool:
    return not int.from_bytes(some) & ~int.from_bytes(others)
