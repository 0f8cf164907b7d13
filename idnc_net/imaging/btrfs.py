"""The ranges that a Btrfs uses, by its own tools.

partclone 0.3 is not asked: it calls the root of a snapshot free, and some second copies too. The
extent tree lists all that is allocated, by logical address, and the chunk tree says where each
range of those lies on the disk, once or twice.
"""

import re
from bisect import bisect
from collections.abc import Iterator

from idnc_net.errors import UsageError
from idnc_net.imaging.layout import Range
from idnc_net.imaging.programs import Programs

# The boot area with the first superblock, and the other two superblocks.
_FIXED = [(0, 1 << 20), (1 << 26, (1 << 26) + 4096), (1 << 38, (1 << 38) + 4096)]
_FIELD = re.compile(r"^(\S+)\s+(\d+)$", re.MULTILINE)
_CHUNK = re.compile(r" CHUNK_ITEM (\d+)\) itemoff .*\n\s+length (\d+) .*\n((?:\t\t.*\n)+)")
_COPY = re.compile(r"stripe \d+ devid \d+ offset (\d+)")
_EXTENT = re.compile(rb"\titem \d+ key \((\d+) (EXTENT|METADATA)_ITEM (\d+)\)")
_INSPECT = "btrfs", "inspect-internal"


def _extents(device: str, node_size: int, programs: Programs) -> Iterator[Range]:
    rest = b""
    for piece in programs.stream(*_INSPECT, "dump-tree", "--tree", "extent", device):
        lines, _, rest = (rest + piece).rpartition(b"\n")
        for start, kind, length in _EXTENT.findall(lines):
            yield int(start), int(start) + (int(length) if kind == b"EXTENT" else node_size)


def used_ranges(device: str, programs: Programs) -> tuple[list[Range], int]:
    """Also the file system's size. Raises UsageError if they cannot be known."""
    fields = dict(_FIELD.findall(programs.run(*_INSPECT, "dump-super", device)))
    if fields.get("num_devices") != "1":
        raise UsageError("it spans several devices")
    if fields.get("log_root") != "0":
        raise UsageError("it was not unmounted cleanly")
    listing = programs.run(*_INSPECT, "dump-tree", "--tree", "chunk", device)
    chunks = sorted(
        (int(start), int(start) + int(length), [*map(int, _COPY.findall(details))])
        for start, length, details in _CHUNK.findall(listing)
    )
    runs: list[list[int]] = []  # each one's chunk, start and end
    total = 0
    for start, end in _extents(device, int(fields.get("nodesize", 0)), programs):
        chunk = bisect(chunks, start, key=lambda each: each[0]) - 1
        if chunk >= 0 and end <= chunks[chunk][1] and chunks[chunk][2]:
            total += end - start
            if runs and runs[-1][0] == chunk and runs[-1][2] == start:
                runs[-1][2] = end
            else:
                runs.append([chunk, start, end])
    if str(total) != fields.get("bytes_used") or "dev_item.total_bytes" not in fields:
        raise UsageError("its extents do not add up to what its superblock says")
    used = list(_FIXED)
    for chunk, start, end in runs:
        base, _, copies = chunks[chunk]
        used += [(copy + start - base, copy + end - base) for copy in copies]
    return used, int(fields["dev_item.total_bytes"])
