/* The kernels for series on one vector path. The build sets VARIANT. */
#include <string.h>

#include "series.h"

#include "lanes.h"

#include "blocks.h"
#include "bridge.h"
#include "coupling.h"
#include "filter.h"
#include "moments.h"
#include "noise.h"

const rlm_series_kernels VARIANT = {
    whiten, whiten_transposed, colour, lag_moments, moments, weigh, combine,
    subtract_shocks, local_precisions,
    factor_bridge, eliminate, extend,
    spread, gather, factor_blocks, solve_blocks,
};
