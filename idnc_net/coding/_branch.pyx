# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""The compiled twin of `branch.heaviest_set`, which explains the search."""

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.stdint cimport int64_t, uint64_t

import numpy as np


cdef struct Option:
    int64_t packet, gain, loss, bound


cdef inline bint before(Option a, Option b) noexcept:
    cdef int64_t lead = a.gain + a.loss - b.gain - b.loss
    return lead > 0 if lead else a.packet < b.packet


cdef void sort(Option *options, Py_ssize_t count) noexcept:
    """A Shell sort: the lists are short and nearly in order, where qsort's calls cost most."""
    cdef Py_ssize_t i, at, gap = count
    cdef Option option
    while gap > 1:
        gap = max(gap // 9, 1)
        for i in range(gap, count):
            option, at = options[i], i
            while at >= gap and before(option, options[at - gap]):
                options[at] = options[at - gap]
                at -= gap
            options[at] = option


@cython.final
cdef class Search:
    cdef:
        const uint64_t[:, ::1] missing, useful
        uint64_t[:, ::1] free, served  # a row for each depth
        uint64_t[::1] reachable
        int64_t[:, ::1] tables  # the weight of each value of each byte of a bitset
        int64_t[::1] chosen
        Py_ssize_t words, max_packets
        int64_t best_value, budget
        list best

    cdef inline int64_t weigh(self, const uint64_t *a, const uint64_t *b) noexcept:
        cdef const int64_t *table = &self.tables[0, 0]
        cdef Py_ssize_t word, byte
        cdef uint64_t bits
        cdef int64_t weight = 0
        for word in range(self.words):
            bits = a[word] & b[word]
            for byte in range(8):
                weight += table[256 * (8 * word + byte) + (bits >> 8 * byte & 255)]
        return weight

    cdef inline void reach(self, Py_ssize_t packet, bint afresh) noexcept:
        cdef Py_ssize_t word
        for word in range(self.words):
            if afresh:
                self.reachable[word] = 0
            self.reachable[word] |= self.useful[packet, word]

    cdef int expand(
        self, Py_ssize_t depth, int64_t value, Option *given, Py_ssize_t count
    ) except -1:
        """Try each of the packets `given`. The memory after them is this call's to use."""
        cdef const uint64_t *free = &self.free[depth, 0]
        cdef const uint64_t *served = &self.served[depth, 0]
        cdef Option *options = given + count
        cdef Py_ssize_t i, word, packet, found = 0, kept = 0
        cdef int64_t gain, loss, spare
        PyErr_CheckSignals()
        self.budget -= count * self.words
        if self.budget < 0:
            return 0
        for i in range(count):
            packet = given[i].packet
            gain = self.weigh(&self.useful[packet, 0], free)
            if gain:
                loss = self.weigh(&self.missing[packet, 0], served)
                self.reach(packet, found == 0)
                options[found] = Option(packet, gain, loss, 0)
                found += 1
                if value + gain - loss > self.best_value:
                    self.best_value = value + gain - loss
                    self.best = [self.chosen[word] for word in range(depth)] + [packet]
        if depth + 1 >= self.max_packets:
            return 0
        spare = value + self.weigh(&self.reachable[0], free) - self.best_value
        for i in range(found):
            options[kept] = options[i]
            kept += options[i].loss < spare
        sort(options, kept)
        for i in range(kept - 1, -1, -1):
            self.reach(options[i].packet, i == kept - 1)
            options[i].bound = value - options[i].loss + self.weigh(&self.reachable[0], free)
        for i in range(kept):
            if options[i].bound > self.best_value and self.budget >= 0:
                packet = self.chosen[depth] = options[i].packet
                for word in range(self.words):
                    self.free[depth + 1, word] = free[word] & ~self.missing[packet, word]
                    self.served[depth + 1, word] = (
                        served[word] & ~self.missing[packet, word]
                        | free[word] & self.useful[packet, word]
                    )
                gain = options[i].gain - options[i].loss
                self.expand(depth + 1, value + gain, options + i + 1, kept - i - 1)
        return 0


def heaviest_set(missing, useful, served, weights, Py_ssize_t max_packets, int64_t budget):
    cdef Search search = Search()
    cdef Py_ssize_t byte, bit, value, packets = len(missing)
    cdef Py_ssize_t depth = min(max_packets, packets, len(weights)) + 1
    cdef const int64_t[::1] weight = weights
    cdef int64_t[:, ::1] options = np.empty((packets * (depth + 1), 4), np.int64)
    search.missing, search.useful, search.words = missing, useful, len(served)
    search.max_packets, search.budget, search.best = max_packets, budget, []
    search.served, search.free = np.tile(served, (depth, 1)), np.tile(~served, (depth, 1))
    search.reachable, search.chosen = np.zeros_like(served), np.zeros(depth, np.int64)
    search.tables = np.zeros((8 * search.words, 256), np.int64)
    for byte in range(8 * search.words):
        for bit in range(8):
            for value in range(1 << bit):
                search.tables[byte, value | 1 << bit] = (
                    search.tables[byte, value] + weight[8 * byte + bit]
                )
    for value in range(packets):
        options[value, 0] = value
    search.expand(0, 0, <Option *>&options[0, 0], packets)
    return search.best if search.budget >= 0 else None
