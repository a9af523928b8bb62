"""Aligned arrays, the larger ones on huge pages.

A sweep gathers from a panel of about half the L2 cache. On scattered 4 KiB pages that panel
collides with itself in the cache and overflows the TLB, which measured twice as slow.

New pages are costly too. The system zeroes them, and a virtual machine may first have to fetch them
from its host. So the arrays are cut from shared regions, where each reuses what others have freed.
"""

import mmap

import numpy as np

cimport cython
from cpython.buffer cimport PyBuffer_FillInfo
from libc.stdint cimport int64_t, uintptr_t
from libc.string cimport memset


cdef extern from "Python.h":
    int PyTraceMalloc_Track(unsigned int domain, uintptr_t pointer, size_t size)
    int PyTraceMalloc_Untrack(unsigned int domain, uintptr_t pointer)

cdef enum:
    ALIGNMENT = 64
    HUGE_PAGE = 1 << 21
    SMALLEST_MAPPED = 1 << 18
    UNIT = 1 << 16  # an array takes a whole number of these
    REGION = 1 << 27  # a larger array has a region to itself
    TRACE_DOMAIN = 0x726C6D

cdef bint has_huge_pages = hasattr(mmap, "MADV_HUGEPAGE")

cdef list regions = []


cdef uintptr_t start_of(buffer) except 0:
    return np.frombuffer(buffer, np.uint8).__array_interface__["data"][0]


cdef int64_t rounded_up(int64_t size, int64_t step) noexcept:
    return (size + step - 1) // step * step


@cython.no_gc
cdef class Region:
    """A mapping, with a flag for each of its units. Pages that were never touched cost nothing."""

    cdef object mapping
    cdef char *data
    cdef int64_t offset  # of `data` in the mapping
    cdef bytearray in_use
    cdef int64_t units, free_units

    def __cinit__(self, int64_t size):
        size = rounded_up(size, HUGE_PAGE)
        try:
            self.mapping = mmap.mmap(-1, size + HUGE_PAGE, mmap.MAP_PRIVATE)
        except OSError as error:
            raise MemoryError(f"cannot allocate {size:,} bytes") from error
        try:
            self.mapping.madvise(mmap.MADV_HUGEPAGE)
        except OSError:
            pass  # a kernel without huge pages: slower, and no less right
        cdef uintptr_t start = start_of(self.mapping)
        self.offset = -start % HUGE_PAGE
        self.data = <char *>start + self.offset
        self.units = self.free_units = size // UNIT
        self.in_use = bytearray(self.units)

    cdef int64_t take(self, int64_t count) except -2:
        """Claims the first `count` free units in a row. Returns their place, or -1."""
        if count > self.free_units:
            return -1
        cdef int64_t first = self.in_use.find(bytes(count))
        if first >= 0:
            self.mark(first, count, True)
        return first

    cdef void mark(self, int64_t first, int64_t count, bint in_use) noexcept:
        memset(<char *>self.in_use + first, in_use, count)
        self.free_units += -count if in_use else count

    cdef bint is_empty(self) noexcept:
        return self.free_units == self.units

    cdef release_free_pages(self):
        """Only whole huge pages, since the rest of one would fall apart into small ones."""
        cdef int64_t first, count = HUGE_PAGE // UNIT
        if self.free_units < count:
            return
        for first in range(0, self.units, count):
            if self.in_use.find(1, first, first + count) >= 0:
                continue
            self.mark(first, count, True)  # so that no other thread fills it meanwhile
            try:
                self.mapping.madvise(mmap.MADV_DONTNEED, self.offset + first * UNIT, HUGE_PAGE)
            except OSError:
                pass  # the process has locked its memory
            finally:
                self.mark(first, count, False)


@cython.no_gc  # its region must still be there when it is freed
cdef class Pages:
    """One array's part of a region."""

    cdef Region region
    cdef char *data
    cdef int64_t first, count

    def __cinit__(self, int64_t size):
        self.count = rounded_up(size, UNIT) // UNIT
        for region in regions.copy():
            if self.take_from(region):
                break
        else:
            release_spare()
            region = Region(max(size, <int64_t>REGION))
            self.take_from(region)
            if size <= REGION:
                regions.append(region)
        PyTraceMalloc_Track(TRACE_DOMAIN, <uintptr_t>self.data, size)

    cdef bint take_from(self, Region region) except -1:
        self.first = region.take(self.count)
        if self.first >= 0:
            self.region, self.data = region, region.data + self.first * UNIT
        return self.first >= 0

    def __getbuffer__(self, Py_buffer *view, int flags):
        PyBuffer_FillInfo(view, self, self.data, self.count * UNIT, False, flags)

    def __dealloc__(self):
        if self.region is None:
            return
        PyTraceMalloc_Untrack(TRACE_DOMAIN, <uintptr_t>self.data)
        self.region.mark(self.first, self.count, False)
        if self.region.is_empty():
            drop_empty_regions(1)


cdef drop_empty_regions(int kept):
    """A region is unmapped once neither the list nor an array refers to it."""
    cdef Region region
    for region in regions.copy():
        if not region.is_empty():
            continue
        if kept:
            kept -= 1
        elif region in regions:
            regions.remove(region)


def release_spare():
    """Gives the freed memory back to the system."""
    cdef Region region
    drop_empty_regions(0)
    for region in regions.copy():
        region.release_free_pages()


def aligned_empty(int64_t rows, int64_t columns, dtype):
    cdef int64_t size = rows * columns * np.dtype(dtype).itemsize
    if has_huge_pages and size >= SMALLEST_MAPPED:
        return np.ndarray((rows, columns), dtype, Pages(size))
    raw = np.empty(size + ALIGNMENT, np.uint8)
    return np.ndarray((rows, columns), dtype, raw, -start_of(raw) % ALIGNMENT)
