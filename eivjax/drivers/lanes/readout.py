"""The filter's signals at all samples at once, each with `lag` later samples."""

from functools import partial

import jax
import numpy as np
from jax import Array

from eivjax.discrete import smoother
from eivjax.discrete.belief import Uncertainty
from eivjax.discrete.composition import Means
from eivjax.discrete.passes import Request
from eivjax.drivers.data import Segment, samples_to_lanes
from eivjax.drivers.lanes.layout import Samples, by_sample, samples_of, with_lanes
from eivjax.drivers.lanes.recursions import LaneSteps, advance_all, keeps_share, retreat_all
from eivjax.numerics.backend import scan, xp
from eivjax.numerics.literals import TRUE

Covariances = dict[str, Array] | None


def estimates(
    samples: Samples, tape: LaneSteps, request: Request
) -> tuple[Array, Means, Covariances]:
    """In which groups they hold, the signals of each block of means, and their covariances."""
    if request.lag:
        holds, alphas, M = _windows(samples, tape, request)
    else:
        holds = TRUE
        alphas = tuple(smoother.adjoint(tape.gain, e, None) for e in tape.innovations)
        M = smoother.adjoint_cov(tape.gain, None) if request.spreads else None
    signals = map(
        partial(smoother.signals, samples.model, tape.P), tape.x, samples.measured, alphas
    )
    covs = (
        None if M is None else smoother.signal_covariances(samples.model, tape.P, M, request.sizes)
    )
    return holds, tuple(signals), covs


def after_textbook_steps(
    segment: Segment, first: Uncertainty, P: Array, means: Means, request: Request
) -> tuple[Array, Means, Covariances]:
    """`estimates` for one group that another driver has filtered. Each sample is a chunk.

    Args:
        first: The uncertainty whose basis all samples have.
        P, means: Those before each sample, `(1, L, n, n)` and `(1, L, n, K)`.
    """
    basis = with_lanes((first.basis, first.inverse), 3)
    samples = samples_of(segment, request, basis, P.shape[1], len(means))
    before = jax.tree.map(lambda a: samples_to_lanes(a)[:, :, None], (P, means))
    _, tape = advance_all(before, samples)
    holds, signals, covs = estimates(samples, tape, request)
    rows = tuple(xp.where(samples.real, block, 0) for block in signals)
    return holds, *by_sample((rows, covs), samples.real)


def _windows(
    samples: Samples, tape: LaneSteps, request: Request
) -> tuple[Array, Means, Array | None]:
    """Whether they hold, and `alpha` and `M` of every sample given only `lag` later ones."""
    model, real = samples.model, samples.real
    length, chunks = real.shape[:2]
    sample_of = (model, tape.gain, tape.innovations, real)
    times_of = np.arange(length * chunks, dtype=np.int32).reshape(chunks, length).T[..., None]

    def later_by(shift: Array, a: Array) -> Array:
        if a.shape[-3:-1] != real.shape[:2]:
            return a
        in_order = a.swapaxes(-3, -2).reshape(*a.shape[:-3], length * chunks, a.shape[-1])
        moved = xp.roll(in_order, -shift, -2).reshape(*a.shape[:-3], chunks, length, a.shape[-1])
        return moved.swapaxes(-3, -2)

    def retreat(later: tuple, shift: Array) -> tuple[tuple, None]:
        sample = jax.tree.map(partial(later_by, shift), sample_of)
        return retreat_all(later, (*sample[:3], sample[3] & (times_of + shift < length * chunks)))[
            0
        ], None

    nothing = tuple(map(xp.zeros_like, tape.x)), xp.zeros_like(tape.P) if request.spreads else None
    later, _ = scan(retreat, nothing, np.arange(request.lag, 0, -1, dtype=np.int32))
    (_, N), (alphas, M) = retreat_all(later, sample_of)
    return TRUE if N is None else keeps_share(tape.P, N, request), alphas, M
