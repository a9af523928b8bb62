/* The cells of a tensor, as lines of one mode. See `ways` in rlm_pattern.
 *
 * A cell's row p is the entrywise product of its rows in the other modes' factors. A run of such
 * rows is formed in scratch memory, where the tiles of gram.h treat it as a small factor.
 */

#define PRODUCT_AHEAD 16 /* cells prefetched ahead; with a batch, at most RLM_OVERREAD */

/* Writes the product of the cell's rows of `stack`. */
INLINE void gather_product(const void *stack, const int32_t *cell, const int ways,
                           const int vectors, vec *restrict product)
{
    const vec *first = row_at(stack, cell[0], vectors);
    const vec *second = row_at(stack, cell[1], vectors);
    for (int v = 0; v < vectors; v++) product[v] = first[v] * second[v];
    for (int way = 2; way < ways; way++) {
        const vec *row = row_at(stack, cell[way], vectors);
        for (int v = 0; v < vectors; v++) product[v] *= row[v];
    }
    for (int way = 0; way < ways; way++)
        __builtin_prefetch(row_at(stack, cell[PRODUCT_AHEAD * ways + way], vectors));
    __builtin_prefetch(cell + STREAM_AHEAD);
}

/* Calls `function` with constants for the usual case: a tensor of order 3, and a low rank. */
#define SPECIALISED(function, ways, vectors, ...)                  \
    (ways != 2      ? function(ways, vectors, __VA_ARGS__)         \
     : vectors == 1 ? function(2, 1, __VA_ARGS__)                  \
     : vectors == 2 ? function(2, 2, __VA_ARGS__)                  \
                    : function(2, vectors, __VA_ARGS__))

INLINE void gather_products(const int ways, const int vectors, const void *stack,
                            const int32_t *cells, int count, vec *rows)
{
    for (int e = 0; e < count; e++)
        gather_product(stack, cells + e * ways, ways, vectors, rows + e * vectors);
}

/* Sets one line's strips. `rows` has room for LONGEST_RUN factor rows. */
static void product_gram(const rlm_pattern *pattern, const rlm_blocks *job, int64_t line,
                         vec *strips, vec *rows)
{
    const int ways = pattern->ways, vectors = job->stride / LANES;
    gram_run run;
    start_run(&run, job, strips);
    const int longest = longest_run(&run);
    int64_t first = pattern->starts[line];
    const int64_t stop = pattern->starts[line + 1];

    run.p = (const char *)rows, run.index = run.joined;
    for (int e = 0, count = smaller(stop - first, longest) + GRAM_AHEAD; e < count; e++)
        run.joined[e] = e;
    do {
        const int count = run.count = smaller(stop - first, longest);
        SPECIALISED(gather_products, ways, vectors, job->p, pattern->index + first * ways, count,
                    rows);
        for (int e = 0; job->fitted && e < count; e += SLOTS) {
            prefetch_values(pattern, job->values, first + e);
            *(slots *)(run.values + e) = LOAD_DOUBLES(job->values + first + e);
        }
        run_tiles(&run, job->rank, 0, job->fitted != NULL);
        first += count;
    } while (first < stop);
}

/* The lanes of a . p; or, with a change b of a and a change q of the stack, of its derivative. */
INLINE vec cell_sum(const int ways, const int vectors, const rlm_mode mode, const rlm_sweep *job,
                    const vec *a, const vec *b, const int32_t *cell, vec *restrict product)
{
    vec sum = {0};
    if (mode == RLM_RESIDUAL) {
        gather_product(job->p, cell, ways, vectors, product);
        for (int v = 0; v < vectors; v++) sum += a[v] * product[v];
        return sum;
    }
    for (int v = 0; v < vectors; v++) {
        vec value = row_at(job->p, cell[0], vectors)[v];
        vec change = row_at(job->q, cell[0], vectors)[v];
        for (int way = 1; way < ways; way++) {
            const vec row = row_at(job->p, cell[way], vectors)[v];
            change = change * row + value * row_at(job->q, cell[way], vectors)[v];
            value *= row;
        }
        product[v] = value;
        sum += b[v] * value + a[v] * change;
    }
    for (int way = 0; way < ways; way++) {
        __builtin_prefetch(row_at(job->p, cell[PRODUCT_AHEAD * ways + way], vectors));
        __builtin_prefetch(row_at(job->q, cell[PRODUCT_AHEAD * ways + way], vectors));
    }
    return sum;
}

/* A line's last batch runs on into the next line, and its surplus counts for nothing. */
INLINE double sweep_cells(const int ways, const int vectors, const rlm_mode mode,
                          const rlm_pattern *pattern, const rlm_sweep *job, int64_t begin,
                          int64_t end, vec *restrict rows)
{
    double squares = 0;
    for (int64_t line = begin; line < end; line++) {
        const vec *a = (const vec *)job->a + line * vectors;
        const vec *b = mode == RLM_TANGENT ? (const vec *)job->b + line * vectors : NULL;
        vec *restrict out = (vec *)job->out + line * vectors;
        for (int v = 0; v < vectors; v++) out[v] = (vec){0};

        double line_squares = 0;
        const int64_t stop = pattern->starts[line + 1];
        for (int64_t first = pattern->starts[line]; first < stop; first += SLOTS) {
            const int32_t *cells = pattern->index + first * ways;
            vec sums[SLOTS];
            UNROLL for (int e = 0; e < SLOTS; e++)
                sums[e] = cell_sum(ways, vectors, mode, job, a, b, cells + e * ways,
                                   rows + e * vectors);
            slots t = lane_sums(sums);
            if (mode == RLM_RESIDUAL) prefetch_values(pattern, job->values, first);
            if (mode == RLM_RESIDUAL) t -= LOAD_DOUBLES(job->values + first);
            for (int64_t e = stop - first; e < SLOTS; e++) t[e] = 0;

            for (int v = 0; v < vectors; v++) {
                vec sum = {0};
                UNROLL for (int e = 0; e < SLOTS; e++) sum += t[e] * rows[e * vectors + v];
                out[v] += sum;
            }
            real batch_squares = 0;
            UNROLL for (int e = 0; e < SLOTS; e++) batch_squares += t[e] * t[e];
            line_squares += batch_squares;
        }
        squares += line_squares;
    }
    return squares;
}

static double product_sweep(const rlm_pattern *pattern, const rlm_sweep *job, int64_t begin,
                            int64_t end, void *scratch)
{
    const int ways = pattern->ways, vectors = job->stride / LANES;
    if (job->mode == RLM_RESIDUAL)
        return SPECIALISED(sweep_cells, ways, vectors, RLM_RESIDUAL, pattern, job, begin, end,
                           scratch);
    return SPECIALISED(sweep_cells, ways, vectors, RLM_TANGENT, pattern, job, begin, end, scratch);
}
#undef SPECIALISED
