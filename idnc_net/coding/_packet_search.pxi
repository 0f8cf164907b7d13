# The compiled twin of `packet_search`.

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
