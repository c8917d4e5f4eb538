"""Leave the outliers out of a fit: fit, reject, and fit again, until the rejections repeat."""

from collections.abc import Callable
from typing import NamedTuple

from eivjax.learning.arrays import Array, constant, fitting, iterate
from eivjax.learning.objective import Objective
from eivjax.learning.procedure import Settings, search
from eivjax.learning.records import FitRecords
from eivjax.model.warning import warn
from eivjax.numerics.backend import on_host, xp
from eivjax.sensors.outliers import gross_outliers

_MOST_ROUNDS = 6
_BORDERLINE = 1000  # One decision in this many may keep changing, with no effect on the fit.


class _Rejections(NamedTuple):
    """The rejections after some rounds."""

    rounds: Array
    rejected: Array  # (..., T, k), for the inputs and outputs of the model without terms
    changed: Array  # how many decisions the last round changed


def without_outliers(
    objective_for: Callable[[FitRecords], Objective], records: FitRecords, settings: Settings
) -> FitRecords:
    """The records with NaN for each outlier. `objective_for` builds the fit's objective."""
    whole = constant(objective_for(records))
    with fitting(whole, settings.key):
        return records.without(*_rejections(objective_for, whole, settings))


def _rejections(
    objective_for: Callable[[FitRecords], Objective], whole: Objective, settings: Settings
) -> tuple[Array, Array]:
    """Which inputs and which outputs to reject. `whole` is the objective with none left out."""
    r = whole.measurements.u.shape[-1]

    def by_channel(rejected: Array) -> tuple[Array, Array]:
        return whole.augmentation.by_channel(rejected[..., :r], rejected[..., r:])

    def next_round(last: _Rejections) -> _Rejections:
        solution = search(
            objective_for(whole.records.without(*by_channel(last.rejected))), settings
        )
        found = solution.objective.outliers(solution.optimum.point, whole.measurements)
        return _Rejections(last.rounds + 1, found, xp.asarray((found != last.rejected).sum()))

    def unsettled(last: _Rejections) -> Array:
        return last.changed > last.rejected.size // _BORDERLINE

    start = xp.asarray(whole.parameters.first_points[0], float)
    gross = gross_outliers(whole.problem_at(start))
    gross = xp.broadcast_to(gross, whole.records.batch + gross.shape[-2:])
    first = _Rejections(xp.asarray(0), gross, xp.asarray(gross.size))
    last = iterate(lambda now: unsettled(now) & (now.rounds < _MOST_ROUNDS), next_round, first)
    if on_host() and unsettled(last):
        warn(
            f"robust=True stopped after {_MOST_ROUNDS} rounds of fitting and rejecting, and the "
            f"last round still changed {last.changed} decisions. The model may be wrong. "
            "Look at the weights of smooth(robust=True), and set what is bad to NaN."
        )
    return by_channel(last.rejected)
