/* A Gibbs draw for each line: its ridge regression, plus a solve with a normal vector. */
#include "normal.h"

INLINE void rows_to_lanes(const void *rows, int64_t first, int vectors, int count, vec *x)
{
    for (int v = 0; v < vectors; v++)
        read_lanes((const vec *)rows + first * vectors + v, vectors, count, x + v * LANES);
}

/* x' G x - 2 x . rhs, for the packed triangle G. */
static vec quadratic(const vec *gram, const vec *rhs, const vec *x, int rank)
{
    vec sum = {0};
    for (int row = 0; row < rank; gram += ++row) {
        vec half = (real)0.5 * gram[row] * x[row] - rhs[row];
        for (int c = 0; c < row; c++) half += gram[c] * x[c];
        sum += half * x[row];
    }
    return 2 * sum;
}

static void draw(const rlm_pattern *pattern, const rlm_draw *job, int64_t begin, int64_t end,
                 void *scratch)
{
    const int rank = job->rank, free = rank - 1, stride = job->stride, vectors = stride / LANES;
    const rlm_blocks blocks = {.rank = rank, .stride = stride, .p = job->p, .fitted = job->mean};
    const real *prior = job->prior, relax = job->relax, fresh = SQRT(1 - relax * relax);
    vec *mean = scratch, *x = mean + stride, *rhs = x + stride, *shake = rhs + stride;
    vec *diagonal = shake + stride, *gram = diagonal + stride, *strips = gram + triangle(rank);
    vec *block = strips; /* once they have been read */

    for (int64_t first = begin; first < end; first += LANES) {
        const int count = smaller(end - first, LANES);
        vec precision = {0};
        for (int lane = 0; lane < count; lane++) {
            gram_run run;
            start_run(&run, &blocks, strips + lane);
            job->squares[first + lane] =
                add_entries(&run, pattern, job->values, &blocks, first + lane, job->scales);
            precision[lane] = job->precisions[first + lane];
        }
        strips_to_lanes(strips, rank, stride, count, gram, rhs);

        rows_to_lanes(job->pull, first, vectors, count, mean);
        for (int row = 0, at = 0; row < free; row++) {
            for (int c = 0; c < row; c++, at++) block[at] = precision * gram[at] + prior[at];
            block[at] = precision * gram[at] + prior[at];
            /* A floor on the pivots, for a prior that rounding has lost beside the data. */
            diagonal[row] = block[at++] * (real)(REAL_BITS == 32 ? 2e-7 : 1e-15);
            mean[row] += precision * (rhs[row] - gram[triangle(free) + row]);
        }
        cholesky(block, diagonal, free);
        substitute(block, mean, free, NULL);
        normals(job->key, first, free, shake);
        substitute_back(block, shake, free, NULL);

        rows_to_lanes(job->own, first, vectors, count, x);
        for (int c = 0; c < free; c++) x[c] = mean[c] + relax * (x[c] - mean[c]) + fresh * shake[c];
        mean[free] = x[free] = (vec){0} + 1;
        const vec misfit = quadratic(gram, rhs, x, rank);
        for (int lane = 0; lane < count; lane++) job->squares[first + lane] += misfit[lane];
        write_rows(x, vectors, count, 1, (vec *)job->own + first * vectors);
        write_rows(mean, vectors, count, 1, (vec *)job->mean + first * vectors);
    }
}
