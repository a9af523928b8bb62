cdef class DampedCholesky:
    cdef object storage
    cdef double *factor
    cdef readonly int size
    cdef readonly bint positive

    cdef void substitute(self, double *x) noexcept nogil
