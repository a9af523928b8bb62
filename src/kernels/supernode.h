/* The innermost loops of the sparse Cholesky factor. They are so short that a compiler's own
 * vector code spends most of its time on checks and remainders. Blocks are column-major. */

#ifndef RLM_SUPERNODE_H
#define RLM_SUPERNODE_H

#include <stdint.h>

typedef double rlm_pair __attribute__((vector_size(16), aligned(8), may_alias));
#define PAIR(address) (*(rlm_pair *)(address))

/* x += factor y. */
static inline void rlm_add_multiple(double *x, double factor, const double *y, int64_t count) {
    int64_t i = 0;
    for (; i + 2 <= count; i += 2) PAIR(x + i) += factor * PAIR(y + i);
    if (i < count) x[i] += factor * y[i];
}

static inline double rlm_dot(const double *x, const double *y, int64_t count) {
    rlm_pair even = {0, 0}, odd = {0, 0};
    double rest = 0;
    int64_t i = 0;
    for (; i + 4 <= count; i += 4) {
        even += PAIR(x + i) * PAIR(y + i);
        odd += PAIR(x + i + 2) * PAIR(y + i + 2);
    }
    for (; i < count; i++) rest += x[i] * y[i];
    even += odd;
    return even[0] + even[1] + rest;
}

/* x -= A B', for A of `rows` and B of `columns` rows. Both are from one block, which is `height`
 * tall and at most three wide. A column that it lacks counts as its first, times zero. */
static inline void rlm_subtract_products(double *x, int64_t x_height, const double *a,
                                         int64_t rows, const double *b, int64_t columns,
                                         int64_t width, int64_t height) {
    const int64_t second = width > 1 ? height : 0, third = width > 2 ? 2 * height : 0;
    const double has_second = width > 1, has_third = width > 2;
    int64_t j = 0;
    for (; j < columns; j += 2) {
        const int64_t k = j + 1 < columns ? j + 1 : j;
        const double has_k = k > j;
        const double b0 = b[j], b1 = has_second * b[j + second], b2 = has_third * b[j + third];
        const double c0 = has_k * b[k], c1 = has_k * has_second * b[k + second];
        const double c2 = has_k * has_third * b[k + third];
        double *left = x + j * x_height, *right = x + k * x_height;
        int64_t i = 0;
        for (; i + 2 <= rows; i += 2) {
            const rlm_pair a0 = PAIR(a + i), a1 = PAIR(a + i + second), a2 = PAIR(a + i + third);
            PAIR(left + i) -= b0 * a0 + b1 * a1 + b2 * a2;
            PAIR(right + i) -= c0 * a0 + c1 * a1 + c2 * a2;
        }
        if (i < rows) {
            left[i] -= b0 * a[i] + b1 * a[i + second] + b2 * a[i + third];
            right[i] -= c0 * a[i] + c1 * a[i + second] + c2 * a[i + third];
        }
    }
}

#undef PAIR
#endif
