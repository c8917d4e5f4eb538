"""Arithmetic on readings that are known only modulo a period. A period of zero stands for none."""

import numpy as np
from jax import Array

from eivjax.sensors.arrays import Numbers, array_module


def whole_periods(change: Numbers, periods: np.ndarray) -> Array:
    """The multiple of `periods` `(m,)` closest to `change` `(..., m)`; zero where that is NaN."""
    xp, periods = array_module(change), periods.astype(change.dtype)
    turns = xp.round(xp.asarray(change) / np.where(periods > 0, periods, 1))
    return xp.where(xp.isfinite(turns), turns, 0) * periods


def nearest_turn(reading: Array, target: Numbers, periods: np.ndarray) -> Array:
    """Each reading plus the whole number of periods that brings it closest to its target."""
    return reading + whole_periods(target - reading, periods) if periods.any() else reading
