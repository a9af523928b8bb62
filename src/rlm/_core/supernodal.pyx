"""Sparse Cholesky by supernodes: runs of columns with one pattern, each a dense block for BLAS.

The elimination tree and its row subtrees are as in Liu, The role of elimination trees in sparse
factorization (SIMAX 1990). They are worked out for groups of unknowns, such as those of one pose.
"""

import numpy as np

from libc.math cimport sqrt
from libc.stdint cimport int32_t, int64_t, uint64_t

from rlm._core.blas cimport gemm, potrf, trsm
from rlm._core.prefetching cimport prefetch


cdef extern from "supernode.h" nogil:
    void rlm_add_multiple(double *x, double factor, const double *y, int64_t count)
    double rlm_dot(const double *x, const double *y, int64_t count)
    void rlm_subtract_products(double *x, int64_t x_height, const double *a, int64_t rows,
                               const double *b, int64_t columns, int64_t width, int64_t height)

ctypedef const int64_t[::1] Indices
ctypedef fused index_t:
    int32_t
    int64_t

cdef enum:
    NARROW = 3  # columns; for a node so narrow, calls to BLAS cost more than its arithmetic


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


cdef bint _factorize_block(double *block, int64_t width, int64_t height) noexcept nogil:
    cdef int64_t i, j, k
    cdef double *column
    cdef double value
    if width > 4 * NARROW:
        if not potrf(width, block, height):
            return False
        trsm("RLTN", height - width, width, block, height, block + width, height)
        return True
    for j in range(width):
        column = block + j * height
        for k in range(j):
            rlm_add_multiple(column + j, -block[k * height + j], block + k * height + j, height - j)
        if not column[j] > 0:
            return False
        value = 1 / sqrt(column[j])
        for i in range(j, height):
            column[i] *= value
    return True


cdef struct Sums:
    const double *values
    const int64_t *rows
    int64_t count
    const int64_t *place
    int64_t low
    double *sums


cdef inline bint _add_rows(Sums job, const index_t *starts, const index_t *indices, double *own,
                           int64_t width) noexcept nogil:
    """Adds each of J's `rows`, times its entries in the group. False if one has no `place`."""
    cdef int64_t at, row, p, i, j, lowest = 0
    for at in range(job.count):
        p = starts[job.rows[min(at + 6, job.count - 1)]]
        prefetch(job.values + p)
        prefetch(job.values + p + 8)
        prefetch(indices + p)
        row = job.rows[at]
        for j in range(width):
            own[j] = 0
        for p in range(starts[row], starts[row + 1]):
            i = job.place[indices[p]]
            lowest = min(lowest, i)
            own[min(<uint64_t>(i - job.low - 1), <uint64_t>width)] = job.values[p]
        if lowest < 0:
            return False
        for p in range(starts[row], starts[row + 1]):
            if i := job.place[indices[p]]:
                rlm_add_multiple(job.sums + (i - 1) * width, job.values[p], own, width)
    return True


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


cdef _ranges(firsts, sizes):
    """The ranges that begin at `firsts`, one after another."""
    ends = np.cumsum(sizes)
    return np.repeat(firsts - ends + sizes, sizes) + np.arange(sizes.sum())


cdef class Structure:
    """The pattern of the factor, for groups that are eliminated in about the given order.

    `starts` and `indices` are the CSR arrays of both triangles of the groups' pattern, and `groups`
    has each unknown's. A node is a column-major block, with a row for each unknown of its *links*,
    which are groups.
    """

    cdef int64_t[::1] order, first, owner, link_starts, links, link_rows  # in groups
    cdef int64_t[::1] unknowns, edges, row_starts, rows, offsets  # in unknowns
    cdef int64_t size, nodes, scratch, widest
    cdef readonly int64_t entries
    cdef readonly double flops
    cdef readonly object places, diagonal  # of each unknown: in the order, and in the storage

    def __init__(self, Indices starts, Indices indices, ordering, groups):
        cdef int64_t count = len(ordering)
        place = np.argsort(ordering).astype(np.int64)
        parents, counts = _tree(starts, indices, np.asarray(ordering, np.int64), place)
        moved = _postorder(parents)
        back = np.argsort(moved)
        parents, counts = np.where(parents < 0, -1, moved[parents])[back], counts[back]
        place, order = moved[place], np.asarray(ordering, np.int64)[back]

        joined = (parents[:count - 1] == np.arange(1, count)) & (np.diff(counts) == -1)
        first = np.flatnonzero(np.concatenate([[True], ~joined, [True]])).astype(np.int64)
        self.order, self.first, self.nodes = order, first, len(first) - 1
        self.owner = np.repeat(np.arange(self.nodes, dtype=np.int64), np.diff(first))
        self.link_starts = np.concatenate([[0], np.cumsum(counts[first[:self.nodes]])])
        self.links = np.empty(self.link_starts[self.nodes], np.int64)
        self._list_links(starts, indices, place, parents)
        self._lay_out(place[groups], np.bincount(groups)[order])

    cdef _list_links(self, Indices starts, Indices indices, Indices place, Indices parent):
        cdef int64_t[::1] end = np.array(self.link_starts), seen = np.full(self.nodes, -1, np.int64)
        cdef int64_t i, j, p, node
        for i in range(self.order.shape[0]):
            node = self.owner[i]
            self.links[end[node]], seen[node] = i, i
            end[node] += 1
            for p in range(starts[self.order[i]], starts[self.order[i] + 1]):
                j = place[indices[p]]
                while j < i and seen[self.owner[j]] != i:
                    node = self.owner[j]
                    self.links[end[node]], seen[node] = i, i
                    end[node] += 1
                    j = parent[self.first[node + 1] - 1]

    cdef _lay_out(self, turns, sizes):
        """`turns` has the place of each unknown's group, and `sizes` those of the groups."""
        links, link_starts = np.asarray(self.links), np.asarray(self.link_starts)
        self.size, self.widest = len(turns), sizes.max()
        self.places = np.empty(self.size, np.int64)
        self.unknowns = unknowns = np.argsort(turns, kind="stable").astype(np.int64)
        self.places[unknowns] = np.arange(self.size)
        self.edges = edges = np.concatenate([[0], np.cumsum(sizes)])
        self.rows = _ranges(edges[links], sizes[links])
        before = np.concatenate([[0], np.cumsum(sizes[links])])
        self.row_starts = row_starts = before[link_starts]
        self.link_rows = before[:len(links)] - np.repeat(row_starts[:self.nodes],
                                                         np.diff(link_starts))
        widths, heights = np.diff(edges[self.first]), np.diff(row_starts)
        self.offsets = offsets = np.concatenate([[0], np.cumsum(heights * widths)])
        own, tall = _ranges(0, widths), np.repeat(heights, widths)
        self.diagonal = (np.repeat(offsets[:self.nodes], widths) + own * (tall + 1))[self.places]
        self.entries, self.flops = offsets[self.nodes], np.sum((tall - own).astype(float) ** 2)
        below = heights - widths
        self.scratch = max(1, (below * np.minimum(below, widths.max())).max())

    def normal_matrix(self, const index_t[::1] starts, const index_t[::1] indices,
                      const double[::1] values, Indices met, Indices firsts):
        """JᵀJ in the factor's layout, or None if it has an entry outside that.

        `met` and `firsts` are from `rows_by_group`.
        """
        storage = np.empty(self.entries)
        cdef int64_t[::1] unknown = self.unknowns, where = np.full(self.size, -1, np.int64)
        cdef double[::1] out = storage, own = np.zeros(self.widest + 1)
        cdef double[::1] sums = np.zeros(np.diff(self.row_starts).max() * self.widest)
        cdef int64_t node, group, low, width, height, base, count, i, j
        cdef int64_t *place = &where[0]
        cdef double *block
        cdef double[10] few
        cdef const int64_t *rows
        cdef Sums job
        cdef bint inside
        # `where` is 0 for an unknown that is done, -1 outside the node, and else its row plus 1.
        for node in range(self.nodes):
            base = self.row_starts[node]
            height = self.row_starts[node + 1] - base
            for i in range(height):
                place[unknown[self.rows[base + i]]] = i + 1
            for group in range(self.first[node], self.first[node + 1]):
                low = self.edges[group] - self.rows[base]
                width = self.edges[group + 1] - self.edges[group]
                rows = &met[0] + firsts[self.order[group]]
                count = firsts[self.order[group] + 1] - firsts[self.order[group]]
                job = Sums(&values[0], rows, count, place, low, &sums[0])
                if width == 3:  # a constant width keeps a row's own entries in registers
                    inside = _add_rows(job, &starts[0], &indices[0], few, 3)
                elif width == 6:
                    inside = _add_rows(job, &starts[0], &indices[0], few, 6)
                elif width == 9:
                    inside = _add_rows(job, &starts[0], &indices[0], few, 9)
                else:
                    inside = _add_rows(job, &starts[0], &indices[0], &own[0], width)
                if not inside:
                    return None
                block = &out[self.offsets[node] + low * height]
                for j in range(width):
                    place[unknown[self.edges[group] + j]] = 0
                    for i in range(height):
                        block[j * height + i], sums[i * width + j] = sums[i * width + j], 0
            for i in range(self.edges[self.first[node + 1]] - self.rows[base], height):
                place[unknown[self.rows[base + i]]] = -1
        return storage

    def factorize(self, double[::1] storage):
        """In place. False if the matrix is not positive definite."""
        if storage.shape[0] != self.entries:
            raise ValueError("the storage is not from normal_matrix")
        cdef double[::1] update = np.empty(self.scratch)
        cdef int64_t[::1] runs = np.empty(3 * self.order.shape[0], np.int64)
        cdef int64_t node
        cdef int info = 0
        with nogil:
            for node in range(self.nodes):
                info = self._eliminate(node, &storage[0], &update[0], &runs[0])
                if info:
                    break
        return info == 0

    cdef int _eliminate(self, int64_t node, double *storage, double *update,
                        int64_t *runs) noexcept nogil:
        cdef int64_t height = self.row_starts[node + 1] - self.row_starts[node]
        cdef int64_t width = self.edges[self.first[node + 1]] - self.edges[self.first[node]]
        cdef int64_t link = self.link_starts[node] + self.first[node + 1] - self.first[node]
        cdef int64_t end = self.link_starts[node + 1], target, past, top, tall, wide, count
        cdef int64_t target_height, columns, i, j, k
        cdef double *block = storage + self.offsets[node]
        cdef double *corner
        cdef const double *source
        if not _factorize_block(block, width, height):
            return 1
        while link < end:
            target, top = self.owner[self.links[link]], self.link_rows[link]
            past = _find(&self.links[0], link, end, self.first[target + 1])
            tall, wide = height - top, (self.link_rows[past] if past < end else height) - top
            target_height = self.row_starts[target + 1] - self.row_starts[target]
            count = 3 * self._find_runs(link, end, target, runs)
            if width > NARROW:
                gemm(False, "NT", tall, wide, width, block + top, height, block + top, height,
                     False, update, tall)
            # The upper triangle of a run with itself is changed too, but is never read.
            for j in range(0, count, 3):
                if (columns := min(runs[j + 2], top + wide - runs[j])) <= 0:
                    break
                for i in range(j, count, 3):
                    corner = storage + self.offsets[target] + runs[j + 1] * target_height
                    corner += runs[i + 1]
                    if width <= NARROW:
                        rlm_subtract_products(corner, target_height, block + runs[i], runs[i + 2],
                                              block + runs[j], columns, width, height)
                        continue
                    source = update + (runs[j] - top) * tall + runs[i] - top
                    for k in range(columns):
                        rlm_add_multiple(corner + k * target_height, -1, source + k * tall,
                                         runs[i + 2])
            link = past
        return 0

    cdef int64_t _find_runs(self, int64_t link, int64_t end, int64_t target,
                            int64_t *runs) noexcept nogil:
        """Rows that lie together in a node and in its `target`: the first in each, and a length."""
        cdef int64_t at = self.link_starts[target], count = 0, before, group, own
        for own in range(link, end):
            group, before = self.links[own], at
            at = _find(&self.links[0], at, self.link_starts[target + 1], group)
            if count == 0 or at > before:
                runs[3 * count], runs[3 * count + 1] = self.link_rows[own], self.link_rows[at]
                runs[3 * count + 2] = 0
                count += 1
            runs[3 * count - 1] += self.edges[group + 1] - self.edges[group]
            at += 1
        return count

    def solve(self, const double[::1] storage, rhs):
        if storage.shape[0] != self.entries or len(rhs) != self.size:
            raise ValueError("the factor and the right-hand side do not match")
        solution = np.empty(self.size)
        solution[self.places] = rhs
        cdef double[::1] x = solution, near = np.empty(self.size)
        cdef int64_t step, node, height, width, i, j
        cdef const double *column
        cdef const int64_t *rows
        cdef double value
        with nogil:
            for step in range(2 * self.nodes):
                node = step if step < self.nodes else 2 * self.nodes - 1 - step
                rows = &self.rows[self.row_starts[node]]
                height = self.row_starts[node + 1] - self.row_starts[node]
                width = self.edges[self.first[node + 1]] - rows[0]
                for i in range(height):
                    near[i] = x[rows[i]]
                if step < self.nodes:
                    for j in range(width):
                        column = &storage[self.offsets[node] + j * height]
                        near[j] = value = near[j] / column[j]
                        rlm_add_multiple(&near[0] + j + 1, -value, column + j + 1, height - j - 1)
                else:
                    for j in range(width - 1, -1, -1):
                        column = &storage[self.offsets[node] + j * height]
                        value = rlm_dot(column + j + 1, &near[0] + j + 1, height - j - 1)
                        near[j] = (near[j] - value) / column[j]
                for i in range(height if step < self.nodes else width):
                    x[rows[i]] = near[i]
        return solution[self.places]
