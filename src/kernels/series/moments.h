/* Weighted Gram matrices, one for each lane of a bundle.
 *
 * A `block` holds RLM_GRAM_BLOCK times of each column, and has room for the padded side.
 */

INLINE int64_t padded_side(int64_t side)
{
    return (side + RLM_GRAM_TILE - 1) / RLM_GRAM_TILE * RLM_GRAM_TILE;
}

/* Adds the products of the block's first `side` columns to a matrix with `stride` in each row. */
static void add_products(lanes *block, int64_t side, int64_t times, int64_t stride, double *gram)
{
    enum { ROWS = RLM_GRAM_TILE, COLUMNS = 2 };
    memset(block + side * RLM_GRAM_BLOCK, 0,
           (padded_side(side) - side) * RLM_GRAM_BLOCK * sizeof(lanes));
    for (int64_t row = 0; row < side; row += ROWS) {
        for (int64_t column = 0; column < smaller(row + ROWS, side); column += COLUMNS) {
            const lanes *left = block + row * RLM_GRAM_BLOCK;
            const lanes *right = block + column * RLM_GRAM_BLOCK;
            lanes sums[ROWS][COLUMNS] = {0};
            for (int64_t t = 0; t < times; t++)
                UNROLL for (int i = 0; i < ROWS; i++)
                    UNROLL for (int j = 0; j < COLUMNS; j++)
                        sums[i][j] += left[i * RLM_GRAM_BLOCK + t] * right[j * RLM_GRAM_BLOCK + t];
            UNROLL for (int i = 0; i < ROWS; i++) {
                UNROLL for (int j = 0; j < COLUMNS; j++) {
                    double *entry = gram + ((row + i) * stride + column + j) * RLM_BUNDLE;
                    UNROLL for (int lane = 0; lane < RLM_BUNDLE; lane++)
                        entry[lane] += sums[i][j][lane];
                }
            }
        }
    }
}

static void moments(int64_t length, int64_t count, const float *bundles_, const float *weights_,
                    double *gram, float *block_)
{
    const lanes *bundles = (const lanes *)bundles_, *weights = (const lanes *)weights_;
    lanes *block = (lanes *)block_, roots[RLM_GRAM_BLOCK];
    for (int64_t begin = 0; begin < length; begin += RLM_GRAM_BLOCK) {
        const int64_t times = smaller(RLM_GRAM_BLOCK, length - begin);
        for (int64_t t = 0; t < times; t++) roots[t] = root(weights[begin + t]);
        for (int64_t j = 0; j < count; j++)
            for (int64_t t = 0; t < times; t++)
                block[j * RLM_GRAM_BLOCK + t] = roots[t] * bundles[j * length + begin + t];
        add_products(block, count, times, padded_side(count), gram);
    }
}

/* Returns the number of columns. Differences keep the digits that float32 would lose in the
 * products of a smooth series' own lags. */
static int64_t fill_lag_block(const rlm_lags *lags, int64_t stage, const lanes *x,
                              const lanes *weights, const lanes *channels, int64_t begin,
                              int64_t times, lanes *block)
{
    const lanes *before = x + begin - 1;
    lanes roots[RLM_GRAM_BLOCK];
    for (int64_t t = 0; t < times; t++) {
        roots[t] = root(weights[begin + t]);
        block[t] = roots[t] * (x[begin + t] - before[t]);
        block[RLM_GRAM_BLOCK + t] = roots[t] * before[t];
    }
    int64_t side = 2;
    for (int64_t j = 1; j < lags->term_counts[stage]; j++) {
        const rlm_term *term = lags->terms + j;
        for (int64_t k = 0; k < term->width; k++, side++) {
            const lanes *tap = channel_of(lags, term, x, channels) + begin - term->lag - k;
            for (int64_t t = 0; t < times; t++)
                block[side * RLM_GRAM_BLOCK + t] = roots[t] * (tap[t] - before[t]);
        }
    }
    return side;
}

static void lag_moments(const rlm_lags *lags, const float *x_, const float *weights,
                        double *grams, float *channels_, float *block_)
{
    const lanes *x = (const lanes *)x_;
    lanes *channels = (lanes *)channels_, *block = (lanes *)block_;
    const int64_t stride = padded_side(lags->taps + 1);
    remember_all(lags, x, channels);
    for (int64_t stage = 1; stage < lags->stages; stage++) {
        const int64_t last = lags->starts[stage + 1];
        for (int64_t begin = lags->starts[stage]; begin < last; begin += RLM_GRAM_BLOCK) {
            const int64_t times = smaller(RLM_GRAM_BLOCK, last - begin);
            const int64_t side = fill_lag_block(lags, stage, x, (const lanes *)weights, channels,
                                                begin, times, block);
            add_products(block, side, times, stride, grams + stage * stride * stride * RLM_BUNDLE);
        }
    }
}
