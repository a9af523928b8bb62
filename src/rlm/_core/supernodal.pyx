"""Sparse Cholesky by supernodes: runs of columns with one pattern, each a dense block for BLAS.

The elimination tree and its row subtrees are as in Liu, The role of elimination trees in sparse
factorization (SIMAX 1990). A matrix comes as the CSR arrays of both its triangles.
"""

import numpy as np

from libc.stdint cimport int64_t

from rlm._core.blas cimport gemm, potrf, trsm

ctypedef const int64_t[::1] Indices


cdef inline int64_t _find(const int64_t *rows, int64_t low, int64_t high,
                          int64_t row) noexcept nogil:
    """The first place in rows[low:high] that is not below `row`. It is often `low` itself."""
    cdef int64_t middle
    if low < high and rows[low] >= row:
        return low
    while low < high:
        middle = (low + high) // 2
        if rows[middle] < row:
            low = middle + 1
        else:
            high = middle
    return low


cdef _tree(Indices starts, Indices indices, Indices order, Indices place):
    """Each column's parent, and its number of entries in the factor."""
    cdef int64_t size = order.shape[0], i, j, p
    parents, counts = np.full(size, -1, np.int64), np.ones(size, np.int64)
    cdef int64_t[::1] parent = parents, count = counts, seen = np.empty(size, np.int64)
    with nogil:
        for i in range(size):
            seen[i] = i
            for p in range(starts[order[i]], starts[order[i] + 1]):
                j = place[indices[p]]
                while j < i and seen[j] != i:
                    seen[j] = i
                    count[j] += 1
                    if parent[j] < 0:
                        parent[j] = i
                    j = parent[j]
    return parents, counts


cdef _postorder(Indices parent):
    """Each column's new place, such that a last child comes just before its parent."""
    cdef int64_t size = parent.shape[0], j, up
    places = np.empty(size, np.int64)
    cdef int64_t[::1] place = places, below = np.ones(size + 1, np.int64)
    cdef int64_t[::1] free = np.full(size + 1, size, np.int64)
    for j in range(size):
        below[size if parent[j] < 0 else parent[j]] += below[j]
    for j in range(size - 1, -1, -1):
        up = size if parent[j] < 0 else parent[j]
        free[j] = place[j] = free[up] - 1
        free[up] -= below[j]
    return places


cdef class Structure:
    """The pattern of the factor, for unknowns that are eliminated in about the given order."""

    cdef int64_t[::1] order, place, first, owner, row_starts, rows, offsets
    cdef int64_t size, nodes, scratch
    cdef readonly int64_t entries
    cdef readonly double flops

    def __init__(self, Indices starts, Indices indices, ordering):
        self.size = len(ordering)
        place = np.argsort(ordering).astype(np.int64)
        parents, counts = _tree(starts, indices, np.asarray(ordering, np.int64), place)
        moved = _postorder(parents)
        back = np.argsort(moved)
        parents, counts = np.where(parents < 0, -1, moved[parents])[back], counts[back]
        self.place, self.order = moved[place], np.asarray(ordering, np.int64)[back]

        joined = (parents[:self.size - 1] == np.arange(1, self.size)) & (np.diff(counts) == -1)
        first = np.flatnonzero(np.concatenate([[True], ~joined, [True]])).astype(np.int64)
        self.first, self.nodes = first, len(first) - 1
        widths, heights = np.diff(first), counts[first[:self.nodes]]
        self.owner = np.repeat(np.arange(self.nodes, dtype=np.int64), widths)
        self.row_starts = np.concatenate([[0], np.cumsum(heights)])
        self.offsets = np.concatenate([[0], np.cumsum(heights * widths)])
        self.entries, self.flops = self.offsets[self.nodes], np.sum(counts.astype(float) ** 2)
        below = heights - widths
        self.scratch = max(1, (below * np.minimum(below, widths.max())).max())
        self.rows = np.empty(self.row_starts[self.nodes], np.int64)
        self._list_rows(starts, indices, parents)

    cdef _list_rows(self, Indices starts, Indices indices, Indices parent):
        cdef int64_t[::1] end = np.array(self.row_starts), seen = np.full(self.nodes, -1, np.int64)
        cdef int64_t i, j, p, node
        for i in range(self.size):
            node = self.owner[i]
            self.rows[end[node]], seen[node] = i, i
            end[node] += 1
            for p in range(starts[self.order[i]], starts[self.order[i] + 1]):
                j = self.place[indices[p]]
                while j < i and seen[self.owner[j]] != i:
                    node = self.owner[j]
                    self.rows[end[node]], seen[node] = i, i
                    end[node] += 1
                    j = parent[self.first[node + 1] - 1]

    def scatter(self, Indices starts, Indices indices, const double[::1] values,
                const double[::1] damping):
        """The damped matrix in the factor's layout, or None if it has an entry outside that."""
        if starts.shape[0] != self.size + 1 or damping.shape[0] != self.size:
            raise ValueError("the matrix is not of the size that was analysed")
        storage = np.zeros(self.entries)
        cdef double[::1] out = storage
        cdef int64_t j, p, row, node, height, column, at
        cdef const int64_t *rows
        for j in range(self.size):
            node = self.owner[j]
            rows = &self.rows[self.row_starts[node]]
            height = self.row_starts[node + 1] - self.row_starts[node]
            column = self.offsets[node] + (j - self.first[node]) * height
            out[column + j - self.first[node]] = damping[self.order[j]]
            for p in range(starts[self.order[j]], starts[self.order[j] + 1]):
                row = self.place[indices[p]]
                if row >= j:
                    at = _find(rows, j - self.first[node], height, row)
                    if at == height or rows[at] != row:
                        return None
                    out[column + at] += values[p]
        return storage

    def factorize(self, double[::1] storage):
        """In place. False if the matrix is not positive definite."""
        if storage.shape[0] != self.entries:
            raise ValueError("the storage is not from scatter")
        cdef double[::1] update = np.empty(self.scratch)
        cdef int64_t[::1] places = np.empty(self.size, np.int64)
        cdef int64_t node
        cdef int info = 0
        with nogil:
            for node in range(self.nodes):
                info = self._eliminate(node, &storage[0], &update[0], &places[0])
                if info:
                    break
        return info == 0

    cdef int _eliminate(self, int64_t node, double *storage, double *update,
                        int64_t *places) noexcept nogil:
        cdef int height = self.row_starts[node + 1] - self.row_starts[node]
        cdef int width = self.first[node + 1] - self.first[node], top = width
        cdef int tall = height - width, wide, i, j
        cdef double *block = storage + self.offsets[node]
        cdef double *column
        cdef const int64_t *rows = &self.rows[self.row_starts[node]]
        cdef int64_t target, at, target_height
        if not potrf(width, block, height):
            return 1
        trsm("RLTN", tall, width, block, height, block + width, height)
        while top < height:
            target, tall = self.owner[rows[top]], height - top
            wide = _find(rows, top, height, self.first[target + 1]) - top
            gemm(False, "NT", tall, wide, width, block + top, height, block + top, height, False,
                 update, tall)
            target_height, at = self.row_starts[target + 1] - self.row_starts[target], 0
            for i in range(tall):
                places[i] = _find(&self.rows[self.row_starts[target]], at, target_height,
                                  rows[top + i])
                at = places[i] + 1
            for j in range(wide):
                column = storage + self.offsets[target] + places[j] * target_height
                for i in range(j, tall):
                    column[places[i]] -= update[<int64_t>j * tall + i]
            top += wide
        return 0

    def solve(self, const double[::1] storage, rhs):
        if storage.shape[0] != self.entries or len(rhs) != self.size:
            raise ValueError("the factor and the right-hand side do not match")
        solution = np.asarray(rhs, np.float64)[self.order]
        cdef double[::1] x = solution
        cdef int64_t j, i, node, height, own
        cdef const double *column
        cdef const int64_t *rows
        cdef double value
        cdef bint forward
        cdef int64_t step
        with nogil:
            for step in range(2 * self.size):
                forward = step < self.size
                j = step if forward else 2 * self.size - 1 - step
                node = self.owner[j]
                rows, own = &self.rows[self.row_starts[node]], j - self.first[node]
                height = self.row_starts[node + 1] - self.row_starts[node]
                column, value = &storage[self.offsets[node] + own * height], x[j]
                if forward:
                    value = x[j] = value / column[own]
                    for i in range(own + 1, height):
                        x[rows[i]] -= column[i] * value
                else:
                    for i in range(own + 1, height):
                        value -= column[i] * x[rows[i]]
                    x[j] = value / column[own]
        return solution[self.place]
