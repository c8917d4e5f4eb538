"""The estimate in the user's units, as a `StateSpace` and a `Noise` with their errors."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from eivjax.identification import autoregression
from eivjax.identification.model import JointModel, Parameters
from eivjax.identification.response import UncertainSystem
from eivjax.identification.structure import LEVEL, RAMP, Component
from eivjax.model.noise import TERM_LISTS, Noise
from eivjax.model.systems import StateSpace
from eivjax.model.terms import Coloured, Cycle, Drift, Offset, Term

_MARGINAL_LAGS = 2  # one of several correlated inputs needs this many more lags by itself
_STEP = 1e-5  # of a finite difference, in standard errors


class Autoregression(NamedTuple):
    """The autoregression of one channel, in standardised units."""

    polynomial: np.ndarray
    variance: np.ndarray


class PublicModel(NamedTuple):
    """A `JointModel`, with what is needed to turn its values into a `StateSpace` and a `Noise`."""

    model: JointModel
    components: Sequence[Component]
    response: UncertainSystem
    order: int

    def checked(self) -> tuple[StateSpace, Noise]:
        """The system and the noise, in the precision that JAX is set to."""
        system, noise = self._at(self.model, self._true_inputs(self.model))
        terms = {role: getattr(noise, role) for role in TERM_LISTS}
        matrices = system.A, system.B, system.C, system.D
        return StateSpace(*matrices), Noise(noise.input, noise.output, **terms)

    def deviations(self, spread: Parameters) -> tuple[StateSpace, Noise, None]:
        """The change of the system and the noise along each row of `spread`; 0 if undetermined."""
        marginal = self._true_inputs(self.model) if self.model.structure.coupled else None
        point = self.model.values.flat()

        def at(vector: np.ndarray) -> tuple[StateSpace, Noise]:
            model = self.model.at(vector)
            return self._at(model, marginal or self._true_inputs(model))

        def slopes(centre: np.ndarray, *moved: np.ndarray) -> np.ndarray:
            return ((np.array(moved) - centre) / _STEP).astype(jax.dtypes.canonicalize_dtype(float))

        nearby = [at(point + _STEP * row) for row in np.nan_to_num(spread.flat())]
        system, noise = jax.tree.map(slopes, at(point), *nearby)
        return system, noise, None

    def _true_inputs(self, model: JointModel) -> list[Autoregression]:
        """The true inputs. Correlated ones keep only their own spectra."""
        input_polynomial, drive, input_lags = (
            model.values.input_polynomial,
            model.values.input_drive,
            model.structure.input_lags,
        )
        if not model.structure.coupled:
            return [
                Autoregression(input_polynomial[: p + 1, j, j], drive[j])
                for j, p in enumerate(input_lags)
            ]
        covariances = autoregression.autocovariances(
            input_polynomial, drive, len(input_polynomial) + _MARGINAL_LAGS
        )
        alone = (
            autoregression.made_stationary(*autoregression.yule_walker(of_channel[:, None, None]))
            for of_channel in np.diagonal(covariances, axis1=1, axis2=2).T
        )
        return [Autoregression(polynomial.ravel(), variance[0]) for polynomial, variance in alone]

    def _at(self, model: JointModel, true_inputs: list[Autoregression]) -> tuple[StateSpace, Noise]:
        """The system and noise in NumPy. Coloured terms come first, as in the entries' names."""
        values = model.values
        of_u, of_y = np.split(self.response.scale, [len(true_inputs)])
        terms: dict[str, list[Term]] = {role: [] for role in TERM_LISTS}
        terms["true_input"] += [
            _coloured(input_polynomial, of_u[j], j)
            for j, input_polynomial in enumerate(true_inputs)
        ]
        for i, lags in enumerate(model.structure.colour):
            colour = Autoregression(values.colour[: lags + 1, i], values.colour_drive[i])
            terms["output_terms"] += [_coloured(colour, of_y[i], i)] * (lags > 0)
        in_order = sorted(
            self.components,
            key=lambda component: (component.role, -component.period, component.channel),
        )
        for (role, period), alike in itertools.groupby(
            in_order, lambda component: (component.role, component.period)
        ):
            terms[role].append(
                _deterministic(period, tuple(component.channel for component in alike))
            )
        A, B, C, D = self.response._replace(matrix=values.system).realisation(self.order)
        return StateSpace.unchecked(A=A, B=B, C=C, D=D), Noise.unchecked(
            input=model.input_noise * np.outer(of_u, of_u),
            output=model.output_noise * np.outer(of_y, of_y),
            **{role: tuple(listed) or None for role, listed in terms.items()},
        )


def _coloured(process: Autoregression, unit: float, channel: int) -> Coloured:
    return Coloured.unchecked(
        coefficients=-process.polynomial[1:],
        variance=np.asarray(process.variance * unit**2),
        order=len(process.polynomial) - 1,
        channels=(channel,),
    )


def _deterministic(period: float, channels: tuple[int, ...]) -> Term:
    if period == LEVEL:
        return Offset(channels=channels)
    if period == RAMP:
        return Drift.unchecked(variance=np.zeros(()), order=2, channels=channels)
    fixed = {"variance": np.zeros(()), "harmonics": 1, "channels": channels}
    return Cycle.unchecked(period=np.asarray(period), **fixed)
