/* The kernels for series in time. Each is serial and allocates nothing.
 *
 * Series are stored in bundles of RLM_BUNDLE. A bundle has one vector of float32 for each time,
 * with a lane for each series, so a recursion over time is vectorised across the series. Factors
 * are bundled in the same way. "A field" is several bundles, one after another.
 */
#ifndef RLM_SERIES_H
#define RLM_SERIES_H

#include <stdint.h>

#include "../kernels.h"

enum {
    RLM_BUNDLE = 8,
    RLM_WIDE_TERM = 4,   /* a term has this many neighbouring lags, or a single one */
    RLM_GRAM_BLOCK = 32, /* the times whose products are summed in float32, and then in float64 */
    RLM_GRAM_TILE = 4,   /* the side of a Gram matrix is padded to a multiple of this */
    RLM_BLOCK_TILE = 4   /* and that of the factors' blocks to a multiple of this */
};

/* A moving mean of the same phase of earlier cycles: m[t] = m[t - period] + gain (x[t] - that).
 * The gain is 1 / (cycles so far), until it has fallen to 1 / span. */
typedef struct {
    int64_t period, span;
} rlm_memory;

/* `width` neighbouring lags of a channel. Channel 0 is the series, and c is memory c - 1. */
typedef struct {
    int64_t channel, lag, width;
} rlm_term;

/* An autoregression's form. The earliest times lack some of the lags, so time is cut into stages.
 * Stage s covers the times from starts[s] to starts[s + 1], and uses the first term_counts[s]
 * terms. A bundle's coefficients are `stages` rows of `taps` vectors. */
typedef struct {
    int64_t length, memory_count, stages, taps;
    const rlm_memory *memories;
    const rlm_term *terms;
    const int64_t *starts, *term_counts;
} rlm_lags;

/* A bundle's tridiagonal precision, factorised on its gaps. links[t] is minus the entry between
 * t - 1 and t. pivots[t] is the reciprocal of the pivot in a gap, and 0 at an observed cell. */
typedef struct {
    int64_t length;
    float *links, *pivots;
} rlm_bridge;

/* `channels` is scratch of memory_count bundles. */
typedef struct {
    /* The innovations: out = x less its prediction from its past. */
    void (*whiten)(const rlm_lags *, const float *coefficients, const float *x, float *out,
                   float *channels);
    /* The transpose of `whiten`. */
    void (*whiten_transposed)(const rlm_lags *, const float *coefficients, const float *x,
                              float *out, float *channels);
    /* The inverse of `whiten`, in place. Before the time `first`, x is the series already. */
    void (*colour)(const rlm_lags *, const float *coefficients, int64_t first, float *x,
                   float *channels);
    /* For each stage, adds the lower triangle of the weighted Gram matrix of its regression. The
     * columns are x[t] - x[t - 1], then x[t - 1], then each further tap less x[t - 1]. */
    void (*lag_moments)(const rlm_lags *, const float *x, const float *weights, double *grams,
                        float *channels, float *block);
    /* Adds the lower triangle of the weighted Gram matrix of `count` bundles. */
    void (*moments)(int64_t length, int64_t count, const float *bundles, const float *weights,
                    double *gram, float *block);
    /* x *= weights. Returns the sum of weights x^2, of x as it came. */
    double (*weigh)(int64_t length, const float *weights, float *x);
    /* y = alpha x + beta y. */
    void (*combine)(int64_t length, float alpha, const float *x, float beta, float *y);

    /* x -= normal innovations of these precisions, which depend on the key and the bundle alone. */
    void (*subtract_shocks)(int64_t length, uint64_t key, int64_t bundle, const float *precisions,
                            float *x);
    /* out = usual / sqrt(common * own). `usual` has a precision for each stage, and `common` a
     * number for each time. `own` is a moving mean of usual * innovation^2 / common, on both sides,
     * with weights that fall by `decay` a step, and with `prior` more weight on 1. */
    void (*local_precisions)(const rlm_lags *, const float *usual, const float *common, float decay,
                             float prior, const float *innovations, float *out);

    /* Fills the bridge for an autoregression of order 1, with one vector a stage in `slopes` and
     * in `scales`, which multiply the `precisions`. NaN in `values` marks a gap; with NULL there is
     * none. The outputs `diagonal` and `beside` approximate the precision of the observed cells. */
    void (*factor_bridge)(const rlm_lags *, const float *slopes, const float *scales,
                          const float *precisions, const float *values, rlm_bridge *,
                          float *diagonal, float *beside);
    /* Eliminates the gaps from a residual: `out` is what remains at the observed cells, and 0 in
     * the gaps. Returns the part of the energy that was in the gaps. */
    double (*eliminate)(const rlm_bridge *, const float *residual, float *out);
    /* Keeps x at the observed cells, and solves for it in the gaps. `residual` may be NULL. */
    void (*extend)(const rlm_bridge *, const float *residual, float *x);

    /* out[t] = the sum over the rank of factors[k][t] loadings[k], for one bundle of series. */
    void (*spread)(int64_t length, int64_t rank, const float *factors, const float *loadings,
                   float *out);
    /* out[b][t] += the sum over the field's series of x[i][t] mixing[b][i], for b below `outputs`
     * and t from `begin` to `end`. Output (b, t) is the vector b * across + t * along. */
    void (*gather)(int64_t length, int64_t bundles, const float *x, int64_t outputs,
                   const float *mixing, int64_t begin, int64_t end, float *out, int64_t across,
                   int64_t along);
    /* Factorises a block tridiagonal matrix in place. Each time has two symmetric blocks: its own,
     * and the one between it and the time before. Their rows are padded with zeros to whole
     * bundles. `scratch` holds 4 side^2 numbers. */
    void (*factor_blocks)(int64_t length, int64_t side, float *blocks, double *scratch);
    /* Solves with it in place, in a field. Returns rhs . solution. `scratch` holds one row. */
    double (*solve_blocks)(int64_t length, int64_t side, const float *blocks, float *x,
                           float *scratch);
} rlm_series_kernels;

const rlm_series_kernels *rlm_series_variant(rlm_path path);

#endif
