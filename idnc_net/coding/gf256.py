"""Matrices over GF(256) with the polynomial 0x11D: the portable twin of `_gf256`."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

Matrix = NDArray[np.uint8]
POLYNOMIAL = 0x11D


@cache
def _products() -> Matrix:
    factors = np.arange(256)
    table = np.zeros((256, 256), np.int64)
    for value in range(1, 256):
        half = table[value >> 1]
        table[value] = half << 1 ^ (half >> 7) * POLYNOMIAL ^ (value & 1) * factors
    return table.astype(np.uint8)


def coefficients(seeds: NDArray[np.uint64], columns: NDArray[np.uint32]) -> Matrix:
    """A row for each seed. The rule is part of the wire format."""
    z = (seeds[:, None] << 32 | columns) + np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ z >> 30) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ z >> 27) * np.uint64(0x94D049BB133111EB)
    result: Matrix = (1 + ((z >> 32) * 255 >> 32)).astype(np.uint8)
    result[z >> 24 & 255 < seeds[:, None] >> 32] = 0
    return result


def multiply_add(out: Matrix, factors: Matrix, blocks: Matrix) -> None:
    """Add the product of `factors` and `blocks` to `out`."""
    if factors.shape != (len(out), len(blocks)) or blocks.shape[1] != out.shape[1]:
        raise ValueError("the shapes of the matrices do not fit")
    products = _products()
    if len(out) == 1:
        out[0] ^= np.bitwise_xor.reduce(products[factors.T, blocks])
        return
    sums = np.zeros(out.shape[::-1], np.uint8)
    for column, block in zip(factors.T, blocks, strict=True):
        sums ^= products.take(column, axis=1).take(block, axis=0)  # one look-up serves all rows
    out ^= sums.T


def eliminate(basis: Matrix, pivots: NDArray[np.int64], rank: int, equations: Matrix) -> list[int]:
    """Add equations to the `rank` rows of a reduced echelon form. Returns those that were new.

    The right half of `basis` records how each row is made from the equations that were new.
    """
    unknowns, useful = len(pivots), []
    for at, equation in enumerate(equations):
        if rank == unknowns:
            break
        basis[rank, :unknowns], basis[rank, unknowns:] = equation, 0
        basis[rank, unknowns + rank] = 1
        if _reduce_row(basis, pivots, rank):
            useful.append(at)
            rank += 1
    return useful


def _reduce_row(basis: Matrix, pivots: NDArray[np.int64], rank: int) -> bool:
    above, row = basis[:rank], basis[rank : rank + 1]
    multiply_add(row, row[:, pivots[:rank]], above)
    candidates = np.flatnonzero(row[0, : len(pivots)])
    if not len(candidates):
        return False
    pivots[rank] = pivot = candidates[0]
    products = _products()
    row[:] = products[np.argmax(products[row[0, pivot]] == 1)][row]
    multiply_add(above, above[:, [pivot]], row)
    return True
