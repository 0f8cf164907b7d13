"""How much of a file is empty space, found without reading it all."""

import os
from collections.abc import Sequence
from contextlib import suppress

from idnc_net.storage.disk import closing
from idnc_net.storage.format import chunking
from idnc_net.storage.format.manifest import Entry

# One page is read for each of so many bytes, and so few that a spinning disk takes about a second.
_BYTES_A_SAMPLE, _MOST_SAMPLES = 256 << 20, 128
_PAGE = 4096
# Its multiples spread evenly, and fall in step with no layout of a file system.
_GOLDEN_RATIO = (5**0.5 - 1) / 2


def holes(path: bytes, size: int, most: int) -> list[tuple[int, int]]:
    """The start and end of a file's first holes."""
    found: list[tuple[int, int]] = []
    with suppress(OSError), closing(os.open(path, os.O_RDONLY | os.O_NONBLOCK)) as file:
        end = 0
        while end < size and len(found) < most:
            if (start := os.lseek(file, end, os.SEEK_HOLE)) >= size:
                break
            end = start + max(1, chunking.hole_at(file, start, size))
            found.append((start, end))
    return found


def data_bytes(entry: Entry, path: bytes, unused: Sequence[tuple[int, int]]) -> int:
    """About how many bytes are neither unused nor zeros. It errs on the high side."""
    size = entry.size if entry.allocated is None else entry.allocated
    if unused:
        return min(size, entry.size - sum(end - start for start, end in unused))
    samples = min(_MOST_SAMPLES, size // _BYTES_A_SAMPLE)
    if samples < 2:
        return size
    with suppress(OSError), closing(os.open(path, os.O_RDONLY | os.O_NONBLOCK)) as file:
        pages = (int(n * _GOLDEN_RATIO % 1 * (entry.size // _PAGE)) for n in range(1, samples + 1))
        filled = sum(any(os.pread(file, _PAGE, page * _PAGE)) for page in sorted(pages))
        return min(size, entry.size * (filled + 1) // samples)
    return size
