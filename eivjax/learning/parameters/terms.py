"""The values that sensor terms leave open.

A variance is the square of its coordinate, like a white one. The coefficients of a `Coloured` come
from angles, each zero for an integrator and a right angle for no memory: their cosines are the
partial autocorrelations, and in continuous time their squares are Routh's parameters. So every
point is stationary, and a pure sinusoid is a point that a search can reach.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np

from eivjax.learning.arrays import Array
from eivjax.learning.parameters.base import STATIC
from eivjax.model.terms import Term, open_values, term_channels
from eivjax.numerics.backend import xp

# The frequency and the damping of a start, from alternating signs to a memory of 100 samples.
_FIRST_ANGLES = ((2.4, 0.9), (1.2, 1.0), (0.4, 0.6), (0.1, 0.3), (0.02, 0.14))


class OpenValues(NamedTuple):
    """The variance, or all coefficients, of one term in one channel."""

    role: str  # the list that the term is in
    term: int
    field: str
    channel: int
    order: int
    joint: int  # the channel's place among the inputs and outputs

    @property
    def size(self) -> int:
        """The number of entries."""
        return 1 if self.field == "variance" else self.order

    def names(self, channel: object = None) -> list[str]:
        """The entries' names, with the channel by its number or as given."""
        stem = (
            f"{self.role}[{self.term}].{self.field}[{self.channel if channel is None else channel}"
        )
        return (
            [f"{stem}]"]
            if self.field == "variance"
            else [f"{stem},{k}]" for k in range(self.order)]
        )


def find_open(terms: dict[str, tuple[Term, ...]], r: int, m: int) -> tuple[OpenValues, ...]:
    """All that the terms leave open, for `r` inputs and `m` outputs."""
    found = []
    for role, listed in terms.items():
        width, signal, first = (m, "output", r) if role == "output_terms" else (r, "input", 0)
        for i, term in enumerate(listed):
            channels = term_channels(term, width, f"{role}[{i}]", signal)
            found += [
                OpenValues(role, i, field, channel, getattr(term, "order", 1), first + channel)
                for field in open_values(term)
                for channel in channels
            ]
    return tuple(found)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FreeTerms:
    """The terms of a noise, with None for each value to be learned."""

    terms: dict[str, tuple[Term, ...]]
    scale: Array  # for each input and output, a rough standard deviation
    step: Array | None  # the mean time between samples; None in discrete time
    open: tuple[OpenValues, ...] = dataclasses.field(metadata=STATIC)
    margin: float = dataclasses.field(metadata=STATIC)  # by which coefficients stay stationary

    @functools.cached_property
    def is_variance(self) -> np.ndarray:
        """Which entries are variances."""
        return self._each_entry([free.field == "variance" for free in self.open]).astype(bool)

    @property
    def channels(self) -> np.ndarray:
        """Each entry's place among the inputs and outputs."""
        return self._each_entry([free.joint for free in self.open])

    @property
    def units(self) -> Array:
        """What an entry of 1 stands for."""
        units = xp.where(self.is_variance, self.scale[self.channels] ** 2, 1)
        if self.step is None:
            return units
        powers = [
            [2 * free.order - 1] if free.field == "variance" else range(1, free.order + 1)
            for free in self.open
        ]
        return units / self.step ** np.array(
            [power for of_field in powers for power in of_field], float
        )

    @property
    def first_points(self) -> np.ndarray:
        """Starts from short to long correlation times, one in each row. Each term has its own."""
        shaped = any(free.field == "coefficients" and free.order for free in self.open)
        points = []
        for turn in range(len(_FIRST_ANGLES) if shaped else 1):
            point: list[float] = []
            for free in self.open:
                angle, damping = _FIRST_ANGLES[(turn + 2 * free.term) % len(_FIRST_ANGLES)]
                angles = [max(angle, damping)] if free.order == 1 else [angle, damping]
                angles += [np.pi / 2] * free.order
                point += [min(angle, 1) ** 2] if free.field == "variance" else angles[: free.order]
            points.append(point)
        return np.array(points)

    def entries(self, point: Array) -> Array:
        """The variances and the coefficients, without units."""
        shape = _from_angles if self.step is None else _from_rates
        parts = [
            part * part if free.field == "variance" else shape(part, self.margin)
            for free, part in self.parts(point)
        ]
        return xp.concatenate([point[:0], *parts])

    def at_margin(self, angles: Array) -> Array:
        """Which angles leave their term no further from a unit root than it must be."""
        return (xp.sin(angles) if self.step is None else angles) ** 2 < self.margin

    def filled(self, values: Array, fixed_as_zero: bool = False) -> dict[str, tuple[Term, ...]]:
        """The terms with these values in the open places."""
        terms = jax.tree.map(xp.zeros_like, self.terms) if fixed_as_zero else self.terms
        rows: dict[tuple[str, int, str], list[Array]] = {}
        for free, part in self.parts(values):
            rows.setdefault((free.role, free.term, free.field), []).append(
                part[0] if free.field == "variance" else part
            )

        def fill(role: str, i: int, term: Term) -> Term:
            learned = {field: xp.stack(rows[role, i, field]) for field in open_values(term)}
            return term.unchecked(**vars(term) | learned)

        return {
            role: tuple(fill(role, i, term) for i, term in enumerate(listed))
            for role, listed in terms.items()
        }

    def _each_entry(self, values: list) -> np.ndarray:
        return np.repeat(np.array(values, int), np.array([free.size for free in self.open], int))

    def parts(self, vector: Array) -> list[tuple[OpenValues, Array]]:
        """Cut a vector that has one number for each entry."""
        parts, start = [], 0
        for free in self.open:
            parts.append((free, vector[start : (start := start + free.size)]))
        return parts


def _from_angles(angles: Array, margin: float) -> Array:
    """The coefficients from the partial autocorrelations, by Levinson's recursion."""
    coefficients = angles[:0]
    for lag, cosine in enumerate((1 - margin) * xp.cos(angles)):
        reflection = (-1) ** lag * cosine
        coefficients = xp.append(coefficients - reflection * coefficients[::-1], reflection)
    return coefficients


def _from_rates(angles: Array, margin: float) -> Array:
    """Routh's recursion, from the couplings and the damping of Schwarz's form."""
    rates = angles * angles + margin
    lower, higher = xp.ones(1), xp.array([1.0, 0.0])
    for coupling in rates[:-1]:
        lower, higher = higher, xp.append(higher, 0) + xp.append(xp.zeros(2), coupling * lower)
    return -(higher[1:] + rates[-1] * lower)
