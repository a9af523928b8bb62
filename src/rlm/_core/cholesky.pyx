"""The damped solve (H + diag(damping)) x = b, by LAPACK's Cholesky factorisation."""

import numpy as np

from libc.stdint cimport int64_t
from scipy.linalg.cython_blas cimport dtrsv
from scipy.linalg.cython_lapack cimport dpotrf

from rlm._core.dispatch cimport address

# SciPy's LAPACK indexes with 32-bit integers.
MAX_SIZE = 46340


cdef class DampedCholesky:
    """Reads the upper triangle of `matrix`. `positive` is false if the factorisation broke down."""

    def __init__(self, matrix, damping, bint overwrite=False):
        cdef int info = 0
        if not 0 < len(matrix) <= MAX_SIZE:
            raise ValueError(f"a dense system needs 1 to {MAX_SIZE} unknowns, not {len(matrix)}")
        self.size = len(matrix)
        self.storage = matrix if overwrite else np.array(matrix, np.float64, order="C")
        self.factor = <double *>address(self.storage, np.float64, <int64_t>self.size * self.size)
        self.storage.reshape(-1)[::self.size + 1] += damping
        with nogil:
            dpotrf("L", &self.size, self.factor, &self.size, &info)
        self.positive = info == 0

    cdef void substitute(self, double *x) noexcept nogil:
        cdef int one = 1
        dtrsv("L", "N", "N", &self.size, self.factor, &self.size, x, &one)
        dtrsv("L", "T", "N", &self.size, self.factor, &self.size, x, &one)

    def solve(self, rhs):
        if not self.positive:
            raise np.linalg.LinAlgError("the damped matrix is not positive definite")
        result = np.array(rhs, np.float64, order="C")
        cdef double *x = <double *>address(result, np.float64, self.size)
        with nogil:
            self.substitute(x)
        return result
