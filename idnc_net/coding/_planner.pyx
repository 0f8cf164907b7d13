# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""The compiled twins of `vertex_search` and `packet_search`, with the loop of `Scheduler.plan`.

Nobody gains a packet during a plan, so who misses what is indexed once: as a bitset for each
receiver, and as a list for each column.
"""

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport floor, pow
from libc.stdint cimport int8_t, int32_t, int64_t, uint8_t, uint64_t
from libc.string cimport memcpy, memset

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
        uint64_t *pending  # wanted or merely lacked: the vertices of both layers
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
        self.pending = self.bitsets((matrix == WANTS) | (matrix == LACKS))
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

    cdef inline int count(self, const uint64_t *cells, Py_ssize_t k) noexcept:
        return count_common(cells + k * self.words, cells + k * self.words, self.words)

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


cdef struct Vertex:
    int64_t column
    int64_t crossing  # at least the weight of its crossings: see VertexSearch.examine


@cython.final
cdef class VertexSearch:
    """Finds each step's heaviest vertex while computing few degrees.

    A receiver is open while it holds every chosen packet, and settled once its only candidate is
    in a chosen column. A settled vertex is adjacent to all candidates but those in the open columns
    that its receiver misses, so row and column sums give its degree. For an open vertex the same
    sums give an upper bound, and its exact degree is computed only if that bound could win.
    """

    cdef:
        Window window
        uint64_t *live  # the open vertices
        uint64_t *allowed
        int64_t *by_length  # all columns: lists of like length in a row spare branch misses
        int64_t *open_columns
        int64_t *row_weight  # of a receiver's candidates, open or settled
        int64_t *column_weight  # of a column's open vertices
        int64_t *blocked  # column_weight, summed over the columns that a receiver misses
        int64_t *merit  # a column's part of the bound
        int64_t *overlap  # a receiver's open vertices in columns that the examined one misses
        int64_t *overlap_visit
        int64_t *row_start  # in the two arrays below, which have room for every missing cell
        Vertex *vertices
        int32_t *crossings
        int64_t *listed  # how many of a receiver's vertices are in `vertices`; -1 before any
        int64_t *counted_at  # wants_left when its crossings were counted
        int64_t total, heaviest_column, heaviest_open, visit
        double best_score
        Py_ssize_t open_count, best_receiver, best_column

    def __init__(self, Window w):
        cdef Py_ssize_t j, k
        cdef const int64_t[::1] lengths = np.diff(<int64_t[:w.columns + 1]>w.first)
        cdef const Py_ssize_t[::1] order = np.argsort(lengths)
        self.window = w
        self.live = <uint64_t *>w.integers(w.receivers * w.words)
        self.allowed = <uint64_t *>w.integers(w.words)
        self.by_length, self.open_columns = w.integers(w.columns), w.integers(w.columns)
        self.row_weight, self.column_weight = w.integers(w.receivers), w.integers(w.columns)
        self.blocked, self.merit = w.integers(w.receivers), w.integers(w.columns)
        self.overlap, self.overlap_visit = w.integers(w.receivers), w.integers(w.receivers)
        self.listed, self.counted_at = w.integers(w.receivers), w.integers(w.receivers)
        self.row_start = w.integers(w.receivers + 1)
        self.vertices = <Vertex *>w.zeros(sizeof(Vertex) * w.first[w.columns])
        self.crossings = <int32_t *>w.zeros(4 * w.first[w.columns])
        for j in range(w.columns):
            self.by_length[j] = order[j]
        for k in range(w.receivers):
            self.row_start[k + 1] = self.row_start[k] + w.count(w.missing, k)

    cdef void grow(self, const uint64_t *layer) noexcept:
        """Add vertices of one layer to the window's packets, until no new packet can join."""
        cdef Window w = self.window
        if w.size < w.max_packets:
            self.start(layer)
        while w.size < w.max_packets and self.survey():
            self.find_best()
            if w.gaps[self.best_receiver] == 0:
                self.add_packet(self.best_column)
            self.take_settled(self.best_receiver)

    cdef void start(self, const uint64_t *layer) noexcept:
        cdef Window w = self.window
        cdef Py_ssize_t k, word, words = w.words
        memset(self.allowed, 0xFF, 8 * words)
        for k in range(w.receivers):
            if w.decodes(w.wanted, k):
                for word in range(words):
                    self.allowed[word] &= ~w.missing[k * words + word]
        memset(self.column_weight, 0, 8 * w.columns)
        for k in range(w.receivers):
            self.listed[k] = -1
            if w.gaps[k]:
                memset(self.live + k * words, 0, 8 * words)
                self.row_weight[k] = w.weight[k] * (w.decodes(layer, k) > w.decodes(w.wanted, k))
            else:
                for word in range(words):
                    self.live[k * words + word] = layer[k * words + word] & self.allowed[word]
                self.row_weight[k] = w.weight[k] * w.count(self.live, k)
                add_at_bits(self.column_weight, self.live + k * words, words, w.weight[k])
        memcpy(self.open_columns, self.by_length, 8 * w.columns)
        self.open_count = w.columns

    cdef bint survey(self) noexcept:
        """Refresh the sums. False once no column is open."""
        cdef Window w = self.window
        cdef Py_ssize_t place, j, at, count = 0
        cdef int64_t weight, shut_out, heaviest = 0
        cdef int64_t *blocked = self.blocked
        cdef const int64_t *row_weight = self.row_weight
        cdef const int32_t *missers = w.missers
        for place in range(self.open_count):
            j = self.open_columns[count] = self.open_columns[place]
            count += self.column_weight[j] != 0
        self.open_count = count
        memset(blocked, 0, 8 * w.receivers)
        for place in range(count):
            j = self.open_columns[place]
            weight, shut_out = self.column_weight[j], 0
            for at in range(w.first[j], w.first[j + 1]):
                shut_out += row_weight[missers[at]]
                blocked[missers[at]] += weight
            self.merit[j] = 2 * weight - shut_out
            heaviest = max(heaviest, weight)
        self.heaviest_column = heaviest
        return count > 0

    cdef void add_packet(self, Py_ssize_t j) noexcept:
        """Each receiver that misses j settles on it, or leaves the search."""
        cdef Window w = self.window
        cdef Py_ssize_t at, k
        cdef uint64_t *row
        for at in range(w.first[j], w.first[j + 1]):
            k = w.missers[at]
            if self.row_weight[k]:
                row = self.live + k * w.words
                self.row_weight[k] = w.weight[k] * has_bit(row, j)
                add_at_bits(self.column_weight, row, w.words, -w.weight[k])
                memset(row, 0, 8 * w.words)
        w.toggle(j)

    cdef void take_settled(self, Py_ssize_t i) noexcept:
        """Receiver i joins the clique, which closes every column that it misses."""
        cdef Window w = self.window
        cdef Py_ssize_t place, j, at, k, words = w.words
        self.row_weight[i] = 0
        for place in range(self.open_count):
            j = self.open_columns[place]
            if has_bit(w.missing + i * words, j) and self.column_weight[j]:
                self.column_weight[j] = 0
                for at in range(w.first[j], w.first[j + 1]):
                    k = w.missers[at]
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
        cdef int64_t heaviest = 0, total = 0
        for k in range(w.receivers):
            total += self.row_weight[k]
        self.total, self.best_score, self.best_receiver = total, -1, 0
        for k in range(w.receivers):
            if self.row_weight[k]:
                if w.gaps[k]:
                    self.offer(k, w.gap_sum[k], self.reach(k))
                elif w.weight[k] > heaviest:
                    likely, heaviest = k, w.weight[k]
        self.heaviest_open = heaviest
        if self.beats(likely, self.reach(likely) + self.heaviest_column):
            self.examine(likely)  # a good score early rules out most others
        for k in range(w.receivers):
            if self.beats(k, self.reach(k) + self.heaviest_column):
                if self.row_weight[k] and not w.gaps[k] and k != likely:
                    self.examine(k)

    cdef void examine(self, Py_ssize_t i) noexcept:
        """Offer the open vertices of receiver i.

        The degree of (i, j) is the total, less the columns that i misses, less the rows that miss
        j, plus column j, plus what both subtractions took. That is row i, column j, and the
        crossings: the vertices (k, l) where k misses j and i misses l. Crossings only vanish
        during a plan, so an earlier measure of them bounds the degree from above.
        """
        cdef Py_ssize_t place, j, kept = 0
        cdef int64_t reach = self.reach(i), weight = self.window.weight[i]
        cdef int64_t base = reach + self.row_weight[i] - weight
        cdef int64_t enough = <int64_t>(self.best_score / weight) - base - 2  # 2 covers rounding
        cdef Vertex *vertices = self.vertices + self.row_start[i]
        cdef const int64_t *merit = self.merit
        cdef const int64_t *column_weight = self.column_weight
        cdef Vertex vertex
        if self.listed[i] < 0:
            self.list_vertices(i)
        self.visit += 1
        for place in range(self.listed[i]):
            vertex = vertices[place]
            j = vertex.column
            if (merit[j] + vertex.crossing >= enough) & (column_weight[j] != 0):
                if self.beats(i, min(base + merit[j] + vertex.crossing, reach + column_weight[j])):
                    vertex.crossing = self.crossing_weight(i, j)
                    self.offer(i, j, base + merit[j] + vertex.crossing)
                    enough = <int64_t>(self.best_score / weight) - base - 2
            vertices[kept] = vertex
            kept += column_weight[j] != 0
        self.listed[i] = kept

    cdef inline int64_t crossing_weight(self, Py_ssize_t i, Py_ssize_t j) noexcept:
        cdef Window w = self.window
        cdef Py_ssize_t at, k
        cdef int64_t weight = 0
        for at in range(w.first[j], w.first[j + 1]):
            k = w.missers[at]
            if self.overlap_visit[k] != self.visit:
                self.overlap_visit[k] = self.visit
                self.overlap[k] = 0 if w.gaps[k] else count_common(
                    self.live + k * w.words, w.missing + i * w.words, w.words
                )
            weight += w.weight[k] * self.overlap[k]
        return weight - self.row_weight[i] - self.column_weight[j] + w.weight[i]

    cdef void list_vertices(self, Py_ssize_t i) noexcept:
        """Bound each vertex's crossings by their count, which lasts for many picks."""
        cdef Window w = self.window
        cdef Py_ssize_t word, j, k, at, cell = self.row_start[i], listed = cell
        cdef uint64_t rest
        cdef int64_t count
        cdef const uint64_t *missing = w.missing + i * w.words
        # An old count is a loose bound, so count again once a quarter of the wants are served.
        cdef bint recount = not 0 < 3 * self.counted_at[i] <= 4 * w.wants_left
        if recount:
            self.counted_at[i] = w.wants_left
            for k in range(w.receivers):
                self.overlap[k] = count_common(w.pending + k * w.words, missing, w.words)
            self.overlap[i] = 0
        for word in range(w.words):
            rest = missing[word]
            while rest:
                j = word * 64 + lowest_bit(rest)
                rest &= rest - 1
                if recount:
                    count = 0
                    for at in range(w.first[j], w.first[j + 1]):
                        k = w.missers[at]
                        count += self.overlap[k] - (has_bit(w.pending + k * w.words, j) & (k != i))
                    self.crossings[cell] = count
                self.vertices[listed] = Vertex(j, self.crossings[cell] * self.heaviest_open)
                listed += has_bit(self.live + i * w.words, j)
                cell += 1
        self.listed[i] = listed - self.row_start[i]


@cython.final
cdef class PacketSearch:
    """The tabu search, with the gain of every add and drop kept up to date."""

    cdef:
        Window window
        Py_ssize_t patience, tenure, starts, best_size
        int64_t best_value, everyone
        int64_t *gain
        int64_t *frozen_until
        int64_t *first_gain
        int64_t *first_frozen  # -1: nobody wants it; 1: an earlier climb began with it
        int64_t *best

    def __init__(self, Window w, Py_ssize_t patience, Py_ssize_t tenure, Py_ssize_t starts):
        self.window, self.patience, self.tenure, self.starts = w, patience, tenure, starts
        self.gain, self.first_gain = w.integers(w.columns), w.integers(w.columns)
        self.frozen_until, self.first_frozen = w.integers(w.columns), w.integers(w.columns)
        self.best = w.integers(w.columns)

    cdef void run(self) noexcept:
        cdef Window w = self.window
        cdef Py_ssize_t k, j, at
        self.best_value = self.everyone = 0
        memset(self.first_gain, 0, 8 * w.columns)
        for k in range(w.receivers):
            add_at_bits(self.first_gain, w.wanted + k * w.words, w.words, w.weight[k])
            if w.count(w.wanted, k):
                self.everyone += w.weight[k]
        for j in range(w.columns):
            self.first_frozen[j] = 0 if self.first_gain[j] else -1
        for _ in range(self.starts):
            self.climb()
            w.clear()
        for at in range(self.best_size):
            w.toggle(self.best[at])
            self.gain[self.best[at]] = 0
        for k in range(w.receivers):  # gain now marks the packets that serve someone
            if w.decodes(w.wanted, k):
                self.gain[w.gap_sum[k]] = 1
        for at in range(self.best_size):
            if not self.gain[self.best[at]]:
                w.toggle(self.best[at])

    cdef void climb(self) noexcept:
        cdef Window w = self.window
        cdef Py_ssize_t j, at, move = 0, peak_move = 0
        cdef int64_t value = 0, peak = 0
        memcpy(self.gain, self.first_gain, 8 * w.columns)
        memcpy(self.frozen_until, self.first_frozen, 8 * w.columns)
        while self.best_value < self.everyone and move - peak_move < self.patience:
            j = self.best_flip(move, peak - value if move else self.everyone)
            if j < 0:
                break
            if move == 0:
                self.first_frozen[j] = 1
            value += self.gain[j]
            for at in range(w.first[j], w.first[j + 1]):
                self.share(w.missers[at], -w.weight[w.missers[at]])
            w.toggle(j)
            for at in range(w.first[j], w.first[j + 1]):
                self.share(w.missers[at], w.weight[w.missers[at]])
            move += 1
            self.frozen_until[j] = move + self.tenure
            if value > peak:
                peak, peak_move = value, move
            if value > self.best_value:
                self.best_value, self.best_size = value, w.size
                memcpy(self.best, w.packets, 8 * w.size)

    cdef Py_ssize_t best_flip(self, Py_ssize_t move, int64_t record) noexcept:
        """The flip that gains most. A frozen one counts only if it gains more than `record`."""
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

    cdef void share(self, Py_ssize_t k, int64_t weight) noexcept:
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
    """`Scheduler.plan` for `mwvs`, or for `greedy` when `tabu` is `packet_search.settings`."""
    cdef int8_t[:, :] matrix = state.matrix
    cdef double[:] backlog = state.backlog
    cdef const double[:] success = np.maximum(state.success, MIN_SUCCESS)
    if not matrix.shape[0] == backlog.shape[0] == success.shape[0]:
        raise ValueError("success and backlog need one value for each receiver")
    cdef Window w = Window(state.matrix, max_packets)
    cdef VertexSearch vertices = VertexSearch(w)
    cdef PacketSearch packets = PacketSearch(w, *tabu) if tabu else None
    cdef bint secondary = count_common(w.pending, w.pending, w.receivers * w.words) > w.wants_left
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
            vertices.grow(w.pending)  # no primary vertex can join any more
        for k in range(w.receivers):
            if w.decodes(w.wanted, k):
                clear_bit(w.wanted + k * w.words, w.gap_sum[k])
                backlog[k] = max(backlog[k] - 1, 0.0)
                w.wants_left -= 1
            if w.decodes(w.pending, k):
                clear_bit(w.pending + k * w.words, w.gap_sum[k])
                matrix[k, w.gap_sum[k]] = in_flight
        picks.append(sorted([w.packets[k] for k in range(w.size)]))
    return picks
