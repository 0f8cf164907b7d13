# cython: boundscheck=False, cdivision=True
"""The compiled twin of `absorbing.portable_absorb`. It releases the GIL for a large batch."""

from cpython.buffer cimport PyBUF_SIMPLE, PyBUF_WRITABLE, PyBuffer_Release, PyObject_GetBuffer
from libc.stdint cimport int64_t, uint8_t, uint32_t
from libc.string cimport memchr, memcmp, memcpy, memset

cdef enum:
    WANTS = 1  # HAS is 0
    DATA = 1
    CODED = 2
    SEALED = 0x80
    HEADER_SIZE = 18
    NUMBER_SIZE = 6
    MOST_NAMES = 255
    MOST_SLOTS = 256
    MOST_DATAGRAMS = 1024
    LARGEST_BLOCK = 16384
    HINTS = 1024
    TABLES = 7
    # Getting the GIL back can take longer than this many packets do.
    WORTH_RELEASING = 64


cdef struct Cache:
    Py_ssize_t size, per_page, slots, history
    int64_t clock
    uint8_t *memory
    uint8_t *valid
    uint8_t *new
    uint8_t *pins
    int64_t *numbers
    int64_t *used
    uint8_t *hints


cdef struct Batch:
    Py_ssize_t count, taken, largest, touched_count
    const uint8_t *starts[MOST_DATAGRAMS]
    Py_ssize_t lengths[MOST_DATAGRAMS]
    uint8_t undecoded[MOST_DATAGRAMS]
    uint8_t touched[MOST_SLOTS]


cdef int64_t number(const uint8_t *at) noexcept nogil:
    cdef int64_t value = 0
    cdef int i
    for i in range(NUMBER_SIZE):
        value = value << 8 | at[i]
    return value


cdef int read_names(const uint8_t *datagram, Py_ssize_t end, int64_t *names) noexcept nogil:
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


cdef inline Py_ssize_t find(Cache *cache, int64_t page) noexcept nogil:
    cdef Py_ssize_t slot = cache.hints[page % HINTS]
    if slot < cache.slots and cache.numbers[slot] == page:
        return slot
    for slot in range(cache.slots):
        if cache.numbers[slot] == page:
            cache.hints[page % HINTS] = <uint8_t>slot
            return slot
    return -1


cdef Py_ssize_t claim(Cache *cache, int64_t page) noexcept nogil:
    cdef Py_ssize_t slot = find(cache, page), each, unused = -1, spare = 0
    if slot < 0:
        for each in range(cache.slots):
            if cache.numbers[each] < 0:
                unused = each if unused < 0 else unused
            elif cache.used[each] != cache.clock:
                if not memchr(cache.pins + each * cache.per_page, 1, cache.per_page):
                    spare += 1
                    if slot < 0 or cache.used[each] < cache.used[slot]:
                        slot = each
        if unused >= 0 and spare < cache.history:
            slot = unused
        if slot < 0:
            return -1
        cache.numbers[slot] = page
        cache.hints[page % HINTS] = <uint8_t>slot
        memset(cache.valid + slot * cache.per_page, 0, cache.per_page)
    cache.used[slot] = cache.clock
    return slot


cdef void take(Cache *cache, Batch *batch) noexcept nogil:
    cdef Py_ssize_t at, i, byte, slot, cell, size = cache.size
    cdef int count, missing
    cdef int64_t block = 0
    cdef int64_t names[MOST_NAMES]
    cdef Py_ssize_t cells[MOST_NAMES]
    cdef uint8_t decoded[LARGEST_BLOCK]
    cdef const uint8_t *first = batch.starts[0]
    cdef const uint8_t *datagram
    cdef const uint8_t *data
    for at in range(batch.count):
        datagram = batch.starts[at]
        if batch.lengths[at] <= HEADER_SIZE + size or (datagram[3] ^ first[3]) & SEALED:
            return
        if memcmp(datagram, first, 3) or memcmp(datagram + 4, first + 4, 8):
            return
        count = read_names(datagram, batch.lengths[at] - size, names)
        if not count:
            return
        missing = 0
        for i in range(count if cache.slots else 0):
            slot = find(cache, names[i] // cache.per_page) if count > 1 else -1
            cells[i] = slot * cache.per_page + names[i] % cache.per_page
            if slot < 0 or not cache.valid[cells[i]]:
                missing += 1
                block = names[i]
        batch.undecoded[at] = missing > 1
        if missing == 1:
            data = datagram + batch.lengths[at] - size
            if count > 1:
                memcpy(decoded, data, size)
                for i in range(count):
                    if names[i] != block:
                        data = cache.memory + cells[i] * size
                        for byte in range(size):
                            decoded[byte] ^= data[byte]
                data = decoded
            slot = claim(cache, block // cache.per_page)
            cell = slot * cache.per_page + block % cache.per_page
            if slot >= 0 and not cache.pins[cell]:
                memcpy(cache.memory + cell * size, data, size)
                cache.valid[cell] = cache.new[cell] = 1
                if not memchr(batch.touched, <int>slot, batch.touched_count):
                    batch.touched[batch.touched_count] = <uint8_t>slot
                    batch.touched_count += 1
        batch.largest = max(batch.largest, batch.lengths[at])
        batch.taken = at + 1


cdef tuple run(Cache *cache, Batch *batch, Py_ssize_t start):
    cdef Py_ssize_t at
    cdef int64_t seq, first = 0, count = 0
    cdef int64_t names[MOST_NAMES]
    cdef list transmissions = [], undecoded = []
    cdef int named, i
    batch.taken = batch.largest = batch.touched_count = 0
    if batch.count >= WORTH_RELEASING:
        with nogil:
            take(cache, batch)
    elif batch.count:
        take(cache, batch)
    for at in range(batch.taken):
        seq = number(batch.starts[at] + 12)
        if count and seq != first + count:
            transmissions.append([first, count])
            count = 0
        if not count:
            first = seq
        count += 1
        if batch.undecoded[at]:
            named = read_names(batch.starts[at], batch.lengths[at] - cache.size, names)
            undecoded.append((start + at, [names[i] for i in range(named)]))
    if count:
        transmissions.append([first, count])
    slots = [batch.touched[at] for at in range(batch.touched_count)]
    return start + batch.taken, batch.largest, transmissions, slots, undecoded


cdef tuple run_on_buffer(Cache *cache, datagrams, Py_ssize_t start):
    """For `Datagrams`, which lie in one buffer and need no object each."""
    cdef const uint8_t[::1] memory = datagrams.memory
    cdef const uint32_t[:] starts = datagrams.starts, lengths = datagrams.lengths
    cdef Py_ssize_t at
    cdef Batch batch
    batch.count = min(lengths.shape[0] - start, MOST_DATAGRAMS)
    if start < 0 or starts.shape[0] != lengths.shape[0]:
        raise ValueError("each datagram needs a start and a length")
    for at in range(batch.count):
        batch.starts[at], batch.lengths[at] = &memory[starts[start + at]], lengths[start + at]
        if starts[start + at] + batch.lengths[at] > memory.shape[0]:
            raise ValueError("the datagrams do not fit their buffer")
    return run(cache, &batch, start)


cdef tuple run_on_objects(Cache *cache, datagrams, Py_ssize_t start):
    cdef Py_buffer views[MOST_DATAGRAMS]
    cdef Py_ssize_t at, end = min(len(datagrams), start + MOST_DATAGRAMS)
    cdef Batch batch
    batch.count = 0
    try:
        for at in range(end - start):
            PyObject_GetBuffer(datagrams[start + at], &views[at], PyBUF_SIMPLE)
            batch.count += 1
            batch.starts[at], batch.lengths[at] = <const uint8_t *>views[at].buf, views[at].len
            if views[at].len <= HEADER_SIZE + cache.size:
                break
        return run(cache, &batch, start)
    finally:
        for at in range(batch.count):
            PyBuffer_Release(&views[at])


def absorb(datagrams, Py_ssize_t start, tables, int64_t clock, Py_ssize_t history):
    cdef Py_buffer views[TABLES]
    cdef Py_ssize_t opened = 0, cells, i
    cdef Cache cache
    cache.size, cache.per_page, cache.clock, cache.history = tables[0], tables[1], clock, history
    try:
        for i in range(TABLES):
            PyObject_GetBuffer(tables[2 + i], &views[i], PyBUF_WRITABLE)
            opened += 1
        cache.slots = views[4].len // 8
        cells = cache.slots * cache.per_page
        if not (
            0 < cache.size <= LARGEST_BLOCK
            and cache.per_page > 0
            and cache.slots <= MOST_SLOTS
            and views[0].len >= cells * cache.size
            and views[1].len == views[2].len == views[3].len == cells
            and views[5].len == views[4].len
            and views[6].len == HINTS
        ):
            raise ValueError("the cache's tables do not go together")
        cache.memory, cache.valid = <uint8_t *>views[0].buf, <uint8_t *>views[1].buf
        cache.new, cache.pins = <uint8_t *>views[2].buf, <uint8_t *>views[3].buf
        cache.numbers, cache.used = <int64_t *>views[4].buf, <int64_t *>views[5].buf
        cache.hints = <uint8_t *>views[6].buf
        if hasattr(datagrams, "starts"):
            return run_on_buffer(&cache, datagrams, start)
        return run_on_objects(&cache, datagrams, start)
    finally:
        for i in range(opened):
            PyBuffer_Release(&views[i])


def pin_wanted(bytearray new, bytearray pins, slice cells, bytearray states, Py_ssize_t start):
    cdef Py_ssize_t first = cells.start, count = cells.stop - first, i, pinned = 0
    cdef uint8_t wanted, others = 0
    if min(first, start) < 0 or min(len(new), len(pins)) - first < count or len(states) - start < count:
        raise ValueError("the page does not fit the tables")
    cdef uint8_t *fresh = <uint8_t *><char *>new + first
    cdef uint8_t *pin = <uint8_t *><char *>pins + first
    cdef uint8_t *state = <uint8_t *><char *>states + start
    for i in range(count):
        wanted = fresh[i] & (state[i] == WANTS)
        fresh[i] &= state[i] > WANTS
        state[i] -= wanted
        pin[i] |= wanted
        pinned += wanted
        others |= fresh[i]
    return pinned, others != 0
