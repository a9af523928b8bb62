"""Aligned arrays, the larger ones on huge pages.

A sweep gathers from a panel of about half the L2 cache. On scattered 4 KiB pages that panel
collides with itself in the cache and overflows the TLB, which measured twice as slow.
"""

import mmap

import numpy as np

from cpython.buffer cimport PyBuffer_FillInfo
from libc.stdint cimport int64_t, uintptr_t


cdef extern from "Python.h":
    int PyTraceMalloc_Track(unsigned int domain, uintptr_t pointer, size_t size)
    int PyTraceMalloc_Untrack(unsigned int domain, uintptr_t pointer)

cdef enum:
    ALIGNMENT = 64
    HUGE_PAGE = 1 << 21
    SMALLEST_MAPPED = 1 << 18
    MOST_SPARE = 1 << 27
    TRACE_DOMAIN = 0x726C6D

cdef bint has_huge_pages = hasattr(mmap, "MADV_HUGEPAGE")

# Freed mappings by size. The system zeroes a new one, which costs as much as a use of it.
cdef dict spare = {}
cdef int64_t spare_bytes = 0


cdef uintptr_t start_of(buffer) except 0:
    return np.frombuffer(buffer, np.uint8).__array_interface__["data"][0]


cdef class Pages:
    cdef object mapping
    cdef char *data
    cdef int64_t size

    def __cinit__(self, int64_t size):
        global spare_bytes
        self.size = (size + HUGE_PAGE - 1) // HUGE_PAGE * HUGE_PAGE
        waiting = spare.get(self.size)
        if waiting:
            self.mapping = waiting.pop()
            spare_bytes -= self.size
        else:
            try:
                self.mapping = mmap.mmap(-1, self.size + HUGE_PAGE, mmap.MAP_PRIVATE)
            except OSError as error:
                raise MemoryError(f"cannot allocate {size:,} bytes") from error
            try:
                self.mapping.madvise(mmap.MADV_HUGEPAGE)
            except OSError:
                pass  # a kernel without huge pages: slower, and no less right
        self.data = <char *>((start_of(self.mapping) + HUGE_PAGE - 1) // HUGE_PAGE * HUGE_PAGE)
        PyTraceMalloc_Track(TRACE_DOMAIN, <uintptr_t>self.data, size)

    def __getbuffer__(self, Py_buffer *view, int flags):
        PyBuffer_FillInfo(view, self, self.data, self.size, False, flags)

    def __dealloc__(self):
        global spare_bytes
        if self.data == NULL:
            return
        PyTraceMalloc_Untrack(TRACE_DOMAIN, <uintptr_t>self.data)
        if self.mapping is not None and spare_bytes + self.size <= MOST_SPARE:
            spare.setdefault(self.size, []).append(self.mapping)
            spare_bytes += self.size


def release_spare():
    """Gives the freed mappings back to the system."""
    global spare_bytes
    spare.clear()
    spare_bytes = 0


def aligned_empty(int64_t rows, int64_t columns, dtype):
    cdef int64_t size = rows * columns * np.dtype(dtype).itemsize
    if has_huge_pages and size >= SMALLEST_MAPPED:
        return np.ndarray((rows, columns), dtype, Pages(size))
    raw = np.empty(size + ALIGNMENT, np.uint8)
    return np.ndarray((rows, columns), dtype, raw, -start_of(raw) % ALIGNMENT)
