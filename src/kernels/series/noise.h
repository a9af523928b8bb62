/* The size of a bundle's innovations over time, and draws of them. */

typedef lanes vec;
#define LANES RLM_BUNDLE
#include "../normal.h"

static void subtract_shocks(int64_t length, uint64_t key, int64_t bundle, const float *precisions_,
                            float *x_)
{
    const lanes *precisions = (const lanes *)precisions_;
    lanes *x = (lanes *)x_, standard[SUM_BLOCK];
    for (int64_t first = 0; first < length; first += SUM_BLOCK) {
        normals(key + first, bundle * RLM_BUNDLE, SUM_BLOCK, standard);
        for (int64_t t = first; t < smaller(first + SUM_BLOCK, length); t++)
            x[t] -= standard[t - first] / root(precisions[t]);
    }
}

static void local_precisions(const rlm_lags *lags, const float *usual_, const float *common,
                             float decay, float prior, const float *innovations_, float *out_)
{
    const lanes *usual = (const lanes *)usual_, *innovations = (const lanes *)innovations_;
    lanes *out = (lanes *)out_, sum = {0};
    for (int64_t stage = 0; stage < lags->stages; stage++) {
        for (int64_t t = lags->starts[stage]; t < lags->starts[stage + 1]; t++) {
            const lanes square = innovations[t] * innovations[t] * usual[stage] * (1 / common[t]);
            out[t] = decay * sum; /* of the earlier times alone */
            sum = decay * sum + (square - 1);
        }
    }
    /* The squares enter less 1, so times beyond either end count as usual ones. */
    const float share = 1 / (prior + (1 + decay) / (1 - decay));
    sum = (lanes){0};
    for (int64_t stage = lags->stages - 1; stage >= 0; stage--) {
        for (int64_t t = lags->starts[stage + 1] - 1; t >= lags->starts[stage]; t--) {
            const lanes square = innovations[t] * innovations[t] * usual[stage] * (1 / common[t]);
            sum = decay * sum + (square - 1);
            out[t] = usual[stage] / root(common[t] * (1 + share * (out[t] + sum)));
        }
    }
}
