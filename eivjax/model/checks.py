"""Checks on values. Each raises on concrete arrays and has a twin that gives a flag under `jit`."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from eivjax.model.arrays import concrete
from eivjax.numerics.backend import on_host, running_on, xp
from eivjax.numerics.literals import FALSE, TRUE, literal


def count(number: int, noun: str) -> str:
    """'1 input', '2 inputs'."""
    return f"{number} {noun}{'' if number == 1 else 's'}"


def require_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    """Raise unless `value` is one of the named options."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(
            f"{name} is {value!r}, but must be one of {', '.join(map(repr, choices))}."
        )


def require_finite(name: str, array: object) -> None:
    """Raise if a concrete part of a model holds NaN or an infinity."""
    values = concrete(array)
    if values is not None and not np.isfinite(values).all():
        raise ValueError(
            f"{name} holds NaN or an infinite value (in {values.dtype}), but must be finite. "
            "To mark a value as missing, put NaN in u or y."
        )


def _tolerance(dtype: DTypeLike) -> float:
    """Rounding allowed in a correlation matrix, which has no units."""
    return float(np.finfo(dtype).eps) ** 0.5


def _correlation(matrix: Array) -> tuple[Array, Array]:
    """Scale to a unit diagonal, and say whether the rows of zero variance are wholly zero."""
    variances = xp.diagonal(matrix, axis1=-2, axis2=-1)
    positive = variances > 0
    scale = xp.sqrt(xp.where(positive, variances, 1))
    live = positive[..., :, None] & positive[..., None, :]
    return matrix / scale[..., :, None] / scale[..., None, :], xp.all(live | (matrix == 0))


def require_semidefinite(name: str, block: object, remedy: str = "") -> None:
    """Raise unless a concrete scalar, diagonal or stack of matrices is a valid covariance."""
    values = concrete(block)
    if values is None or values.size == 0:
        return
    require_finite(name, values)
    diagonal = values if values.ndim < 2 else np.diagonal(values, axis1=-2, axis2=-1)
    if (diagonal < 0).any():
        raise ValueError(
            f"{name} is not positive semidefinite: it has the negative diagonal entry "
            f"{diagonal.min():.4g}. Use values of zero or more."
        )
    if values.ndim < 2:
        return
    tolerance = _tolerance(values.dtype)
    with running_on("host"):
        correlation, zeros_agree = _correlation(literal(values.astype(float)))
    if np.abs(correlation - correlation.swapaxes(-1, -2)).max() > tolerance:
        raise ValueError(
            f"{name} is not symmetric. If it is a square root L, pass L @ L.T; "
            "if it is off by rounding, pass (M + M.T) / 2."
        )
    if not zeros_agree or np.linalg.eigvalsh(correlation).min() < -tolerance:
        raise ValueError(
            f"{name} is not positive semidefinite: its off-diagonal entries are too large for "
            f"its diagonal. {remedy or 'Reduce them, or build it as L @ L.T.'}"
        )


def is_semidefinite(block: Array) -> Array:
    """Whether `require_semidefinite` would pass, on either back end."""
    if on_host():
        try:
            require_semidefinite("", block)
        except ValueError:
            return FALSE
        return TRUE
    block = jax.lax.stop_gradient(block)
    if block.ndim < 2 or block.shape[-1] < 2:
        return jnp.all((block >= 0) & jnp.isfinite(block))
    tolerance = _tolerance(block.dtype)
    correlation, zeros_agree = _correlation(block)
    symmetric = jnp.all(jnp.abs(correlation - correlation.mT) <= tolerance)
    shifted = correlation + tolerance * jnp.eye(block.shape[-1], dtype=block.dtype)
    return zeros_agree & symmetric & jnp.all(jnp.isfinite(jnp.linalg.cholesky(shifted)))


def is_finite(tree: object) -> Array:
    """The traceable twin of `require_finite`, over every leaf."""
    return jnp.all(jnp.array([jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(tree)]))
