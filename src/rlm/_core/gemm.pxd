from scipy.linalg.cython_blas cimport dgemm, sgemm


cdef inline void gemm(bint single, char *form, int m, int n, int k, void *a, int lda, void *b,
                      int ldb, bint accumulate, void *c, int ldc) noexcept nogil:
    """Column-major c (+)= a b, with b transposed if `form` is "T"."""
    cdef float one32 = 1, beta32 = accumulate
    cdef double one = 1, beta = accumulate
    if single:
        sgemm("N", form, &m, &n, &k, &one32, <float *>a, &lda, <float *>b, &ldb, &beta32,
              <float *>c, &ldc)
    else:
        dgemm("N", form, &m, &n, &k, &one, <double *>a, &lda, <double *>b, &ldb, &beta,
              <double *>c, &ldc)
