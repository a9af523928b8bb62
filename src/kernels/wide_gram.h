/* The corner of gram.h on AVX-512, in float32.
 *
 * One multiply-add takes a whole 4 x 4 block of p p', so little is wasted on padding or above the
 * diagonal. At rank 10 that makes 6 multiply-adds and 4 loads an entry, in place of 10 and 11.
 */
#include "wide.h"

#define MOST_PARTS (CORNER / 4)

/* Lane 4 r + c of block[i][j] is the sum for row 4 i + r and column 4 j + c. */
typedef struct {
    wide block[MOST_PARTS][MOST_PARTS];
    vec rhs[2];
} corner_sums;

INLINE void add_to_blocks(const gram_run *run, int64_t e, int64_t row_bytes, const int parts,
                          const int weighted, const int with_rhs, corner_sums *sums)
{
    const wide_mask each_four_times = {0, 0, 0, 0, 1, 1, 1, 1, 2, 2, 2, 2, 3, 3, 3, 3};
    const int vectors = vectors_in_row(4 * parts - 1);
    const vec *row = (const vec *)(run->p + (uint32_t)run->index[e] * row_bytes);
    const vec *later = (const vec *)(run->p + (uint32_t)run->index[e + GRAM_AHEAD] * row_bytes);
    UNROLL for (int v = 0; v < vectors; v++) {
        __builtin_prefetch(later + v);
        if (with_rhs && weighted) sums->rhs[v] += run->values[e] * (run->weights[e] * row[v]);
        if (with_rhs && !weighted) sums->rhs[v] += run->values[e] * row[v];
    }
    wide across[MOST_PARTS];
    UNROLL for (int i = 0; i < parts; i++) {
        across[i] = repeated_part((const real *)row + 4 * i);
        wide down = permuted(across[i], each_four_times);
        if (weighted) down *= run->weights[e];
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
    const int twice = parts < 4, vectors = vectors_in_row(4 * parts - 1);
    const int64_t count = run->count, row_bytes = run->row_bytes;
    corner_sums even, odd;
    UNROLL for (int i = 0; i < parts; i++) {
        UNROLL for (int j = 0; j <= i; j++) even.block[i][j] = odd.block[i][j] = (wide){0};
    }
    UNROLL for (int v = 0; v < vectors; v++) even.rhs[v] = odd.rhs[v] = (vec){0};
    int64_t e = 0;
    for (; e + 1 < count; e += 2) {
        add_to_blocks(run, e, row_bytes, parts, weighted, with_rhs, &even);
        add_to_blocks(run, e + 1, row_bytes, parts, weighted, with_rhs, twice ? &odd : &even);
    }
    if (e < count) add_to_blocks(run, e, row_bytes, parts, weighted, with_rhs, &even);

    UNROLL for (int v = 0; v < vectors; v++)
        if (with_rhs) put(run, run->rhs + v * LANES, even.rhs[v] + odd.rhs[v]);
    UNROLL for (int i = 0; i < parts; i++) {
        UNROLL for (int first = 0; first <= i; first += 4) {
            wide rows[4] = {{0}};
            UNROLL for (int j = first; j < first + 4; j++)
                if (j <= i) rows[j - first] = even.block[i][j] + odd.block[i][j];
            blocks_to_rows(rows);
            UNROLL for (int r = 0; r < 4; r++) {
                vec *strip = run->rows + (strips_above(4 * i + r) + first / 4) * LANES;
                if (4 * i + r < height) put(run, strip, narrowed(rows[r]));
            }
        }
    }
}

INLINE void corner_tile(const gram_run *run, int height, const int weighted, const int with_rhs)
{
#if ROWS_IN_WIDE == 2
    corner_in_parts(run, height, 2, weighted, with_rhs);
#else
    if (height <= 12) corner_in_parts(run, height, 3, weighted, with_rhs);
    else if (height <= 16) corner_in_parts(run, height, 4, weighted, with_rhs);
    else if (height <= 20) corner_in_parts(run, height, 5, weighted, with_rhs);
    else corner_in_parts(run, height, 6, weighted, with_rhs);
#endif
}
