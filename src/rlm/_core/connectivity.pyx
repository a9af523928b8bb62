"""The connected parts of the graph with rows and columns as nodes, and entries as edges."""

import numpy as np

from libc.stdint cimport int64_t

from rlm._core.dispatch cimport address
from rlm._core.pattern cimport Pattern
from rlm._core.prefetching cimport prefetch


cdef enum:
    AHEAD = 16  # segments


cdef inline int64_t root(int64_t *parent, int64_t node) noexcept nogil:
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


cdef int64_t join(Pattern pattern, int64_t *parent, int64_t first_own, int64_t first_other,
                  int64_t blocks, int64_t most, int way=0) noexcept nogil:
    """Union-find over at most `most` entries of each segment. Ends once one block is left."""
    cdef int64_t segment, e, a, b, ways = max(pattern.c.ways, 1)
    cdef const int64_t *starts = pattern.c.starts
    cdef int64_t segments = pattern.c.panels * pattern.lines
    for segment in range(segments):
        if blocks == 1:
            break
        prefetch(pattern.c.index + starts[min(segment + <int64_t>AHEAD, segments)] * ways)
        a = root(parent, first_own + segment % pattern.lines)
        for e in range(starts[segment], min(starts[segment] + most, starts[segment + 1])):
            b = root(parent, first_other + pattern.c.index[e * ways + way])
            if a != b:
                parent[max(a, b)] = min(a, b)
                a = min(a, b)
                blocks -= 1
    return blocks


def column_roots(Pattern by_row, Pattern by_col):
    """For each column, the first column of its block."""
    cdef int64_t n = by_col.lines, blocks = by_row.lines + n, j
    parents = np.arange(blocks, dtype=np.int64)
    cdef int64_t *parent = <int64_t *>address(parents, np.int64, blocks)
    with nogil:
        # The first entries of each line nearly always connect everything.
        blocks = join(by_row, parent, n, 0, blocks, 2)
        blocks = join(by_col, parent, 0, n, blocks, 2)
        blocks = join(by_row, parent, n, 0, blocks, by_row.size)
        for j in range(n):
            parent[j] = root(parent, j)
    return parents[:n]


def slice_blocks(Pattern own, Pattern other, int way):
    """How many blocks the slices of two modes form, where those without a cell do not count.

    Both are patterns of a tensor's cells, and index `way` of the first is the mode of the second.
    """
    cdef int64_t blocks = np.count_nonzero(own.counts) + np.count_nonzero(other.counts)
    parents = np.arange(own.others + own.lines, dtype=np.int64)
    cdef int64_t *parent = <int64_t *>address(parents, np.int64, len(parents))
    if not 0 <= way < own.c.ways:
        raise ValueError("the cells have no such index")
    with nogil:
        blocks = join(own, parent, own.others, 0, blocks, own.size, way)
    return blocks
