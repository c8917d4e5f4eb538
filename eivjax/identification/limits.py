"""What the caller of `identify` fixed of the structure, and so what the search may choose."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from eivjax.identification import components
from eivjax.identification.logs import Logs
from eivjax.identification.structure import RAMP, Component, Dynamics, Structure
from eivjax.model.checks import count

MOST_INPUT_LAGS, MOST_COLOUR = 8, 4  # the highest orders of the true input and of a coloured noise
_MOST_FEEDBACK, _MOST_FOUND_CYCLES = 5, 6
_SAMPLES_A_STATE = 15  # A given order needs this many samples for each state.


class Limits(NamedTuple):
    """What the caller fixed of the structure; None leaves it to the search."""

    order: int | None  # the most states
    max_order: int
    delays: np.ndarray | None  # (r,) for the first of each input's paths, or (m, r)
    colour: tuple[int, ...] | None
    trend: bool | None = None
    cycles: tuple[float, ...] | None = None
    exact_inputs: tuple[bool, ...] = ()
    closed_loop: bool = False
    learns_input_model: bool = True

    def required(self, outputs: int) -> frozenset[Component]:
        """The ramps and cycles that the caller asked for, which every output's sensor has."""
        periods = [*[RAMP] * bool(self.trend), *(self.cycles or ())]
        return frozenset(Component("output_terms", i, p) for i in range(outputs) for p in periods)

    def allow(self, structure: Structure, longest: int) -> bool:
        """Whether the search may choose this structure for records of up to this length."""
        dynamics = structure.dynamics
        most = self.max_order if self.order is None else self.order
        dead_times = dynamics.dead_times
        if self.delays is not None and self.delays.ndim == 1:
            dead_times = dead_times.min(0)
        return bool(
            0 <= dynamics.integrators <= dynamics.poles <= most
            and 0 <= dynamics.shifts.min() <= dynamics.shifts.max() < longest / 3
            and (dynamics.poles > 0 or dynamics.direct.all())
            and (self.order is None or dynamics.order <= self.order)
            and (self.delays is None or np.array_equal(self.delays, dead_times))
            and 0 <= min(structure.input_lags) <= max(structure.input_lags) <= MOST_INPUT_LAGS
            and 0 <= min(structure.colour) <= max(structure.colour) <= MOST_COLOUR
            and self.colour in (None, structure.colour)
            and (
                not self.closed_loop or dead_times.min() > 0 < structure.feedback <= _MOST_FEEDBACK
            )
            and structure.components >= self.required(len(structure.colour))
            and all(map(self.allow_component, structure.components))
            and len(set(structure.periods) - {RAMP, *(self.cycles or ())}) <= _MOST_FOUND_CYCLES
        )

    def within_order(self, structure: Structure) -> Structure:
        """The structure with no more poles than a given order leaves room for."""
        dynamics, most = structure.dynamics, self.order
        while most is not None and dynamics.poles > 0 and dynamics.order > most:
            dynamics = dynamics._replace(poles=dynamics.poles - 1)
        return structure._replace(dynamics=dynamics)

    def allow_component(self, component: Component) -> bool:
        """Whether a model may have this ramp or cycle."""
        if component.role == "true_input":
            return self.learns_input_model
        if component.role == "input_terms" and self.exact_inputs[component.channel]:
            return False
        if component.period == RAMP:
            return self.trend is not False
        return (
            self.cycles is None
            or component.period in self.cycles
            or components.is_harmonic(component.period, self.cycles)
        )


def read_limits(
    logs: Logs,
    order: int | None = None,
    max_order: int = 10,
    delay: ArrayLike | None = None,
    coloured: int | Sequence[int] | None = None,
    trend: bool | None = None,
    cycles: Sequence[float] | None = None,
) -> Limits:
    """Check the arguments of `identify` that concern the structure."""
    r, m = logs.inputs, len(logs.scale) - logs.inputs
    longest = max(map(len, logs.z))
    samples = sum(np.isfinite(z[:, r:]).sum() for z in logs.z)
    delays = None if delay is None else _read_delays(delay, r, m, longest)
    colour = None if coloured is None else _whole_numbers("coloured", coloured, m)
    if colour and max(colour) > MOST_COLOUR:
        raise ValueError(f"coloured is {coloured!r}, but can be at most {MOST_COLOUR}.")
    if not isinstance(trend, bool | np.bool_ | None):
        raise TypeError(f"trend is {trend!r}, but must be True, False, or None to have it chosen.")
    limits = Limits(
        order=None if order is None else _whole_numbers("order", order, 1)[0],
        max_order=_whole_numbers("max_order", max_order, 1)[0],
        delays=delays,
        colour=colour,
        trend=None if trend is None else bool(trend),
        cycles=None if cycles is None else _read_cycles(cycles, longest),
    )
    if limits.order is None:
        return limits
    if delays is not None:
        least = Dynamics(0, ()).with_half_steps(2 * np.broadcast_to(delays, (m, r))).order
        if limits.order < least:
            raise ValueError(
                f"order is {order}, but delay={delay!r} alone can take {count(least, 'state')}. "
                "The order counts those too: raise it, or leave it out."
            )
    delay_states = 0 if delays is None else max(least - 1, 0)
    if samples < (needed := _SAMPLES_A_STATE * (limits.order - delay_states) * (r + m) // 2):
        raise ValueError(
            f"The record is too short for order={order}: it has {samples} measured outputs, and "
            f"needs {needed}. Lower the order, or leave it out."
        )
    return limits


def _read_delays(delay: ArrayLike, r: int, m: int, longest: int) -> np.ndarray:
    given = np.asarray(delay)
    if given.ndim == 2 and given.shape != (m, r):
        raise ValueError(
            f"delay has shape {given.shape}, but a delay for each path needs ({m}, {r}): a row for "
            "each output, and a column for each input."
        )
    rows = [_whole_numbers("delay", row, r) for row in given.tolist()] if given.ndim == 2 else None
    delays = np.array(rows or _whole_numbers("delay", delay, r))
    if delays.max() >= longest / 3:
        raise ValueError(
            f"The record is too short for delay={delay!r}: it has {longest} samples, and needs "
            "more than three times the delay. The delay counts samples."
        )
    return delays


def _read_cycles(cycles: Sequence[float], longest: int) -> tuple[float, ...]:
    periods = np.atleast_1d(cycles)
    if periods.ndim > 1 or periods.dtype.kind not in "iuf" or not np.all(periods > 2):
        raise ValueError(
            f"cycles is {cycles!r}, but must be a list of periods, each of more than 2 samples. "
            "Give [] for none, or None to have them found."
        )
    if periods.max(initial=0) > 2 * longest:
        raise ValueError(
            f"cycles holds a period of {periods.max():g} samples, but the record has {longest}, "
            "which is less than half a cycle. Count the period in samples, or use trend=True."
        )
    return tuple(dict.fromkeys(periods.astype(float).tolist()))


def _whole_numbers(name: str, value: ArrayLike, channels: int) -> tuple[int, ...]:
    numbers = np.asarray(value)
    if (
        numbers.dtype.kind not in "iu"
        or numbers.shape not in ((), (channels,))
        or numbers.min() < 0
    ):
        each = f", or one for each of the {channels} channels" if channels > 1 else ""
        raise ValueError(f"{name} is {value!r}, but must be a whole number from 0{each}.")
    return tuple(np.broadcast_to(numbers, channels).tolist())
