"""The reduced system of variable projection.

For X = L Rᵀ with L eliminated, the product with a direction v in R takes two sweeps:

    by rows      z_i   = −G_i⁻¹ Σ_j w (l_i·v_j) r_j + w e_ij v_j
    by columns   out_j = Σ_i w (l_i·v_j + z_i·r_j) l_i + w e_ij z_i + shift ∘ v_j

z is how L follows v. The terms in the residual e make it Newton's matrix; without them it is
Gauss-Newton's (Ruhe and Wedin's second algorithm; Hong and Fitzgibbon, ICCV 2015).
"""

import numpy as np

from cython cimport floating
from libc.stdint cimport int64_t

from rlm._core.blocks cimport Blocks
from rlm._core.chunks cimport MAX_CHUNKS, sum_in_order
from rlm._core.dispatch cimport address, factor_address, kernels_for
from rlm._core.kernels cimport RLM_CROSS, RLM_OVERREAD, RLM_TANGENT
from rlm._core.pattern cimport Pattern
from rlm._core.rlm_pool cimport for_ranges

from rlm._core.memory import aligned_empty


cdef double shift_offsets(ReducedSystem system, const floating *v, floating *out) noexcept nogil:
    """Adds the bias ridge's term, which spares the offsets' mean. Returns its part of v · out."""
    cdef int64_t j, at, lines = system.by_col.lines
    cdef double mean = 0, total = 0, term
    for j in range(lines):
        mean += <double>v[j * system.stride + system.offset] / lines
    for j in range(lines):
        at = j * system.stride + system.offset
        term = system.offset_shift * (v[at] - mean)
        out[at] += <floating>term
        total += term * v[at]
    return total


cdef struct Shift:
    void *system
    int chunks
    double[MAX_CHUNKS] sums


cdef void shift_task(void *context, int64_t begin, int64_t end, int thread) noexcept nogil:
    cdef Shift *job = <Shift *>context
    cdef int chunk
    for chunk in range(begin, end):
        job.sums[chunk] = (<ReducedSystem>job.system).shift_chunk(chunk, job.chunks)


cdef class ReducedSystem:
    """The reduced matrix at (left, right), in their precision.

    `row_blocks` holds the G_i. `curvature` is w e in float32, by rows and by columns.
    """

    def __init__(self, Pattern by_row, Pattern by_col, left, right, Blocks row_blocks, shift,
                 line_weights=None, curvature=(None, None)):
        self.kernels = kernels_for(right)
        self.by_row, self.by_col, self.left, self.right = by_row, by_col, left, right
        self.row_blocks = self.matching(row_blocks, by_row)
        self.curvature, self.line_weights_array = curvature, line_weights
        self.stride = right.shape[1]
        self.row_bytes = self.stride * right.itemsize
        self.shift_array = np.zeros(self.stride)
        self.shift_array[:len(shift)] = shift
        self.offset = row_blocks.job.frozen
        if self.offset >= 0:
            self.offset_shift, self.shift_array[self.offset] = self.shift_array[self.offset], 0
        self.shift = <double *>address(self.shift_array, np.float64, self.stride)
        self.line_weights = <double *>address(line_weights, np.float64, by_col.lines)
        self.follow = aligned_empty(by_row.lines, self.stride, right.dtype)

        self.row_job.mode, self.col_job.mode = RLM_CROSS, RLM_TANGENT
        self.row_job.stride = self.col_job.stride = self.stride
        self.row_job.b = self.col_job.p = factor_address(left, right, by_row.lines)
        self.row_job.p = self.col_job.b = factor_address(right, right, by_col.lines)
        self.row_job.out = factor_address(self.follow, right, by_row.lines)
        self.col_job.q = self.row_job.out
        cdef int64_t padded_size = by_row.size + RLM_OVERREAD
        self.row_job.curvature = <float *>address(curvature[0], np.float32, padded_size)
        self.col_job.curvature = <float *>address(curvature[1], np.float32, padded_size)

    cdef Blocks matching(self, Blocks blocks, Pattern pattern):
        if (blocks.pattern is not pattern or blocks.kernels != self.kernels
                or blocks.job.stride != self.right.shape[1] or blocks.storage is None):
            raise ValueError("the blocks belong to another pattern, precision or rank")
        return blocks

    cdef int add_up(self, void *out) except -1:
        cdef char[::1] data = <char[:self.by_col.lines * self.row_bytes]>out
        self.by_col.comm.sum(np.frombuffer(data, self.right.dtype))
        return 0

    cdef double shift_chunk(self, int chunk, int chunks) noexcept nogil:
        cdef int64_t lines = self.by_col.lines
        return self.kernels.shift(self.shift, self.line_weights, self.stride, self.col_job.a,
                                  self.col_job.out, lines * chunk // chunks,
                                  lines * (chunk + 1) // chunks)

    cdef double apply(self, const void *v, void *out) except? -1 nogil:
        """Writes the product to `out` and z to `follow`. Returns v · out."""
        cdef Shift job
        job.system, job.chunks = <void *>self, min(<int64_t>MAX_CHUNKS, self.by_col.lines // 64 + 1)
        self.row_job.q = self.col_job.a = v
        self.col_job.out = out
        self.by_row.sweep(self.kernels, &self.row_job)
        self.row_blocks.solve_all(-1, self.row_job.out, self.row_job.out)
        self.by_col.sweep(self.kernels, &self.col_job)
        if self.by_col.shared:
            with gil:
                self.add_up(out)
        for_ranges(shift_task, &job, job.chunks, self.by_col.threads)
        cdef double total = sum_in_order(job.sums, job.chunks)
        if self.offset < 0:
            return total
        if self.row_blocks.single:
            return total + shift_offsets(self, <const float *>v, <float *>out)
        return total + shift_offsets(self, <const double *>v, <double *>out)

    def product(self, direction):
        """The product with `direction`, and z."""
        out = aligned_empty(self.by_col.lines, self.stride, self.right.dtype)
        cdef const void *v = factor_address(direction, out, self.by_col.lines)
        cdef void *target = factor_address(out, out, self.by_col.lines)
        with nogil:
            self.apply(v, target)
        return out, self.follow.copy()
