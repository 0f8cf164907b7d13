"""The compiled twins of the two loops in `sealing`. The cipher is still `cryptography`'s."""

from cpython.buffer cimport PyBUF_READ, PyBUF_SIMPLE, PyBuffer_Release, PyObject_GetBuffer
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.string cimport memcmp, memcpy

cdef extern from "Python.h":
    object PyMemoryView_FromMemory(char *memory, Py_ssize_t size, int flags)

cdef enum:
    SEALED = 0x80
    PREFIX_SIZE = 12
    HEADER_SIZE = 18
    NONCE_START = 6
    TAG_SIZE = 16


cdef object apply(cipher, const char *head, Py_ssize_t clear, char *body, Py_ssize_t size):
    nonce = head[NONCE_START:HEADER_SIZE]
    return cipher(nonce, PyMemoryView_FromMemory(body, size, PyBUF_READ), head[:clear])


def seal_all(encrypt, const unsigned char[::1] data, Py_ssize_t size, Py_ssize_t clear):
    if not HEADER_SIZE <= clear <= size or data.shape[0] % size:
        raise ValueError("the datagrams are not whole")
    cdef Py_ssize_t index, count = data.shape[0] // size
    cdef bytes body
    cdef char *source
    sealed = PyBytes_FromStringAndSize(NULL, count * (size + TAG_SIZE))
    cdef char *target = PyBytes_AS_STRING(sealed)
    for index in range(count):
        source = <char *>&data[index * size]
        memcpy(target, source, clear)
        target[3] |= SEALED
        body = apply(encrypt, target, clear, source + clear, size - clear)
        memcpy(target + clear, <char *>body, min(len(body), size - clear + TAG_SIZE))
        target += size + TAG_SIZE
    return sealed


def open_alike(decrypt, datagrams, bytes prefix, list opened):
    cdef Py_buffer view
    cdef char *source
    cdef bytes body
    if len(prefix) != PREFIX_SIZE:
        raise ValueError("not the start of a header")
    while len(opened) < len(datagrams):
        PyObject_GetBuffer(datagrams[len(opened)], &view, PyBUF_SIMPLE)
        try:
            source = <char *>view.buf
            if view.len < HEADER_SIZE or memcmp(source, <char *>prefix, PREFIX_SIZE):
                return
            body = apply(decrypt, source, HEADER_SIZE, source + HEADER_SIZE, view.len - HEADER_SIZE)
            clear = PyBytes_FromStringAndSize(NULL, HEADER_SIZE + len(body))
            memcpy(PyBytes_AS_STRING(clear), source, HEADER_SIZE)
            memcpy(PyBytes_AS_STRING(clear) + HEADER_SIZE, <char *>body, len(body))
            opened.append(clear)
        finally:
            PyBuffer_Release(&view)
