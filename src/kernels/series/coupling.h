/* What joins the series: products with the loadings, and the factors' block tridiagonal system. */

enum { AT_ONCE = 8 }; /* times whose sums are held in registers */

INLINE void spread_times(const int times, int64_t length, int64_t rank, const float *factors,
                         const lanes *loadings, lanes *out)
{
    lanes sums[AT_ONCE] = {0};
    for (int64_t k = 0; k < rank; k++) {
        const float *factor = factors + k / RLM_BUNDLE * length * RLM_BUNDLE + k % RLM_BUNDLE;
        UNROLL for (int t = 0; t < times; t++) sums[t] += factor[t * RLM_BUNDLE] * loadings[k];
    }
    UNROLL for (int t = 0; t < times; t++) out[t] = sums[t];
}

static void spread(int64_t length, int64_t rank, const float *factors, const float *loadings_,
                   float *out_)
{
    const lanes *loadings = (const lanes *)loadings_;
    lanes *out = (lanes *)out_;
    int64_t t = 0;
    for (; t + AT_ONCE <= length; t += AT_ONCE)
        spread_times(AT_ONCE, length, rank, factors + t * RLM_BUNDLE, loadings, out + t);
    for (; t < length; t++)
        spread_times(1, length, rank, factors + t * RLM_BUNDLE, loadings, out + t);
}

INLINE void gather_times(const int times, const float *x, const lanes *mixing, lanes *out,
                         int64_t along)
{
    lanes sums[AT_ONCE];
    UNROLL for (int t = 0; t < times; t++) sums[t] = out[t * along];
    for (int lane = 0; lane < RLM_BUNDLE; lane++)
        UNROLL for (int t = 0; t < times; t++) sums[t] += x[t * RLM_BUNDLE + lane] * mixing[lane];
    UNROLL for (int t = 0; t < times; t++) out[t * along] = sums[t];
}

static void gather(int64_t length, int64_t bundles, const float *x, int64_t outputs,
                   const float *mixing, int64_t begin, int64_t end, float *out_, int64_t across,
                   int64_t along)
{
    for (int64_t bundle = 0; bundle < bundles; bundle++) {
        const float *own = x + bundle * length * RLM_BUNDLE;
        for (int64_t b = 0; b < outputs; b++) {
            const lanes *rows = (const lanes *)mixing + (b * bundles + bundle) * RLM_BUNDLE;
            lanes *out = (lanes *)out_ + b * across;
            int64_t t = begin;
            for (; t + AT_ONCE <= end; t += AT_ONCE)
                gather_times(AT_ONCE, own + t * RLM_BUNDLE, rows, out + t * along, along);
            for (; t < end; t++)
                gather_times(1, own + t * RLM_BUNDLE, rows, out + t * along, along);
        }
    }
}

/* The blocks are small and may be ill-conditioned, so they are factorised in float64. */
typedef double doubles __attribute__((vector_size(32), may_alias, aligned(8)));
enum { DOUBLES = 4 };

/* out = a b, for square matrices whose side is a multiple of RLM_BUNDLE. */
INLINE void multiply_blocks(int64_t side, const double *a, const double *b, double *out)
{
    for (int64_t row = 0; row < side; row += 4) {
        for (int64_t column = 0; column < side; column += 2 * DOUBLES) {
            doubles sums[4][2] = {0};
            for (int64_t k = 0; k < side; k++)
                UNROLL for (int i = 0; i < 4; i++)
                    UNROLL for (int j = 0; j < 2; j++)
                        sums[i][j] += a[(row + i) * side + k]
                                      * ((const doubles *)(b + k * side + column))[j];
            UNROLL for (int i = 0; i < 4; i++)
                UNROLL for (int j = 0; j < 2; j++)
                    ((doubles *)(out + (row + i) * side + column))[j] = sums[i][j];
        }
    }
}

/* Gauss-Jordan elimination in place. A pivot that rounding has taken below its floor is raised. */
INLINE void invert_block(int64_t side, double *block, const double *floors, double *pivot_row)
{
    for (int64_t k = 0; k < side; k++) {
        const double pivot = block[k * side + k];
        const double inverse = 1 / (pivot > floors[k] ? pivot : floors[k]);
        for (int64_t j = 0; j < side; j += DOUBLES)
            *(doubles *)(pivot_row + j) = inverse * *(doubles *)(block + k * side + j);
        for (int64_t i = 0; i < side; i++) {
            double *row = block + i * side;
            const double multiple = row[k];
            for (int64_t j = 0; j < side; j += DOUBLES)
                *(doubles *)(row + j) -= multiple * *(doubles *)(pivot_row + j);
            row[k] = -multiple * inverse;
        }
        memcpy(block + k * side, pivot_row, side * sizeof(double));
        block[k * side + k] = inverse;
    }
}

/* With D and E a time's two blocks, and M the result of the time before, D becomes the inverse of
 * D - E M E. */
INLINE void factor_blocks_of(int64_t length, const int64_t side, float *blocks, double *scratch)
{
    const double guard = 1e-6; /* of each diagonal entry: a few times float32's rounding */
    const int64_t size = side * side;
    double *inverse = scratch, *beside = inverse + size, *product = beside + size;
    double *floors = product + size, *pivot_row = floors + side;
    memset(inverse, 0, size * sizeof(double));
    for (int64_t t = 0; t < length; t++) {
        float *own = blocks + 2 * t * size;
        for (int64_t j = 0; j < size; j++) beside[j] = own[size + j];
        multiply_blocks(side, inverse, beside, product);
        multiply_blocks(side, beside, product, inverse);
        for (int64_t j = 0; j < size; j++) inverse[j] = own[j] - inverse[j];
        for (int64_t k = 0; k < side; k++) {
            floors[k] = guard * own[k * side + k];
            inverse[k * side + k] += floors[k];
        }
        invert_block(side, inverse, floors, pivot_row);
        for (int64_t j = 0; j < size; j++) own[j] = inverse[j];
    }
}

static void factor_blocks(int64_t length, int64_t side, float *blocks, double *scratch)
{
    /* The usual sides are compiled apart, with their loops unrolled. */
    if (side == RLM_BUNDLE) factor_blocks_of(length, RLM_BUNDLE, blocks, scratch);
    else if (side == 2 * RLM_BUNDLE) factor_blocks_of(length, 2 * RLM_BUNDLE, blocks, scratch);
    else factor_blocks_of(length, side, blocks, scratch);
}

/* One vector of the product of a symmetric block with x, whose vectors are `step` apart. */
INLINE lanes times_block(const int64_t parts, const lanes *block, int64_t part, const lanes *x,
                         int64_t step)
{
    lanes sums[4] = {0};
    for (int64_t b = 0; b < parts; b++) {
        const float *numbers = (const float *)(x + b * step);
        UNROLL for (int lane = 0; lane < RLM_BUNDLE; lane++)
            sums[lane % 4] += numbers[lane] * block[(b * RLM_BUNDLE + lane) * parts + part];
    }
    return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

static double solve_blocks(int64_t length, int64_t side, const float *blocks_, float *x_,
                           float *scratch)
{
    const int64_t parts = side / RLM_BUNDLE, size = side * parts;
    const lanes *blocks = (const lanes *)blocks_;
    lanes *x = (lanes *)x_, *reduced = (lanes *)scratch, sum = {0};
    double energy = 0;
    for (int64_t t = 0; t < length; t++) {
        const lanes *own = blocks + 2 * t * size;
        for (int64_t b = 0; b < parts; b++) {
            reduced[b] = x[b * length + t] + AT_REST;
            if (t > 0) reduced[b] -= times_block(parts, own + size, b, x + t - 1, length);
        }
        for (int64_t b = 0; b < parts; b++) {
            x[b * length + t] = times_block(parts, own, b, reduced, 1);
            sum += x[b * length + t] * reduced[b];
        }
        if (t % SUM_BLOCK == 0) energy += total(sum), sum = (lanes){0};
    }
    for (int64_t t = length - 2; t >= 0; t--) {
        const lanes *own = blocks + 2 * t * size;
        for (int64_t b = 0; b < parts; b++)
            reduced[b] = times_block(parts, own + 3 * size, b, x + t + 1, length);
        for (int64_t b = 0; b < parts; b++)
            x[b * length + t] -= times_block(parts, own, b, reduced, 1);
    }
    return energy + total(sum);
}
