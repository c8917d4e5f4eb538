"""Gaussian random numbers with a covariance that may be singular."""

import jax
import jax.numpy as jnp
from jax import Array


def gaussian_rows(key: Array, cov: Array, shape: tuple[int, ...]) -> Array:
    """Zero-mean draws `(*shape, k)`. A 3-D covariance varies along the last axis of `shape`."""
    white = jax.random.normal(key, (*shape, cov.shape[-1]), cov.dtype)
    root = _square_root(cov) if cov.ndim == 2 else jax.vmap(_square_root)(cov)
    return jnp.einsum("ij,...j->...i" if cov.ndim == 2 else "tij,...tj->...ti", root, white)


def _square_root(cov: Array) -> Array:
    """The Cholesky factor, with a zero column wherever only rounding is left of a variance."""
    rounding = 4 * len(cov) * jnp.finfo(cov.dtype).eps * jnp.diagonal(cov)

    def eliminate(rest: Array, j: Array) -> tuple[Array, Array]:
        live = ~(rest[j, j] <= rounding[j])
        column = jnp.where(live, rest[j] / jnp.sqrt(jnp.where(live, rest[j, j], 1)), 0)
        return rest - jnp.outer(column, column), column

    if not cov.size:
        return cov
    return jax.lax.scan(eliminate, (cov + cov.T) / 2, jnp.arange(len(cov)))[1].T
