/* Chooses among the compiled variants at run time. */
#include "kernels.h"
#include "series/series.h"

extern const rlm_kernels rlm_portable_f32, rlm_portable_f64;
extern const rlm_series_kernels rlm_portable_series;
#ifdef RLM_X86
#include <cpuid.h> /* __builtin_cpu_supports needs a library that clang-cl does not link */

extern const rlm_kernels rlm_avx2_f32, rlm_avx2_f64, rlm_avx512_f32, rlm_avx512_f64;
extern const rlm_kernels rlm_avx512_half_f32;
extern const rlm_series_kernels rlm_avx2_series;
#endif

rlm_path rlm_best_path(void)
{
#ifdef RLM_X86
    /* The registers that the system saves: those of SSE and AVX, and then of AVX-512 too. */
    enum { SAVES_AVX = 0x06, SAVES_AVX512 = 0xE6 };
    const unsigned basic = bit_OSXSAVE | bit_AVX | bit_FMA;
    const unsigned wide = bit_AVX512F | bit_AVX512VL | bit_AVX512DQ;
    unsigned a, b, c, d, saved;
    if (!__get_cpuid(1, &a, &b, &c, &d) || (c & basic) != basic) return RLM_PORTABLE;
    __asm__("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
    if ((saved & SAVES_AVX) != SAVES_AVX) return RLM_PORTABLE;
    if (!__get_cpuid_count(7, 0, &a, &b, &c, &d) || !(b & bit_AVX2)) return RLM_PORTABLE;
#ifdef RLM_EMULATE_AVX512
    return RLM_AVX512;
#endif
    return (b & wide) == wide && (saved & SAVES_AVX512) == SAVES_AVX512 ? RLM_AVX512 : RLM_AVX2;
#endif
    return RLM_PORTABLE;
}

/* Half an L2 cache, except on AMD's processors. Their L3 serves gathers nearly as fast, and the
 * shorter segments of small panels only cost time there. */
int64_t rlm_panel_bytes(void)
{
#ifdef RLM_X86
    unsigned a, b, c, d;
    if (__get_cpuid(0, &a, &b, &c, &d) && b == signature_AMD_ebx) return 8 << 20;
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
    if (path >= RLM_AVX512 && single && row_bytes == 32) return &rlm_avx512_half_f32;
    if (path >= RLM_AVX2 && row_bytes % 32 == 0)
        return single ? &rlm_avx2_f32 : &rlm_avx2_f64;
#endif
    return single ? &rlm_portable_f32 : &rlm_portable_f64;
}

/* A bundle fills one of AVX2's vectors, so wider ones would gain nothing. */
const rlm_series_kernels *rlm_series_variant(rlm_path path)
{
#ifdef RLM_X86
    if (path >= RLM_AVX2) return &rlm_avx2_series;
#endif
    return &rlm_portable_series;
}
