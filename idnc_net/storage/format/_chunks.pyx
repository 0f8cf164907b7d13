# cython: boundscheck=False, wraparound=False
"""The compiled twins of the two loops in `chunk_loops`. Each releases the GIL once."""

from cpython.buffer cimport PyBUF_SIMPLE, PyBuffer_Release, PyObject_GetBuffer
from cpython.mem cimport PyMem_Free, PyMem_Malloc
from libc.stdint cimport int64_t, uint8_t, uint32_t
from libc.string cimport memchr

import numpy as np

cdef extern from "_digests.h":
    ctypedef struct Part:
        const uint8_t *data
        int64_t start, end
    int widest_lanes()
    int digest_spans(Part *, const int64_t *, size_t, int, size_t, uint8_t *) nogil

cdef enum:
    WINDOW = 32
    CANDIDATE = 91
    LONG = 3
    EASIER = 16
    STRETCH = 1024

LANES = widest_lanes()


cdef inline bint passes(const uint8_t *last, const uint32_t *gear, int64_t below) noexcept nogil:
    cdef uint32_t total = 0
    cdef int back
    for back in range(WINDOW):
        total += gear[last[-back]] << back
    return total < below


cdef Py_ssize_t next_cut(
    const uint8_t *data, Py_ssize_t shortest, Py_ssize_t end, const uint32_t *gear, uint32_t below
) noexcept nogil:
    cdef uint8_t sums[STRETCH]
    cdef uint8_t total
    cdef const uint8_t *bytes_
    cdef uint8_t *found
    cdef Py_ssize_t at = shortest - 1, count, i
    cdef int back
    while at < end:
        count, bytes_ = min(<Py_ssize_t>STRETCH, end - at), data + at
        for i in range(count):  # the compiler makes vector instructions of this
            total = 0
            for back in range(8):
                total = total + total + bytes_[i + back - 7]
            sums[i] = total
        found = <uint8_t *>memchr(sums, CANDIDATE, count)
        while found:
            i = found - sums
            if passes(bytes_ + i, gear, <int64_t>below * (EASIER if at + i >= LONG * shortest else 1)):
                return at + i + 1
            found = <uint8_t *>memchr(found + 1, CANDIDATE, count - i - 1)
        at += count
    return end


def cut(
    const uint8_t[::1] data, Py_ssize_t shortest, Py_ssize_t longest, const uint32_t[::1] gear,
    uint32_t below
):
    if not WINDOW <= shortest <= longest or gear.shape[0] != 256:
        raise ValueError("impossible settings")
    found = np.empty(data.shape[0] // shortest + 1, np.int64)
    cdef int64_t[::1] lengths = found
    cdef Py_ssize_t at = 0, count = 0, size = data.shape[0]
    with nogil:
        while at < size:
            lengths[count] = next_cut(&data[at], shortest, min(longest, size - at), &gear[0], below)
            at += lengths[count]
            count += 1
    return found[:count].tolist()


def digests(parts, lengths, Py_ssize_t size, int lanes=LANES):
    if lanes not in (4, 8, 16) or lanes > LANES or not 0 < size <= 32:
        raise ValueError("impossible settings")
    cdef tuple buffers = tuple(parts), listed = tuple(lengths)
    cdef Py_ssize_t opened = 0, count = 0, i
    cdef int64_t total = 0, at = 0, length
    cdef int done
    cdef uint8_t *out
    cdef Py_buffer *views = <Py_buffer *>PyMem_Malloc(len(buffers) * sizeof(Py_buffer))
    cdef Part *laid = <Part *>PyMem_Malloc(len(buffers) * sizeof(Part))
    cdef int64_t *spans = <int64_t *>PyMem_Malloc(2 * len(listed) * sizeof(int64_t))
    try:
        if not (views and laid and spans):
            raise MemoryError
        for i in range(len(buffers)):
            PyObject_GetBuffer(buffers[i], &views[i], PyBUF_SIMPLE)
            opened += 1
            laid[i].data, laid[i].start = <const uint8_t *>views[i].buf, total
            total += views[i].len
            laid[i].end = total
        for length in listed:
            if not at - total <= length <= total - at:
                raise ValueError("a chunk lies outside the data")
            if length > 0:
                spans[2 * count], spans[2 * count + 1] = at, length
                count += 1
            at += abs(length)
        result = bytearray(count * size)
        out = <uint8_t *><char *>result
        with nogil:
            done = digest_spans(laid, spans, count, lanes, size, out)
        if not done:
            raise MemoryError
        return bytes(result)
    finally:
        for i in range(opened):
            PyBuffer_Release(&views[i])
        PyMem_Free(views)
        PyMem_Free(laid)
        PyMem_Free(spans)
