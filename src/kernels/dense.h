/* Updates of whole padded rows. */

static void combine(double alpha, const void *x, double beta, void *y, int64_t count)
{
    const vec *from = x;
    vec *to = y;
    for (int64_t v = 0; v < count / LANES; v++) to[v] = (real)alpha * from[v] + (real)beta * to[v];
}

static double shift(const double *diagonal, const double *line_weights, int stride, const void *x,
                    void *y, int64_t begin, int64_t end)
{
    const int vectors = stride / LANES;
    double sum = 0;
    for (int v = 0; v < vectors; v++) {
        vec factors, products = {0};
        for (int lane = 0; lane < LANES; lane++) factors[lane] = diagonal[v * LANES + lane];
        for (int64_t line = begin; line < end; line++) {
            const vec from = ((const vec *)x)[line * vectors + v];
            vec *to = (vec *)y + line * vectors + v;
            *to += (line_weights ? (real)line_weights[line] : 1) * factors * from;
            products += from * *to;
        }
        sum += total(products);
    }
    return sum;
}

INLINE void scatter_part(const double *scale, const int64_t *index, int64_t count, const vec *x,
                         int vectors, vec *rows, const int width)
{
    vec held[6];
    UNROLL for (int v = 0; v < width; v++) held[v] = x[v];
    for (int64_t i = 0; i < count; i++) {
        vec *row = rows + index[i] * vectors;
        const real factor = scale[i];
        UNROLL for (int v = 0; v < width; v++) row[v] += factor * held[v];
    }
}

static void scatter(const double *scale, const int64_t *index, int64_t count, const void *x,
                    int stride, void *rows)
{
    const int vectors = stride / LANES;
    int v = 0;
#define PARTS(width)                           \
    for (; v + width <= vectors; v += width)   \
    scatter_part(scale, index, count, (const vec *)x + v, vectors, (vec *)rows + v, width)
    PARTS(6);
    PARTS(3);
    PARTS(1);
#undef PARTS
}
