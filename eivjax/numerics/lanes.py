"""Many small matrices at once.

An array of shape `(rows, columns, *lanes)` holds one matrix in each *lane*. With the lanes last,
every operation is a vector instruction on a CPU and one wide kernel on a GPU. A lane axis of
length one is shared by all lanes, and an array with no lane axes is an ordinary matrix.
"""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from eivjax.numerics.backend import on_host, platform, scan, select, xp
from eivjax.numerics.literals import literal
from eivjax.numerics.small import product

T = TypeVar("T")

_WRITTEN_OUT = 12  # A product with more terms than this is faster in a library.


def times(a: Array, b: Array) -> Array:
    """`a @ b` in each lane."""
    if a.ndim == 2:
        return product(a, b)
    terms, is_shared = len(b), math.prod(a.shape[2:]) == 1
    if on_host():
        return literal(_times_on_host(a, b, is_shared))
    if platform() != "accelerator" and is_shared and math.prod(b.shape[2:]) == 1:
        return product(a.reshape(a.shape[:2]), b.reshape(b.shape[:2])).reshape(len(a), *b.shape[1:])
    # A CPU is fastest with one library call for all lanes. On a GPU it is the sums that fuse.
    if is_shared and (platform() != "accelerator" or terms > _WRITTEN_OUT):
        return jnp.tensordot(a.reshape(a.shape[:2]), b, 1, precision=lax.Precision.HIGHEST)
    if not 0 < terms <= _WRITTEN_OUT:
        return jnp.einsum("ik...,kj...->ij...", a, b, precision=lax.Precision.HIGHEST)
    return _written_out(a, b)


def _written_out(a: Array, b: Array) -> Array:
    columns, rows = (lax.split(M, [1] * len(b), axis) for M, axis in ((a, 1), (b, 0)))
    return functools.reduce(lax.add, map(lax.mul, columns, rows))


def _times_on_host(a: Array, b: Array, is_shared: bool) -> Array | np.ndarray:
    if min(a.shape[0] * a.shape[1], a.shape[0] * b.shape[1], len(b) * b.shape[1]) > _WRITTEN_OUT**2:
        return np.matmul(a, b, axes=[(0, 1)] * 3)
    if is_shared:
        flat = a.reshape(a.shape[:2]) @ b.reshape(len(b), math.prod(b.shape[1:]))
        return flat.reshape(len(a), *b.shape[1:])
    return np.einsum("ik...,kj...->ij...", a, b)


def transposed(matrix: Array) -> Array:
    """The transpose in each lane."""
    return matrix.swapaxes(0, 1)


def symmetric(matrix: Array) -> Array:
    """The symmetric part in each lane."""
    return (matrix + transposed(matrix)) / 2


def transformed(cov: Array, rows: Array) -> Array:
    """`rows @ cov @ rows.T` in each lane, for a symmetric `cov`."""
    return times(rows, transposed(times(rows, cov)))


def shared(constant: Array | np.ndarray, like: Array, axes: int = 2) -> Array:
    """A constant for all the lanes of `like`, whose first `axes` axes are no lanes."""
    return literal(constant.reshape(constant.shape + (1,) * (like.ndim - axes)))


def identity(size: int, like: Array) -> Array:
    """The identity for all the lanes of the matrices `like`."""
    return shared(np.eye(size, dtype=like.dtype), like)


def stacked(parts: list[Array], axis: int = 0) -> Array:
    """Matrices one below another, or side by side. Shared lanes are repeated where needed."""
    lanes = np.broadcast_shapes(*(part.shape[2:] for part in parts))
    parts = [a if a.shape[2:] == lanes else xp.broadcast_to(a, a.shape[:2] + lanes) for a in parts]
    return xp.concatenate(parts, axis)


def sums_before(array: Array) -> Array:
    """The sum of the rows above each row."""
    if on_host():
        return xp.concatenate([xp.zeros_like(array[:1]), array[:-1].cumsum(0)])
    below = shared(np.tri(len(array), k=-1, dtype=array.dtype), array)
    return _written_out(below, array) if len(array) <= _WRITTEN_OUT else times(below, array)


def to_lanes(tree: T) -> T:
    """Make the first axis of every leaf its last."""
    return jax.tree.map(lambda a: a.transpose(*range(1, a.ndim), 0), tree)


def from_lanes(tree: T) -> T:
    """The inverse of `to_lanes`."""
    return jax.tree.map(lambda a: a.transpose(-1, *range(a.ndim - 1)), tree)


def prefixes(combine: Callable[[T, T], T], entries: T, *, reverse: bool = False) -> T:
    """Each entry along the last axis but one, combined with all before it (or after it).

    `combine(earlier, later)` must be associative. This is Hillis and Steele's scan, whose depth
    is logarithmic and whose operator compiles once.
    """
    count = jax.tree.leaves(entries)[0].shape[-2]
    place = np.arange(count)[::-1, None] if reverse else np.arange(count)[:, None]

    def level(totals: T, reach: Array) -> tuple[T, None]:
        others = jax.tree.map(lambda a: xp.roll(a, -reach if reverse else reach, -2), totals)
        combined = combine(totals, others) if reverse else combine(others, totals)
        return select(place >= reach, combined, totals), None

    return scan(level, entries, 2 ** np.arange((count - 1).bit_length(), dtype=np.int32))[0]
