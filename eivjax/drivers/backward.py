"""The backward pass over the segments, each of which is filtered again."""

from collections.abc import Callable
from functools import partial

import numpy as np
from jax import Array

from eivjax.discrete import score
from eivjax.discrete.diffuse import Entry
from eivjax.discrete.elimination_smoother import no_information
from eivjax.discrete.passes import Passes, Request
from eivjax.discrete.score import Derivatives
from eivjax.drivers import constants, eliminations, lanes, sequential
from eivjax.drivers.data import (
    Later,
    Segment,
    Smoothed,
    repeated,
)
from eivjax.drivers.job import Job, lacks_constants, over_segments, segment_of, solve
from eivjax.drivers.rows import put_rows, with_rows
from eivjax.numerics.backend import (
    shortcut,
    xp,
)
from eivjax.numerics.lanes import from_lanes, times, to_lanes
from eivjax.numerics.literals import TRUE


def smooth_segments(
    job: Job, results: Passes, moved: Array, determined: Array, kept: tuple
) -> tuple[Array, Passes]:
    """The backward pass, with the constants at their final estimate.

    The regressors become the columns of a root of that estimate's covariance, so that each adds
    its outer product to the covariances.
    """
    request, schedule, final = job.request, job.schedule, results.final
    sizes, (groups, records, _) = request.sizes, moved.shape
    posterior = constants.posterior_of(final.constants) if request.may_have_constants else None
    root = (
        determined
        if request.differentiates or not posterior
        else from_lanes(posterior.T[..., 0, :])
    )
    root = root.swapaxes(1, 2)
    fallback: Callable = partial(sequential.smooth, request=request)
    if schedule.fallback == "eliminations":
        fallback = partial(eliminations.smooth, request=request, keeps=schedule.keeps)

    def smooth_segment(state: tuple[Later, Passes, Array], given: tuple) -> tuple[tuple, None]:
        (later, results, holds), (span, (belief, moved_before)) = state, given
        segment, shift = (
            segment_of(job, span, belief),
            moved - moved_before + final.constants.estimate,
        )
        segment = segment._replace(entry=Entry(job.reference, shift, root))
        belief = constants.shifted(belief, shift)
        regressors = from_lanes(times(*to_lanes((root, belief.constants.regressors))))
        belief = belief._replace(constants=belief.constants._replace(regressors=regressors))
        trial = partial(lanes.smooth, segment, belief, later, request, schedule)
        holds_too, done = solve(job, trial, fallback, segment, belief, later)
        real = np.arange(schedule.length, dtype=np.uint32) < span[1] - span[0]
        put = partial(put_rows, first=span[0], real=real)

        def widened() -> dict[str, Array]:
            assert done.covs and posterior
            ST = done.regressors[..., : sizes.stacked].transpose(3, 1, 2, 0)
            return constants.widened(done.covs, ST, posterior, sizes)

        if request.smooth:
            is_plain = ~segment.has_constants[0] if done.covs and posterior else TRUE
            covs = shortcut(is_plain, lambda: done.covs, widened)
            results = with_rows(results, done.rows, covs, sizes, put)
        if request.differentiates:
            results = _with_derivatives(results, done, segment, request, put)
        return (done.earlier, results, holds & holds_too), None

    dtype = moved.dtype
    evidence = tuple(xp.zeros((groups, k, request.evidence), dtype) for k in (records, sizes.n))
    nothing = repeated(no_information(sizes.n, dtype), groups)
    end = Later(nothing, (evidence[0], evidence[1]), final.uncertainty), results, TRUE
    (first, results, holds), _ = over_segments(smooth_segment, end, kept, reverse=True)
    if results.of_cost and results.of_norm:
        a, slopes = (block[..., : sizes.n] for block in first.evidence)
        N = first.information.N - xp.einsum("gki,gkj->gij", slopes, slopes)
        results = results._replace(
            of_cost=results.of_cost._replace(start=a), of_norm=results.of_norm._replace(start=N)
        )
    return holds, results


def _with_derivatives(
    results: Passes, done: Smoothed, segment: Segment, request: Request, put: Callable
) -> Passes:
    """Add a segment's terms of `score.py`. The regressors' terms belong to the determinant."""
    assert results.of_cost and results.of_norm and done.determinant is not None
    sizes, stages, stage = request.sizes, segment.stages.rows.shape[1], segment.stage[0]
    channels, first = sizes.r + sizes.m, sizes.stacked * request.smooth
    a, s = score.cost_factors(done.rows[..., first:], sizes)
    slopes, others = score.cost_factors(done.regressors[..., first:], sizes)
    plain = done.determinant
    determinant = shortcut(
        lacks_constants(segment, request),
        lambda: plain,
        lambda: plain + xp.einsum("gkti,gktj->gtij", slopes, others),
    )
    if stages > 2:
        of_cost = put(results.of_cost.stages, a[..., :, None] * s[..., None, :])
        of_norm = put(results.of_norm.stages, determinant[:, None])
    else:
        own = [(stage == index)[:, None] if stages > 1 else True for index in range(stages)]
        sums = [xp.matmul(xp.where(at, a, 0).swapaxes(2, 3), s) for at in own]
        of_cost = results.of_cost.stages + xp.stack(sums, axis=2)
        sums = [xp.sum(xp.where(xp.expand_dims(at, -1), determinant, 0), axis=1) for at in own]
        of_norm = results.of_norm.stages + xp.stack(sums, axis=1)[:, None]
    by_data = precisions = None
    if request.data:
        by_data = put(results.of_cost.data, -a[..., :channels])
        variances = -xp.diagonal(determinant, axis1=2, axis2=3)[:, None, :, :channels]
        precisions = put(results.of_norm.data, variances)
    return results._replace(
        of_cost=Derivatives(of_cost, results.of_cost.start, by_data),
        of_norm=Derivatives(of_norm, results.of_norm.start, precisions),
    )
