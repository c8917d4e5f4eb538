"""One sample of the forward and of the backward recursion, for every block of means."""

from functools import partial
from typing import NamedTuple

from jax import Array

from eivjax.discrete import kalman, smoother
from eivjax.discrete.composition import Means
from eivjax.discrete.kalman import Equations, Gain
from eivjax.discrete.passes import Request
from eivjax.drivers.lanes.layout import Samples
from eivjax.numerics.backend import select, stop_gradient, xp


class LaneSteps(NamedTuple):
    """What the forward recursion leaves of each sample."""

    P: Array
    x: Means
    gain: Gain
    innovations: Means


def advance_all(
    given: tuple[Array, Means], sample: Samples
) -> tuple[tuple[Array, Means], LaneSteps]:
    """From `P` and the means before a sample to those after it."""
    P, x = given
    model = sample.model
    following, gain = kalman.gain_step(model, P, sample.seen[model.G.shape[1] :])
    steps = map(partial(kalman.mean_step, model, gain), x, sample.measured)
    means, innovations = zip(*steps, strict=True)
    return (following, means), LaneSteps(P, x, gain, innovations)


def retreat_all(
    given: tuple[Means, Array | None], sample: tuple[Equations, Gain, Means, Array]
) -> tuple[tuple[Means, Array | None], tuple[Means, Array | None]]:
    """From `a` and `N` after a sample to those before it, and `alpha` and `M`."""
    a, N = given
    model, gain, innovations, real = sample
    alphas = tuple(map(partial(smoother.adjoint, gain), innovations, a))
    M = None if N is None else smoother.adjoint_cov(gain, N)
    a = tuple(smoother.earlier_adjoint(model, alpha) for alpha in alphas)
    N = None if M is None else smoother.earlier_adjoint_cov(model, M)
    return select(real, (a, N), given), (alphas, M)


def keeps_share(P: Array, N: Array, request: Request) -> Array:
    """In which groups the smoother cancels few digits at every sample."""
    holds = smoother.keeps_share(*stop_gradient((P, N)), request.least_share(P.dtype))
    return xp.all(holds, axis=tuple(range(holds.ndim - 1)))
