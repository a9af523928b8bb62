from libc.stdint cimport int64_t

from rlm._core.kernels cimport rlm_blocks, rlm_kernels
from rlm._core.pattern cimport Pattern


cdef class Blocks:
    cdef const rlm_kernels *kernels
    cdef rlm_blocks job
    cdef Pattern pattern
    cdef object storage, scratch_array
    cdef char *scratch
    cdef int64_t scratch_bytes, chunk
    cdef int chunks
    cdef bint single
    cdef double *chunk_variances
    cdef readonly object fitted, variances
    cdef readonly double explained

    cdef double factor_chunk(self, int chunk, int thread) noexcept nogil
    cdef double factor_all(self) noexcept
    cdef double over_all_lines(self, double total) except? -1
    cdef double solve_chunk(self, int chunk, int thread, double scale, const void *rhs,
                            void *out) noexcept nogil
    cdef double solve_all(self, double scale, const void *rhs, void *out) noexcept nogil
