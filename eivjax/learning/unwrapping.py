"""Unwrap the outputs of a linear system and fit it alternately, until the unwrapping repeats."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from eivjax.learning.arrays import Array, constant, fitting, iterate, to_host
from eivjax.learning.objective import Objective
from eivjax.learning.procedure import Settings, search
from eivjax.learning.records import FitRecords
from eivjax.model.noise import Wrap, with_wrap, wrap_periods
from eivjax.nonlinear.periods import whole_periods
from eivjax.nonlinear.unwrapping import unwrapped
from eivjax.numerics.backend import xp
from eivjax.sensors.arrays import running_for

_MOST_ROUNDS = 5


class _Unwrapping(NamedTuple):
    rounds_left: Array
    shifts: Array  # whole periods, shaped like y


def with_continuous_outputs(
    objective_for: Callable[[FitRecords], Objective],
    records: FitRecords,
    wrap: Wrap,
    settings: Settings,
    robust: bool,
) -> FitRecords:
    """The records with continuous outputs. `objective_for` gives the objective for any records."""
    periods = wrap_periods(wrap, records.y.shape[-1]).astype(records.y.dtype)
    known = constant(records)
    with running_for(known):
        known = known._replace(y=xp.broadcast_to(known.y, known.batch + known.y.shape[-2:]))

    def shifts_at(objective: Objective, point: Array) -> Array:
        model = objective.model(objective.parameters.entries(point))
        problem = objective.problem(model._replace(noise=with_wrap(model.noise, wrap)), known)
        y = unwrapped(problem, objective.options.hold, robust).y
        return whole_periods(xp.asarray(to_host(y)) - known.y, periods)

    def next_round(last: _Unwrapping) -> _Unwrapping:
        solution = search(objective_for(known._replace(y=known.y + last.shifts)), settings)
        shifts = shifts_at(solution.objective, solution.optimum.point)
        return _Unwrapping(xp.where((shifts == last.shifts).all(), 0, last.rounds_left - 1), shifts)

    with fitting(constant(objective_for(known)), settings.key):
        first = constant(
            objective_for(known._replace(y=known.y + _between_neighbours(known.y, periods)))
        )
        shifts = shifts_at(first, xp.asarray(first.parameters.first_points[0], float))
        if first.parameters.names:
            begun = _Unwrapping(xp.asarray(_MOST_ROUNDS), shifts)
            shifts = iterate(lambda last: last.rounds_left > 0, next_round, begun).shifts
    return records._replace(y=records.y + shifts)


def _between_neighbours(y: Array, periods: np.ndarray) -> Array:
    """The shifts that bring each reading closest to the one before it, across any gap."""
    rows = np.arange(y.shape[-2])[:, None]
    latest = xp.maximum.accumulate(xp.where(xp.isfinite(y), rows, 0), axis=-2)
    held = xp.take_along_axis(y, latest, -2)
    return -xp.cumsum(whole_periods(xp.diff(held, axis=-2, prepend=held[..., :1, :]), periods), -2)
