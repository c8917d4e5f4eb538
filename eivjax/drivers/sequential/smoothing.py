"""The backward pass. Either form of a step may follow a textbook step of the forward pass."""

from functools import partial
from typing import NamedTuple

import numpy as np
from jax import Array

from eivjax.discrete import maps
from eivjax.discrete.belief import Belief, Uncertainty
from eivjax.discrete.elimination_smoother import Information, no_information
from eivjax.discrete.kalman import Gain
from eivjax.discrete.passes import Request
from eivjax.drivers import eliminations
from eivjax.drivers.data import BackwardState, Segment, Smoothed, blank_covariances
from eivjax.drivers.sequential import filtering, periods, samples
from eivjax.drivers.sequential.periods import Checkpoint, Memory, Pattern
from eivjax.drivers.sequential.samples import as_kernel, with_row
from eivjax.drivers.sequential.tape import ForwardWorkspace, History, Tape, forward_workspace
from eivjax.numerics.backend import (
    cond,
    entry,
    fori_loop,
    read,
    repeat_while,
    select,
    update_if,
    write,
    xp,
)
from eivjax.numerics.literals import FALSE, TRUE, ZERO
from eivjax.numerics.small import diagonal, outer, padded, product

Spreads = tuple[dict[str, Array] | None, Array | None]  # covariances, and the determinant's terms
BackwardMemory = Memory[tuple[Information, Uncertainty], maps.Backward]


class BackwardWorkspace(NamedTuple):
    """The large arrays of a backward pass, which segments hand on to each other."""

    forward: ForwardWorkspace
    regressor_rows: Array
    memory: BackwardMemory


class _Steps(NamedTuple):
    """The forward pass, as the backward one reads it. The means are `(L, n, K)`."""

    coordinates: Array
    regressors: Array
    history: History
    pattern: Pattern


class _Smoothing(NamedTuple):
    """The pass once it has done the sample `at`."""

    at: Array
    later: BackwardState
    rows: Array
    regressor_rows: Array
    spreads: Spreads


class _Evidence(NamedTuple):
    """The evidence of the records or of the regressors, `(width, K)`, and their rows."""

    evidence: Array
    rows: Array

    def before(self, at: Array, found: Array) -> "_Evidence":
        """With a sample's result: the earlier evidence, and then its row."""
        width = len(self.evidence)
        return _Evidence(found[:width], with_row(self.rows, [found[width:]], at))


class _RepeatingBack(NamedTuple):
    """What changes while stored steps are taken."""

    at: Array
    spreads: Spreads
    records: _Evidence | None


class _BackwardTrial(NamedTuple):
    """A textbook step without its model, which would be slow to carry through a loop."""

    P: Array
    gain: Gain
    M: Array
    N: Array
    holds: Array


_State = tuple[_Smoothing, BackwardMemory]


def backward_workspace(
    belief: Belief, length: int, request: Request, forward: ForwardWorkspace | None = None
) -> BackwardWorkspace:
    """For one group."""
    sizes, dtype = request.sizes, belief.coordinates.dtype
    shape = (
        sizes.n + sizes.r + sizes.m + request.evidence,
        request.evidence + request.backward_width,
    )
    information = no_information(sizes.n, dtype)
    spreads = read(_blank_spreads(request, 1, dtype), ZERO)
    step = maps.Backward(information, samples.widened(xp.zeros(shape, dtype)), *spreads)
    return BackwardWorkspace(
        forward or forward_workspace(belief, length, request, reports=False, keeps=True),
        xp.zeros((length, request.backward_width, sizes.n), dtype),
        periods.blank_memory((information, belief.uncertainty), step, length, sizes),
    )


def _blank_spreads(request: Request, length: int, dtype: np.dtype) -> Spreads:
    determinant = xp.zeros((length, *request.term_shape), dtype) if request.differentiates else None
    return blank_covariances(request, length, dtype), determinant


def smooth(
    segment: Segment,
    belief: Belief,
    later: BackwardState,
    kept: Tape | BackwardWorkspace | None,
    request: Request,
) -> Smoothed:
    """The backward pass of one group. Unless its tape was `kept`, the forward one comes first."""
    length, _, count = segment.measured.shape
    dtype = segment.measured.dtype
    if isinstance(kept, Tape):
        tape = kept
        workspace = backward_workspace(belief, length, request, kept.workspace)
    else:
        workspace = kept or backward_workspace(belief, length, request)
        _, tape = filtering.run(segment, belief, workspace.forward, request)
    regressors, history = tape.workspace.regressors.coordinates, tape.workspace.history
    assert regressors is not None and history
    has_constants = request.may_have_constants and segment.has_constants
    means = (tape.coordinates, regressors)
    if isinstance(kept, Tape):
        means = update_if(has_constants, partial(_at_estimate, segment), means)
    steps = _Steps(*means, history, tape.pattern)

    def down_to(stop: Array, done: _Smoothing, memory: BackwardMemory) -> _State:
        retreat = partial(_retreat, segment, steps, request, stop)
        return repeat_while(lambda done, _: done.at > stop, retreat, done, periods.emptied(memory))

    def leave(later: BackwardState) -> BackwardState:
        at_split = tuple(entry(block, tape.split).T for block in means)
        return eliminations.leave(later, at_split, tape.at_entry, tape.entered)

    def smooth_half(half: Array, state: _State) -> _State:
        done, memory = state
        leaves = (half == 1) & (tape.split < segment.length)
        done = done._replace(later=update_if(leaves, partial(as_kernel, leave), done.later))
        return down_to(xp.where(half == 0, tape.split, ZERO), done, memory)

    is_short = request.may_have_constants and segment.has_constants & (segment.length < length)
    start = _Smoothing(
        at=segment.length,
        later=later,
        rows=xp.zeros((length, request.backward_width, count), dtype),
        regressor_rows=update_if(is_short, xp.zeros_like, workspace.regressor_rows),
        spreads=_blank_spreads(request, length, dtype),
    )
    if request.may_have_constants:
        done, memory = fori_loop(ZERO, ZERO + 2, smooth_half, (start, workspace.memory))
    else:
        done, memory = down_to(ZERO, start, workspace.memory)
    workspace = BackwardWorkspace(tape.workspace, done.regressor_rows, memory)
    handed_on = workspace if isinstance(kept, BackwardWorkspace) else None
    return Smoothed(done.later, done.rows, done.regressor_rows, *done.spreads, handed_on)


def _at_estimate(segment: Segment, means: tuple[Array, Array]) -> tuple[Array, Array]:
    """The means of a pass with the constants at zero, as they would be with `segment.entry`."""
    coordinates, regressors = means
    _, shift, root = segment.entry
    flat = regressors.reshape(-1, regressors.shape[2])
    change, regressors = (
        product(flat, weights.T).reshape(*regressors.shape[:2], -1) for weights in (shift, root)
    )
    return coordinates + change, regressors


def _retreat(
    segment: Segment,
    steps: _Steps,
    request: Request,
    stop: Array,
    done: _Smoothing,
    memory: BackwardMemory,
) -> _State:
    """Take textbook steps, then one step of either form as a matrix, and then its repetitions."""
    textbook = partial(_textbook_steps, segment, steps, request, stop, memory.until)
    done, tried, holds = as_kernel(textbook, done)

    def eliminate(later: BackwardState) -> maps.Backward:
        at = done.at - 1
        stage, seen = samples.stage_at(segment, at), entry(segment.seen, at)
        before = _before(steps, at)
        _, step = maps.eliminated_forward(
            before, stage, seen, segment.scales, request, returns=True
        )
        information, change = eliminations.rebased(later, step.after, request, cond)
        back = maps.eliminated_backward(information, step, request)
        known = len(back.matrix) - request.evidence
        matrix = xp.concatenate([back.matrix[:known], product(change, back.matrix[known:])])
        return back._replace(matrix=matrix)

    step = cond(holds, lambda: tried, lambda: as_kernel(eliminate, done.later))

    step = step._replace(matrix=samples.widened(step.matrix))
    repeat = partial(_repeat, segment, steps, request, stop, step, holds)
    first = done.at
    done, memory = as_kernel(repeat, (done, memory))
    if samples.has_few_records(segment, request):
        return done, memory

    def retreat(count: Array, track: _Evidence) -> _Evidence:
        at = first - 1 - count
        matrix = entry(memory.steps.matrix, _turn(steps, at) % steps.pattern.period)
        return _retreat_records(segment, steps, request, matrix, at, track)

    records = fori_loop(
        ZERO, first - done.at, retreat, _Evidence(done.later.evidence[0].T, done.rows)
    )
    later = done.later._replace(evidence=(records.evidence.T, done.later.evidence[1]))
    return done._replace(later=later, rows=records.rows), memory


def _before(steps: _Steps, at: Array) -> Uncertainty:
    """The filter's uncertainty before this sample."""
    return read(steps.history.before, entry(steps.history.source, at))


def _turn(steps: _Steps, at: Array) -> Array:
    """The sample's number, counted from the end of the segment."""
    return len(steps.history.source) - 1 - at


def _matters(P: Array, request: Request) -> Array:
    """The coordinates whose information must settle.

    The information on an offset grows for ever. But the filter gives that coordinate no variance,
    so the information changes no estimate, and only a derivative depends on it.
    """
    return (diagonal(P) > 0) | request.differentiates


def _same_step(steps: _Steps, at: Array) -> Array:
    """Whether the forward step of this sample is also that of one period later."""
    source = steps.history.source
    return entry(source, at) == entry(
        source, xp.minimum(at + steps.pattern.period, len(source) - 1)
    )


def _textbook_steps(
    segment: Segment, steps: _Steps, request: Request, stop: Array, until: Array, done: _Smoothing
) -> tuple[_Smoothing, maps.Backward, Array]:
    """Go back while the textbook step holds and has not settled.

    Also returns the next step as a matrix, and whether it holds. Successive textbook steps of the
    filter have one basis, so the equations are converted only once.
    """
    given = _before(steps, done.at - 1)
    history = steps.history
    first = done
    model_at = samples.models(segment, given, request)
    basis = (given.basis, given.inverse)
    suits = eliminations.is_on(done.later.uncertainty, given)

    def step_at(at: Array, N: Array) -> maps.TextbookBackward:
        is_textbook, P = read((history.is_textbook, history.before.cov), entry(history.source, at))
        step = maps.textbook_backward(model_at(at), basis, P, entry(segment.seen, at), N, request)
        return step._replace(holds=step.holds & is_textbook & suits)

    def retreat(_: Array, checkpoint: Checkpoint, __: _BackwardTrial, done: _Smoothing) -> tuple:
        at, N = done.at - 1, done.later.information.N
        step = step_at(at, N)
        matters = outer(*[_matters(step.P, request)] * 2)
        checkpoint, is_settled = periods.checked(
            checkpoint, N * matters, step.N * matters, steps.pattern.period
        )
        is_settled &= _same_step(steps, xp.maximum(at, 1) - 1)
        counts = step.holds & ~is_settled & (_turn(steps, at) >= until) & (at > stop)
        trial = _BackwardTrial(step.P, step.gain, step.M, step.N, step.holds)
        return counts, checkpoint, trial, _apply_once(segment, steps, request, step, counts, done)

    if not samples.has_few_records(segment, request) or len(segment.seen) <= 2:
        step = step_at(done.at - 1, done.later.information.N)
        return done, step.as_matrix(request), step.holds
    P, m = given.cov, request.sizes.m
    nothing = _BackwardTrial(P, samples.no_gain(request, P), padded(P, m, m), P, FALSE)
    start = TRUE, Checkpoint(P, ZERO), nothing, done
    _, _, trial, done = repeat_while(lambda counts, *_: counts, retreat, *start)
    # A textbook step gives no values.
    plain = no_information(len(P), P.dtype)._replace(N=done.later.information.N)
    information = select(done.at < first.at, plain, first.later.information)
    step = maps.TextbookBackward(model_at(done.at - 1), basis, *trial)
    done = done._replace(later=done.later._replace(information=information))
    return done, step.as_matrix(request), step.holds


def _apply_once(
    segment: Segment,
    steps: _Steps,
    request: Request,
    step: maps.TextbookBackward,
    counts: Array,
    done: _Smoothing,
) -> _Smoothing:
    """Take one textbook step back. If it does not count, a later step overwrites its rows."""
    at = done.at - 1
    n = request.sizes.n
    later = done.later

    def retreat(
        means: Array, measured: Array | None, state: tuple[Array, Array]
    ) -> tuple[Array, Array]:
        evidence, rows = state
        earlier, *row = step.apply(entry(means, at), measured, evidence[:, :n].T, request)
        return padded(earlier.T, 0, request.evidence - n), with_row(rows, row, at)

    measured = entry(segment.measured, at)
    evidence, rows = retreat(steps.coordinates, measured, (later.evidence[0], done.rows))
    of_constants, regressor_rows = update_if(
        request.may_have_constants and counts & segment.has_constants,
        partial(retreat, steps.regressors, None),
        (later.evidence[1], done.regressor_rows),
    )
    information = later.information._replace(N=select(counts, step.N, later.information.N))
    evidence = select(counts, evidence, later.evidence[0])
    return _Smoothing(
        at=select(counts, at, done.at),
        later=BackwardState(information, (evidence, of_constants), later.uncertainty),
        rows=rows,
        regressor_rows=regressor_rows,
        spreads=write(done.spreads, step.per_sample(request), at),
    )


def _repeat(
    segment: Segment,
    steps: _Steps,
    request: Request,
    stop: Array,
    step: maps.Backward,
    is_textbook: Array,
    state: _State,
) -> _State:
    """Store and take the step. If it closes a period, go on while the forward steps repeat.

    The means of many records are left to the caller, since they need the library's products.
    """
    done, memory = state
    period = steps.pattern.period
    first = done.at
    later = done.later
    before = _before(steps, done.at - 1)
    start = (later.information, later.uncertainty)
    turn = _turn(steps, first - 1)
    memory, (oldest, on), is_stored = periods.stored(
        memory, start, step, turn, period, ~is_textbook
    )
    is_settled = is_stored & step.earlier.is_close(
        oldest, periods.settled_share(step.matrix), _matters(before.cov, request)
    )
    is_settled &= eliminations.is_on(on, before)
    stored = memory.steps

    def goes_on(state: _RepeatingBack) -> Array:
        return _same_step(steps, xp.maximum(state.at, 1) - 1)

    def retreat(row: Array, state: _RepeatingBack) -> _RepeatingBack:
        at = state.at - 1
        matrix, spreads = read((stored.matrix, (stored.covs, stored.determinant)), row)
        records = state.records and _retreat_records(
            segment, steps, request, matrix, at, state.records
        )
        return _RepeatingBack(at, write(state.spreads, spreads, at), records)

    records = _Evidence(later.evidence[0].T, done.rows)
    regressors = _Evidence(later.evidence[1].T, done.regressor_rows)
    few = records if samples.has_few_records(segment, request) else None
    # In a uniform segment the forward step repeats from its source on.
    pattern, source = steps.pattern, entry(steps.history.source, first - 1)
    last = xp.where(pattern.is_uniform, xp.maximum(source, stop), stop)
    at, spreads, few = periods.repeat(
        retreat,
        goes_on,
        lambda state: _turn(steps, state.at) + 1,
        _RepeatingBack(first, done.spreads, few),
        pattern,
        remaining=xp.where(is_settled, first - 1 - last, ZERO),
    )
    if request.may_have_constants:
        span = first, xp.where(segment.has_constants, at, first)
        matters = _matters(before.cov, request)
        regressors = _repeat_regressors(steps, stored.matrix, matters, span, regressors)
    records = few or records
    information = read(stored.earlier, _turn(steps, at) % period)
    later = BackwardState(
        information, (records.evidence.T, regressors.evidence.T), _before(steps, at)
    )
    done = _Smoothing(at, later, records.rows, regressors.rows, spreads)
    return done, memory._replace(stop=_turn(steps, at) + 1)


def _retreat_records(
    segment: Segment, steps: _Steps, request: Request, matrix: Array, at: Array, track: _Evidence
) -> _Evidence:
    known = entry(steps.coordinates, at), entry(segment.measured, at)
    has_many = not samples.has_few_records(segment, request)
    return track.before(at, samples.applied(matrix, *known, track.evidence, by_library=has_many))


def _repeat_regressors(
    steps: _Steps, matrices: Array, matters: Array, span: tuple[Array, Array], track: _Evidence
) -> _Evidence:
    """Take the stored steps. A row is copied while the regressors of both passes are at rest."""
    first, stop = span
    width, n = track.evidence.shape
    period = steps.pattern.period

    def retreat(following: Array, given: _Evidence) -> tuple[Array, _Evidence]:
        at = following - 1
        matrix = entry(matrices, _turn(steps, at) % period)
        X = entry(steps.regressors, at)
        matrix = xp.concatenate([matrix[:n], matrix[len(matrix) - width :]])
        track = given.before(at, samples.applied(matrix, X, given.evidence))
        is_same = samples.is_unchanged(given.evidence, track.evidence)
        rests = (period == 1) & xp.all(is_same | ~xp.concatenate([matters, matters])[:width, None])

        def is_alike(end: Array, _: Array) -> Array:
            earlier = entry(steps.regressors, xp.maximum(end, 1) - 1)
            return rests & (end > stop) & xp.all(samples.is_unchanged(X, earlier))

        def copy(end: Array, rows: Array) -> tuple[Array, Array]:
            return end - 1, samples.with_copy(rows, at, end - 1)

        end, rows = repeat_while(is_alike, copy, at, track.rows)
        return end, _Evidence(track.evidence, rows)

    _, track = repeat_while(lambda at, _: at > stop, retreat, first, track)
    return track
