# The compiled twin of `vertex_search`.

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
