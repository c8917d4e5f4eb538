"""Tests of the hypothesis that a sequence with gaps is white and standard normal.

Concrete innovations are tested in NumPy, which compiles nothing, and traced ones in JAX.
"""

import functools
from types import ModuleType

import jax
import jax.scipy.special
import numpy as np
import scipy.special
from jax import Array

from eivjax.model.arrays import cast, concrete
from eivjax.numerics.backend import on_host, running_on, xp
from eivjax.numerics.precision import full_precision

_MANY_DEGREES = 1000  # Above this, the chi-square distribution is approximated.


def innovation_statistics(innovations: Array, lags: int) -> dict[str, Array]:
    """The fields of a `Diagnosis`, for innovations of shape `(..., T, m)`."""
    if (values := concrete(innovations)) is None:
        return _traced_statistics(innovations, lags)
    with running_on("host"):
        fields = _statistics(values.astype(float), lags)
    return {
        name: jax.device_put(value if name == "count" else cast(value, values.dtype))
        for name, value in fields.items()
    }


@functools.partial(jax.jit, static_argnames="lags")
@full_precision
def _traced_statistics(innovations: Array, lags: int) -> dict[str, Array]:
    with running_on("cpu"):
        return _statistics(innovations, lags)


def _special() -> ModuleType:
    return scipy.special if on_host() else jax.scipy.special


def _statistics(innovations: Array | np.ndarray, lags: int) -> dict[str, Array]:
    # From here on time is the last axis, and zero marks every unusable entry.
    z, erfc = xp.where(xp.isnan(innovations), 0, innovations).mT, _special().erfc
    count = xp.sum(z != 0, -1)
    size = xp.where(count > 0, count.astype(z.dtype), xp.nan)
    mean, mean_square = z.sum(-1) / size, xp.sum(z**2, -1) / size
    autocorrelation, whiteness_p = _ljung_box(z, mean, size, lags)
    p_values = {
        "whiteness_p": whiteness_p,
        "mean_p": erfc(xp.abs(mean) * xp.sqrt(size / 2)),
        "variance_p": 2 * xp.minimum(*_chi_square_tails(size * mean_square, size)),
        "outlier_p": -xp.expm1(size * xp.log1p(-erfc(xp.abs(z).max(-1) / 2**0.5))),
        "correlation_p": _correlation_p(z),
    }
    every_p = xp.concatenate(list(p_values.values()), -1)
    tests = xp.sum(~xp.isnan(every_p), -1).astype(z.dtype)
    least = xp.where(xp.isnan(every_p), 1, every_p).min(-1)
    return p_values | {
        "count": count,
        "mean": mean,
        "variance": mean_square,
        "autocorrelation": autocorrelation,
        "p_value": xp.where(tests > 0, xp.minimum(tests * least, 1), xp.nan),
    }


def _ljung_box(z: Array, mean: Array, size: Array, lags: int) -> tuple[Array, Array]:
    """Innovations are independent across a gap too, so the gaps are closed before correlating."""
    usable_first = xp.argsort(z == 0, axis=-1, stable=True)
    closed = xp.take_along_axis(xp.where(z != 0, z - mean[..., None], 0), usable_first, -1)
    covariances = [
        xp.vecdot(closed[..., lag:], closed[..., : max(z.shape[-1] - lag, 0)])
        for lag in range(lags + 1)
    ]
    correlation = xp.stack(covariances[1:], -1) / covariances[0][..., None]
    lag, size = xp.arange(1, lags + 1, dtype=z.dtype), size[..., None]
    tested = 2 * lag < size
    terms = xp.where(tested, correlation**2 * size * (size + 2) / (size - lag), 0)
    _, p_value = _chi_square_tails(terms.sum(-1), tested.sum(-1))
    return xp.where(tested, correlation, xp.nan), p_value


def _correlation_p(z: Array) -> Array:
    """Each channel against the others, on the samples that they share."""
    spread = z**2 @ (z**2).mT
    tested = (spread > 0) & ~xp.eye(z.shape[-2], dtype=bool)
    terms = xp.where(tested, (z @ z.mT) ** 2 / xp.where(tested, spread, 1), 0)
    _, p_value = _chi_square_tails(terms.sum(-1), tested.sum(-1))
    return p_value


def _chi_square_tails(statistic: Array, degrees: Array) -> tuple[Array, Array]:
    """The probabilities below and above; NaN with no degrees of freedom."""
    degrees, special = degrees.astype(statistic.dtype), _special()
    # JAX's incomplete gamma function loses its digits with many degrees of freedom. There the cube
    # root of the statistic is close to normal (the approximation of Wilson and Hilferty).
    spread = 2 / (9 * degrees)
    normal = (xp.cbrt(statistic / degrees) - 1 + spread) / xp.sqrt(spread)
    half = xp.clip(degrees, 1, _MANY_DEGREES) / 2, statistic / 2
    few = degrees <= _MANY_DEGREES
    below = xp.where(few, special.gammainc(*half), special.ndtr(normal))
    above = xp.where(few, special.gammaincc(*half), special.ndtr(-normal))
    return xp.where(degrees > 0, below, xp.nan), xp.where(degrees > 0, above, xp.nan)
