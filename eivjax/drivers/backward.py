"""The backward pass over the segments, each of which is filtered again."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from jax import Array

from eivjax.discrete import score
from eivjax.discrete.diffuse import Entry
from eivjax.discrete.elimination_smoother import no_information
from eivjax.discrete.passes import Passes, Request
from eivjax.discrete.regression import Posterior
from eivjax.discrete.score import Derivatives
from eivjax.drivers import constants, eliminations, lanes, sequential
from eivjax.drivers.data import (
    BackwardState,
    Segment,
    Smoothed,
    records_first,
    repeated,
    samples_to_lanes,
)
from eivjax.drivers.job import (
    Job,
    Start,
    has_constants,
    over_segments,
    segment_of,
    solve,
    workspace_for,
)
from eivjax.drivers.rows import put_rows, with_rows
from eivjax.numerics import loops
from eivjax.numerics.backend import update_if, xp
from eivjax.numerics.lanes import from_lanes, times, to_lanes
from eivjax.numerics.literals import TRUE, indices


class _Retreat(NamedTuple):
    """The backward pass so far."""

    later: BackwardState
    results: Passes
    holds: Array
    workspace: object = None


def smooth_segments(
    parts: list[tuple[Job, Start]], results: Passes, moved: Array, determined: Array
) -> tuple[Array, Passes]:
    """The backward pass, with the constants at their final estimate.

    The regressors become the columns of a root of that estimate's covariance, so that each adds
    its outer product to the covariances.
    """
    request, final = parts[0][0].request, results.final
    sizes = request.sizes
    groups, records, _ = moved.shape
    posterior, root = None, determined
    if request.may_have_constants:
        posterior = loops.kernel(lambda: constants.posterior_of(final.constants))
        root = root if request.differentiates else from_lanes(posterior.T[..., 0, :])

    def smooth_segment(job: Job, done: _Retreat, start: Start) -> tuple[_Retreat, None]:
        shift = moved - start.moved + final.constants.estimate
        entry = Entry(job.reference, shift, root.swapaxes(1, 2))
        return _smooth_segment(job, done, start, entry, posterior), None

    evidence = (xp.zeros((groups, k, request.evidence), moved.dtype) for k in (records, sizes.n))
    nothing = repeated(no_information(sizes.n, moved.dtype), groups)
    done = _Retreat(
        BackwardState(nothing, (next(evidence), next(evidence)), final.uncertainty), results, TRUE
    )
    for job, starts in reversed(parts):
        make = sequential.backward_workspace
        done = done._replace(
            workspace=None if starts.tape else workspace_for(job, starts.span, make)
        )
        done, _ = over_segments(partial(smooth_segment, job), done, starts, reverse=True)
    results = done.results
    if results.of_cost and results.of_norm:
        a, slopes = (block[..., : sizes.n] for block in done.later.evidence)
        N = done.later.information.N - xp.einsum("gki,gkj->gij", slopes, slopes)
        results = results._replace(
            of_cost=results.of_cost._replace(start=a), of_norm=results.of_norm._replace(start=N)
        )
    return done.holds, results


def _smooth_segment(
    job: Job, given: _Retreat, start: Start, entry: Entry, posterior: Posterior | None
) -> _Retreat:
    """Smooth one segment, and add its rows or its derivatives to the results."""
    request = job.request
    schedule = job.schedule
    first, stop = start.span
    segment = segment_of(job, start.span, start.belief)._replace(entry=entry)
    belief = constants.shifted(start.belief, entry.shift)
    regressors = from_lanes(times(*to_lanes((entry.regressors, belief.constants.regressors))))
    belief = belief._replace(constants=belief.constants._replace(regressors=regressors))

    arguments: tuple = segment, belief, given.later
    trial = partial(lanes.smooth, segment, belief, given.later, request, schedule)
    fallback: Callable = partial(eliminations.smooth, request=request, keeps=schedule.keeps)
    if schedule.fallback == "sequential":
        fallback = partial(sequential.smooth, request=request)
        arguments += (start.tape or given.workspace,)
    holds, done = solve(job, trial, fallback, *arguments)

    def widened(covs: dict[str, Array]) -> dict[str, Array]:
        assert posterior
        ST = samples_to_lanes(done.regressors[:, :, : request.sizes.stacked])
        return constants.widened(covs, ST, posterior, request.sizes)

    real = indices(schedule.length) < stop - first
    results, put = given.results, partial(put_rows, first=first, real=real)
    if request.smooth:
        covs = done.covs and update_if(has_constants(segment, request), widened, done.covs)
        results = with_rows(results, done.rows, covs, request.sizes, put)
    if request.differentiates:
        results = _with_derivatives(results, done, segment, request, put)
    return _Retreat(done.earlier, results, given.holds & holds, done.kept)


def _with_derivatives(
    results: Passes, done: Smoothed, segment: Segment, request: Request, put: Callable
) -> Passes:
    """Add a segment's terms of `score.py`. The regressors' terms belong to the determinant."""
    assert results.of_cost and results.of_norm and done.determinant is not None
    sizes, stages, stage = request.sizes, segment.stages.rows.shape[1], segment.stage[0]
    channels, first = sizes.r + sizes.m, sizes.stacked * request.smooth
    a, s = score.cost_factors(records_first(done.rows[:, :, first:]), sizes)

    def with_regressors(determinant: Array) -> Array:
        factors = score.cost_factors(records_first(done.regressors[:, :, first:]), sizes)
        return determinant + xp.einsum("gkti,gktj->gtij", *factors)

    determinant = update_if(has_constants(segment, request), with_regressors, done.determinant)
    if stages > 2:
        of_cost = put(results.of_cost.stages, a[..., :, None] * s[..., None, :])
        of_norm = put(results.of_norm.stages, determinant[:, None])
    else:
        of_stage = [(stage == index)[:, None] if stages > 1 else True for index in range(stages)]
        sums = [xp.matmul(xp.where(at, a, 0).swapaxes(2, 3), s) for at in of_stage]
        of_cost = results.of_cost.stages + xp.stack(sums, axis=2)
        sums = [xp.sum(xp.where(xp.expand_dims(at, -1), determinant, 0), axis=1) for at in of_stage]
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
