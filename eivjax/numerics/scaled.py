"""Numbers whose size is kept apart as a power of two, and sums that are only rounding."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from eivjax.numerics.small import product

NOTHING = -(2**20)  # the magnitude of zero


def magnitude(value: Array) -> Array:
    """`floor(log2(value))` as int32, read from the bits because a logarithm is far slower."""
    info = jnp.finfo(value.dtype)
    bits = lax.bitcast_convert_type(lax.stop_gradient(value), np.dtype(f"int{info.bits}"))
    return jnp.where(value > 0, (bits >> info.nmant).astype(np.int32) + (info.minexp - 1), NOTHING)


def power_of_two(exponent: Array, dtype: DTypeLike) -> Array:
    """`2 ** exponent` exactly, and zero where that cannot be represented."""
    info = jnp.finfo(dtype)
    in_range = (exponent >= info.minexp) & (exponent < info.maxexp)
    biased = jnp.where(in_range, exponent + (1 - info.minexp), 0).astype(f"int{info.bits}")
    return lax.bitcast_convert_type(biased << info.nmant, dtype)


def plain_range(dtype: DTypeLike) -> int:
    """The exponent up to which a standard deviation needs no scale: its fourth power is finite."""
    return int(jnp.finfo(dtype).maxexp) // 4


def unscaled(matrix: Array, exponent: Array) -> tuple[Array, Array]:
    """`matrix * 2 ** exponent`, and which entries were left zero since their square overflows."""
    most = 4 * plain_range(matrix.dtype) - 2
    is_vast = (magnitude(jnp.abs(matrix)) + exponent >= most // 2) & (matrix != 0)
    # A division, because XLA would repeat a product wherever the result is used.
    divisor = power_of_two(jnp.clip(-exponent, -most, most), matrix.dtype)
    return jnp.where(is_vast, 0, matrix) / divisor, is_vast


def residue_share(unknown: ArrayLike, dtype: DTypeLike) -> Array:
    """The share of its terms below which a sum is rounding.

    Any coefficient on an unknown counts as if it were large, so those get a wide margin.
    """
    eps = jnp.finfo(dtype).eps
    return jnp.where(unknown, eps ** (2 / 3), 16 * eps).astype(dtype)


def drop_residue(total: Array, terms: Array, share: Array) -> Array:
    """Zero each sum that is rounding beside the size of its terms, keeping its derivative."""
    return total - jnp.where(jnp.abs(total) <= share * terms, lax.stop_gradient(total), 0)


def exact_product(a: Array, b: Array, share: Array) -> Array:
    """`a @ b`, with exact zeros where the terms cancel."""
    return drop_residue(product(a, b), product(jnp.abs(a), jnp.abs(b)), share)
