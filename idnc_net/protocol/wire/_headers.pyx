# cython: boundscheck=False, cdivision=True
"""The compiled twins of `headers.portable_number_blocks` and `xor_packets.portable_build`."""

from cpython.buffer cimport PyBUF_SIMPLE, PyBuffer_Release, PyObject_GetBuffer
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.stdint cimport int64_t, uint8_t
from libc.string cimport memcpy, memset

cdef enum:
    PREFIX_SIZE = 12
    NUMBER_SIZE = 6
    HEADER_SIZE = 18
    DATA_HEADER_SIZE = 24
    MOST_NAMES = 255
    LONGEST_NAMES = 1 + 7 * MOST_NAMES
    # Far more frames than a window spans. The blocks of any others are read one by one.
    MOST_STRETCHES = 256


cdef inline void put_number(uint8_t *at, int64_t value) noexcept nogil:
    cdef int i
    for i in range(NUMBER_SIZE):
        at[i] = value >> 8 * (NUMBER_SIZE - 1 - i) & 0xFF


def number_blocks(
    bytes prefix not None, int64_t seq, const int64_t[:] blocks, const uint8_t[::1] payloads
):
    cdef Py_ssize_t count = blocks.shape[0], i
    if len(prefix) != PREFIX_SIZE or not count or payloads.shape[0] % count:
        raise ValueError("the payloads are not one for each block")
    cdef Py_ssize_t size = payloads.shape[0] // count
    packets = PyBytes_FromStringAndSize(NULL, count * (DATA_HEADER_SIZE + size))
    cdef uint8_t *at = <uint8_t *>PyBytes_AS_STRING(packets)
    # Releasing the GIL would cost more than the copy: a burst takes a few microseconds.
    for i in range(count):
        memcpy(at, PyBytes_AS_STRING(prefix), PREFIX_SIZE)
        put_number(at + PREFIX_SIZE, seq + i)
        put_number(at + PREFIX_SIZE + NUMBER_SIZE, blocks[i])
        memcpy(at + DATA_HEADER_SIZE, &payloads[i * size], size)
        at += DATA_HEADER_SIZE + size
    return packets


cdef Py_ssize_t put_names(list code, uint8_t *names) except -1:
    """Returns their length, which is at most LONGEST_NAMES."""
    cdef Py_ssize_t length = 1
    cdef int64_t block, previous = 0, distance
    if not 0 < len(code) <= MOST_NAMES:
        raise ValueError("an XOR has 1 to 255 blocks")
    names[0] = len(code)
    for block in code:
        if not previous <= block < 1LL << 8 * NUMBER_SIZE:
            raise ValueError("the blocks do not ascend")
        distance, previous = block - previous, block
        while distance >= 0x80:
            names[length] = distance & 0x7F | 0x80
            distance >>= 7
            length += 1
        names[length] = distance
        length += 1
    return length


cdef inline void xor_into(uint8_t *target, const uint8_t *source, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(size):
        target[i] ^= source[i]


cdef struct Stretch:
    int64_t first, end
    Py_buffer view


cdef int add_block(
    uint8_t *payload, int64_t block, Py_ssize_t size, Stretch *stretches, Py_ssize_t count, read
) except -1:
    cdef Py_buffer view
    cdef Stretch *stretch
    cdef Py_ssize_t i
    for i in range(count):
        stretch = stretches + i
        if stretch.first <= block < stretch.end:
            xor_into(payload, <uint8_t *>stretch.view.buf + (block - stretch.first) * size, size)
            return 0
    PyObject_GetBuffer(read(block, 1), &view, PyBUF_SIMPLE)
    try:
        if view.len != size:
            raise ValueError("a block has the wrong length")
        xor_into(payload, <uint8_t *>view.buf, size)
    finally:
        PyBuffer_Release(&view)
    return 0


def build_xors(
    bytes prefix not None, int64_t seq, list codes not None, Py_ssize_t size, stretches, read
):
    cdef uint8_t names[LONGEST_NAMES]
    cdef Stretch held[MOST_STRETCHES]
    cdef Py_ssize_t width = 0, opened = 0, length
    cdef int64_t block
    if len(prefix) != PREFIX_SIZE or size < 1:
        raise ValueError("impossible settings")
    for code in codes:
        width = max(width, put_names(code, names))
    length = HEADER_SIZE + width + size
    packets = PyBytes_FromStringAndSize(NULL, len(codes) * length)
    cdef uint8_t *at = <uint8_t *>PyBytes_AS_STRING(packets)
    memset(at, 0, len(codes) * length)
    try:
        for first, data in stretches[:MOST_STRETCHES]:
            held[opened].first = first
            PyObject_GetBuffer(data, &held[opened].view, PyBUF_SIMPLE)
            held[opened].end = held[opened].first + held[opened].view.len // size
            opened += 1
        for code in codes:
            memcpy(at, PyBytes_AS_STRING(prefix), PREFIX_SIZE)
            put_number(at + PREFIX_SIZE, seq)
            put_names(code, at + HEADER_SIZE)
            for block in code:
                add_block(at + HEADER_SIZE + width, block, size, held, opened, read)
            at += length
            seq += 1
    finally:
        for length in range(opened):
            PyBuffer_Release(&held[length].view)
    return packets
