"""The modified Kalman filter of Markovsky and De Moor (2005), one sample at a time.

The measured input stands in for the true one, so its noise drives the output and the next state in
the same step (their eqs. 15-17). With the noises `w` of the input, the output and the disturbance,

    (y, next x) = F x + G u + E w,      F = [C; A],   G = [D; B],   E = [-D I H; -B 0 G].

The step predicts both, and then conditions the next state on the measured outputs. Matrices may
have lanes (`numerics/lanes.py`), and each mean has one column for each record that shares them.

This is the textbook form. `keeps_digits` says when it can be trusted; `elimination.py` takes the
same step where it cannot.
"""

import math
from typing import NamedTuple

import chex
import numpy as np
from jax import Array

from eivjax.discrete.stages import Sizes, Stages
from eivjax.numerics.backend import cond, entry, scan, shortcut, xp
from eivjax.numerics.factor import FEW, inverse_factor, is_positive
from eivjax.numerics.lanes import stacked, symmetric, times, transformed, transposed
from eivjax.numerics.literals import TRUE, indices
from eivjax.numerics.scaled import plain_range
from eivjax.numerics.small import diagonal, outer


class Equations(NamedTuple):
    """One sample of the model.

    Attributes:
        F, G, E: As above, with `m + n` rows.
        V: The covariance of `w`.
        Q: The covariance of `E w`.
        signals: The map from (x, w less the measurements) to the stacked true (x, u, y, d).
    """

    F: Array
    G: Array
    E: Array
    V: Array
    Q: Array
    signals: Array


class Gain(NamedTuple):
    """What one sample does to the means. It depends on the gaps, but on no measured value.

    Attributes:
        W: The inverse Cholesky factor of the innovation's covariance, `(m, m)`. The row and the
            column of a missing output are zero.
        K: The predictor gain on the standardised innovation, `(n, m)`.
    """

    W: Array
    K: Array


class Bounds(NamedTuple):
    """What `keeps_digits` knows of the whole record, for each state; None where it knows nothing.

    Attributes:
        information: The most that all later outputs can know of the state.
        ceiling: The variance above which the state counts as running away.
    """

    information: Array | None
    ceiling: Array | None

    def on_coordinates(self, basis: Array) -> "Bounds":
        """The same for coordinates in this basis."""
        information, ceiling = self
        if information is not None:
            information = xp.sum(xp.sqrt(information)[:, None] * xp.abs(basis), axis=0) ** 2
        if ceiling is not None:
            ceiling = xp.min(ceiling[:, None] / basis**2, axis=0, initial=np.inf)
        return Bounds(information, ceiling)


def equations(stage: Stages, sizes: Sizes, basis: tuple[Array, Array] | None = None) -> Equations:
    """A stage in those letters. With a basis and its inverse, for coordinates in that basis."""
    n, r, m = sizes.n, sizes.r, sizes.m
    rows, V = stage.rows, symmetric(stage.noise)
    chex.assert_shape(rows, (m + n + sizes.stacked, n + len(V), ...))
    if basis is not None:
        to_states, to_coordinates = basis
        rows = stacked([times(rows[:, :n], to_states), rows[:, n:]], axis=1)
        rows = stacked([rows[:m], times(to_coordinates, rows[m : m + n]), rows[m + n :]])
    F, E = rows[: m + n, :n], rows[: m + n, n:]
    return Equations(F, -E[:, :r], E, V, transformed(V, E), rows[m + n :])


def gain_step(model: Equations, P: Array, seen: Array) -> tuple[Array, Gain]:
    """The Riccati recursion (eq. 4): the next predicted covariance, and the gain.

    `seen` marks the measured outputs, `(m, *lanes)`.
    """
    m = len(seen)
    cov = transformed(P, model.F) + model.Q
    W = inverse_factor(cov[:m, :m], seen)
    K = times(cov[m:, :m], transposed(W))
    return symmetric(cov[m:, m:]) - times(K, transposed(K)), Gain(W, K)


def mean_step(
    model: Equations, gain: Gain, x: Array, measured: Array | None
) -> tuple[Array, Array]:
    """The next predicted state and the standardised innovation (eqs. 16-17).

    `measured` stacks (u, y), with zeros for what is missing. None stands for all zeros.
    """
    m, r = len(gain.W), model.G.shape[1]
    mean = times(model.F, x)
    if measured is not None:
        mean = mean + times(model.G, measured[:r])
    innovation = times(gain.W, -mean[:m] if measured is None else measured[r:] - mean[:m])
    return mean[m:] + times(gain.K, innovation), innovation


def log_norm(gain: Gain) -> Array:
    """The log of the normalising constant of the measured outputs' density."""
    roots = diagonal(gain.W)
    return xp.sum(xp.log(xp.where(roots > 0, roots / math.sqrt(2 * math.pi), 1)), axis=0)


def keeps_digits(
    model: Equations,
    covs: tuple[Array, Array],
    gain: Gain,
    seen: Array,
    bounds: Bounds,
    with_covariances: bool,
) -> Array:
    """Whether a step from the first of `covs` to the second lost few digits, in each lane.

    Args:
        seen: The measured outputs.
        with_covariances: Whether the error covariances of the signals will be read out.
    """
    P, following = covs
    m = len(seen)
    r = model.G.shape[1]
    eps = np.finfo(P.dtype).eps
    least = max(eps ** (1 / 3), 3e-4 * with_covariances)
    precisions = diagonal(gain.W) ** 2
    # The size of the terms of each predicted variance, before any of them cancel.
    terms = times(model.F**2, diagonal(P)[:, None]) + times(model.E**2, diagonal(model.V)[:, None])
    of_outputs, of_states = terms[:m, 0], terms[m:, 0]

    # An output must tell something new. If its own noise is a tiny share of its innovation, it
    # cancels the digits of what it measures; the recursion survives only if fresh noise follows.
    is_new = (precisions > 0) & (least * of_outputs * precisions < 1)
    is_noisy = diagonal(model.V)[r : r + m] * precisions > least
    stays_up = xp.all(diagonal(following) >= least * xp.maximum(of_states, diagonal(P)), axis=0)
    holds = xp.all(~seen | is_new & (is_noisy | stays_up & (not with_covariances)), axis=0)
    holds &= xp.all(diagonal(following) < 4.0 ** plain_range(P.dtype), axis=0)
    if bounds.ceiling is not None:
        holds &= xp.all(diagonal(following) < bounds.ceiling, axis=0)

    # Rounding acts as a little noise on each state. That is harmless if no later output could
    # notice it, or if it is small beside the variance in every direction.
    if bounds.information is None:
        return holds & _is_well_conditioned(following)
    is_unnoticed = xp.all(of_states * bounds.information < eps**-0.35, axis=0)
    return (shortcut if P.ndim > 2 else cond)(
        xp.all(is_unnoticed),
        lambda: holds,
        lambda: holds & (is_unnoticed | _is_well_conditioned(following)),
    )


def _is_well_conditioned(P: Array) -> Array:
    """Whether each state keeps a fair share of its variance, given the states before it."""

    def regress(rest: Array, index: Array) -> tuple[Array, Array]:
        row = entry(rest, index)
        variance = entry(row, index)
        return rest - outer(row, xp.where(is_positive(variance), row / variance, 0)), variance

    if not len(P):
        return TRUE
    _, left = scan(regress, P, indices(len(P)), unroll=len(P) <= FEW)
    return xp.all(left >= np.finfo(P.dtype).eps ** (1 / 5) * diagonal(P), axis=0)
