"""The textbook steps for all groups side by side, on trial.

The loops hold only the recursions. The checks and the readouts follow for all samples at once, and
each function says in which groups its result can be trusted. A segment may be cut into *chunks*,
which run side by side too: `composition.py` gives their starts, and the joins are checked.

Arrays here end with three lane axes: the samples of a chunk, the chunks, and the groups.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from eivjax.discrete import composition, diffuse, kalman, score, smoother
from eivjax.discrete.belief import Belief, Uncertainty
from eivjax.discrete.composition import Backwards, Means, Stretch
from eivjax.discrete.elimination_smoother import no_information
from eivjax.discrete.kalman import Equations, Gain
from eivjax.discrete.passes import Request
from eivjax.drivers import eliminations
from eivjax.drivers.data import Filtered, Later, Segment, Smoothed, repeated, side_by_side
from eivjax.drivers.schedule import Schedule
from eivjax.numerics.backend import scan, select, shortcut, stop_gradient, xp
from eivjax.numerics.lanes import (
    from_lanes,
    identity,
    prefixes,
    stacked,
    times,
    to_lanes,
    transformed,
    transposed,
)
from eivjax.numerics.small import deviations, diagonal, padded

T = TypeVar("T")


class _Samples(NamedTuple):
    """A segment in lanes. `measured` has one entry for each block of means."""

    model: Equations
    seen: Array
    measured: tuple[Array | None, ...]
    real: Array


class _Tape(NamedTuple):
    """What the forward recursion leaves of each sample."""

    P: Array
    x: Means
    gain: Gain
    innovations: Means


class _Pass(NamedTuple):
    """A forward pass.

    Attributes:
        start: The belief after the constants have entered, and which coordinates did.
        basis: The basis of the lanes' coordinates and its inverse; None for the identity.
        ends: `P` and the means after each chunk.
        backwards: The smoother over each chunk, if there are several.
    """

    start: tuple[Belief, Array]
    basis: tuple[Array, Array] | None
    samples: _Samples
    tape: _Tape
    ends: tuple[Array, Means]
    backwards: Backwards | None
    log_norm: Array
    holds: Array


def forward(
    segment: Segment, belief: Belief, request: Request, schedule: Schedule
) -> tuple[Array, Filtered]:
    """In which groups the forward pass holds, and that pass. A lag revises its signals."""
    return _with_or_without_constants(
        partial(_forward, segment, belief, request, schedule.chunks), segment, request, schedule
    )


def smooth(
    segment: Segment, belief: Belief, later: Later, request: Request, schedule: Schedule
) -> tuple[Array, Smoothed]:
    """The same for the forward pass once more, and then the backward one."""
    solve = partial(_smooth, segment, belief, later, request, schedule.chunks)
    return _with_or_without_constants(solve, segment, request, schedule)


def _with_or_without_constants(
    solve: Callable[[int], T], segment: Segment, request: Request, schedule: Schedule
) -> T:
    """Regressors are a second block of means, which is left out once they have died away."""
    if not request.may_have_constants:
        return solve(1)
    are_dead = schedule.skips_constants and ~segment.has_constants[0]
    return shortcut(are_dead, partial(solve, 1), partial(solve, 2))


def _forward(
    segment: Segment, belief: Belief, request: Request, chunks: int, blocks: int
) -> tuple[Array, Filtered]:
    done, sizes = _filter(segment, belief, request, chunks, blocks), request.sizes
    (model, _, measured, real), tape, holds = done.samples, done.tape, done.holds
    rows, covs = [[innovation] for innovation in tape.innovations], None
    if request.filter or request.lag:
        holds_too, alphas, M = _windows(done, request)
        holds &= holds_too
        for row, x, values, alpha in zip(rows, tape.x, measured, alphas, strict=True):
            row.append(smoother.signals(model, tape.P, x, values, alpha))
        covs = M is not None and smoother.signal_covariances(model, tape.P, M, sizes) or None
    if blocks == 2:
        terms = times(xp.abs(times(tape.gain.W, model.F[: sizes.m])), xp.abs(tape.x[1]))
        rows[1] += [xp.zeros_like(terms), xp.sum(terms**2, axis=0, keepdims=True)]
    found = [_by_group(xp.where(real, stacked(row), 0)) for row in rows]
    if blocks == 1:
        groups, _, length, width = found[0].shape
        found.append(xp.zeros((groups, sizes.n, length, width + sizes.m + 1), found[0].dtype))
    singular = xp.zeros(len(holds), bool)
    return holds, Filtered(_end(done), *found, _by_sample(covs, real), done.log_norm, singular)


def _filter(segment: Segment, belief: Belief, request: Request, chunks: int, blocks: int) -> _Pass:
    """The forward recursion and its checks."""
    sizes, groups = request.sizes, len(segment.seen)
    entered, log_norm = xp.zeros((groups, sizes.n), bool), xp.zeros(groups, segment.measured.dtype)
    if blocks == 2:
        belief, entered, log_norm = side_by_side(
            diffuse.enter, belief, segment.is_due[:, 0], segment.entry
        )
    given = _lanes(belief.uncertainty, 3)
    P, reference = given.cov, _lanes(segment.entry.cov, 3)
    means = belief.coordinates, belief.constants.regressors
    x = tuple(transposed(_lanes(block, 3)) for block in means[:blocks])
    bounds = _lanes(segment.bounds, 3)
    # One group keeps its basis. Several go back to the states, so that they share their matrices.
    basis = (given.basis, given.inverse) if groups == 1 else None
    if basis is None:
        P, x = transformed(P, given.basis), tuple(times(given.basis, block) for block in x)
    else:
        reference, bounds = (
            transformed(reference, given.inverse),
            bounds.on_coordinates(given.basis),
        )

    samples = _samples(segment, request, basis, chunks, blocks)
    start, backwards = _first((P, x)), None
    if chunks > 1:
        start, backwards, driven = _chunk_starts(samples, start, _first(reference))

    def advance(given: tuple[Array, Means], sample: _Samples) -> tuple[tuple, _Tape]:
        following, tape = _advance(given, sample)
        return select(sample.real, following, given), tape

    ends, tape = _along(advance, start, samples)
    following = xp.concatenate([tape.P[:, :, 1:], ends[0][:, :, None]], axis=2)
    model, seen = stop_gradient(samples.model), samples.seen[sizes.r :]
    covs, gain = stop_gradient(((tape.P, following), tape.gain))
    holds = kalman.keeps_digits(model, covs, gain, seen, bounds, request.spreads)
    holds = xp.all(holds & xp.all(samples.seen[: sizes.r], axis=0) | ~samples.real, axis=(0, 1))
    holds &= xp.all((belief.uncertainty.exponent == 0) & ~belief.uncertainty.unknown, axis=1)
    if chunks > 1:
        holds &= _joins_agree(*stop_gradient((start, ends, driven)))
    log_norm += xp.sum(xp.where(samples.real, kalman.log_norm(tape.gain), 0), axis=(0, 1))
    return _Pass((belief, entered), basis, samples, tape, ends, backwards, log_norm, holds)


def _advance(given: tuple[Array, Means], sample: _Samples) -> tuple[tuple[Array, Means], _Tape]:
    (P, x), model = given, sample.model
    following, gain = kalman.gain_step(model, P, sample.seen[model.G.shape[1] :])
    steps = map(partial(kalman.mean_step, model, gain), x, sample.measured)
    means, innovations = zip(*steps, strict=True)
    return (following, means), _Tape(P, x, gain, innovations)


def _chunk_starts(
    samples: _Samples, start: tuple[Array, Means], reference: Array
) -> tuple[tuple[Array, Means], Backwards, Array]:
    """Filter every chunk from the reference covariance, and compose the results.

    The last result is what each chunk's measurements alone add to the mean.
    """
    (P, x), lanes = start, samples.real.shape[1:]

    def everywhere(matrix: Array) -> Array:
        return xp.broadcast_to(matrix, matrix.shape[:2] + lanes)

    def advance(given: Stretch, sample: _Samples) -> tuple[Stretch, None]:
        sample = sample._replace(measured=(sample.measured[0], None))
        (C, (b, A)), tape = _advance((given.C, (*given.b, given.A)), sample)
        innovation, slope = tape.innovations
        eta = given.eta[0] - times(transposed(slope), innovation)
        following = Stretch(A, (b,), C, (eta,), given.J + times(transposed(slope), slope))
        return select(sample.real, following, given), None

    nothing, *blank = (everywhere(xp.zeros_like(a)) for a in (P, *x))
    empty = Stretch(
        nothing + identity(len(P), P), (blank[0],), nothing + reference, (blank[0],), nothing
    )
    own, _ = _along(advance, empty, samples)
    own = own._replace(b=(*own.b, *blank[1:]), C=own.C - reference, eta=(*own.eta, *blank[1:]))
    before = Stretch(nothing, x, P - reference, tuple(blank), nothing)
    totals = prefixes(composition.compose, _shifted(before, own))
    starts = _shifted(
        (P, x), (totals.C[..., 1:, :] + reference, _later_chunks(totals.b)), drop=False
    )
    return starts, composition.backwards(own, totals.b, totals.C), own.b[0]


def _later_chunks(tree: T) -> T:
    return jax.tree.map(lambda a: a[..., 1:, :], tree)


def _shifted(first: T, chunks: T, drop: bool = True) -> T:
    """One more entry before the chunks, and by default without their last."""

    def join(a: Array, b: Array) -> Array:
        a = xp.broadcast_to(a[..., :1, :], (*b.shape[:-2], 1, b.shape[-1]))
        return xp.concatenate([a, b[..., :-1, :] if drop else b], axis=-2)

    return jax.tree.map(join, first, chunks)


def _joins_agree(starts: tuple[Array, Means], ends: tuple[Array, Means], driven: Array) -> Array:
    """Whether each chunk ends where the next one began, which was computed by other means."""
    (P, (x, *_)), (end_P, (end_x, *_)) = (
        _later_chunks(starts),
        jax.tree.map(lambda a: a[..., :-1, :], ends),
    )
    tolerance = float(np.finfo(P.dtype).eps) ** 0.65
    size = xp.sqrt(xp.abs(diagonal(P)))[:, None] + xp.max(
        xp.abs(x) + xp.abs(driven[..., 1:, :]), axis=2, keepdims=True
    )
    agree = xp.all(xp.abs(end_P - P) <= tolerance * deviations(P, P), axis=(0, 1, 2))
    return agree & xp.all(xp.abs(end_x - x) <= tolerance * size, axis=(0, 1, 2))


def _end(done: _Pass) -> Belief:
    """The belief after the last chunk."""
    (belief, _), (P, x) = done.start, from_lanes(jax.tree.map(lambda a: a[..., -1, :], done.ends))
    means = [block.swapaxes(1, 2) for block in x]
    constants = belief.constants._replace(regressors=means[1]) if means[1:] else belief.constants
    uncertainty = belief.uncertainty._replace(cov=P)
    if done.basis is None:
        unit = xp.broadcast_to(np.eye(P.shape[1], dtype=P.dtype), P.shape)
        uncertainty = uncertainty._replace(basis=unit, inverse=unit)
    return Belief(means[0], uncertainty, constants)


def _retreat(
    given: tuple[Means, Array | None], sample: tuple[Equations, _Tape, Array]
) -> tuple[tuple[Means, Array | None], tuple[Means, Array | None]]:
    """From `a` and `N` after a sample to those before it, and `alpha` and `M`."""
    (a, N), (model, tape, real) = given, sample
    alphas = tuple(map(partial(smoother.adjoint, tape.gain), tape.innovations, a))
    M = None if N is None else smoother.adjoint_cov(tape.gain, N)
    a = tuple(smoother.earlier_adjoint(model, alpha) for alpha in alphas)
    N = None if M is None else smoother.earlier_adjoint_cov(model, M)
    return select(real, (a, N), given), (alphas, M)


def _windows(done: _Pass, request: Request) -> tuple[Array, Means, Array | None]:
    """Whether they hold, and `alpha` and `M` of every sample given only `lag` later ones."""
    tape, (model, _, _, real) = done.tape, done.samples
    if not request.lag:
        alphas = tuple(smoother.adjoint(tape.gain, e, None) for e in tape.innovations)
        return (
            done.holds,
            alphas,
            smoother.adjoint_cov(tape.gain, None) if request.spreads else None,
        )
    length, chunks = real.shape[:2]
    times_of = np.arange(length * chunks, dtype=np.int32).reshape(chunks, length).T[..., None]

    def later_by(shift: Array, a: Array) -> Array:
        if a.shape[-3:-1] != real.shape[:2]:
            return a
        in_order = a.swapaxes(-3, -2).reshape(*a.shape[:-3], length * chunks, a.shape[-1])
        moved = xp.roll(in_order, -shift, -2).reshape(*a.shape[:-3], chunks, length, a.shape[-1])
        return moved.swapaxes(-3, -2)

    def retreat(later: tuple, shift: Array) -> tuple[tuple, None]:
        sample = jax.tree.map(partial(later_by, shift), (model, tape, real))
        return _retreat(later, (*sample[:2], sample[2] & (times_of + shift < length * chunks)))[
            0
        ], None

    nothing = tuple(map(xp.zeros_like, tape.x)), xp.zeros_like(tape.P) if request.spreads else None
    later, _ = scan(retreat, nothing, np.arange(request.lag, 0, -1, dtype=np.int32))
    (_, N), (alphas, M) = _retreat(later, (model, tape, real))
    return done.holds if N is None else _keeps_share(tape.P, N, request), alphas, M


def _keeps_share(P: Array, N: Array, request: Request) -> Array:
    holds = smoother.keeps_share(*stop_gradient((P, N)), request.least_share(P.dtype))
    return xp.all(holds, axis=tuple(range(holds.ndim - 1)))


def _smooth(
    segment: Segment, belief: Belief, later: Later, request: Request, chunks: int, blocks: int
) -> tuple[Array, Smoothed]:
    done, sizes = _filter(segment, belief, request, chunks, blocks), request.sizes
    (model, _, measured, real), tape, holds = done.samples, done.tape, done.holds
    change = _lanes(_change(later.uncertainty, _end(done).uncertainty), 2)
    a = tuple(
        times(change, transposed(_lanes(e[..., : sizes.n], 2))) for e in later.evidence[:blocks]
    )
    N = transformed(_lanes(later.information.N, 2), change)
    if request.smooths:
        holds &= _keeps_share(done.ends[0][..., -1:, :], N, request)
    if done.backwards:
        entries = jax.tree.map(
            lambda own, last: xp.concatenate([own[..., 1:, :], last], axis=-2),
            done.backwards,
            Backwards(xp.zeros_like(N), a, N),
        )
        _, a, N = prefixes(composition.compose_backwards, entries, reverse=True)

    # The means need no `N`, and the checks above are enough for them.
    end = a, N if request.spreads or request.differentiates else None
    start, (alphas, M) = _along(_retreat, end, (model, tape._replace(P=None, x=None), real), True)
    if M is not None and request.smooths:
        N = xp.where(real, smoother.earlier_adjoint_cov(model, M), 0)
        holds &= _keeps_share(tape.P, N, request)

    unit = identity(sizes.n, tape.P)
    basis = (done.basis or (unit, unit)) if request.rows else None
    found = []
    for x, values, alpha in zip(tape.x, measured, alphas, strict=True):
        row = [smoother.signals(model, tape.P, x, values, alpha)] if request.smooth else []
        if request.differentiates:
            row.append(score.factors(model, tape.P, x, values, alpha, basis))
        found.append(_by_group(xp.where(real, stacked(row), 0)))
    if blocks == 1:
        found.append(xp.zeros((len(holds), sizes.n, *found[0].shape[2:]), found[0].dtype))
    covs = determinant = None
    if M is not None and request.spreads:
        covs = smoother.signal_covariances(model, tape.P, M, sizes)
    if M is not None and request.differentiates:
        determinant = xp.where(real, score.determinant_term(model, tape.P, M, basis), 0)
    earlier = _earlier(done, start, later, request)
    return holds, Smoothed(earlier, *found, *_by_sample((covs, determinant), real))


def _earlier(
    done: _Pass, start: tuple[Means, Array | None], later: Later, request: Request
) -> Later:
    """What the first chunk hands back, on the coordinates with which the segment began."""
    (belief, entered), n = done.start, request.sizes.n
    a, N = jax.tree.map(lambda a: a[..., :1, :], start)
    if done.basis is None:
        change = transposed(_lanes(belief.uncertainty.basis, 2))
        a, N = (
            tuple(times(change, block) for block in a),
            None if N is None else transformed(N, change),
        )
    blank = repeated(no_information(n, a[0].dtype), len(entered))
    information = blank if N is None else blank._replace(N=from_lanes(N[..., 0, :]))
    evidence = [
        from_lanes(transposed(padded(block[..., 0, :], request.evidence - n))) for block in a
    ]
    if len(a) == 1:
        return Later(
            information, (evidence[0], xp.zeros_like(later.evidence[1])), belief.uncertainty
        )
    earlier = Later(information, (evidence[0], evidence[1]), belief.uncertainty)
    means = belief.coordinates, belief.constants.regressors

    def leave(earlier: Later, means: Means, entered: Array) -> Later:
        return select(
            entered.any(), eliminations.leave(earlier, means, earlier.uncertainty, entered), earlier
        )

    return shortcut(
        ~entered.any(), lambda: earlier, lambda: side_by_side(leave, earlier, means, entered)
    )


def _change(given: Uncertainty, wanted: Uncertainty) -> Array:
    """The matrix that takes an adjoint from those coordinates to these, in each group."""
    is_same = xp.all(given.basis == wanted.basis, axis=(1, 2), keepdims=True)
    change = from_lanes(transposed(times(to_lanes(given.inverse), to_lanes(wanted.basis))))
    return xp.where(is_same, np.eye(change.shape[1], dtype=change.dtype), change)


def _samples(
    segment: Segment, request: Request, basis: tuple[Array, Array] | None, chunks: int, blocks: int
) -> _Samples:
    def cut(array: Array) -> Array:
        """From `(G, L, ...)`."""
        array = array.reshape(len(array), chunks, array.shape[1] // chunks, *array.shape[2:])
        return array.transpose(*range(3, array.ndim), 2, 1, 0)

    if segment.stages.rows.shape[1] == 1:
        stages = jax.tree.map(lambda a: _lanes(a[:, 0], 3), segment.stages)
    else:
        stages = jax.tree.map(lambda a: cut(a[:, segment.stage[0]]), segment.stages)
    real = np.arange(segment.seen.shape[1], dtype=np.uint32) < segment.count[:, None]
    measured = cut(segment.measured.transpose(0, 2, 3, 1)), None
    model = kalman.equations(stages, request.sizes, basis)
    return _Samples(model, cut(segment.seen), measured[:blocks], cut(real))


def _lanes(tree: T, axes: int) -> T:
    """Leaves that lead with the groups, as ones with so many lane axes."""
    return jax.tree.map(
        lambda a: a.reshape(*a.shape[:-1], *[1] * (axes - 1), a.shape[-1]), to_lanes(tree)
    )


def _first(tree: T) -> T:
    """Without the axis of the samples, which has length one."""
    return jax.tree.map(lambda a: a[..., 0, :, :], tree)


def _along(
    step: Callable[[T, Any], tuple[T, Any]], start: T, samples: Any, reverse: bool = False
) -> tuple[T, Any]:
    """Scan the samples of all chunks. Leaves that are the same at every sample stay outside."""
    leaves, structure = jax.tree.flatten(samples)
    length = max(leaf.shape[-3] for leaf in leaves)
    fixed = [None if leaf.shape[-3] == length else _first(leaf) for leaf in leaves]
    varying = [xp.moveaxis(leaf, -3, 0) if leaf.shape[-3] == length else None for leaf in leaves]

    def one_sample(carry: T, own: list[Array | None]) -> tuple[T, Any]:
        return step(
            carry,
            structure.unflatten([b if a is None else a for a, b in zip(own, fixed, strict=True)]),
        )

    end, rows = scan(one_sample, start, varying, reverse=reverse)
    return end, jax.tree.map(lambda a: xp.moveaxis(a, 0, -3), rows)


def _by_group(rows: Array) -> Array:
    """`(G, K, L, width)` from `(width, K, samples, chunks, G)`."""
    width, records, length, chunks, groups = rows.shape
    return rows.transpose(4, 1, 3, 2, 0).reshape(groups, records, length * chunks, width)


def _by_sample(matrices: T, real: Array) -> T:
    """`(G, L, rows, columns)` from matrices in lanes."""
    length, chunks, groups = real.shape

    def one(matrix: Array) -> Array:
        matrix = xp.broadcast_to(matrix, matrix.shape[:2] + real.shape).transpose(4, 3, 2, 0, 1)
        return matrix.reshape(groups, length * chunks, *matrix.shape[3:])

    return jax.tree.map(one, matrices)
