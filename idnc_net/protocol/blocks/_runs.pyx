"""The compiled twins of the loops in `runs`."""

from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.string cimport memcmp, memcpy

cdef enum:
    RUN_SIZE = 8
    STRIDE = 32


def find_runs(bytearray page not None, int64_t low, int64_t high, int64_t base):
    high = min(high, len(page))
    if not 0 <= low < high:
        raise ValueError("the range is empty")
    cdef const uint8_t *cells = <const uint8_t *><char *>page
    cdef list ends = []
    cdef bytearray states = bytearray()
    cdef int64_t at = low  # on a 32-bit host, Cython would narrow `base + at` to a Py_ssize_t
    while at < high:
        states.append(cells[at])
        at += 1
        while at + STRIDE <= high and not memcmp(cells + at - 1, cells + at, STRIDE):
            at += STRIDE
        while at < high and cells[at] == cells[at - 1]:
            at += 1
        ends.append(base + at)
    return ends, bytes(states)


def pack_runs(list ends not None, bytes states not None):
    if len(ends) != len(states):
        raise ValueError("each run needs an end and a state")
    cdef int64_t start = 0, end
    cdef Py_ssize_t count = 0, taken = 0, at
    cdef uint64_t run
    cdef int plane
    for end in ends:
        count += end > start
        start = end
    planes = PyBytes_FromStringAndSize(NULL, count * RUN_SIZE)
    cdef uint8_t *out = <uint8_t *>PyBytes_AS_STRING(planes)
    start = 0
    for at in range(len(states)):
        end = ends[at]
        if end > start and taken < count:
            run = <uint64_t>(end - start) << 2 | <uint8_t>states[at]
            for plane in range(RUN_SIZE):
                out[plane * count + taken] = run >> 8 * plane & 0xFF
            taken += 1
        start = end
    return planes


def unpack_runs(bytes planes not None, uint64_t limit):
    cdef Py_ssize_t count = len(planes) // RUN_SIZE, at
    if len(planes) % RUN_SIZE:
        raise ValueError("the planes differ in length")
    ends = PyBytes_FromStringAndSize(NULL, count * RUN_SIZE)
    states = PyBytes_FromStringAndSize(NULL, count)
    cdef const uint8_t *cells = planes
    cdef uint64_t run, end = 0
    cdef int plane
    for at in range(count):
        run = 0
        for plane in range(RUN_SIZE):
            run |= <uint64_t>cells[plane * count + at] << 8 * plane
        if not 0 < run >> 2 <= limit:
            raise ValueError("a run is empty or too long")
        end += run >> 2
        memcpy(PyBytes_AS_STRING(ends) + at * RUN_SIZE, &end, RUN_SIZE)
        PyBytes_AS_STRING(states)[at] = run & 3
    return ends, states
