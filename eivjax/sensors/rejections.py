"""Warn when the rejected values are too many, or too close together, to pass unnoticed."""

import itertools

import jax
import numpy as np

from eivjax.estimation.program import Problem
from eivjax.model.results import Estimate
from eivjax.model.warning import warn
from eivjax.numerics.compilation import is_traced, trial_arithmetic
from eivjax.sensors.arrays import Numbers, array_module
from eivjax.sensors.screening import repeats

LONG_STRETCH = 55  # rejected values in a row; more are reported
_TOO_MANY = 0.25  # of the measured values of a channel
_FEWEST_TO_JUDGE = 20


def stretch_lengths(rejected: Numbers, kept: Numbers) -> Numbers:
    """For each row of `(..., T, k)`, how many values were rejected since the last that was kept."""
    xp = array_module(rejected, kept)
    count, axis = xp.cumsum(rejected, -2, dtype=np.int32), rejected.ndim - 2
    at_kept = xp.where(kept, count, 0)
    return count - (
        np.maximum.accumulate(at_kept, axis) if xp is np else jax.lax.cummax(at_kept, axis)
    )


def warn_of_rejections(given: Problem, estimate: Estimate) -> None:
    """Give one warning at most, where the values can be read."""
    assert estimate.u_weight is not None and estimate.y_weight is not None
    signals = {"u": (given.u, estimate.u_weight), "y": (given.y, estimate.y_weight)}
    if is_traced(signals):
        return
    with jax.transfer_guard("allow"), trial_arithmetic():
        signals_to_check = {
            name: pair for name, pair in signals.items() if _may_need_warning(*pair)
        }
        for check, (name, (measured, weights)) in itertools.product(
            (_large_share, _long_stretch), signals_to_check.items()
        ):
            rejected = np.asarray(weights) == 0
            if message := check(name, np.broadcast_to(measured, rejected.shape), rejected):
                warn(message)
                return


def _may_need_warning(measured: Numbers, weights: Numbers) -> bool:
    """Whether a warning is possible. Only then are data on a device copied to the host."""
    xp = array_module(measured, weights)
    rejected = xp.asarray(weights) == 0
    present = ~xp.isnan(xp.asarray(measured))
    is_long = stretch_lengths(rejected, present & ~rejected) > LONG_STRETCH
    return bool(is_long.any() | (rejected.sum(-2) > _TOO_MANY * present.sum(-2)).any())


def _large_share(name: str, measured: np.ndarray, rejected: np.ndarray) -> str | None:
    """Outliers are rare, so a large share means a wrong model. Fill values do not count."""
    counted = ~np.isnan(measured) & ~(rejected & repeats(measured))
    count = counted.sum(-2)
    share = np.where(count >= _FEWEST_TO_JUDGE, (rejected & counted).sum(-2) / count.clip(1), 0)
    if share.max(initial=0) <= _TOO_MANY:
        return None
    channel = np.unravel_index(share.argmax(), share.shape)[-1]
    return (
        f"robust=True rejected {share.max():.0%} of channel {channel} of {name}, too many "
        "to be outliers: the noise is too small, or the model is wrong. Learn the noise "
        "with fit_noise(robust=True), with an Offset if the sensor has one."
    )


def _long_stretch(name: str, measured: np.ndarray, rejected: np.ndarray) -> str | None:
    lengths = stretch_lengths(rejected, ~rejected & ~np.isnan(measured))
    if lengths.max(initial=0) <= LONG_STRETCH:
        return None
    *record, row, channel = map(int, np.unravel_index(lengths.argmax(), lengths.shape))
    where = f" in record {', '.join(map(str, record))}" if record else ""
    return (
        f"robust=True rejected a long stretch: {lengths.max()} values in a row in channel "
        f"{channel} of {name}{where}, up to row {row}. If they are fill values, set them to NaN. "
        "If the signal really changed there, the model needs a larger disturbance or a Drift."
    )
