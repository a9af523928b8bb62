/* Cholesky factorisations of the lines' blocks, LANES lines at once with one in each lane.
 *
 * A group of factors is the packed lower triangle, row by row, of vectors. Its diagonal holds
 * reciprocals. A component with no usable pivot gets the reciprocal 0, and so solves to 0.
 */
#include "gram.h"
#include "product.h"
#include "short_lines.h"

INLINE int64_t triangle(int64_t size) { return size * (size + 1) / 2; }

INLINE vec reciprocal_root(vec pivot, vec floor)
{
    const vec_mask above = pivot > floor;
    pivot = (vec)(((vec_mask)pivot & above) | ((vec_mask)floor & ~above));
    vec roots;
    UNROLL for (int lane = 0; lane < LANES; lane++) roots[lane] = SQRT(pivot[lane]);
    return (vec)((vec_mask)(1 / roots) & (pivot > 0));
}

INLINE void finish_rows(vec *block, int column, int first, const int count)
{
    const vec *pivot_row = block + triangle(column);
    vec *rows[4], sums[4];
    UNROLL for (int r = 0; r < count; r++) {
        rows[r] = block + triangle(first + r);
        sums[r] = rows[r][column];
    }
    _Pragma("GCC unroll 2") for (int c = 0; c < column; c++) {
        UNROLL for (int r = 0; r < count; r++) sums[r] -= rows[r][c] * pivot_row[c];
    }
    UNROLL for (int r = 0; r < count; r++) rows[r][column] = sums[r] * pivot_row[column];
}

/* `diagonal` is added first. In exact arithmetic no pivot can fall below it. */
static void cholesky(vec *block, const vec *diagonal, int rank)
{
    for (int column = 0; column < rank; column++) {
        vec *pivot_row = block + triangle(column);
        vec pivot = pivot_row[column] + diagonal[column];
        for (int c = 0; c < column; c++) pivot -= pivot_row[c] * pivot_row[c];
        pivot_row[column] = reciprocal_root(pivot, diagonal[column]);

        int row = column + 1;
        for (; row + 4 <= rank; row += 4) finish_rows(block, column, row, 4);
        for (; row < rank; row++) finish_rows(block, column, row, 1);
    }
}

/* Two rows at a time, which halves the stores. It prefetches the block `next`, if there is one. */
INLINE void substitute_back(const vec *block, vec *x, int rank, const vec *next)
{
    int row = rank - 1;
    for (; row > 0; row -= 2) {
        const vec *low = block + triangle(row), *high = low - row;
        const vec last = x[row] *= low[row];
        const vec first = x[row - 1] = (x[row - 1] - low[row - 1] * last) * high[row - 1];
        for (int c = 0; c < row - 1; c++) {
            x[c] = x[c] - low[c] * last - high[c] * first;
            if (next) __builtin_prefetch(next, 0, 2), next += 2;
        }
    }
    if (row == 0) x[0] *= block[0];
}

/* Forwards. The rows advance together, so that no sum waits for its last addition. */
INLINE vec substitute_rows(const vec *block, vec *x, int first, const int count)
{
    const vec *rows[4];
    vec sums[4], energy = {0};
    UNROLL for (int r = 0; r < count; r++) {
        rows[r] = block + triangle(first + r);
        sums[r] = x[first + r];
    }
    for (int c = 0; c < first; c++) {
        UNROLL for (int r = 0; r < count; r++) sums[r] -= rows[r][c] * x[c];
    }
    UNROLL for (int r = 0; r < count; r++) {
        UNROLL for (int c = 0; c < r; c++) sums[r] -= rows[r][first + c] * sums[c];
        x[first + r] = sums[r] *= rows[r][first + r];
        energy += sums[r] * sums[r];
    }
    return energy;
}

/* Overwrites x with block^-1 x, and returns x . block^-1 x. */
INLINE double substitute(const vec *block, vec *x, int rank, const vec *next)
{
    vec energy = {0};
    int row = 0;
    for (; row + 4 <= rank; row += 4) energy += substitute_rows(block, x, row, 4);
    for (; row < rank; row++) energy += substitute_rows(block, x, row, 1);
    substitute_back(block, x, rank, next);
    return total(energy);
}

/* From `count` rows, `step` vectors apart, to one row a lane. Missing rows read as zero. */
INLINE void read_lanes(const vec *rows, int64_t step, int count, vec lanes[LANES])
{
    UNROLL for (int i = 0; i < LANES; i++) lanes[i] = i < count ? rows[i * step] : (vec){0};
    transpose(lanes);
}

/* Back from one row a lane. x is zero from the rank to the stride. */
static void write_rows(const vec *x, int vectors, int count, real scale, vec *rows)
{
    for (int v = 0; v < vectors; v++) {
        vec lanes[LANES];
        read_lanes(x + v * LANES, 1, LANES, lanes);
        UNROLL for (int i = 0; i < LANES; i++)
            if (i < count) rows[i * vectors + v] = scale * lanes[i];
    }
}

static void strips_to_lanes(const vec *strips, int rank, int stride, int count, vec *block, vec *rhs)
{
    vec lanes[LANES];
    for (int first = 0; rhs && first < rank; first += LANES) {
        read_lanes(strips + first, 1, count, lanes);
        UNROLL for (int i = 0; i < LANES; i++) rhs[first + i] = lanes[i];
    }
    strips += stride;
    for (int row = 0; row < rank; block += ++row) {
        for (int first = 0; first <= row; first += LANES, strips += LANES) {
            read_lanes(strips, 1, count, lanes);
            UNROLL for (int i = 0; i < LANES; i++)
                if (first + i <= row) block[first + i] = lanes[i];
        }
    }
}

/* Takes a component held at 1 out of the right-hand side. Returns the squares explained. */
static double hold(const vec *block, vec *x, int rank, int held, vec in_use)
{
    const vec explained = in_use * (2 * x[held] - block[triangle(held) + held]);
    for (int c = 0; c < rank; c++)
        x[c] -= in_use * block[c < held ? triangle(held) + c : triangle(c) + held];
    return total(explained);
}

/* Adds the diagonal of block^-1 to `sums`. Its entry c is the squared length of column c of the
 * inverse factor. Four columns advance together, so that no sum waits for its last addition. */
static void add_variances(const vec *block, int rank, vec in_use, vec counts, vec *scratch,
                          double *sums)
{
    for (int first = 0; first < rank; first += 4) {
        vec squares[4] = {{0}};
        for (int row = first; row < rank; row++) {
            const vec *entries = block + triangle(row);
            vec sum[4];
            UNROLL for (int k = 0; k < 4; k++) sum[k] = row == first + k ? in_use : (vec){0};
            for (int c = first; c < row; c++) {
                UNROLL for (int k = 0; k < 4; k++) sum[k] -= entries[c] * scratch[4 * c + k];
            }
            UNROLL for (int k = 0; k < 4; k++) {
                const vec entry = scratch[4 * row + k] = sum[k] * entries[row];
                squares[k] += entry * entry;
            }
        }
        for (int k = 0; k < 4 && first + k < rank; k++) {
            sums[first + k] += total(squares[k]);
            sums[rank + first + k] += total(counts * squares[k]);
        }
    }
}

static double factor(const rlm_pattern *pattern, const rlm_blocks *job, int64_t begin, int64_t end,
                     void *scratch, double *variances)
{
    const int rank = job->rank, vectors = job->stride / LANES;
    const int64_t size = triangle(rank);
    vec *x = scratch, *diagonal = x + job->stride, *spare = diagonal + rank, *strips = spare + size;
    vec *products = (vec *)((char *)scratch + rlm_block_scratch_bytes(job->stride));
    double energy = 0;
    memset(x, 0, job->stride * sizeof(vec));

    for (int64_t first = begin; first < end; first += LANES) {
        const int count = smaller(end - first, LANES);
        vec *block = job->factors ? (vec *)job->factors + first / LANES * size : spare;
        vec weights = {0}, in_use = {0}, counts = {0}, guard = {0};
        vec *sums = job->sums ? (vec *)job->sums + first / LANES * (size + job->stride) : NULL;
        if (!pattern->ways && job->phase != RLM_FINISH)
            group_gram(pattern, job, first, count, strips);
        for (int lane = 0; lane < count; lane++) {
            if (pattern->ways) product_gram(pattern, job, first + lane, strips + lane, products);
            weights[lane] = job->line_weights ? job->line_weights[first + lane] : 1;
            counts[lane] = variances ? job->counts[first + lane] : 0;
            in_use[lane] = 1;
        }
        if (job->phase == RLM_GATHER) {
            strips_to_lanes(strips, rank, job->stride, count, sums, job->fitted ? sums + size : NULL);
            continue;
        }
        if (job->phase == RLM_FINISH) {
            memcpy(block, sums, size * sizeof(vec));
            memcpy(x, sums + size, rank * sizeof(vec));
        } else {
            strips_to_lanes(strips, rank, job->stride, count, block, job->fitted ? x : NULL);
        }

        for (int c = 0; c < rank; c++)
            guard += block[triangle(c) + c] * (real)(job->guard / job->metric[c]);
        for (int c = 0; c < rank; c++) {
            diagonal[c] = (vec){0} + (real)job->shift[c];
            if (job->frozen < 0 || c < rank - 2) diagonal[c] *= weights;
            diagonal[c] += guard * (real)job->metric[c];
        }
        if (job->frozen >= 0) {
            diagonal[job->frozen] += (real)__builtin_inf();
            if (job->fitted) energy += hold(block, x, rank, job->frozen, in_use);
        }
        cholesky(block, diagonal, rank);
        if (variances) add_variances(block, rank, in_use, counts, strips, variances);

        if (job->fitted) {
            energy += substitute(block, x, rank, NULL);
            if (job->frozen >= 0) x[job->frozen] = in_use;
            write_rows(x, vectors, count, 1, (vec *)job->fitted + first * vectors);
        }
    }
    return energy;
}

static double solve(const void *factors, int rank, int stride, double scale, const void *in,
                    void *out, int64_t begin, int64_t end, void *scratch)
{
    const int vectors = stride / LANES;
    vec *x = scratch;
    double energy = 0;
    for (int64_t first = begin; first < end; first += LANES) {
        const int count = smaller(end - first, LANES);
        for (int v = 0; v < vectors; v++) {
            vec lanes[LANES];
            read_lanes((const vec *)in + first * vectors + v, vectors, count, lanes);
            UNROLL for (int i = 0; i < LANES; i++) x[v * LANES + i] = lanes[i];
        }
        const vec *block = (const vec *)factors + first / LANES * triangle(rank);
        energy += substitute(block, x, rank, block + triangle(rank));
        write_rows(x, vectors, count, scale, (vec *)out + first * vectors);
    }
    return energy;
}
