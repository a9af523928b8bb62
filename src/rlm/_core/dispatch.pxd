from libc.stdint cimport int64_t

from rlm._core.kernels cimport rlm_kernels
from rlm._core.series_kernels cimport rlm_series_kernels


cdef const rlm_kernels *kernels_for(factor) except NULL
cdef void *address(array, dtype, int64_t count) except? NULL
cdef void *factor_address(array, like, int64_t lines) except? NULL
cdef const void *rows_address(array, dtype, int64_t width, int64_t *stride) except? NULL
cdef const rlm_kernels *widest_kernels() noexcept
cdef const rlm_series_kernels *series_kernels() noexcept
