"""Preconditioned conjugate gradients on the reduced system, truncated at a radius.

The radius is in the preconditioner's norm, which follows from recurrences (Steihaug, SINUM 1983).
"""

from collections import namedtuple
from time import perf_counter

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport isfinite, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

from rlm._core.blocks cimport Blocks
from rlm._core.cholesky cimport DampedCholesky
from rlm._core.chunks cimport WORK_BETWEEN_CHECKS
from rlm._core.dispatch cimport factor_address
from rlm._core.gauge cimport Gauge
from rlm._core.kernels cimport rlm_kernels
from rlm._core.reduced cimport ReducedSystem
from rlm._core.rlm_pool cimport for_ranges

from rlm._core.memory import aligned_empty

Solution = namedtuple("Solution", "right left decrease norm iterations solved at_boundary")

cdef enum Progress:
    RUNNING
    SOLVED
    AT_BOUNDARY
    BROKE_DOWN


cdef struct Combination:
    const rlm_kernels *kernels
    double alpha, beta
    const char *x
    char *y
    int64_t stride, row_bytes


cdef void combine_lines(void *context, int64_t begin, int64_t end, int thread) noexcept nogil:
    cdef Combination *job = <Combination *>context
    job.kernels.combine(job.alpha, job.x + begin * job.row_bytes, job.beta,
                        job.y + begin * job.row_bytes, (end - begin) * job.stride)


cdef class ConjugateGradients:
    """Starts from zero, and overwrites `rhs`. With a `gauge`, it searches off those directions.

    A whole factorisation may be of a point whose R has since become R `turn`.
    `energy` is the residual's squared norm in the inverse of the preconditioner.
    """

    cdef ReducedSystem system
    cdef Blocks blocks
    cdef DampedCholesky whole  # the preconditioner, if `blocks` is None
    cdef Gauge gauge
    cdef double[::1] packed
    cdef const double[:, ::1] turn
    cdef object arrays
    cdef char *x
    cdef char *left_x
    cdef char *residual
    cdef char *direction
    cdef char *product  # also holds the preconditioned residual, once the product is spent
    cdef int64_t lines
    cdef readonly double energy
    cdef double decrease, x_x, x_direction, direction_direction

    def __init__(self, ReducedSystem system, preconditioner, rhs, Gauge gauge=None, turn=None):
        cdef int64_t m = system.by_row.lines, n = system.by_col.lines
        self.system, self.gauge, self.lines = system, gauge, n
        if isinstance(preconditioner, Blocks):
            self.blocks = system.matching(preconditioner, system.by_col)
        else:
            self.whole = preconditioner
            if (not self.whole.positive or system.right.dtype != np.float64
                    or self.whole.size != n * system.row_blocks.job.rank):
                raise ValueError("the factorisation belongs to another system or precision")
            self.packed, rank = np.empty(self.whole.size), system.row_blocks.job.rank
            self.turn = np.eye(rank) if turn is None else np.array(turn).reshape(rank, rank)
        if gauge is not None:
            factor_address(gauge.basis, system.right, n)
        x, left_x, direction, product = (
            aligned_empty(lines, system.stride, system.right.dtype) for lines in (n, m, n, n)
        )
        self.arrays = x, left_x, direction, product, rhs
        self.x = <char *>factor_address(x, x, n)
        self.left_x = <char *>factor_address(left_x, x, m)
        self.residual = <char *>factor_address(rhs, x, n)
        self.direction = <char *>factor_address(direction, x, n)
        self.product = <char *>factor_address(product, x, n)
        with nogil:
            memset(self.x, 0, n * system.row_bytes)
            memset(self.left_x, 0, m * system.row_bytes)
            self.energy = self.direction_direction = self.precondition(self.direction)

    cdef void combine(self, double alpha, const char *x, double beta, char *y,
                      int64_t lines) noexcept nogil:
        cdef Combination job = Combination(self.system.kernels, alpha, beta, x, y,
                                           self.system.stride, self.system.row_bytes)
        for_ranges(combine_lines, &job, lines, self.system.by_col.threads)

    cdef double solve_whole(self, double *v) noexcept nogil:
        cdef int64_t rank = self.turn.shape[0], stride = self.system.stride, j, a, b
        cdef double energy = 0, total
        for j in range(self.lines):
            for a in range(rank):
                total = 0
                for b in range(rank):
                    total += self.turn[a, b] * v[j * stride + b]
                self.packed[j * rank + a] = total
        self.whole.substitute(&self.packed[0])
        for j in range(self.lines):
            for b in range(rank):
                total = 0
                for a in range(rank):
                    total += self.packed[j * rank + a] * self.turn[a, b]
                energy += v[j * stride + b] * total
                v[j * stride + b] = total
        return energy

    cdef double precondition(self, char *out) except? -1 nogil:
        """Returns the residual's energy."""
        cdef double energy
        if self.gauge is None and self.blocks is not None:
            return self.blocks.solve_all(1, self.residual, out)
        memcpy(out, self.residual, self.lines * self.system.row_bytes)
        if self.gauge is not None:
            self.gauge.remove(out)
        if self.blocks is None:
            energy = self.solve_whole(<double *>out)
        else:
            energy = self.blocks.solve_all(1, out, out)
        if self.gauge is not None:
            self.gauge.remove(out)
        if self.system.by_col.shared:
            with gil:
                energy = self.agree(out, energy)
        return energy

    cdef double agree(self, char *out, double energy) except? -1:
        """On what has been through BLAS."""
        cdef char[::1] data = <char[:self.lines * self.system.row_bytes]>out
        return self.system.by_col.comm.agreed((np.frombuffer(data, np.uint8), energy))[1]

    cdef void advance(self, double length, double curvature) noexcept nogil:
        self.decrease += length * (self.energy - length * curvature / 2)
        self.x_x += length * (2 * self.x_direction + length * self.direction_direction)
        self.x_direction += length * self.direction_direction
        self.combine(length, self.direction, 1, self.x, self.lines)
        self.combine(length, <char *>self.system.row_job.out, 1, self.left_x,
                     self.system.by_row.lines)

    cdef Progress iterate(self, double goal, double radius) except? BROKE_DOWN nogil:
        cdef double curvature = self.system.apply(self.direction, self.product)
        cdef double room = radius * radius - self.x_x, previous = self.energy, length, beta
        if isfinite(room) and isfinite(curvature):
            length = room / (self.x_direction
                             + sqrt(self.x_direction ** 2 + self.direction_direction * room))
            if length * curvature <= self.energy:
                self.advance(length, curvature)
                return AT_BOUNDARY
        if not curvature > 0:
            return BROKE_DOWN
        length = self.energy / curvature
        self.advance(length, curvature)
        self.combine(-length, self.product, 1, self.residual, self.lines)
        self.energy = self.precondition(self.product)
        if self.energy <= goal:
            return SOLVED
        beta = self.energy / previous
        self.combine(1, self.product, beta, self.direction, self.lines)
        self.x_direction *= beta
        self.direction_direction = self.energy + beta * beta * self.direction_direction
        return RUNNING

    def solve(self, double tolerance, double radius, int limit, double deadline):
        """Runs until √energy meets `tolerance`, or the step meets `radius`, which may be infinite.

        It also stops after `limit` products, and when `perf_counter` passes `deadline`.
        """
        cdef Progress progress = SOLVED if self.energy == 0 else RUNNING
        cdef int iterations = 0, pause
        comm, size = self.system.by_row.comm, self.system.by_row.size
        if comm is not None:  # all must pause together
            size = comm.sum(size) // comm.size
        cdef int64_t work = (size + self.lines) * self.system.stride
        if self.blocks is None:
            work += <int64_t>self.whole.size * self.whole.size
        while progress == RUNNING and iterations < limit:
            pause = min(<int64_t>limit, iterations + 1 + WORK_BETWEEN_CHECKS // work)
            with nogil:
                while progress == RUNNING and iterations < pause:
                    progress = self.iterate(tolerance * tolerance, radius)
                    iterations += 1
            PyErr_CheckSignals()
            late = perf_counter() > deadline
            if late if comm is None else comm.any(late):
                break
        return Solution(self.arrays[0], self.arrays[1], self.decrease, sqrt(self.x_x), iterations,
                        progress == SOLVED, progress == AT_BOUNDARY)
