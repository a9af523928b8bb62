/* An autoregression as a filter on a bundle: itself, its transpose and its inverse. */

/* The times that all terms work on in turn, so that their sums stay in the first cache. */
enum { FILTER_BLOCK = 128 };

INLINE float gain_in(const rlm_memory *memory, int64_t cycle)
{
    return 1.0f / smaller(cycle + 1, memory->span);
}

/* The first time of the cycle from which the gain stays the same. */
INLINE int64_t settled_from(const rlm_memory *memory, int64_t length)
{
    return smaller((memory->span - 1) * memory->period, length);
}

static void remember(const rlm_memory *memory, int64_t length, const lanes *x, lanes *mean)
{
    const int64_t period = memory->period, settled = settled_from(memory, length);
    int64_t t = 0;
    for (; t < smaller(period, length); t++) mean[t] = x[t];
    for (int64_t cycle = 1; t < length; cycle++) {
        const float gain = gain_in(memory, cycle);
        const int64_t end = t < settled ? smaller(t + period, length) : length;
        if (period == 1) { /* a register is quicker than a store and a load */
            lanes last = mean[t - 1];
            UNROLL for (; t < end; t++) {
                const lanes news = gain * x[t] + AT_REST;
                mean[t] = last = (1 - gain) * last + news;
            }
        } else {
            UNROLL for (; t < end; t++)
                mean[t] = (1 - gain) * mean[t - period] + (gain * x[t] + AT_REST);
        }
    }
}

/* Adds the transpose of `remember`, applied to `mean`, to `out`. It overwrites `mean`. */
static void remember_transposed(const rlm_memory *memory, int64_t length, lanes *mean, lanes *out)
{
    const int64_t period = memory->period, settled = settled_from(memory, length);
    int64_t t = length - 1;
    while (t >= period) {
        const float gain = gain_in(memory, t / period);
        const int64_t first = t >= settled ? settled : t / period * period;
        if (period == 1) {
            lanes carried = {0};
            for (; t >= first; t--) {
                const lanes whole = mean[t] + carried;
                out[t] += gain * whole;
                carried = (1 - gain) * whole + AT_REST;
            }
            mean[t] += carried;
        } else {
            for (; t >= first; t--) {
                out[t] += gain * mean[t];
                mean[t - period] += (1 - gain) * mean[t] + AT_REST;
            }
        }
    }
    for (; t >= 0; t--) out[t] += mean[t];
}

static void remember_all(const rlm_lags *lags, const lanes *x, lanes *channels)
{
    for (int64_t c = 0; c < lags->memory_count; c++)
        remember(lags->memories + c, lags->length, x, channels + c * lags->length);
}

INLINE lanes *channel_of(const rlm_lags *lags, const rlm_term *term, const lanes *x,
                         const lanes *channels)
{
    return (lanes *)(term->channel ? channels + (term->channel - 1) * lags->length : x);
}

/* out[t] -= the sum of taps[j] in[t - lag - j]. */
INLINE void subtract_term(const rlm_term *term, const lanes *taps, const lanes *in, int64_t begin,
                          int64_t end, lanes *out)
{
    const int64_t lag = term->lag;
    const lanes a = taps[0];
    if (term->width == 1) {
        UNROLL for (int64_t t = begin; t < end; t++) out[t] -= a * in[t - lag];
        return;
    }
    const lanes b = taps[1], c = taps[2], d = taps[3];
    lanes x1 = in[begin - lag - 1], x2 = in[begin - lag - 2], x3 = in[begin - lag - 3];
    UNROLL for (int64_t t = begin; t < end; t++) {
        const lanes x0 = in[t - lag];
        out[t] = out[t] - a * x0 - b * x1 - c * x2 - d * x3;
        x3 = x2, x2 = x1, x1 = x0;
    }
}

/* out[t - lag - j] -= taps[j] in[t]. */
INLINE void subtract_term_transposed(const rlm_term *term, const lanes *taps, const lanes *in,
                                     int64_t begin, int64_t end, lanes *out)
{
    const int64_t lag = term->lag;
    const lanes a = taps[0];
    if (term->width == 1) {
        UNROLL for (int64_t t = begin; t < end; t++) out[t - lag] -= a * in[t];
        return;
    }
    const lanes b = taps[1], c = taps[2], d = taps[3];
    lanes x1 = {0}, x2 = {0}, x3 = {0};
    UNROLL for (int64_t t = begin; t < end; t++) {
        const lanes x0 = in[t];
        out[t - lag - 3] = out[t - lag - 3] - d * x0 - c * x1 - b * x2 - a * x3;
        x3 = x2, x2 = x1, x1 = x0;
    }
    out[end - lag - 3] -= c * x1 + b * x2 + a * x3;
    out[end - lag - 2] -= b * x1 + a * x2;
    out[end - lag - 1] -= a * x1;
}

static void whiten(const rlm_lags *lags, const float *coefficients, const float *x_, float *out_,
                   float *channels_)
{
    const lanes *x = (const lanes *)x_;
    lanes *out = (lanes *)out_, *channels = (lanes *)channels_;
    remember_all(lags, x, channels);
    for (int64_t stage = 0; stage < lags->stages; stage++) {
        const int64_t last = lags->starts[stage + 1];
        for (int64_t begin = lags->starts[stage]; begin < last; begin += FILTER_BLOCK) {
            const int64_t end = smaller(begin + FILTER_BLOCK, last);
            const lanes *taps = (const lanes *)coefficients + stage * lags->taps;
            if (lags->term_counts[stage] == 0) {
                memcpy(out + begin, x + begin, (end - begin) * sizeof(lanes));
                continue;
            }
            const lanes slope = *taps++; /* the first term is lag 1 alone */
            UNROLL for (int64_t t = begin; t < end; t++) out[t] = x[t] - slope * x[t - 1];
            for (int64_t j = 1; j < lags->term_counts[stage]; j++) {
                const rlm_term *term = lags->terms + j;
                subtract_term(term, taps, channel_of(lags, term, x, channels), begin, end, out);
                taps += term->width;
            }
        }
    }
}

static void whiten_transposed(const rlm_lags *lags, const float *coefficients, const float *x_,
                              float *out_, float *channels_)
{
    const int64_t length = lags->length;
    const lanes *x = (const lanes *)x_;
    lanes *out = (lanes *)out_, *channels = (lanes *)channels_;
    for (int64_t stage = 0; stage < lags->stages; stage++) {
        const int64_t last = lags->starts[stage + 1];
        for (int64_t begin = lags->starts[stage]; begin < last; begin += FILTER_BLOCK) {
            const int64_t end = smaller(begin + FILTER_BLOCK, last);
            const lanes *taps = (const lanes *)coefficients + stage * lags->taps;
            /* Terms reach back alone, so no earlier block has written to these times. */
            memcpy(out + begin, x + begin, (end - begin) * sizeof(lanes));
            for (int64_t c = 0; c < lags->memory_count; c++)
                memset(channels + c * length + begin, 0, (end - begin) * sizeof(lanes));
            for (int64_t j = 0; j < lags->term_counts[stage]; j++) {
                const rlm_term *term = lags->terms + j;
                lanes *channel = channel_of(lags, term, out, channels);
                subtract_term_transposed(term, taps, x, begin, end, channel);
                taps += term->width;
            }
        }
    }
    for (int64_t c = 0; c < lags->memory_count; c++)
        remember_transposed(lags->memories + c, length, channels + c * length, out);
}

static void colour(const rlm_lags *lags, const float *coefficients, int64_t first, float *x_,
                   float *channels_)
{
    lanes *x = (lanes *)x_, *channels = (lanes *)channels_;
    int64_t stage = 0;
    for (int64_t c = 0; c < lags->memory_count; c++)
        remember(lags->memories + c, first, x, channels + c * lags->length);
    for (int64_t t = first; t < lags->length; t++) {
        while (t >= lags->starts[stage + 1]) stage++;
        const lanes *taps = (const lanes *)coefficients + stage * lags->taps;
        lanes value = x[t] + AT_REST;
        for (int64_t j = 0; j < lags->term_counts[stage]; j++) {
            const rlm_term *term = lags->terms + j;
            const lanes *channel = channel_of(lags, term, x, channels);
            for (int64_t k = 0; k < term->width; k++) value += *taps++ * channel[t - term->lag - k];
        }
        x[t] = value;
        for (int64_t c = 0; c < lags->memory_count; c++) {
            const rlm_memory *memory = lags->memories + c;
            const float gain = gain_in(memory, t / memory->period);
            lanes *mean = channels + c * lags->length;
            mean[t] = gain * value;
            if (t >= memory->period) mean[t] += (1 - gain) * mean[t - memory->period];
        }
    }
}
