/* Inner products of small integers, for ranking. The compiler finds the instruction that multiplies
 * pairs of them, which vector types cannot name. */

static void coarse_products(const int8_t *items, const int16_t *query, int64_t blocks,
                            int64_t count, int32_t *products)
{
    const int64_t width = blocks * RLM_COARSE_BLOCK;
    for (int64_t item = 0; item < count; item++, items += width) {
        int32_t sum = 0;
        for (uint64_t c = 0; c < (uint64_t)blocks * RLM_COARSE_BLOCK; c++)
            sum += (int16_t)items[c] * query[c];
        products[item] = sum;
    }
}
