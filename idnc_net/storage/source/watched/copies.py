"""Keeps a version's most changeable files in memory, so that it can be served after they change."""

import os
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress

from idnc_net.storage.disk import Cancellation, closing
from idnc_net.storage.source.origin import Origin

# For the smallest files, and for those that changed last: bytes in all, and of one file.
_SMALL, _RECENT = (4 << 20, 64 << 10), (16 << 20, 8 << 20)
# A file that has rested for an hour is unlikely to change within the next transfer.
_RECENT_NS = 3600 * 10**9
# Opening a file costs as much as reading this much, which bounds their number.
_LEAST_COST = 4096


def _within(sizes: Iterable[tuple[bytes, int]], room: int, largest: int) -> Iterator[bytes]:
    for path, size in sizes:
        if 0 < size <= largest and (cost := max(size, _LEAST_COST)) <= room:
            room -= cost
            yield path


def _read(origin: Origin) -> bytes | None:
    with suppress(OSError), closing(os.open(origin.path, os.O_RDONLY | os.O_NONBLOCK)) as file:
        data = os.pread(file, origin.signature[0], 0)
        if len(data) == origin.signature[0] and origin.matches(os.fstat(file)):
            return data
    return None


def add_copies(
    origins: dict[bytes, Origin], before: Mapping[bytes, Origin], cancellation: Cancellation
) -> None:
    """Unchanged files share their copies with the version `before`."""
    sizes = {path: origin.signature[0] for path, origin in origins.items()}
    now = time.time_ns()
    ages = {path: now - origin.signature[2] for path, origin in origins.items()}
    smallest = sorted(sizes, key=sizes.__getitem__)
    newest = sorted((path for path in ages if ages[path] < _RECENT_NS), key=ages.__getitem__)
    for ranked, limits in ((smallest, _SMALL), (newest, _RECENT)):
        for path in _within(((path, sizes[path]) for path in ranked), *limits):
            cancellation.check()
            origin, old = origins[path], before.get(path)
            if origin.copy is None:
                copy = old.copy if old and old.state == origin.state else None
                origins[path] = origin._replace(copy=copy or _read(origin))
