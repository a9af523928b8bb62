"""Half a Gibbs sweep of a factor model: every row, or every column, given the other side."""

import numpy as np

from cython cimport floating
from cython.parallel cimport prange, threadid
from libc.stdint cimport int64_t, uint64_t

from rlm._core.chunks cimport MAX_CHUNKS
from rlm._core.dispatch cimport address, factor_address, kernels_for
from rlm._core.kernels cimport RLM_GROUP, rlm_draw, rlm_kernels, rlm_scratch_bytes
from rlm._core.pattern cimport Pattern

from rlm._core.memory import aligned_empty


def draw_lines(Pattern pattern, own, other, scales, precisions, prior, pull, double relax,
               uint64_t key):
    """Replaces `own` with a draw. Returns its conditional mean, and each line's sum of squares.

    `prior` is the precision matrix of a line's free components. kernels.h explains the rest.
    """
    cdef const rlm_kernels *kernels = kernels_for(other)
    cdef rlm_draw job
    cdef int64_t lines = pattern.lines, room = (rlm_scratch_bytes(other.shape[1]) + 63) // 64 * 64
    cdef int64_t size = max(1, lines // (RLM_GROUP * MAX_CHUNKS // 2)) * RLM_GROUP, chunk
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
    for chunk in prange((lines + size - 1) // size, nogil=True, num_threads=pattern.threads,
                        schedule="dynamic"):
        kernels.draw(&pattern.c, &job, chunk * size, min((chunk + 1) * size, lines),
                     scratch + threadid() * room)
    return mean, squares


def variance_over_draws(const floating[:, :, ::1] left, const floating[:, :, ::1] right,
                        const int64_t[::1] rows, const int64_t[::1] cols, int threads):
    """Of a factor model's value at each pair. A line's draw is its factor, and last its offset.

    The pairs must be in range, or -1 for a line that is another one in each draw.
    """
    cdef double[::1] result = np.empty(rows.shape[0])
    cdef int64_t e, draw, c, rank = left.shape[2] - 1, draws = left.shape[0]
    cdef const floating *u
    cdef const floating *v
    cdef double value, first, total, squares
    for e in prange(rows.shape[0], nogil=True, num_threads=threads, schedule="static"):
        first = total = squares = 0
        for draw in range(draws):
            u = &left[draw, rows[e] if rows[e] >= 0 else draw * left.shape[1] // draws, 0]
            v = &right[draw, cols[e] if cols[e] >= 0 else draw * right.shape[1] // draws, 0]
            value = u[rank] + v[rank]
            for c in range(rank):
                value = value + u[c] * v[c]
            first = first if draw else value
            total, squares = total + (value - first), squares + (value - first) * (value - first)
        result[e] = max(0.0, squares - total * total / draws) / (draws - 1)
    return np.asarray(result)
