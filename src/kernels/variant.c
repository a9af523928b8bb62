/* One precision on one vector path. The build sets VARIANT, REAL_BITS and VECTOR_BYTES,
 * and RLM_WIDE where the kernels of wide.h apply. */
#include "kernels.h"

#include "vector.h"

#include "coarse.h"
#include "dense.h"
#include "factor.h"
#include "draw.h"
#include "infer.h"
#include "refit.h"
#include "sweep.h"

const rlm_kernels VARIANT = {
    sweep, factor, solve, refit, combine, shift, scatter, draw, infer, coarse_products,
    product_sweep, LANES,
};
