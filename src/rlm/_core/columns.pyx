"""One pass over listed entries, for each column's count, weight, mean and sum of squares."""

import numpy as np

from libc.stdint cimport int32_t, int64_t

from rlm._core.dispatch cimport address
from rlm._core.rlm_pool cimport for_each
from rlm._core.sorting cimport Column, column_of, line_at, number_at, read_ahead

ctypedef fused position:
    int32_t
    int64_t

ctypedef fused number:
    float
    double


def column_sums(const position[:] cols, const number[:] values, const double[:] weights,
                int64_t width, double unit):
    """For each column: its first value, its count, and Σ w dᵏ for k = 0, 1 and 2.

    d is the distance from that first value in `unit`s, which keeps the digits of a column far from
    zero. `cols` must be in range, and `weights` may be None.
    """
    result = np.zeros((width, 5))
    cdef double[:, ::1] sums = result
    cdef double *column
    cdef double distance, weight, inverse = 1 / unit
    cdef bint weighted = weights is not None
    cdef int64_t e
    with nogil:
        for e in range(cols.shape[0]):
            column = &sums[cols[e], 0]
            if column[1] == 0:
                column[0] = values[e]
            distance, weight = (values[e] - column[0]) * inverse, weights[e] if weighted else 1
            column[1] += 1
            column[2] += weight
            column[3] += weight * distance
            column[4] += weight * distance * distance
    return result


cdef struct Extremes:
    Column cols, values
    int64_t size, width, parts
    double *found


cdef void part_extremes(void *context, int64_t part, int thread) noexcept nogil:
    cdef Extremes job = (<Extremes *>context)[0]
    cdef double *column
    cdef double value
    cdef int64_t e
    for e in range(job.size * part // job.parts, job.size * (part + 1) // job.parts):
        read_ahead(job.cols, e)
        read_ahead(job.values, e)
        column = job.found + 3 * (part * job.width + line_at(job.cols, NULL, e))
        value = number_at(job.values, e)
        column[0], column[1] = min(value, column[0]), max(value, column[1])
        column[2] += 1


def column_extremes(cols, values, int64_t width, int threads):
    """For each of some parts of the entries, and each column: the least and greatest value, and
    the count. `cols` must be in range."""
    cdef int64_t size = len(cols), parts = max(1, min(threads, size // (16 * width + 50_000)))
    result = np.tile([np.inf, -np.inf, 0], (parts, width, 1))
    cdef Extremes job = Extremes(column_of(cols, "i", size), column_of(values, "f", size), size,
                                 width, parts, <double *>address(result, np.float64, 0))
    with nogil:
        for_each(part_extremes, &job, parts, threads)
    return result
