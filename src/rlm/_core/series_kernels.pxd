from libc.stdint cimport int64_t, uint64_t

from rlm._core.kernels cimport rlm_path


cdef extern from "series/series.h" nogil:
    enum:
        RLM_BUNDLE
        RLM_WIDE_TERM
        RLM_GRAM_BLOCK
        RLM_GRAM_TILE
        RLM_BLOCK_TILE

    ctypedef struct rlm_memory:
        int64_t period
        int64_t span

    ctypedef struct rlm_term:
        int64_t channel
        int64_t lag
        int64_t width

    ctypedef struct rlm_lags:
        int64_t length
        int64_t memory_count
        int64_t stages
        int64_t taps
        const rlm_memory *memories
        const rlm_term *terms
        const int64_t *starts
        const int64_t *term_counts

    ctypedef struct rlm_bridge:
        int64_t length
        float *links
        float *pivots

    ctypedef struct rlm_series_kernels:
        void (*whiten)(
            const rlm_lags *, const float *, const float *, float *, float *
        ) noexcept nogil
        void (*whiten_transposed)(
            const rlm_lags *, const float *, const float *, float *, float *
        ) noexcept nogil
        void (*colour)(const rlm_lags *, const float *, int64_t, float *, float *) noexcept nogil
        void (*lag_moments)(
            const rlm_lags *, const float *, const float *, double *, float *, float *
        ) noexcept nogil
        void (*moments)(
            int64_t, int64_t, const float *, const float *, double *, float *
        ) noexcept nogil
        double (*weigh)(int64_t, const float *, float *) noexcept nogil
        void (*combine)(int64_t, float, const float *, float, float *) noexcept nogil
        void (*subtract_shocks)(int64_t, uint64_t, int64_t, const float *, float *) noexcept nogil
        void (*local_precisions)(
            const rlm_lags *, const float *, const float *, float, float, const float *, float *
        ) noexcept nogil
        void (*factor_bridge)(
            const rlm_lags *, const float *, const float *, const float *, const float *,
            rlm_bridge *, float *, float *
        ) noexcept nogil
        double (*eliminate)(const rlm_bridge *, const float *, float *) noexcept nogil
        void (*extend)(const rlm_bridge *, const float *, float *) noexcept nogil
        void (*spread)(int64_t, int64_t, const float *, const float *, float *) noexcept nogil
        void (*gather)(
            int64_t, int64_t, const float *, int64_t, const float *, int64_t, int64_t, float *,
            int64_t, int64_t
        ) noexcept nogil
        void (*factor_blocks)(int64_t, int64_t, float *, double *) noexcept nogil
        double (*solve_blocks)(int64_t, int64_t, const float *, float *, float *) noexcept nogil

    const rlm_series_kernels *rlm_series_variant(rlm_path path)
