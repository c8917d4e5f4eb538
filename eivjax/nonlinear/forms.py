"""The forms of the linear estimators that a linearised system can be handed to."""

from collections.abc import Callable
from typing import NamedTuple

from eivjax.estimation.program import Options, Problem, estimate_records, starting_state
from eivjax.model.results import Estimate, FilterState
from eivjax.nonlinear import textbook
from eivjax.sensors.estimation import estimate_with_sensors
from eivjax.sensors.robust_filter import robust_start

Estimator = Callable[[Problem, Options], Estimate]


class LinearForm(NamedTuple):
    """Estimators for one record of a linear model without terms.

    Attributes:
        start: Gives the state before the first sample.
        step: Filters one sample, from such a state.
        update: The same for a caller that needs no next state, which may be cheaper.
        smooth: Smooths the whole record.
        is_trial: Whether it may give up by clearing `ok`. The caller then uses `GENERAL`.
    """

    start: Callable[[Problem, Options], FilterState]
    step: Estimator
    update: Estimator
    smooth: Estimator = estimate_records
    is_trial: bool = False


def _robust_start(problem: Problem, options: Options) -> FilterState:
    return robust_start(problem, options, problem.y.shape[-1])


def _robust_step(problem: Problem, options: Options) -> Estimate:
    return estimate_with_sensors(problem, options, robust=True)


GENERAL = LinearForm(starting_state, estimate_records, estimate_records)
ROBUST = LinearForm(_robust_start, _robust_step, _robust_step)
TEXTBOOK = LinearForm(
    textbook.start, textbook.step, textbook.update, textbook.smooth, is_trial=True
)
