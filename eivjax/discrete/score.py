"""The derivatives of the log-likelihood, from one pass of the smoother.

This is the score of Koopman and Shephard (Exact score for time series models in state space form,
1992). Let `a` be the derivative in the sources' means, `N` its covariance, and `s` the smoothed
sources. The derivative in the noise covariance is `(a a' - N) / 2`. A change in an equation's
coefficients moves a mean by the change times `s`, so that derivative is `a s' + ds/dmean'`.

The first term of each comes from the cost and the second from the log determinant. Here `a` covers
the noise, and then the next state if the coefficients count too. The *factors* are `a` followed by
`s`, and the terms are laid out as `a [a of the noise, s]'`.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from eivjax.discrete import smoother
from eivjax.discrete.elimination_smoother import Adjoint, Smoothing
from eivjax.discrete.kalman import Equations
from eivjax.discrete.stages import Sizes, Stages
from eivjax.numerics.backend import xp
from eivjax.numerics.lanes import stacked, times, transposed
from eivjax.numerics.small import product

Basis = tuple[Array, Array]  # with its inverse


class Derivatives(NamedTuple):
    """Those of minus half the cost, or of the rest of the log-likelihood; None if not wanted.

    Attributes:
        stages: The sum of the terms over the samples of each stage.
        start: The derivative in the first coordinates' mean. For the rest, its covariance.
        data: The derivative in each measured (u, y). For the rest, its variance.
    """

    stages: Array
    start: Array
    data: Array | None


def factors(
    model: Equations, P: Array, x: Array, measured: Array | None, alpha: Array, basis: Basis | None
) -> Array:
    """The factors after a step of `kalman.py`. Without a basis, only the noise counts."""
    a = _on_sources(model, alpha, basis)
    if basis is None:
        return a
    s = smoother.sources(model, P, x, measured, alpha)
    return stacked([a, times(basis[0], s[: len(x)]), s[len(x) :]])


def determinant_term(model: Equations, P: Array, M: Array, basis: Basis | None) -> Array:
    """The log determinant's term after such a step."""
    columns = [model.E]
    if basis is not None:
        columns += [times(model.F, transposed(times(basis[0], P))), times(model.E, model.V)]
    return -times(_on_sources(model, M, basis), stacked(columns, axis=1))


def _on_sources(model: Equations, alpha: Array, basis: Basis | None) -> Array:
    of_noise = times(transposed(model.E), alpha)
    if basis is None:
        return of_noise
    return stacked([of_noise, times(transposed(basis[1]), alpha[len(alpha) - len(basis[1]) :])])


def noise_maps(adjoint: Adjoint, sizes: Sizes) -> tuple[Array, Array]:
    """After an elimination: the map to `a` of the noise alone, and the determinant's term."""
    n, width = sizes.n, sizes.noises
    return adjoint.sources[n : n + width], -adjoint.cov[:width, :width]


def factor_maps(smoothing: Smoothing, basis: Array, sizes: Sizes) -> tuple[Array, Array]:
    """After an elimination: the map to all the factors, and the determinant's term."""
    n = sizes.n
    where = sizes.signals
    a, N = smoothing.adjoint

    def sources(targets: Array) -> Array:
        state = product(basis, targets[sizes.stacked :])
        return xp.concatenate(
            [state, -targets[where["u"]], -targets[where["y"]], targets[where["d"]]]
        )

    determinant = xp.concatenate([-N[:, : sizes.noises], sources(smoothing.M[n:].T).T], axis=1)
    return xp.concatenate([a[n:], sources(smoothing.targets)]), determinant


def cost_factors(stacked_factors: Array, sizes: Sizes) -> tuple[Array, Array]:
    """The two vectors, along the last axis, whose outer product is the cost's term."""
    if stacked_factors.shape[-1] == sizes.noises:
        return stacked_factors, stacked_factors
    a, s = xp.split(stacked_factors, 2, axis=-1)
    return a, xp.concatenate([a[..., : sizes.noises], s], axis=-1)


def stage_gradient(sums: Array, sizes: Sizes) -> Stages:
    """The gradient in the stages that such sums stand for; no rows if only the noise counted."""
    width = sizes.noises
    of_equations = np.r_[sizes.r : sizes.r + sizes.m, width : sums.shape[-2]]
    return Stages(sums[..., of_equations, width:], sums[..., :width, :width] / 2)
