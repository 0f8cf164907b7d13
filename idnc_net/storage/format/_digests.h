/* BLAKE3 of many short inputs in one call, with all their leaves side by side in vector lanes.
 *
 * The library takes the GIL back after each input, which stalls a thread that hashes 50,000 a
 * second beside a busy event loop. It is the twin that the tests compare this with.
 */

#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "words are loaded as they lie in memory"
#endif

enum { BLOCK = 64, LEAF = 1024, MOST_LANES = 16 };
enum { LEAF_START = 1, LEAF_END = 2, PARENT = 4, ROOT = 8 };

typedef struct { uint32_t words[8]; } Node;
typedef struct {
    const uint8_t *data;
    uint32_t length, counter, first_flags, last_flags;
    Node *result;
} Input;

static const uint32_t IV[8] = {
    0x6A09E667, 0xBB67AE85, 0x3C6EF372, 0xA54FF53A, 0x510E527F, 0x9B05688C, 0x1F83D9AB, 0x5BE0CD19,
};
static const uint8_t ORDER[7][16] = {
    {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15},
    {2, 6, 3, 10, 7, 0, 4, 13, 1, 11, 12, 5, 9, 14, 15, 8},
    {3, 4, 10, 12, 13, 2, 7, 14, 6, 5, 9, 0, 11, 15, 8, 1},
    {10, 7, 12, 9, 14, 3, 13, 15, 4, 0, 11, 2, 5, 8, 1, 6},
    {12, 13, 9, 11, 15, 10, 14, 8, 7, 2, 5, 3, 0, 1, 6, 4},
    {9, 14, 11, 5, 8, 12, 15, 1, 13, 3, 0, 10, 2, 6, 4, 7},
    {11, 15, 5, 0, 1, 9, 8, 6, 14, 10, 2, 12, 3, 4, 7, 13},
};

#define UNROLLED _Pragma("GCC unroll 16")
#ifdef __clang__
/* It lacks __builtin_shuffle, but makes the same instructions of this loop. */
#define SHUFFLED(one, other, order) ({ \
    VECTOR picked = one, lanes = order; \
    UNROLLED for (int i = 0; i < LANES; i++) \
        picked[i] = lanes[i] < LANES ? one[lanes[i] % LANES] : other[lanes[i] % LANES]; \
    picked; \
})
#else
#define SHUFFLED __builtin_shuffle
#endif
/* Where lane i of a shuffle comes from. Lanes from LANES on are the second row's. */
#define INTERLEAVED(i, apart) (i / 4 * 4 + i % 4 / 2 + i % 2 * LANES)
#define SWAPPED(i, apart) (i + (i & apart) / apart * (LANES - apart))
/* Only orders that are constant expressions become single instructions. */
#define EXCHANGE(rows, apart, from, further) \
    UNROLLED for (int row = 0; row + apart < LANES; row++) { \
        if (row & apart) continue; \
        VECTOR one = rows[row], other = rows[row + apart]; \
        VECTOR order = from(((VECTOR){LANE_NUMBERS}), apart); \
        rows[row] = SHUFFLED(one, other, order); \
        rows[row + apart] = SHUFFLED(one, other, order + further); \
    }
#define ROTATED(x, bits) ((x) >> (bits) | (x) << (32 - (bits)))
#define TURN NAMED(turn)
#define MIX(a, b, c, d, x, y) \
    (a += b + x, d = TURN(d ^ a, 16), c += d, b = TURN(b ^ c, 12), \
     a += b + y, d = TURN(d ^ a, 8), c += d, b = TURN(b ^ c, 7))

#define LANES 4
#define LANE_NUMBERS 0, 1, 2, 3
#define TARGET
#define NAMED(name) name##_4
#include "_digest_lanes.h"

#ifdef __x86_64__
#define LANES 8
#define LANE_NUMBERS 0, 1, 2, 3, 4, 5, 6, 7
#define TARGET __attribute__((target("avx2")))
#define NAMED(name) name##_8
#include "_digest_lanes.h"

#define LANES 16
#define LANE_NUMBERS 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15
#define TARGET __attribute__((target("avx512f")))
#define NAMED(name) name##_16
#include "_digest_lanes.h"

static int widest_lanes(void) {
    return __builtin_cpu_supports("avx512f") ? 16 : __builtin_cpu_supports("avx2") ? 8 : 4;
}
#else
#define compress_8 compress_4
#define compress_16 compress_4
static int widest_lanes(void) { return 4; }
#endif

typedef struct { Input inputs[MOST_LANES]; int count, lanes; } Queue;

static void flush(Queue *queue) {
    int lanes = queue->lanes;
    (lanes == 16 ? compress_16 : lanes == 8 ? compress_8 : compress_4)(queue->inputs, queue->count);
    queue->count = 0;
}

static inline void push(Queue *queue, Input input) {
    queue->inputs[queue->count++] = input;
    if (queue->count == queue->lanes) flush(queue);
}

/* Parts lie end to end. Each has room for the one leaf that may start in it and end in another. */
typedef struct { const uint8_t *data; int64_t start, end; uint8_t seam[LEAF]; } Part;

static inline const uint8_t *leaf_at(Part **current, int64_t start, int64_t length) {
    Part *part = *current;
    while (part->end <= start) part = ++*current;
    if (start + length <= part->end) return part->data + (start - part->start);
    uint8_t *seam = part->seam;
    for (int64_t done = 0; done < length; done++) {
        while (part->end <= start + done) part++;
        seam[done] = part->data[start + done - part->start];
    }
    return seam;
}

/* Each span is a start and a length of at least 1, in order. Returns 0 if memory runs out. */
static int digest_spans(
    Part *parts, const int64_t *spans, size_t count, int lanes, size_t size, uint8_t *digests
) {
    size_t leaves = 1, at = 0;
    for (size_t i = 0; i < count; i++) leaves += (spans[2 * i + 1] + LEAF - 1) / LEAF;
    Node *nodes = malloc(2 * leaves * sizeof(Node)), *level = nodes;
    if (!nodes) return 0;
    Queue queue = {.count = 0, .lanes = lanes};
    for (size_t i = 0; i < count; i++) {
        int64_t length = spans[2 * i + 1];
        uint32_t last = LEAF_END | (length <= LEAF ? ROOT : 0);
        for (int64_t done = 0; done < length; done += LEAF) {
            uint32_t part = length - done < LEAF ? length - done : LEAF;
            const uint8_t *leaf = leaf_at(&parts, spans[2 * i] + done, part);
            push(&queue, (Input){leaf, part, done / LEAF, LEAF_START, last, &level[at++]});
        }
    }
    flush(&queue);
    /* Neighbours pair up, and an odd node moves up as it is, until each input has one. */
    for (int64_t width = LEAF; at > count; width *= 2) {
        Node *below = level;
        level = level == nodes ? nodes + leaves : nodes, at = 0;
        for (size_t i = 0; i < count; i++) {
            int64_t left = (spans[2 * i + 1] + width - 1) / width;
            uint32_t flags = PARENT | (left == 2 ? ROOT : 0);
            for (; left > 1; left -= 2, below += 2)
                push(&queue, (Input){(const uint8_t *)below, BLOCK, 0, flags, 0, &level[at++]});
            if (left) level[at++] = *below++;
        }
        flush(&queue);
    }
    for (size_t i = 0; i < count; i++) memcpy(digests + i * size, &level[i], size);
    free(nodes);
    return 1;
}
