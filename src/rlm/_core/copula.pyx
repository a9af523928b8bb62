"""A Gibbs step for the rows of a table.

A row has a level of each of some discrete variables, of which the first is its component in a
mixture. Its latents are multivariate t about the sum of those levels' effects. Each latent is
known, bounded or missing.
"""

import numpy as np

from libc.math cimport INFINITY, exp, fmax, fmin, log, sqrt
from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t
from libc.string cimport memcpy

from rlm._core.chunks cimport MAX_CHUNKS, sum_in_order
from rlm._core.dispatch cimport address
from rlm._core.rlm_pool cimport for_each
from rlm._core.streams cimport Stream, gamma, normal, stream_for, truncated, uniform


cdef struct Job:
    int width, variables, levels, components
    int64_t cells
    double dof
    const int32_t *starts  # of each variable's levels, which are numbered throughout
    const double *effects
    const double *pulls  # each effect times the precision
    const double *sizes  # each effect times its pull
    const double *precision
    const double *chances  # of each level, in each component
    const double *log_chances
    const double *bounds
    const uint8_t *known
    double *latents
    double *weights
    int32_t *codes
    double *sums
    double *level_sums
    uint64_t key
    int64_t lines, chunk_lines, room
    double *scratch  # `room` numbers a thread
    double[MAX_CHUNKS] totals

cdef struct Row:
    int64_t line
    Stream stream
    double *latents
    int32_t *codes
    const uint8_t *known
    double *residual  # the latents less their mean
    double *pull  # the precision times the residual
    int count  # of the missing latents
    int *gaps
    double *root  # L⁻¹, where the gaps' block of the precision is L Lᵀ
    double *half  # the root times the gaps' pull
    double *spare  # three times the width
    double *odds  # one for each level
    int32_t *proposal  # one for each variable


cdef void invert_block(Job *job, Row *own) noexcept nogil:
    cdef int count = own.count, i, j, k
    cdef const int *gaps = own.gaps
    cdef double total
    cdef double *root = own.root
    cdef double *row
    for i in range(count):
        row = root + i * count
        for j in range(i + 1):
            total = job.precision[gaps[i] * job.width + gaps[j]]
            for k in range(j):
                total -= row[k] * root[j * count + k]
            if j < i:
                row[j] = total * root[j * count + j]
            else:
                row[i] = 1 / sqrt(fmax(total, 1e-14 * job.precision[gaps[i] * (job.width + 1)]))
    for i in range(count):
        row = root + i * count
        for j in range(i):
            total = 0
            for k in range(j, i):
                total -= row[k] * root[k * count + j]
            row[j] = total * row[i]


cdef inline bint is_bounded(double low, double high) noexcept nogil:
    """Neither known nor missing."""
    return low < high and not (low == -INFINITY and high == INFINITY)


cdef inline double dot(const double *x, const double *y, int width) noexcept nogil:
    cdef double total = 0
    cdef int j
    for j in range(width):
        total += x[j] * y[j]
    return total


cdef inline void add(double *x, double times, const double *y, int width) noexcept nogil:
    cdef int j
    for j in range(width):
        x[j] += times * y[j]


cdef inline double explained(Row *row, const double *pull) noexcept nogil:
    """The part of a squared distance that the gaps can take up. It sets `half`."""
    cdef double total = 0, value
    cdef int i, j
    for i in range(row.count):
        value = 0
        for j in range(i + 1):
            value += row.root[i * row.count + j] * pull[row.gaps[j]]
        row.half[i] = value
        total += value * value
    return total


cdef inline double distance(Job *job, Row *row) noexcept nogil:
    """Squared, of the latents that are not missing, from their mean."""
    return fmax(dot(row.residual, row.pull, job.width) - explained(row, row.pull), 0)


cdef inline void shift_mean(Job *job, Row *row, int level, double sign) noexcept nogil:
    add(row.residual, -sign, job.effects + level * job.width, job.width)
    add(row.pull, -sign, job.pulls + level * job.width, job.width)


cdef inline void move(Job *job, Row *row, int column, double by) noexcept nogil:
    row.latents[column] += by
    row.residual[column] += by
    add(row.pull, by, job.precision + column * job.width, job.width)


cdef int pick(Stream *stream, const double *chances, int count) noexcept nogil:
    cdef double rest = uniform(stream)
    cdef int i
    for i in range(count - 1):
        rest -= chances[i]
        if rest < 0:
            return i
    return count - 1


cdef void normalise(double *odds, int count) noexcept nogil:
    """From logarithms to chances."""
    cdef double largest = -INFINITY, total = 0
    cdef int i
    for i in range(count):
        largest = fmax(largest, odds[i])
    for i in range(count):
        odds[i] = exp(odds[i] - largest) if odds[i] > largest - 30 else 0
        total += odds[i]
    for i in range(count):
        odds[i] /= total


cdef void weigh_components(Job *job, Row *row, bint by_known_alone) noexcept nogil:
    """Sets `odds` to the logarithm of each one's chance of this row's categories."""
    cdef int k, v
    for k in range(job.components):
        row.odds[k] = job.log_chances[k]
    for v in range(1, job.variables):
        if row.known[v] or not by_known_alone:
            for k in range(job.components):
                row.odds[k] += job.log_chances[k * job.levels + row.codes[v]]


cdef void draw_level(Job *job, Row *row, int variable) noexcept nogil:
    """Given the other variables and the latents that are not missing."""
    cdef int first = job.starts[variable], count = job.starts[variable + 1] - first
    cdef int i, j, level, gap
    cdef double squares
    if variable == 0:
        weigh_components(job, row, False)
    else:
        memcpy(row.odds, job.log_chances + row.codes[0] * job.levels + first,
               count * sizeof(double))
    shift_mean(job, row, row.codes[variable], -1)
    for i in range(count):
        level = first + i
        for j in range(row.count):
            gap = row.gaps[j]
            row.spare[gap] = row.pull[gap] - job.pulls[level * job.width + gap]
        squares = job.sizes[level] - 2 * dot(job.effects + level * job.width, row.pull, job.width)
        row.odds[i] -= job.weights[row.line] * (squares - explained(row, row.spare)) / 2
    normalise(row.odds, count)
    row.codes[variable] = first + pick(&row.stream, row.odds, count)
    shift_mean(job, row, row.codes[variable], 1)
    if job.level_sums and variable > 0:
        i = job.levels - job.components
        add(job.level_sums + row.line * i + first - job.components, 1, row.odds, count)


cdef bint exchange_levels(Job *job, Row *row, bint carries) noexcept nogil:
    """Swaps the row's unknown levels with the `proposal`. If it `carries` the bounded latents along
    with their mean, it returns whether they are still within their bounds."""
    cdef const double *low = job.bounds + row.line * job.width
    cdef const double *high = low + job.cells
    cdef bint is_inside = True
    cdef int v, j
    memcpy(row.spare, row.residual, job.width * sizeof(double))
    for v in range(job.variables):
        if not row.known[v]:
            shift_mean(job, row, row.codes[v], -1)
            row.codes[v], row.proposal[v] = row.proposal[v], row.codes[v]
            shift_mean(job, row, row.codes[v], 1)
    for j in range(job.width if carries else 0):
        if is_bounded(low[j], high[j]):
            move(job, row, j, row.spare[j] - row.residual[j])
            is_inside &= low[j] <= row.latents[j] <= high[j]
    return is_inside


cdef void jump(Job *job, Row *row, bint carries) noexcept nogil:
    """A Metropolis-Hastings step for all unknown levels at once, proposed from the known ones.

    One at a time, a missing town and its missing country would hold each other in place. So would
    a component and a bounded latent, unless the step `carries` that along.
    """
    cdef double before = distance(job, row)
    cdef int v, first
    weigh_components(job, row, True)
    normalise(row.odds, job.components)
    row.proposal[0] = pick(&row.stream, row.odds, job.components)
    for v in range(1, job.variables):
        if not row.known[v]:
            first = job.starts[v]
            row.proposal[v] = first + pick(&row.stream, job.chances + row.proposal[0] * job.levels
                                           + first, job.starts[v + 1] - first)
    cdef bint is_inside = exchange_levels(job, row, carries)
    cdef double gain = job.weights[row.line] * (before - distance(job, row)) / 2
    if not is_inside or log(uniform(&row.stream)) > gain:
        exchange_levels(job, row, carries)


cdef inline void count_cell(Job *job, int64_t cell, double mean, double variance,
                            double noise) noexcept nogil:
    if job.sums:
        job.sums[cell] += mean
        job.sums[job.cells + cell] += mean * mean + variance
        job.sums[2 * job.cells + cell] += noise


cdef double draw_latents(Job *job, Row *row) noexcept nogil:
    """The row's weight and gaps together, and then each bounded latent. Returns its distance."""
    cdef int width = job.width, count = row.count, i, j, gap
    cdef int64_t first = row.line * width
    cdef const double *low = job.bounds + first
    cdef const double *high = low + job.cells
    cdef double squares = distance(job, row), value, spread, step, shake, variance, noise
    job.weights[row.line] = (2 * gamma(&row.stream, (job.dof + width - count) / 2)
                             / (job.dof + squares))
    spread = 1 / sqrt(job.weights[row.line])
    for i in range(count):
        row.spare[i] = spread * normal(&row.stream)
    for j in range(count):
        step = shake = variance = 0
        for i in range(j, count):
            value = row.root[i * count + j]
            step -= value * row.half[i]
            shake += value * row.spare[i]
            variance += value * value
        gap = row.gaps[j]
        noise = spread * spread / job.precision[gap * (width + 1)]
        count_cell(job, first + gap, row.latents[gap] + step, spread**2 * variance, noise)
        move(job, row, gap, step + shake)
    for j in range(width):
        if low[j] == -INFINITY and high[j] == INFINITY:
            continue
        variance = 1 / job.precision[j * (width + 1)]
        value, noise = row.latents[j] - variance * row.pull[j], spread * spread * variance
        count_cell(job, first + j, value, noise, noise)
        if low[j] < high[j]:
            noise = sqrt(noise)
            value += noise * truncated(&row.stream, (low[j] - value) / noise,
                                       (high[j] - value) / noise)
            move(job, row, j, fmin(fmax(value, low[j]), high[j]) - row.latents[j])
    return squares


cdef void slide(Job *job, Row *row) noexcept nogil:
    """Redraws the latents that are bounded on one side, along directions in which they are
    independent (Rodriguez-Yam, Davis and Scharf, 2004). One at a time, alike ones hardly move.

    It reuses the row's `gaps` and `root`, and leaves its `pull` out of date.
    """
    cdef const double *low = job.bounds + row.line * job.width
    cdef const double *high = low + job.cells
    cdef double spread = 1 / sqrt(job.weights[row.line]), least, most, slope, value, step
    cdef int i, j, gap
    row.count = 0
    for j in range(job.width):
        row.gaps[row.count] = j
        row.count += (low[j] == -INFINITY) != (high[j] == INFINITY)
    if row.count < 2:
        return
    invert_block(job, row)
    explained(row, row.pull)
    for j in range(row.count):
        row.spare[j] = row.latents[row.gaps[j]]
    for i in range(row.count):
        least, most = -INFINITY, INFINITY
        for j in range(i + 1):
            slope, gap, value = row.root[i * row.count + j], row.gaps[j], row.spare[j]
            if slope != 0:
                least = fmax(least, ((low if slope > 0 else high)[gap] - value) / slope)
                most = fmin(most, ((high if slope > 0 else low)[gap] - value) / slope)
        if least < most:
            step = truncated(&row.stream, (least + row.half[i]) / spread,
                             (most + row.half[i]) / spread)
            add(row.spare, spread * step - row.half[i], row.root + i * row.count, i + 1)
    for j in range(row.count):
        gap = row.gaps[j]
        row.latents[gap] = fmin(fmax(row.spare[j], low[gap]), high[gap])


cdef double draw_row(Job *job, int64_t line, double *scratch) noexcept nogil:
    cdef int width = job.width, j, v
    cdef const double *low = job.bounds + line * width
    cdef bint lacks_category = False, has_bounded = False
    cdef Row row
    row.line, row.stream, row.latents = line, stream_for(job.key, line), job.latents + line * width
    row.codes, row.known = job.codes + line * job.variables, job.known + line * job.variables
    row.residual, row.pull, row.half = scratch, scratch + width, scratch + 2 * width
    row.spare, row.gaps = scratch + 3 * width, <int *>(scratch + 4 * width)
    row.odds = scratch + 5 * width
    row.proposal, row.root = <int32_t *>(row.odds + job.levels), row.odds + 2 * job.levels
    row.count = 0
    for j in range(width):
        row.residual[j], row.pull[j], row.gaps[row.count] = row.latents[j], 0, j
        row.count += low[j] == -INFINITY and low[job.cells + j] == INFINITY
        has_bounded |= is_bounded(low[j], low[job.cells + j])
    for j in range(width):
        add(row.pull, row.latents[j], job.precision + j * width, width)
    for v in range(job.variables):
        shift_mean(job, &row, row.codes[v], 1)
        lacks_category |= v > 0 and not row.known[v]
    invert_block(job, &row)

    if lacks_category:
        jump(job, &row, False)
    if has_bounded and job.components > 1:
        jump(job, &row, True)
    for v in range(job.variables):
        if not row.known[v] and (v > 0 or job.components > 1):
            draw_level(job, &row, v)
    cdef double squares = draw_latents(job, &row)
    if has_bounded:
        slide(job, &row)
    return squares


cdef void draw_chunk(void *context, int64_t chunk, int thread) noexcept nogil:
    cdef Job *job = <Job *>context
    cdef double total = 0
    cdef int64_t line
    for line in range(chunk * job.chunk_lines, min((chunk + 1) * job.chunk_lines, job.lines)):
        total += draw_row(job, line, job.scratch + thread * job.room)
    job.totals[chunk] = total


def draw_rows(rows, mixture, double dof, sums, level_sums, uint64_t key, int threads):
    """Redraws the `latents`, `codes` and `weights` of `rows`. Returns their squared distances.

    To the three layers of `sums`, if given, it adds each latent's mean and mean square given the
    rest of its row, and its variance if all that rest were known. To `level_sums` it adds the
    chances of each missing category.
    """
    cdef Job job
    cdef int64_t lines = len(rows.latents), size = 32 + lines // MAX_CHUNKS
    cdef int chunks = (lines + size - 1) // size
    job.width, job.cells, job.dof, job.key = rows.latents.shape[1], rows.latents.size, dof, key
    job.variables, job.components = rows.codes.shape[1], rows.starts[1]
    job.levels = len(mixture.effects)
    job.lines, job.chunk_lines = lines, size
    job.room = <int64_t>job.width * (job.width + 5) + 2 * job.levels + 16
    scratch = np.empty(threads * job.room)
    pulls = mixture.effects @ mixture.precision
    sizes, log_chances = np.sum(pulls * mixture.effects, axis=1), np.log(mixture.chances)
    job.scratch = <double *>address(scratch, np.float64, 0)
    job.starts = <int32_t *>address(rows.starts, np.int32, job.variables + 1)
    job.effects = <double *>address(mixture.effects, np.float64, job.levels * job.width)
    job.pulls = <double *>address(pulls, np.float64, job.levels * job.width)
    job.sizes = <double *>address(sizes, np.float64, job.levels)
    job.precision = <double *>address(mixture.precision, np.float64, job.width**2)
    job.chances = <double *>address(mixture.chances, np.float64, job.components * job.levels)
    job.log_chances = <double *>address(log_chances, np.float64, job.components * job.levels)
    job.bounds = <double *>address(rows.bounds, np.float64, 2 * job.cells)
    job.known = <uint8_t *>address(rows.known, np.bool_, lines * job.variables)
    job.latents = <double *>address(rows.latents, np.float64, job.cells)
    job.weights = <double *>address(rows.weights, np.float64, lines)
    job.codes = <int32_t *>address(rows.codes, np.int32, lines * job.variables)
    job.sums = <double *>address(sums, np.float64, 3 * job.cells)
    job.level_sums = <double *>address(level_sums, np.float64,
                                       lines * (job.levels - job.components))
    with nogil:
        for_each(draw_chunk, &job, chunks, threads)
    return sum_in_order(job.totals, chunks)


def sums_by_level(const int32_t[:, ::1] codes, const double[::1] weights,
                  const double[:, ::1] latents, int components, int levels):
    """Over the rows: the weights of each pair of levels, the weighted latents of each level, and
    each component's count of each level."""
    pair_array, sum_array = np.zeros((levels, levels)), np.zeros((levels, latents.shape[1]))
    count_array = np.zeros((components, levels))
    cdef double[:, ::1] pairs = pair_array, sums = sum_array, counts = count_array
    cdef int64_t line, v, u, j, level
    with nogil:
        for line in range(codes.shape[0]):
            for v in range(codes.shape[1]):
                level = codes[line, v]
                counts[codes[line, 0], level] += 1
                for u in range(codes.shape[1]):
                    pairs[level, codes[line, u]] += weights[line]
                for j in range(latents.shape[1]):
                    sums[level, j] += weights[line] * latents[line, j]
    return pair_array, sum_array, count_array
