"""The forward pass."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from eivjax.discrete import diffuse, kalman
from eivjax.discrete.belief import Belief
from eivjax.discrete.composition import Backwards, Means
from eivjax.discrete.passes import Request
from eivjax.drivers.data import Filtered, Segment, side_by_side
from eivjax.drivers.lanes.chunks import chunk_starts, joins_agree
from eivjax.drivers.lanes.layout import (
    Samples,
    along,
    by_sample,
    samples_of,
    with_lanes,
    without_time,
)
from eivjax.drivers.lanes.readout import estimates
from eivjax.drivers.lanes.recursions import LaneSteps, advance_all
from eivjax.drivers.schedule import Schedule
from eivjax.numerics.backend import select, shortcut, stop_gradient, xp
from eivjax.numerics.lanes import from_lanes, stacked, times, transformed, transposed

T = TypeVar("T")


class LanesPass(NamedTuple):
    """A forward pass.

    Attributes:
        start: The belief after the constants have entered, and which coordinates did.
        basis: The basis of the lanes' coordinates and its inverse; None for the identity.
        ends: `P` and the means after each chunk.
        backwards: The smoother over each chunk, if there are several.
    """

    start: tuple[Belief, Array]
    basis: tuple[Array, Array] | None
    samples: Samples
    tape: LaneSteps
    ends: tuple[Array, Means]
    backwards: Backwards | None
    log_norm: Array
    holds: Array


def forward(
    segment: Segment, belief: Belief, request: Request, schedule: Schedule
) -> tuple[Array, Filtered]:
    """In which groups the forward pass holds, and that pass. A lag revises its signals."""
    return with_or_without_constants(
        partial(_forward, segment, belief, request, schedule.chunks), segment, request, schedule
    )


def with_or_without_constants(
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
    done = filter_lanes(segment, belief, request, chunks, blocks)
    sizes = request.sizes
    model, real, tape, holds = done.samples.model, done.samples.real, done.tape, done.holds
    rows, covs = [[innovation] for innovation in tape.innovations], None
    if request.filter or request.lag:
        holds_too, signals, covs = estimates(done.samples, tape, request)
        rows = [[*row, block] for row, block in zip(rows, signals, strict=True)]
        holds = holds & holds_too
    if blocks == 2:
        terms = times(xp.abs(times(tape.gain.W, model.F[: sizes.m])), xp.abs(tape.x[1]))
        rows[1] += [xp.zeros_like(terms), xp.sum(terms**2, axis=0, keepdims=True)]
    found = by_sample([xp.where(real, stacked(row), 0) for row in rows], real)
    if blocks == 1:
        groups, length, width, _ = found[0].shape
        found.append(xp.zeros((groups, length, width + sizes.m + 1, sizes.n), found[0].dtype))
    singular = xp.zeros(len(holds), bool)
    return holds, Filtered(
        final_belief(done), found[0], found[1], by_sample(covs, real), done.log_norm, singular
    )


def filter_lanes(
    segment: Segment, belief: Belief, request: Request, chunks: int, blocks: int
) -> LanesPass:
    """The forward recursion and its checks."""
    sizes, groups = request.sizes, len(segment.seen)
    entered = xp.zeros((groups, sizes.n), bool)
    log_norm = xp.zeros(groups, segment.measured.dtype)
    if blocks == 2:
        belief, entered, log_norm = side_by_side(
            diffuse.enter, belief, segment.is_due[:, 0], segment.entry
        )
    given = with_lanes(belief.uncertainty, 3)
    P, reference = given.cov, with_lanes(segment.entry.reference.cov, 3)
    means = belief.coordinates, belief.constants.regressors
    x = tuple(transposed(with_lanes(block, 3)) for block in means[:blocks])
    bounds = with_lanes(segment.bounds, 3)
    # One group keeps its basis. Several go back to the states, so that they share their matrices.
    basis = (given.basis, given.inverse) if groups == 1 else None
    if basis is None:
        P = transformed(P, given.basis)
        x = tuple(times(given.basis, block) for block in x)
    else:
        reference = transformed(reference, given.inverse)
        bounds = bounds.on_coordinates(given.basis)

    samples = samples_of(segment, request, basis, chunks, blocks)
    start, backwards = without_time((P, x)), None
    if chunks > 1:
        start, backwards, driven = chunk_starts(samples, start, without_time(reference))

    def advance(given: tuple[Array, Means], sample: Samples) -> tuple[tuple, LaneSteps]:
        following, tape = advance_all(given, sample)
        return select(sample.real, following, given), tape

    ends, tape = along(advance, start, samples)
    following = xp.concatenate([tape.P[:, :, 1:], ends[0][:, :, None]], axis=2)
    model, seen = stop_gradient(samples.model), samples.seen[sizes.r :]
    covs, gain = stop_gradient(((tape.P, following), tape.gain))
    holds = kalman.keeps_digits(model, covs, gain, seen, bounds, request.spreads)
    holds = xp.all(holds & xp.all(samples.seen[: sizes.r], axis=0) | ~samples.real, axis=(0, 1))
    holds &= xp.all((belief.uncertainty.exponent == 0) & ~belief.uncertainty.unknown, axis=1)
    if chunks > 1:
        holds &= joins_agree(*stop_gradient((start, ends, driven)))
    log_norm += xp.sum(xp.where(samples.real, kalman.log_norm(tape.gain), 0), axis=(0, 1))
    return LanesPass((belief, entered), basis, samples, tape, ends, backwards, log_norm, holds)


def final_belief(done: LanesPass) -> Belief:
    """The belief after the last chunk."""
    belief, _ = done.start
    P, x = from_lanes(jax.tree.map(lambda a: a[..., -1, :], done.ends))
    means = [block.swapaxes(1, 2) for block in x]
    constants = belief.constants._replace(regressors=means[1]) if means[1:] else belief.constants
    uncertainty = belief.uncertainty._replace(cov=P)
    if done.basis is None:
        unit = xp.broadcast_to(np.eye(P.shape[1], dtype=P.dtype), P.shape)
        uncertainty = uncertainty._replace(basis=unit, inverse=unit)
    return Belief(means[0], uncertainty, constants)
