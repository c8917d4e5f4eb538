"""The forward pass."""

from functools import partial
from typing import NamedTuple

import numpy as np
from jax import Array

from eivjax.discrete import diffuse, kalman, maps
from eivjax.discrete.belief import Belief, Constants, Uncertainty
from eivjax.discrete.passes import Request
from eivjax.drivers.data import Filtered, Segment, blank_covariances, repeated
from eivjax.drivers.sequential import runs
from eivjax.drivers.sequential.runs import Run
from eivjax.numerics.backend import entry, fori_loop, select, while_loop, write, xp
from eivjax.numerics.literals import FALSE, TRUE, ZERO
from eivjax.numerics.small import is_same_covariance, product


class Filtering(NamedTuple):
    """The pass before the sample `at`.

    Attributes:
        rows, regressor_rows: As in `Filtered`. If `runs` are kept, they hold each sample's
            coordinates instead.
    """

    at: Array
    uncertainty: Uncertainty
    coordinates: Array
    regressors: Array
    rows: Array
    regressor_rows: Array
    covs: dict[str, Array] | None
    log_norm: Array
    singular: Array
    runs: Run | None


class _Trial(NamedTuple):
    """A textbook step without its model, which would be slow to carry through a loop."""

    following: Array
    gain: kalman.Gain
    holds: Array
    is_settled: Array


class Pass(NamedTuple):
    """A whole pass, with the uncertainty just after the constants entered, and which did."""

    done: Filtering
    constants: Constants
    at_entry: Uncertainty
    entered: Array


def forward(segment: Segment, belief: Belief, request: Request) -> Filtered:
    """The forward pass of one group."""
    done, constants, *_ = run(segment, belief, request, keeps=False)
    belief = Belief(
        done.coordinates, done.uncertainty, constants._replace(regressors=done.regressors)
    )
    return Filtered(belief, done.rows, done.regressor_rows, done.covs, done.log_norm, done.singular)


def run(segment: Segment, belief: Belief, request: Request, keeps: bool) -> Pass:
    """The samples before the constants enter, and then those after."""
    sizes, dtype, length = request.sizes, segment.measured.dtype, len(segment.seen)
    width = sizes.n if keeps else sizes.m + sizes.stacked * request.filter
    start = Filtering(
        at=ZERO,
        uncertainty=belief.uncertainty,
        coordinates=belief.coordinates,
        regressors=belief.constants.regressors,
        rows=xp.zeros((len(segment.measured), length, width), dtype),
        regressor_rows=xp.zeros((sizes.n, length, width if keeps else width + sizes.m + 1), dtype),
        covs=blank_covariances(request, length, dtype) if request.filter else None,
        log_norm=xp.zeros((), dtype),
        singular=FALSE,
        runs=repeated(Run(belief.uncertainty, ZERO, FALSE), length, xp.zeros_like)
        if keeps
        else None,
    )
    split, (as_kernel, _) = runs.entry_sample(segment, belief), runs.kernels(segment, request)

    def filter_half(half: Array, state: Pass) -> Pass:
        enters = request.may_have_constants and (half == 1) & (split < segment.length)
        state = runs.if_so(enters, partial(_enter, segment), state)
        stop = xp.where(half == 0, split, segment.length)

        # Two kernels compile much sooner than one that holds both forms of the step.
        def advance(done: Filtering) -> Filtering:
            done = as_kernel(partial(_textbook_samples, segment, request, stop), done)
            eliminate = partial(as_kernel, partial(_eliminated_run, segment, request, stop))
            return runs.if_so(done.at < stop, eliminate, done)

        return state._replace(done=while_loop(lambda done: done.at < stop, advance, state.done))

    nothing_entered = Pass(start, belief.constants, belief.uncertainty, xp.zeros(sizes.n, bool))
    if not request.may_have_constants:
        return filter_half(ZERO + 1, nothing_entered)
    return fori_loop(ZERO, ZERO + 2, filter_half, nothing_entered)


def _enter(segment: Segment, state: Pass) -> Pass:
    done = state.done
    given = Belief(
        done.coordinates, done.uncertainty, state.constants._replace(regressors=done.regressors)
    )
    belief, entered, log_norm = diffuse.enter(given, xp.array(True), segment.entry)
    done = done._replace(
        uncertainty=belief.uncertainty,
        coordinates=belief.coordinates,
        regressors=belief.constants.regressors,
        log_norm=done.log_norm + log_norm,
    )
    return Pass(done, belief.constants, belief.uncertainty, entered)


def _textbook_samples(
    segment: Segment, request: Request, stop: Array, done: Filtering
) -> Filtering:
    """Go on for as long as the textbook step holds."""
    given = done.uncertainty
    bounds = segment.bounds.on_coordinates(given.basis)
    model_at, (_, as_kernel) = runs.models(segment, given, request), runs.kernels(segment, request)

    def gains(where: tuple[Array, Array]) -> _Trial:
        at, P = where
        step = maps.textbook_forward(model_at(at), P, entry(segment.seen, at), bounds, request)
        is_settled = is_same_covariance(step.following, P, runs.settled_share(P.dtype))
        return _Trial(step.following, step.gain, step.holds, is_settled)

    def as_step(at: Array, P: Array, trial: _Trial) -> maps.TextbookForward:
        return maps.TextbookForward(model_at(at), P, trial.following, trial.gain, trial.holds)

    def advance_once(state: tuple[Array, _Trial, Filtering]) -> tuple[Array, _Trial, Filtering]:
        done = state[2]
        where = done.at, done.uncertainty.cov
        trial = gains(where)
        counts = trial.holds & ~(trial.is_settled & entry(segment.repeats, done.at))
        return counts, trial, _apply_once(segment, request, as_step(*where, trial), counts, done)

    def advance(state: tuple[Array, Filtering]) -> tuple[Array, Filtering]:
        done = state[1]
        if runs.has_few_records(segment, request):
            start = TRUE, _Trial(given.cov, runs.no_gain(request, given.cov), FALSE, FALSE), done
            _, trial, done = while_loop(lambda s: s[0] & (s[2].at < stop), advance_once, start)
        else:
            trial = as_kernel(gains, (done.at, done.uncertainty.cov))

        def one_run(done: Filtering) -> Filtering:
            where = done.at, done.uncertainty.cov, trial
            step = as_kernel(lambda where: as_step(*where).as_matrix(given, request), where)
            return _apply_to_run(segment, request, stop, step, TRUE, trial.is_settled, done)

        return trial.holds, runs.if_so(trial.holds & (done.at < stop), one_run, done)

    suits = given.is_plain & xp.all(entry(segment.seen, done.at)[: request.sizes.r])
    return while_loop(lambda state: state[0] & (state[1].at < stop), advance, (suits, done))[1]


def _apply_once(
    segment: Segment, request: Request, step: maps.TextbookForward, counts: Array, done: Filtering
) -> Filtering:
    """For a few records, this takes half the time of making the step's matrix.

    The rows are written even if the step does not count, since another will replace them.
    """
    at, x, m = done.at, done.coordinates, request.sizes.m

    def advance_regressors(state: tuple[Array, Array]) -> tuple[Array, Array]:
        X, rows = state
        following, *found = (part.T for part in step.apply(X.T, None, request))
        terms = product(xp.abs(X), xp.abs(product(step.gain.W, step.model.F[:m]).T))
        found += [xp.zeros_like(terms), xp.sum(terms**2, axis=1, keepdims=True)]
        return following, runs.with_row(rows, [X] if done.runs else found, at)

    results = step.apply(x.T, entry(segment.measured, at, 1).T, request)
    following, *found = (part.T for part in results)
    regressors, regressor_rows = runs.if_so(
        request.may_have_constants and counts & segment.has_constants,
        advance_regressors,
        (done.regressors, done.regressor_rows),
    )
    return done._replace(
        at=at + counts.astype(np.uint32),
        uncertainty=done.uncertainty._replace(cov=select(counts, step.following, step.P)),
        coordinates=select(counts, following, x),
        regressors=regressors,
        rows=runs.with_row(done.rows, [x] if done.runs else found, at),
        regressor_rows=regressor_rows,
        covs=done.covs and write(done.covs, step.covariances(request), at),
        log_norm=done.log_norm + xp.where(counts, kalman.log_norm(step.gain), 0),
        runs=done.runs and write(done.runs, Run(done.uncertainty, at, TRUE), at),
    )


def _eliminated_run(segment: Segment, request: Request, stop: Array, done: Filtering) -> Filtering:
    def gains(where: tuple[Array, Uncertainty]) -> tuple[maps.Forward, Array]:
        at, before = where
        step, _ = maps.eliminated_forward(
            before, runs.stage_at(segment, at), entry(segment.seen, at), segment.scales, request
        )
        return step, step.after.is_close(before, runs.settled_share(before.cov.dtype))

    step, is_settled = runs.kernels(segment, request)[1](gains, (done.at, done.uncertainty))
    return _apply_to_run(segment, request, stop, step, FALSE, is_settled, done)


def _apply_to_run(
    segment: Segment,
    request: Request,
    stop: Array,
    step: maps.Forward,
    is_textbook: Array,
    is_settled: Array,
    done: Filtering,
) -> Filtering:
    """Apply a step to one sample; or if it has settled, for as long as the gaps stay the same."""
    first, before, n = done.at, done.uncertainty, request.sizes.n
    last = while_loop(
        lambda at: is_settled & (at + 1 < stop) & entry(segment.repeats, at),
        lambda at: at + 1,
        first,
    )

    def advance_records(at: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        x, rows = state
        found = runs.applied(step.matrix, x, entry(segment.measured, at, 1))
        return found[:, :n], runs.with_row(rows, [x if done.runs else found[:, n:]], at)

    def advance_regressors(at: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        X, rows = state
        found = maps.regressor_row(X, step, request.sizes)
        return found[:, :n], runs.with_row(rows, [X if done.runs else found[:, n:]], at)

    x, rows = fori_loop(first, last + 1, advance_records, (done.coordinates, done.rows))
    regressors, regressor_rows = runs.if_so(
        request.may_have_constants and segment.has_constants,
        partial(fori_loop, first, last + 1, advance_regressors),
        (done.regressors, done.regressor_rows),
    )
    return Filtering(
        at=last + 1,
        uncertainty=select(is_settled, before, step.after),
        coordinates=x,
        regressors=regressors,
        rows=rows,
        regressor_rows=regressor_rows,
        covs=done.covs and runs.filled(done.covs, step.covs, first, last + 1),
        log_norm=done.log_norm + (last + 1 - first).astype(x.dtype) * step.log_norm,
        singular=done.singular | step.singular,
        runs=done.runs and write(done.runs, Run(before, first, is_textbook), last),
    )
