"""Errors that allow for the structure having been chosen from the same records.

The true input is seldom exactly an autoregression, and one that is too short takes some of the
input's noise for signal. All errors allow for that. Another structure of the system widens the
bars of the response, if the records allow it and it says something else.
"""

from collections.abc import Iterator

import numpy as np

from eivjax.identification import moves
from eivjax.identification.criterion import MOST_MEMORY
from eivjax.identification.finish import Maximum, at_fit
from eivjax.identification.model import Parameters, Structure
from eivjax.identification.response import UncertainSystem
from eivjax.identification.search import StructureSearch, evaluated
from eivjax.identification.whittle import Whittle

_INVOLVED = 1e-4  # a value's share of a flat direction
_STEPS, _MORE_LAGS = 8, 4
_BIASED = "system", "input", "output"  # the values that mean the same with a longer autoregression
_MOST_ALTERNATIVES = 4
_BEHIND = 12  # a difference of the criterion
# At most frequencies, an alternative must be so many times as uncertain as the model, and by this
# share of the response. Otherwise one more parameter would widen the bars of every fit.
_WIDER, _LARGE = 2.0, 0.08
_ANGLES = np.pi * (np.arange(40) + 0.5) / 40


def spread_of(maximum: Maximum) -> Parameters:
    """A square root of the covariance, with its rows first. NaN marks what is undetermined."""
    model, free = maximum.model, maximum.model.free().flat()
    flat = np.abs(maximum.flat) / np.abs(maximum.flat).max(0, initial=0)
    rows = np.zeros((maximum.spread.shape[1], len(free)))
    rows[:, free] = np.where((flat > _INVOLVED).any(1), np.nan, maximum.spread.T)
    return model.values.shaped(rows)


def with_truncation(maximum: Maximum, search: StructureSearch) -> Parameters:
    """The same, with the error that comes from cutting the input's autoregression short.

    The estimate with a longer one has less bias. If the truth is distributed around that, the mean
    square error is its covariance plus the square of the difference between the two estimates.
    """
    spread, structure = spread_of(maximum), maximum.model.structure
    memory = np.minimum(np.add(structure.memory, _MORE_LAGS), MOST_MEMORY)
    origin = evaluated(maximum.model, search.spectra) if structure.source_is_free else None
    centre = origin and search.fitted(origin, structure, _STEPS)
    longer = centre and search.fitted(
        centre, structure._replace(memory=tuple(memory.tolist())), _STEPS
    )
    if centre is None or longer is None:
        return spread
    old, new = centre.model.values, longer.model.values
    # Part of the difference is chance, which is less in all samples than in those of the search.
    share = max(maximum.weight, 1) ** -0.5
    rows = {name: share * (getattr(new, name) - getattr(old, name))[None] for name in _BIASED}
    # An input that needs just one lag shows no sign of needing infinitely many.
    if max(structure.memory) > 1:
        added = _due_to_added_lags(longer, structure, maximum.weight)
        rows = {name: np.concatenate([rows[name], getattr(added, name)]) for name in _BIASED}
    further = old.shaped(np.zeros((len(rows["system"]), old.flat().size)))._replace(**rows)
    return old.shaped(np.vstack([spread.flat(), further.flat()]))


def _due_to_added_lags(longer: Whittle, shorter: Structure, weight: float) -> Parameters:
    """A square root of the covariance that the longer model's further lags add to all errors."""
    values, free = longer.model.values, longer.model.free()
    spread = values.shaped(np.nan_to_num(spread_of(at_fit(longer, weight)).flat()))
    is_added = np.arange(len(free.source))[:, None, None] > np.array(shorter.memory)[:, None]
    axes = np.linalg.qr(spread.source[:, free.source & is_added]).Q
    return values.shaped(axes.T @ spread.flat())


def _fewer_rows(rows: np.ndarray) -> np.ndarray:
    """Another root of the same covariance, with exact zeros where nothing varies."""
    varies = rows.any(0)
    fewer = np.zeros((min(len(rows), varies.sum()), rows.shape[1]))
    fewer[:, varies] = np.linalg.qr(rows[:, varies]).R
    return fewer


def response_of(maximum: Maximum, spread: Parameters, scale: np.ndarray) -> UncertainSystem:
    """The system, with as few rows of spread as it has entries."""
    matrix, dynamics = maximum.model.values.system, maximum.model.structure.dynamics
    rows = spread.system.reshape(len(spread.system), -1)
    rows = rows[:1] * np.nan if np.isnan(rows).any() else _fewer_rows(rows)
    return UncertainSystem(
        matrix, rows.reshape(-1, *matrix.shape), dynamics.shifts, scale, dynamics.integrators
    )


def alternatives(
    search: StructureSearch, response: UncertainSystem, weight: float
) -> Iterator[tuple[Structure, UncertainSystem]]:
    """Other systems that fit about as well, and that the response's own bars do not cover."""
    chosen = response.at(_ANGLES)
    size = np.linalg.norm(chosen.value / response.units, axis=(1, 2))
    for fit in _runners_up(search):
        other = at_fit(fit, weight)
        alternative = response_of(other, spread_of(other), response.scale)
        found = alternative.at(_ANGLES)
        distance = np.hypot(np.abs(found.value - chosen.value), np.abs(found.stderr))
        is_wider = np.median(distance / np.abs(chosen.stderr), axis=0).max() > _WIDER
        share = np.median(np.linalg.norm(distance / response.units, axis=(1, 2))) / _rms(size)
        if np.isfinite(distance).all() and is_wider and share > _LARGE:
            yield fit.model.structure, alternative


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _runners_up(search: StructureSearch) -> Iterator[Whittle]:
    """One pole more, a sample earlier, and the best of the other systems that were tried."""
    best = search.best.model.structure
    origins = {
        moves.changed_dynamics(best, poles=1).dynamics: search.best,
        moves.changed_dynamics(best, lateness=-1).dynamics: search.best,
    }
    for trial in sorted(search.trials.values(), key=lambda trial: trial.criterion):
        dynamics = trial.model.structure.dynamics
        is_near = trial.criterion < search.criterion + _BEHIND
        if is_near and dynamics != best.dynamics and len(origins) < _MOST_ALTERNATIVES + 1:
            origins.setdefault(dynamics, Whittle(trial.model, search.spectra))
    for dynamics, origin in origins.items():
        fit = search.fitted(origin, origin.model.structure._replace(dynamics=dynamics), 2 * _STEPS)
        contains_best = origin is search.best
        if fit and (contains_best or search.criterion_of(fit) < search.criterion + _BEHIND):
            yield fit
