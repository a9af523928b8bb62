/* The plain sweep of sweep.h on AVX-512, for rows of up to four vectors.
 *
 * With 32 registers, a batch's rows can stay in them from the dot products to the scaled additions.
 * So each row is loaded once, and loads are what limit a sweep.
 */

#define MOST_HELD 4 /* vectors in a row */

/* The rows of a batch may fill half of the registers. */
INLINE int held_entries(const int vectors) { return vectors <= 2 ? BATCH : BATCH / 2; }

/* Loads a batch's rows of p, and multiplies them and those of q by the line's own. */
INLINE void hold_batch(const rlm_mode mode, const int vectors, const vec *a, const vec *b,
                       const vec *p, const vec *q, const int32_t *index,
                       vec rows[BATCH][MOST_HELD], vec products[BATCH])
{
    const int has_a = mode == RLM_RESIDUAL || mode == RLM_TANGENT, has_b = mode >= RLM_CROSS;
    const int entries = held_entries(vectors);
    UNROLL for (int e = 0; e < entries; e++) {
        const vec *p_row = row_at(p, index[e], vectors), *q_row = row_at(q, index[e], vectors);
        UNROLL for (int v = 0; v < vectors; v++) {
            rows[e][v] = p_row[v];
            if (has_a) KEEP_IN_REGISTER(rows[e][v]);
        }
        products[e] = has_b ? b[0] * q_row[0] : a[0] * rows[e][0];
        if (has_a && has_b) products[e] += a[0] * rows[e][0];
        UNROLL for (int v = 1; v < vectors; v++) {
            if (has_a) products[e] += a[v] * rows[e][v];
            if (has_b) products[e] += b[v] * q_row[v];
        }
        prefetch_row(row_at(p, index[e + SWEEP_AHEAD], vectors), vectors);
        if (has_b) prefetch_row(row_at(q, index[e + SWEEP_AHEAD], vectors), vectors);
    }
    /* The sums across lanes of these copies cost nothing, since the compiler shares them. */
    UNROLL for (int e = entries; e < BATCH; e++) products[e] = products[e - entries];
}

INLINE double held_sweep(const rlm_pattern *pattern, const rlm_sweep *job, int64_t panel,
                         int64_t begin, int64_t end, const rlm_mode mode, const int vectors)
{
    const rlm_pattern data = *pattern; /* a copy, which no store can alias */
    const int64_t *starts = data.starts + panel * data.lines;
    const double *values = job->values;
    const vec *p = job->p, *q = job->q;
    const int entries = held_entries(vectors);
    double squares = 0;
    slots recent_squares = {0}; /* summed in two levels, to keep the cost's last digits */

    for (int64_t line = begin; line < end; line++) {
        /* Even and odd entries have their own sums, so that none waits for its last addition. */
        vec a[MOST_HELD] = {{0}}, b[MOST_HELD] = {{0}}, sums[2][MOST_HELD] = {{{0}}};
        UNROLL for (int v = 0; v < vectors; v++) {
            if (mode == RLM_RESIDUAL || mode == RLM_TANGENT)
                a[v] = ((const vec *)job->a)[line * vectors + v];
            if (mode >= RLM_CROSS) b[v] = ((const vec *)job->b)[line * vectors + v];
        }
        const int64_t stop = starts[line + 1];
        for (int64_t first = starts[line]; first < stop; first += entries) {
            prefetch_index(&data, first);
            if (mode <= RLM_RESIDUAL) prefetch_values(&data, values, first);
            vec rows[BATCH][MOST_HELD], products[BATCH];
            hold_batch(mode, vectors, a, b, p, q, data.index + first, rows, products);

            slots t = mode == RLM_SPREAD ? values_at(&data, values, first) : lane_sums(products);
            if (mode == RLM_RESIDUAL) t -= values_at(&data, values, first);
            t *= *(const slots *)(TAIL_MASK + BATCH - smaller(stop - first, entries));
            if (mode == RLM_RESIDUAL) recent_squares += t * t;

            real scale[BATCH];
            *(slots *)scale = t;
            KEEP_IN_MEMORY(scale);
            UNROLL for (int e = 0; e < entries; e++) {
                UNROLL for (int v = 0; v < vectors; v++) sums[e % 2][v] += scale[e] * rows[e][v];
            }
        }
        vec *out = (vec *)job->out + line * vectors;
        UNROLL for (int v = 0; v < vectors; v++) {
            vec sum = sums[0][v] + sums[1][v];
            if (panel > 0 || job->adds) sum += out[v];
            out[v] = sum;
        }

        if (mode == RLM_RESIDUAL && (line % 64 == 0 || line == end - 1)) {
            for (int e = 0; e < SLOTS; e++) squares += recent_squares[e];
            recent_squares = (slots){0};
        }
    }
    return squares;
}
