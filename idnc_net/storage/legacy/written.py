"""What a journal of format 1 says is written, so that format 2 need not fetch it again."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence

from idnc_net.protocol.wire.headers import MAX_BLOCK_SIZE, MIN_BLOCK_SIZE
from idnc_net.storage.format import manifest, records
from idnc_net.storage.format.catalog import Extent, cut_extents
from idnc_net.storage.format.journal import Journal
from idnc_net.storage.format.manifest import Entry
from idnc_net.storage.legacy.layout import Layout


class Written:
    """Hashes find whole chunks. This is for the bytes between the holes of the others."""

    def __init__(self, journal: Journal, entries: Sequence[Entry]) -> None:
        same = journal.transfer == records.digest(manifest.pack(entries))
        size = min(MAX_BLOCK_SIZE, max(MIN_BLOCK_SIZE, journal.block_size))
        self._held = sorted(journal.held) if same and size == journal.block_size else []
        self._layout = Layout(entries, size, 0)

    def _covers(self, extent: Extent) -> bool:
        layout = self._layout
        base = layout.first_blocks[extent.file] - layout.data_start
        first = base + extent.offset // layout.block_size
        last = base + (extent.offset + extent.length - 1) // layout.block_size
        index = bisect_right(self._held, first, key=lambda run: run[0])
        return index > 0 and last < self._held[index - 1][1]

    def blocks(self, extents: list[Extent], size: int) -> Iterator[tuple[int, list[Extent]]]:
        """Which blocks of a stored frame are written, and where they lie."""
        total = sum(extent.length for extent in extents) if self._held else 0
        for index, start in enumerate(range(0, total, size)):
            parts = cut_extents(extents, start, start + size)
            if all(map(self._covers, parts)):
                yield index, parts
