"""Hints that bring a cache line in before it is needed. Any address may be given."""

cdef extern from *:
    """
    #define rlm_prefetch_to_write(address) __builtin_prefetch(address, 1)
    """
    void prefetch "__builtin_prefetch"(const void *address) noexcept nogil
    void prefetch_to_write "rlm_prefetch_to_write"(const void *address) noexcept nogil
