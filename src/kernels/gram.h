/* One line's Gram matrix sum(w p p'), in register tiles of up to LANES rows by one vector.
 *
 * The result is a list of "strips", LANES vectors apart so that a group of lines interleaves. For
 * each vector of columns in turn there is one strip of the right-hand side sum(w value p), then
 * one for each row of the matrix down to the diagonal.
 */

#define GRAM_AHEAD 16 /* entries prefetched ahead; at most RLM_OVERREAD */

enum { FROM_DOUBLES = 1, FROM_SINGLES }; /* where a right-hand side's values come from */

/* Rows top .. top + height at one vector of columns. A tile on the diagonal is the first to touch
 * its vector, so it prefetches. */
INLINE void gram_tile(const rlm_pattern *pattern, const rlm_blocks *job, int64_t line, int top,
                      int column, vec *strips, const int height, const int weighted,
                      const int diagonal, const int with_rhs)
{
    const int64_t row_bytes = job->stride * sizeof(real), lines = pattern->lines;
    const int32_t *index = pattern->index;
    const double *weights = pattern->weights, *values = job->values;
    const float *singles = pattern->singles;
    const real origin = pattern->origin;
    const char *across = (const char *)job->p + column * sizeof(vec);
    const int64_t back = diagonal ? 0 : column * LANES - top;
    vec sums[LANES], rhs = {0};
    UNROLL for (int r = 0; r < height; r++) sums[r] = (vec){0};

    const int64_t *starts = pattern->starts + line, *last = starts + pattern->panels * lines;
    for (; starts < last; starts += lines) {
        for (int64_t e = starts[0], stop = starts[1]; e < stop; e++) {
            const real *at = (const real *)(across + index[e] * row_bytes);
            /* A plain base register keeps each broadcast fused with its multiply-add. */
            __asm__("" : "+r"(at));
            const real *scalars = at - back;
            if (!diagonal) __asm__("" : "+r"(scalars));
            vec row = *(const vec *)at;
            if (diagonal) __builtin_prefetch(across + index[e + GRAM_AHEAD] * row_bytes);
            if (weighted) row *= (real)weights[e];
            if (with_rhs == FROM_DOUBLES) rhs += (real)values[e] * row;
            if (with_rhs == FROM_SINGLES) rhs += (singles[e] - origin) * row;
            UNROLL for (int r = 0; r < height; r++) sums[r] += scalars[r] * row;
        }
    }
    if (with_rhs == FROM_SINGLES) rhs *= (real)pattern->factor;
    if (with_rhs) strips[0] = rhs;
    UNROLL for (int r = 0; r < height; r++) strips[(1 + top + r) * LANES] = sums[r];
}

INLINE void diagonal_tile(const rlm_pattern *pattern, const rlm_blocks *job, int64_t line,
                          int column, vec *strips, const int weighted, const int with_rhs)
{
    const int top = column * LANES;
#define HEIGHT(h)                                                                         \
    case h:                                                                               \
        if (h <= LANES)                                                                   \
            gram_tile(pattern, job, line, top, column, strips, h, weighted, 1, with_rhs); \
        break;
    switch (smaller(job->rank - top, LANES)) {
        HEIGHT(1) HEIGHT(2) HEIGHT(3) HEIGHT(4) HEIGHT(5) HEIGHT(6) HEIGHT(7) HEIGHT(8)
        HEIGHT(9) HEIGHT(10) HEIGHT(11) HEIGHT(12) HEIGHT(13) HEIGHT(14) HEIGHT(15) HEIGHT(16)
    }
#undef HEIGHT
}

/* Each kind of tile is a function of its own, which keeps its loop's pointers in registers. */
typedef void tile_function(const rlm_pattern *, const rlm_blocks *, int64_t, int, int, vec *);
#define TILE(name, call)                                                                       \
    static __attribute__((noinline)) void name(const rlm_pattern *pattern, const rlm_blocks *job, \
                                               int64_t line, int top, int column, vec *strips) \
    {                                                                                          \
        call;                                                                                  \
    }
TILE(full, gram_tile(pattern, job, line, top, column, strips, LANES, 0, 0, 0))
TILE(full_weighted, gram_tile(pattern, job, line, top, column, strips, LANES, 1, 0, 0))
TILE(edge, diagonal_tile(pattern, job, line, column, strips, 0, 0))
TILE(edge_weighted, diagonal_tile(pattern, job, line, column, strips, 1, 0))
TILE(edge_rhs, diagonal_tile(pattern, job, line, column, strips, 0, FROM_DOUBLES))
TILE(edge_rhs_weighted, diagonal_tile(pattern, job, line, column, strips, 1, FROM_DOUBLES))
TILE(edge_singles, diagonal_tile(pattern, job, line, column, strips, 0, FROM_SINGLES))
TILE(edge_singles_weighted, diagonal_tile(pattern, job, line, column, strips, 1, FROM_SINGLES))
#undef TILE

INLINE int strips_in_column(int rank, int column)
{
    return 1 + smaller(rank, (column + 1) * LANES);
}

INLINE void line_gram(const rlm_pattern *pattern, const rlm_blocks *job, int64_t line, vec *strips)
{
    tile_function *above = pattern->weights ? full_weighted : full;
    tile_function *on = pattern->weights ? (job->fitted ? edge_rhs_weighted : edge_weighted)
                                         : (job->fitted ? edge_rhs : edge);
    if (job->fitted && !job->values) on = pattern->weights ? edge_singles_weighted : edge_singles;
    for (int column = 0; column * LANES < job->rank; column++) {
        on(pattern, job, line, column * LANES, column, strips);
        for (int top = 0; top < column * LANES; top += LANES)
            above(pattern, job, line, top, column, strips);
        strips += strips_in_column(job->rank, column) * LANES;
    }
}
