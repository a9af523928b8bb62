"""The damped solve (H + diag(damping)) x = b, by LAPACK's Cholesky factorisation."""

import numpy as np

from libc.stdint cimport int64_t

from rlm._core.blas cimport potrf, trsv
from rlm._core.dispatch cimport address

# SciPy's LAPACK may index with 32-bit integers.
MAX_SIZE = 46340


cdef class DampedCholesky:
    """Reads the upper triangle of `matrix`. `positive` is false if the factorisation broke down."""

    def __init__(self, matrix, damping, bint overwrite=False):
        if not 0 < len(matrix) <= MAX_SIZE:
            raise ValueError(f"a dense system needs 1 to {MAX_SIZE} unknowns, not {len(matrix)}")
        self.size = len(matrix)
        self.storage = matrix if overwrite else np.array(matrix, np.float64, order="C")
        self.factor = <double *>address(self.storage, np.float64, <int64_t>self.size * self.size)
        self.storage.reshape(-1)[::self.size + 1] += damping
        with nogil:
            self.positive = potrf(self.size, self.factor, self.size)

    cdef void substitute(self, double *x) noexcept nogil:
        trsv("LNN", self.size, self.factor, x)
        trsv("LTN", self.size, self.factor, x)

    def solve(self, rhs):
        if not self.positive:
            raise np.linalg.LinAlgError("the damped matrix is not positive definite")
        result = np.array(rhs, np.float64, order="C")
        cdef double *x = <double *>address(result, np.float64, self.size)
        with nogil:
            self.substitute(x)
        return result
