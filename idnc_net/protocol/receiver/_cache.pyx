# cython: boundscheck=False, cdivision=True
"""The compiled twin of `cache.portable_absorb`."""

from cpython.buffer cimport PyBUF_SIMPLE, PyBuffer_Release, PyObject_GetBuffer
from libc.stdint cimport int64_t, uint8_t
from libc.string cimport memcmp, memcpy

cdef enum:
    DATA = 1
    CODED = 2
    SEALED = 0x80
    HEADER_SIZE = 18
    NUMBER_SIZE = 6
    MOST_NAMES = 255


cdef int64_t number(const uint8_t *at) noexcept:
    cdef int64_t value = 0
    cdef int i
    for i in range(NUMBER_SIZE):
        value = value << 8 | at[i]
    return value


cdef int read_names(const uint8_t *datagram, Py_ssize_t end, int64_t *names) noexcept:
    """How many blocks the packet names before `end`, or 0 if it is malformed."""
    cdef int kind = datagram[3] & ~SEALED, count = 0, shift = 0
    cdef int64_t block = 0
    cdef Py_ssize_t i
    if kind == DATA and end == HEADER_SIZE + NUMBER_SIZE:
        names[0] = number(datagram + HEADER_SIZE)
        return 1
    if kind != CODED or not datagram[HEADER_SIZE]:
        return 0
    for i in range(HEADER_SIZE + 1, end):
        block += <int64_t>(datagram[i] & 0x7F) << shift
        shift += 7
        if shift > 49 or block >> 48:
            return 0
        if datagram[i] < 0x80:
            if count and block == names[count - 1]:
                return 0
            names[count] = block
            count += 1
            if count == datagram[HEADER_SIZE]:
                return count
            shift = 0
    return 0


cdef class Runs:
    cdef list done
    cdef int64_t first, count

    def __cinit__(self):
        self.done = []

    cdef extend(self, int64_t value, bint may_join):
        if not (may_join and self.count and self.first + self.count == value):
            self.finish()
            self.first = value
        self.count += 1

    cdef list finish(self):
        if self.count:
            self.done.append([self.first, self.count])
        self.count = 0
        return self.done


def absorb(datagrams, Py_ssize_t start, Py_ssize_t size, uint8_t[::1] memory, int64_t[::1] tags):
    cdef Py_ssize_t slots = tags.shape[0], total = len(datagrams), at = start, largest = 0
    cdef Py_ssize_t i, slot, byte
    cdef int count, missing
    cdef int64_t names[MOST_NAMES]
    cdef int64_t block = 0, run_first, run_count
    cdef uint8_t first[12]
    cdef uint8_t decoded[16384]
    cdef const uint8_t *datagram
    cdef const uint8_t *other
    cdef Py_buffer view
    cdef Runs transmissions = Runs(), blocks = Runs()
    undecoded = []
    if not 0 < size <= <Py_ssize_t>sizeof(decoded) or memory.shape[0] < slots * size:
        raise ValueError("the blocks do not fit the cache")
    while at < total:
        PyObject_GetBuffer(datagrams[at], &view, PyBUF_SIMPLE)
        try:
            datagram = <const uint8_t *>view.buf
            if view.len <= HEADER_SIZE + size:
                break
            if at == start:
                memcpy(first, datagram, 12)
            if memcmp(datagram, first, 3) or memcmp(datagram + 4, first + 4, 8):
                break
            count = read_names(datagram, view.len - size, names)
            if not count or (datagram[3] ^ first[3]) & SEALED:
                break
            missing = 0
            for i in range(count if slots else 0):
                # A tag is negative while the caller has yet to see its block.
                if count == 1 or abs(tags[names[i] % slots]) != names[i] + 1:
                    missing += 1
                    block = names[i]
            if missing > 1:
                undecoded.append((at, [names[i] for i in range(count)]))
            elif missing:
                slot = block % slots
                if tags[slot] < 0:
                    break
                other = datagram + view.len - size
                if count > 1:
                    memcpy(decoded, other, size)
                    for i in range(count):
                        if names[i] != block:
                            other = &memory[names[i] % slots * size]
                            for byte in range(size):
                                decoded[byte] ^= other[byte]
                    other = decoded
                memcpy(&memory[slot * size], other, size)
                tags[slot] = -(block + 1)
                blocks.extend(block, slot > 0)
            transmissions.extend(number(datagram + 12), True)
            largest = max(largest, view.len)
            at += 1
        finally:
            PyBuffer_Release(&view)
    for run_first, run_count in blocks.finish():
        for i in range(run_count):
            tags[run_first % slots + i] *= -1
    return at, largest, transmissions.finish(), blocks.finish(), undecoded
