"""Numbers whose size is kept apart as a power of two, and sums that are only rounding."""

import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from eivjax.numerics.backend import bitcast, stop_gradient, xp
from eivjax.numerics.small import product

NOTHING = -(2**20)  # the magnitude of zero


def magnitude(value: Array) -> Array:
    """`floor(log2(value))` as int32, read from the bits because a logarithm is far slower."""
    info = np.finfo(value.dtype)
    bits = bitcast(stop_gradient(value), np.dtype(f"int{info.bits}"))
    return xp.where(value > 0, (bits >> info.nmant).astype(np.int32) + (info.minexp - 1), NOTHING)


def power_of_two(exponent: Array, dtype: DTypeLike) -> Array:
    """`2 ** exponent` exactly, and zero where that cannot be represented."""
    info = np.finfo(dtype)
    in_range = (exponent >= info.minexp) & (exponent < info.maxexp)
    biased = xp.where(in_range, exponent + (1 - info.minexp), 0).astype(f"int{info.bits}")
    return bitcast(biased << info.nmant, np.dtype(dtype))


def plain_range(dtype: DTypeLike) -> int:
    """The exponent up to which a standard deviation needs no scale: its fourth power is finite."""
    return int(np.finfo(dtype).maxexp) // 4


def unscaled(matrix: Array, exponent: Array) -> tuple[Array, Array]:
    """`matrix * 2 ** exponent`, and which entries were left zero since their square overflows."""
    most = 4 * plain_range(matrix.dtype) - 2
    overflows = (magnitude(xp.abs(matrix)) + exponent >= most // 2) & (matrix != 0)
    # A division, because XLA would repeat a product wherever the result is used.
    divisor = power_of_two(xp.minimum(xp.maximum(-exponent, -most), most), matrix.dtype)
    return xp.where(overflows, 0, matrix) / divisor, overflows


def residue_share(unknown: ArrayLike, dtype: DTypeLike) -> Array:
    """The share of its terms below which a sum is rounding.

    Any coefficient on an unknown counts as if it were large, so those get a wide margin. A
    smaller one would also magnify the rounding by more than the precision can bear.
    """
    eps = np.finfo(dtype).eps
    return xp.where(unknown, max(eps ** (2 / 3), 1e-8), 16 * eps).astype(dtype)


def drop_residue(total: Array, terms: Array, share: Array) -> Array:
    """Zero each sum that is rounding beside the size of its terms, keeping its derivative."""
    return total - xp.where(xp.abs(total) <= share * terms, stop_gradient(total), 0)


def exact_product(a: Array, b: Array, share: Array) -> Array:
    """`a @ b`, with exact zeros where the terms cancel."""
    return drop_residue(product(a, b), product(xp.abs(a), xp.abs(b)), share)
