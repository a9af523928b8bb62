/* The vector updates of conjugate gradients, on whole factor rows. */

static void combine(double alpha, const void *x, double beta, void *y, int64_t count)
{
    const vec *from = x;
    vec *to = y;
    for (int64_t v = 0; v < count / LANES; v++) to[v] = (real)alpha * from[v] + (real)beta * to[v];
}

static double shift(const double *diagonal, int stride, const void *x, void *y, int64_t begin,
                    int64_t end)
{
    const int vectors = stride / LANES;
    double sum = 0;
    for (int v = 0; v < vectors; v++) {
        vec factors, products = {0};
        for (int lane = 0; lane < LANES; lane++) factors[lane] = diagonal[v * LANES + lane];
        for (int64_t line = begin; line < end; line++) {
            const vec from = ((const vec *)x)[line * vectors + v];
            vec *to = (vec *)y + line * vectors + v;
            *to += factors * from;
            products += from * *to;
        }
        sum += total(products);
    }
    return sum;
}
