/* Products with the loadings, which join the series. */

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

/* Of `count` bundles, for a few times and outputs. `step` is from one output's mixing to the next. */
INLINE void gather_tile(const int times, const int outputs, int64_t length, int64_t count,
                        const float *x, const lanes *mixing, int64_t step, lanes *out,
                        int64_t across, int64_t along)
{
    lanes sums[AT_ONCE][2];
    UNROLL for (int t = 0; t < times; t++)
        UNROLL for (int b = 0; b < outputs; b++) sums[t][b] = out[b * across + t * along];
    for (int64_t bundle = 0; bundle < count; bundle++, x += length * RLM_BUNDLE)
        for (int lane = 0; lane < RLM_BUNDLE; lane++, mixing++)
            UNROLL for (int t = 0; t < times; t++)
                UNROLL for (int b = 0; b < outputs; b++)
                    sums[t][b] += x[t * RLM_BUNDLE + lane] * mixing[b * step];
    UNROLL for (int t = 0; t < times; t++)
        UNROLL for (int b = 0; b < outputs; b++) out[b * across + t * along] = sums[t][b];
}

INLINE void gather_outputs(const int outputs, int64_t length, int64_t count, const float *x,
                           const lanes *mixing, int64_t step, int64_t begin, int64_t end,
                           lanes *out, int64_t across, int64_t along)
{
    const int times = AT_ONCE / outputs;
    int64_t t = begin;
    for (; t + times <= end; t += times)
        gather_tile(times, outputs, length, count, x + t * RLM_BUNDLE, mixing, step,
                    out + t * along, across, along);
    for (; t < end; t++)
        gather_tile(1, outputs, length, count, x + t * RLM_BUNDLE, mixing, step, out + t * along,
                    across, along);
}

static void gather(int64_t length, int64_t bundles, const float *x, int64_t outputs,
                   const float *mixing_, int64_t begin, int64_t end, float *out_, int64_t across,
                   int64_t along)
{
    const int64_t step = bundles * RLM_BUNDLE;
    for (int64_t first = 0; first < bundles; first += AT_ONCE) {
        const int64_t count = smaller(AT_ONCE, bundles - first);
        const float *part = x + first * length * RLM_BUNDLE;
        for (int64_t b = 0; b < outputs; b += 2) {
            const lanes *mixing = (const lanes *)mixing_ + b * step + first * RLM_BUNDLE;
            lanes *out = (lanes *)out_ + b * across;
            if (b + 1 < outputs)
                gather_outputs(2, length, count, part, mixing, step, begin, end, out, across, along);
            else
                gather_outputs(1, length, count, part, mixing, step, begin, end, out, across, along);
        }
    }
}
