# Work is cut into chunks that depend on the problem alone, and threads take them as they come
# free. Partial sums are added in the chunks' order, so answers repeat bit for bit.

cdef enum:
    MAX_CHUNKS = 512
    # Multiply-adds between two looks at the clock and at Ctrl-C: some tens of milliseconds.
    WORK_BETWEEN_CHECKS = 100_000_000


cdef inline double sum_in_order(const double *parts, int count) noexcept nogil:
    cdef double total = 0
    cdef int part
    for part in range(count):
        total += parts[part]
    return total
