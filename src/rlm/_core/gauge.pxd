from libc.stdint cimport int64_t


cdef class Gauge:
    cdef object basis, small
    cdef double[:, ::1] direct, mirrored
    cdef char *basis_data
    cdef char *overlap
    cdef char *removal
    cdef int64_t lines
    cdef int rank, stride
    cdef bint single

    cdef void remove(self, void *v) noexcept nogil
