from libc.stdint cimport int64_t

from rlm._core.kernels cimport rlm_kernels, rlm_pattern, rlm_sweep


cdef class Pattern:
    cdef rlm_pattern c
    cdef const double *value_data
    cdef readonly int64_t lines, others, size
    cdef readonly int threads
    cdef readonly object starts, index, values, weights, counts
    cdef int chunks
    cdef object cut_array
    cdef const int64_t *cuts

    cdef double sweep(self, const rlm_kernels *kernels, const rlm_sweep *job) noexcept nogil
    cdef int fill(self, own, other, values, weights, double scale, int panel_bits) except -1
