/* Conjugate gradients on each line's own ridge regression, with a diagonal preconditioner. Sweeps
 * make the products; this is what lies between them. See rlm_refit. */

typedef struct {
    vec *x, *residual, *direction, *product;
    const vec *shift, *common_shift, *metric, *moves;
    real weight, mass;
} refit_line;

INLINE vec penalty_at(const refit_line *line, int v)
{
    return line->weight * line->shift[v] + line->common_shift[v];
}

INLINE vec preconditioned(const refit_line *line, int v)
{
    return line->residual[v] / (line->mass * line->metric[v] + penalty_at(line, v) + (real)1e-30);
}

static double start_line(const refit_line *line, int vectors)
{
    vec penalty = {0};
    for (int v = 0; v < vectors; v++) {
        const vec pull = penalty_at(line, v) * line->x[v];
        penalty += pull * line->x[v];
        line->residual[v] = -line->moves[v] * (line->product[v] + pull);
        line->direction[v] = preconditioned(line, v);
    }
    return total(penalty);
}

static double step_line(const refit_line *line, int vectors)
{
    vec before = {0}, after = {0}, curvatures = {0};
    for (int v = 0; v < vectors; v++) {
        const vec direction = line->direction[v];
        before += line->residual[v] * direction;
        curvatures += direction * (line->product[v] + penalty_at(line, v) * direction);
    }
    const double energy = total(before), curvature = total(curvatures);
    if (!(energy > 1e-30 && curvature > 1e-6 * energy)) return 0;

    const real length = energy / curvature;
    for (int v = 0; v < vectors; v++) {
        const vec direction = line->direction[v];
        line->x[v] += length * direction;
        line->residual[v] -=
            length * line->moves[v] * (line->product[v] + penalty_at(line, v) * direction);
        line->product[v] = preconditioned(line, v); /* it has served, and division is slow */
        after += line->residual[v] * line->product[v];
    }
    const real beta = total(after) / energy;
    for (int v = 0; v < vectors; v++)
        line->direction[v] = line->product[v] + beta * line->direction[v];
    return -length * energy;
}

static double refit(const rlm_refit *job, int started, int64_t begin, int64_t end)
{
    const int vectors = job->stride / LANES;
    const vec *columns = job->columns;
    double change = 0;
    for (int64_t i = begin, at = begin * vectors; i < end; i++, at += vectors) {
        const refit_line line = {
            (vec *)job->x + at, (vec *)job->residual + at, (vec *)job->direction + at,
            (vec *)job->product + at,
            columns, columns + vectors, columns + 2 * vectors, columns + 3 * vectors,
            job->line_weights ? job->line_weights[i] : 1, job->mass[i],
        };
        change += started ? step_line(&line, vectors) : start_line(&line, vectors);
    }
    return change;
}
