"""The derivatives of the log-likelihood, from one pass of the smoother.

This is the score of Koopman and Shephard (Exact score for time series models in state space form,
1992). Let `a` be the derivative in the sources' means, `N` its covariance, and `s` the smoothed
sources. The derivative in the noise covariance is `(a a' - N) / 2`. A change in an equation's
coefficients moves a mean by the change times `s`, so that derivative is `a s' + ds/dmean'`.

The first term of each comes from the cost and the second from the log determinant.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from eivjax.discrete.smoother import Adjoint, Smoothing
from eivjax.discrete.stages import Sizes, Stages
from eivjax.numerics.small import product


class Derivatives(NamedTuple):
    """Those of minus half the cost, or of the rest of the log-likelihood; None if not wanted.

    Attributes:
        stages: The sum over the samples of each stage, laid out as in `factors`.
        start: In the first coordinates' mean. For the rest, the covariance of that.
        data: In each measured (u, y). For the rest, the variance of that.
    """

    stages: Array
    start: Array
    data: Array | None


def noise_factors(adjoint: Adjoint, sizes: Sizes) -> tuple[Array, Array]:
    """The map to `a` of the noise alone, and the determinant's term in the layout of `a a'`."""
    n, width = sizes.n, sizes.r + sizes.m + sizes.q
    return adjoint.sources[n : n + width], -adjoint.cov[:width, :width]


def factors(smoothing: Smoothing, basis: Array, sizes: Sizes) -> tuple[Array, ...]:
    """Maps to `a` and `s`, and the determinant's term in the layout of `a [a, s]'`.

    `a` covers the noise and the next state.
    """
    n, width, where = sizes.n, sizes.r + sizes.m + sizes.q, sizes.signals
    a, N = smoothing.adjoint

    def sources(targets: Array) -> Array:
        state = product(basis, targets[sizes.stacked :])
        return jnp.concatenate(
            [state, -targets[where["u"]], -targets[where["y"]], targets[where["d"]]]
        )

    determinant = jnp.concatenate([-N[:, :width], sources(smoothing.M[n:].T).T], axis=1)
    return a[n:], sources(smoothing.targets), determinant


def stage_gradient(sums: Array, sizes: Sizes) -> Stages:
    """The gradient in the stages that such sums stand for; no rows if only the noise counted."""
    _, r, m, q, _ = sizes
    width = r + m + q
    equations = np.r_[r : r + m, width : sums.shape[-2]]
    return Stages(sums[..., equations, width:], sums[..., :width, :width] / 2)
