"""The compiled twin of `xor.portable_xor_blocks`."""

from cpython.buffer cimport PyBUF_SIMPLE, PyBuffer_Release, PyObject_GetBuffer
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.string cimport memset


cdef void xor_into(char *target, const char *source, Py_ssize_t size) noexcept:
    cdef Py_ssize_t i
    for i in range(size):
        target[i] ^= source[i]


def xor_blocks(blocks):
    """The XOR of one or more blocks of equal length."""
    cdef Py_buffer view
    cdef Py_ssize_t size = len(blocks[0]) if len(blocks) else -1
    if size < 0:
        raise ValueError("an XOR needs one or more blocks of equal length")
    result = PyBytes_FromStringAndSize(NULL, size)
    cdef char *target = PyBytes_AS_STRING(result)
    memset(target, 0, size)
    for block in blocks:
        PyObject_GetBuffer(block, &view, PyBUF_SIMPLE)
        try:
            if view.len != size:
                raise ValueError("an XOR needs one or more blocks of equal length")
            xor_into(target, <const char *>view.buf, size)
        finally:
            PyBuffer_Release(&view)
    return result
