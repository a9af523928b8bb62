/* The corner of gram.h on AVX-512, in float32.
 *
 * One multiply-add takes a whole 4 x 4 block of p p', so little is wasted on padding or above the
 * diagonal. At rank 10 that makes 6 multiply-adds and 4 loads an entry, in place of 10 and 11.
 */
#include "wide.h"

/* Lane 4 r + c of block[i][j] is the sum for row 4 i + r and column 4 j + c. */
typedef struct {
    wide block[4][4], rhs;
} corner_sums;

INLINE void add_to_blocks(const gram_run *run, int64_t e, int64_t row_bytes, const int parts,
                          const int weighted, const int with_rhs, corner_sums *sums)
{
    const wide_mask each_four_times = {0, 0, 0, 0, 1, 1, 1, 1, 2, 2, 2, 2, 3, 3, 3, 3};
    const real *at = (const real *)(run->p + (uint32_t)run->index[e] * row_bytes);
    __builtin_prefetch(run->p + (uint32_t)run->index[e + GRAM_AHEAD] * row_bytes);
    wide row = in_first_lanes(*(const vec *)at), across[4];
    if (weighted) row *= run->weights[e];
    if (with_rhs) sums->rhs += run->values[e] * row;
    UNROLL for (int i = 0; i < parts; i++) {
        const wide down = permuted(row, each_four_times + 4 * i);
        across[i] = repeated_part(at + 4 * i);
        UNROLL for (int j = 0; j <= i; j++) sums->block[i][j] += down * across[j];
    }
}

/* Turns four blocks that lie side by side into the four rows that run through them. */
INLINE void blocks_to_rows(wide v[4])
{
    UNROLL for (int width = 1; width <= 2; width++) {
        UNROLL for (int i = 0; i < 4; i++) {
            if (i & width) continue;
            const wide even = WIDE_SHUFFLE(v[i], v[i + width], EVEN_PARTS_OF_16);
            v[i + width] = WIDE_SHUFFLE(v[i], v[i + width], ODD_PARTS_OF_16);
            v[i] = even;
        }
    }
}

/* The corner's `height` rows fall into so many `parts` of four. */
INLINE void corner_in_parts(const gram_run *run, int height, const int parts, const int weighted,
                            const int with_rhs)
{
    /* Fewer than ten sums would wait for their last additions, so odd entries get their own. */
    const int twice = parts < 4;
    const int64_t count = run->count, row_bytes = run->row_bytes;
    corner_sums even = {0}, odd = {0};
    int64_t e = 0;
    for (; e + 1 < count; e += 2) {
        add_to_blocks(run, e, row_bytes, parts, weighted, with_rhs, &even);
        add_to_blocks(run, e + 1, row_bytes, parts, weighted, with_rhs, twice ? &odd : &even);
    }
    if (e < count) add_to_blocks(run, e, row_bytes, parts, weighted, with_rhs, &even);

    if (with_rhs) put(run, run->rhs, narrowed(even.rhs + odd.rhs));
    UNROLL for (int i = 0; i < parts; i++) {
        wide rows[4] = {{0}};
        UNROLL for (int j = 0; j <= i; j++) rows[j] = even.block[i][j] + odd.block[i][j];
        blocks_to_rows(rows);
        UNROLL for (int r = 0; r < 4; r++)
            if (4 * i + r < height) put(run, run->rows + (4 * i + r) * LANES, narrowed(rows[r]));
    }
}

INLINE void corner_tile(const gram_run *run, int height, const int weighted, const int with_rhs)
{
    if (height <= 8 || LANES == 8) corner_in_parts(run, height, 2, weighted, with_rhs);
    else if (height <= 12) corner_in_parts(run, height, 3, weighted, with_rhs);
    else corner_in_parts(run, height, 4, weighted, with_rhs);
}
