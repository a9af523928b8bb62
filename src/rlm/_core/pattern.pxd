from libc.stdint cimport int32_t, int64_t

from rlm._core.kernels cimport rlm_kernels, rlm_pattern, rlm_sweep


cdef class Pattern:
    cdef rlm_pattern c
    cdef const double *value_data  # NULL if the values are float32
    cdef readonly int64_t lines, others, size
    cdef readonly int threads
    cdef readonly object starts, index, values, weights, counts
    cdef readonly object comm  # None for one process alone
    cdef readonly bint shared  # whether other processes hold entries of these lines
    cdef int chunks
    cdef object cut_array
    cdef const int64_t *cuts

    cdef double sweep(self, const rlm_kernels *kernels, const rlm_sweep *job) noexcept nogil
    cdef allocate(self, int64_t size, shape, int panel_bits, dtype, bint weighted, room)
    cdef cut(self)


cdef inline int require_same_shape(Pattern pattern, Pattern further) except -1:
    if further.lines != pattern.lines or further.others != pattern.others:
        raise ValueError("the further entries belong to a matrix of another shape")
    return 0


cdef inline int64_t first_not_below(const int32_t *ascending, int64_t begin, int64_t end,
                                    int64_t value) noexcept nogil:
    cdef int64_t middle
    while begin < end:
        middle = (begin + end) // 2
        if ascending[middle] < value:
            begin = middle + 1
        else:
            end = middle
    return begin
