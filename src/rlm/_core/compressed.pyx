"""Passes over a CSR matrix that has no entry twice. Its rows need not be sorted."""

import numpy as np

from libc.math cimport fabs
from libc.stdint cimport int32_t, int64_t

ctypedef fused index_t:
    int32_t
    int64_t


def product(const index_t[::1] starts, const index_t[::1] indices, const double[::1] values,
            const int64_t[::1] other_starts, const int64_t[::1] other_indices,
            const double[::1] other_values, int64_t columns):
    """The values, indices and starts of the first matrix times the other.

    Unlike SciPy's, it takes one pass, and keeps the entries that happen to be zero.
    """
    cdef int64_t rows = starts.shape[0] - 1, row, p, q, column, first, size = 0
    for p in range(starts[rows]):
        size += other_starts[indices[p] + 1] - other_starts[indices[p]]
    kind = np.int32 if index_t is int32_t else np.int64
    if max(size, columns) > np.iinfo(kind).max:
        wide = np.asarray(starts, np.int64), np.asarray(indices, np.int64)
        return product(*wide, values, other_starts, other_indices, other_values, columns)
    arrays = np.empty(size), np.empty(size, kind), np.zeros(rows + 1, kind)
    cdef double[::1] out = arrays[0]
    cdef index_t[::1] out_indices = arrays[1], out_starts = arrays[2]
    cdef int64_t[::1] where = np.full(columns, -1, np.int64)
    cdef double value
    size = 0
    with nogil:
        for row in range(rows):
            first = size
            for p in range(starts[row], starts[row + 1]):
                for q in range(other_starts[indices[p]], other_starts[indices[p] + 1]):
                    column, value = other_indices[q], values[p] * other_values[q]
                    if where[column] >= first:
                        out[where[column]] += value
                    else:
                        where[column], out_indices[size], out[size] = size, column, value
                        size += 1
            out_starts[row + 1] = size
    return arrays[0][:size], arrays[1][:size], arrays[2]


def column_squares(const index_t[::1] indices, const double[::1] values, int64_t columns):
    sums = np.zeros(columns)
    cdef double[::1] out = sums
    cdef int64_t p
    with nogil:
        for p in range(indices.shape[0]):
            out[indices[p]] += values[p] * values[p]
    return sums


def absolute_form(const index_t[::1] starts, const index_t[::1] indices, const double[::1] values,
                  const double[::1] left, const double[::1] right):
    """|left|ᵀ |A| right."""
    cdef int64_t row, p
    cdef double total = 0, part
    with nogil:
        for row in range(starts.shape[0] - 1):
            part = 0
            for p in range(starts[row], starts[row + 1]):
                part += fabs(values[p]) * right[indices[p]]
            total += fabs(left[row]) * part
    return total


def rows_by_group(const index_t[::1] starts, const index_t[::1] indices, const int64_t[::1] groups,
                  int64_t count):
    """For each of `count` groups of columns, the rows that meet it: the list, and its starts."""
    firsts = np.zeros(count + 2, np.int64)
    cdef int64_t[::1] first = firsts, seen = np.full(count, -1, np.int64), listed
    cdef int64_t rows = starts.shape[0] - 1, row, p, group
    with nogil:
        for row in range(rows):
            for p in range(starts[row], starts[row + 1]):
                group = groups[indices[p]]
                first[group + 2] += seen[group] != row
                seen[group] = row
    np.cumsum(firsts, out=firsts)
    listed = found = np.empty(first[count + 1], np.int64)
    seen[:] = -1
    with nogil:
        for row in range(rows):
            for p in range(starts[row], starts[row + 1]):
                group = groups[indices[p]]
                if seen[group] != row:
                    seen[group], listed[first[group + 1]] = row, row
                    first[group + 1] += 1
    return found, firsts[:count + 1]
