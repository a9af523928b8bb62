/* The vector that holds one time of a bundle, and arithmetic on whole bundles. */

typedef float lanes __attribute__((vector_size(4 * RLM_BUNDLE), may_alias, aligned(4)));
typedef int32_t lane_flags __attribute__((vector_size(4 * RLM_BUNDLE)));

#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 8")

/* Sums are kept in float32 for this many times, and then added up in float64. */
enum { SUM_BLOCK = 64 };

/* What decays through a long gap comes to rest here. Subnormal numbers would be slow. */
static const float AT_REST = 1e-15f;

INLINE int64_t smaller(int64_t a, int64_t b) { return a < b ? a : b; }

/* x where the flag is set, and 0 elsewhere. */
INLINE lanes where(lane_flags flags, lanes x) { return (lanes)((lane_flags)x & flags); }

INLINE lanes root(lanes x)
{
    UNROLL for (int lane = 0; lane < RLM_BUNDLE; lane++) x[lane] = __builtin_sqrtf(x[lane]);
    return x;
}

INLINE double total(lanes x)
{
    double sum = 0;
    UNROLL for (int lane = 0; lane < RLM_BUNDLE; lane++) sum += x[lane];
    return sum;
}

static double weigh(int64_t length, const float *weights_, float *x_)
{
    const lanes *weights = (const lanes *)weights_;
    lanes *x = (lanes *)x_;
    double energy = 0;
    for (int64_t first = 0; first < length; first += SUM_BLOCK) {
        lanes sum = {0};
        for (int64_t t = first; t < smaller(first + SUM_BLOCK, length); t++) {
            const lanes weighted = weights[t] * x[t];
            sum += weighted * x[t];
            x[t] = weighted;
        }
        energy += total(sum);
    }
    return energy;
}

static void combine(int64_t length, float alpha, const float *x_, float beta, float *y_)
{
    const lanes *x = (const lanes *)x_;
    lanes *y = (lanes *)y_;
    for (int64_t t = 0; t < length; t++) y[t] = alpha * x[t] + beta * y[t];
}
