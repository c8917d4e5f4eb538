"""Arithmetic on the small matrices of a recursion's step."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from eivjax.numerics.backend import on_host, xp
from eivjax.numerics.literals import indices, literal

# From this many elements on, XLA's CPU backend hands a reduction to a library.
LIBRARY_SIZE = 4096
_BLOCKS = 4  # A product that must be cut into more than this is faster in the library.


def product(a: Array | np.ndarray, b: Array | np.ndarray) -> Array:
    """`a @ b` at full precision. A small one is a fused sum, which beats a library call."""
    if on_host():
        return literal(a @ b)
    columns = b.shape[-1] if b.ndim > 1 else 1
    if max(a.ndim, b.ndim) > 2 or a.size * columns >= LIBRARY_SIZE:
        rows = (LIBRARY_SIZE - 1) // max(b.size, 1)
        if a.ndim == b.ndim == 2 and 0 < len(a) <= _BLOCKS * rows:
            # One library call would slow the whole loop around it, which could not be a kernel.
            return jnp.concatenate([product(a[i : i + rows], b) for i in range(0, len(a), rows)])
        return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)
    # Written in `lax`, which traces several times faster than `jax.numpy`.
    shape, inner = a.shape + b.shape[1:], a.ndim - 1
    left = lax.broadcast_in_dim(a, shape, range(a.ndim))
    right = lax.broadcast_in_dim(b, shape, range(inner, len(shape)))
    return lax.reduce_sum(lax.mul(left, right), (inner,))


def congruence(rows: Array, cov: Array) -> Array:
    """`rows @ cov @ rows.T`, exactly symmetric."""
    result = product(product(rows, cov), rows.T)
    return (result + result.T) / 2


def outer(column: Array, row: Array) -> Array:
    """The outer product of two vectors."""
    return column[:, None] * row[None, :]


def diagonal(matrix: Array) -> Array:
    """The diagonal, by a stride: `jnp.diagonal` is a gather, which is slower in a loop."""
    n, _, *lanes = matrix.shape
    if on_host():
        return matrix[np.arange(n), np.arange(n)] if lanes else matrix.diagonal()
    return lax.slice_in_dim(matrix.reshape(n * n, *lanes), 0, n * n, n + 1)


def deviations(first: Array, second: Array) -> Array:
    """The products of the standard deviations of two vectors with these covariances."""
    return outer(xp.sqrt(xp.abs(diagonal(first))), xp.sqrt(xp.abs(diagonal(second))))


def is_same_covariance(first: Array, second: Array, tolerance: float) -> Array:
    """Whether no entry differs by more than this share of the standard deviations' product."""
    return xp.all(xp.abs(first - second) <= tolerance * deviations(first, first))


def squared_radius(transition: Array) -> Array:
    """About the square of each matrix's spectral radius, whatever the units of the states."""
    return jnp.sum(jnp.abs(transition * transition.mT), axis=(-2, -1))


def block_diagonal(first: Array, second: Array) -> Array:
    """Two matrices along a diagonal."""
    top = padded(first, 0, second.shape[1])
    left = xp.zeros((len(second), first.shape[1]), top.dtype)
    return xp.concatenate([top, xp.concatenate([left, second], axis=1)])


def padded(array: Array, *counts: int) -> Array:
    """With so many zeros added at the end of each leading axis. `np.pad` is ten times slower."""
    counts += (0,) * (array.ndim - len(counts))
    if not on_host():
        return jnp.pad(array, [(0, count) for count in counts])
    result = np.zeros([a + b for a, b in zip(array.shape, counts, strict=True)], array.dtype)
    result[tuple(map(slice, array.shape))] = array
    return literal(result)


def first_largest(scores: Array) -> Array:
    """The index of the first largest score, unsigned so that indexing needs no check."""
    if on_host():
        return scores.argmax()
    index = indices(len(scores))
    return jnp.min(jnp.where(scores == jnp.max(scores), index, index[-1]))


def one_hot_max(scores: Array) -> Array:
    """A boolean mask of the first largest score."""
    return indices(len(scores)) == first_largest(scores)
