"""One pass over listed entries, for each column's count, weight, mean and sum of squares."""

import numpy as np

from libc.stdint cimport int32_t, int64_t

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


def column_extremes(const position[:] cols, const number[:] values, int64_t width):
    """For each column: its least and greatest value, and its count. `cols` must be in range."""
    result = np.tile([np.inf, -np.inf, 0], (width, 1))
    cdef double[:, ::1] extremes = result
    cdef double *column
    cdef double value
    cdef int64_t e
    with nogil:
        for e in range(cols.shape[0]):
            column, value = &extremes[cols[e], 0], values[e]
            column[0], column[1] = min(value, column[0]), max(value, column[1])
            column[2] += 1
    return result
