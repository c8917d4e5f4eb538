"""The passes over whole records, one segment at a time.

The forward pass keeps only the belief at the start of each segment, and the backward pass filters
each segment again. Every segment is first tried in `lanes.py`, if the schedule says so. The groups
in which that does not hold go to a driver that always does.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from eivjax.discrete import composition, diffuse, kalman, regression, score
from eivjax.discrete.belief import Belief
from eivjax.discrete.diffuse import Entry, Reference
from eivjax.discrete.elimination_smoother import no_information
from eivjax.discrete.kalman import Bounds
from eivjax.discrete.passes import Passes, Request
from eivjax.discrete.score import Derivatives
from eivjax.discrete.stages import Sizes, Stages
from eivjax.drivers import constants, eliminations, lanes, sequential
from eivjax.drivers.data import (
    Filtered,
    Later,
    Records,
    Segment,
    Smoothed,
    in_turn,
    repeated,
    side_by_side,
)
from eivjax.drivers.schedule import Schedule
from eivjax.numerics import loops
from eivjax.numerics.backend import (
    cond,
    recomputed,
    scan,
    shortcut,
    stop_gradient,
    window,
    with_window,
    xp,
)
from eivjax.numerics.lanes import from_lanes, times, to_lanes
from eivjax.numerics.literals import FALSE, TRUE
from eivjax.numerics.small import diagonal, padded

T = TypeVar("T")

_LOOKAHEAD = 3  # Regressors may begin so many samples before the first output, and lose nothing.


class Job(NamedTuple):
    """Groups of records, and what all their segments share."""

    records: Records
    request: Request
    schedule: Schedule
    reference: Reference
    bounds: Bounds


class _Progress(NamedTuple):
    """The forward pass so far. `moved` is the sum of `Absorbed.moved`."""

    results: Passes
    moved: Array
    holds: Array


def run(records: Records, request: Request, schedule: Schedule) -> tuple[Array, Passes]:
    """Whether the results hold, as they always do with a fallback; and the results."""
    samples = records.y.shape[2]
    job = prepare(records, request, schedule)
    segments = -(-(samples - request.lag) // schedule.length)
    # The first segment is the short one, so that no window reaches past the end of the arrays.
    spare = segments * schedule.length - (job.records.y.shape[2] - request.lag)
    edges = np.maximum(np.arange(segments + 1) * schedule.length - spare, 0).astype(np.uint32)
    spans = edges[:-1], edges[1:]

    moved = xp.zeros_like(records.belief.coordinates)
    start = _Progress(blank(job.records, request), moved, TRUE)
    done, starts = _over_segments(partial(_filter_segment, job), start, spans)
    results, determined = with_constants_integrated(done.results, records.belief, request)
    holds = done.holds
    if request.differentiates or request.smooth and not request.lag:
        holds_too, results = _smooth(job, results, done.moved, determined, (spans, starts))
        holds &= holds_too
    return holds, _cropped(results, samples, request)


def _over_segments(
    step: Callable[[T, Any], tuple[T, Any]], start: T, xs: Any, reverse: bool = False
) -> tuple[T, Any]:
    """A scan whose gradient keeps nothing of a segment. A single one needs no loop."""
    if len(jax.tree.leaves(xs)[0]) > 1:
        return scan(recomputed(step), start, xs, reverse=reverse)
    end, kept = step(start, jax.tree.map(lambda a: a[0], xs))
    return end, jax.tree.map(lambda a: a[None], kept)


def prepare(records: Records, request: Request, schedule: Schedule) -> Job:
    """Fill short records up to one segment, and work out what depends only on the model."""
    sizes, samples = request.sizes, records.y.shape[2]
    stages, spare = stop_gradient(records.stages), schedule.length + request.lag - samples
    if spare > 0:
        records = records._replace(
            u=padded(records.u, 0, 0, spare), y=padded(records.y, 0, 0, spare)
        )

    def find_reference() -> Reference:
        of_model = partial(diffuse.reference, sizes=sizes, samples=samples)
        return loops.kernel(lambda: side_by_side(of_model, stages))

    flags = xp.zeros((max(map(len, stages)), sizes.n), bool)
    unused = Reference(xp.zeros((*flags.shape, sizes.n), records.y.dtype), flags.any(axis=1), flags)
    is_needed = schedule.chunks > 1 or request.smooths
    is_unused = ~records.belief.constants.waiting.any() if request.may_have_constants else TRUE
    reference, ceiling = (
        shortcut(FALSE if is_needed else is_unused, lambda: unused, find_reference),
        None,
    )
    if request.smooths:  # The smoother could not take up a textbook step that had run away.
        variances = diagonal(to_lanes(reference.cov)).T
        ceiling = xp.where(
            reference.may_grow, variances / np.finfo(variances.dtype).eps ** 0.4, np.inf
        )
    information = None
    # A sequential pass over a small model is quick without this, because it can change its basis.
    if samples > 2 and (schedule.chunks or sizes.n > 6):
        information = loops.kernel(lambda: _most_information(stages, sizes, samples))
    return Job(records, request, schedule, reference, Bounds(information, ceiling))


def _most_information(stages: Stages, sizes: Sizes, samples: int) -> Array:
    """`Bounds.information`. A model that varies in time is judged by a few of its stages."""
    count = stages.rows.shape[1]
    chosen = np.unique(np.linspace(min(count - 1, 1), count - 1, 5).astype(int))
    lanes = jax.tree.map(
        lambda a: xp.stack([a[:, i] for i in chosen]).transpose(2, 3, 0, 1), stages
    )
    return composition.most_information(kalman.equations(lanes, sizes), samples).max(axis=1).T


def segment_of(job: Job, first: Array, stop: Array, belief: Belief, ahead: int = 0) -> Segment:
    """The samples from `first` to `stop`, and so many more."""
    records, sizes, length = job.records, job.request.sizes, job.schedule.length + ahead
    measured = xp.concatenate([window(a, first, length, axis=2) for a in (records.u, records.y)], 3)
    seen = ~xp.isnan(measured).all(axis=1)
    times_of = first + np.arange(length, dtype=np.uint32)
    count = (
        xp.maximum(
            xp.minimum(records.length - np.uint32(job.request.lag), stop) + np.uint32(ahead), first
        )
        - first
    )
    real = times_of < first + count[:, None]

    has_input = seen[..., : sizes.r].all(axis=2)
    is_due = (seen.sum(axis=2) > sizes.r) & real  # More outputs are measured than inputs missing.
    for _ in range(min(_LOOKAHEAD, length - 1)):
        is_due |= has_input & padded(is_due[:, 1:], 0, 1)
    unit = np.eye(sizes.n, dtype=measured.dtype)[None]
    own, stage = belief.constants, xp.minimum(times_of, np.uint32(records.stages.rows.shape[1] - 1))
    repeats = (seen[:, 1:] == seen[:, :-1]).all(axis=2) & (stage[1:] == stage[:-1])
    return Segment(
        stages=records.stages,
        stage=stage[None],
        seen=seen,
        # An infinity goes too, or it would spoil the derivatives that its record shares.
        measured=xp.where(xp.isfinite(measured), measured, 0),
        repeats=padded(repeats, 0, 1),
        count=count,
        is_due=is_due & job.reference.is_regular[:, None],
        entry=Entry(job.reference.cov, xp.zeros_like(belief.coordinates), xp.asarray(unit)),
        bounds=job.bounds,
        has_constants=(own.waiting.any() | (own.regressors != 0).any())[None],
    )


def _solve(
    job: Job, trial: Callable[[], tuple[Array, T]], fallback: Callable[..., T], *groups: object
) -> tuple[Array, T]:
    """The trial's results where they hold. `fallback` takes one group of the other arguments."""
    schedule = job.schedule
    in_order = schedule.fallback == "sequential" and not job.request.lag
    each = in_turn if in_order else side_by_side
    if not schedule.chunks:
        return TRUE, each(fallback, *groups)
    holds, results = trial()
    if schedule.fallback is None:
        return holds.all(), results

    def unless_held(holds: Array, results: T, *own: object) -> T:
        return cond(holds, lambda: results, lambda: fallback(*own))

    def mended() -> T:
        if in_order and len(holds) > 1:
            return in_turn(unless_held, holds, results, *groups)
        return each(fallback, *groups)

    return TRUE, shortcut(holds.all(), lambda: results, mended)


def _forward(
    job: Job, segment: Segment, belief: Belief, request: Request
) -> tuple[Array, Filtered]:
    driver = sequential if job.schedule.fallback == "sequential" else eliminations
    fallback = eliminations.lagged if request.lag else driver.forward
    trial = partial(lanes.forward, segment, belief, request, job.schedule)
    return _solve(
        job._replace(request=request), trial, partial(fallback, request=request), segment, belief
    )


def _filter_segment(
    job: Job, done: _Progress, span: tuple[Array, Array]
) -> tuple[_Progress, tuple]:
    request, belief, first = job.request, done.results.final, span[0]
    segment = segment_of(job, *span, belief)
    own = request._replace(lag=0)
    holds, filtered = _forward(job, segment, belief, own)
    after, moved, cost, rows = estimated(filtered, segment, own)
    if request.lag:
        chunks = max(job.schedule.chunks, 1)
        longer = segment_of(job, *span, belief, request.lag)
        holds_too, lagged = _forward(job, _filled_up(longer, chunks), belief, request)
        *_, (_, signals, covs) = estimated(lagged, longer, request)
        length = job.schedule.length
        rows = rows[0], signals[:, :, :length], jax.tree.map(lambda a: a[:, :length], covs)
        holds &= holds_too

    results, (innovations, signals, covs) = done.results, rows
    has_infinity = xp.zeros(cost.shape, bool)
    for signal in (job.records.u, job.records.y):
        has_infinity |= xp.isinf(window(signal, first, job.schedule.length, axis=2)).any(
            axis=(2, 3)
        )
    if results.innovations is not None:
        innovations = xp.where(segment.seen[:, None, :, request.sizes.r :], innovations, np.nan)
        results = results._replace(
            innovations=with_window(results.innovations, innovations, first, 2)
        )
    if request.filter or request.lag:
        results = _with_rows(results, signals, covs, request.sizes, partial(_put, first=first))
    results = results._replace(
        log_norm=results.log_norm + filtered.log_norm,
        cost=results.cost + xp.where(has_infinity, np.nan, cost),
        singular=results.singular | filtered.singular,
        final=after,
    )
    return _Progress(results, done.moved + moved, done.holds & holds), (belief, done.moved)


def _filled_up(segment: Segment, chunks: int) -> Segment:
    """The segment with a length that the chunks divide."""
    spare = -segment.seen.shape[1] % chunks
    stage, seen, is_due = (
        padded(a, 0, spare) for a in (segment.stage, segment.seen, segment.is_due)
    )
    measured = padded(segment.measured, 0, 0, spare)
    return segment._replace(stage=stage, seen=seen, measured=measured, is_due=is_due)


def estimated(
    filtered: Filtered, segment: Segment, request: Request
) -> tuple[Belief, Array, Array, tuple]:
    """With the constants put in: the belief, `Absorbed.moved`, the cost, and the rows.

    The rows are the innovations, the signals and the covariances.
    """
    m, sizes = request.sizes.m, request.sizes
    innovations, signals, belief = filtered.rows[..., :m], filtered.rows[..., m:], filtered.belief

    def without() -> tuple:
        cost = xp.sum(innovations**2, axis=(2, 3))
        return (
            belief,
            xp.zeros_like(belief.coordinates),
            cost,
            (innovations, signals, filtered.covs),
        )

    def with_constants() -> tuple:
        done, rows = constants.absorb(filtered, request), (innovations, signals, filtered.covs)
        if done.running and signals.shape[-1]:
            later = np.minimum(np.arange(signals.shape[2]) + request.lag, signals.shape[2] - 1)
            running = jax.tree.map(lambda a: a[..., later, :] if request.lag else a, done.running)
            slopes = filtered.regressors[..., m : m + sizes.stacked]
            rows = (
                done.innovations,
                *constants.corrected(signals, slopes, filtered.covs, running, sizes),
            )
        elif done.running:
            rows = done.innovations, *rows[1:]
        return done.belief, done.moved, done.cost, rows

    return shortcut(_lacks_constants(segment, request), without, with_constants)


def _lacks_constants(segment: Segment, request: Request) -> Array:
    return ~segment.has_constants[0] if request.may_have_constants else TRUE


def with_constants_integrated(
    results: Passes, start: Belief, request: Request
) -> tuple[Passes, Array]:
    """The totals with the constants' share, and the second result of `determined_part`."""
    own = results.final.constants

    def integrate() -> tuple[Array, Array]:
        given = own.root, own.scale, own.metric
        return loops.kernel(lambda: side_by_side(regression.determined_part, *given))

    is_over = ~start.constants.waiting.any() & (start.constants.regressors == 0).all()
    unchanged = own.log_volume, xp.zeros_like(own.root)
    log_volume, determined = shortcut(
        is_over if request.may_have_constants else TRUE, lambda: unchanged, integrate
    )
    final = results.final._replace(constants=own._replace(log_volume=log_volume))
    log_norm = results.log_norm + (log_volume - own.log_volume)
    return results._replace(log_norm=log_norm, final=final), determined


def _smooth(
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
            segment_of(job, *span, belief),
            moved - moved_before + final.constants.estimate,
        )
        segment = segment._replace(entry=Entry(job.reference.cov, shift, root))
        belief = constants.shifted(belief, shift)
        regressors = from_lanes(times(*to_lanes((root, belief.constants.regressors))))
        belief = belief._replace(constants=belief.constants._replace(regressors=regressors))
        trial = partial(lanes.smooth, segment, belief, later, request, schedule)
        holds_too, done = _solve(job, trial, fallback, segment, belief, later)
        real = np.arange(schedule.length, dtype=np.uint32) < span[1] - span[0]
        put = partial(_put, first=span[0], real=real)

        def widened() -> dict[str, Array]:
            assert done.covs and posterior
            ST = done.regressors[..., : sizes.stacked].transpose(3, 1, 2, 0)
            return constants.widened(done.covs, ST, posterior, sizes)

        if request.smooth:
            is_plain = ~segment.has_constants[0] if done.covs and posterior else TRUE
            covs = shortcut(is_plain, lambda: done.covs, widened)
            results = _with_rows(results, done.rows, covs, sizes, put)
        if request.differentiates:
            results = _with_derivatives(results, done, segment, request, put)
        return (done.earlier, results, holds & holds_too), None

    dtype = moved.dtype
    evidence = tuple(xp.zeros((groups, k, request.evidence), dtype) for k in (records, sizes.n))
    nothing = repeated(no_information(sizes.n, dtype), groups)
    end = Later(nothing, (evidence[0], evidence[1]), final.uncertainty), results, TRUE
    (first, results, holds), _ = _over_segments(smooth_segment, end, kept, reverse=True)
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
    determinant = shortcut(
        _lacks_constants(segment, request),
        lambda: done.determinant,
        lambda: done.determinant + xp.einsum("gkti,gktj->gtij", slopes, others),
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


def _with_rows(
    results: Passes, signals: Array, covs: dict | None, sizes: Sizes, put: Callable
) -> Passes:
    assert results.means
    means = {name: put(results.means[name], signals[..., at]) for name, at in sizes.signals.items()}
    if results.covs and covs:
        covs = {name: put(results.covs[name], covs[name][:, None]) for name in covs}
    return results._replace(means=means, covs=covs)


def _put(whole: Array, rows: Array, first: Array, real: Array | None = None) -> Array:
    """Write a segment's rows. Those that only fill it up must not replace rows that are done."""
    rows = xp.broadcast_to(rows, (*whole.shape[:2], *rows.shape[2:]))
    if real is not None:
        real = real.reshape(-1, *[1] * (rows.ndim - 3))
        rows = xp.where(real, rows, window(whole, first, rows.shape[2], axis=2))
    return with_window(whole, rows, first, axis=2)


def blank(records: Records, request: Request) -> Passes:
    """Room for the results. What the records of a group share has one place for all of them."""
    sizes, (groups, count, samples, _) = request.sizes, records.y.shape

    def zeros(*shape: int) -> Array:
        return xp.zeros((groups, *shape), records.y.dtype)

    widths = {name: at.stop - at.start for name, at in sizes.signals.items()}
    results = Passes(
        None, None, None, zeros(), zeros(count), xp.zeros(groups, bool), records.belief
    )
    if request.estimates:
        results = results._replace(
            means={name: zeros(count, samples, k) for name, k in widths.items()},
            covs={name: zeros(count, samples, k, k) for name, k in widths.items()}
            if request.covariances
            else None,
            innovations=zeros(count, samples, sizes.m) if request.innovations else None,
        )
    if request.differentiates:
        stages = records.stages.rows.shape[1]
        stages, n = stages if stages <= 2 else samples, sizes.n
        of_cost, of_norm = (
            Derivatives(
                zeros(rows, stages, *request.term_shape),
                zeros(*start),
                zeros(rows, samples, sizes.r + sizes.m) if request.data else None,
            )
            for rows, start in [(count, (count, n)), (1, (n, n))]
        )
        results = results._replace(of_cost=of_cost, of_norm=of_norm)
    return results


def _cropped(results: Passes, samples: int, request: Request) -> Passes:
    """Without the rows that filled a short record up."""

    def crop(tree: T) -> T:
        return jax.tree.map(lambda a: a[:, :, : max(samples, 2) if a.ndim > 4 else samples], tree)

    def derivatives(given: Derivatives | None) -> Derivatives | None:
        return given and given._replace(stages=crop(given.stages), data=crop(given.data))

    rows = jax.tree.map(
        lambda a: a[:, :, :samples], (results.means, results.covs, results.innovations)
    )
    results = results._replace(
        of_cost=derivatives(results.of_cost), of_norm=derivatives(results.of_norm)
    )
    return results._replace(means=rows[0], covs=rows[1], innovations=rows[2])
