"""The passes over whole records, one segment at a time.

The forward pass keeps the belief at the start of each segment, and the backward pass filters that
segment again. Every segment is first tried in `lanes/`, if the schedule says so. The groups
in which that does not hold go to a driver that always does.
"""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from eivjax.discrete import regression
from eivjax.discrete.belief import Belief
from eivjax.discrete.gramians import FEW_STATES
from eivjax.discrete.passes import Passes, Request
from eivjax.drivers import constants, eliminations, lanes, sequential, windows
from eivjax.drivers.backward import smooth_segments
from eivjax.drivers.data import Filtered, Records, Segment, records_first, side_by_side
from eivjax.drivers.job import (
    LOOKAHEAD,
    Job,
    Start,
    has_constants,
    over_segments,
    prepare,
    segment_of,
    solve,
    workspace_for,
)
from eivjax.drivers.rows import blank, cropped, put_rows, with_rows
from eivjax.drivers.schedule import Part, Schedule, around_gaps
from eivjax.numerics import loops
from eivjax.numerics.backend import on_host, shortcut, update_if, window, xp
from eivjax.numerics.literals import TRUE


class _Progress(NamedTuple):
    """The forward pass so far. `moved` is the sum of `Absorbed.moved`."""

    results: Passes
    moved: Array
    holds: Array
    workspace: object = None


def run(records: Records, request: Request, schedule: Schedule) -> tuple[Array, Passes]:
    """Whether the results hold, as they always do with a fallback; and the results."""
    samples, parts = records.y.shape[2], _parts(records, request, schedule)
    reach = max(part.first + part.schedule.length for part in parts) + request.lag
    job = prepare(records, request, schedule, reach)
    returns = request.differentiates or request.smooth and not request.lag

    moved = xp.zeros_like(records.belief.coordinates)
    done, starts = _Progress(blank(job.records, request), moved, TRUE), []
    for part in parts:
        part_job, spans = job._replace(schedule=part.schedule), part.spans()
        keeps = (
            returns
            and _tape_keeps_digits(job)
            and part.keeps_tape(request.sizes.n, records.y.shape[1])
        )
        workspace = None if keeps else workspace_for(part_job, spans, sequential.forward_workspace)
        done = done._replace(workspace=workspace)
        done, found = over_segments(partial(_filter_segment, part_job, keeps), done, spans)
        starts.append((part_job, found))
    results, determined = with_constants_integrated(done.results, records.belief, request)
    holds = done.holds
    if returns:
        holds_too, results = smooth_segments(starts, results, done.moved, determined)
        holds &= holds_too
    return holds, cropped(results, samples, request)


def _tape_keeps_digits(job: Job) -> bool:
    """Whether the smoother may combine the stored regressors, instead of filtering them again.

    A barely observed constant is a combination that cancels almost down to the threshold of
    `regression.py`. In float32 the rounding of each stored row is not far below that.
    """
    may_be_faint = job.request.may_have_constants and job.request.sizes.n > FEW_STATES
    return not may_be_faint or job.records.y.dtype == np.float64


def _parts(records: Records, request: Request, schedule: Schedule) -> list[Part]:
    """The whole record; or on the host, stretches with and without samples to eliminate."""
    if not (on_host() and schedule.fallback):
        return [Part(0, records.y.shape[2] - request.lag, schedule)]
    u, y = np.asarray(records.u[:, 0]), np.asarray(records.y[:, 0])
    is_hard = np.asarray(np.isnan(u).any(axis=2))
    unmeasured = np.logical_and.accumulate(np.isnan(y).all(axis=2), axis=1)
    is_unknown = records.belief.uncertainty.unknown.any(axis=1, keepdims=True)
    is_hard[:, LOOKAHEAD:] |= unmeasured[:, LOOKAHEAD:] & is_unknown
    return around_gaps(schedule, np.asarray(is_hard.any(axis=0)), request, len(records.y))


def _filter_segment(
    job: Job, keeps: bool, done: _Progress, span: tuple[Array, Array]
) -> tuple[_Progress, Start]:
    """Filter one segment, and add its rows and its totals to the results."""
    request, belief, first = job.request, done.results.final, span[0]
    segment = segment_of(job, span, belief)
    unlagged = request._replace(lag=0)
    holds, filtered = _forward(
        job._replace(request=unlagged), segment, belief, done.workspace, keeps
    )
    found, length = estimated(filtered, segment, unlagged), job.schedule.length
    innovations, rows, covs = found.rows[:, :, : unlagged.sizes.m], found.rows, found.covs
    if request.lag:
        longer = segment_of(job, span, belief, request.lag)
        holds_too, lagged = windows.lagged(job, longer, belief)
        revised = estimated(lagged, longer, request)
        rows = revised.rows[:, :length]
        covs = jax.tree.map(lambda a: a[:, :length], revised.covs)
        holds &= holds_too

    results, cost = done.results, found.cost
    if not job.schedule.is_sequential:
        for signal in (job.records.u, job.records.y):
            has_infinity = xp.isinf(window(signal, first, length, axis=2)).any(axis=(2, 3))
            cost = xp.where(has_infinity, np.nan, cost)
    if results.innovations is not None:
        seen = segment.seen[:, :, request.sizes.r :, None]
        innovations = records_first(xp.where(seen, innovations, np.nan))
        results = results._replace(innovations=put_rows(results.innovations, innovations, first))
    if request.filter or request.lag:
        signals = rows[:, :, unlagged.sizes.m :]
        results = with_rows(results, signals, covs, request.sizes, partial(put_rows, first=first))
    results = results._replace(
        log_norm=results.log_norm + filtered.log_norm,
        cost=results.cost + cost,
        singular=results.singular | filtered.singular,
        final=found.belief,
    )
    tape, workspace = (filtered.kept, None) if keeps else (None, filtered.kept)
    progress = _Progress(results, done.moved + found.moved, done.holds & holds, workspace)
    return progress, Start(span, belief, done.moved, tape)


def _forward(
    job: Job, segment: Segment, belief: Belief, workspace: object, keeps: bool
) -> tuple[Array, Filtered]:
    trial = partial(lanes.forward, segment, belief, job.request, job.schedule)
    if job.schedule.fallback == "sequential":
        fallback = partial(sequential.forward, request=job.request, keeps=keeps)
        return solve(job, trial, fallback, segment, belief, workspace)
    return solve(job, trial, partial(eliminations.forward, request=job.request), segment, belief)


class _Estimated(NamedTuple):
    """A forward pass with the constants put in. `moved` is that of `Absorbed`."""

    belief: Belief
    moved: Array
    cost: Array
    rows: Array
    covs: dict[str, Array] | None


def estimated(filtered: Filtered, segment: Segment, request: Request) -> _Estimated:
    """Estimate the constants, where there are any, and correct the rows by them."""
    m, sizes, belief = request.sizes.m, request.sizes, filtered.belief

    def with_constants(given: _Estimated) -> _Estimated:
        done = constants.absorb(filtered._replace(rows=given.rows), request)
        rows, covs, signals = given.rows, given.covs, given.rows[:, :, m:]
        if done.running and signals.shape[2]:
            later = np.minimum(np.arange(signals.shape[1]) + request.lag, signals.shape[1] - 1)
            running = jax.tree.map(lambda a: a[..., later, :] if request.lag else a, done.running)
            slopes = filtered.regressors[:, :, m : m + sizes.stacked]
            signals, covs = constants.corrected(signals, slopes, covs, running, sizes)
        if done.innovations is not None:
            rows = xp.concatenate([done.innovations, signals], axis=2)
        return _Estimated(done.belief, done.moved, done.cost, rows, covs)

    cost = xp.sum(filtered.rows[:, :, :m] ** 2, axis=(1, 2))
    plain = _Estimated(
        belief, xp.zeros_like(belief.coordinates), cost, filtered.rows, filtered.covs
    )
    return update_if(has_constants(segment, request), with_constants, plain)


def with_constants_integrated(
    results: Passes, start: Belief, request: Request
) -> tuple[Passes, Array]:
    """The totals with the constants' share, and the second result of `determined_part`."""
    given = results.final.constants

    def integrate() -> tuple[Array, Array]:
        parts = given.root, given.scale, given.metric
        return loops.kernel(lambda: side_by_side(regression.determined_part, *parts))

    is_over = ~start.constants.waiting.any() & (start.constants.regressors == 0).all()
    unchanged = given.log_volume, xp.zeros_like(given.root)
    log_volume, determined = shortcut(
        is_over if request.may_have_constants else TRUE, lambda: unchanged, integrate
    )
    final = results.final._replace(constants=given._replace(log_volume=log_volume))
    log_norm = results.log_norm + (log_volume - given.log_volume)
    return results._replace(log_norm=log_norm, final=final), determined
