"""The linear repairs that a receiver keeps until they are enough to solve their group."""

from collections.abc import Mapping
from typing import NamedTuple

from idnc_net.coding import linear
from idnc_net.protocol.live.packets import GROUP


class _Row(NamedTuple):
    width: int  # a group that is not full yet has narrower rows
    seed: int
    data: bytes


class KeptRows:
    def __init__(self, blocks: Mapping[int, bytes]) -> None:
        self.groups: dict[int, list[_Row]] = {}  # by their first blocks
        self._blocks = blocks

    def _missing(self, first: int, width: int) -> list[int]:
        return [column for column in range(width) if first + column not in self._blocks]

    def add(self, first: int, width: int, seed: int, data: bytes) -> None:
        row = _Row(width, seed, data)
        if self._missing(first, width):
            rows = self.groups.setdefault(first, [])
            if row not in rows and len(rows) < GROUP:
                rows.append(row)

    def solve(self, first: int) -> list[tuple[int, bytes]]:
        """Blocks that the rows now give, if any. Once those are held, there may be more."""
        rows = [row for row in self.groups.pop(first, ()) if self._missing(first, row.width)]
        found: list[tuple[int, bytes]] = []
        for width in sorted({row.width for row in rows}):
            usable = [row for row in rows if row.width <= width]
            if len(usable) >= len(missing := self._missing(first, width)):
                if found := self._decode(first, width, missing, usable):
                    break
                rows.remove(usable[-1])  # one in 256 says nothing new, and must be asked for again
        if rows:
            self.groups[first] = rows
        return found

    def _decode(
        self, first: int, width: int, missing: list[int], rows: list[_Row]
    ) -> list[tuple[int, bytes]]:
        held = [self._blocks.get(first + column, b"") for column in range(width)]
        size = max(*map(len, held), *(len(row.data) for row in rows))
        decoder = linear.Decoder(missing, size)
        for row in rows:
            decoder.add_rows([row.seed], row.width, [row.data.ljust(size, b"\0")])
        if decoder.lacking:
            return []
        columns, blocks = decoder.solve([b"".join(each.ljust(size, b"\0") for each in held)])
        return [(first + at, block.tobytes()) for at, block in zip(columns, blocks, strict=True)]

    def covered(self, start: int) -> set[int]:
        """The holes that need not be reported: each row stands for the newest that it spans.

        A group that begins before `start` has a block that will never come, and is dropped.
        """
        self.groups = {first: rows for first, rows in self.groups.items() if first >= start}
        covered: set[int] = set()
        for first, rows in self.groups.items():
            for row in sorted(rows):
                holes = {first + column for column in self._missing(first, row.width)} - covered
                covered.update(sorted(holes)[-1:])
        return covered
