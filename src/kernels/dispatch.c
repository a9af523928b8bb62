/* Chooses among the compiled variants at run time. */
#include "kernels.h"

extern const rlm_kernels rlm_portable_f32, rlm_portable_f64;
#ifdef RLM_X86
extern const rlm_kernels rlm_avx2_f32, rlm_avx2_f64, rlm_avx512_f32, rlm_avx512_f64;
#endif

rlm_path rlm_best_path(void)
{
#ifdef RLM_X86
    __builtin_cpu_init();
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
#ifdef RLM_EMULATE_AVX512
        return RLM_AVX512;
#endif
        if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl") &&
            __builtin_cpu_supports("avx512dq"))
            return RLM_AVX512;
        return RLM_AVX2;
    }
#endif
    return RLM_PORTABLE;
}

/* Half an L2 cache, except on AMD's processors. Their L3 serves gathers nearly as fast, and the
 * shorter segments of small panels only cost time there. */
int64_t rlm_panel_bytes(void)
{
#ifdef RLM_X86
    __builtin_cpu_init();
    if (__builtin_cpu_is("amd")) return 8 << 20;
#endif
    return 1 << 19;
}

const rlm_kernels *rlm_variant(rlm_path path, int item_bytes, int stride)
{
    const int single = item_bytes == 4;
#ifdef RLM_X86
    const int64_t row_bytes = (int64_t)item_bytes * stride;
    if (path >= RLM_AVX512 && row_bytes % 64 == 0)
        return single ? &rlm_avx512_f32 : &rlm_avx512_f64;
    if (path >= RLM_AVX2 && row_bytes % 32 == 0)
        return single ? &rlm_avx2_f32 : &rlm_avx2_f64;
#endif
    return single ? &rlm_portable_f32 : &rlm_portable_f64;
}
