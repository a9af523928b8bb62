"""A Gibbs step for the rows of a multivariate t, whose cells are known, bounded or missing."""

import numpy as np

from libc.math cimport INFINITY, exp, fmax, fmin, log, sqrt
from libc.stdint cimport int64_t, uint64_t

from rlm._core.chunks cimport MAX_CHUNKS, sum_in_order
from rlm._core.dispatch cimport address
from rlm._core.rlm_pool cimport for_each


cdef struct Stream:
    uint64_t state
    double spare  # a normal number, or 0

cdef struct Job:
    int width
    int64_t cells
    double dof
    const double *mean
    const double *precision
    const double *bounds
    double *latents
    double *weights
    double *sums
    uint64_t key
    int64_t lines, chunk_lines, room
    double *scratch  # `room` numbers a thread
    double[MAX_CHUNKS] totals


cdef inline uint64_t mixed(uint64_t bits) noexcept nogil:
    """SplitMix64 (Steele, Lea and Flood, 2014)."""
    bits = (bits ^ bits >> 30) * 0xBF58476D1CE4E5B9ULL
    bits = (bits ^ bits >> 27) * 0x94D049BB133111EBULL
    return bits ^ bits >> 31


cdef inline double uniform(Stream *stream) noexcept nogil:
    stream.state += 0x9E3779B97F4A7C15ULL
    return (<double><int64_t>(mixed(stream.state) >> 12) + 0.5) / 4503599627370496.0


cdef inline double normal(Stream *stream) noexcept nogil:
    """Marsaglia's polar method."""
    cdef double x = stream.spare, y = 0, square = 1
    if x != 0:
        stream.spare = 0
        return x
    while square >= 1:
        x, y = 2 * uniform(stream) - 1, 2 * uniform(stream) - 1
        square = x * x + y * y
    square = sqrt(-2 * log(square) / square)
    stream.spare = y * square
    return x * square


cdef inline double gamma(Stream *stream, double shape) noexcept nogil:
    """Marsaglia and Tsang (2000), for a shape of at least 1."""
    cdef double d = shape - 1.0 / 3, x, v
    while True:
        x = normal(stream)
        v = 1 + x / sqrt(9 * d)
        v = v * v * v
        if v > 0 and log(uniform(stream)) < 0.5 * x * x + d * (1 - v + log(v)):
            return d * v


cdef double truncated(Stream *stream, double low, double high) noexcept nogil:
    """A standard normal within bounds, by Robert's (1995) rejection samplers."""
    cdef double x, nearest = fmax(low, 0), rate
    if high < 0 or low + high < 0:
        return -truncated(stream, -high, -low)
    if not (low < high and nearest < 1e6):
        return low
    rate = (nearest + sqrt(nearest * nearest + 4)) / 2
    while True:
        if (high - low) * rate < 1.5:
            x = low + (high - low) * uniform(stream)
            if uniform(stream) < exp(0.5 * (nearest * nearest - x * x)):
                return x
        elif low < 0:
            x = normal(stream)
            if low <= x <= high:
                return x
        else:
            x = low - log(uniform(stream)) / rate
            if x <= high and uniform(stream) < exp(-0.5 * (x - rate) * (x - rate)):
                return x


cdef void invert_block(Job *job, const int *gaps, int count, double *root) noexcept nogil:
    """`root` becomes L⁻¹, where the gaps' block of the precision is L Lᵀ."""
    cdef int i, j, k
    cdef double total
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


cdef inline void move(Job *job, double *z, double *pull, int column, double by) noexcept nogil:
    """Keeps `pull` equal to the precision times z's distance from the mean."""
    cdef const double *row = job.precision + column * job.width
    cdef int j
    z[column] += by
    for j in range(job.width):
        pull[j] += by * row[j]


cdef inline void count_cell(Job *job, int64_t cell, double mean, double variance,
                            double noise) noexcept nogil:
    if job.sums:
        job.sums[cell] += mean
        job.sums[job.cells + cell] += mean * mean + variance
        job.sums[2 * job.cells + cell] += noise


cdef double draw_row(Job *job, int64_t line, double *scratch) noexcept nogil:
    """Its weight and gaps together, and then each bounded cell. Returns its squared distance."""
    cdef int width = job.width, count = 0, i, j
    cdef double *z = job.latents + line * width
    cdef const double *low = job.bounds + line * width
    cdef const double *high = low + job.cells
    cdef double *pull = scratch
    cdef double *half = pull + width
    cdef double *shake = half + width
    cdef int *gaps = <int *>(shake + width)
    cdef double *root = shake + 2 * width
    cdef double distance = 0, value, spread, step, jump, variance, noise
    cdef Stream stream = Stream(mixed(job.key + mixed(line)), 0)
    for j in range(width):
        pull[j], gaps[count] = 0, j
        count += low[j] == -INFINITY and high[j] == INFINITY
    for j in range(width):
        value = z[j]
        move(job, z, pull, j, value - job.mean[j])
        z[j] = value
    for j in range(width):
        distance += (z[j] - job.mean[j]) * pull[j]
    invert_block(job, gaps, count, root)
    for i in range(count):
        value = 0
        for j in range(i + 1):
            value += root[i * count + j] * pull[gaps[j]]
        half[i], distance = value, distance - value * value
    distance = fmax(distance, 0)
    job.weights[line] = 2 * gamma(&stream, (job.dof + width - count) / 2) / (job.dof + distance)
    spread = 1 / sqrt(job.weights[line])

    for i in range(count):
        shake[i] = spread * normal(&stream)
    for j in range(count):
        step = jump = variance = 0
        for i in range(j, count):
            value = root[i * count + j]
            step, jump = step - value * half[i], jump + value * shake[i]
            variance += value * value
        noise = spread * spread / job.precision[gaps[j] * (width + 1)]
        count_cell(job, line * width + gaps[j], z[gaps[j]] + step, spread**2 * variance, noise)
        move(job, z, pull, gaps[j], step + jump)
    for j in range(width):
        if low[j] == -INFINITY and high[j] == INFINITY:
            continue
        variance = 1 / job.precision[j * (width + 1)]
        value, noise = z[j] - variance * pull[j], spread * spread * variance
        count_cell(job, line * width + j, value, noise, noise)
        if low[j] < high[j]:
            noise = sqrt(noise)
            value += noise * truncated(&stream, (low[j] - value) / noise, (high[j] - value) / noise)
            move(job, z, pull, j, fmin(fmax(value, low[j]), high[j]) - z[j])
    return distance


cdef void draw_chunk(void *context, int64_t chunk, int thread) noexcept nogil:
    cdef Job *job = <Job *>context
    cdef double total = 0
    cdef int64_t line
    for line in range(chunk * job.chunk_lines, min((chunk + 1) * job.chunk_lines, job.lines)):
        total += draw_row(job, line, job.scratch + thread * job.room)
    job.totals[chunk] = total


def draw_rows(latents, weights, bounds, mean, precision, double dof, sums, uint64_t key,
              int threads):
    """Redraws `latents` within `bounds`, and the rows' `weights`. Returns their squared distances.

    To the three layers of `sums`, if given, it adds each cell's mean and mean square given the rest
    of its row, and its variance if all that rest were known. Each row has its own random stream.
    """
    cdef Job job
    cdef int64_t lines = len(latents), size = 32 + lines // MAX_CHUNKS
    cdef int chunks = (lines + size - 1) // size
    job.width, job.cells, job.dof, job.key = latents.shape[1], latents.size, dof, key
    job.lines, job.chunk_lines = lines, size
    job.room = <int64_t>job.width * (job.width + 4) + 16
    scratch_array = np.empty(threads * job.room)
    job.scratch = <double *>address(scratch_array, np.float64, 0)
    job.mean = <double *>address(mean, np.float64, job.width)
    job.precision = <double *>address(precision, np.float64, job.width**2)
    job.bounds = <double *>address(bounds, np.float64, 2 * job.cells)
    job.latents = <double *>address(latents, np.float64, job.cells)
    job.weights = <double *>address(weights, np.float64, lines)
    job.sums = <double *>address(sums, np.float64, 3 * job.cells)
    with nogil:
        for_each(draw_chunk, &job, chunks, threads)
    return sum_in_order(job.totals, chunks)
