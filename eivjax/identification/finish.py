"""From the search's best model to the maximum of the likelihood of all samples, and its curvature.

Long, complete records need only the likelihood in the frequency domain. The `exact` one takes over
where there are gaps, where the records are short, and where their means tell of the gain.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from eivjax.identification import autoregression, exact
from eivjax.identification.logs import Logs
from eivjax.identification.model import JointModel, output_normal, radius
from eivjax.identification.scoring import FLAT, Quadratic, ScoreAndInformation, maximise, unit_scale
from eivjax.identification.search import StructureSearch, likelihood_if_allowed
from eivjax.identification.spectra import Spectra
from eivjax.identification.structure import Component
from eivjax.identification.whittle import Whittle

_GAIN = 0.005  # A fit has converged below this gain, that of a step of a tenth of a standard error.
_ROUNDS, _STEPS = 4, 60  # Each round takes up to so many steps, and then measures the curvature.
_PROBE = 1e-3  # the step of the finite differences, in standard errors
_LEAST_CURVATURE = 1e-4  # as a share of the expected one
_MOST_PROBED = 20  # With more parameters, the expected curvature stands for the measured one.
_SHORT_RECORD = 100  # Shorter records need the exact likelihood.

# The log-likelihood of a model and its gradient in the free values, or None if it has none.
ValueAndGradient: TypeAlias = Callable[[JointModel], tuple[float, np.ndarray] | None]


class Maximum(NamedTuple):
    """The estimate. `spread` and `flat` have a row for each free value."""

    model: JointModel
    spread: np.ndarray  # a square root of the covariance of the errors
    flat: np.ndarray  # the directions in which the likelihood does not change
    converged: bool
    history: list[float]
    weight: float = 1.0  # the information in all samples, over that in the search's spectra


class _LocalLikelihood:
    """A likelihood in local coordinates, with a running estimate of its curvature."""

    def __init__(self, start: JointModel, likelihood: ValueAndGradient) -> None:
        self.directions, self._free = start.directions(), start.free().flat()
        self._likelihood, self.information = likelihood, np.zeros((0, 0))
        self._last: _Point | None = None

    def evaluate(self, model: JointModel) -> "_Point | None":
        value, gradient = self._likelihood(model) or (np.nan, np.zeros(0))
        if not np.isfinite(value + gradient.sum()):
            return None
        return _Point(model, value, self.directions.T @ gradient, self)

    def restart(self, information: np.ndarray) -> None:
        self.information, self._last = information, None

    def information_at(self, point: "_Point") -> np.ndarray:
        """The information after Powell's damped BFGS update for the step that led here."""
        if self._last is not None:
            moved = point.model.values.flat() - self._last.model.values.flat()
            step = self.directions.T @ moved[self._free]
            change = self._last.gradient - point.gradient
            expected = self.information @ step
            predicted, found = step @ expected, step @ change
            if predicted > 0:
                share = 1 if found > 0.2 * predicted else 0.8 * predicted / (predicted - found)
                change = share * change + (1 - share) * expected
                update = (
                    np.outer(change, change) / (step @ change)
                    - np.outer(expected, expected) / predicted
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
    objective: _LocalLikelihood

    def score(self) -> ScoreAndInformation:
        return ScoreAndInformation(self.gradient, self.objective.information_at(self))


def maximum_of(
    search: StructureSearch,
    logs: Logs,
    components: Sequence[Component],
    offsets: bool,
    report: Callable[[str], None],
    brief: bool = False,
) -> Maximum:
    """The best model's maximum. Be `brief` where it is already known to be of little use."""
    model, spectra = output_normal(search.best.model), search.spectra
    is_complete = all(np.isfinite(z).all() for z in logs.z)
    measured = sum(np.isfinite(z).sum() for z in logs.z) / (2 * (spectra.u.size + spectra.y.size))
    is_short = np.mean([len(z) for z in logs.z]) < _SHORT_RECORD
    # The mean of a channel with an unknown level is subtracted first, so that it costs no digits.
    free = [
        component.channel + logs.inputs * (component.role == "output_terms")
        for component in components
        if component.has_level
    ]
    signals = logs.stacked(centred=free if offsets else [])
    if (is_short or not is_complete or not offsets) and (aligned := exact.aligned(model, signals)):
        likelihood = functools.partial(_exact_likelihood, components, *aligned, report)
        return _maximum(
            autoregression.made_stationary_model(model), likelihood, spectra, measured, brief
        )

    if is_complete and sum(map(len, logs.z)) > sum(map(len, spectra.records)):
        spectra = Spectra(logs.z, logs.inputs)
    share = search.measured * search.best.share

    def in_frequency(model: JointModel) -> tuple[float, np.ndarray] | None:
        report("final fit")
        fit = likelihood_if_allowed(model, spectra)
        return None if fit is None else (share * fit.log_likelihood, share * fit.gradient())

    evaluate = functools.partial(likelihood_if_allowed, spectra=spectra)
    near = maximise(Whittle(model, spectra), evaluate, _GAIN / 5, _STEPS // 6).best
    found = _maximum(near.model, in_frequency, spectra, share, brief)
    weight = share * len(spectra.z) / len(search.spectra.z)
    return found._replace(model=autoregression.made_stationary_model(found.model), weight=weight)


def at_fit(fit: Whittle, weight: float) -> Maximum:
    """A fit as it stands, with the expected curvature. Nothing confirms it as a maximum."""
    directions = fit.model.directions()
    information = weight * directions.T @ fit.score().information @ directions
    spread, flat = _axes(information, np.ones(len(information), bool))
    return Maximum(
        fit.model, directions @ spread, directions @ flat, False, [fit.log_likelihood], weight
    )


def _exact_likelihood(
    components: Sequence[Component],
    signals: np.ndarray,
    shifts: np.ndarray,
    report: Callable[[str], None],
    model: JointModel,
) -> tuple[float, np.ndarray] | None:
    grows = radius(model.matrices.A) > 1 + 10 / signals.shape[1]
    if grows or not model.has_covariances() or not autoregression.is_stationary_model(model):
        return None
    report("exact likelihood")
    return exact.log_likelihood(model, components, signals, shifts)


def _maximum(
    model: JointModel, likelihood: ValueAndGradient, spectra: Spectra, weight: float, brief: bool
) -> Maximum:
    """Take scoring steps, and accept a point only once the measured curvature confirms it.

    The likelihood holds about `weight` times the information of the spectra.
    """
    objective = _LocalLikelihood(model, likelihood)
    directions = objective.directions
    free = model.free().flat()
    history = list[float]()

    def expected_at(model: JointModel) -> np.ndarray:
        return weight * directions.T @ Whittle(model, spectra).score().information @ directions

    point = objective.evaluate(model)
    if point is None:
        return Maximum(model, np.full_like(directions, np.nan), directions[:, :0], False, [np.nan])
    objective.restart(expected_at(model))
    rounds, steps = (1, _STEPS // 6) if brief else (_ROUNDS, _STEPS)
    for attempt in range(rounds):
        point, values = maximise(point, objective.evaluate, _GAIN / 5, steps, directions=directions)
        history += values[bool(attempt) :]
        slack = (point.model.values.flat() - model.floors().flat())[free][-directions.shape[1] :]
        expected = information = expected_at(point.model)
        curvatures = np.ones(1)
        if len(expected) <= _MOST_PROBED:
            axes = _axes(expected, slack > 0).curved
            curvatures, rotation = np.linalg.eigh(np.nan_to_num(objective.observed(point, axes)))
            dual = expected @ axes @ rotation
            sizes = np.maximum(np.abs(curvatures), _LEAST_CURVATURE)
            objective.restart(information := expected + dual * (sizes - 1) @ dual.T)
        gain = Quadratic(point.gradient, objective.information, slack).step(0).gain
        if gain < _GAIN or (attempt and len(values) == 1):
            break
    # A variance that came out as zero may well be more, and the errors must allow for that.
    every = np.ones(len(slack), bool)
    spread, flat = _axes(information, every).curved, _axes(expected, every).flat
    converged = bool(gain < _GAIN and curvatures.min() > _LEAST_CURVATURE)
    return Maximum(point.model, directions @ spread, directions @ flat, converged, history, weight)


class _Axes(NamedTuple):
    curved: np.ndarray  # The columns are independent steps of one standard error.
    flat: np.ndarray  # The likelihood does not change along these columns.


def _axes(information: np.ndarray, chosen: np.ndarray) -> _Axes:
    """The principal axes of the information in the chosen coordinates."""
    scale = unit_scale(information)[chosen]
    sizes, vectors = np.linalg.eigh(information[chosen][:, chosen] * scale * scale[:, None])
    axes = np.zeros((len(chosen), len(sizes)))
    axes[chosen] = scale[:, None] * vectors
    curved = sizes > FLAT
    return _Axes(axes[:, curved] / np.sqrt(sizes[curved]), axes[:, ~curved])
