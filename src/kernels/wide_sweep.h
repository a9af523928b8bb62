/* The plain sweep of sweep.h on AVX-512, for float32 rows of 8 numbers.
 *
 * They go two to a vector, entry e beside entry e + 8. As in held_sweep.h, they stay in registers
 * from the dot products to the scaled additions. Asking for such short rows ahead gains nothing.
 */
#include "wide.h"

#define HELD_VECTORS (WIDE_LANES / 2)

INLINE wide twice(const vec *row) { return side_by_side(*row, *row); }

INLINE wide gathered(const void *factor, const int32_t *index)
{
    return side_by_side(*row_at(factor, index[0], 1), *row_at(factor, index[HELD_VECTORS], 1));
}

INLINE wide fold_lanes(wide a, wide b)
{
    return WIDE_SHUFFLE(a, b, EVEN_LANES_OF_16) + WIDE_SHUFFLE(a, b, ODD_LANES_OF_16);
}

/* Lane e of each 128-bit part of the result is the sum of that part of v[e]. */
INLINE wide part_sums(const wide v[4])
{
    return fold_lanes(fold_lanes(v[0], v[1]), fold_lanes(v[2], v[3]));
}

/* Lane e of the result is the sum of entry e's products. */
INLINE wide entry_sums(const wide products[HELD_VECTORS])
{
    const wide first = part_sums(products), second = part_sums(products + 4);
    return WIDE_SHUFFLE(first, second, 0, 1, 2, 3, 16, 17, 18, 19, 8, 9, 10, 11, 24, 25, 26, 27) +
           WIDE_SHUFFLE(first, second, 4, 5, 6, 7, 20, 21, 22, 23, 12, 13, 14, 15, 28, 29, 30, 31);
}

/* Adds t[e] times entry e's row. There are four sums, so that none waits for its last addition. */
INLINE void add_held_rows(wide t, const wide rows[HELD_VECTORS], wide sums[4])
{
    const wide_mask pair = {0, 0, 0, 0, 0, 0, 0, 0, 8, 8, 8, 8, 8, 8, 8, 8};
    UNROLL for (int e = 0; e < HELD_VECTORS; e++) sums[e % 4] += permuted(t, pair + e) * rows[e];
}

INLINE vec line_sum(const wide sums[4])
{
    wide sum = (sums[0] + sums[1]) + (sums[2] + sums[3]);
    sum += WIDE_SHUFFLE(sum, sum, 8, 9, 10, 11, 12, 13, 14, 15, 0, 1, 2, 3, 4, 5, 6, 7);
    return narrowed(sum);
}

INLINE wide wide_values_at(const rlm_pattern *pattern, const double *values, int64_t first)
{
    if (values)
        return side_by_side(LOAD_DOUBLES(values + first), LOAD_DOUBLES(values + first + SLOTS));
    const wide singles = *(const wide *)(pattern->singles + first);
    return (singles - (real)pattern->origin) * (real)pattern->factor;
}

INLINE double wide_sweep(const rlm_pattern *pattern, const rlm_sweep *job, int64_t panel,
                         int64_t begin, int64_t end, const rlm_mode mode)
{
    const rlm_pattern data = *pattern; /* a copy, which no store can alias */
    const int64_t *starts = data.starts + panel * data.lines;
    const double *values = job->values;
    const vec *p = job->p, *q = job->q;
    const int has_a = mode == RLM_RESIDUAL || mode == RLM_TANGENT, has_b = mode >= RLM_CROSS;
    double squares = 0;
    wide recent_squares = {0}; /* summed in two levels, to keep the cost's last digits */

    for (int64_t line = begin; line < end; line++) {
        wide a = {0}, b = {0}, sums[4] = {{0}};
        if (has_a) a = twice((const vec *)job->a + line);
        if (has_b) b = twice((const vec *)job->b + line);
        const int64_t stop = starts[line + 1];
        for (int64_t first = starts[line]; first < stop; first += WIDE_LANES) {
            const int32_t *index = data.index + first;
            prefetch_index(&data, first);
            if (!has_b) {
                prefetch_values(&data, values, first);
                prefetch_values(&data, values, first + SLOTS);
            }

            wide rows[HELD_VECTORS], products[HELD_VECTORS];
            UNROLL for (int e = 0; e < HELD_VECTORS; e++) {
                rows[e] = gathered(p, index + e);
                products[e] = has_b ? b * gathered(q, index + e) : a * rows[e];
                if (has_a && has_b) products[e] += a * rows[e];
            }

            wide t = mode == RLM_SPREAD ? wide_values_at(&data, values, first) : entry_sums(products);
            if (mode == RLM_RESIDUAL) t -= wide_values_at(&data, values, first);
            t = first_lanes(t, smaller(stop - first, WIDE_LANES));
            if (mode == RLM_RESIDUAL) recent_squares += t * t;
            add_held_rows(t, rows, sums);
        }
        vec *out = (vec *)job->out + line, sum = line_sum(sums);
        if (panel > 0 || job->adds) sum += *out;
        *out = sum;

        if (mode == RLM_RESIDUAL && (line % 64 == 0 || line == end - 1)) {
            for (int lane = 0; lane < WIDE_LANES; lane++) squares += recent_squares[lane];
            recent_squares = (wide){0};
        }
    }
    return squares;
}
