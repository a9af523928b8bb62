/* The variant's number and vector types, and the shuffles across lanes. */
#ifndef RLM_VECTOR_H
#define RLM_VECTOR_H

#include <stdint.h>
#include <string.h>

#include "kernels.h"

#if REAL_BITS == 32
typedef float real;
typedef int32_t lane_int;
#define SQRT __builtin_sqrtf
#else
typedef double real;
typedef int64_t lane_int;
#define SQRT __builtin_sqrt
#endif

#define LANES (VECTOR_BYTES * 8 / REAL_BITS)
#define BATCH 8 /* entries whose dot products are summed together */

typedef real vec __attribute__((vector_size(VECTOR_BYTES), may_alias));
typedef lane_int vec_mask __attribute__((vector_size(VECTOR_BYTES)));

/* One number an entry: a batch is BATCH / SLOTS of these. */
#define SLOTS (LANES < BATCH ? LANES : BATCH)
typedef real slots __attribute__((vector_size(SLOTS * sizeof(real)), may_alias, aligned(4)));
typedef double double_slots __attribute__((vector_size(SLOTS * 8), may_alias, aligned(8)));
typedef float float_slots __attribute__((vector_size(SLOTS * 4), may_alias, aligned(4)));
#define LOAD_FLOATS(from) __builtin_convertvector(*(const float_slots *)(from), slots)
#define LOAD_DOUBLES(from) __builtin_convertvector(*(const double_slots *)(from), slots)

#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 16")

INLINE const vec *row_at(const void *factor, int32_t index, int vectors)
{
    return (const vec *)factor + (uint64_t)(uint32_t)index * vectors;
}

INLINE slots values_at(const rlm_pattern *pattern, const double *values, int64_t first)
{
    if (values) return LOAD_DOUBLES(values + first);
    return (LOAD_FLOATS(pattern->singles + first) - (real)pattern->origin) * (real)pattern->factor;
}

INLINE real value_at(const rlm_pattern *pattern, const double *values, int64_t entry)
{
    if (values) return values[entry];
    return (pattern->singles[entry] - (real)pattern->origin) * (real)pattern->factor;
}

/* While a kernel's gathers miss the cache, the processor's own prefetcher falls behind on the arrays
 * that are read in order. Asking for those this many entries ahead takes up to 40% off a sweep. */
#define STREAM_AHEAD 512

INLINE void prefetch_index(const rlm_pattern *pattern, int64_t entry)
{
    __builtin_prefetch(pattern->index + entry + STREAM_AHEAD);
}

INLINE void prefetch_values(const rlm_pattern *pattern, const double *values, int64_t entry)
{
    if (values) __builtin_prefetch(values + entry + STREAM_AHEAD);
    else __builtin_prefetch(pattern->singles + entry + STREAM_AHEAD);
}

/* A broadcast from memory is free inside a multiply-add; one from a register takes the port that
 * the sums across lanes need. */
#define KEEP_IN_MEMORY(array) __asm__("" : "+m"(array))

/* Otherwise the compiler would load a row anew for each of its uses. */
#ifdef __AVX512F__
#define KEEP_IN_REGISTER(v) __asm__("" : "+v"(v))
#else
#define KEEP_IN_REGISTER(v) (void)0
#endif

#ifdef __clang__
#define SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, (vec_mask){__VA_ARGS__})
#endif

/* The even and the odd lanes of a and b, within each 128 bits; then the even and the odd 128-bit
 * parts. Each is one cheap instruction, where a shuffle across the whole vector is not. */
#define EVEN_LANES_OF_16 0, 2, 16, 18, 4, 6, 20, 22, 8, 10, 24, 26, 12, 14, 28, 30
#define ODD_LANES_OF_16 1, 3, 17, 19, 5, 7, 21, 23, 9, 11, 25, 27, 13, 15, 29, 31
#define EVEN_PARTS_OF_16 0, 1, 2, 3, 8, 9, 10, 11, 16, 17, 18, 19, 24, 25, 26, 27
#define ODD_PARTS_OF_16 4, 5, 6, 7, 12, 13, 14, 15, 20, 21, 22, 23, 28, 29, 30, 31
#if LANES == 2
#define EVEN_LANES 0, 2
#define ODD_LANES 1, 3
#elif LANES == 4 && VECTOR_BYTES == 16
#define EVEN_LANES 0, 2, 4, 6
#define ODD_LANES 1, 3, 5, 7
#elif LANES == 4
#define EVEN_LANES 0, 4, 2, 6
#define ODD_LANES 1, 5, 3, 7
#define EVEN_PARTS 0, 1, 4, 5
#define ODD_PARTS 2, 3, 6, 7
#elif LANES == 8 && VECTOR_BYTES == 32
#define EVEN_LANES 0, 2, 8, 10, 4, 6, 12, 14
#define ODD_LANES 1, 3, 9, 11, 5, 7, 13, 15
#define EVEN_PARTS 0, 1, 2, 3, 8, 9, 10, 11
#define ODD_PARTS 4, 5, 6, 7, 12, 13, 14, 15
#elif LANES == 8
#define EVEN_LANES 0, 8, 2, 10, 4, 12, 6, 14
#define ODD_LANES 1, 9, 3, 11, 5, 13, 7, 15
#define EVEN_PARTS 0, 1, 4, 5, 8, 9, 12, 13
#define ODD_PARTS 2, 3, 6, 7, 10, 11, 14, 15
#else
#define EVEN_LANES EVEN_LANES_OF_16
#define ODD_LANES ODD_LANES_OF_16
#define EVEN_PARTS EVEN_PARTS_OF_16
#define ODD_PARTS ODD_PARTS_OF_16
#endif
#if VECTOR_BYTES == 16
#define EVEN_PARTS EVEN_LANES
#define ODD_PARTS ODD_LANES
#endif
#define PART_LANES ((int)(16 / sizeof(real)))

/* Splitting pairs of vectors this way, at widths 1, 2, 4 and on, transposes them. */
INLINE void split(vec a, vec b, const int width, vec *even, vec *odd)
{
    *even = width < PART_LANES ? SHUFFLE(a, b, EVEN_LANES) : SHUFFLE(a, b, EVEN_PARTS);
    *odd = width < PART_LANES ? SHUFFLE(a, b, ODD_LANES) : SHUFFLE(a, b, ODD_PARTS);
}

INLINE vec fold(vec a, vec b, const int width)
{
    vec even, odd;
    split(a, b, width, &even, &odd);
    return even + odd;
}

/* Slot e of the result is the sum of the lanes of v[e]. */
INLINE slots lane_sums(const vec v[SLOTS])
{
#if LANES == 2
    return fold(v[0], v[1], 1);
#elif LANES == 4
    return fold(fold(v[0], v[1], 1), fold(v[2], v[3], 1), 2);
#else
    union {
        vec whole;
        slots low;
    } sums = {fold(fold(fold(v[0], v[1], 1), fold(v[2], v[3], 1), 2),
                   fold(fold(v[4], v[5], 1), fold(v[6], v[7], 1), 2), 4)};
    if (LANES == 16) sums.whole = fold(sums.whole, sums.whole, 8);
    return sums.low;
#endif
}

INLINE void split_all(vec v[LANES], const int width)
{
    if (width >= LANES) return;
    UNROLL for (int i = 0; i < LANES; i++)
        if (!(i & width)) split(v[i], v[i + width], width, v + i, v + i + width);
}

INLINE void transpose(vec v[LANES])
{
    split_all(v, 1), split_all(v, 2), split_all(v, 4), split_all(v, 8);
}

INLINE double total(vec v)
{
    /* By halves, so that few additions wait for each other. */
    double sums[LANES];
    UNROLL for (int lane = 0; lane < LANES; lane++) sums[lane] = v[lane];
    UNROLL for (int half = LANES / 2; half > 0; half /= 2) {
        UNROLL for (int lane = 0; lane < half; lane++) sums[lane] += sums[lane + half];
    }
    return sums[0];
}

INLINE int64_t smaller(int64_t a, int64_t b) { return a < b ? a : b; }

#endif
