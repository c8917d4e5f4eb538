"""The profile of the objective along one entry.

A steep quadratic penalty holds the entry near each value in turn. At the penalised optimum no
other point with the same entry is better, so that point lies exactly on the profile.
"""

import numpy as np
from numpy.typing import ArrayLike

from eivjax.learning.arrays import Array, fitting, jacobian
from eivjax.learning.objective import Objective
from eivjax.learning.search import Evaluation, InitialGuess, Optimum, maximise

_POINTS, _STEPS = 13, 200
_STIFFNESS = 300.0  # the penalty's curvature, relative to that of the objective itself


@fitting()
def profile(
    objective: Objective, optimum: Optimum, index: int, values: ArrayLike | None
) -> tuple[np.ndarray, np.ndarray]:
    """The values that entry `index` reached, ascending, and the objective at each."""
    parameters, loss_function = objective.parameters, objective.loss_function()
    unit, centre = parameters.units[index], parameters.entries(optimum.point)[index]
    error = _error(objective, optimum)[index]
    widths = np.minimum(optimum.curvature.widths, optimum.size)

    def optimum_near(point: Array, target: float) -> Array:
        def penalised(point: Array) -> Evaluation:
            there = loss_function.evaluate_gradient(point)
            distance = (parameters.entries(point)[index] - target) / error
            slope = _STIFFNESS * distance / error * jacobian(parameters.entries, point)[index]
            return Evaluation.of(there.value + _STIFFNESS / 2 * distance**2, there.gradient + slope)

        # A variance of zero is a saddle of the penalised loss, so the search starts just off it.
        at_zero = parameters.layout.is_variance & (np.abs(point) < 0.1 * widths)
        guess = InitialGuess(np.where(at_zero, 0.1 * widths, point), optimum.size, widths)
        return maximise(loss_function.evaluating(penalised), guess, _STEPS).point

    if values is None:
        low = max(centre - 3 * error, 0) if parameters.nonnegative[index] else centre - 3 * error
        targets = np.linspace(low, centre + 3 * error, _POINTS)
    else:
        targets = np.sort(np.ravel(values)) / unit
    found = []
    for side in (targets[targets < centre][::-1], targets[targets >= centre]):
        point = optimum.point
        for target in side:
            point = optimum_near(point, target)
            found.append(
                (
                    parameters.entries(point)[index] * unit,
                    -loss_function.evaluate_gradient(point).value,
                )
            )
    reached, heights = np.transpose(sorted(found))
    return reached, heights


def _error(objective: Objective, optimum: Optimum) -> Array:
    """Each entry's standard error; on a boundary, a stand-in for it."""
    point, curvature, entries = optimum.point, optimum.curvature, objective.parameters.entries
    linear = np.linalg.norm(jacobian(entries, point) @ curvature.basis, axis=1)
    error = np.maximum(linear, np.where(point == 0, 2 * curvature.widths**2, 0))
    return np.minimum(error, 3 * np.abs(entries(np.maximum(np.abs(point), optimum.size))))
