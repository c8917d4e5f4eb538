"""The structures from which the search sets out, read from the records before any fit."""

from typing import NamedTuple

import numpy as np

from eivjax.identification import components, dead_times
from eivjax.identification.limits import Limits
from eivjax.identification.spectra import Spectra
from eivjax.identification.structure import RAMP, Component, Dynamics, Structure
from eivjax.learning.periods import is_near

_FIRST_CYCLES = 3  # the most cycles in a first guess, apart from those that the caller gave


class FirstGuess(NamedTuple):
    """What the periodograms and the cross-correlations suggest."""

    structures: list[Structure]  # one for each guess of the ramps and cycles
    excitation: list[float]  # the periods of the lines of a periodic input


def first_guess(spectra: Spectra, limits: Limits) -> FirstGuess:
    """Small structures within these limits, of which the search fits each and keeps the best."""
    channels = components.lines(spectra.records, limits.cycles or ())
    excitation = _exciting_periods(spectra, channels)
    guesses = _first_components(spectra, limits, channels, excitation)
    return FirstGuess([_first_structure(spectra, limits, guess) for guess in guesses], excitation)


def _first_components(
    spectra: Spectra, limits: Limits, channels: dict[float, list[int]], excitation: list[float]
) -> list[frozenset[Component]]:
    """A ramp in every channel, and the cycles that stand out.

    A cycle in both an input and an output has passed through the system. The second guess puts
    it on the outputs' sensors as well.
    """
    r = len(spectra.u)
    m = len(spectra.y)
    given = limits.cycles or ()
    periods = [
        period
        for period in channels
        if period in given or not is_near(period, excitation, spectra.longest)
    ]
    certain = {Component("true_input", j, RAMP) for j in range(r)}
    certain |= {Component("output_terms", i, RAMP) for i in range(m)} | limits.required(m)
    doubtful: set[Component] = set()
    for period in periods[: len(given) + _FIRST_CYCLES]:
        found = channels[period]
        on_outputs = {Component("output_terms", k - r, period) for k in found if k >= r}
        role = "true_input" if on_outputs else "input_terms"
        certain |= {Component(role, k, period) for k in found if k < r}
        (doubtful if len(on_outputs) < len(found) else certain).update(on_outputs)
    guesses = (filter(limits.allow_component, offered) for offered in (certain, certain | doubtful))
    return list(dict.fromkeys(map(frozenset, guesses)))


def _exciting_periods(spectra: Spectra, channels: dict[float, list[int]]) -> list[float]:
    """The periods of a periodic input, which must not be taken for cycles of the sensors.

    An input counts as periodic if it shares many periods with the outputs, or if nothing else
    relates the outputs to the inputs.
    """
    r = len(spectra.u)
    shared = [
        period for period, found in channels.items() if found and min(found) < r <= max(found)
    ]
    if not shared:
        return []
    if len(shared) <= _FIRST_CYCLES:
        rest = Spectra(components.without(spectra.records, [RAMP, *shared]), r)
        if dead_times.onsets(rest).max() >= 0:
            return []
    return [period for period, found in channels.items() if found and min(found) < r]


def _first_structure(spectra: Spectra, limits: Limits, guess: frozenset[Component]) -> Structure:
    """Two poles, these components, and the dead times that the cross-correlations show."""
    r, m = len(spectra.u), len(spectra.y)
    periods = {RAMP, *(component.period for component in guess if component.role != "true_input")}
    delays = dead_times.guess(Spectra(components.without(spectra.records, periods), r))
    if limits.delays is None:
        half_steps = np.maximum(2 * delays - 2, int(limits.closed_loop))  # a loop needs a delay
    else:
        if limits.delays.ndim == 1:
            delays = np.where(delays == delays.min(0), 0, delays)
        delays = limits.delays if limits.delays.ndim == 2 else np.maximum(delays, limits.delays)
        half_steps = np.maximum(2 * delays - 1, 0)
    first = Structure(
        Dynamics(min(2, limits.max_order if limits.order is None else limits.order), ()),
        input_lags=(2 if limits.learns_input_model else 4,) * r,
        coupled=False,
        colour=(0,) * m,
        components=guess,
        feedback=2 * limits.closed_loop,
        learns_input_model=limits.learns_input_model,
    )
    return _fitting_the_order(limits, first, half_steps)


def _fitting_the_order(limits: Limits, structure: Structure, half_steps: np.ndarray) -> Structure:
    """The structure with these delays, or with shorter ones if a given order requires that."""
    least = 0 if limits.delays is None else np.maximum(2 * limits.delays - 1, 0)
    for longest in range(half_steps.max(), -1, -1):
        late = np.maximum(np.minimum(half_steps, longest), least)
        new = limits.within_order(
            structure._replace(dynamics=structure.dynamics.with_half_steps(late))
        )
        if new.dynamics.poles >= min(structure.dynamics.poles, 1):
            break
    return new
