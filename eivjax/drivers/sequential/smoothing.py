"""The backward pass. Either form of a step may follow a textbook step of the forward pass."""

from functools import partial
from typing import NamedTuple

from jax import Array

from eivjax.discrete import maps
from eivjax.discrete.belief import Belief
from eivjax.discrete.elimination_smoother import no_information
from eivjax.discrete.passes import Request
from eivjax.drivers import eliminations
from eivjax.drivers.data import Later, Segment, Smoothed, blank_covariances
from eivjax.drivers.sequential import filtering, runs
from eivjax.drivers.sequential.filtering import Filtering
from eivjax.numerics.backend import cond, entry, fori_loop, read, while_loop, write, xp
from eivjax.numerics.literals import ZERO
from eivjax.numerics.small import is_same_covariance, padded, product


class _Smoothing(NamedTuple):
    """The pass once it has done the sample `at`. The next one's run ends at `last`."""

    at: Array
    last: Array
    later: Later
    rows: Array
    regressor_rows: Array
    per_sample: tuple[dict[str, Array] | None, Array | None]  # covariances and determinants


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
        done = done._replace(
            later=runs.if_so((half == 1) & (split < segment.count), leave, done.later)
        )
        stop = xp.where(half == 0, split, ZERO)

        def retreat(done: _Smoothing) -> _Smoothing:
            done = as_kernel(partial(_textbook_samples, segment, request, filtered, stop), done)
            eliminate = partial(as_kernel, partial(_eliminated_run, segment, request, filtered))
            return runs.if_so(done.at > stop, eliminate, done)

        return while_loop(lambda done: done.at > stop, retreat, done)

    determinant = xp.zeros((length, *request.term_shape), dtype) if request.differentiates else None
    start = _Smoothing(
        at=segment.count,
        last=segment.count - 1,
        later=later,
        rows=xp.zeros((len(segment.measured), length, request.backward_width), dtype),
        regressor_rows=xp.zeros((request.sizes.n, length, request.backward_width), dtype),
        per_sample=(blank_covariances(request, length, dtype), determinant),
    )
    done = fori_loop(ZERO, ZERO + 2, smooth_half, start)
    return Smoothed(done.later, done.rows, done.regressor_rows, *done.per_sample)


def _textbook_samples(
    segment: Segment, request: Request, filtered: Filtering, stop: Array, done: _Smoothing
) -> _Smoothing:
    """Go back for as long as the textbook step holds. All those samples have one basis."""
    assert filtered.runs
    kept, last = filtered.runs, xp.minimum(done.last, len(segment.seen) - 1)
    given = read(kept.before, last)
    model_at, (_, as_kernel) = runs.models(segment, given, request), runs.kernels(segment, request)

    def gains(where: tuple[Array, Array, Array]) -> tuple[maps.TextbookBackward, Array]:
        at, P, N = where
        basis, seen = (given.basis, given.inverse), entry(segment.seen, at)
        step = maps.textbook_backward(model_at(at), basis, P, seen, N, request)
        return step, is_same_covariance(step.N, N, runs.settled_share(P.dtype))

    def retreat(state: tuple[Array, _Smoothing]) -> tuple[Array, _Smoothing]:
        done = state[1]
        first, is_textbook, P = read((kept.first, kept.is_textbook, kept.before.cov), done.last)
        step, is_settled = as_kernel(gains, (done.at - 1, P, done.later.information.N))
        holds = is_textbook & step.holds
        as_run = (is_settled & (first + 1 < done.at)) | (not runs.has_few_records(segment, request))

        def one_run(done: _Smoothing) -> _Smoothing:
            matrix = as_kernel(lambda step: step.as_matrix(request), step)
            return _apply_to_run(segment, request, filtered, matrix, first, is_settled, done)

        if runs.has_few_records(segment, request):
            once = partial(_apply_once, segment, request, filtered, step, first)
            done = runs.if_so(holds & ~as_run, once, done)
        return holds, runs.if_so(holds & as_run, one_run, done)

    suits = entry(kept.is_textbook, last) & eliminations.is_on(done.later, given)
    return while_loop(lambda state: state[0] & (state[1].at > stop), retreat, (suits, done))[1]


def _apply_once(
    segment: Segment,
    request: Request,
    filtered: Filtering,
    step: maps.TextbookBackward,
    first: Array,
    done: _Smoothing,
) -> _Smoothing:
    """Apply a step to the latest sample that is left of the run from `first`."""
    at, n = done.at - 1, request.sizes.n

    def retreat(
        means: Array, measured: Array | None, state: tuple[Array, Array]
    ) -> tuple[Array, Array]:
        evidence, rows = state
        results = step.apply(entry(means, at, 1).T, measured, evidence[:, :n].T, request)
        earlier, *found = (part.T for part in results)
        return padded(earlier, 0, request.evidence - n), runs.with_row(rows, found, at)

    evidence, rows = retreat(
        filtered.rows, entry(segment.measured, at, 1).T, (done.later.evidence[0], done.rows)
    )
    of_constants, regressor_rows = runs.if_so(
        segment.has_constants,
        partial(retreat, filtered.regressor_rows, None),
        (done.later.evidence[1], done.regressor_rows),
    )
    information = no_information(n, step.N.dtype)._replace(N=step.N)
    earlier = Later(information, (evidence, of_constants), done.later.uncertainty)
    per_sample = write(done.per_sample, step.per_sample(request), at)
    return _Smoothing(
        at, xp.where(first == at, at - 1, done.last), earlier, rows, regressor_rows, per_sample
    )


def _eliminated_run(
    segment: Segment, request: Request, filtered: Filtering, done: _Smoothing
) -> _Smoothing:
    assert filtered.runs
    run = read(filtered.runs, done.last)

    def gains(where: tuple[Array, Later]) -> tuple[maps.Backward, Array]:
        at, later = where
        stage, seen = runs.stage_at(segment, at), entry(segment.seen, at)
        _, step = maps.eliminated_forward(run.before, stage, seen, request, returns=True)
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
    of_constants, regressor_rows = fori_loop(
        ZERO,
        xp.where(segment.has_constants, count, ZERO),
        retreat_regressors,
        (later.evidence[1], done.regressor_rows),
    )
    per_sample = step.covs, step.determinant
    if request.spreads or request.differentiates:
        per_sample = runs.filled(done.per_sample, per_sample, first, done.at)
    earlier = Later(step.earlier, (evidence, of_constants), later.uncertainty)
    last = xp.where(first == start, first - 1, done.last)
    return _Smoothing(first, last, earlier, rows, regressor_rows, per_sample)
