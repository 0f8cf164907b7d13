/* Matrix products over GF(256) with the polynomial 0x11D.
 *
 * Each vector kernel carries its own target attribute, so that a build needs no -march flag and
 * runs on any processor of its kind. gf_start() lists those that this processor can run.
 */
#include <stddef.h>
#include <stdint.h>

/* out[rows][size] += factors[rows][count] * blocks[count][size] */
typedef void (*gf_kernel)(uint8_t *out, const uint8_t *factors, const uint8_t *blocks,
                          size_t rows, size_t count, size_t size);

static uint8_t gf_product[256][256];
static uint8_t gf_inverse[256];
static uint8_t gf_nibbles[256][2][16]; /* products with a byte's low half and with its high half */
static uint64_t gf_bit_matrix[256];    /* the same product as 8 x 8 bits, in GFNI's order */

typedef struct {
    const char *name;
    gf_kernel run;
} listed_kernel;
static listed_kernel gf_kernels[3]; /* the fastest is last */
static int gf_kernel_count;

static int gf_is_sparse(const uint8_t *factors, size_t count)
{
    size_t zeros = 0;
    for (size_t at = 0; at < count; at++)
        zeros += !factors[at];
    return 2 * zeros > count; /* by itself, a product takes twice as long as in a band */
}

static void gf_plain(uint8_t *out, const uint8_t *factors, const uint8_t *blocks,
                     size_t rows, size_t count, size_t size)
{
    for (size_t row = 0; row < rows; row++, out += size)
        for (size_t block = 0; block < count; block++) {
            const uint8_t *times = gf_product[*factors++], *in = blocks + block * size;
            for (size_t at = 0; times[1] && at < size; at++)
                out[at] ^= times[in[at]];
        }
}

#if defined(__GNUC__) && (defined(__x86_64__) || defined(__aarch64__))

#define GF_TILE 16 /* blocks read together: 16 packets' worth stay in the first-level cache */
#define GF_BAND 4  /* rows summed together: each loaded vector serves all, from registers */
#define GF_PAIR 2  /* vectors of a row taken together: each loaded factor serves both */
#define GF_SPARSE_TILE 128 /* blocks whose non-zero factors are listed together */
#define GF_SPARSE_RUN 4    /* vectors of a row taken together there */

/* Read from offset n, a mask that keeps the last n of 32 bytes. */
static uint8_t gf_tail_mask[64];

/* The last vector of a row overlaps the one before it, and a mask drops the overlap. */
#define GF_KERNEL(name, target, vector, times)                                                    \
    target __attribute__((always_inline)) static inline void name##_sum(                         \
        uint8_t *out, const uint8_t *factors, const uint8_t *blocks, const size_t rows,           \
        size_t tile, size_t count, size_t size, const size_t vectors, size_t fresh)               \
    {                                                                                             \
        vector sums[GF_BAND][GF_PAIR] = {{{0}}};                                                  \
        vector mask = *(const vector *)(gf_tail_mask + 32 - sizeof(vector) + fresh);              \
        for (size_t block = 0; block < tile; block++, blocks += size)                             \
            for (size_t row = 0; row < rows; row++)                                               \
                for (size_t i = 0; i < vectors; i++)                                              \
                    sums[row][i] ^= times(factors[row * count + block], ((vector *)blocks)[i]);   \
        for (size_t row = 0; row < rows; row++)                                                   \
            for (size_t i = 0; i < vectors; i++)                                                  \
                ((vector *)(out + row * size))[i] ^= sums[row][i] & mask;                         \
    }                                                                                             \
    target __attribute__((always_inline)) static inline void name##_band(                        \
        uint8_t *out, const uint8_t *factors, const uint8_t *blocks, const size_t rows,           \
        size_t tile, size_t count, size_t size)                                                   \
    {                                                                                             \
        size_t done = 0;                                                                          \
        for (; done + GF_PAIR * sizeof(vector) <= size; done += GF_PAIR * sizeof(vector))         \
            name##_sum(out + done, factors, blocks + done, rows, tile, count, size, GF_PAIR,      \
                       sizeof(vector));                                                           \
        for (; done < size; done += sizeof(vector)) {                                             \
            size_t fresh = size - done < sizeof(vector) ? size - done : sizeof(vector);           \
            size_t at = done + fresh - sizeof(vector);                                            \
            name##_sum(out + at, factors, blocks + at, rows, tile, count, size, 1, fresh);        \
        }                                                                                         \
    }                                                                                             \
    target __attribute__((always_inline)) static inline void name##_listed(                       \
        uint8_t *out, const uint8_t *factors, const uint8_t *blocks, const size_t *starts,        \
        size_t count, const size_t vectors, size_t fresh)                                         \
    {                                                                                             \
        vector sums[GF_SPARSE_RUN] = {{0}};                                                       \
        vector mask = *(const vector *)(gf_tail_mask + 32 - sizeof(vector) + fresh);              \
        for (size_t block = 0; block < count; block++)                                            \
            for (size_t i = 0; i < vectors; i++)                                                  \
                sums[i] ^= times(factors[block], ((vector *)(blocks + starts[block]))[i]);        \
        for (size_t i = 0; i < vectors; i++)                                                      \
            ((vector *)out)[i] ^= sums[i] & mask;                                                 \
    }                                                                                             \
    target static void name##_sparse(uint8_t *out, const uint8_t *factors, const uint8_t *blocks, \
                                     size_t tile, size_t size)                                    \
    {                                                                                             \
        uint8_t listed[GF_SPARSE_TILE];                                                           \
        size_t starts[GF_SPARSE_TILE], count = 0, done = 0;                                       \
        for (size_t block = 0; block < tile; block++) {                                           \
            listed[count] = factors[block], starts[count] = block * size;                         \
            count += factors[block] != 0;                                                         \
        }                                                                                         \
        const size_t run = GF_SPARSE_RUN * sizeof(vector);                                        \
        for (; done + run <= size; done += run)                                                   \
            name##_listed(out + done, listed, blocks + done, starts, count, GF_SPARSE_RUN,        \
                          sizeof(vector));                                                        \
        for (; done < size; done += sizeof(vector)) {                                             \
            size_t fresh = size - done < sizeof(vector) ? size - done : sizeof(vector);           \
            size_t at = done + fresh - sizeof(vector);                                            \
            name##_listed(out + at, listed, blocks + at, starts, count, 1, fresh);                \
        }                                                                                         \
    }                                                                                             \
    target static void name(uint8_t *out, const uint8_t *factors, const uint8_t *blocks,          \
                            size_t rows, size_t count, size_t size)                               \
    {                                                                                             \
        if (size < sizeof(vector)) {                                                              \
            gf_plain(out, factors, blocks, rows, count, size);                                    \
            return;                                                                               \
        }                                                                                         \
        if (gf_is_sparse(factors, rows * count)) {                                                \
            for (size_t first = 0; first < count; first += GF_SPARSE_TILE) {                      \
                size_t tile = count - first < GF_SPARSE_TILE ? count - first : GF_SPARSE_TILE;    \
                for (size_t row = 0; row < rows; row++)                                           \
                    name##_sparse(out + row * size, factors + row * count + first,                \
                                  blocks + first * size, tile, size);                             \
            }                                                                                     \
            return;                                                                               \
        }                                                                                         \
        for (size_t first = 0; first < count; first += GF_TILE) {                                 \
            size_t tile = count - first < GF_TILE ? count - first : GF_TILE, row = 0;             \
            for (; row + GF_BAND <= rows; row += GF_BAND)                                         \
                name##_band(out + row * size, factors + row * count + first,                      \
                            blocks + first * size, GF_BAND, tile, count, size);                   \
            for (; row < rows; row++)                                                             \
                name##_band(out + row * size, factors + row * count + first,                      \
                            blocks + first * size, 1, tile, count, size);                         \
        }                                                                                         \
    }

#ifdef __x86_64__
#include <immintrin.h>
#define GF_AVX2 __attribute__((target("avx2")))
typedef uint8_t gf_32 __attribute__((vector_size(32), aligned(1), may_alias));

GF_AVX2 static inline gf_32 gf_look_up(const uint8_t *table, gf_32 nibbles)
{
    __m256i both_lanes = _mm256_broadcastsi128_si256(_mm_loadu_si128((const __m128i *)table));
    return (gf_32)_mm256_shuffle_epi8(both_lanes, (__m256i)nibbles);
}

GF_AVX2 static inline gf_32 gf_avx2_times(uint8_t factor, gf_32 in)
{
    return gf_look_up(gf_nibbles[factor][0], in & 15) ^ gf_look_up(gf_nibbles[factor][1], in >> 4);
}
GF_KERNEL(gf_avx2, GF_AVX2, gf_32, gf_avx2_times)

#if __GNUC__ >= 11 || __clang_major__ >= 14 /* older ones cannot ask the processor for GFNI */
#define GF_GFNI __attribute__((target("avx2,gfni")))
GF_GFNI static inline gf_32 gf_gfni_times(uint8_t factor, gf_32 in)
{
    __m256i matrix = _mm256_set1_epi64x((long long)gf_bit_matrix[factor]);
    return (gf_32)_mm256_gf2p8affine_epi64_epi8((__m256i)in, matrix, 0);
}
GF_KERNEL(gf_gfni, GF_GFNI, gf_32, gf_gfni_times)
#endif

#else
#include <arm_neon.h>
#include <sys/auxv.h>
#define GF_NEON __attribute__((target("+simd")))
typedef uint8_t gf_16 __attribute__((vector_size(16), aligned(1), may_alias));

GF_NEON static inline gf_16 gf_neon_times(uint8_t factor, gf_16 in)
{
    uint8x16_t low = vqtbl1q_u8(vld1q_u8(gf_nibbles[factor][0]), (uint8x16_t)(in & 15));
    uint8x16_t high = vqtbl1q_u8(vld1q_u8(gf_nibbles[factor][1]), (uint8x16_t)(in >> 4));
    return (gf_16)veorq_u8(low, high);
}
GF_KERNEL(gf_neon, GF_NEON, gf_16, gf_neon_times)
#endif
#endif

static void gf_fill_tables(void)
{
    for (unsigned factor = 0; factor < 256; factor++) {
        uint8_t *times = gf_product[factor];
        for (unsigned value = 1; value < 256; value++) {
            unsigned half = times[value >> 1];
            times[value] = (uint8_t)((half << 1) ^ ((half >> 7) * 0x11D) ^ ((value & 1) * factor));
            if (times[value] == 1)
                gf_inverse[factor] = (uint8_t)value;
        }
        for (unsigned nibble = 0; nibble < 16; nibble++) {
            gf_nibbles[factor][0][nibble] = times[nibble];
            gf_nibbles[factor][1][nibble] = times[nibble << 4];
        }
        for (unsigned in = 0; in < 8; in++)
            for (unsigned out = 0; out < 8; out++)
                gf_bit_matrix[factor] |= (uint64_t)(times[1 << in] >> out & 1) << (56 - 8 * out + in);
    }
}

static void gf_offer(const char *name, gf_kernel run)
{
    gf_kernels[gf_kernel_count].name = name;
    gf_kernels[gf_kernel_count++].run = run;
}

static void gf_start(void)
{
    gf_fill_tables();
    gf_kernel_count = 0;
    gf_offer("plain", gf_plain);
#ifdef GF_KERNEL
    for (unsigned at = 32; at < 64; at++)
        gf_tail_mask[at] = 0xFF;
#endif
#ifdef GF_AVX2
    if (__builtin_cpu_supports("avx2"))
        gf_offer("avx2", gf_avx2);
#endif
#ifdef GF_GFNI
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("gfni"))
        gf_offer("gfni", gf_gfni);
#endif
#ifdef GF_NEON
    if (getauxval(AT_HWCAP) & HWCAP_ASIMD)
        gf_offer("neon", gf_neon);
#endif
}
