"""The forward pass."""

from functools import partial
from typing import NamedTuple, cast

import jax
import numpy as np
from jax import Array

from eivjax.discrete import diffuse, kalman, maps
from eivjax.discrete.belief import Belief, Uncertainty
from eivjax.discrete.passes import Request
from eivjax.drivers.data import Filtered, Segment, blank_covariances
from eivjax.drivers.sequential import periods, samples
from eivjax.drivers.sequential.periods import Checkpoint, Memory, Pattern
from eivjax.drivers.sequential.samples import as_kernel
from eivjax.drivers.sequential.tape import ForwardWorkspace, History, Tape, Track, forward_workspace
from eivjax.numerics.backend import (
    cond,
    entry,
    fori_loop,
    read,
    repeat_while,
    select,
    update_if,
    while_loop,
    write,
    xp,
)
from eivjax.numerics.literals import FALSE, TRUE, ZERO
from eivjax.numerics.small import product


class _Filtering(NamedTuple):
    """The pass before the sample `at`."""

    at: Array
    uncertainty: Uncertainty
    records: Track
    regressors: Track
    covs: dict[str, Array] | None
    log_norm: Array
    history: History | None


class _Trial(NamedTuple):
    """A textbook step without its model, which would be slow to carry through a loop."""

    following: Array
    gain: kalman.Gain
    holds: Array


class _Repeating(NamedTuple):
    """What changes while stored steps are taken.

    `log_norm` sums the differences from the first step's, since a sum of equal terms would drift.
    """

    at: Array
    log_norm: Array
    covs: dict[str, Array] | None
    source: Array | None
    records: Track | None


class _Forward(NamedTuple):
    """What the outer loops carry."""

    done: _Filtering
    memory: Memory[Uncertainty, maps.Forward]
    singular: Array


def forward(
    segment: Segment,
    belief: Belief,
    workspace: ForwardWorkspace | None,
    request: Request,
    keeps: bool = False,
) -> Filtered:
    """The forward pass of one group.

    If it `keeps` its steps, `Filtered.kept` is its `Tape`. Otherwise that is the workspace, for the
    next segment to use; or None, if none was given.
    """
    given = workspace or forward_workspace(belief, len(segment.seen), request, keeps=keeps)
    filtered, tape = run(segment, belief, given, request)
    return filtered._replace(kept=tape if keeps else workspace and tape.workspace)


def run(
    segment: Segment, belief: Belief, workspace: ForwardWorkspace, request: Request
) -> tuple[Filtered, Tape]:
    """The samples before the constants enter, and then those after."""
    sizes = request.sizes
    dtype = segment.measured.dtype
    length, _, count = segment.measured.shape
    pattern = periods.pattern_of(segment, sizes)
    regressors = workspace.regressors
    is_due = segment.is_due & belief.constants.waiting
    split = xp.min(xp.where(is_due, np.arange(length, dtype=np.uint32), segment.length))
    # The rows past the end of a short segment must be zero, whatever an earlier one left there.
    is_short = request.may_have_constants and segment.has_constants & (segment.length < length)
    regressors = update_if(is_short, partial(jax.tree.map, xp.zeros_like), regressors)
    width = sizes.m + sizes.stacked * request.filter
    start = _Filtering(
        at=ZERO,
        uncertainty=belief.uncertainty,
        records=Track(
            belief.coordinates.T,
            None if regressors.rows is None else xp.zeros((length, width, count), dtype),
            workspace.history and xp.zeros((length, sizes.n, count), dtype),
        ),
        regressors=regressors._replace(latest=belief.constants.regressors.T),
        covs=blank_covariances(request, length, dtype) if request.filter else None,
        log_norm=xp.zeros((), dtype),
        history=workspace.history,
    )

    def up_to(stop: Array, state: _Forward) -> _Forward:
        state = state._replace(memory=periods.emptied(state.memory))
        advance = partial(_advance, segment, pattern, request, stop)
        return while_loop(lambda state: state.done.at < stop, advance, state)

    def filter_half(
        half: Array, state: tuple[_Forward, Belief, Array]
    ) -> tuple[_Forward, Belief, Array]:
        enters = (half == 1) & (split < segment.length)
        so_far, at_entry, entered = update_if(enters, partial(_enter, segment), state)
        return up_to(xp.where(half == 0, split, segment.length), so_far), at_entry, entered

    state = _Forward(start, workspace.memory, FALSE)
    at_entry = belief
    entered = xp.zeros(sizes.n, bool)
    if request.may_have_constants:  # A loop, so that its body compiles once.
        state, at_entry, entered = fori_loop(ZERO, ZERO + 2, filter_half, (state, belief, entered))
    else:
        state = up_to(segment.length, state)
    done = state.done
    constants = at_entry.constants._replace(regressors=done.regressors.latest.T)
    rows = done.records.rows
    regressor_rows = done.regressors.rows
    coordinates = done.records.coordinates
    final = Belief(done.records.latest.T, done.uncertainty, constants)
    workspace = ForwardWorkspace(done.regressors, done.history, state.memory)
    return (
        Filtered(final, rows, regressor_rows, done.covs, done.log_norm, state.singular),  # type: ignore[arg-type]
        Tape(coordinates, workspace, pattern, split, entered, at_entry.uncertainty),  # type: ignore[arg-type]
    )


def _enter(
    segment: Segment, state: tuple[_Forward, Belief, Array]
) -> tuple[_Forward, Belief, Array]:
    """Apply `diffuse.enter` to the pass. Also return the belief, and which coordinates entered."""
    so_far, first, _ = state
    done = so_far.done
    constants = first.constants._replace(regressors=done.regressors.latest.T)
    given = Belief(done.records.latest.T, done.uncertainty, constants)
    belief, entered, log_norm = as_kernel(
        lambda belief: diffuse.enter(belief, TRUE, segment.entry), given
    )
    done = done._replace(
        uncertainty=belief.uncertainty,
        records=done.records._replace(latest=belief.coordinates.T),
        regressors=done.regressors._replace(latest=belief.constants.regressors.T),
        log_norm=done.log_norm + log_norm,
    )
    return so_far._replace(done=done), belief, entered


def _advance(
    segment: Segment, pattern: Pattern, request: Request, stop: Array, state: _Forward
) -> _Forward:
    """Take textbook steps, then one step of either form as a matrix, and then its repetitions."""
    textbook = partial(_textbook_steps, segment, pattern.period, request, stop, state.memory.until)
    done, tried, holds = as_kernel(textbook, state.done)

    def eliminate(before: Uncertainty) -> maps.Forward:
        stage = samples.stage_at(segment, done.at)
        seen = entry(segment.seen, done.at)
        return maps.eliminated_forward(before, stage, seen, segment.scales, request)[0]

    step = cond(holds, lambda: tried, lambda: as_kernel(eliminate, done.uncertainty))

    step = step._replace(matrix=samples.widened(step.matrix))
    repeat = partial(_repeat, segment, pattern, request, stop, step, holds)
    state = as_kernel(repeat, state._replace(done=done))
    if samples.has_few_records(segment, request):
        return state

    def advance(at: Array, track: Track) -> Track:
        matrix = entry(state.memory.steps.matrix, at % pattern.period)
        return _advance_records(segment, request, matrix, at, track)

    records = fori_loop(done.at, state.done.at, advance, done.records)
    return state._replace(done=state.done._replace(records=records))


def _textbook_steps(
    segment: Segment,
    period: Array,
    request: Request,
    stop: Array,
    until: Array,
    done: _Filtering,
) -> tuple[_Filtering, maps.Forward, Array]:
    """Go on while the step holds and has not settled. Also return the next, and whether it holds.

    For a few records, applying a step takes half the time of making its matrix.
    """
    given, length = done.uncertainty, len(segment.seen)
    bounds = segment.bounds.on_coordinates(given.basis)
    model_at = samples.models(segment, given, request)
    is_plain = given.is_plain

    def step_at(at: Array, P: Array) -> maps.TextbookForward:
        step = maps.textbook_forward(model_at(at), P, entry(segment.seen, at), bounds, request)
        return step._replace(holds=step.holds & is_plain)

    def advance(_: Array, checkpoint: Checkpoint, __: _Trial, done: _Filtering) -> tuple:
        step, next_sample = step_at(done.at, done.uncertainty.cov), done.at + 1
        checkpoint, is_settled = periods.checked(checkpoint, step.P, step.following, period)
        is_settled &= periods.repeats(segment, next_sample, period)
        counts = step.holds & ~is_settled & (done.at >= until) & (next_sample < stop)
        trial = _Trial(step.following, step.gain, step.holds)
        return counts, checkpoint, trial, _apply_once(segment, request, step, counts, done)

    if samples.has_few_records(segment, request) and length > 2:
        P = given.cov
        start = TRUE, Checkpoint(P, ZERO), _Trial(P, samples.no_gain(request, P), FALSE), done
        _, _, trial, done = repeat_while(lambda counts, *_: counts, advance, *start)
        step = maps.TextbookForward(model_at(done.at), done.uncertainty.cov, *trial)
    else:
        step = step_at(done.at, given.cov)
    return done, step.as_matrix(given, request), step.holds


def _apply_once(
    segment: Segment, request: Request, step: maps.TextbookForward, counts: Array, done: _Filtering
) -> _Filtering:
    """The rows are written even if the step does not count, since another will replace them."""
    at, x, m = done.at, done.records.latest, request.sizes.m

    def advance_regressors(track: Track) -> Track:
        following, *row = step.apply(track.latest, None, request)
        terms = product(xp.abs(product(step.gain.W, step.model.F[:m])), xp.abs(track.latest))
        row += [xp.zeros_like(terms), xp.sum(terms**2, axis=0, keepdims=True)]
        return track.after(at, following, row)

    following, *row = step.apply(x, entry(segment.measured, at), request)
    has_constants = request.may_have_constants and counts & segment.has_constants
    return _Filtering(
        at=at + counts.astype(np.uint32),
        uncertainty=done.uncertainty._replace(cov=select(counts, step.following, step.P)),
        records=done.records.after(at, select(counts, following, x), row),
        regressors=update_if(has_constants, advance_regressors, done.regressors),
        covs=done.covs and write(done.covs, step.covariances(request), at),
        log_norm=done.log_norm + xp.where(counts, kalman.log_norm(step.gain), 0),
        history=done.history and write(done.history, History(at, done.uncertainty, TRUE), at),
    )


def _repeat(
    segment: Segment,
    pattern: Pattern,
    request: Request,
    stop: Array,
    step: maps.Forward,
    is_textbook: Array,
    state: _Forward,
) -> _Forward:
    """Store and take the step. If it closes a period, go on for as long as the gaps repeat.

    The means of many records are left to the caller, since they need the library's products.
    """
    done = state.done
    has_few = samples.has_few_records(segment, request)
    first = done.at
    before = done.uncertainty
    period = pattern.period
    renews = ~is_textbook
    memory, oldest, is_stored = periods.stored(state.memory, before, step, first, period, renews)
    is_settled = is_stored & step.after.is_close(oldest, periods.settled_share(before))
    history = done.history and write(done.history, History(first, before, is_textbook), first)
    steps = memory.steps

    def goes_on(state: _Repeating) -> Array:
        return periods.repeats(segment, state.at, period)

    def advance(row: Array, state: _Repeating) -> _Repeating:
        at, source = state.at, state.source
        matrix, log_norm, covs = read((steps.matrix, steps.log_norm, steps.covs), row)
        return _Repeating(
            at=at + 1,
            log_norm=state.log_norm + (log_norm - step.log_norm),
            covs=write(state.covs, covs, at),
            source=source if source is None else write(source, entry(memory.turns, row), at),
            records=state.records and _advance_records(segment, request, matrix, at, state.records),
        )

    start = _Repeating(
        at=first,
        log_norm=xp.zeros_like(done.log_norm),
        covs=done.covs,
        source=history and history.source,
        records=done.records if has_few else None,
    )
    remaining = xp.where(is_settled, stop - first - 1, ZERO)
    end = periods.repeat(advance, goes_on, lambda state: state.at, start, pattern, remaining)
    regressors = done.regressors
    if request.may_have_constants:
        last = xp.where(segment.has_constants, end.at, first)
        regressors = _repeat_regressors(steps, period, request, (first, last), regressors)
    count = (end.at - first).astype(step.log_norm.dtype)
    done = _Filtering(
        at=end.at,
        uncertainty=select(is_settled, read(memory.starts, end.at % period), step.after),
        records=end.records or done.records,
        regressors=regressors,
        covs=end.covs,
        log_norm=done.log_norm + (end.log_norm + count * step.log_norm),
        history=history and history._replace(source=cast(Array, end.source)),
    )
    return _Forward(done, memory._replace(stop=end.at), state.singular | step.singular)


def _advance_records(
    segment: Segment, request: Request, matrix: Array, at: Array, track: Track
) -> Track:
    n, has_many = request.sizes.n, not samples.has_few_records(segment, request)
    matrix = matrix[:, :n] if track.rows is None else matrix
    found = samples.applied(matrix, track.latest, entry(segment.measured, at), by_library=has_many)
    return track.after(at, found[:n], [found[n:]])


def _repeat_regressors(
    steps: maps.Forward, period: Array, request: Request, span: tuple[Array, Array], track: Track
) -> Track:
    """Take the stored steps. Regressors that have come to rest, as an offset's do, are copied."""
    sizes = request.sizes
    first, stop = span
    width = sizes.n + sizes.m + sizes.stacked * request.filter

    def advance(at: Array, _: Array, track: Track) -> tuple[Array, Array, Track]:
        step = read(steps, at % period)
        found = maps.regressor_columns(
            track.latest, step._replace(matrix=step.matrix[:, :width]), sizes
        )
        following, row = found[: sizes.n], found[sizes.n :]
        rests = (period == 1) & xp.all(samples.is_unchanged(track.latest, following))
        return at + 1, rests, track.after(at, following, [row])

    end, _, track = repeat_while(
        lambda at, rests, _: (at < stop) & ~rests, advance, first, FALSE, track
    )

    def copy(at: Array, tables: tuple) -> tuple:
        return jax.tree.map(lambda rows: samples.with_copy(rows, end - 1, at), tables)

    return Track(track.latest, *fori_loop(end, stop, copy, (track.rows, track.coordinates)))
