from libc.stdint cimport int64_t

# `thread` is below the loop's number of threads, and picks the scratch memory.
ctypedef void (*Task)(void *context, int64_t index, int thread) noexcept nogil
ctypedef void (*RangeTask)(void *context, int64_t begin, int64_t end, int thread) noexcept nogil

cdef void for_each(Task task, void *context, int64_t count, int threads) noexcept nogil
cdef void for_ranges(RangeTask task, void *context, int64_t count, int threads) noexcept nogil
