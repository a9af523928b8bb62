/* The vector kernels' interface. Each is serial, works on a range of lines and allocates nothing.
 *
 * A "line" is a row or a column of the matrix, whichever the pattern is grouped by. Its "own"
 * factor has one row a line; the "other" factor is gathered through the entries' indices.
 * Factor rows are `stride` numbers apart, zero beyond the rank, and aligned to a vector.
 */
#ifndef RLM_KERNELS_H
#define RLM_KERNELS_H

#include <stdint.h>

enum {
    RLM_OVERREAD = 32, /* per-entry arrays are readable, and valid, this far past their end */
    RLM_COARSE_BLOCK = 32, /* a coarse vector's length is a multiple of this */
    RLM_LONGEST_RUN = 256, /* the most entries of a line that are added to its block at once */
    RLM_GROUP = 16     /* ranges of blocks begin at a multiple of this many lines */
};

/* Entries are ordered by panel (a range of the other index), then line, then other index, so that
 * a sweep gathers from one cache-sized panel at a time. */
typedef struct {
    int64_t lines;
    int64_t panels;
    const int64_t *starts; /* panels * lines + 1 offsets */
    const int32_t *index;
    const double *weights; /* NULL for all ones */
    /* Where a job has no `values`, they are (singles - origin) * factor. */
    const float *singles;
    double origin, factor;
    int of_clicks; /* for sweeps alone: the singles are the weights, and every value is 1 */
    /* 0 for a matrix. A cell of a tensor has so many indices side by side, and its row p is the
     * product of those rows. Such a pattern has one panel, `values`, and no weights. */
    int ways;
} rlm_pattern;

/* With a, b own rows and p, q other rows, a sweep finds one number t an entry, and then
 * out = sum(w t p) over each line. */
typedef enum {
    RLM_SPREAD,   /* t = value */
    RLM_RESIDUAL, /* t = a.p - value; returns sum(w t^2) */
    RLM_CROSS,    /* t = b.q */
    RLM_TANGENT   /* t = a.p + b.q */
} rlm_mode;

typedef struct {
    rlm_mode mode;
    int stride;
    const void *a, *b, *p, *q;
    const double *values;
    const float *curvature; /* CROSS and TANGENT, optional: adds sum(curvature q) to out */
    double *samples;        /* optional output: t */
    float *weighted;        /* optional output: w t */
    void *out;
    int adds; /* whether to add to `out` from the first panel on */
} rlm_sweep;

/* Where processes share a line, its sums are added up between two phases. */
typedef enum { RLM_WHOLE, RLM_GATHER, RLM_FINISH } rlm_phase;

/* Cholesky factors of each line's block sum(w p p') + diag(shift). In a model with offsets, the
 * last two components are the line's offset and a `frozen` one, which solves to zero and is fitted
 * as 1. */
typedef struct {
    int rank, stride;
    const void *p;
    const double *shift;      /* rank numbers */
    int frozen;               /* -1 without offsets */
    const double *line_weights; /* each line's factor on the shift, but for its offset's; or NULL */
    const double *metric;     /* rank positive numbers: the typical square of each column of p */
    double guard;             /* share of the block's trace, in that metric, added for safety */
    void *factors;            /* optional output, in the variant's own interleaved layout */
    const double *values;     /* with `fitted` */
    void *fitted;             /* optional output: block^-1 sum(w value p) */
    rlm_phase phase;
    void *sums; /* between the phases: rank (rank + 1) / 2 + stride numbers a line */
    const rlm_pattern *further; /* optional: more entries, with weights that may be negative */
    const double *further_values;
    const double *counts; /* a number a line, with `variances` */
} rlm_blocks;

/* The state of CG on the same blocks, which are not formed. The last four are own factors. */
typedef struct {
    int stride;
    /* Four rows: the shift that a line's weight multiplies, the rest of the shift, the mean square
     * of each column of the other factor, and 1 for each column that may move. */
    const void *columns;
    const double *line_weights, *mass; /* mass is each line's total weight */
    void *x, *residual, *direction;
    void *product; /* the misfit's gradient at x at first, then sum(w p p') direction */
} rlm_refit;

/* A draw of each line's `own` row x, whose last component is held at 1. An entry's value is normal
 * about x . p / scale, with the precision (its weight) (the line's precision) scale^2. */
typedef struct {
    int rank, stride;
    const void *p, *scales; /* the other factor's rows times their scales, and those */
    const double *values;
    const double *precisions;
    const void *prior; /* the packed lower triangle of the free components' prior precision */
    const void *pull;  /* an own factor: that precision times each line's prior mean */
    double relax;      /* Adler's (1981) over-relaxation, from -1 to 1; 0 ignores the last draw */
    uint64_t key;
    void *own, *mean;
    double *squares; /* output: each line's sum of weight (scale (value - x . p / scale))^2 */
} rlm_draw;

/* The normal posterior of each line's row x, where p is random too. Its precision matrix is
 * (the line's precision) sum(w E[p p']) + diag(shift). `frozen` and `line_weights` are as for
 * rlm_blocks. The prior's mean is 0, but for the offset's. */
typedef struct {
    int rank, stride, packed_stride, frozen;
    const double *precisions, *shift, *line_weights, *offset_means;
    void *mean;      /* an own factor: sum(w value E[p]) on entry, and E[x] on return */
    void *moments;   /* packed lower triangles: sum(w E[p p']) on entry, and E[x x'] on return */
    void *variances; /* output: an own factor, with the diagonal of x's covariance */
    double *volumes; /* output: the root of its determinant, over that of the prior's */
    double *squares; /* output: sum(w E[(x . p - value)^2]), less sum(w value^2) */
} rlm_inference;

typedef struct {
    /* Panel 0 sets `out`, unless the job `adds`, and later panels add to it. */
    double (*sweep)(const rlm_pattern *, const rlm_sweep *, int64_t panel, int64_t begin,
                    int64_t end);
    /* Returns sum(fitted . sum(w value p)). `scratch` holds rlm_scratch_bytes(). The optional
     * `variances` are 2 rank numbers, to which it adds diag(block^-1), and counts times that. */
    double (*factor)(const rlm_pattern *, const rlm_blocks *, int64_t begin, int64_t end,
                     void *scratch, double *variances);
    /* out = scale block^-1 in, which may be the same array. Returns sum(in . block^-1 in). */
    double (*solve)(const void *factors, int rank, int stride, double scale, const void *in,
                    void *out, int64_t begin, int64_t end, void *scratch);
    /* Returns the penalty at x, or once `started` takes a step and returns the change in cost. */
    double (*refit)(const rlm_refit *, int started, int64_t begin, int64_t end);
    /* y = alpha x + beta y, over `count` numbers. */
    void (*combine)(double alpha, const void *x, double beta, void *y, int64_t count);
    /* y += diag(line_weights) x diag(shift), with `stride` numbers in shift. Returns sum(x . y). */
    double (*shift)(const double *shift, const double *line_weights, int stride, const void *x,
                    void *y, int64_t begin, int64_t end);
    /* Row index[i] of `rows` += scale[i] x, for `count` values of i. */
    void (*scatter)(const double *scale, const int64_t *index, int64_t count, const void *x,
                    int stride, void *rows);
    void (*draw)(const rlm_pattern *, const rlm_draw *, int64_t begin, int64_t end, void *scratch);
    /* `scratch` holds 3 stride + 2 packed_stride vectors. */
    void (*infer)(const rlm_inference *, int64_t begin, int64_t end, void *scratch);
    /* Of `count` items with one query, each of so many `blocks`. */
    void (*coarse_products)(const int8_t *items, const int16_t *query, int64_t blocks,
                            int64_t count, int32_t *products);
    /* A RESIDUAL or TANGENT sweep over a tensor's cells, in which q is a change of p's factors and
     * t = b.p + a.(the change of p). `scratch` holds rlm_scratch_bytes(). */
    double (*product_sweep)(const rlm_pattern *, const rlm_sweep *, int64_t begin, int64_t end,
                            void *scratch);
    int lanes; /* how many lines' blocks are interleaved */
} rlm_kernels;

static inline int64_t rlm_block_scratch_bytes(int64_t stride)
{
    /* In vectors: five rows, a triangle, and a group's strips, which overhang a triangle. */
    return 64 * (stride * (stride + 1) + (5 + RLM_GROUP) * stride);
}

/* That, and then a run of the rows that a tensor's cells gather. */
static inline int64_t rlm_scratch_bytes(int64_t stride)
{
    return rlm_block_scratch_bytes(stride) + RLM_LONGEST_RUN * stride * sizeof(double);
}

typedef enum { RLM_PORTABLE, RLM_AVX2, RLM_AVX512 } rlm_path;

rlm_path rlm_best_path(void);
int64_t rlm_panel_bytes(void);
/* The widest variant, up to `path`, whose vectors divide a factor row. */
const rlm_kernels *rlm_variant(rlm_path path, int item_bytes, int stride);

#endif
