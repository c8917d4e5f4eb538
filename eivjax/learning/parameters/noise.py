"""The free entries of the noise of a known system: those of the white part, then the terms'."""

import dataclasses
import re
from typing import NamedTuple

import jax
import numpy as np

from eivjax.learning.arrays import Array, constant, fitting, to_host
from eivjax.learning.parameters.base import CandidateModel, Parametrisation
from eivjax.learning.parameters.covariance import FreeCovariance
from eivjax.learning.parameters.pattern import FreePattern
from eivjax.learning.parameters.scale import fitted_to_pattern, rough_scale
from eivjax.learning.parameters.terms import FreeTerms, OpenValues, find_open
from eivjax.learning.records import FitRecords
from eivjax.learning.search import Layout
from eivjax.model.labels import Labels
from eivjax.model.noise import Gaussian, Noise
from eivjax.model.results import FilterState
from eivjax.model.systems import DifferenceEquation, System
from eivjax.model.terms import Term
from eivjax.numerics.backend import xp


class EntryScales(NamedTuple):
    """For each free entry of the covariance, standard deviations without their units."""

    row: Array  # of the channel of its row
    column: Array  # of the channel of its column
    pivot: Array  # the diagonal entry of the Cholesky factor in its row


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class NoiseParameters(Parametrisation):
    """What `fit_noise` learns."""

    system: System
    initial: Gaussian | FilterState | None
    white: FreeCovariance
    terms: FreeTerms

    @classmethod
    def of(
        cls,
        system: System,
        initial: Gaussian | FilterState | None,
        blocks: tuple[FreePattern, Array, dict[str, Array]],
        records: FitRecords,
    ) -> "NoiseParameters":
        """The white part alone, on the scale of these records."""
        pattern, fixed, varying = blocks
        known = constant(records)
        known_system, known_fixed = constant((system, fixed))
        with fitting(known_system, known_fixed, known):
            rough = rough_scale(known_system, known, pattern.sizes.disturbance)
            scale = fitted_to_pattern(rough, known_fixed, pattern)
        margin = max(100 * float(np.finfo(records.y.dtype).eps), 1e-10)
        terms = FreeTerms({}, rough, known.step, (), margin)
        return to_host(cls(system, initial, FreeCovariance(fixed, varying, scale, pattern), terms))

    def with_terms(self, terms: dict[str, tuple[Term, ...]]) -> "NoiseParameters":
        """The same, with these terms in place of the present ones."""
        system = self.system
        terms = {role: listed for role, listed in terms.items() if listed}
        if terms and isinstance(system, DifferenceEquation):
            system = system.to_state_space()
        open = find_open(terms, system.n_inputs, system.n_outputs)
        free = dataclasses.replace(self.terms, terms=terms, open=open)
        return to_host(dataclasses.replace(self, system=system, terms=free))

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.white.pattern.names, *(n for free in self.terms.open for n in free.names()))

    def titles(self, labels: Labels) -> tuple[str, ...]:
        """The names, with the user's own for the channels."""

        def title(name: str) -> str:
            block, *channels = re.findall(r"\w+", name)
            sides = {"input": "uu", "output": "yy", "cross": "yu"}.get(block, "")
            pairs = [(getattr(labels, s), i) for s, i in zip(sides, channels, strict=False)]
            shown = ",".join(str(given[int(i)]) if given else i for given, i in pairs)
            return f"{block}[{shown}]" if shown else name

        found = list(map(title, self.white.pattern.names))
        for free in self.terms.open:
            channels = labels.y if free.role == "output_terms" else labels.u
            found += free.names(channels[free.channel] if channels else None)
        return tuple(found)

    @property
    def units(self) -> Array:
        return xp.concatenate([self.white.units, self.terms.units])

    @property
    def nonnegative(self) -> np.ndarray:
        return np.concatenate([self.white.pattern.is_variance, self.terms.is_variance])

    @property
    def varied(self) -> tuple[str, ...]:
        return ("noise",)

    @property
    def layout(self) -> Layout:
        entry, is_variance = np.arange(len(self.names)), self.nonnegative
        row_pivot = np.concatenate([self.white.pattern.row_pivot, entry[self.linear :]])
        return Layout(is_variance, ~is_variance & (entry < self.linear), row_pivot)

    @property
    def first_points(self) -> Array:
        """Starts with each variance at its rough scale, and with no correlation."""
        return np.array(
            [[*self.white.pattern.is_variance, *of_terms] for of_terms in self.terms.first_points],
            float,
        )

    def entries(self, point: Array) -> Array:
        white, terms = point[: self.linear], point[self.linear :]
        return xp.concatenate([self.white.entries(white), self.terms.entries(terms)])

    def model(self, entries: Array) -> CandidateModel:
        values = entries * self.units
        blocks = self.white.blocks(self.white.spread(values[: self.linear], self.white.fixed))
        terms = self.terms.filled(values[self.linear :])
        return CandidateModel(
            self.system, Noise.unchecked(**blocks | self.white.varying | terms), self.initial
        )

    def shaped_like_noise(self, errors: Array) -> Noise:
        """One number for each entry, in its places, and zero for all that is fixed."""
        blocks = self.white.blocks(self.white.spread(errors[: self.linear], 0))
        exact = jax.tree.map(xp.zeros_like, self.white.varying)
        terms = self.terms.filled(errors[self.linear :], fixed_as_zero=True)
        return (
            CandidateModel(self.system, Noise.unchecked(**blocks | exact | terms)).in_full().noise
        )

    def coefficient_places(self) -> list[tuple[OpenValues, Array]]:
        """Each set of open coefficients, with the numbers of its entries."""
        parts = self.terms.parts(np.arange(self.linear, len(self.names)))
        return [(free, where) for free, where in parts if free.field == "coefficients"]

    def entry_scales(self, point: Array) -> EntryScales:
        """The scales at this point. The pivot of a term's coefficient is 0 if it is undamped."""
        L = self.white.factor(point[: self.linear])
        rows, columns = self.white.pattern.places
        lengths = xp.linalg.norm(L, axis=1)
        of_terms = xp.where(self.terms.is_variance, xp.abs(point[self.linear :]), 1)
        pivots = xp.abs(xp.diagonal(L))[rows]
        undamped = ~self.terms.is_variance & self.terms.at_margin(point[self.linear :])
        return EntryScales(
            xp.append(lengths[rows], of_terms),
            xp.append(lengths[columns], of_terms),
            xp.append(pivots, of_terms * ~undamped),
        )

    def resolution(self, rounding: Array) -> Array:
        """For each entry, the pivot whose noise is as small as this rounding of the signals."""
        padded = xp.pad(rounding, (0, self.white.pattern.sizes.disturbance))
        white = (padded / self.white.scale)[self.white.pattern.places.rows]
        return xp.append(white, np.zeros(len(self.terms.channels)))

    @property
    def linear(self) -> int:
        """The number of entries in the white part, which come first."""
        return len(self.white.pattern.names)
