# cython: boundscheck=False, wraparound=False
"""The compiled twins of the two loops in `chunk_loops`. Each releases the GIL once."""

from libc.stdint cimport int64_t, uint8_t, uint32_t
from libc.string cimport memchr

import numpy as np

cdef extern from "_digests.h":
    int widest_lanes()
    int digest_spans(const uint8_t *, const int64_t *, size_t, int, size_t, uint8_t *) nogil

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


def digests(const uint8_t[::1] data, spans, Py_ssize_t size, int lanes=LANES):
    if not spans:
        return b""
    cdef const int64_t[:, ::1] rows = np.array(spans, np.int64).reshape(-1, 2)
    cdef Py_ssize_t row, count = rows.shape[0]
    if lanes not in (4, 8, 16) or lanes > LANES or not 0 < size <= 32:
        raise ValueError("impossible settings")
    for row in range(count):
        if rows[row, 0] < 0 or not 0 < rows[row, 1] <= data.shape[0] - rows[row, 0]:
            raise ValueError("a span lies outside the data")
    result = bytearray(count * size)
    cdef uint8_t[::1] out = result
    cdef int done
    with nogil:
        done = digest_spans(&data[0], &rows[0, 0], count, lanes, size, &out[0])
    if not done:
        raise MemoryError
    return bytes(result)
