"""The neighbours of a structure.

A move is a function of a structure, so that it can still be made after another one has been.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import TypeAlias

import numpy as np

from eivjax.identification import dead_times
from eivjax.identification.model import poles_near_one
from eivjax.identification.structure import Component, Structure
from eivjax.identification.whittle import Whittle

Move: TypeAlias = Callable[[Structure], Structure]

_UNDAMPED = 10  # A pole is undamped if the record holds fewer of its time constants.


def of_order(fit: Whittle) -> Iterator[Move]:
    """More poles or fewer."""
    for change in (1, 2, -1, -2):
        yield functools.partial(changed_dynamics, poles=change)


def of_integrators(fit: Whittle) -> Iterator[Move]:
    """Fix a pole that is near 1 there, or free one."""
    near = poles_near_one(fit.model.matrices.A, fit.spectra.longest)
    fixed = fit.model.structure.dynamics.integrators
    for change in (1, 2, -1):
        if fixed + change <= near:
            yield functools.partial(changed_dynamics, integrators=change)


def of_delays(fit: Whittle) -> Iterator[Move]:
    """Change delays by one or two half steps, or jump to a dead time that the residuals show."""
    half_steps = np.array(fit.model.structure.dynamics.half_steps)
    for paths in _sets_of_paths(half_steps.shape):
        for change in (1, 2, -1, -2):
            yield functools.partial(changed_dynamics, half_steps=change * paths)
    for i, j, change in dead_times.jumps(fit):
        path = np.zeros_like(half_steps)
        path[i, j] = 2 * change - half_steps[i, j] % 2
        if abs(change) > 1:
            yield functools.partial(changed_dynamics, half_steps=path)


def of_delays_for_poles(fit: Whittle) -> Iterator[Move]:
    """Exchange a pole for a delay, or the reverse. A pole at zero is a delay of one sample."""
    dynamics = fit.model.structure.dynamics
    half_steps = np.array(dynamics.half_steps)
    for paths in _sets_of_paths(half_steps.shape):
        for change in (1, 2, 3, -1, -2):
            if np.any((half_steps + change * paths) // 2 != dynamics.shifts):
                poles = -int(np.sign(change))
                yield functools.partial(changed_dynamics, poles=poles, half_steps=change * paths)
    # Under a smooth input, poles and zeros can stand in for a delay of several samples.
    for poles, change in itertools.product((0, -1), (4, 6)):
        yield functools.partial(changed_dynamics, poles=poles, half_steps=change)
    for poles in (0, 1):  # each input as early in all outputs as in its first
        yield functools.partial(
            changed_dynamics, poles=poles, half_steps=half_steps.min(0) - half_steps
        )


def of_input_model(fit: Whittle) -> Iterator[Move]:
    """Another model of the true input."""
    structure = fit.model.structure
    inputs = np.eye(len(structure.input_lags), dtype=int)
    if len(inputs) > 1:
        yield lambda s: s._replace(
            coupled=not s.coupled, input_lags=(max(s.input_lags),) * len(s.input_lags)
        )
        yield functools.partial(changed_noise, input_lags=-1)
    for chosen in [1] if structure.coupled else inputs:
        for change in (-1, 1, 2):
            yield functools.partial(changed_noise, input_lags=change * chosen)


def of_colour(fit: Whittle) -> Iterator[Move]:
    """Another model of an output's noise."""
    orders = fit.model.structure.colour
    for lags, chosen in zip(orders, np.eye(len(orders), dtype=int), strict=True):
        for change in (1, 2, -1) if lags < 2 else (1, -1, -lags):
            yield functools.partial(changed_noise, colour=change * chosen)


def of_feedback(fit: Whittle) -> Iterator[Move]:
    """A longer controller, or a shorter one."""
    yield lambda structure: structure._replace(feedback=structure.feedback + 1)
    yield lambda structure: structure._replace(feedback=structure.feedback - 1)


def of_components(fit: Whittle, periods: Iterable[float]) -> Iterator[Move]:
    """Add or drop a ramp or a cycle, or move one between the true input and the sensors."""
    structure = fit.model.structure
    for period in periods:
        present = {component for component in structure.components if component.period == period}
        outputs = [Component("output_terms", i, period) for i in range(len(structure.colour))]
        sensed = present.intersection(outputs)
        changes = [present, sensed, *({component} for component in outputs)]
        for j in range(len(structure.input_lags)):
            pair = {Component("true_input", j, period), Component("input_terms", j, period)}
            for member in sorted(pair):
                changes.append({member})
                if member not in present:
                    exchange = {member} | (pair & present)
                    dropped = [set(), sensed, *({each} for each in sorted(sensed))]
                    changes += [exchange | each for each in dropped]
        for change in dict.fromkeys(map(frozenset, changes)):
            yield functools.partial(_toggled, added=change - present, dropped=change & present)


def of_new_cycles(fit: Whittle, periods: Iterable[float]) -> Iterator[Move]:
    """Add a cycle to one channel."""
    structure = fit.model.structure
    places = [("output_terms", i) for i in range(len(structure.colour))]
    places += itertools.product(("true_input", "input_terms"), range(len(structure.input_lags)))
    for period, (role, channel) in itertools.product(periods, places):
        added = frozenset([Component(role, channel, period)])
        yield functools.partial(_toggled, added=added, dropped=frozenset())


def of_cycles_for_poles(fit: Whittle) -> Iterator[Move]:
    """A pair of poles that hardly decays, in the system or in a colour, may stand for a cycle."""
    model, outputs = fit.model, range(len(fit.whitening))
    for period in _undamped_periods(np.linalg.eigvals(model.matrices.A), fit.spectra.longest):
        added = frozenset(Component("output_terms", i, period) for i in outputs)
        yield functools.partial(_traded, added=added, poles=-2, colour=0)
    for i, fewer in enumerate(-2 * np.eye(len(outputs), dtype=int)):
        for period in _undamped_periods(np.roots(model.values.colour[:, i]), fit.spectra.longest):
            added = frozenset([Component("output_terms", i, period)])
            yield functools.partial(_traded, added=added, poles=0, colour=fewer)


def _traded(
    structure: Structure, added: frozenset[Component], poles: int, colour: np.ndarray | int
) -> Structure:
    smaller = changed_noise(changed_dynamics(structure, poles), colour=colour)
    return _toggled(smaller, added, frozenset())


def _undamped_periods(poles: np.ndarray, length: int) -> list[float]:
    is_undamped = (1 - np.abs(poles)) * length < _UNDAMPED
    return (2 * np.pi / np.angle(poles[is_undamped & (poles.imag * length > np.pi)])).tolist()


def changed_dynamics(
    structure: Structure, poles: int = 0, half_steps: np.ndarray | int = 0, integrators: int = 0
) -> Structure:
    """The structure with these numbers added to its own."""
    old = structure.dynamics
    new = old._replace(poles=old.poles + poles, integrators=old.integrators + integrators)
    return structure._replace(dynamics=new.with_half_steps(np.array(old.half_steps) + half_steps))


def changed_noise(
    structure: Structure, input_lags: np.ndarray | int = 0, colour: np.ndarray | int = 0
) -> Structure:
    """The structure with these numbers added to the orders of its autoregressions."""
    return structure._replace(
        input_lags=tuple(np.add(structure.input_lags, input_lags).tolist()),
        colour=tuple(np.add(structure.colour, colour).tolist()),
    )


def with_period(structure: Structure, old: float, new: float) -> Structure:
    """The structure with one period changed, and its harmonics with it."""

    def changed(period: float) -> float:
        ratio = old / period
        return new / round(ratio) if ratio > 0.5 and abs(ratio - round(ratio)) < 1e-9 else period

    moved = (
        component._replace(period=changed(component.period)) for component in structure.components
    )
    return structure._replace(components=frozenset(moved))


def _toggled(
    structure: Structure, added: frozenset[Component], dropped: frozenset[Component]
) -> Structure:
    return structure._replace(components=structure.components - dropped | added)


def _sets_of_paths(shape: tuple[int, ...]) -> list[np.ndarray]:
    """All paths, those of each input, those of each output, and each alone, as masks."""
    row, column = np.indices(shape)
    masks = [
        row >= 0,
        *(column == j for j in range(shape[1])),
        *(row == i for i in range(shape[0])),
    ]
    masks += [(row == i) & (column == j) for i, j in np.ndindex(shape)]
    return list({mask.tobytes(): mask.astype(int) for mask in masks}.values())
