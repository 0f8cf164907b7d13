"""Random linear coding within a group of blocks.

A repair row is named by a seed, from which both ends derive its coefficients. Above the seed's 32
random bits, a byte says how many in 256 of them are zero.
"""

from collections.abc import Sequence
from math import exp, log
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
# How often thinned rows may all miss one of the blocks that they are for, which costs another row.
_MISSED = 0.01


def thinned_seeds(first: int, count: int, lacking: int) -> list[int]:
    """Consecutive seeds, for rows with as many zeros as a decoder that lacks so many can bear.

    Coding takes time for each coefficient that is not zero, and few are enough to reach every hole.
    """
    zeros = int(256 * exp(log(_MISSED / lacking) / lacking))
    return [zeros << 32 | seed % (1 << 32) for seed in range(first, first + count)]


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
    factors = field.coefficients(np.array(seeds, np.uint64), _COLUMNS[: len(group)])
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
        # For each equation. That of a late block is a row of no width.
        self._seeds: list[int] = []
        self._widths: list[int] = []
        self._payloads: list[bytes] = []
        self._late_blocks: dict[int, int] = {}  # equation: column

    def add_rows(self, seeds: Sequence[int], width: int, payloads: Sequence[Buffer]) -> int:
        """Keep and count those rows over the first `width` columns that tell something new."""
        _check_width(width)
        if len(payloads) != len(seeds) or set(map(len, payloads)) - {self._block_size}:
            raise ValueError("a repair row is as long as a block")
        if not self.lacking:
            return 0
        factors = field.coefficients(np.array(seeds, np.uint64), self._columns)
        if width <= self._columns[-1]:
            factors[:, self._columns >= width] = 0
        useful = self._add(factors)
        self._seeds += [seeds[at] for at in useful]
        self._widths += [width] * len(useful)
        self._payloads += [bytes(payloads[at]) for at in useful]
        return len(useful)

    def add_block(self, column: int) -> bool:
        """Note that a missing block is now held. False if the rows already determined it."""
        position = self._holes.pop(column, None)
        if position is None or not self.lacking:
            return False
        factors = np.zeros((1, len(self._columns)), np.uint8)
        factors[0, position] = 1
        if not self._add(factors):
            return False
        self._late_blocks[len(self._seeds)] = column
        self._seeds.append(0)
        self._widths.append(0)
        self._payloads.append(bytes(self._block_size))
        return True

    def _add(self, factors: Matrix) -> list[int]:
        """The positions of those rows of `factors` that tell something new."""
        useful = field.eliminate(self._basis, self._pivots, len(self._seeds), factors)
        self.lacking -= len(useful)
        return useful

    def solve(self, pieces: Sequence[Buffer | Matrix]) -> tuple[list[int], Matrix]:
        """The holes' columns and blocks. `pieces` are the group, with anything in its holes."""
        if self.lacking:
            raise ValueError(f"{self.lacking} more rows are needed")
        found = np.zeros((len(self._holes), self._block_size), np.uint8)
        if self._holes:
            sums = self._sums([_as_group(piece, self._block_size) for piece in pieces])
            equations = np.argsort(self._pivots)[list(self._holes.values())]
            field.multiply_add(found, self._basis[:, len(self._columns) :][equations], sums)
        return list(self._holes), found

    def _sums(self, pieces: list[Matrix]) -> Matrix:
        """Each equation's right side: its row without the blocks that were held from the start."""
        width = sum(map(len, pieces))
        _check_width(width)
        if max(*self._widths, self._columns.item(-1) + 1) > width:
            raise ValueError("the group is narrower than its rows")
        factors = field.coefficients(np.array(self._seeds, np.uint64), _COLUMNS[:width])
        factors[:, self._columns] = 0
        if min(self._widths) < width:
            factors[_COLUMNS[:width] >= np.array(self._widths)[:, None]] = 0
        for equation, column in self._late_blocks.items():
            factors[equation, column] = 1
        sums = np.frombuffer(bytearray().join(self._payloads), np.uint8).reshape(len(factors), -1)
        at = 0
        for piece in pieces:
            field.multiply_add(sums, np.ascontiguousarray(factors[:, at : at + len(piece)]), piece)
            at += len(piece)
        return sums
