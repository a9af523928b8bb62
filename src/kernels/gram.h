/* One line's Gram matrix sum(w p p') and right-hand side sum(w value p), in register tiles.
 *
 * The result is a list of "strips", LANES vectors apart so that a group of lines interleaves: the
 * right-hand side's vectors, then each row's up to the diagonal. A long line is taken in runs whose
 * gathered rows stay in the first cache for all the tiles.
 */

#define GRAM_AHEAD 32 /* entries prefetched ahead; at most RLM_OVERREAD */
#define LONGEST_RUN RLM_LONGEST_RUN

/* The corner is the first rows, with as many sums as the registers hold. It takes a whole matrix
 * of up to WHOLE_CORNER rows. Below the corner, tiles are TILE_ROWS by two or three vectors. */
#ifdef RLM_WIDE
#define CORNER (LANES == 16 ? 24 : 8)
#define WHOLE_CORNER CORNER
#else
#define CORNER (VECTOR_BYTES == 64 ? 16 : LANES == 2 ? 4 : 8)
#define WHOLE_CORNER (LANES == 8 && VECTOR_BYTES == 32 ? 10 : CORNER)
#endif
#define TILE_ROWS (LANES == 2 ? 2 : 4)

typedef struct {
    const char *p;
    int64_t row_bytes;
    int count;
    int adds; /* whether an earlier run has set the strips */
    vec *rhs, *rows;
    const int32_t *index; /* the pattern's own, or `joined` from several panels */
    int32_t joined[LONGEST_RUN + GRAM_AHEAD + BATCH];
    real weights[LONGEST_RUN + BATCH], values[LONGEST_RUN + BATCH];
} gram_run;

INLINE int vectors_in_row(int row) { return row / LANES + 1; }

INLINE int strips_above(int row)
{
    const int full = row / LANES;
    return LANES * full * (full + 1) / 2 + row % LANES * (full + 1);
}

INLINE int longest_run(const gram_run *run)
{
    return run->row_bytes <= 64 ? LONGEST_RUN : run->row_bytes <= 128 ? 128 : 64;
}

INLINE void put(const gram_run *run, vec *strip, vec sum)
{
    if (run->adds) sum += *strip;
    *strip = sum;
}

/* A corner of ten rows and its right-hand side need one register too many. So the 2 x 2 block at
 * its end is summed in a single vector. */
INLINE void add_packed(vec end, real value, vec *block, vec *rhs)
{
#if WHOLE_CORNER > CORNER
    const vec pairs = SHUFFLE(end, end, 0, 1, 0, 1, 4, 5, 4, 5);
    *block += pairs * SHUFFLE(end, end, 0, 0, 1, 1, 4, 4, 5, 5);
    *rhs += value * end;
#endif
}

/* Rows top .. top + height, by vectors first .. first + width. In the `corner`, rows end at the
 * diagonal. A tile that `leads` is the first to touch its last vector, or in the corner all of its
 * vectors, so it prefetches those and sums their right-hand side. */
INLINE void gram_tile(const gram_run *run, int top, int first, const int height, const int width,
                      const int corner, const int leads, const int weighted, const int with_rhs)
{
    const char *across = run->p + first * sizeof(vec);
    const int64_t row_bytes = run->row_bytes, back = corner ? 0 : top - first * LANES;
    const int led = corner ? 0 : width - 1;
    const int packs = corner && height > CORNER + 1 && with_rhs && !weighted;
    vec sums[16][3], rhs[3] = {{0}};
    UNROLL for (int r = 0; r < height; r++) {
        UNROLL for (int v = 0; v < width; v++) sums[r][v] = (vec){0};
    }

    const int32_t *index = run->index;
    _Pragma("GCC unroll 2") for (int64_t e = 0, count = run->count; e < count; e++) {
        const vec *at = (const vec *)(across + index[e] * row_bytes);
        /* A plain base register keeps each broadcast fused with its multiply-add. */
        __asm__("" : "+r"(at));
        const real *scalars = (const real *)at + back;
        if (!corner) __asm__("" : "+r"(scalars));
        if (leads) {
            const char *next = across + index[e + GRAM_AHEAD] * row_bytes;
            __builtin_prefetch(next + led * sizeof(vec));
            if (corner && width * sizeof(vec) > 64) __builtin_prefetch(next + 64);
        }
        vec row[3];
        UNROLL for (int v = 0; v < width - packs; v++) {
            row[v] = at[v];
            if (weighted) row[v] *= run->weights[e];
            if (with_rhs && v >= led) rhs[v] += run->values[e] * row[v];
        }
        UNROLL for (int r = 0; r < height; r++) {
            UNROLL for (int v = 0; v < width - packs; v++)
                if (!corner || v < vectors_in_row(r)) sums[r][v] += scalars[r] * row[v];
        }
        if (packs) {
            __asm__("" : "+r"(at)); /* so that the load waits for a free register */
            add_packed(at[1], run->values[e], &sums[8][1], &rhs[1]);
        }
    }
#if WHOLE_CORNER > CORNER
    if (packs) sums[9][1][0] = sums[8][1][2], sums[9][1][1] = sums[8][1][3];
#endif

    UNROLL for (int v = 0; v < width; v++)
        if (with_rhs && v >= led) put(run, run->rhs + (first + v) * LANES, rhs[v]);
    vec *strips = run->rows + (strips_above(top) + first) * LANES;
    UNROLL for (int r = 0; r < height; r++) {
        UNROLL for (int v = 0; v < width; v++)
            if (!corner || v < vectors_in_row(r)) put(run, strips + v * LANES, sums[r][v]);
        strips += vectors_in_row(top + r) * LANES;
    }
}

#ifdef RLM_WIDE
#include "wide_gram.h"
#else
INLINE void corner_tile(const gram_run *run, int height, const int weighted, const int with_rhs)
{
#define HEIGHT(h)                                                                     \
    case h:                                                                           \
        if (h <= WHOLE_CORNER)                                                        \
            gram_tile(run, 0, 0, h, vectors_in_row(h - 1), 1, 1, weighted, with_rhs); \
        break;
    switch (height) {
        HEIGHT(1) HEIGHT(2) HEIGHT(3) HEIGHT(4) HEIGHT(5) HEIGHT(6) HEIGHT(7) HEIGHT(8)
        HEIGHT(9) HEIGHT(10) HEIGHT(11) HEIGHT(12) HEIGHT(13) HEIGHT(14) HEIGHT(15) HEIGHT(16)
    }
#undef HEIGHT
}
#endif

INLINE void lower_tile(const gram_run *run, int top, int first, int height, int width,
                       const int leads, const int weighted, const int with_rhs)
{
#define SHAPE(h, w)                                                                         \
    case 4 * h + w:                                                                         \
        if (h <= TILE_ROWS) gram_tile(run, top, first, h, w, 0, leads, weighted, with_rhs); \
        break;
    switch (4 * height + width) {
        SHAPE(1, 2) SHAPE(2, 2) SHAPE(3, 2) SHAPE(4, 2)
        SHAPE(1, 3) SHAPE(2, 3) SHAPE(3, 3) SHAPE(4, 3)
    }
#undef SHAPE
}

/* Each kind of tile is a function of its own, which keeps its loop's pointers in registers. */
#define APART static __attribute__((noinline)) void
#define TILES(name, weighted, with_rhs)                                                     \
    APART corner_##name(const gram_run *run, int height)                                    \
    {                                                                                       \
        corner_tile(run, height, weighted, with_rhs);                                       \
    }                                                                                       \
    APART leading_##name(const gram_run *run, int top, int first, int height, int width)    \
    {                                                                                       \
        lower_tile(run, top, first, height, width, 1, weighted, with_rhs);                  \
    }
TILES(plain, 0, 0)
TILES(rhs, 0, 1)
TILES(weighted, 1, 0)
TILES(weighted_rhs, 1, 1)
#undef TILES

APART following(const gram_run *run, int top, int first, int height, int width, int weighted)
{
    if (weighted) lower_tile(run, top, first, height, width, 0, 1, 0);
    else lower_tile(run, top, first, height, width, 0, 0, 0);
}
#undef APART

static void run_tiles(gram_run *run, int rank, int weighted, int with_rhs)
{
    const int corner = rank <= WHOLE_CORNER ? rank : CORNER;
    (weighted ? with_rhs ? corner_weighted_rhs : corner_weighted
              : with_rhs ? corner_rhs : corner_plain)(run, corner);
    for (int top = corner; top < rank; top += TILE_ROWS) {
        const int height = smaller(rank - top, TILE_ROWS), vectors = vectors_in_row(top);
        for (int first = 0, width; first < vectors; first += width) {
            width = vectors - first == 2 || vectors - first == 4 ? 2 : 3;
            if (top % LANES || first + width < vectors)
                following(run, top, first, height, width, weighted);
            else
                (weighted ? with_rhs ? leading_weighted_rhs : leading_weighted
                          : with_rhs ? leading_rhs : leading_plain)(run, top, first, height, width);
        }
    }
    run->count = 0, run->adds = 1;
}

INLINE real scale_values(gram_run *run, int count, const real *scales, int weighted)
{
    real squares = 0;
    for (int e = run->count; e < run->count + count; e++) {
        const real value = run->values[e] *= scales[run->index[e]];
        squares += (weighted ? run->weights[e] * value : value) * value;
    }
    return squares;
}

/* Adds a line's entries to the strips, and sets those even if it has none.
 * With `scales`, each value is multiplied by its other index's, and sum(w value^2) is returned. */
INLINE double add_entries(gram_run *run, const rlm_pattern *pattern, const double *values,
                          const rlm_blocks *job, int64_t line, const real *scales)
{
    double squares = 0;
    const int longest = longest_run(run);
    const int weighted = pattern->weights != NULL, with_rhs = job->fitted != NULL;
    const int joins = pattern->panels > 1;
    const int32_t *index = pattern->index;
    const double *weights = pattern->weights;

    int64_t e = 0;
    for (int64_t panel = 0; panel < pattern->panels; panel++) {
        const int64_t *starts = pattern->starts + panel * pattern->lines + line, stop = starts[1];
        for (e = starts[0]; e < stop;) {
            const int count = smaller(stop - e, longest - run->count);
            for (int k = 0; k < count; k += 16) prefetch_index(pattern, e + k);
            run->index = joins ? run->joined : index + e;
            for (int k = 0; (joins || weighted || with_rhs) && k < count; k += BATCH) {
                if (joins) memcpy(run->joined + run->count + k, index + e + k, BATCH * sizeof *index);
                if (with_rhs) prefetch_values(pattern, values, e + k);
                if (weighted) __builtin_prefetch(weights + e + k + STREAM_AHEAD);
                UNROLL for (int s = k; s < k + BATCH; s += SLOTS) {
                    const int to = run->count + s;
                    if (weighted) *(slots *)(run->weights + to) = LOAD_DOUBLES(weights + e + s);
                    if (with_rhs) *(slots *)(run->values + to) = values_at(pattern, values, e + s);
                }
            }
            if (scales) squares += scale_values(run, count, scales, weighted);
            run->count += count, e += count;
            if (run->count == longest) {
                if (joins) memcpy(run->joined + run->count, index + e, GRAM_AHEAD * sizeof *index);
                run_tiles(run, job->rank, weighted, with_rhs);
            }
        }
    }
    if (run->count || !run->adds) {
        if (joins) memcpy(run->joined + run->count, index + e, GRAM_AHEAD * sizeof *index);
        run_tiles(run, job->rank, weighted, with_rhs);
    }
    return squares;
}

INLINE void start_run(gram_run *run, const rlm_blocks *job, vec *strips)
{
    run->p = job->p, run->row_bytes = job->stride * sizeof(real), run->count = run->adds = 0;
    run->rhs = strips, run->rows = strips + job->stride;
}
