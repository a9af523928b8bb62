from libc.stdint cimport int8_t, int16_t, int32_t, int64_t, uint64_t


cdef extern from "kernels.h" nogil:
    enum:
        RLM_OVERREAD
        RLM_COARSE_BLOCK
        RLM_GROUP

    ctypedef struct rlm_pattern:
        int64_t lines
        int64_t panels
        const int64_t *starts
        const int32_t *index
        const double *weights
        const float *singles
        double origin
        double factor
        bint of_clicks
        int ways

    ctypedef enum rlm_phase:
        RLM_WHOLE
        RLM_GATHER
        RLM_FINISH

    ctypedef enum rlm_mode:
        RLM_SPREAD
        RLM_RESIDUAL
        RLM_CROSS
        RLM_TANGENT

    ctypedef struct rlm_sweep:
        rlm_mode mode
        int stride
        const void *a
        const void *b
        const void *p
        const void *q
        const double *values
        const float *curvature
        double *samples
        float *weighted
        void *out
        int adds

    ctypedef struct rlm_blocks:
        int rank
        int stride
        const void *p
        const double *shift
        int frozen
        const double *line_weights
        const double *metric
        double guard
        void *factors
        const double *values
        void *fitted
        rlm_phase phase
        void *sums
        const rlm_pattern *further
        const double *further_values
        const double *counts

    ctypedef struct rlm_refit:
        int stride
        const void *columns
        const double *line_weights
        const double *mass
        void *x
        void *residual
        void *direction
        void *product

    ctypedef struct rlm_draw:
        int rank
        int stride
        const void *p
        const void *scales
        const double *values
        const double *precisions
        const void *prior
        const void *pull
        double relax
        uint64_t key
        void *own
        void *mean
        double *squares

    ctypedef struct rlm_inference:
        int rank
        int stride
        int packed_stride
        int frozen
        const double *precisions
        const double *shift
        const double *line_weights
        const double *offset_means
        void *mean
        void *moments
        void *variances
        double *volumes
        double *squares

    ctypedef struct rlm_kernels:
        double (*sweep)(
            const rlm_pattern *, const rlm_sweep *, int64_t, int64_t, int64_t
        ) noexcept nogil
        double (*factor)(
            const rlm_pattern *, const rlm_blocks *, int64_t, int64_t, void *, double *
        ) noexcept nogil
        double (*solve)(
            const void *, int, int, double, const void *, void *, int64_t, int64_t, void *
        ) noexcept nogil
        double (*refit)(const rlm_refit *, int, int64_t, int64_t) noexcept nogil
        void (*combine)(double, const void *, double, void *, int64_t) noexcept nogil
        double (*shift)(
            const double *, const double *, int, const void *, void *, int64_t, int64_t
        ) noexcept nogil
        void (*scatter)(
            const double *, const int64_t *, int64_t, const void *, int, void *
        ) noexcept nogil
        void (*draw)(const rlm_pattern *, const rlm_draw *, int64_t, int64_t, void *) noexcept nogil
        void (*infer)(const rlm_inference *, int64_t, int64_t, void *) noexcept nogil
        void (*coarse_products)(
            const int8_t *, const int16_t *, int64_t, int64_t, int32_t *
        ) noexcept nogil
        double (*product_sweep)(
            const rlm_pattern *, const rlm_sweep *, int64_t, int64_t, void *
        ) noexcept nogil
        int lanes

    int64_t rlm_scratch_bytes(int64_t stride)

    ctypedef enum rlm_path:
        RLM_PORTABLE
        RLM_AVX2
        RLM_AVX512

    rlm_path rlm_best_path()
    int64_t rlm_panel_bytes()
    const rlm_kernels *rlm_variant(rlm_path path, int item_bytes, int stride)
