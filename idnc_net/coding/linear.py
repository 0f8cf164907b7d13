"""Random linear coding within a group of blocks.

A repair row is named by a 32-bit seed, from which both ends derive its coefficients.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from idnc_net.coding import gf256, native
from idnc_net.coding.gf256 import Matrix

field = gf256
if native.AVAILABLE and not TYPE_CHECKING:
    from idnc_net.coding import _gf256 as field

Buffer = bytes | bytearray | memoryview

MAX_WIDTH = 4096  # blocks in a group: with all of them missing, a decoder's matrix takes 32 MB
_COLUMNS = np.arange(MAX_WIDTH, dtype=np.uint32)


def _as_group(blocks: Buffer | Matrix, block_size: int) -> Matrix:
    group = np.frombuffer(blocks, np.uint8).reshape(-1, block_size)
    _check_width(len(group))
    return group


def _check_width(width: int) -> None:
    if not 0 < width <= MAX_WIDTH:
        raise ValueError(f"a group has 1 to {MAX_WIDTH} blocks, not {width}")


def encode(blocks: Buffer | Matrix, block_size: int, seeds: Sequence[int]) -> Matrix:
    """A repair row for each seed, from a group's blocks laid end to end."""
    group = _as_group(blocks, block_size)
    factors = field.coefficients(np.array(seeds, np.uint32), _COLUMNS[: len(group)])
    rows = np.zeros((len(seeds), block_size), np.uint8)
    field.multiply_add(rows, factors, group)
    return rows


class Decoder:
    """Finds a group's missing blocks. Until `solve`, it works on coefficients alone."""

    def __init__(self, missing: Sequence[int], block_size: int) -> None:
        columns = sorted(set(missing))
        if columns and not 0 <= columns[0] <= columns[-1] < MAX_WIDTH:
            raise ValueError(f"a group's columns are 0 to {MAX_WIDTH - 1}")
        self.lacking = count = len(columns)  # useful rows or blocks that have yet to come
        self._block_size = block_size
        self._columns = np.array(columns, np.uint32)
        self._holes = {column: position for position, column in enumerate(columns)}
        # Left, the equations in reduced echelon form. Right, how each was made from those given.
        self._basis = np.zeros((count, 2 * count), np.uint8)
        self._pivots = np.zeros(count, np.int64)
        self._rows: dict[int, tuple[int, int]] = {}  # equation: seed and width
        self._payloads = bytearray()
        self._late_blocks: dict[int, int] = {}  # equation: column

    def add_rows(self, seeds: Sequence[int], width: int, payloads: Sequence[Buffer]) -> int:
        """Keep and count those rows over the first `width` columns that tell something new."""
        _check_width(width)
        if len(payloads) != len(seeds) or set(map(len, payloads)) - {self._block_size}:
            raise ValueError("a repair row is as long as a block")
        if not self.lacking:
            return 0
        factors = field.coefficients(np.array(seeds, np.uint32), self._columns)
        if width <= self._columns[-1]:
            factors[:, self._columns >= width] = 0
        useful = self._add(factors)
        for equation, at in useful:
            self._rows[equation] = seeds[at], width
            self._payloads += payloads[at]
        return len(useful)

    def add_block(self, column: int) -> bool:
        """Note that a missing block is now held. False if the rows already determined it."""
        position = self._holes.pop(column, None)
        if position is None or not self.lacking:
            return False
        factors = np.zeros((1, len(self._columns)), np.uint8)
        factors[0, position] = 1
        useful = self._add(factors)
        self._late_blocks.update((equation, column) for equation, _ in useful)
        return bool(useful)

    def _add(self, factors: Matrix) -> list[tuple[int, int]]:
        """For each row of `factors` that tells something new, its equation and its position."""
        rank = len(self._columns) - self.lacking
        useful = field.eliminate(self._basis, self._pivots, rank, factors)
        self.lacking -= len(useful)
        return list(enumerate(useful, rank))

    def solve(self, blocks: Buffer | Matrix) -> list[int]:
        """Fill the holes among the group's blocks in place, and return their columns."""
        if self.lacking:
            raise ValueError(f"{self.lacking} more rows are needed")
        if not self._holes:
            return []
        group = _as_group(blocks, self._block_size)
        count = len(self._columns)
        sums = np.empty((count, self._block_size), np.uint8)
        sums[list(self._rows)] = self._without_held_blocks(group)
        sums[list(self._late_blocks)] = group[list(self._late_blocks.values())]
        recipes = self._basis[np.argsort(self._pivots)[list(self._holes.values())], count:]
        found = np.zeros((len(recipes), self._block_size), np.uint8)
        field.multiply_add(found, np.ascontiguousarray(recipes), sums)
        holes = list(self._holes)
        group[holes] = found
        return holes

    def _without_held_blocks(self, group: Matrix) -> Matrix:
        seeds, widths = np.array(list(self._rows.values()), np.uint32).T.copy()
        if max(widths.max(), self._columns[-1] + 1) > len(group):
            raise ValueError("the group is narrower than its rows")
        columns = _COLUMNS[: len(group)]
        factors = field.coefficients(seeds, columns)
        factors[:, self._columns] = 0
        if widths.min() < len(group):
            factors[columns >= widths[:, None]] = 0
        rows = np.frombuffer(self._payloads, np.uint8).reshape(-1, self._block_size).copy()
        field.multiply_add(rows, factors, group)
        return rows
