# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""The compiled twins of `vertex_search` and `packet_search`, with the loop of `Scheduler.plan`.

Nobody gains a packet during a plan, so who misses what is indexed once: as a bitset for each
receiver, and as a list for each column.
"""

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport floor, pow
from libc.stdint cimport int8_t, int32_t, int64_t, uint8_t, uint16_t, uint64_t
from libc.string cimport memset

import numpy as np

from idnc_net.coding.state import HAS, IN_FLIGHT, LACKS, WANTS
from idnc_net.coding.weights import MIN_SUCCESS, heaviest_weight

cdef extern from *:
    """
    #define COUNT_COMMON(name) static int name(const uint64_t *a, const uint64_t *b, int words) { \
        int count = 0; \
        for (int i = 0; i < words; i++) count += __builtin_popcountll(a[i] & b[i]); \
        return count; \
    }
    COUNT_COMMON(count_plain)
    #if defined(__x86_64__) && defined(__GNUC__)  /* early x86-64 has no popcount instruction */
    __attribute__((target("popcnt"))) COUNT_COMMON(count_fast)
    #define count_common(...) \
        (__builtin_cpu_supports("popcnt") ? count_fast(__VA_ARGS__) : count_plain(__VA_ARGS__))
    #else
    #define count_common count_plain
    #endif
    """
    int count_common(const uint64_t *a, const uint64_t *b, int words) noexcept
    int lowest_bit "__builtin_ctzll"(uint64_t) noexcept


cdef inline bint has_bit(const uint64_t *bits, Py_ssize_t index) noexcept:
    return bits[index >> 6] >> (index & 63) & 1


cdef inline void clear_bit(uint64_t *bits, Py_ssize_t index) noexcept:
    bits[index >> 6] &= ~(<uint64_t>1 << (index & 63))


cdef inline void add_at_bits(
    int64_t *sums, const uint64_t *bits, Py_ssize_t words, int64_t amount
) noexcept:
    cdef Py_ssize_t word
    cdef uint64_t rest
    for word in range(words):
        rest = bits[word]
        while rest:
            sums[word * 64 + lowest_bit(rest)] += amount
            rest &= rest - 1


@cython.final
cdef class Window:
    """The state as bitsets, the receivers' weights, and the set of packets being chosen."""

    cdef:
        list arrays  # owns the memory behind every pointer
        Py_ssize_t receivers, columns, words, size, max_packets, wants_left
        uint64_t *missing
        uint64_t *wanted
        uint64_t *unwanted
        int64_t *first  # column j is missed by missers[first[j]:first[j + 1]]
        int32_t *missers
        int64_t *weight
        int64_t *packets
        int64_t *gaps  # how many of the packets each receiver misses
        int64_t *gap_sum  # the sum of their columns: with one gap, the gap itself

    def __init__(self, matrix, Py_ssize_t max_packets):
        cdef Py_ssize_t k, j, word
        cdef uint64_t rest
        self.arrays = []
        self.receivers, self.columns = matrix.shape
        self.words = (self.columns + 63) // 64
        self.max_packets = max_packets
        self.missing = self.bitsets(matrix != HAS)
        self.wanted = self.bitsets(matrix == WANTS)
        self.unwanted = self.bitsets(matrix == LACKS)
        self.wants_left = count_common(self.wanted, self.wanted, self.receivers * self.words)
        self.weight = self.integers(self.receivers)
        self.gaps = self.integers(self.receivers)
        self.gap_sum = self.integers(self.receivers)
        self.packets = self.integers(self.columns)
        self.first = self.integers(self.columns + 1)
        for k in range(self.receivers):
            add_at_bits(self.first, self.missing + k * self.words, self.words, 1)
        for j in range(self.columns):
            self.first[j + 1] += self.first[j]
        self.missers = <int32_t *>self.zeros(4 * self.first[self.columns])
        for k in range(self.receivers - 1, -1, -1):  # fills each list from its end to its start
            for word in range(self.words):
                rest = self.missing[k * self.words + word]
                while rest:
                    j = word * 64 + lowest_bit(rest)
                    rest &= rest - 1
                    self.first[j] -= 1
                    self.missers[self.first[j]] = k

    cdef void *zeros(self, Py_ssize_t size) except NULL:
        cdef bytearray array = bytearray(size + 1)
        self.arrays.append(array)
        return <char *>array

    cdef int64_t *integers(self, Py_ssize_t count) except NULL:
        return <int64_t *>self.zeros(8 * count)

    cdef uint64_t *bitsets(self, cells) except NULL:
        cdef const uint8_t[:, :] packed = np.packbits(cells, axis=1, bitorder="little")
        cdef uint64_t *bits = <uint64_t *>self.integers(self.receivers * self.words)
        cdef Py_ssize_t k, byte
        for k in range(self.receivers):
            for byte in range(packed.shape[1]):
                bits[k * self.words + (byte >> 3)] |= <uint64_t>packed[k, byte] << 8 * (byte & 7)
        return bits

    cdef inline bint decodes(self, const uint64_t *cells, Py_ssize_t k) noexcept:
        return self.gaps[k] == 1 and has_bit(cells + k * self.words, self.gap_sum[k])

    cdef void toggle(self, Py_ssize_t j) noexcept:
        """Add packet j to the set, or drop it if it is there."""
        cdef Py_ssize_t at = 0, change = 1
        while at < self.size and self.packets[at] != j:
            at += 1
        if at < self.size:
            change = -1
        self.size += change
        self.packets[at] = j if change > 0 else self.packets[self.size]
        for at in range(self.first[j], self.first[j + 1]):
            self.gaps[self.missers[at]] += change
            self.gap_sum[self.missers[at]] += change * j

    cdef void clear(self) noexcept:
        self.size = 0
        memset(self.gaps, 0, 8 * self.receivers)
        memset(self.gap_sum, 0, 8 * self.receivers)


@cython.final
cdef class VertexSearch:
    """Finds each step's heaviest vertex while computing few degrees.

    A receiver is open while it holds every chosen packet, and settled once its only candidate is
    in a chosen column. A settled vertex is adjacent to all candidates but those in the open columns
    that its receiver misses, so running sums give its degree. For an open vertex the same sums give
    an upper bound, and its exact degree is computed only if that bound could win.
    """

    cdef:
        Window window
        uint64_t *live  # the open vertices
        uint64_t *scratch
        int64_t *row_weight  # of a receiver's candidates, open or settled
        int64_t *column_weight  # of a column's open vertices
        int64_t *change  # to column_weight, not yet applied
        int64_t *blocked  # column_weight, summed over the columns that a receiver misses
        int64_t *shut_out  # row_weight, summed over the receivers that miss a column
        int64_t *shut_out_step
        int64_t *overlap  # a receiver's open vertices in columns that the examined one misses
        int64_t *overlap_visit
        uint16_t *crossings  # see examine(); 0 is unknown, else the count plus 1
        int64_t total, open_total, heaviest_column, heaviest_open, step, visit
        double best_score
        Py_ssize_t best_receiver, best_column

    def __init__(self, Window window):
        self.window = window
        self.live = <uint64_t *>window.integers(window.receivers * window.words)
        self.scratch = <uint64_t *>window.integers(window.words)
        self.row_weight = window.integers(window.receivers)
        self.blocked = window.integers(window.receivers)
        self.overlap = window.integers(window.receivers)
        self.overlap_visit = window.integers(window.receivers)
        self.column_weight = window.integers(window.columns)
        self.change = window.integers(window.columns)
        self.shut_out = window.integers(window.columns)
        self.shut_out_step = window.integers(window.columns)
        self.crossings = <uint16_t *>window.zeros(2 * window.receivers * window.columns)

    cdef void grow(self, const uint64_t *layer) noexcept:
        """Add vertices of one layer to the window's packets, until no new packet can join."""
        cdef Window w = self.window
        if w.size < w.max_packets:
            self.start(layer)
        while w.size < w.max_packets and self.open_total:
            self.find_best()
            if w.gaps[self.best_receiver] == 0:
                self.add_packet(self.best_column)
            self.take_settled(self.best_receiver)

    cdef void start(self, const uint64_t *layer) noexcept:
        cdef Window w = self.window
        cdef Py_ssize_t k, word, words = w.words
        cdef uint64_t *row
        memset(self.scratch, 0xFF, 8 * words)
        for k in range(w.receivers):
            if w.decodes(w.wanted, k):
                for word in range(words):
                    self.scratch[word] &= ~w.missing[k * words + word]
        self.total = self.open_total = 0
        for k in range(w.receivers):
            row = self.live + k * words
            if w.gaps[k]:
                memset(row, 0, 8 * words)
                self.row_weight[k] = w.weight[k] * (layer != w.wanted and w.decodes(layer, k))
            else:
                for word in range(words):
                    row[word] = layer[k * words + word] & self.scratch[word]
                self.row_weight[k] = w.weight[k] * count_common(row, row, words)
                add_at_bits(self.change, row, words, w.weight[k])
            self.total += self.row_weight[k]
        memset(self.column_weight, 0, 8 * w.columns)
        memset(self.blocked, 0, 8 * w.receivers)
        if self.total:
            self.apply_changes()

    cdef void apply_changes(self) noexcept:
        cdef Window w = self.window
        cdef Py_ssize_t j, at
        cdef int64_t change, heaviest = 0, added = 0
        for j in range(w.columns):
            change = self.change[j]
            if change:
                self.change[j] = 0
                self.column_weight[j] += change
                added += change
                for at in range(w.first[j], w.first[j + 1]):
                    self.blocked[w.missers[at]] += change
            heaviest = max(heaviest, self.column_weight[j])
        self.heaviest_column = heaviest
        self.open_total += added

    cdef void add_packet(self, Py_ssize_t j) noexcept:
        """Each receiver that misses j settles on it, or leaves the search."""
        cdef Window w = self.window
        cdef Py_ssize_t at, k
        cdef uint64_t *row
        for at in range(w.first[j], w.first[j + 1]):
            k = w.missers[at]
            if self.row_weight[k]:
                row = self.live + k * w.words
                self.total -= self.row_weight[k]
                self.row_weight[k] = w.weight[k] * has_bit(row, j)
                self.total += self.row_weight[k]
                add_at_bits(self.change, row, w.words, -w.weight[k])
                memset(row, 0, 8 * w.words)
        self.apply_changes()
        w.toggle(j)

    cdef void take_settled(self, Py_ssize_t i) noexcept:
        """Receiver i joins the clique, which closes every open column that it misses."""
        cdef Window w = self.window
        cdef Py_ssize_t word, j, at, k, words = w.words
        cdef uint64_t rest
        cdef int64_t closed
        self.total -= self.row_weight[i]
        self.row_weight[i] = 0
        for word in range(words):
            rest = w.missing[i * words + word]
            while rest:
                j = word * 64 + lowest_bit(rest)
                rest &= rest - 1
                closed = self.column_weight[j]
                if closed:
                    self.column_weight[j] = 0
                    self.total -= closed
                    self.open_total -= closed
                    for at in range(w.first[j], w.first[j + 1]):
                        k = w.missers[at]
                        self.blocked[k] -= closed
                        self.row_weight[k] -= w.weight[k] * has_bit(self.live + k * words, j)
                        clear_bit(self.live + k * words, j)

    cdef inline bint beats(self, Py_ssize_t i, int64_t degree) noexcept:
        cdef int64_t *weight = self.window.weight
        cdef double score = <double>weight[i] * <double>degree
        if score != self.best_score:
            return score > self.best_score
        if weight[i] != weight[self.best_receiver]:
            return weight[i] > weight[self.best_receiver]
        return i < self.best_receiver

    cdef inline void offer(self, Py_ssize_t i, Py_ssize_t j, int64_t degree) noexcept:
        if self.beats(i, degree):
            self.best_score = <double>self.window.weight[i] * <double>degree
            self.best_receiver, self.best_column = i, j

    cdef inline int64_t reach(self, Py_ssize_t i) noexcept:
        """The weight of the other candidates, less the open columns that receiver i misses."""
        return self.total - self.blocked[i] - self.window.weight[i]

    cdef void find_best(self) noexcept:
        cdef Window w = self.window
        cdef Py_ssize_t k, likely = 0
        cdef int64_t heaviest = 0
        self.step += 1
        self.best_score, self.best_receiver = -1, 0
        for k in range(w.receivers):
            if self.row_weight[k]:
                if w.gaps[k]:
                    self.offer(k, w.gap_sum[k], self.reach(k))
                elif w.weight[k] > heaviest:
                    likely, heaviest = k, w.weight[k]
        self.heaviest_open = heaviest
        self.examine(likely)  # a good score early rules out most others
        for k in range(w.receivers):
            if self.row_weight[k] and not w.gaps[k] and k != likely:
                if self.beats(k, self.reach(k) + self.heaviest_column):
                    self.examine(k)

    cdef void examine(self, Py_ssize_t i) noexcept:
        """Offer the open vertices of receiver i.

        The degree of (i, j) is reach(i) + column j - shut_out[j] + what both subtractions took.
        That is row i, column j, and the crossings: the vertices (k, l) where k misses j and i
        misses l. Crossings only vanish during a plan, so an earlier count of them is a bound.
        """
        cdef Window w = self.window
        cdef Py_ssize_t word, j
        cdef uint64_t rest
        cdef int64_t most, known, reach = self.reach(i)
        self.visit += 1
        for word in range(w.words):
            if not self.beats(i, reach + self.heaviest_column):
                return
            rest = self.live[i * w.words + word]
            while rest:
                j = word * 64 + lowest_bit(rest)
                rest &= rest - 1
                most = reach + self.column_weight[j]
                if not self.beats(i, most):
                    continue
                known = self.crossings[i * w.columns + j]
                if known and not self.beats(
                    i,
                    most - self.shut_out_by(j) + self.row_weight[i] + self.column_weight[j]
                    - w.weight[i] + (known - 1) * self.heaviest_open,
                ):
                    continue
                self.offer(i, j, most - self.lost(i, j))

    cdef inline int64_t shut_out_by(self, Py_ssize_t j) noexcept:
        cdef Py_ssize_t at
        cdef int64_t weight = 0
        if self.shut_out_step[j] != self.step:
            for at in range(self.window.first[j], self.window.first[j + 1]):
                weight += self.row_weight[self.window.missers[at]]
            self.shut_out[j], self.shut_out_step[j] = weight, self.step
        return self.shut_out[j]

    cdef inline int64_t lost(self, Py_ssize_t i, Py_ssize_t j) noexcept:
        """The weight of the candidates that i holds, at the receivers that miss j."""
        cdef Window w = self.window
        cdef Py_ssize_t at, k
        cdef int64_t weight = 0, crossings = 1
        for at in range(w.first[j], w.first[j + 1]):
            k = w.missers[at]
            if k != i and self.row_weight[k]:
                if self.overlap_visit[k] != self.visit:
                    self.overlap_visit[k] = self.visit
                    self.overlap[k] = count_common(
                        self.live + k * w.words, w.missing + i * w.words, w.words
                    )
                weight += self.row_weight[k] - w.weight[k] * self.overlap[k]
                crossings += self.overlap[k] - has_bit(self.live + k * w.words, j)
        # Only a count over the whole primary layer holds for later picks.
        if w.size == 0 and crossings <= 0xFFFF:
            self.crossings[i * w.columns + j] = crossings
        return weight


@cython.final
cdef class PacketSearch:
    """The tabu search, with the gain of every add and drop kept up to date."""

    cdef:
        Window window
        Py_ssize_t patience, tenure
        int64_t *gain
        int64_t *frozen_until
        int64_t *best

    def __init__(self, Window window, Py_ssize_t patience, Py_ssize_t tenure):
        self.window, self.patience, self.tenure = window, patience, tenure
        self.gain = window.integers(window.columns)
        self.frozen_until = window.integers(window.columns)
        self.best = window.integers(window.columns)

    cdef void run(self) noexcept:
        cdef Window w = self.window
        cdef Py_ssize_t k, j, at, move = 0, best_move = 0, best_size = 0
        cdef int64_t value = 0, best_value = 0, everyone = 0
        memset(self.gain, 0, 8 * w.columns)
        for k in range(w.receivers):
            self.count(k, w.weight[k])
            if count_common(w.wanted + k * w.words, w.wanted + k * w.words, w.words):
                everyone += w.weight[k]
        for j in range(w.columns):
            self.frozen_until[j] = 0 if self.gain[j] else -1  # -1: nobody wants it
        while best_value < everyone and move - best_move < self.patience:
            j = self.best_flip(move, best_value - value)
            if j < 0:
                break
            value += self.gain[j]
            for at in range(w.first[j], w.first[j + 1]):
                self.count(w.missers[at], -w.weight[w.missers[at]])
            w.toggle(j)
            for at in range(w.first[j], w.first[j + 1]):
                self.count(w.missers[at], w.weight[w.missers[at]])
            move += 1
            self.frozen_until[j] = move + self.tenure
            if value > best_value:
                best_value, best_move, best_size = value, move, w.size
                for at in range(w.size):
                    self.best[at] = w.packets[at]
        w.clear()
        for at in range(best_size):
            w.toggle(self.best[at])
            self.gain[self.best[at]] = 0
        for k in range(w.receivers):  # gain now marks the packets that serve someone
            if w.decodes(w.wanted, k):
                self.gain[w.gap_sum[k]] = 1
        for at in range(best_size):
            if not self.gain[self.best[at]]:
                w.toggle(self.best[at])

    cdef Py_ssize_t best_flip(self, Py_ssize_t move, int64_t record) noexcept:
        cdef Window w = self.window
        cdef bint full = w.size >= w.max_packets
        cdef Py_ssize_t at, j, best = -1
        cdef int64_t gain, most = -(<int64_t>1 << 62)
        for at in range(w.size if full else w.columns):
            j = w.packets[at] if full else at
            gain = self.gain[j]
            if gain >= most and (gain > most or j < best):
                if 0 <= self.frozen_until[j] <= move or gain > record:
                    best, most = j, gain
        return best

    cdef void count(self, Py_ssize_t k, int64_t weight) noexcept:
        """Add receiver k's share to the gain of each flip."""
        cdef Window w = self.window
        cdef const uint64_t *wanted = w.wanted + k * w.words
        cdef const uint64_t *missing = w.missing + k * w.words
        cdef Py_ssize_t at, j
        if w.gaps[k] == 0:
            add_at_bits(self.gain, wanted, w.words, weight)
        elif w.decodes(w.wanted, k):
            add_at_bits(self.gain, missing, w.words, -weight)
        elif w.gaps[k] == 2:
            for at in range(w.size):
                j = w.packets[at]
                if has_bit(missing, j) and has_bit(wanted, w.gap_sum[k] - j):
                    self.gain[j] += weight


def plan(state, Py_ssize_t limit, Py_ssize_t max_packets, double norm, tabu=None):
    """`Scheduler.plan` for `mwvs`, or for `greedy` when `tabu` is (patience, tenure)."""
    cdef int8_t[:, :] matrix = state.matrix
    cdef double[:] backlog = state.backlog
    cdef const double[:] success = np.maximum(state.success, MIN_SUCCESS)
    if not matrix.shape[0] == backlog.shape[0] == success.shape[0]:
        raise ValueError("success and backlog need one value for each receiver")
    cdef Window w = Window(state.matrix, max_packets)
    cdef VertexSearch vertices = VertexSearch(w)
    cdef PacketSearch packets = PacketSearch(w, *tabu) if tabu else None
    cdef bint secondary = count_common(w.unwanted, w.unwanted, w.receivers * w.words) > 0
    cdef double neediest, heaviest = heaviest_weight(state)
    cdef int8_t in_flight = IN_FLIGHT
    cdef Py_ssize_t k
    cdef list picks = []
    while w.wants_left and len(picks) < limit:
        PyErr_CheckSignals()
        neediest = 0
        for k in range(w.receivers):
            neediest = max(neediest, backlog[k] / success[k])
        for k in range(w.receivers):
            w.weight[k] = <int64_t>max(
                1.0, floor(pow(backlog[k] / success[k] / (neediest or 1.0), norm) * heaviest)
            )
        w.clear()
        if packets is not None:
            packets.run()
        vertices.grow(w.wanted)
        if secondary:
            vertices.grow(w.unwanted)
        for k in range(w.receivers):
            if w.decodes(w.wanted, k):
                clear_bit(w.wanted + k * w.words, w.gap_sum[k])
                backlog[k] = max(backlog[k] - 1, 0.0)
                w.wants_left -= 1
            elif w.decodes(w.unwanted, k):
                clear_bit(w.unwanted + k * w.words, w.gap_sum[k])
            else:
                continue
            matrix[k, w.gap_sum[k]] = in_flight
        picks.append(sorted([w.packets[k] for k in range(w.size)]))
    return picks
