from libc.stdint cimport int64_t

from rlm._core.series_kernels cimport rlm_lags


cdef class Filter:
    cdef rlm_lags lags
    cdef object arrays

    cdef float *field(self, array, int64_t bundles) except? NULL
    cdef float *by_stage(self, array, int64_t bundles, int64_t width) except? NULL
