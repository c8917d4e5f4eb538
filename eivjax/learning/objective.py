"""The loss of a fit and its gradient.

A *point* holds the coordinates of the search. It gives the *entries*, which are the free values
without their units, and those give the model. The *larger* model has the terms as further states.

The estimators differentiate the likelihood by the model's matrices, whatever the parameters are,
so every fit of the same sizes shares their compiled program. The chain rule does the rest here.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, NoReturn

import jax
import numpy as np

from eivjax.estimation.failures import raise_if_failed
from eivjax.estimation.gradients import ModelParts
from eivjax.estimation.program import (
    Options,
    Problem,
    estimate_records,
    score_gradients,
    score_records,
)
from eivjax.learning.arrays import Array, fitting, jacobian, to_host, with_dtype
from eivjax.learning.parameters.base import (
    STATIC,
    CandidateModel,
    Parametrisation,
    as_vector,
    shaped_like,
)
from eivjax.learning.records import FitRecords
from eivjax.learning.search import Evaluation, LossFunction
from eivjax.model.noise import Gaussian, has_terms
from eivjax.model.resolved import varies_in_time
from eivjax.model.results import Estimate, FilterState
from eivjax.model.systems import DifferenceEquation
from eivjax.numerics.backend import on_host, xp
from eivjax.numerics.compilation import tuned_jit
from eivjax.sensors.augmentation import Augmentation
from eivjax.sensors.outliers import find_outliers


class Linearisation(NamedTuple):
    """The user's model and the larger one at some entries, with a column of slopes for each."""

    model: CandidateModel
    larger: CandidateModel
    larger_slopes: Array
    model_slopes: Array | None


class SummedScore(NamedTuple):
    """The log-likelihood and the cost of all the records, with their gradients by the entries."""

    log_likelihood: Array
    cost: Array
    ok: Array
    log_likelihood_gradient: Array
    cost_gradient: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    """What a fit minimises.

    The `criterion` is "likelihood" for minus its logarithm, or "cost" for `(N / 2) log(cost / N)`,
    in which the scale of the noise does not matter.
    """

    parameters: Parametrisation
    records: FitRecords
    options: Options = dataclasses.field(default=Options("likelihood"), metadata=STATIC)
    criterion: str = dataclasses.field(default="likelihood", metadata=STATIC)

    @property
    def outline(self) -> CandidateModel:
        """A model of the right structure, whose values do not matter."""
        with fitting(self.parameters):
            return self.parameters.outline_model()

    @functools.cached_property
    def augmentation(self) -> Augmentation:
        """Where the terms of the noise sit in the larger model that the estimators get."""
        outline = self.outline
        return Augmentation.of(outline.system, outline.noise)

    @functools.cached_property
    def measurements(self) -> FitRecords:
        """The records as the larger model takes them."""
        u, y, timeline = self.records
        return FitRecords(*self.augmentation.data(u, y), timeline)

    def model(self, entries: Array) -> CandidateModel:
        """The user's model, with its white noise in full."""
        if self.parameters.needs_jax and on_host():
            model = to_host(self._linearised(entries).model)
        else:
            model = self.parameters.model(entries)
        return model.in_full()._replace(initial=model.initial)

    def model_slopes(self, entries: Array) -> CandidateModel:
        """The derivatives of the user's model, with a last axis for the entries."""
        if self.parameters.needs_jax and on_host():
            slopes = to_host(self._linearised(entries).model_slopes)
        else:
            slopes = jacobian(
                lambda values: as_vector(_described(self.parameters.model(values))), entries
            )
        assert slopes is not None
        return shaped_like(_described(self.model(entries)), slopes)

    def as_given(self, model: CandidateModel) -> CandidateModel:
        """A model, or a change of one, with the kind of system that the user gave."""
        return model

    def check_model(self) -> None:
        """Raise if the terms do not suit the system."""
        self.augmentation.model(*self.parameters.outline_model())

    def larger(self, model: CandidateModel) -> CandidateModel:
        """The model for the estimators: with no terms left, and in full."""
        system, noise, initial = model
        if not has_terms(noise):
            return model.in_full()
        system = system.to_state_space() if isinstance(system, DifferenceEquation) else system
        prior = initial if isinstance(initial, Gaussian) else None
        parts = self.augmentation.matrices(system, noise, prior)  # type: ignore[type-var]
        larger = CandidateModel(*parts)
        return larger._replace(initial=initial) if isinstance(initial, FilterState) else larger

    def problem(self, model: CandidateModel, measurements: FitRecords) -> Problem:
        """A call of the estimators, in the precision of the records."""
        system, noise, initial = with_dtype(model, self.records.y.dtype)
        start = (None, initial) if isinstance(initial, FilterState) else (initial, None)
        return Problem._make((system, noise, *start, *measurements))

    def problem_at(self, point: Array) -> Problem:
        """The call of the estimators for the model at a point."""
        return self.problem(
            self.larger(self.model(self.parameters.entries(point))), self.measurements
        )

    def smooth(self, point: Array, covariances: bool = False) -> Estimate:
        """The larger model's estimate at a point."""
        options = self.options._replace(task="smooth", covariances=covariances)
        return estimate_records(self.problem_at(point), options)

    def innovations(self, point: Array) -> Array:
        """The larger model's innovations at a point."""
        options = self.options._replace(task="filter", covariances=False)
        return estimate_records(self.problem_at(point), options).innovations

    def outliers(self, point: Array, measurements: FitRecords) -> Array:
        """Which of these measurements of the larger model are outliers at a point."""
        problem = self.problem_at(point).with_data(measurements.u, measurements.y)
        # The noise is rescaled, since outliers that are still in the fit have inflated it.
        return find_outliers(problem, self.options, rescale=True)

    def totals(self, point: Array) -> tuple[Array, Array]:
        """The loss and the log-likelihood, for JAX to differentiate as often as it likes."""
        log_likelihood, cost, _ = score_records(self.problem_at(point), self.options)
        loss, _ = self._loss(log_likelihood.sum(), cost.sum(), self.measurements.equations())
        return loss, log_likelihood.sum()

    def loss_function(self, measurements: FitRecords | None = None) -> LossFunction:
        """The loss on all the measurements, or on those given."""
        data = self.measurements if measurements is None else measurements
        return self._loss_function(data, lambda entries: self._score(entries, data))

    def _loss_function(
        self, data: FitRecords, score_at: Callable[[Array], SummedScore]
    ) -> LossFunction:
        """The loss as a function of the point, by the chain rule from the score of the entries."""
        samples, equations = data.samples(), data.equations()

        def evaluate(point: Array) -> Evaluation:
            score = score_at(self.parameters.entries(point))
            of_log_likelihood, of_cost = score.log_likelihood_gradient, score.cost_gradient
            value, (by_likelihood, by_cost) = self._loss(
                score.log_likelihood, score.cost, equations
            )
            by_entries = by_likelihood * of_log_likelihood + by_cost * of_cost
            to_point = jacobian(self.parameters.entries, point)
            gradient = by_entries @ to_point
            determinant = -of_log_likelihood - of_cost / 2
            valid = score.ok & xp.isfinite(value) & xp.isfinite(gradient).all()
            found = Evaluation(
                value=xp.where(valid, value, xp.inf),
                gradient=xp.where(valid, gradient, 0),
                entry_gradient=by_entries,
                determinant_gradient=determinant,
                shares=point * (determinant @ to_point),
                log_likelihood=score.log_likelihood,
            )
            return with_dtype(found, point.dtype)

        eps = float(np.finfo(data.y.dtype).eps)
        loss_function = LossFunction(evaluate, xp.maximum(samples, 1), eps)
        return loss_function.cached() if on_host() else loss_function

    def loss_on_pieces(self) -> LossFunction | None:
        """The loss on pieces of a long record, if the model holds for each alike."""
        if not on_host() or not all(
            isinstance(a, np.ndarray) for a in jax.tree.leaves(self.records)
        ):
            return None
        system, noise, initial = self.parameters.outline_model()
        pieces = (
            self.records.pieces() if initial is None and not varies_in_time(system, noise) else None
        )
        return pieces and dataclasses.replace(self, records=pieces).loss_function()

    def raise_invalid(self, point: Array) -> NoReturn:
        """Say why the loss cannot be evaluated at a point."""
        problem = self.problem_at(point)
        *_, ok = score_records(problem, self.options)
        raise_if_failed(ok, problem, self.options)
        raise ValueError(
            "The objective or its gradient is not finite at the starting values. Check that the "
            "model is differentiable there, or rescale the data."
        )

    def _loss(self, log_likelihood: Array, cost: Array, equations: Array) -> tuple[Array, tuple]:
        """The loss, and its derivatives by the log-likelihood and by the cost."""
        if self.criterion == "likelihood":
            return -log_likelihood, (-1, 0)
        mean = xp.maximum(cost / equations, np.finfo(self.records.y.dtype).tiny ** 0.5)
        return equations / 2 * xp.log(mean), (0, 0.5 / mean)

    def _score(self, entries: Array, data: FitRecords) -> SummedScore:
        """The score of the model that these entries give."""
        linearised = to_host(self._linearised(entries))
        model, derivative = linearised.larger, linearised.larger_slopes
        score = to_host(score_gradients(self.problem(model, data), self.options))
        varied = self._varied(model)
        # The infinite variance of an unknown start has no slope.
        derivative = xp.where(xp.isfinite(as_vector(varied))[:, None], derivative, 0)
        gradients = score.slopes(shaped_like(varied, derivative))
        return SummedScore(score.log_likelihood, score.cost, score.ok, *gradients)

    @functools.cached_property
    def _linearised(self) -> Callable[[Array], Linearisation]:
        """The models and their derivatives, as a function of the entries.

        A function that needs JAX is compiled for this one fit, and never used in another.
        """

        build, k = self.parameters.model, self.parameters.linear
        compiled = self.parameters.needs_jax and on_host()

        def slopes(entries: Array, columns: slice) -> Array:
            return jacobian(
                lambda values: as_vector(self._varied(self.larger(build(values)))), entries, columns
            )

        @functools.cache
        def constant_slopes() -> Array:
            return slopes(self.parameters.entries(self.parameters.first_points[0]), slice(k))

        def linearised(entries: Array) -> Linearisation:
            if k and on_host():
                rest = [slopes(entries, slice(k, None))] if k < len(entries) else []
                derivative: Array = np.hstack([constant_slopes(), *rest])
            else:
                derivative = slopes(entries, slice(None))
            model, model_slopes = build(entries), None
            if compiled:  # Computing these here spares compiling a second program at the end.
                model_slopes = jacobian(
                    lambda entries: as_vector(_described(build(entries))), entries
                )
            return Linearisation(model, self.larger(model), derivative, model_slopes)

        return tuned_jit()(linearised) if compiled else linearised

    def _varied(self, model: CandidateModel) -> ModelParts:
        """The parts of the larger model that the entries can change, and None for the others."""
        varied = CandidateModel._fields if self.augmentation.places else self.parameters.varied
        return ModelParts._make(
            part if name in varied and not isinstance(part, FilterState) else None
            for name, part in model._asdict().items()
        )


def _described(model: CandidateModel) -> CandidateModel:
    """The model as a `Fit` holds it, less the state of an earlier filter, which is never fitted."""
    prior = model.initial if isinstance(model.initial, Gaussian) else None
    return model.in_full()._replace(initial=prior)
