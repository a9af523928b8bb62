"""The likeliest factors and own parts of series with gaps, by conjugate gradients.

A state is a field with the series' own parts e, and then the factors f. It minimises

    ½ Σ precision · innovation²,   subject to   e + W f = values   at the observed cells.

CG keeps to that constraint, since each of its directions does. The preconditioner is the same
problem with autoregressions of order 1. It eliminates each series' gaps exactly, which leaves a
block tridiagonal system in the factors, but for the links across gaps, which it drops.
"""

import numpy as np

from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcpy, memset

from rlm._core.chunks cimport sum_in_order
from rlm._core.dispatch cimport address, series_kernels
from rlm._core.filters cimport Filter
from rlm._core.rlm_pool cimport Task, for_each
from rlm._core.series_kernels cimport (RLM_BLOCK_TILE, RLM_BUNDLE, RLM_GRAM_BLOCK, rlm_bridge,
                                       rlm_lags, rlm_series_kernels)

from rlm._core.filters import empty_field, padded_side, symmetric
from rlm._core.memory import aligned_empty


cdef enum:
    TIMES_A_CHUNK = 128

cdef struct Job:
    const rlm_series_kernels *kernels
    const rlm_lags *lags
    int64_t length, size  # a bundle's times, and its numbers
    int64_t series, bundles  # the first `series` bundles are own parts
    int64_t rank, side, lanes  # the factors; as padded in their blocks; as padded in their bundles
    const float *coefficients
    const float *precisions
    const float *slopes
    const float *scales
    const float *gaps  # a field with NaN in the gaps
    const float *loadings  # (series, lanes) vectors
    const float *mixing  # for `gather`
    float *links
    float *pivots
    float *blocks
    const float *values
    float *factor_step  # the factors' part of the preconditioned residual
    uint64_t key  # of a draw's noise, or 0
    float *state
    float *residual
    float *direction
    float *product
    float step
    double *energies  # one a bundle
    double *grams
    int64_t gram_size
    float *scratch  # `room` numbers a thread
    int64_t room


cdef inline rlm_bridge bridge_of(Job *job, int64_t bundle) noexcept nogil:
    return rlm_bridge(job.length, job.links + bundle * job.size, job.pivots + bundle * job.size)


cdef inline const float *taps_of(Job *job, int64_t bundle) noexcept nogil:
    return job.coefficients + bundle * job.lags.stages * job.lags.taps * RLM_BUNDLE


cdef inline void spread(Job *job, int64_t bundle, const float *factors, float *out) noexcept nogil:
    """out = -W f."""
    job.kernels.spread(job.length, job.rank, factors,
                       job.loadings + bundle * job.lanes * RLM_BUNDLE, out)


cdef void factor_bundle(void *context, int64_t bundle, int thread) noexcept nogil:
    """Leaves the precision of the observed cells in `direction` and `product`."""
    cdef Job *job = <Job *>context
    cdef int64_t at = bundle * job.size, stages = bundle * job.lags.stages * RLM_BUNDLE
    cdef rlm_bridge bridge = bridge_of(job, bundle)
    job.kernels.factor_bridge(job.lags, job.slopes + stages, job.scales + stages,
                              job.precisions + at, job.gaps + at if bundle < job.series else NULL,
                              &bridge, job.direction + at, job.product + at)


cdef void form_blocks(void *context, int64_t chunk, int thread) noexcept nogil:
    cdef Job *job = <Job *>context
    cdef int64_t begin = chunk * TIMES_A_CHUNK, last = min(begin + TIMES_A_CHUNK, job.length)
    cdef int64_t size = job.side * job.lanes, outputs = job.rank * job.lanes // RLM_BUNDLE
    cdef int64_t along = 2 * size // RLM_BUNDLE, end, t, k, at
    while begin < last:  # a few blocks at a time, which stay in cache
        end = min(begin + RLM_BUNDLE, last)
        memset(job.blocks + 2 * begin * size, 0, 2 * (end - begin) * size * sizeof(float))
        job.kernels.gather(job.length, job.series, job.direction, outputs, job.mixing, begin, end,
                           job.blocks, 1, along)
        job.kernels.gather(job.length, job.series, job.product, outputs, job.mixing, begin, end,
                           job.blocks + size, 1, along)
        for t in range(begin, end):
            for k in range(job.side):
                at = (job.series + k // RLM_BUNDLE) * job.size + t * RLM_BUNDLE + k % RLM_BUNDLE
                job.blocks[2 * t * size + k * (job.lanes + 1)] += job.direction[at]
                job.blocks[(2 * t + 1) * size + k * (job.lanes + 1)] += job.product[at]
        begin = end


cdef void constrain_bundle(void *context, int64_t bundle, int thread) noexcept nogil:
    """Moves the own parts onto the constraint, and interpolates that move through the gaps."""
    cdef Job *job = <Job *>context
    cdef int64_t at = bundle * job.size
    cdef float *move = job.product + at
    cdef rlm_bridge bridge = bridge_of(job, bundle)
    if bundle < job.series:
        spread(job, bundle, job.state + job.series * job.size, move)
        if job.values:
            job.kernels.combine(job.length, 1, job.values + at, 1, move)
        job.kernels.combine(job.length, -1, job.state + at, 1, move)
        job.kernels.extend(&bridge, NULL, move)
        job.kernels.combine(job.length, 1, move, 1, job.state + at)


cdef void begin_bundle(void *context, int64_t bundle, int thread) noexcept nogil:
    """Leaves the gradient in `product`, so that a step of 1 makes the first residual."""
    cdef Job *job = <Job *>context
    cdef int64_t at = bundle * job.size
    cdef float *state = job.state + at
    cdef float *work = job.scratch + thread * job.room
    constrain_bundle(context, bundle, thread)
    job.kernels.whiten(job.lags, taps_of(job, bundle), state, work, work + job.size)
    if job.key:
        job.kernels.subtract_shocks(job.length, job.key, bundle, job.precisions + at, work)
    job.energies[bundle] = job.kernels.weigh(job.length, job.precisions + at, work)
    job.kernels.whiten_transposed(job.lags, taps_of(job, bundle), work, job.product + at,
                                  work + job.size)
    memset(job.residual + at, 0, job.size * sizeof(float))
    memset(job.direction + at, 0, job.size * sizeof(float))


cdef void step_bundle(void *context, int64_t bundle, int thread) noexcept nogil:
    """Takes the step, and begins to precondition the new residual, in `product`."""
    cdef Job *job = <Job *>context
    cdef int64_t at = bundle * job.size
    cdef rlm_bridge bridge = bridge_of(job, bundle)
    job.kernels.combine(job.length, job.step, job.direction + at, 1, job.state + at)
    job.kernels.combine(job.length, -job.step, job.product + at, 1, job.residual + at)
    if bundle < job.series:
        job.energies[bundle] = job.kernels.eliminate(&bridge, job.residual + at, job.product + at)
    else:
        job.energies[bundle] = 0
        memcpy(job.product + at, job.residual + at, job.size * sizeof(float))


cdef void gather_chunk(void *context, int64_t chunk, int thread) noexcept nogil:
    cdef Job *job = <Job *>context
    cdef int64_t begin = chunk * TIMES_A_CHUNK
    job.kernels.gather(job.length, job.series, job.product, job.bundles - job.series, job.mixing,
                       begin, min(begin + TIMES_A_CHUNK, job.length),
                       job.product + job.series * job.size, job.length, 1)


cdef void turn_bundle(void *context, int64_t bundle, int thread) noexcept nogil:
    """Ends the preconditioning, and finds the new direction and its product with the precision."""
    cdef Job *job = <Job *>context
    cdef int64_t at = bundle * job.size
    cdef float *direction = job.direction + at
    cdef float *work = job.scratch + thread * job.room
    cdef rlm_bridge bridge = bridge_of(job, bundle)
    if bundle < job.series:
        spread(job, bundle, job.factor_step, work)
        job.kernels.extend(&bridge, job.residual + at, work)
        job.kernels.combine(job.length, 1, work, job.step, direction)
    else:
        job.kernels.combine(job.length, 1, job.factor_step + (bundle - job.series) * job.size,
                            job.step, direction)
    job.kernels.whiten(job.lags, taps_of(job, bundle), direction, work, work + job.size)
    job.energies[bundle] = job.kernels.weigh(job.length, job.precisions + at, work)
    job.kernels.whiten_transposed(job.lags, taps_of(job, bundle), work, job.product + at,
                                  work + job.size)


cdef void regress_bundle(void *context, int64_t bundle, int thread) noexcept nogil:
    cdef Job *job = <Job *>context
    cdef int64_t at = bundle * job.size, k, t, lane
    cdef float *work = job.scratch + thread * job.room
    cdef float *columns = work + (1 + job.lags.memory_count) * job.size
    cdef const float *factor
    cdef float value = 1
    cdef rlm_bridge bridge = bridge_of(job, bundle)
    for k in range(job.rank + 1):
        factor = job.state + (job.series + k // RLM_BUNDLE) * job.size + k % RLM_BUNDLE
        for t in range(job.length):
            value = factor[t * RLM_BUNDLE] if k < job.rank else 1
            for lane in range(RLM_BUNDLE):
                work[t * RLM_BUNDLE + lane] = value
        if bundle < job.series:
            job.kernels.extend(&bridge, NULL, work)
        job.kernels.whiten(job.lags, taps_of(job, bundle), work, columns + k * job.size,
                           work + job.size)
    job.kernels.whiten(job.lags, taps_of(job, bundle), job.state + at,
                       columns + (job.rank + 1) * job.size, work + job.size)
    job.kernels.moments(job.length, job.rank + 2, columns, job.precisions + at,
                        job.grams + bundle * job.gram_size, columns + (job.rank + 2) * job.size)


cdef class Smoother:
    """The problem for one set of parameters and gaps. It serves one caller at a time.

    `gaps` is a field of the series alone, with NaN in the gaps, and `loadings` is W. The other
    arrays cover the factors' bundles too. `slopes` and `scales` give the autoregression of order 1
    that stands in for each lane's `coefficients`, in each stage.
    """

    cdef Job job
    cdef int threads
    cdef Filter form
    cdef object kept, mixing

    def __init__(self, Filter form, coefficients, precisions, slopes, scales, loadings, gaps,
                 int threads):
        cdef Job *job = &self.job
        job.kernels, job.lags, job.length = series_kernels(), &form.lags, form.lags.length
        job.size, job.series, job.rank = job.length * RLM_BUNDLE, len(gaps), loadings.shape[1]
        job.side = (job.rank + RLM_BLOCK_TILE - 1) // RLM_BLOCK_TILE * RLM_BLOCK_TILE
        job.lanes = (job.rank + RLM_BUNDLE - 1) // RLM_BUNDLE * RLM_BUNDLE
        job.bundles = job.series + job.lanes // RLM_BUNDLE
        self.form, self.threads = form, threads
        job.coefficients = form.by_stage(coefficients, job.bundles, form.lags.taps)
        job.slopes = form.by_stage(slopes, job.bundles, 1)
        job.scales = form.by_stage(scales, job.bundles, 1)
        job.precisions = form.field(precisions, job.bundles)
        job.gaps = form.field(gaps, job.series)
        fields = [empty_field(job.bundles, job.length) for _ in range(5)]
        job.links = form.field(fields[0], job.bundles)
        job.pivots = form.field(fields[1], job.bundles)
        job.residual = form.field(fields[2], job.bundles)
        job.direction = form.field(fields[3], job.bundles)
        job.product = form.field(fields[4], job.bundles)
        energies = np.zeros(job.bundles)
        job.energies = <double *>address(energies, np.float64, 0)
        blocks = aligned_empty(job.length, 2 * job.side * job.lanes, np.float32)
        job.blocks = <float *>address(blocks, np.float32, 0)
        fields.append(empty_field(job.bundles - job.series, job.length))
        job.factor_step = form.field(fields[5], job.bundles - job.series)

        negated, by_bundle = self.padded(loadings)
        job.loadings = <float *>address(by_bundle, np.float32, 0)
        self.mixing = for_gather(negated)
        self.kept = coefficients, precisions, fields, energies, blocks, by_bundle
        self.factorise(negated)

    cdef tuple padded(self, loadings):
        """-W, with a row for each lane; and the same with a vector for each factor."""
        negated = np.zeros((self.job.series * RLM_BUNDLE, self.job.lanes), np.float32)
        negated[:len(loadings), :self.job.rank] = -loadings
        by_bundle = negated.reshape(self.job.series, RLM_BUNDLE, self.job.lanes).swapaxes(1, 2)
        return negated, by_bundle.copy()

    cdef void factorise(self, negated) except *:
        cdef Job *job = &self.job
        self.run(factor_bundle, 0)
        if job.rank == 0:
            return
        pairs = negated[:, :job.rank, None] * negated[:, None, :]
        pairs = for_gather(pairs.reshape(len(pairs), job.rank * job.lanes))
        job.mixing = <float *>address(pairs, np.float32, 0)
        scratch = np.empty(4 * job.side * job.side)
        cdef double *work = <double *>address(scratch, np.float64, 0)
        with nogil:
            for_each(form_blocks, job, self.chunks(), self.threads)
            job.kernels.factor_blocks(job.length, job.side, job.blocks, work)
        job.mixing = <float *>address(self.mixing, np.float32, 0)

    cdef int64_t chunks(self) noexcept nogil:
        return (self.job.length + TIMES_A_CHUNK - 1) // TIMES_A_CHUNK

    cdef double run(self, Task task, int64_t room) except? -1:
        """On every bundle, with so much scratch a thread. Returns the sum of their energies."""
        cdef int threads = min(self.threads, self.job.bundles)
        scratch = aligned_empty(threads, room, np.float32) if room else None
        self.job.scratch, self.job.room = <float *>address(scratch, np.float32, 0), room
        with nogil:
            for_each(task, &self.job, self.job.bundles, threads)
        return sum_in_order(self.job.energies, self.job.bundles)

    def constrain(self, state, values, loadings):
        """Changes the own parts in `state`, so that it agrees with `values` under new loadings."""
        cdef const float *own_loadings = self.job.loadings
        _, by_bundle = self.padded(loadings)
        self.job.state = self.form.field(state, self.job.bundles)
        self.job.values = self.form.field(values, self.job.series)
        self.job.loadings = <float *>address(by_bundle, np.float32, 0)
        self.run(constrain_bundle, 0)
        self.job.loadings = own_loadings

    def solve(self, state, values, uint64_t key, double tolerance, int most_steps, check):
        """Improves `state` in place. Returns the steps that it took, and whether it converged.

        `values` is a field like `gaps`, or None for zeros. A `key` other than 0 draws the
        innovations' targets from the prior, so that the solution is a draw from the posterior
        (Papandreou and Yuille, 2010). It stops where the preconditioner sees no more than
        `tolerance` of energy to gain. `check` is called before each step, and may raise.
        """
        cdef Job *job = &self.job
        cdef int64_t room = (1 + job.lags.memory_count) * job.size
        cdef double gain, earlier_gain = 0
        cdef int steps = 0
        job.state, job.key = self.form.field(state, job.bundles), key
        job.values = self.form.field(values, job.series)
        self.run(begin_bundle, room)
        job.step = 1
        while True:
            gain = self.run(step_bundle, 0)
            gain += self.solve_for_factors()
            if not gain > tolerance or steps == most_steps:
                return steps, gain <= tolerance
            check()
            job.step = gain / earlier_gain if steps else 0
            job.step = gain / self.run(turn_bundle, room)
            earlier_gain = gain
            steps += 1

    cdef double solve_for_factors(self) except? -1:
        cdef Job *job = &self.job
        cdef float *reduced = job.product + job.series * job.size
        if job.rank == 0:
            return 0
        with nogil:
            for_each(gather_chunk, job, self.chunks(), self.threads)
            memcpy(job.factor_step, reduced, job.length * job.lanes * sizeof(float))
            return job.kernels.solve_blocks(job.length, job.side, job.blocks, job.factor_step,
                                            reduced)

    def moments(self, state):
        """For each lane, the Gram matrix under its precision of the factors, 1, and itself.

        For a series, the factors and the 1 count at its observed cells, and are interpolated
        through its gaps. So what was drawn in the gaps does not hold its loadings back.
        """
        cdef Job *job = &self.job
        cdef int64_t columns = job.rank + 2, side = padded_side(columns)
        grams = np.zeros((job.bundles, side, side, RLM_BUNDLE))
        job.state = self.form.field(state, job.bundles)
        job.grams = <double *>address(grams, np.float64, 0)
        job.gram_size = side * side * RLM_BUNDLE
        self.run(regress_bundle, (1 + job.lags.memory_count + columns) * job.size
                 + side * RLM_GRAM_BLOCK * RLM_BUNDLE)
        return symmetric(grams, columns)


cdef for_gather(mixing):
    """From a row for each series to the order (output vector, series, lane)."""
    vectors = mixing.shape[1] // RLM_BUNDLE
    return mixing.reshape(len(mixing), vectors, RLM_BUNDLE).swapaxes(0, 1).copy()
