"""Runs of zeros arrive as holes. Where the source has none, they get blocks, as swap needs."""

import os
from collections.abc import Callable, Iterator

from idnc_net.storage.format.annex import unpack_holes
from idnc_net.storage.sink.folder.attributes import REFUSALS
from idnc_net.storage.sink.folder.items import Item

# Where a file system cannot allocate, the C library writes. That is done this much at a time.
_STEP = 16 << 20
# In a larger file, blocks that hold no data may hide a hole from the count.
_COUNTABLE = 1 << 20


def may_lack_blocks(item: Item, status: os.stat_result) -> bool:
    known = item.holes is not None and not item.volume.kind.compresses
    return known and (status.st_blocks * 512 < status.st_size or status.st_size > _COUNTABLE)


def _data_ranges(item: Item, size: int) -> Iterator[tuple[int, int]]:
    at = 0
    for start, end in unpack_holes(item.holes or b""):
        yield at, min(start, size)
        at = max(at, min(end, size))
    yield at, size


def allocate(item: Item, descriptor: int, size: int, pulse: Callable[[], None]) -> None:
    try:
        for at, end in _data_ranges(item, size):
            while at < end and (at := os.lseek(descriptor, at, os.SEEK_HOLE)) < end:
                pulse()
                os.posix_fallocate(descriptor, at, min(_STEP, end - at))
                at += _STEP
    except OSError as error:
        if error.errno not in REFUSALS:
            raise


def was_made_sparse(item: Item, old: os.stat_result) -> bool:
    """Whether an older copy has holes that its source lacks."""
    short = old.st_blocks * 512 < old.st_size
    return short and item.holes == b"" and item.volume.kind.whole_blocks
