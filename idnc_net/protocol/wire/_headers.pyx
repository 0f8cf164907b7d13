# cython: boundscheck=False, cdivision=True
"""The compiled twin of `headers.portable_number_blocks`."""

from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.stdint cimport int64_t, uint8_t
from libc.string cimport memcpy

cdef enum:
    PREFIX_SIZE = 12
    NUMBER_SIZE = 6
    DATA_HEADER_SIZE = 24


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
