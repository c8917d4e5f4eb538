"""The passes over whole records, one segment at a time.

The forward pass keeps only the belief at the start of each segment, and the backward pass filters
each segment again. Every segment is first tried in `lanes/`, if the schedule says so. The groups
in which that does not hold go to a driver that always does.
"""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from eivjax.discrete import regression
from eivjax.discrete.belief import Belief
from eivjax.discrete.passes import Passes, Request
from eivjax.drivers import constants, eliminations, lanes, sequential
from eivjax.drivers.backward import smooth_segments
from eivjax.drivers.data import (
    Filtered,
    Records,
    Segment,
    side_by_side,
)
from eivjax.drivers.job import Job, lacks_constants, over_segments, prepare, segment_of, solve
from eivjax.drivers.rows import blank, cropped, put_rows, with_rows
from eivjax.drivers.schedule import Schedule
from eivjax.numerics import loops
from eivjax.numerics.backend import (
    shortcut,
    window,
    with_window,
    xp,
)
from eivjax.numerics.literals import TRUE
from eivjax.numerics.small import padded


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
    done, starts = over_segments(partial(_filter_segment, job), start, spans)
    results, determined = with_constants_integrated(done.results, records.belief, request)
    holds = done.holds
    if request.differentiates or request.smooth and not request.lag:
        holds_too, results = smooth_segments(job, results, done.moved, determined, (spans, starts))
        holds &= holds_too
    return holds, cropped(results, samples, request)


def _filter_segment(
    job: Job, done: _Progress, span: tuple[Array, Array]
) -> tuple[_Progress, tuple]:
    request, belief, first = job.request, done.results.final, span[0]
    segment = segment_of(job, span, belief)
    own = request._replace(lag=0)
    holds, filtered = _forward(job, segment, belief, own)
    after, moved, cost, rows = estimated(filtered, segment, own)
    if request.lag:
        chunks = max(job.schedule.chunks, 1)
        longer = segment_of(job, span, belief, request.lag)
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
        results = with_rows(results, signals, covs, request.sizes, partial(put_rows, first=first))
    results = results._replace(
        log_norm=results.log_norm + filtered.log_norm,
        cost=results.cost + xp.where(has_infinity, np.nan, cost),
        singular=results.singular | filtered.singular,
        final=after,
    )
    return _Progress(results, done.moved + moved, done.holds & holds), (belief, done.moved)


def _forward(
    job: Job, segment: Segment, belief: Belief, request: Request
) -> tuple[Array, Filtered]:
    driver = sequential if job.schedule.fallback == "sequential" else eliminations
    fallback = eliminations.lagged if request.lag else driver.forward
    trial = partial(lanes.forward, segment, belief, request, job.schedule)
    return solve(
        job._replace(request=request), trial, partial(fallback, request=request), segment, belief
    )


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
        done = constants.absorb(filtered, request)
        rows: tuple = innovations, signals, filtered.covs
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

    return shortcut(lacks_constants(segment, request), without, with_constants)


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
