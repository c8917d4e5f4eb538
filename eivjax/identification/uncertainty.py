"""Errors that allow for the structure having been chosen from the same records.

The true input is seldom exactly an autoregression, and one that is too short takes some of the
input's noise for signal. All errors allow for that. Another structure of the system widens the
bars of the response, if the records allow it and it says something else.
"""

from collections.abc import Iterator

import numpy as np

from eivjax.identification import moves
from eivjax.identification.finish import Maximum, at_fit
from eivjax.identification.limits import MOST_INPUT_LAGS
from eivjax.identification.model import Parameters
from eivjax.identification.response import UncertainSystem
from eivjax.identification.search import StructureSearch, likelihood_if_allowed
from eivjax.identification.structure import Structure
from eivjax.identification.whittle import Whittle

_INVOLVED = 1e-4  # A value with a larger share in a flat direction is undetermined.
_STEPS = 8  # of each further fit
_MORE_LAGS = 4  # by which the input's autoregression is made longer
_BIASED = "system", "input", "output"  # the values that mean the same with a longer autoregression
_MOST_ALTERNATIVES = 4
_BEHIND = 12  # An alternative's criterion may be higher than the best by this much.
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
    """`spread_of`, with the error that comes from cutting the input's autoregression short.

    The estimate with a longer one has less bias. If the truth is distributed around that, the mean
    square error is its covariance plus the square of the difference between the two estimates.
    """
    spread, structure = spread_of(maximum), maximum.model.structure
    input_lags = np.minimum(np.add(structure.input_lags, _MORE_LAGS), MOST_INPUT_LAGS)
    origin = (
        likelihood_if_allowed(maximum.model, search.spectra)
        if structure.learns_input_model
        else None
    )
    centre = origin and search.fitted(origin, structure, _STEPS)
    longer = centre and search.fitted(
        centre, structure._replace(input_lags=tuple(input_lags.tolist())), _STEPS
    )
    if centre is None or longer is None:
        return spread
    old, new = centre.model.values, longer.model.values
    # Part of the difference is chance, which is less in all samples than in those of the search.
    share = max(maximum.weight, 1) ** -0.5
    rows = {name: share * (getattr(new, name) - getattr(old, name))[None] for name in _BIASED}
    # An input that needs just one lag shows no sign of needing infinitely many.
    if max(structure.input_lags) > 1:
        added = _due_to_added_lags(longer, structure, maximum.weight)
        rows = {name: np.concatenate([rows[name], getattr(added, name)]) for name in _BIASED}
    further = old.shaped(np.zeros((len(rows["system"]), old.flat().size)))._replace(**rows)
    return old.shaped(np.vstack([spread.flat(), further.flat()]))


def _due_to_added_lags(longer: Whittle, shorter: Structure, weight: float) -> Parameters:
    """A square root of the covariance that the longer model's further lags add to all errors."""
    values, free = longer.model.values, longer.model.free()
    spread = values.shaped(np.nan_to_num(spread_of(at_fit(longer, weight)).flat()))
    is_added = (
        np.arange(len(free.input_polynomial))[:, None, None] > np.array(shorter.input_lags)[:, None]
    )
    axes = np.linalg.qr(spread.input_polynomial[:, free.input_polynomial & is_added]).Q
    return values.shaped(axes.T @ spread.flat())


def _fewer_rows(rows: np.ndarray) -> np.ndarray:
    """Another root of the same covariance, with exact zeros where nothing varies."""
    varies = rows.any(0)
    fewer = np.zeros((min(len(rows), varies.sum()), rows.shape[1]))
    fewer[:, varies] = np.linalg.qr(rows[:, varies]).R
    return fewer


def response_of(maximum: Maximum, spread: Parameters, scale: np.ndarray) -> UncertainSystem:
    """The system and its errors, with at most one row of `spread` for each of its entries."""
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
    rms_size = np.sqrt(np.mean(np.linalg.norm(chosen.value / response.units, axis=(1, 2)) ** 2))
    for fit in _runners_up(search):
        other = at_fit(fit, weight)
        alternative = response_of(other, spread_of(other), response.scale)
        found = alternative.at(_ANGLES)
        distance = np.hypot(np.abs(found.value - chosen.value), np.abs(found.stderr))
        is_wider = np.median(distance / np.abs(chosen.stderr), axis=0).max() > _WIDER
        share = np.median(np.linalg.norm(distance / response.units, axis=(1, 2))) / rms_size
        if np.isfinite(distance).all() and is_wider and share > _LARGE:
            yield fit.model.structure, alternative


def _runners_up(search: StructureSearch) -> Iterator[Whittle]:
    """Fits with one more pole, with a shorter delay, and of the next best systems of the search."""
    best = search.best.model.structure
    origins = {
        moves.changed_dynamics(best, poles=1).dynamics: search.best,
        moves.changed_dynamics(best, half_steps=-1).dynamics: search.best,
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
