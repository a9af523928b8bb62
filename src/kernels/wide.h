/* AVX-512's vectors of 16 floats, for the kernels that are tuned to it in its own right.
 *
 * They serve factor rows of 8 floats too, in a variant whose own `vec` is half as wide. The plain C
 * beside each intrinsic is for the build that emulates AVX-512, so that any machine can test them.
 */
#ifndef RLM_WIDE_H
#define RLM_WIDE_H

#ifdef __AVX512F__
#include <immintrin.h>
#endif

#define WIDE_LANES 16
#define ROWS_IN_WIDE (WIDE_LANES / LANES)

typedef float wide __attribute__((vector_size(64), may_alias, aligned(4)));
typedef int32_t wide_mask __attribute__((vector_size(64)));

#ifdef __clang__
#define WIDE_SHUFFLE SHUFFLE
#else
#define WIDE_SHUFFLE(a, b, ...) __builtin_shuffle(a, b, (wide_mask){__VA_ARGS__})
#endif

/* Lane i of the result is v[from[i]]. */
INLINE wide permuted(wide v, wide_mask from)
{
#ifdef __AVX512F__
    return _mm512_permutexvar_ps((__m512i)from, v);
#else
    wide result;
    for (int lane = 0; lane < WIDE_LANES; lane++) result[lane] = v[from[lane]];
    return result;
#endif
}

/* Four numbers, four times over. */
INLINE wide repeated_part(const float *part)
{
#ifdef __AVX512F__
    return _mm512_broadcast_f32x4(_mm_loadu_ps(part));
#else
    wide result;
    for (int lane = 0; lane < WIDE_LANES; lane++) result[lane] = part[lane % 4];
    return result;
#endif
}

INLINE wide side_by_side(slots low, slots high)
{
#ifdef __AVX512F__
    return _mm512_insertf32x8(_mm512_castps256_ps512(low), high, 1);
#else
    wide result;
    for (int lane = 0; lane < SLOTS; lane++)
        result[lane] = low[lane], result[SLOTS + lane] = high[lane];
    return result;
#endif
}

/* With zeros from lane `count` on. */
INLINE wide first_lanes(wide v, int count)
{
#ifdef __AVX512F__
    return _mm512_maskz_mov_ps((1u << count) - 1, v);
#else
    for (int lane = count; lane < WIDE_LANES; lane++) v[lane] = 0;
    return v;
#endif
}

/* As many of the first lanes as a factor row has. */
INLINE vec narrowed(wide v)
{
    const union {
        wide whole;
        vec first;
    } lanes = {v};
    return lanes.first;
}

#endif
