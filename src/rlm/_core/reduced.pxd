from libc.stdint cimport int64_t

from rlm._core.blocks cimport Blocks
from rlm._core.kernels cimport rlm_kernels, rlm_sweep
from rlm._core.pattern cimport Pattern


cdef class ReducedSystem:
    cdef const rlm_kernels *kernels
    cdef Pattern by_row, by_col
    cdef Blocks row_blocks
    cdef rlm_sweep row_job, col_job
    cdef object left, right, follow, shift_array, line_weights_array, curvature
    cdef const double *shift
    cdef const double *line_weights
    cdef double offset_shift
    cdef int offset  # the column that holds c, or -1
    cdef int64_t stride, row_bytes

    cdef Blocks matching(self, Blocks blocks, Pattern pattern)
    cdef double shift_chunk(self, int chunk, int chunks) noexcept nogil
    cdef double apply(self, const void *v, void *out) except? -1 nogil
    cdef int add_up(self, void *out) except -1
