"""Estimates and predictions whose covariances include the uncertainty of the fitted values.

This is the delta method. Each independent error of the fit changes the result's mean, and the
square of that change adds to its covariance. The changes are found by finite differences, since
those need no program beyond the one that gives the result itself.
"""

import warnings
from collections.abc import Callable
from typing import Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from eivjax import estimators
from eivjax.estimation.arguments import read_call
from eivjax.estimation.program import Options
from eivjax.estimators import prepare
from eivjax.learning.levels import with_levels
from eivjax.learning.parameters import CandidateModel
from eivjax.model.noise import Gaussian, Noise, has_terms
from eivjax.model.nonlinear import NonlinearSystem
from eivjax.model.resolved import is_valid, resolve
from eivjax.model.results import Estimate, FilterState, Rows
from eivjax.model.systems import DifferenceEquation, System
from eivjax.model.warning import DataWarning
from eivjax.nonlinear.calls import read_nonlinear, skeleton, state_width
from eivjax.nonlinear.functions import Widths
from eivjax.numerics.backend import namespace
from eivjax.numerics.compilation import is_plain_call
from eivjax.numerics.precision import full_precision
from eivjax.prediction import Prediction
from eivjax.prediction.readings import marked
from eivjax.sensors.arrays import Numbers, array_module, on_device, running_for
from eivjax.sensors.augmentation import Augmentation
from eivjax.tables.rows import as_given

Part = TypeVar("Part")
Signals = dict[str, Numbers]

_SIGNALS = ("u", "y", "x", "d", "u_bias", "y_bias")


class FittedModel(NamedTuple):
    """A model with its errors, as a `Fit` holds them.

    Attributes:
        deviations: Independent changes of the system, the noise and the prior by one standard
            deviation, along a first axis. None for a part that does not change.
        has_levels: Whether the constant level of a sensor's error counts as true signal.
    """

    system: System
    noise: Noise
    initial: Gaussian | FilterState | None
    deviations: tuple[System, Noise, Gaussian | None]
    hold: str
    has_levels: bool

    def prediction(
        self, verb: Callable[..., Prediction], *arguments: object, **stamps: ArrayLike | None
    ) -> Prediction:
        """The result of `predict` or `forecast`."""

        def run(model: CandidateModel) -> Prediction:
            options = {"initial": model.initial, "hold": self.hold, **stamps}
            return verb(model.system, model.noise, *arguments, **options)

        found = run(self._model)
        added = self._variances(lambda model: {"y": run(model).y}, {"y": found.y})
        wider = on_device(_widened(found.y_cov, added["y"]))
        return found._with(y_cov=wider)._scored()

    def estimate(
        self,
        task: Literal["filter", "smooth"],
        u: ArrayLike | None,
        y: ArrayLike,
        t: ArrayLike | None,
        robust: bool,
        **keywords: object,
    ) -> Estimate:
        """The result of `filter` or `smooth`."""
        verb, options = getattr(estimators, task), Options(task, self.hold)._replace(**keywords)  # type: ignore[arg-type]
        if isinstance(self.system, NonlinearSystem):
            call = read_nonlinear(self.system, self.noise, u, y, self.initial, t, options)
            problem, labels = call.problem, call.labels
        else:
            problem, labels = read_call(self.system, self.noise, u, y, self.initial, t, options)
        u = problem.u
        y = problem.y
        keywords = keywords | {"t": problem.timeline, "hold": self.hold}
        found = verb(self.system, self.noise, u, y, initial=self.initial, robust=robust, **keywords)
        if robust:  # Every model gets the same outliers, since a changed rejection is a jump.
            xp = array_module(u, y, found.ok)
            u = xp.where(xp.asarray(found.u_weight) == 0, np.nan, xp.asarray(u))
            y = xp.where(xp.asarray(found.y_weight) == 0, np.nan, xp.asarray(y))
        is_pending = problem.state is not None and problem.state.lag > 0

        def signals(model: CandidateModel, covariances: bool = is_pending) -> Signals:
            if self.has_levels:
                moved, _ = prepare(model.system, model.noise, u, y, model.initial, None, options)
                return with_levels(moved, options._replace(covariances=covariances))
            arguments = keywords | {"initial": model.initial, "covariances": covariances}
            return _means(verb(model.system, model.noise, u, y, **arguments))

        fields = vars(found) | {f"revised.{k}": v for k, v in _fields(found.revised).items()}
        if self.has_levels:
            fields |= signals(self._model, options.covariances)
        if options.covariances:
            for name, added in self._variances(signals).items():
                fields[f"{name}_cov"] = _widened(fields[f"{name}_cov"], added)
        revised = {name: fields.pop(f"revised.{name}") for name in _fields(found.revised)}
        fields["revised"] = found.revised and Rows.unchecked(**revised)
        return as_given(Estimate.unchecked(**on_device(fields)), labels)

    @property
    def _model(self) -> CandidateModel:
        return CandidateModel(self.system, self.noise, self.initial)

    def _variances(
        self, means_of: Callable[[CandidateModel], Signals], means: Signals | None = None
    ) -> Signals:
        """What the errors of the fit add to the covariance of each of these means."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)  # The first run has warned already.
            centre = means_of(self._model) if means is None else means
            xp = array_module(centre, self.deviations) if is_plain_call(centre) else jnp
            # This step outweighs rounding at a large level, and is short enough to be linear.
            step = float(np.finfo(centre["y"].dtype).eps) ** (1 / 6)

            def add(totals: Signals, deviation: tuple) -> tuple[Signals, None]:
                moved = means_of(_nearby(self._model, deviation, step))
                slopes = {k: (xp.asarray(moved[k]) - xp.asarray(centre[k])) / step for k in totals}
                return {
                    k: totals[k] + v[..., None] * v[..., None, :] for k, v in slopes.items()
                }, None

            totals = {k: xp.zeros((*v.shape, v.shape[-1]), v.dtype) for k, v in centre.items()}
            if xp is jnp:
                totals, _ = full_precision(jax.lax.scan)(add, totals, self.deviations)
                return totals
            leaves, structure = jax.tree.flatten(self.deviations)
            for row in zip(*map(np.asarray, leaves), strict=True):
                if any(change.any() for change in row):
                    with np.errstate(all="ignore"):  # An undetermined mean may be huge.
                        totals, _ = add(totals, jax.tree.unflatten(structure, row))
            return totals


def _fields(rows: Rows | None) -> dict[str, Numbers | None]:
    return {} if rows is None else vars(rows)


def _means(found: Estimate) -> Signals:
    """Every estimated signal, those of the revised rows included."""
    return {
        prefix + name: mean
        for prefix, rows in (("", found), ("revised.", found.revised))
        for name in _SIGNALS
        if (mean := _fields(rows).get(name)) is not None
    }


def _widened(cov: Numbers, added: Numbers) -> Numbers:
    """The sum of two covariances, in which an infinite variance stays infinite."""
    xp = array_module(cov, added)
    total = xp.asarray(cov) + added
    before, after = (xp.diagonal(xp.asarray(M), axis1=-2, axis2=-1) for M in (cov, total))
    return marked(total, xp.isinf(before) | xp.isinf(after))


def _nearby(model: CandidateModel, deviation: tuple, step: float) -> CandidateModel:
    """The model a short step along a deviation, or against it if only that side is valid.

    Where a covariance is singular, both sides may be invalid. Then only the system moves.
    """
    xp = array_module(model, deviation)

    def moved(steps: tuple) -> CandidateModel:
        return CandidateModel._make(map(_shifted, model, deviation, steps))

    forwards, backwards = (_is_usable(moved((signed,) * 3)) for signed in (step, -step))
    signed = xp.where(forwards, step, xp.where(backwards, -step, 0))
    return moved((xp.where(signed == 0, step, signed), signed, signed))


def _shifted(part: Part, change: Part | None, step: Numbers | float) -> Part:
    """A part of a model plus a multiple of a change. It keeps the names of its channels."""
    if change is None or part is None:
        return part
    xp = array_module(part, change, step)
    leaves, structure = jax.tree.flatten(part)
    pairs = zip(leaves, jax.tree.leaves(change), strict=True)
    sums = [xp.asarray(xp.asarray(a) + step * xp.asarray(b), a.dtype) for a, b in pairs]
    notes = {name: note for name, note in vars(part).items() if name in ("_labels", "_names")}
    shifted = jax.tree.unflatten(structure, sums)
    return shifted.unchecked(**vars(shifted) | notes)


def _is_usable(model: CandidateModel) -> Numbers:
    """Whether every covariance is semidefinite, and every coloured term stationary."""
    system, noise, initial = model.system, model.noise, model.initial
    if isinstance(system, NonlinearSystem):
        # A fit holds its noise in full, which shows the sizes.
        system = skeleton(
            system, Widths(state_width(initial), noise.input.shape[-1], noise.output.shape[-1])
        )
    prior = initial if isinstance(initial, Gaussian) else None
    with running_for(system, noise, prior):
        if has_terms(noise):
            if isinstance(system, DifferenceEquation):
                system = system.to_state_space()
            parts = jax.tree.map(namespace().asarray, (system, noise, prior))
            system, noise, prior = Augmentation.of(system, noise).matrices(*parts)  # type: ignore[assignment]
        return is_valid(system, noise, resolve(system, noise, noise.output.dtype), prior)
