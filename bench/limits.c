/* What one core can do, for bench/limits.py. It is compiled for the processor that runs it. */
#include <stdint.h>

typedef float vec __attribute__((vector_size(VECTOR_BYTES)));
#define UNROLL _Pragma("GCC unroll 12")

/* Twelve independent chains of multiply-adds, `rounds` times. */
float multiply_adds(int64_t rounds, float factor)
{
    vec sums[12], x = (vec){0} + factor, total = {0};
    UNROLL for (int i = 0; i < 12; i++) sums[i] = x + (float)i;
    for (int64_t round = 0; round < rounds; round++) {
        UNROLL for (int i = 0; i < 12; i++) sums[i] = sums[i] * x + x;
    }
    for (int i = 0; i < 12; i++) total += sums[i];
    return total[0];
}

/* Adds up the rows that `index` names. `count` is a multiple of 8. `ahead` is 0, or how far to
 * prefetch. */
float gather(const vec *rows, int64_t vectors, const int32_t *index, int64_t count,
             int64_t ahead)
{
    vec sums[8] = {{0}}, total = {0};
    for (int64_t e = 0; e < count; e += 8) {
        const vec *at[8];
        UNROLL for (int i = 0; i < 8; i++) at[i] = rows + index[e + i] * vectors;
        for (int64_t byte = 0; ahead && byte < vectors * VECTOR_BYTES; byte += 64) {
            UNROLL for (int i = 0; i < 8; i++)
                __builtin_prefetch((const char *)(rows + index[e + ahead + i] * vectors) + byte);
        }
        for (int64_t v = 0; v < vectors; v++) {
            UNROLL for (int i = 0; i < 8; i++) sums[i] += at[i][v];
        }
    }
    for (int i = 0; i < 8; i++) total += sums[i];
    return total[0];
}
