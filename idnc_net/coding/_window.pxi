# The state that both searches work on. Nobody gains a packet during a plan, so who misses what is
# indexed once: as a bitset for each receiver, and as a list for each column.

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
