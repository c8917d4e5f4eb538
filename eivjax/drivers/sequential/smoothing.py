"""The backward pass. Either form of a step may follow a textbook step of the forward pass."""

from functools import partial
from typing import NamedTuple

from jax import Array

from eivjax.discrete import maps
from eivjax.discrete.belief import Belief
from eivjax.discrete.elimination_smoother import no_information
from eivjax.discrete.kalman import Gain
from eivjax.discrete.passes import Request
from eivjax.drivers import eliminations
from eivjax.drivers.data import Later, Segment, Smoothed, blank_covariances
from eivjax.drivers.sequential import filtering, runs
from eivjax.drivers.sequential.filtering import Filtering
from eivjax.numerics.backend import cond, entry, fori_loop, read, select, while_loop, write, xp
from eivjax.numerics.literals import FALSE, TRUE, ZERO
from eivjax.numerics.small import is_same_covariance, padded, product


class _Smoothing(NamedTuple):
    """The pass once it has done the sample `at`. The next one's run ends at `last`."""

    at: Array
    last: Array
    later: Later
    rows: Array
    regressor_rows: Array
    per_sample: tuple[dict[str, Array] | None, Array | None]  # covariances and determinants


class _BackwardTrial(NamedTuple):
    """A textbook step without its model, which would be slow to carry through a loop."""

    P: Array
    gain: Gain
    M: Array
    N: Array
    holds: Array
    is_settled: Array


def smooth(segment: Segment, belief: Belief, later: Later, request: Request) -> Smoothed:
    """The forward pass of one group once more, and then the backward one."""
    kept, split = (
        filtering.run(segment, belief, request, keeps=True),
        runs.entry_sample(segment, belief),
    )
    filtered, (as_kernel, _) = kept.done, runs.kernels(segment, request)
    length, dtype = len(segment.seen), segment.measured.dtype

    def leave(later: Later) -> Later:
        means = entry(filtered.rows, split, axis=1), entry(filtered.regressor_rows, split, axis=1)
        return eliminations.leave(later, means, kept.at_entry, kept.entered)

    def smooth_half(half: Array, done: _Smoothing) -> _Smoothing:
        leaves = request.may_have_constants and (half == 1) & (split < segment.length)
        done = done._replace(later=runs.if_so(leaves, leave, done.later))
        stop = xp.where(half == 0, split, ZERO)

        def retreat(done: _Smoothing) -> _Smoothing:
            done = as_kernel(partial(_textbook_samples, segment, request, filtered, stop), done)
            eliminate = partial(as_kernel, partial(_eliminated_run, segment, request, filtered))
            return runs.if_so(done.at > stop, eliminate, done)

        return while_loop(lambda done: done.at > stop, retreat, done)

    determinant = xp.zeros((length, *request.term_shape), dtype) if request.differentiates else None
    start = _Smoothing(
        at=segment.length,
        last=segment.length - 1,
        later=later,
        rows=xp.zeros((len(segment.measured), length, request.backward_width), dtype),
        regressor_rows=xp.zeros((request.sizes.n, length, request.backward_width), dtype),
        per_sample=(blank_covariances(request, length, dtype), determinant),
    )
    halves = partial(fori_loop, ZERO, ZERO + 2, smooth_half)
    done = halves(start) if request.may_have_constants else smooth_half(ZERO + 1, start)
    return Smoothed(done.later, done.rows, done.regressor_rows, *done.per_sample)


def _textbook_samples(
    segment: Segment, request: Request, filtered: Filtering, stop: Array, done: _Smoothing
) -> _Smoothing:
    """Go back for as long as the textbook step holds. All those samples have one basis."""
    assert filtered.runs
    kept, last = filtered.runs, xp.minimum(done.last, len(segment.seen) - 1)
    given = read(kept.before, last)
    model_at, (_, as_kernel) = runs.models(segment, given, request), runs.kernels(segment, request)

    basis = given.basis, given.inverse

    def gains(where: tuple[Array, Array, Array]) -> _BackwardTrial:
        at, last, N = where
        is_textbook, P = read((kept.is_textbook, kept.before.cov), last)
        step = maps.textbook_backward(model_at(at), basis, P, entry(segment.seen, at), N, request)
        is_settled = is_same_covariance(step.N, N, runs.settled_share(P.dtype))
        return _BackwardTrial(P, step.gain, step.M, step.N, is_textbook & step.holds, is_settled)

    def as_step(at: Array, trial: _BackwardTrial) -> maps.TextbookBackward:
        return maps.TextbookBackward(
            model_at(at), basis, trial.P, trial.gain, trial.M, trial.N, trial.holds
        )

    def retreat_once(
        state: tuple[Array, _BackwardTrial, _Smoothing],
    ) -> tuple[Array, _BackwardTrial, _Smoothing]:
        done = state[2]
        at, first = done.at - 1, entry(kept.first, done.last)
        trial = gains((at, done.last, done.later.information.N))
        counts = trial.holds & ~(trial.is_settled & (first < at))
        done = done._replace(last=xp.where(counts & (first == at), at - 1, done.last))
        return (
            counts,
            trial,
            _apply_once(segment, request, filtered, as_step(at, trial), counts, done),
        )

    def retreat(state: tuple[Array, _Smoothing]) -> tuple[Array, _Smoothing]:
        done, P = state[1], given.cov
        if runs.has_few_records(segment, request):
            M = padded(P, request.sizes.m, request.sizes.m)
            start = TRUE, _BackwardTrial(P, runs.no_gain(request, P), M, P, FALSE, FALSE), done
            _, trial, done = while_loop(lambda s: s[0] & (s[2].at > stop), retreat_once, start)
        else:
            trial = as_kernel(gains, (done.at - 1, done.last, done.later.information.N))

        def one_run(done: _Smoothing) -> _Smoothing:
            step = as_kernel(lambda where: as_step(*where).as_matrix(request), (done.at - 1, trial))
            first = entry(kept.first, done.last)
            return _apply_to_run(segment, request, filtered, step, first, trial.is_settled, done)

        return trial.holds, runs.if_so(trial.holds & (done.at > stop), one_run, done)

    suits = entry(kept.is_textbook, last) & eliminations.is_on(done.later, given)
    end = while_loop(lambda state: state[0] & (state[1].at > stop), retreat, (suits, done))[1]
    # A textbook step gives no values.
    N = end.later.information.N
    information = select(
        end.at < done.at, no_information(len(N), N.dtype)._replace(N=N), done.later.information
    )
    return end._replace(later=end.later._replace(information=information))


def _apply_once(
    segment: Segment,
    request: Request,
    filtered: Filtering,
    step: maps.TextbookBackward,
    counts: Array,
    done: _Smoothing,
) -> _Smoothing:
    """As in the forward pass."""
    at, n, later = done.at - 1, request.sizes.n, done.later

    def retreat(
        means: Array, measured: Array | None, state: tuple[Array, Array]
    ) -> tuple[Array, Array]:
        evidence, rows = state
        results = step.apply(entry(means, at, 1).T, measured, evidence[:, :n].T, request)
        earlier, *found = (part.T for part in results)
        return padded(earlier, 0, request.evidence - n), runs.with_row(rows, found, at)

    measured = entry(segment.measured, at, 1).T
    evidence, rows = retreat(filtered.rows, measured, (later.evidence[0], done.rows))
    of_constants, regressor_rows = runs.if_so(
        request.may_have_constants and counts & segment.has_constants,
        partial(retreat, filtered.regressor_rows, None),
        (later.evidence[1], done.regressor_rows),
    )
    information = later.information._replace(N=select(counts, step.N, later.information.N))
    evidence = select(counts, evidence, later.evidence[0])
    return done._replace(
        at=select(counts, at, done.at),
        later=Later(information, (evidence, of_constants), later.uncertainty),
        rows=rows,
        regressor_rows=regressor_rows,
        per_sample=write(done.per_sample, step.per_sample(request), at),
    )


def _eliminated_run(
    segment: Segment, request: Request, filtered: Filtering, done: _Smoothing
) -> _Smoothing:
    assert filtered.runs
    run = read(filtered.runs, done.last)

    def gains(where: tuple[Array, Later]) -> tuple[maps.Backward, Array]:
        at, later = where
        stage, seen = runs.stage_at(segment, at), entry(segment.seen, at)
        _, step = maps.eliminated_forward(
            run.before, stage, seen, segment.scales, request, returns=True
        )
        information, change = eliminations.rebased(later, step.after, request, cond)
        back = maps.eliminated_backward(information, step, request)
        known = len(back.matrix) - request.evidence
        matrix = xp.concatenate([back.matrix[:known], product(change, back.matrix[known:])])
        is_same = back.earlier.is_close(later.information, runs.settled_share(matrix.dtype))
        return back._replace(matrix=matrix), is_same & eliminations.is_on(later, run.before)

    step, is_settled = runs.kernels(segment, request)[1](gains, (done.at - 1, done.later))
    done = _apply_to_run(segment, request, filtered, step, run.first, is_settled, done)
    return done._replace(later=done.later._replace(uncertainty=run.before))


def _apply_to_run(
    segment: Segment,
    request: Request,
    filtered: Filtering,
    step: maps.Backward,
    start: Array,
    is_settled: Array,
    done: _Smoothing,
) -> _Smoothing:
    """Apply a step to one sample; or if it has settled, to all that is left of the run."""
    later, width, first = done.later, request.evidence, xp.where(is_settled, start, done.at - 1)
    on_regressors = xp.concatenate(
        [step.matrix[: request.sizes.n], step.matrix[len(step.matrix) - width :]]
    )

    def retreat_records(turn: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (evidence, rows), at = state, done.at - 1 - turn
        found = runs.applied(
            step.matrix, entry(filtered.rows, at, 1), entry(segment.measured, at, 1), evidence
        )
        return found[:, :width], runs.with_row(rows, [found[:, width:]], at)

    def retreat_regressors(turn: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (evidence, rows), at = state, done.at - 1 - turn
        found = runs.applied(on_regressors, entry(filtered.regressor_rows, at, 1), evidence)
        return found[:, :width], runs.with_row(rows, [found[:, width:]], at)

    count = done.at - first
    evidence, rows = fori_loop(ZERO, count, retreat_records, (later.evidence[0], done.rows))
    of_constants, regressor_rows = runs.if_so(
        request.may_have_constants and segment.has_constants,
        partial(fori_loop, ZERO, count, retreat_regressors),
        (later.evidence[1], done.regressor_rows),
    )
    per_sample = step.covs, step.determinant
    if request.spreads or request.differentiates:
        per_sample = runs.filled(done.per_sample, per_sample, first, done.at)
    earlier = Later(step.earlier, (evidence, of_constants), later.uncertainty)
    last = xp.where(first == start, first - 1, done.last)
    return _Smoothing(first, last, earlier, rows, regressor_rows, per_sample)
