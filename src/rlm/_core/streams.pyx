"""Arrays of random numbers, each from a stream of its own."""

import numpy as np

from libc.stdint cimport int64_t, uint64_t

from rlm._core.dispatch cimport address
from rlm._core.rlm_pool cimport for_ranges


cdef struct Draws:
    uint64_t key
    const double *shapes
    const double *low
    const double *high
    double *out


cdef void draw_gammas(void *context, int64_t begin, int64_t end, int thread) noexcept nogil:
    cdef Draws *draws = <Draws *>context
    cdef Stream stream
    cdef int64_t i
    for i in range(begin, end):
        stream = stream_for(draws.key, i)
        draws.out[i] = gamma(&stream, draws.shapes[i])


def gammas(shapes, uint64_t key, int threads):
    """Standard Gamma numbers. The shapes must be at least 1."""
    cdef int64_t size = len(shapes)
    result = np.empty(size)
    cdef Draws draws = Draws(key, <double *>address(shapes, np.float64, size), NULL, NULL,
                             <double *>address(result, np.float64, size))
    with nogil:
        for_ranges(draw_gammas, &draws, size, threads)
    return result


cdef void draw_truncated(void *context, int64_t begin, int64_t end, int thread) noexcept nogil:
    cdef Draws *draws = <Draws *>context
    cdef Stream stream
    cdef int64_t i
    for i in range(begin, end):
        stream = stream_for(draws.key, i)
        draws.out[i] = truncated(&stream, draws.low[i], draws.high[i])


def truncated_normals(means, deviations, low, high, uint64_t key, int threads):
    """Normal numbers between `low` and `high`, which may be infinite."""
    cdef int64_t size = len(means)
    lowest, highest = (low - means) / deviations, (high - means) / deviations
    result = np.empty(size)
    cdef Draws draws = Draws(key, NULL, <double *>address(lowest, np.float64, size),
                             <double *>address(highest, np.float64, size),
                             <double *>address(result, np.float64, size))
    with nogil:
        for_ranges(draw_truncated, &draws, size, threads)
    return np.clip(means + deviations * result, low, high)
