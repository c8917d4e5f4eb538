"""Warn when rounding to float32 loses digits that matter."""

from collections.abc import Sequence

import numpy as np
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from eivjax.model.warning import warn

USE_FLOAT64 = 'work in float64, after jax.config.update("jax_enable_x64", True)'
NOTICEABLE = 0.2  # of a standard deviation
NOTICEABLE_IF_EXACT = 1e-3  # of the range of a signal without noise


def warn_if_rounded(
    name: str, values: object, std: ArrayLike, dtype: DTypeLike, channels: Sequence | None = None
) -> bool:
    """Warn if `values`, `(..., k)`, would move noticeably beside `std` when cast. True if it warns.

    `std` broadcasts against the values. Where it is zero, the error is compared with the range of
    the channel. Only NumPy arrays can lose digits here: a JAX array has been rounded already.
    """
    if np.dtype(dtype).itemsize > 4 or not isinstance(values, np.ndarray | np.generic):
        return False
    if values.size == 0 or values.dtype == np.float32 or values.dtype.itemsize < 4:
        return False
    exact = np.array(values, float, ndmin=1, copy=None)
    std = np.asarray(std, float)
    largest = max(np.fmax.reduce(exact, None), -np.fmin.reduce(exact, None))
    if not largest * 2.0**-24 > NOTICEABLE * std.min():
        return False
    with np.errstate(over="ignore", invalid="ignore"):
        error = np.abs(exact.astype(np.float32) - exact)
        rows = exact.reshape(-1, exact.shape[-1])
        extent = np.fmax.reduce(rows) - np.fmin.reduce(rows)
    exact_limit = np.where(extent > 1e-12 * largest, NOTICEABLE_IF_EXACT * extent, np.inf)
    lost = np.isfinite(error) & (error > np.where(std > 0, NOTICEABLE * std, exact_limit))
    if not lost.any():
        return False
    at = np.unravel_index(np.argmax(np.where(lost, error, 0)), lost.shape)
    value, moved, noise, span = (
        np.broadcast_to(part, lost.shape)[at] for part in (exact, error, std, extent)
    )
    where = f"{name}[{channels[int(at[-1])]!r}]" if channels else name
    scale = f"a standard deviation of {noise:.2g}" if noise else f"a range of {span:.2g}"
    warn(
        f"{where} reaches {value:.10g}, which float32 rounds by {moved:.2g}, beside {scale}. "
        f"Subtract a constant offset first, or {USE_FLOAT64}."
    )
    return True
