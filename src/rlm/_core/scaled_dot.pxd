# One cell of U diag(s) Vᵀ. Predictions and rankings share it, so that they agree to the last bit.

from cython cimport floating
from libc.stdint cimport int64_t


cdef inline double scaled_dot(const floating *u, const double *s, const floating *v,
                              int64_t rank) noexcept nogil:
    cdef int64_t c
    cdef double total = 0
    for c in range(rank):
        total += u[c] * s[c] * v[c]
    return total
