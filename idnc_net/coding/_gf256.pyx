# cython: boundscheck=False, wraparound=False
"""The compiled twins of the functions in `gf256`."""

import numpy as np

from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy, memset


cdef extern from "_gf256.h" nogil:
    ctypedef void (*gf_kernel)(
        uint8_t *, const uint8_t *, const uint8_t *, size_t, size_t, size_t
    ) noexcept nogil
    ctypedef struct listed_kernel:
        const char *name
        gf_kernel run
    listed_kernel gf_kernels[]
    int gf_kernel_count
    uint8_t gf_product[256][256]
    uint8_t gf_inverse[256]
    void gf_start()


gf_start()
KERNELS = tuple([gf_kernels[n].name.decode() for n in range(gf_kernel_count)])
cdef gf_kernel kernel = gf_kernels[gf_kernel_count - 1].run


def use(name):
    """Choose among KERNELS, to test or time one. The last is the fastest and the default."""
    global kernel
    kernel = gf_kernels[<int>KERNELS.index(name)].run


def coefficients(const uint64_t[::1] seeds, const uint32_t[::1] columns):
    result = np.empty((seeds.shape[0], columns.shape[0]), np.uint8)
    cdef uint8_t[:, ::1] out = result
    cdef Py_ssize_t row, at
    cdef uint64_t z, seed
    cdef uint8_t kept
    with nogil:
        for row in range(seeds.shape[0]):
            seed = seeds[row]
            for at in range(columns.shape[0]):
                z = (seed << 32 | columns[at]) + 0x9E3779B97F4A7C15ULL
                z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9ULL
                z = (z ^ z >> 27) * 0x94D049BB133111EBULL
                kept = <uint8_t>(((seed >> 32) - 1 - (z >> 24 & 255)) >> 56)  # without a branch
                out[row, at] = <uint8_t>(1 + ((z >> 32) * 255 >> 32)) & kept
    return result


def multiply_add(
    uint8_t[:, ::1] out, const uint8_t[:, ::1] factors, const uint8_t[:, ::1] blocks
):
    cdef size_t rows = out.shape[0], count = blocks.shape[0], size = out.shape[1]
    if (factors.shape[0], factors.shape[1], blocks.shape[1]) != (rows, count, size):
        raise ValueError("the shapes of the matrices do not fit")
    if rows and count and size:
        with nogil:
            kernel(&out[0, 0], &factors[0, 0], &blocks[0, 0], rows, count, size)


def eliminate(
    uint8_t[:, ::1] basis, int64_t[::1] pivots, Py_ssize_t rank, const uint8_t[:, ::1] equations
):
    cdef Py_ssize_t unknowns = pivots.shape[0], at
    cdef uint8_t *row
    shapes = basis.shape[0], basis.shape[1], equations.shape[1]
    if not 0 <= rank <= unknowns or shapes != (unknowns, 2 * unknowns, unknowns):
        raise ValueError("the shapes of the matrices do not fit")
    for at in range(rank):
        if not 0 <= pivots[at] < unknowns:
            raise ValueError("a pivot lies outside the matrix")
    cdef uint8_t *factors = <uint8_t *>malloc(unknowns + 1)
    if not factors:
        raise MemoryError
    useful = []
    try:
        for at in range(equations.shape[0]):
            if rank == unknowns:
                break
            row = &basis[rank, 0]
            memcpy(row, &equations[at, 0], unknowns)
            memset(row + unknowns, 0, unknowns)
            row[unknowns + rank] = 1
            if reduce_row(&basis[0, 0], &pivots[0], unknowns, rank, factors):
                useful.append(at)
                rank += 1
    finally:
        free(factors)
    return useful


cdef bint reduce_row(
    uint8_t *basis, int64_t *pivots, Py_ssize_t unknowns, Py_ssize_t rank, uint8_t *factors
) noexcept nogil:
    cdef Py_ssize_t size = 2 * unknowns, at, pivot = 0
    cdef uint8_t *row = basis + rank * size
    for at in range(rank):
        factors[at] = row[pivots[at]]
    kernel(row, factors, basis, 1, rank, size)
    while pivot < unknowns and not row[pivot]:
        pivot += 1
    if pivot == unknowns:
        return False
    pivots[rank] = pivot
    cdef const uint8_t *scaled = gf_product[gf_inverse[row[pivot]]]
    for at in range(size):
        row[at] = scaled[row[at]]
    for at in range(rank):
        factors[at] = basis[at * size + pivot]
    kernel(basis, factors, row, rank, 1, size)
    return True
