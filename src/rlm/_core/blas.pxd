# Column-major, with the arguments of the Fortran routines. Each leaves out the `alpha`, which is 1.

from libc.stdint cimport int64_t


cdef void gemm(bint single, const char *forms, int64_t m, int64_t n, int64_t k, const void *a,
               int64_t lda, const void *b, int64_t ldb, bint accumulate, void *c,
               int64_t ldc) noexcept nogil
cdef void add_gram(bint single, int64_t n, int64_t k, const void *a, int64_t lda, void *c,
                   int64_t ldc) noexcept nogil
cdef void syrk(const char *forms, int64_t n, int64_t k, const double *a, int64_t lda, double *c,
               int64_t ldc) noexcept nogil
cdef void trsm(const char *forms, int64_t m, int64_t n, const double *a, int64_t lda, double *b,
               int64_t ldb) noexcept nogil
cdef void trsv(const char *forms, int64_t n, const double *a, double *x) noexcept nogil
cdef double dot(int64_t n, const double *x, const double *y) noexcept nogil
cdef bint potrf(int64_t n, double *a, int64_t lda) noexcept nogil
