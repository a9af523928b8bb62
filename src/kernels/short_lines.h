/* The strips of a whole group of lines, as gram.h lays them out.
 *
 * Most users of a large site have rated only a few items. A loop over such a line costs less than
 * the branch that is mispredicted at its end. So the entries of a group of short lines go through
 * one loop, which adds each to its own line's strips in memory.
 */

/* The most entries times (rank + 4), for each line. Beyond, the additions in memory cost more than
 * the branches that they save. On Zen 5 that point lies between 45 and 90, at ranks 5 to 12. */
#define SHORT_WORK 64
#define MOST_SHORT_ENTRIES (LANES * SHORT_WORK / 4)

INLINE int are_short(const rlm_pattern *pattern, const rlm_blocks *job, int64_t first, int count)
{
    const int64_t entries = pattern->starts[first + count] - pattern->starts[first];
    return job->stride == LANES && pattern->panels == 1 &&
           entries * (job->rank + 4) <= LANES * SHORT_WORK;
}

static void add_short_lines(const rlm_pattern *pattern, const double *values, const rlm_blocks *job,
                            int64_t first, int count, vec *strips)
{
    const rlm_pattern data = *pattern; /* a copy, which no store can alias */
    const int64_t begin = data.starts[first], end = data.starts[first + count];
    const int rank = job->rank, with_rhs = job->fitted != NULL;
    const void *p = job->p;
    uint8_t lines_ending[MOST_SHORT_ENTRIES + 1] = {0}; /* just before each entry */
    for (int lane = 1; lane < count; lane++) lines_ending[data.starts[first + lane] - begin]++;

    for (int64_t e = begin; e < end; e++) {
        strips += lines_ending[e - begin];
        __builtin_prefetch(row_at(p, data.index[e + GRAM_AHEAD], 1));
        const vec *row = row_at(p, data.index[e], 1);
        vec weighted = *row;
        if (data.weights) weighted *= (real)data.weights[e];
        if (with_rhs) strips[0] += value_at(&data, values, e) * weighted;
        for (int r = 0; r < rank; r++) strips[(r + 1) * LANES] += ((const real *)row)[r] * weighted;
    }
}

/* Adds the entries of `count` lines to their strips, or sets those if not `adds`. */
INLINE void add_lines(const rlm_pattern *pattern, const double *values, const rlm_blocks *job,
                      int64_t first, int count, vec *strips, int adds)
{
    if (are_short(pattern, job, first, count)) {
        if (!adds) memset(strips, 0, (job->rank + 1) * LANES * sizeof(vec));
        add_short_lines(pattern, values, job, first, count, strips);
        return;
    }
    for (int lane = 0; lane < count; lane++) {
        gram_run run;
        start_run(&run, job, strips + lane);
        run.adds = adds;
        add_entries(&run, pattern, values, job, first + lane, NULL);
    }
}

INLINE void group_gram(const rlm_pattern *pattern, const rlm_blocks *job, int64_t first, int count,
                       vec *strips)
{
    add_lines(pattern, job->values, job, first, count, strips, 0);
    if (job->further) add_lines(job->further, job->further_values, job, first, count, strips, 1);
}
