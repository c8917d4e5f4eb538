"""From the search's best model to the maximum of the exact likelihood, and its covariance."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from eivjax.identification import autoregression, exact
from eivjax.identification.model import JointModel, output_normal, radius
from eivjax.identification.scoring import FLAT, Quadratic, climb, unit_scale
from eivjax.identification.whittle import Spectra, Whittle

_GAIN = 0.005  # that of a step of a tenth of a standard error
_ROUNDS, _STEPS = 4, 60
_PROBE = 1e-3  # the step of the finite differences, in standard errors
_LEAST_CURVATURE = 1e-4  # as a share of the expected one


class Maximum(NamedTuple):
    """The estimate. `spread` and `flat` have a row for each free value."""

    model: JointModel
    spread: np.ndarray  # a square root of the covariance of the errors
    flat: np.ndarray  # the directions in which the likelihood does not change
    converged: bool
    history: list[float]


class _Objective:
    """The exact likelihood in local coordinates, with a running estimate of its curvature."""

    def __init__(
        self,
        start: JointModel,
        constants: exact.Constants,
        signals: np.ndarray,
        report: Callable[[str], None],
    ) -> None:
        self.directions, self._free = start.directions(), start.free().flat()
        self._constants, self._signals, self._report = constants, signals, report
        self.information = np.zeros((0, 0))
        self._last: _Point | None = None

    def evaluate(self, model: JointModel) -> "_Point | None":
        grows = radius(model.matrices[0]) > 1 + 10 / self._signals.shape[1]
        if grows or not model.has_covariances() or not exact.is_stationary_model(model):
            return None
        self._report("exact likelihood")
        value, gradient = exact.log_likelihood(model, self._constants, self._signals)
        if not np.isfinite(value + gradient.sum()):
            return None
        return _Point(model, value, self.directions.T @ gradient, self)

    def restart(self, information: np.ndarray) -> None:
        self.information, self._last = information, None

    def information_at(self, point: "_Point") -> np.ndarray:
        """The information after Powell's damped BFGS update for the step that led here."""
        if self._last is not None:
            moved = point.model.values.flat() - self._last.model.values.flat()
            step, change = (
                self.directions.T @ moved[self._free],
                self._last.gradient - point.gradient,
            )
            expected = self.information @ step
            bend, found = step @ expected, step @ change
            if bend > 0:
                share = 1 if found > 0.2 * bend else 0.8 * bend / (bend - found)
                change = share * change + (1 - share) * expected
                update = (
                    np.outer(change, change) / (step @ change) - np.outer(expected, expected) / bend
                )
                self.information = self.information + update
        self._last = point
        return self.information

    def observed(self, point: "_Point", axes: np.ndarray) -> np.ndarray:
        """The observed information along these axes, by differences of the gradient."""
        vector, floors = point.model.values.flat(), point.model.floors().flat()
        columns = np.full((axes.shape[1],) * 2, np.nan)
        for k, axis in enumerate(axes.T):
            for size in _PROBE * np.array([1, -1, 1e-2, -1e-2, 1e-4, -1e-4]):
                moved = vector.copy()
                moved[self._free] += size * self.directions @ axis
                if np.all(moved >= floors) and (near := self.evaluate(point.model.at(moved))):
                    columns[k] = axes.T @ (point.gradient - near.gradient) / size
                    break
        return (columns + columns.T) / 2


class _Point(NamedTuple):
    model: JointModel
    log_likelihood: float
    gradient: np.ndarray
    objective: _Objective

    def score(self) -> tuple[np.ndarray, np.ndarray]:
        return self.gradient, self.objective.information_at(self)


def maximise(
    model: JointModel,
    constants: exact.Constants,
    signals: np.ndarray,
    spectra: Spectra,
    report: Callable[[str], None],
    brief: bool = False,
) -> Maximum:
    """Take scoring steps, and accept a point only once the measured curvature confirms it.

    Be `brief` where the estimate is already known to be of little use.
    """
    model = _stationary(output_normal(model))
    objective = _Objective(model, constants, signals, report)
    directions, free, history = objective.directions, model.free().flat(), list[float]()
    weight = np.isfinite(signals).sum() / (2 * (spectra.u.size + spectra.y.size))

    def expected_at(model: JointModel) -> np.ndarray:
        return weight * directions.T @ Whittle(model, spectra).score()[1] @ directions

    point = objective.evaluate(model)
    if point is None:
        return Maximum(model, np.full_like(directions, np.nan), directions[:, :0], False, [np.nan])
    objective.restart(expected_at(model))
    rounds, steps = (1, _STEPS // 6) if brief else (_ROUNDS, _STEPS)
    for attempt in range(rounds):
        point, heights = climb(point, objective.evaluate, _GAIN / 5, steps, directions=directions)
        history += heights[bool(attempt) :]
        room = (point.model.values.flat() - model.floors().flat())[free][-directions.shape[1] :]
        expected = expected_at(point.model)
        axes = _axes(expected, room > 0)[0]
        curvatures, turn = np.linalg.eigh(np.nan_to_num(objective.observed(point, axes)))
        dual, sizes = expected @ axes @ turn, np.maximum(np.abs(curvatures), _LEAST_CURVATURE)
        objective.restart(expected + dual * (sizes - 1) @ dual.T)
        gain = Quadratic(point.gradient, objective.information, room).step(0)[1]
        if gain < _GAIN or (attempt and len(heights) == 1):
            break
    # A variance that came out as zero may well be more, and the errors must allow for that.
    every = np.ones(len(room), bool)
    spread, flat = _axes(objective.information, every)[0], _axes(expected, every)[1]
    converged = bool(gain < _GAIN and curvatures.min() > _LEAST_CURVATURE)
    return Maximum(point.model, directions @ spread, directions @ flat, converged, history)


def _axes(information: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Independent steps of one standard error in the chosen coordinates, and the flat ones."""
    scale = unit_scale(information)[chosen]
    sizes, vectors = np.linalg.eigh(information[chosen][:, chosen] * scale * scale[:, None])
    axes = np.zeros((len(chosen), len(sizes)))
    axes[chosen] = scale[:, None] * vectors
    curved = sizes > FLAT
    return axes[:, curved] / np.sqrt(sizes[curved]), axes[:, ~curved]


def _stationary(model: JointModel) -> JointModel:
    """The same spectra from stationary autoregressions, which the search does not insist on."""

    def repaired(polynomial: np.ndarray, drive: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        covariances = autoregression.autocovariances(polynomial, drive, len(polynomial))
        return autoregression.yule_walker(covariances)

    source, drive, colour, colour_drive = (
        getattr(model.values, name).copy() for name in ("source", "drive", "colour", "colour_drive")
    )
    structure, channels = model.structure, range(len(drive))
    for group in [slice(None)] if structure.coupled else [slice(j, j + 1) for j in channels]:
        own = source[: max(structure.memory[group]) + 1, group, group]
        if not autoregression.is_stationary(own):
            own[:], drive[group] = repaired(own, drive[group])
    for i, lags in enumerate(structure.colour):
        own = colour[: lags + 1, i, None, None]
        if not autoregression.is_stationary(own):
            own[:], gain = repaired(own, np.ones(1))
            colour_drive[i] *= gain[0]
    return model.with_values(source=source, drive=drive, colour=colour, colour_drive=colour_drive)
