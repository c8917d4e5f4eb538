"""The terms of a `Noise` in one list, and the checks of their values against the system."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from eivjax.model.arrays import concrete
from eivjax.model.checks import count
from eivjax.model.noise import TERM_LISTS, Noise, Weights
from eivjax.model.systems import ContinuousStateSpace, System
from eivjax.model.terms import Cycle, Term, open_values, term_channels
from eivjax.numerics.backend import running_on
from eivjax.sensors.processes import process

_NOT_STATIONARY = {
    False: "every root of z^p - c[0] z^(p-1) - ... - c[p-1] must lie inside the unit circle",
    True: "with a continuous system, every root of s^p - c[0] s^(p-1) - ... - c[p-1] must have a "
    "negative real part, so that [-1 / tau] has the correlation time tau",
}


class ListedTerm(NamedTuple):
    """A term, and where it stands."""

    role: str  # the list of the `Noise` that holds it
    name: str  # for messages
    term: Term
    channels: tuple[int, ...]


def listed_terms(system: System, noise: Noise | Weights) -> Iterator[ListedTerm]:
    """Every term, in the order of its states."""
    for role in TERM_LISTS:
        signal = "output" if role == "output_terms" else "input"
        for i, term in enumerate(getattr(noise, role, ())):
            name = f"noise.{role}[{i}]"
            channels = term_channels(term, getattr(system, f"n_{signal}s"), name, signal)
            yield ListedTerm(role, name, term, channels)


def require_values(system: System, noise: Noise) -> None:
    """Raise if a term leaves a value open, or has values that this system cannot take."""
    continuous = isinstance(system, ContinuousStateSpace)
    for _, name, term, channels in listed_terms(system, noise):
        if missing := open_values(term):
            raise ValueError(
                f"{name}, a {type(term).__name__}, leaves its {' and '.join(missing)} open (None), "
                "but this call cannot learn values. Give them, or learn them with fit_noise and "
                "pass fit.noise."
            )
        if continuous and getattr(term, "order", 1) == 0:
            raise ValueError(
                f"{name} has order 0, but continuous white noise has no value at an instant. "
                "Use an order of 1 or more."
            )
        if isinstance(term, Cycle) and not continuous:
            _require_no_aliasing(term, name)
        coefficients = getattr(term, "coefficients", None)
        if coefficients is None or concrete(coefficients) is None:
            continue
        unit = type(term).unchecked(
            **vars(term)
            | {"coefficients": np.asarray(coefficients, float), "variance": np.ones(())}
        )
        for index in range(len(channels) if coefficients.ndim == 2 else 1):
            with running_on("host"):
                variance = np.asarray(process(unit, index, continuous).variance)
            if not np.isfinite(variance).all():
                raise ValueError(
                    f"{name} is not stationary with the coefficients c = "
                    f"{np.atleast_2d(coefficients)[index].tolist()}: {_NOT_STATIONARY[continuous]}"
                    ". For a signal that wanders without bound, use Drift."
                )


def _require_no_aliasing(term: Cycle, name: str) -> None:
    period = concrete(term.period)
    if period is not None and period.real < 2 * term.harmonics:
        remedy = (
            f"Use harmonics={int(period // 2)}" if period >= 2 else "Count the period in samples"
        )
        raise ValueError(
            f"{name} has a period of {period:g} samples and {count(term.harmonics, 'harmonic')}, "
            f"but samples cannot show a sinusoid that is shorter than two of them. {remedy}."
        )
