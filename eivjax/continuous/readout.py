"""From the state and the costate to the signals u, y, d and their covariances."""

import jax.numpy as jnp
from jax import Array

from eivjax.continuous.problem import ReducedProblem
from eivjax.continuous.start import clean_product
from eivjax.numerics.doubling import symmetric
from eivjax.numerics.small import product


def split_signals(problem: ReducedProblem, stacked: Array, axis: int) -> list[Array]:
    """Cut an axis that stacks (u, y, d) into the three."""
    p = problem.B.shape[1]
    return jnp.split(stacked, [p - len(problem.S), p], axis)


def signal_covariances(problem: ReducedProblem, x_cov: Array, unknown: Array) -> tuple[Array, ...]:
    """The covariances of u, y, d and x. `unknown` spans the undetermined states."""
    x_cov = symmetric(x_cov)
    maps = split_signals(problem, problem.signals[:, : len(problem.A)], 0)
    covariances = [
        mark_infinite(
            symmetric(product(product(M, x_cov), M.T)),
            white | (clean_product(M, unknown) != 0).any(-1),
        )
        for M, white in zip(maps, split_signals(problem, problem.white, 0), strict=True)
    ]
    return *covariances, mark_infinite(x_cov, (unknown != 0).any(-1))


def mark_infinite(cov: Array, infinite: Array) -> Array:
    """Put inf on the diagonal and zero in the rest of those rows and columns."""
    diagonal = jnp.eye(cov.shape[-1], dtype=bool)
    cov = jnp.where(diagonal & (cov < 0), 0, cov)  # a variance of zero may round to below it
    marked = infinite[..., :, None] | infinite[..., None, :]
    return jnp.where(marked, jnp.where(diagonal, jnp.inf, 0), cov)
