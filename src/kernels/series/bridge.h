/* Exact interpolation under an autoregression of order 1, which preconditions the whole model. */

static void factor_bridge(const rlm_lags *lags, const float *slopes_, const float *scales_,
                          const float *precisions_, const float *values_, rlm_bridge *bridge,
                          float *diagonal_, float *beside_)
{
    const lanes *slopes = (const lanes *)slopes_, *scales = (const lanes *)scales_;
    const lanes *precisions = (const lanes *)precisions_, *values = (const lanes *)values_;
    lanes *links = (lanes *)bridge->links, *pivots = (lanes *)bridge->pivots;
    lanes *diagonal = (lanes *)diagonal_, *beside = (lanes *)beside_;
    /* Of the time before: its precision and variance given its own past, and where it was seen.
     * In this form, a Kalman filter's, no pivot is a difference of two like numbers. */
    lanes certainty = {0}, variance = {0};
    lane_flags was_seen = {0};
    for (int64_t stage = 0; stage < lags->stages; stage++) {
        const lanes slope = slopes[stage], square = slope * slope;
        for (int64_t t = lags->starts[stage]; t < lags->starts[stage + 1]; t++) {
            const lanes precision = scales[stage] * precisions[t];
            const lane_flags is_seen = values ? values[t] == values[t] : ~(lane_flags){0};
            const lane_flags both = is_seen & was_seen;
            links[t] = slope * precision;
            beside[t] = where(both, -links[t]);
            /* After a gap, the chain of observed cells starts afresh. */
            diagonal[t] = where(is_seen, precision - where(~was_seen, square * precision));
            if (t > 0) {
                diagonal[t - 1] += where(both, square * precision);
                pivots[t - 1] = where(~was_seen, 1 / (certainty + square * precision));
            }
            variance = 1 / precision + square * where(~was_seen, variance);
            certainty = 1 / variance;
            was_seen = is_seen;
        }
    }
    pivots[lags->length - 1] = where(~was_seen, variance);
}

static double eliminate(const rlm_bridge *bridge, const float *residual_, float *out_)
{
    const int64_t length = bridge->length;
    const lanes *links = (const lanes *)bridge->links, *pivots = (const lanes *)bridge->pivots;
    const lanes *residual = (const lanes *)residual_;
    lanes *out = (lanes *)out_, reduced = residual[0];
    out[0] = reduced;
    for (int64_t t = 1; t < length; t++)
        out[t] = reduced = links[t] * pivots[t - 1] * reduced + (residual[t] + AT_REST);
    double energy = 0;
    lanes carry = {0}, later = {0}, sum = {0};
    for (int64_t t = length - 1; t >= 0; t--) {
        sum += pivots[t] * out[t] * out[t];
        later = carry * later + (out[t] + AT_REST);
        carry = links[t] * pivots[t];
        out[t] = where(pivots[t] == 0, later);
        if (t % SUM_BLOCK == 0) energy += total(sum), sum = (lanes){0};
    }
    return energy;
}

static void extend(const rlm_bridge *bridge, const float *residual_, float *x_)
{
    const int64_t length = bridge->length;
    const lanes *links = (const lanes *)bridge->links, *pivots = (const lanes *)bridge->pivots;
    const lanes *residual = (const lanes *)residual_;
    lanes *x = (lanes *)x_, value = {0};
    for (int64_t t = 0; t < length; t++) {
        lanes own = where(pivots[t] == 0, x[t]) + AT_REST;
        if (residual) own += pivots[t] * residual[t];
        x[t] = value = pivots[t] * links[t] * value + own;
    }
    for (int64_t t = length - 2; t >= 0; t--)
        x[t] = value = pivots[t] * links[t + 1] * value + x[t];
}
