/* The factors' block tridiagonal system.
 *
 * A block has `side` rows, each padded to whole bundles. It may be ill-conditioned, so it is
 * factorised in a square copy in float64.
 */

typedef double doubles __attribute__((vector_size(8 * RLM_BLOCK_TILE), may_alias, aligned(8)));
typedef float floats __attribute__((vector_size(4 * RLM_BLOCK_TILE), may_alias, aligned(4)));
enum { TILE = RLM_BLOCK_TILE };

INLINE int64_t parts_of(int64_t side) { return (side + RLM_BUNDLE - 1) / RLM_BUNDLE; }

/* out = a b, in TILE rows and `count` vectors. */
INLINE void multiply_tile(const int64_t side, const int count, const double *a, const doubles *b,
                          doubles *out)
{
    const int64_t vectors = side / TILE;
    doubles sums[TILE][2] = {0};
    for (int64_t k = 0; k < side; k++)
        UNROLL for (int i = 0; i < TILE; i++)
            UNROLL for (int j = 0; j < count; j++)
                sums[i][j] += a[i * side + k] * b[k * vectors + j];
    UNROLL for (int i = 0; i < TILE; i++)
        UNROLL for (int j = 0; j < count; j++) out[i * vectors + j] = sums[i][j];
}

INLINE void multiply_blocks(const int64_t side, const doubles *a, const doubles *b, doubles *out)
{
    const int64_t vectors = side / TILE;
    for (int64_t row = 0; row < side * vectors; row += TILE * vectors) {
        int64_t j = 0;
        for (; j + 2 <= vectors; j += 2)
            multiply_tile(side, 2, (const double *)(a + row), b + j, out + row + j);
        if (j < vectors) multiply_tile(side, 1, (const double *)(a + row), b + j, out + row + j);
    }
}

/* Gauss-Jordan elimination in registers. A pivot that rounding has taken too low is raised. */
INLINE void invert_tile(doubles tile[TILE], const double *floors)
{
    UNROLL for (int k = 0; k < TILE; k++) {
        const double inverse = 1 / (tile[k][k] > floors[k] ? tile[k][k] : floors[k]);
        tile[k][k] = 1;
        tile[k] *= inverse;
        UNROLL for (int i = 0; i < TILE; i++) {
            if (i == k) continue;
            const double multiple = tile[i][k];
            tile[i][k] = 0;
            tile[i] -= multiple * tile[k];
        }
    }
}

/* Gauss-Jordan elimination in place, with a tile for each pivot. */
INLINE void invert_block(const int64_t side, doubles *block, const double *floors)
{
    const int64_t vectors = side / TILE;
    for (int64_t k = 0; k < vectors; k++) {
        doubles *pivots = block + k * TILE * vectors, tile[TILE];
        UNROLL for (int i = 0; i < TILE; i++) tile[i] = pivots[i * vectors + k];
        invert_tile(tile, floors + k * TILE);
        UNROLL for (int64_t j = 0; j < vectors; j++) {
            doubles sums[TILE] = {0};
            UNROLL for (int c = 0; c < TILE; c++)
                UNROLL for (int i = 0; i < TILE; i++) sums[i] += tile[i][c] * pivots[c * vectors + j];
            UNROLL for (int i = 0; i < TILE; i++) pivots[i * vectors + j] = sums[i];
        }
        UNROLL for (int i = 0; i < TILE; i++) pivots[i * vectors + k] = tile[i];
        for (int64_t i = 0; i < side; i++) {
            if (i / TILE == k) continue;
            doubles *row = block + i * vectors;
            const doubles multiples = row[k];
            row[k] = (doubles){0};
            UNROLL for (int64_t j = 0; j < vectors; j++) {
                doubles sum = row[j];
                UNROLL for (int c = 0; c < TILE; c++) sum -= multiples[c] * pivots[c * vectors + j];
                row[j] = sum;
            }
        }
    }
}

/* With D and E a time's two blocks, and M the result of the time before, D becomes the inverse of
 * D - E M E. */
INLINE void factor_blocks_of(int64_t length, const int64_t side, float *blocks, double *scratch)
{
    const float guard = 1e-6f; /* of each diagonal entry: a few times float32's rounding */
    const int64_t vectors = side / TILE, stride = parts_of(side) * RLM_BUNDLE;
    doubles *inverse = (doubles *)scratch, *beside = inverse + side * vectors;
    doubles *product = beside + side * vectors;
    double *floors = (double *)(product + side * vectors);
    memset(inverse, 0, side * side * sizeof(double));
    for (int64_t t = 0; t < length; t++) {
        float *own = blocks + 2 * t * side * stride;
        for (int64_t i = 0; i < side; i++) {
            const floats *row = (const floats *)(own + (side + i) * stride);
            UNROLL for (int64_t j = 0; j < vectors; j++)
                beside[i * vectors + j] = __builtin_convertvector(row[j], doubles);
            floors[i] = guard * own[i * stride + i];
            own[i * stride + i] *= 1 + guard;
        }
        multiply_blocks(side, inverse, beside, product);
        multiply_blocks(side, beside, product, inverse);
        for (int64_t i = 0; i < side; i++) {
            const floats *row = (const floats *)(own + i * stride);
            UNROLL for (int64_t j = i * vectors; j < (i + 1) * vectors; j++)
                inverse[j] = __builtin_convertvector(*row++, doubles) - inverse[j];
        }
        invert_block(side, inverse, floors);
        for (int64_t i = 0; i < side; i++) {
            floats *row = (floats *)(own + i * stride);
            UNROLL for (int64_t j = 0; j < vectors; j++)
                row[j] = __builtin_convertvector(inverse[i * vectors + j], floats);
        }
    }
}

/* One vector of the product of a symmetric block with x, whose vectors are `step` apart. */
INLINE lanes times_block(const int64_t side, const lanes *block, int64_t part, const lanes *x,
                         int64_t step)
{
    lanes sums[TILE] = {0};
    UNROLL for (int64_t row = 0; row < side; row += TILE) {
        const float *numbers = (const float *)(x + row / RLM_BUNDLE * step) + row % RLM_BUNDLE;
        UNROLL for (int i = 0; i < TILE; i++)
            sums[i] += numbers[i] * block[(row + i) * parts_of(side) + part];
    }
    return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

INLINE double solve_blocks_of(int64_t length, const int64_t side, const lanes *blocks, lanes *x,
                              lanes *reduced)
{
    const int64_t parts = parts_of(side), size = side * parts;
    lanes sum = {0};
    double energy = 0;
    for (int64_t t = 0; t < length; t++) {
        const lanes *own = blocks + 2 * t * size;
        for (int64_t b = 0; b < parts; b++) {
            reduced[b] = x[b * length + t] + AT_REST;
            if (t > 0) reduced[b] -= times_block(side, own + size, b, x + t - 1, length);
        }
        for (int64_t b = 0; b < parts; b++) {
            x[b * length + t] = times_block(side, own, b, reduced, 1);
            sum += x[b * length + t] * reduced[b];
        }
        if (t % SUM_BLOCK == 0) energy += total(sum), sum = (lanes){0};
    }
    for (int64_t t = length - 2; t >= 0; t--) {
        const lanes *own = blocks + 2 * t * size;
        /* The processor does not foresee blocks that are read upwards, but visited downwards. */
        for (int64_t j = 0; t > 1 && j < 2 * size; j += 2) __builtin_prefetch(own - 3 * size + j);
        for (int64_t b = 0; b < parts; b++)
            reduced[b] = times_block(side, own + 3 * size, b, x + t + 1, length);
        for (int64_t b = 0; b < parts; b++)
            x[b * length + t] -= times_block(side, own, b, reduced, 1);
    }
    return energy + total(sum);
}

/* The usual sides are compiled apart, with their loops unrolled. */
static void factor_blocks(int64_t length, int64_t side, float *blocks, double *scratch)
{
    switch (side) {
    case 4: factor_blocks_of(length, 4, blocks, scratch); break;
    case 8: factor_blocks_of(length, 8, blocks, scratch); break;
    case 16: factor_blocks_of(length, 16, blocks, scratch); break;
    default: factor_blocks_of(length, side, blocks, scratch);
    }
}

static double solve_blocks(int64_t length, int64_t side, const float *blocks_, float *x_,
                           float *scratch)
{
    const lanes *blocks = (const lanes *)blocks_;
    lanes *x = (lanes *)x_, *reduced = (lanes *)scratch;
    switch (side) {
    case 4: return solve_blocks_of(length, 4, blocks, x, reduced);
    case 8: return solve_blocks_of(length, 8, blocks, x, reduced);
    case 16: return solve_blocks_of(length, 16, blocks, x, reduced);
    default: return solve_blocks_of(length, side, blocks, x, reduced);
    }
}
