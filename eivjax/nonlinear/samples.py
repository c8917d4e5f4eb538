"""The linear filter, taken one sample at a time."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from eivjax.continuous.clock import Timeline
from eivjax.estimation.program import Options, Problem, estimate_records, starting_state
from eivjax.model.results import Estimate, FilterState


class LinearFilter(NamedTuple):
    """How to begin, and how to filter a call that resumes. Neither takes a noise with terms."""

    start: Callable[[Problem, Options], FilterState]
    run: Callable[[Problem, Options], Estimate]


ORDINARY = LinearFilter(starting_state, estimate_records)


def intervals(timeline: Timeline, length: int) -> Array:
    """The time from the sample before to each sample of one record; NaN if the stamps are bad."""
    steps = jnp.asarray(timeline.steps)[np.minimum(np.arange(length), len(timeline.steps) - 1)]
    return jnp.where(timeline.valid, steps, np.nan)


def nearest_turn(reading: Array, target: Array | np.ndarray, periods: np.ndarray) -> Array:
    """Each reading plus the whole number of periods that brings it closest to its target."""
    if not periods.any():
        return reading
    periods = periods.astype(reading.dtype)
    turns = jnp.round((target - reading) / np.where(periods > 0, periods, 1))
    return reading + jnp.where(jnp.isfinite(turns), turns, 0) * periods
