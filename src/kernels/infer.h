/* Each line's normal posterior in variational Bayes: its mean, and its whole second moment. */

/* Overwrites a Cholesky factor, whose diagonal holds reciprocals, with the factor's inverse. */
static void invert_factor(vec *block, int rank)
{
    for (int row = 1; row < rank; row++) {
        vec *entries = block + triangle(row);
        for (int column = 0; column < row; column++) {
            vec sum = {0};
            for (int c = column; c < row; c++) sum -= entries[c] * block[triangle(c) + column];
            entries[column] = sum * entries[row];
        }
    }
}

/* Overwrites that inverse W with W' W, which is the inverse of the matrix. */
static void square_inverse(vec *block, int rank)
{
    for (int row = 0; row < rank; row++) {
        for (int column = 0; column <= row; column++) {
            vec sum = {0};
            for (int c = row; c < rank; c++)
                sum += block[triangle(c) + row] * block[triangle(c) + column];
            block[triangle(row) + column] = sum;
        }
    }
}

static void infer(const rlm_inference *job, int64_t begin, int64_t end, void *scratch)
{
    const int rank = job->rank, frozen = job->frozen, components = frozen < 0 ? rank : rank - 2;
    const int vectors = job->stride / LANES, packed_vectors = job->packed_stride / LANES;
    vec *rhs = scratch, *x = rhs + job->stride, *diagonal = x + job->stride;
    vec *gram = diagonal + job->stride, *block = gram + job->packed_stride;
    memset(x, 0, (2 * job->stride + 2 * job->packed_stride) * sizeof(vec));

    for (int64_t first = begin; first < end; first += LANES) {
        const int count = smaller(end - first, LANES);
        vec precision = {0}, weight = {0}, offset_mean = {0}, in_use = {0};
        for (int lane = 0; lane < count; lane++) {
            precision[lane] = job->precisions[first + lane];
            weight[lane] = job->line_weights ? job->line_weights[first + lane] : 1;
            offset_mean[lane] = frozen < 0 ? 0 : job->offset_means[first + lane];
            in_use[lane] = 1;
        }
        rows_to_lanes(job->moments, first, packed_vectors, count, gram);
        rows_to_lanes(job->mean, first, vectors, count, rhs);
        for (int at = 0; at < triangle(rank); at++) block[at] = precision * gram[at];
        for (int c = 0; c < rank; c++) {
            x[c] = precision * rhs[c];
            diagonal[c] = (real)job->shift[c] * (c < components ? weight : in_use);
        }
        if (frozen >= 0) {
            const int offset = 2 * components + 1 - frozen;
            hold(block, x, rank, frozen, in_use);
            x[offset] += diagonal[offset] * offset_mean;
            diagonal[frozen] += (real)__builtin_inf();
        }
        cholesky(block, diagonal, rank);
        substitute(block, x, rank, NULL);
        if (frozen >= 0) x[frozen] = in_use;

        vec volume = in_use, squares = {0};
        for (int c = 0; c < rank; c++) {
            if (c == frozen) continue;
            vec root;
            UNROLL for (int lane = 0; lane < LANES; lane++) root[lane] = SQRT(diagonal[c][lane]);
            volume *= block[triangle(c) + c] * root;
        }
        invert_factor(block, rank);
        square_inverse(block, rank);
        for (int row = 0, at = 0; row < rank; row++) {
            diagonal[row] = block[at + row];
            squares -= 2 * x[row] * rhs[row];
            for (int c = 0; c <= row; c++, at++) {
                block[at] += x[row] * x[c];
                squares += (real)(c < row ? 2 : 1) * block[at] * gram[at];
            }
        }
        for (int lane = 0; lane < count; lane++)
            job->volumes[first + lane] = volume[lane], job->squares[first + lane] = squares[lane];
        write_rows(x, vectors, count, 1, (vec *)job->mean + first * vectors);
        write_rows(diagonal, vectors, count, 1, (vec *)job->variances + first * vectors);
        write_rows(block, packed_vectors, count, 1, (vec *)job->moments + first * packed_vectors);
    }
}
