"""The reduced system of variable projection, and its preconditioned conjugate gradients.

For X = L Rᵀ with L eliminated, the product with a direction v in R takes two sweeps:

    by rows      z_i   = −G_i⁻¹ Σ_j w (l_i·v_j) r_j + w e_ij v_j
    by columns   out_j = Σ_i w (l_i·v_j + z_i·r_j) l_i + w e_ij z_i + shift ∘ v_j

z is how L follows v. The terms in the residual e make it Newton's matrix; without them it is
Gauss-Newton's (Ruhe and Wedin's second algorithm; Hong and Fitzgibbon, ICCV 2015).
"""

from collections import namedtuple
from time import perf_counter

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange, threadid
from libc.stdint cimport int64_t
from libc.string cimport memset

from rlm._core.blocks cimport Blocks
from rlm._core.cholesky cimport DampedCholesky
from rlm._core.chunks cimport MAX_CHUNKS, sum_in_order
from rlm._core.dispatch cimport address, factor_address, kernels_for
from rlm._core.kernels cimport RLM_CROSS, RLM_OVERREAD, RLM_TANGENT, rlm_kernels, rlm_sweep
from rlm._core.pattern cimport Pattern

from rlm._core.memory import aligned_empty

Solution = namedtuple("Solution", "right left decrease iterations solved indefinite")

cdef enum:
    # Multiply-adds between two looks at the clock and at Ctrl-C: some tens of milliseconds.
    WORK_BETWEEN_CHECKS = 100_000_000

cdef enum Progress:
    RUNNING
    SOLVED
    INDEFINITE


cdef struct Iterate:
    char *x
    char *left_x
    char *residual
    char *direction
    char *product  # also holds the preconditioned residual, once the product is spent
    double energy  # residual · preconditioned residual
    double goal, decrease


cdef class ReducedSystem:
    """The reduced matrix at (left, right), in their precision.

    `row_blocks` holds the G_i. `curvature` is w e in float32, by rows and by columns.
    """

    cdef const rlm_kernels *kernels
    cdef Pattern by_row, by_col
    cdef Blocks row_blocks, col_blocks
    cdef DampedCholesky whole  # the preconditioner, if `col_blocks` is None
    cdef double[::1] packed
    cdef rlm_sweep row_job, col_job
    cdef object left, right, follow, shift_array, line_scale_array, curvature
    cdef const double *shift
    cdef const double *line_scale
    cdef int64_t stride, row_bytes

    def __init__(self, Pattern by_row, Pattern by_col, left, right, Blocks row_blocks, shift,
                 line_scale=None, curvature=(None, None)):
        self.kernels = kernels_for(right)
        self.by_row, self.by_col, self.left, self.right = by_row, by_col, left, right
        self.row_blocks = self.matching(row_blocks, by_row)
        self.curvature, self.line_scale_array = curvature, line_scale
        self.stride = right.shape[1]
        self.row_bytes = self.stride * right.itemsize
        self.shift_array = np.zeros(self.stride)
        self.shift_array[:len(shift)] = shift
        self.shift = <double *>address(self.shift_array, np.float64, self.stride)
        self.line_scale = <double *>address(line_scale, np.float64, by_col.lines)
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

    cdef use(self, preconditioner):
        if isinstance(preconditioner, Blocks):
            self.col_blocks = self.matching(preconditioner, self.by_col)
            return
        self.col_blocks, self.whole = None, preconditioner
        if (not self.whole.positive or self.right.dtype != np.float64
                or self.whole.size != self.by_col.lines * self.row_blocks.job.rank):
            raise ValueError("the factorisation belongs to another system or precision")
        self.packed = np.empty(self.whole.size)

    cdef double apply(self, const void *v, void *out) noexcept nogil:
        """Writes the product to `out` and z to `follow`. Returns v · out."""
        cdef double[MAX_CHUNKS] sums
        cdef int64_t lines = self.by_col.lines
        cdef int chunk, chunks = min(<int64_t>MAX_CHUNKS, lines // 64 + 1)
        self.row_job.q = self.col_job.a = v
        self.col_job.out = out
        self.by_row.sweep(self.kernels, &self.row_job)
        self.row_blocks.solve_all(-1, self.row_job.out, self.row_job.out)
        self.by_col.sweep(self.kernels, &self.col_job)
        for chunk in prange(chunks, num_threads=self.by_col.threads, schedule="guided"):
            sums[chunk] = self.kernels.shift(self.shift, self.line_scale, self.stride, v, out,
                                             lines * chunk // chunks, lines * (chunk + 1) // chunks)
        return sum_in_order(sums, chunks)

    def product(self, direction):
        """The product with `direction`, and z."""
        out = aligned_empty(self.by_col.lines, self.stride, self.right.dtype)
        cdef const void *v = factor_address(direction, out, self.by_col.lines)
        cdef void *target = factor_address(out, out, self.by_col.lines)
        with nogil:
            self.apply(v, target)
        return out, self.follow.copy()

    cdef void combine(self, double alpha, const char *x, double beta, char *y,
                      int64_t lines) noexcept nogil:
        cdef int part, parts = self.by_col.threads
        cdef int64_t begin
        for part in prange(parts, num_threads=parts):
            begin = lines * part // parts
            self.kernels.combine(alpha, x + begin * self.row_bytes, beta,
                                 y + begin * self.row_bytes,
                                 (lines * (part + 1) // parts - begin) * self.stride)

    cdef double precondition(self, const char *residual, char *out) noexcept nogil:
        """Returns residual · out."""
        if self.col_blocks is not None:
            return self.col_blocks.solve_all(1, residual, out)
        cdef int64_t rank = self.row_blocks.job.rank, i
        cdef const double *source = <const double *>residual
        cdef double energy = 0
        for i in range(self.whole.size):
            self.packed[i] = source[i // rank * self.stride + i % rank]
        self.whole.substitute(&self.packed[0])
        memset(out, 0, self.by_col.lines * self.row_bytes)
        for i in range(self.whole.size):
            (<double *>out)[i // rank * self.stride + i % rank] = self.packed[i]
            energy += self.packed[i] * source[i // rank * self.stride + i % rank]
        return energy

    cdef double descend(self, Iterate *state, double length, Blocks blocks) noexcept nogil:
        """Moves along the direction and preconditions the new residual, a cached chunk at once."""
        cdef double[MAX_CHUNKS] sums
        cdef int chunk
        cdef int64_t at, count
        if blocks is None:
            self.combine(length, state.direction, 1, state.x, self.by_col.lines)
            self.combine(-length, state.product, 1, state.residual, self.by_col.lines)
            return self.precondition(state.residual, state.product)
        for chunk in prange(blocks.chunks, num_threads=self.by_col.threads, schedule="guided"):
            at = chunk * blocks.chunk * self.row_bytes
            count = min(blocks.chunk, self.by_col.lines - chunk * blocks.chunk) * self.stride
            self.kernels.combine(length, state.direction + at, 1, state.x + at, count)
            self.kernels.combine(-length, state.product + at, 1, state.residual + at, count)
            sums[chunk] = blocks.solve_chunk(chunk, threadid(), 1, state.residual, state.product)
        return sum_in_order(sums, blocks.chunks)

    cdef Progress iterate(self, Iterate *state) noexcept nogil:
        cdef double curvature = self.apply(state.direction, state.product)
        if not curvature > 0:
            return INDEFINITE
        cdef double length = state.energy / curvature, previous = state.energy
        state.decrease += length * state.energy / 2
        self.combine(length, <char *>self.row_job.out, 1, state.left_x, self.by_row.lines)
        state.energy = self.descend(state, length, self.col_blocks)
        if state.energy <= state.goal:
            return SOLVED
        self.combine(1, state.product, state.energy / previous, state.direction, self.by_col.lines)
        return RUNNING

    def solve(self, rhs, preconditioner, double relative, double absolute, int limit,
              double deadline):
        """CG from zero, until the residual's preconditioned norm meets either tolerance.

        It also stops at a direction of negative curvature, after `limit` products, and when
        `perf_counter` passes `deadline`. `rhs` is overwritten.
        """
        cdef Iterate state
        cdef Progress progress = RUNNING
        cdef int iterations = 0, pause
        cdef int64_t m = self.by_row.lines, n = self.by_col.lines
        cdef int between_checks = 1 + WORK_BETWEEN_CHECKS // ((self.by_row.size + m) * self.stride)
        self.use(preconditioner)
        x, left_x, direction, product = (
            aligned_empty(lines, self.stride, self.right.dtype) for lines in (n, m, n, n)
        )
        state.x = <char *>factor_address(x, x, n)
        state.left_x = <char *>factor_address(left_x, x, m)
        state.residual = <char *>factor_address(rhs, x, n)
        state.direction = <char *>factor_address(direction, x, n)
        state.product = <char *>factor_address(product, x, n)
        state.decrease = 0
        with nogil:
            memset(state.x, 0, n * self.row_bytes)
            memset(state.left_x, 0, m * self.row_bytes)
            state.energy = self.precondition(state.residual, state.direction)
        state.goal = max(relative * relative * state.energy, absolute * absolute)
        if state.energy == 0:
            progress = SOLVED
        while progress == RUNNING and iterations < limit:
            pause = min(limit, iterations + between_checks)
            with nogil:
                while progress == RUNNING and iterations < pause:
                    progress = self.iterate(&state)
                    iterations += 1
            PyErr_CheckSignals()
            if perf_counter() > deadline:
                break
        return Solution(x, left_x, state.decrease, iterations, progress == SOLVED,
                        progress == INDEFINITE)
