"""Groups of columns that share no row (Curtis, Powell and Reid, J. Inst. Math. Appl. 1974)."""

import numpy as np

from libc.stdint cimport int64_t


def column_groups(const int64_t[::1] column_starts, const int64_t[::1] rows,
                  const int64_t[::1] row_starts, const int64_t[::1] columns):
    """Each column's group, found greedily from the pattern's CSC and CSR arrays."""
    cdef int64_t size = column_starts.shape[0] - 1, j, p, q
    groups = np.zeros(size, np.int64)
    cdef int64_t[::1] group = groups, barred_for = np.full(size + 1, -1, np.int64)
    with nogil:
        for j in range(size):
            for p in range(column_starts[j], column_starts[j + 1]):
                for q in range(row_starts[rows[p]], row_starts[rows[p] + 1]):
                    if columns[q] < j:
                        barred_for[group[columns[q]]] = j
            while barred_for[group[j]] == j:
                group[j] += 1
    return groups
