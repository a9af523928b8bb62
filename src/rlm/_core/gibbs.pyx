"""Half a Gibbs sweep of a factor model: every row, or every column, given the other side."""

import numpy as np

from cython cimport floating
from libc.stdint cimport int64_t, uint64_t

from rlm._core.chunks cimport MAX_CHUNKS
from rlm._core.dispatch cimport address, factor_address, kernels_for
from rlm._core.kernels cimport RLM_GROUP, rlm_draw, rlm_kernels, rlm_pattern, rlm_scratch_bytes
from rlm._core.pattern cimport Pattern
from rlm._core.rlm_pool cimport for_each, for_ranges

from rlm._core.memory import aligned_empty


cdef struct Chunks:
    const rlm_kernels *kernels
    const rlm_pattern *pattern
    const rlm_draw *job
    int64_t size, room
    char *scratch  # `room` bytes a thread


cdef void draw_chunk(void *context, int64_t chunk, int thread) noexcept nogil:
    cdef Chunks *chunks = <Chunks *>context
    chunks.kernels.draw(chunks.pattern, chunks.job, chunk * chunks.size,
                        min((chunk + 1) * chunks.size, chunks.pattern.lines),
                        chunks.scratch + thread * chunks.room)


def draw_lines(Pattern pattern, own, other, scales, precisions, prior, pull, double relax,
               uint64_t key):
    """Replaces `own` with a draw. Returns its conditional mean, and each line's sum of squares.

    `prior` is the precision matrix of a line's free components. kernels.h explains the rest.
    """
    cdef const rlm_kernels *kernels = kernels_for(other)
    cdef rlm_draw job
    cdef int64_t lines = pattern.lines, room = (rlm_scratch_bytes(other.shape[1]) + 63) // 64 * 64
    cdef int64_t size = max(1, lines // (RLM_GROUP * MAX_CHUNKS // 2)) * RLM_GROUP
    job.rank, job.stride, job.relax, job.key = len(prior) + 1, other.shape[1], relax, key
    if job.rank > job.stride:
        raise ValueError(f"the factor has fewer than {job.rank} columns")
    packed = np.ascontiguousarray(prior[np.tri(len(prior), dtype=bool)], other.dtype)
    mean, squares = aligned_empty(lines, job.stride, other.dtype), np.empty(lines)
    scratch_array = aligned_empty(pattern.threads, room, np.uint8)
    cdef char *scratch = <char *>address(scratch_array, np.uint8, 0)
    job.p, job.values = factor_address(other, other, pattern.others), pattern.value_data
    job.scales = address(scales, other.dtype, pattern.others)
    job.precisions = <double *>address(precisions, np.float64, lines)
    job.prior, job.pull = address(packed, other.dtype, 0), factor_address(pull, other, lines)
    job.own, job.mean = factor_address(own, other, lines), factor_address(mean, other, lines)
    job.squares = <double *>address(squares, np.float64, lines)
    cdef Chunks chunks = Chunks(kernels, &pattern.c, &job, size, room, scratch)
    with nogil:
        for_each(draw_chunk, &chunks, (lines + size - 1) // size, pattern.threads)
    return mean, squares


cdef struct Draws:
    const void *left
    const void *right
    bint single
    int64_t count, left_lines, right_lines, rank
    const int64_t *rows
    const int64_t *cols
    double *variances


cdef double variance_at(const Draws *draws, const floating *left, const floating *right,
                        int64_t row, int64_t col) noexcept nogil:
    cdef int64_t draw, c, rank = draws.rank, m = draws.left_lines, n = draws.right_lines
    cdef const floating *u
    cdef const floating *v
    cdef double value, first = 0, total = 0, squares = 0
    for draw in range(draws.count):
        u = left + (draw * m + (row if row >= 0 else draw * m // draws.count)) * (rank + 1)
        v = right + (draw * n + (col if col >= 0 else draw * n // draws.count)) * (rank + 1)
        value = u[rank] + v[rank]
        for c in range(rank):
            value += u[c] * v[c]
        first = first if draw else value
        total, squares = total + (value - first), squares + (value - first) * (value - first)
    return max(0.0, squares - total * total / draws.count) / (draws.count - 1)


cdef void variances_in(void *context, int64_t begin, int64_t end, int thread) noexcept nogil:
    cdef Draws *draws = <Draws *>context
    cdef int64_t e
    for e in range(begin, end):
        if draws.single:
            draws.variances[e] = variance_at(draws, <const float *>draws.left,
                                             <const float *>draws.right, draws.rows[e],
                                             draws.cols[e])
        else:
            draws.variances[e] = variance_at(draws, <const double *>draws.left,
                                             <const double *>draws.right, draws.rows[e],
                                             draws.cols[e])


def variance_over_draws(const floating[:, :, ::1] left, const floating[:, :, ::1] right,
                        const int64_t[::1] rows, const int64_t[::1] cols, int threads):
    """Of a factor model's value at each pair. A line's draw is its factor, and last its offset.

    The pairs must be in range, or -1 for a line that is another one in each draw.
    """
    cdef double[::1] result = np.empty(rows.shape[0])
    cdef Draws draws = Draws(&left[0, 0, 0], &right[0, 0, 0], floating is float, left.shape[0],
                             left.shape[1], right.shape[1], left.shape[2] - 1, &rows[0], &cols[0],
                             &result[0])
    with nogil:
        for_ranges(variances_in, &draws, rows.shape[0], threads)
    return np.asarray(result)
