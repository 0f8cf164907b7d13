# cython: boundscheck=False, wraparound=False
"""The compiled twins of the two loops in `chunk_loops`. Each releases the GIL once."""

from libc.stdint cimport int64_t, uint8_t, uint32_t

import numpy as np

cdef extern from "_digests.h":
    int widest_lanes()
    int digest_spans(const uint8_t *, const int64_t *, size_t, int, size_t, uint8_t *) nogil

cdef enum:
    WINDOW = 32

LANES = widest_lanes()


cdef Py_ssize_t next_cut(
    const uint8_t *data, Py_ssize_t shortest, Py_ssize_t end, const uint32_t *gear, uint32_t below
) noexcept nogil:
    cdef uint32_t rolling = 0, between
    cdef Py_ssize_t at
    if end <= shortest:
        return end
    for at in range(shortest - WINDOW, shortest - 1):
        rolling = 2 * rolling + gear[data[at]]
    at = shortest - 1
    while at + 2 <= end:  # two bytes a step, so that a step waits for only one addition
        between = 2 * rolling + gear[data[at]]
        rolling = 4 * rolling + (2 * gear[data[at]] + gear[data[at + 1]])
        if between < below:
            return at + 1
        if rolling < below:
            return at + 2
        at += 2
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
