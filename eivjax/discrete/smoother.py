"""The smoother that belongs to `kalman.py`, one sample at a time.

It solves the least-squares problem of Markovsky and De Moor (2005, eq. 7) by the recursion of
Bryson and Frazier, which inverts nothing. The *adjoint* `a` is the derivative of the log-likelihood
in a predicted mean, and `N` is its covariance. The smoothed state is `x + P a`, with the error
covariance `P - P N P`.

Here `alpha` and `M` are the same for the predicted (y, next x) together. If no later sample is
used, they give the filter's estimates (eqs. 18-20).
"""

from jax import Array

from eivjax.discrete.belief import mark_undetermined
from eivjax.discrete.kalman import Equations, Gain
from eivjax.discrete.stages import Sizes
from eivjax.numerics.backend import xp
from eivjax.numerics.lanes import identity, stacked, symmetric, times, transformed, transposed
from eivjax.numerics.small import diagonal, padded


def adjoint(gain: Gain, innovation: Array, a: Array | None) -> Array:
    """`alpha`, from the adjoint of the next state. Without one, only its rows for the outputs."""
    if a is None:
        return times(transposed(gain.W), innovation)
    return stacked([times(transposed(gain.W), innovation - times(transposed(gain.K), a)), a])


def adjoint_cov(gain: Gain, N: Array | None) -> Array:
    """`M`, from the covariance of the next state's adjoint, likewise."""
    Wt = transposed(gain.W)
    if N is None:
        return times(Wt, gain.W)
    KN = times(transposed(gain.K), N)
    of_outputs = transformed(identity(len(Wt), Wt) + times(KN, gain.K), Wt)
    cross = -times(Wt, KN)
    return stacked([stacked([of_outputs, cross], 1), stacked([transposed(cross), N], 1)])


def earlier_adjoint(model: Equations, alpha: Array) -> Array:
    """`a` of this sample's state."""
    return times(transposed(model.F[: len(alpha)]), alpha)


def earlier_adjoint_cov(model: Equations, M: Array) -> Array:
    """`N` of this sample's state."""
    return symmetric(transformed(M, transposed(model.F)))


def sources(model: Equations, P: Array, x: Array, measured: Array | None, alpha: Array) -> Array:
    """The estimates of the state and of (-u, -y, d), stacked."""
    state = x + times(P, earlier_adjoint(model, alpha))
    noise = times(times(model.V, transposed(model.E[: len(alpha)])), alpha)
    if measured is not None:
        noise = noise - padded(measured, len(noise) - len(measured))
    return stacked([state, noise])


def signals(model: Equations, P: Array, x: Array, measured: Array | None, alpha: Array) -> Array:
    """The estimates of the true (x, u, y, d), stacked."""
    return times(model.signals, sources(model, P, x, measured, alpha))


def signal_covariances(model: Equations, P: Array, M: Array, sizes: Sizes) -> dict[str, Array]:
    """The error covariance of each signal: that of its prediction, less what `alpha` explains."""
    on_state, on_noise = model.signals[:, : sizes.n], model.signals[:, sizes.n :]
    with_state, with_noise = times(on_state, P), times(on_noise, model.V)
    cross = times(model.F[: len(M)], transposed(with_state))
    cross = cross + times(model.E[: len(M)], transposed(with_noise))
    weighted = times(M, cross)

    def block(at: slice) -> Array:
        cov = times(on_state[at], transposed(with_state[at]))
        cov = cov + times(on_noise[at], transposed(with_noise[at]))
        return mark_undetermined(symmetric(cov - times(transposed(cross[:, at]), weighted[:, at])))

    return {name: block(at) for name, at in sizes.signals.items()}


def keeps_share(P: Array, N: Array, share: float) -> Array:
    """Whether `P - P N P` leaves at least this share of every variance, in each lane."""
    return xp.all(xp.sum(P * times(N, P), axis=0) <= (1 - share) * diagonal(P), axis=0)
