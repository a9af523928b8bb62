/* One pass over the entries: a dot product and a scaled addition each. See rlm_sweep.
 *
 * Every sum is gathered, never scattered, so threads share no output. A segment's last batch runs
 * on into the next segment with its surplus multiplied by zero, which is cheaper than a scalar
 * tail. Each batch's additions wait until the next batch's dot products are under way, which
 * hides the long chain of the sum across lanes.
 */

#define SWEEP_AHEAD 16 /* entries prefetched ahead; with a batch, at most RLM_OVERREAD */

static const real TAIL_MASK[2 * BATCH] = {1, 1, 1, 1, 1, 1, 1, 1};

INLINE void prefetch_row(const vec *row, const int vectors)
{
    /* Counted in bytes, GCC finds the row's address once, and not once for each cache line. */
    UNROLL for (int byte = 0; byte < vectors * VECTOR_BYTES; byte += 64)
        __builtin_prefetch((const char *)row + byte);
}

/* Short rows come quicker when they are asked for ahead, unless that fills the queue of misses. */
INLINE void short_products(const rlm_mode mode, const int vectors, const vec *a, const vec *b,
                           const vec *p, const vec *q, const int32_t *index, vec products[BATCH])
{
    UNROLL for (int e = 0; e < BATCH; e++) {
        const uint64_t at = (uint64_t)(uint32_t)index[e] * vectors;
        vec sum = mode == RLM_CROSS ? b[0] * q[at] : a[0] * p[at];
        if (mode == RLM_TANGENT) sum += b[0] * q[at];
        UNROLL for (int v = 1; v < vectors; v++) {
            if (mode != RLM_CROSS) sum += a[v] * p[at + v];
            if (mode != RLM_RESIDUAL) sum += b[v] * q[at + v];
        }
        products[e] = sum;
        if (mode == RLM_CROSS && vectors * VECTOR_BYTES > 64) {
            __builtin_prefetch(p + at);
            continue;
        }
        prefetch_row(row_at(p, index[e + SWEEP_AHEAD], vectors), vectors);
        if (mode != RLM_RESIDUAL) prefetch_row(row_at(q, index[e + SWEEP_AHEAD], vectors), vectors);
    }
}

/* A batch of long rows advances together, so that no sum waits for its own last addition. */
INLINE void long_products(const rlm_mode mode, int vectors, const vec *a, const vec *b,
                          const vec *p, const vec *q, const int32_t *index, vec products[BATCH])
{
    uint64_t at[BATCH];
    UNROLL for (int e = 0; e < BATCH; e++) {
        at[e] = (uint64_t)(uint32_t)index[e] * vectors;
        products[e] = mode == RLM_CROSS ? b[0] * q[at[e]] : a[0] * p[at[e]];
        if (mode == RLM_TANGENT) products[e] += b[0] * q[at[e]];
        if (mode == RLM_RESIDUAL) prefetch_row(row_at(p, index[e + SWEEP_AHEAD], vectors), 3);
    }
    _Pragma("GCC unroll 4") for (int v = 1; v < vectors; v++) {
        UNROLL for (int e = 0; e < BATCH; e++) {
            if (mode != RLM_CROSS) products[e] += a[v] * (p + v)[at[e]];
            if (mode != RLM_RESIDUAL) products[e] += b[v] * (q + v)[at[e]];
        }
    }
}

INLINE void add_scaled_rows(const int vectors, vec *sum, const real scale[BATCH], const vec *rows,
                            const int32_t *index)
{
    const vec *at[BATCH];
    UNROLL for (int e = 0; e < BATCH; e++) at[e] = row_at(rows, index[e], vectors);
    _Pragma("GCC unroll 4") for (int v = 0; v < vectors; v++) {
        vec even = scale[0] * at[0][v], odd = scale[1] * at[1][v];
        UNROLL for (int e = 2; e < BATCH; e += 2) {
            even += scale[e] * at[e][v];
            odd += scale[e + 1] * at[e + 1][v];
        }
        sum[v] += even + odd;
    }
}

/* `fixed` is the row's length in vectors, or 0 if that is not known at compile time. `plain` says
 * that no weights, curvature or per-entry outputs are in play. */
INLINE double sweep_lines(const rlm_pattern *pattern, const rlm_sweep *job, int64_t panel,
                          int64_t begin, int64_t end, const rlm_mode mode, const int fixed,
                          const int plain)
{
    const int vectors = fixed ? fixed : job->stride / LANES;
    const int32_t *index = pattern->index;
    const double *values = job->values, *weights = plain ? NULL : pattern->weights;
    const float *curvature = plain || mode < RLM_CROSS ? NULL : job->curvature;
    double *samples = plain || mode == RLM_SPREAD ? NULL : job->samples;
    float *weighted = plain || mode != RLM_RESIDUAL ? NULL : job->weighted;
    const float *clicks = !plain && pattern->of_clicks ? pattern->singles : NULL;
    const rlm_pattern data = *pattern; /* a copy, which no store can alias */
    const vec *p = job->p, *q = job->q;
    double squares = 0;
    if (begin >= end) return 0;

    real scale[BATCH] = {0}, raw[BATCH];
    const int32_t *waiting_index = index;
    vec *waiting_out = (vec *)job->out + begin * vectors;

    const int64_t *starts = pattern->starts + panel * pattern->lines;
    slots recent_squares = {0}; /* summed in two levels, to keep the cost's last digits */
    for (int64_t line = begin; line < end; line++) {
        const vec *a = (const vec *)job->a + line * vectors;
        const vec *b = (const vec *)job->b + line * vectors;
        vec *out = (vec *)job->out + line * vectors;
        if (panel == 0 && !job->adds)
            for (int v = 0; v < vectors; v++) out[v] = (vec){0};

        const int64_t stop = starts[line + 1];
        for (int64_t first = starts[line]; first < stop; first += BATCH) {
            const int64_t count = smaller(stop - first, BATCH);
            const real *mask = TAIL_MASK + BATCH - count;
            prefetch_index(&data, first);
            if (mode <= RLM_RESIDUAL) prefetch_values(&data, values, first);
            if (weights) __builtin_prefetch(weights + first + STREAM_AHEAD);
            if (curvature) __builtin_prefetch(curvature + first + STREAM_AHEAD);
            if (samples) __builtin_prefetch(samples + first + STREAM_AHEAD, 1);
            if (weighted) __builtin_prefetch(weighted + first + STREAM_AHEAD, 1);

            vec products[BATCH];
            if (mode != RLM_SPREAD && fixed)
                short_products(mode, fixed, a, b, p, q, index + first, products);
            else if (mode != RLM_SPREAD)
                long_products(mode, vectors, a, b, p, q, index + first, products);
            else
                UNROLL for (int e = 0; e < BATCH; e++)
                    prefetch_row(row_at(p, index[first + e + SWEEP_AHEAD], vectors), fixed ?: 3);
            /* Nothing waits at first, which matters to a call that has one short line. */
            if (plain || first > starts[begin])
                add_scaled_rows(vectors, waiting_out, scale, p, waiting_index);
            waiting_index = index + first, waiting_out = out;

            if (curvature) {
                UNROLL for (int e = 0; e < BATCH; e += SLOTS)
                    *(slots *)(raw + e) =
                        LOAD_FLOATS(curvature + first + e) * *(const slots *)(mask + e);
                KEEP_IN_MEMORY(raw);
                add_scaled_rows(vectors, out, raw, q, index + first);
            }
            UNROLL for (int e = 0; e < BATCH; e += SLOTS) {
                slots t = mode == RLM_SPREAD ? values_at(&data, values, first + e)
                                             : lane_sums(products + e);
                if (mode == RLM_RESIDUAL && clicks) t -= 1;
                if (mode == RLM_RESIDUAL && !clicks) t -= values_at(&data, values, first + e);
                slots wt = t * *(const slots *)(mask + e);
                if (weights) wt *= LOAD_DOUBLES(weights + first + e);
                if (clicks) wt *= LOAD_FLOATS(clicks + first + e);
                if (mode == RLM_RESIDUAL) recent_squares += wt * t;
                if (samples) *(slots *)(raw + e) = t;
                *(slots *)(scale + e) = wt;
            }
            KEEP_IN_MEMORY(scale);
            if (samples)
                for (int e = 0; e < count; e++) samples[first + e] = raw[e];
            if (weighted)
                for (int e = 0; e < count; e++) weighted[first + e] = scale[e];
        }

        if (mode == RLM_RESIDUAL && (line % 64 == 0 || line == end - 1)) {
            double sum = 0;
            for (int e = 0; e < SLOTS; e++) sum += recent_squares[e];
            squares += sum, recent_squares = (slots){0};
        }
    }
    if (starts[end] > starts[begin]) add_scaled_rows(vectors, waiting_out, scale, p, waiting_index);
    return squares;
}

#if VECTOR_BYTES == 64
#include "held_sweep.h"
#elif defined(RLM_WIDE)
#include "wide_sweep.h"
#endif

INLINE double sweep_in_mode(const rlm_pattern *pattern, const rlm_sweep *job, int64_t panel,
                            int64_t begin, int64_t end, const rlm_mode mode)
{
    const int plain = !pattern->weights && !pattern->of_clicks && !job->curvature &&
                      !job->samples && !job->weighted;
#if VECTOR_BYTES == 64
    if (plain) {
        switch (job->stride / LANES) {
        case 1: return held_sweep(pattern, job, panel, begin, end, mode, 1);
        case 2: return held_sweep(pattern, job, panel, begin, end, mode, 2);
        case 3: return held_sweep(pattern, job, panel, begin, end, mode, 3);
        case 4: return held_sweep(pattern, job, panel, begin, end, mode, 4);
        }
    }
#elif defined(RLM_WIDE)
    if (plain && job->stride == LANES) return wide_sweep(pattern, job, panel, begin, end, mode);
#endif
#define WITH_VECTORS(fixed)                                               \
    (plain ? sweep_lines(pattern, job, panel, begin, end, mode, fixed, 1) \
           : sweep_lines(pattern, job, panel, begin, end, mode, fixed, 0))
    switch (job->stride / LANES) {
    case 1: return WITH_VECTORS(1);
    case 2: return WITH_VECTORS(2);
    case 4: return WITH_VECTORS(4);
    default: return sweep_lines(pattern, job, panel, begin, end, mode, 0, 0);
    }
#undef WITH_VECTORS
}

static double sweep(const rlm_pattern *pattern, const rlm_sweep *job, int64_t panel, int64_t begin,
                    int64_t end)
{
    switch (job->mode) {
    case RLM_SPREAD: return sweep_in_mode(pattern, job, panel, begin, end, RLM_SPREAD);
    case RLM_RESIDUAL: return sweep_in_mode(pattern, job, panel, begin, end, RLM_RESIDUAL);
    case RLM_CROSS: return sweep_in_mode(pattern, job, panel, begin, end, RLM_CROSS);
    default: return sweep_in_mode(pattern, job, panel, begin, end, RLM_TANGENT);
    }
}
