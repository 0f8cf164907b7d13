/* BLAKE3's compression for LANES inputs at once. Included once for each kind of processor. */

#define VECTOR NAMED(vector)
typedef uint32_t VECTOR __attribute__((vector_size(4 * LANES)));

/* Rows of LANES words become columns. Moves within four words are the cheap ones, so two steps
 * transpose each square of four, and the others swap whole squares. */
TARGET static inline void NAMED(transpose)(VECTOR *rows) {
    EXCHANGE(rows, 2, INTERLEAVED, 2);
    EXCHANGE(rows, 1, INTERLEAVED, 2);
    EXCHANGE(rows, 4, SWAPPED, 4);
    EXCHANGE(rows, 8, SWAPPED, 8);
}

/* AVX2 cannot rotate words, but moves whole bytes in one instruction. Clang knows that. */
TARGET static inline VECTOR NAMED(turn)(VECTOR words, const int bits) {
#ifdef __clang__
    return ROTATED(words, bits);
#else
    if (LANES != 8 || bits % 8) return ROTATED(words, bits);
    typedef uint8_t Bytes __attribute__((vector_size(4 * LANES)));
    VECTOR order = 0x03020100 + 0x04040404 * (VECTOR){LANE_NUMBERS};
    return (VECTOR)__builtin_shuffle((Bytes)words, (Bytes)ROTATED(order, bits));
#endif
}

TARGET static void NAMED(compress)(const Input *inputs, int count) {
    VECTOR zero = {0}, length = zero, counter = zero, first = zero, last = zero, chain[8];
    uint8_t tails[LANES][BLOCK] = {{0}};
    uint32_t longest = 0;
    for (int lane = 0; lane < count; lane++) {
        const Input *input = &inputs[lane];
        uint32_t tail = input->length % BLOCK;
        length[lane] = input->length, counter[lane] = input->counter;
        first[lane] = input->first_flags, last[lane] = input->last_flags;
        longest = input->length > longest ? input->length : longest;
        if (tail) memcpy(tails[lane], input->data + input->length - tail, tail);
    }
    for (int i = 0; i < 8; i++) chain[i] = zero + IV[i];
    for (uint32_t at = 0; at < longest; at += BLOCK) {
        VECTOR m[16], v[16];
        UNROLLED for (int lane = 0; lane < LANES; lane++) {
            int whole = lane < count && at + BLOCK <= inputs[lane].length;
            const uint8_t *block = whole ? inputs[lane].data + at : tails[lane];
            /* The lane's next leaf. A processor's own guesses fail on so many short runs. */
            __builtin_prefetch((const void *)((uintptr_t)block + LANES * LEAF));
            UNROLLED for (int word = 0; word < 16; word += LANES)
                memcpy(&m[word + lane], block + 4 * word, sizeof(VECTOR));
        }
        UNROLLED for (int word = 0; word < 16; word += LANES) NAMED(transpose)(m + word);
        VECTOR active = (VECTOR)(length > at), ending = (VECTOR)(length <= at + BLOCK);
        UNROLLED for (int i = 0; i < 8; i++) v[i] = chain[i];
        UNROLLED for (int i = 0; i < 4; i++) v[8 + i] = zero + IV[i];
        v[12] = counter, v[13] = zero;
        v[14] = ((length - at) & ending) | (BLOCK & ~ending);
        v[15] = (at ? zero : first) | (last & ending);
        UNROLLED for (int round = 0; round < 7; round++) {
            const uint8_t *order = ORDER[round];
            UNROLLED for (int i = 0; i < 4; i++)
                MIX(v[i], v[4 + i], v[8 + i], v[12 + i], m[order[2 * i]], m[order[2 * i + 1]]);
            UNROLLED for (int i = 0; i < 4; i++)
                MIX(v[i], v[4 + (i + 1) % 4], v[8 + (i + 2) % 4], v[12 + (i + 3) % 4],
                    m[order[8 + 2 * i]], m[order[9 + 2 * i]]);
        }
        UNROLLED for (int i = 0; i < 8; i++)
            chain[i] = ((v[i] ^ v[8 + i]) & active) | (chain[i] & ~active);
    }
    for (int lane = 0; lane < count; lane++)
        for (int i = 0; i < 8; i++) inputs[lane].result->words[i] = chain[i][lane];
}

#undef VECTOR
#undef NAMED
#undef TARGET
#undef LANE_NUMBERS
#undef LANES
