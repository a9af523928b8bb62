"""Moves R → R M that L can undo, and so change nothing. Newton's matrix is indefinite there."""

import numpy as np

from cython cimport floating

from rlm._core.blas cimport gemm
from rlm._core.dispatch cimport address, factor_address


cdef void mix(Gauge gauge, const floating *overlap, floating *removal) noexcept nogil:
    cdef int a, b, k = gauge.rank
    for a in range(k):
        for b in range(k):
            removal[a * k + b] = <floating>(gauge.mirrored[a, b] * overlap[b * k + a]
                                            - gauge.direct[a, b] * overlap[a * k + b])


cdef class Gauge:
    """The map v → v − Q (direct ∘ C − mirrored ∘ Cᵀ), where Q is `basis` and C = Qᵀv."""

    def __init__(self, basis, direct, mirrored):
        self.basis, self.direct, self.mirrored = basis, direct, mirrored
        self.lines, self.stride = basis.shape
        self.rank, self.single = len(direct), basis.itemsize == 4
        if self.rank > self.stride or not direct.shape == mirrored.shape == (self.rank, self.rank):
            raise ValueError("the coefficients must be square, and no wider than the basis")
        self.basis_data = <char *>factor_address(basis, basis, self.lines)
        self.small = np.empty((2, self.rank, self.rank), basis.dtype)
        self.overlap = <char *>address(self.small[0], basis.dtype, 0)
        self.removal = <char *>address(self.small[1], basis.dtype, 0)

    cdef void remove(self, void *v) noexcept nogil:
        gemm(self.single, "NT", self.rank, self.rank, self.lines, v, self.stride, self.basis_data,
             self.stride, False, self.overlap, self.rank)
        if self.single:
            mix(self, <const float *>self.overlap, <float *>self.removal)
        else:
            mix(self, <const double *>self.overlap, <double *>self.removal)
        gemm(self.single, "NN", self.rank, self.lines, self.rank, self.removal, self.rank,
             self.basis_data, self.stride, True, v, self.stride)
