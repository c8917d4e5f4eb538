"""The fits of a nonlinear system.

A call is read as that of a linear system of the same sizes, so that it has the same checks,
warnings and scales. Only the loss is different: it is the extended filter's likelihood or the
smoother's cost.
"""

import dataclasses
import functools
import math
from typing import Literal, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from eivjax.estimation.program import Options, Problem
from eivjax.learning.arrays import Array, constant, to_host, with_dtype
from eivjax.learning.objective import Objective, SummedScore
from eivjax.learning.parameters import CandidateModel, NoiseParameters
from eivjax.learning.parameters.base import STATIC
from eivjax.learning.parameters.pattern import Block
from eivjax.learning.parameters.tree import Build, PyTree, flatten, trace
from eivjax.learning.reading import FitCall, Signal, read_noise_call, read_tree_call
from eivjax.learning.records import FitRecords, channel_means
from eivjax.learning.search import LossFunction
from eivjax.model.arrays import common_dtype
from eivjax.model.labels import NO_LABELS
from eivjax.model.noise import Wrap, with_wrap, wrap_periods
from eivjax.model.nonlinear import NonlinearSystem
from eivjax.model.results import Estimate
from eivjax.model.systems import System
from eivjax.nonlinear.calls import (
    Initial,
    SizedSystem,
    channel_count,
    require_fitting_noise,
    require_meaning,
    require_prior,
    sized,
    state_width,
)
from eivjax.nonlinear.estimation import outliers, smoothed_from, solve
from eivjax.nonlinear.faults import Cause, raise_if_faulty
from eivjax.nonlinear.filtering import Solved, filtered, filtered_by, may_suit_textbook, record_of
from eivjax.nonlinear.forms import GENERAL, TEXTBOOK, LinearForm
from eivjax.nonlinear.functions import Functions, Widths
from eivjax.nonlinear.smoother import linearised
from eivjax.numerics.backend import on_host, xp
from eivjax.numerics.compilation import tuned_jit
from eivjax.sensors.arrays import each_record
from eivjax.sensors.augmentation import Augmentation
from eivjax.tables.names import matched_noise
from eivjax.tables.rows import model_in_time_order

_COSTLY = 10**6  # A fit is costly if samples times the square of the states exceed this.
# The weights of the log-likelihood and of the cost in the sum that a backward pass differentiates.
_LOG_LIKELIHOOD = (1.0, 0.0)
_COST = (0.0, 1.0)
_LOG_DETERMINANT = (-1.0, -0.5)


class _WeightedGradients(NamedTuple):
    """The log-likelihood and the cost of all the records, and the gradients of weighted sums."""

    log_likelihood: Array
    cost: Array
    ok: Array
    gradients: Array  # (sums, entries)
    causes: Array  # the `Cause` of each record

    def as_score(self, of_log_likelihood: Array, of_cost: Array) -> SummedScore:
        return SummedScore(self.log_likelihood, self.cost, self.ok, of_log_likelihood, of_cost)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class NonlinearObjective(Objective):
    """What a fit minimises if its models hold a `SizedSystem`."""

    wrap: Wrap = dataclasses.field(default=None, metadata=STATIC)  # unless the noise has its own

    @functools.cached_property
    def augmentation(self) -> Augmentation:
        model = _on_skeleton(self.parameters.outline_model())
        return Augmentation.of(model.system, model.noise)

    def check_model(self) -> None:
        _, problem = self._call(self.parameters.outline_model(), self.measurements)
        require_fitting_noise(problem)

    def larger(self, model: CandidateModel) -> CandidateModel:
        return super().larger(_on_skeleton(model))

    def as_given(self, model: CandidateModel) -> CandidateModel:
        return model._replace(system=model.system.system)  # type: ignore[union-attr]

    def smooth(self, point: Array, covariances: bool = False) -> Estimate:
        return self._solved(point, "smooth", covariances).estimate

    def innovations(self, point: Array) -> Array:
        return self._solved(point, "filter").estimate.innovations

    def outliers(self, point: Array, measurements: FitRecords) -> Array:
        found = outliers(*self._call_at(point, measurements), self.options.hold, rescale=True)
        u, y = self.augmentation.data(*(flags.astype(np.float32) for flags in found))
        return xp.concatenate([u, y], -1) == 1

    def totals(self, point: Array) -> tuple[Array, Array]:
        found = self._solved(point, self._task).estimate
        log_likelihood = found.log_likelihood.sum()
        loss, _ = self._loss(log_likelihood, found.cost.sum(), self.measurements.equations())
        return loss, log_likelihood

    def loss_function(self, measurements: FitRecords | None = None) -> LossFunction:
        rows = math.prod(self.records.batch) * self.records.y.shape[-2]
        is_costly = rows * self.augmentation.size**2 > _COSTLY
        if not on_host() or self.criterion == "cost":
            return super().loss_function(measurements)._replace(is_costly=is_costly)
        data = self.measurements if measurements is None else measurements

        # Each gradient takes a backward pass through the filter, and a search seldom needs both.
        @functools.lru_cache(maxsize=16)
        def differentiated(entries: tuple[float, ...], weights: tuple) -> _WeightedGradients:
            return self._gradients(np.array(entries), data, np.array([weights]))

        def loss_with(*wanted: tuple[float, float]) -> LossFunction:
            def score_at(entries: Array) -> SummedScore:
                passes = {key: differentiated(tuple(entries.tolist()), key) for key in wanted}
                of_log_likelihood, of_determinant = (
                    passes[key].gradients[0] if key in wanted else np.zeros_like(entries)
                    for key in (_LOG_LIKELIHOOD, _LOG_DETERMINANT)
                )
                of_cost = -2 * (of_determinant + of_log_likelihood)
                return passes[wanted[0]].as_score(of_log_likelihood, of_cost)

            return self._loss_function(data, score_at)

        return loss_with(_LOG_LIKELIHOOD, _LOG_DETERMINANT)._replace(
            is_costly=is_costly,
            gradient_alone=loss_with(_LOG_LIKELIHOOD).evaluate,
            determinant_alone=loss_with(_LOG_DETERMINANT).evaluate,
        )

    def loss_on_pieces(self) -> None:
        """There is no such loss, since a piece of a record has no prior to be linearised at."""

    def raise_invalid(self, point: Array) -> NoReturn:
        functions, problem = self._call_at(point, self.measurements)
        raise_if_faulty(self._solved(point, self._task).fault, functions, problem, NO_LABELS)
        raise ValueError(
            "The gradient of the objective is not finite at the starting values. Check that f and "
            "h have finite second derivatives along the record, and that build is differentiable."
        )

    def _score(self, entries: Array, data: FitRecords) -> SummedScore:
        found = self._gradients(entries, data, np.array([_LOG_LIKELIHOOD, _COST]))
        return found.as_score(*found.gradients)

    def _gradients(self, entries: Array, data: FitRecords, weights: Array) -> _WeightedGradients:
        """Differentiate the textbook form of the filter if that holds, or else the general one."""
        if not on_host():
            return _weighted_gradients(self, entries, data, weights, None)
        if self._may_suit_textbook:
            found = to_host(_weighted_gradients(self, entries, data, weights, TEXTBOOK))
            if (found.causes != Cause.TRIAL).all():
                return found
        return to_host(_weighted_gradients(self, entries, data, weights, GENERAL))

    @property
    def _task(self) -> Literal["filter", "smooth"]:
        """The estimator that gives the loss."""
        return "smooth" if self.criterion == "cost" else "filter"

    @functools.cached_property
    def _may_suit_textbook(self) -> bool:
        _, problem = self._call_at(self.parameters.first_points[0], self.measurements)
        return may_suit_textbook(problem)

    def _solved(
        self, point: Array, task: Literal["filter", "smooth"], covariances: bool = False
    ) -> Solved:
        options = Options(task, self.options.hold, covariances=covariances)
        return solve(*self._call_at(point, self.measurements), options)

    def _call_at(self, point: Array, measurements: FitRecords) -> tuple[Functions, Problem]:
        return self._call(self.model(self.parameters.entries(point)), measurements)

    def _call(self, model: CandidateModel, measurements: FitRecords) -> tuple[Functions, Problem]:
        """The functions and the problem on the skeleton, from the larger model's measurements."""
        system, noise, initial = with_dtype(model, self.records.y.dtype)
        assert isinstance(system, SizedSystem)
        signals = self.augmentation.by_channel(measurements.u, measurements.y)
        model = CandidateModel(system.skeleton, with_wrap(noise, noise.wrap or self.wrap), initial)
        problem = self.problem(model, FitRecords(*signals, measurements.timeline))
        return system.functions(self.records.y.dtype), problem


def read_nonlinear_noise_call(
    system: NonlinearSystem,
    signals: tuple[Signal, Signal, Signal],
    blocks: dict[str, Block],
    wrap: Wrap,
    initial: Initial,
    options: Options,
) -> FitCall:
    """The call of `fit_noise`, as far as the white noise goes. `signals` are `(u, y, t)`."""
    u, y, _ = signals
    widths = _widths(u, y, initial, options)
    wrap_periods(wrap, widths.m)
    numbers = [block for block in blocks.values() if not isinstance(block, str)]
    dtype = common_dtype(system, getattr(initial, "belief", initial), u, y, numbers)
    with_sizes = sized(system, widths, dtype)
    inputs = read_noise_call(with_sizes.skeleton, *signals, blocks, initial, options).records.u
    assert initial is not None
    tangent = _tangent_system(
        *constant((with_sizes, initial.mean, channel_means(inputs).astype(dtype)))
    )
    call = read_noise_call(
        to_host(tangent).labelled(system.labels), *signals, blocks, initial, options
    )

    def objective_for(records: FitRecords) -> Objective:
        parameters = call.objective_for(records).parameters
        assert isinstance(parameters, NoiseParameters)
        parameters = dataclasses.replace(parameters, system=to_host(with_sizes))  # type: ignore[arg-type]
        return NonlinearObjective(parameters, records, options, wrap=wrap)

    return call._replace(objective_for=objective_for)


def read_nonlinear_tree_call(
    build: Build,
    params: PyTree,
    signals: tuple[Signal, Signal, Signal],
    initial: Initial,
    criterion: str,
    options: Options,
) -> tuple[FitCall, bool]:
    """The call of `fit`, and whether its result will be biased. `signals` are `(u, y, t)`."""
    u, y, _ = signals
    dtype = common_dtype(params, u, y)

    def with_sizes(params: PyTree) -> tuple:
        system, noise, *prior = build(params)
        start = prior[0] if prior and prior[0] is not None else initial
        return sized(system, _widths(u, y, start, options), dtype), noise, *prior

    def on_skeleton(params: PyTree) -> tuple:
        """`A` is zero, but depends on `params`, so the check for bias sees a changing system."""
        system, noise, *prior = with_sizes(params)
        total = sum(jnp.sum(leaf) for leaf in jax.tree.leaves(system.system.params))
        blank = system.skeleton
        return blank.unchecked(**vars(blank) | {"A": blank.A * total}), noise, *prior

    call, biased = read_tree_call(on_skeleton, params, *signals, initial, criterion, options)

    def arranged(params: PyTree) -> tuple:
        system, noise, *prior = with_sizes(params)
        noise = model_in_time_order(matched_noise(noise, call.labels), call.given[0].labels)
        return system, noise, *prior

    outline, start = flatten(params)
    parameters = to_host(trace(arranged, outline, to_host(start).astype(dtype), initial))
    objective_for = functools.partial(
        NonlinearObjective, parameters, options=options, criterion=criterion
    )
    return call._replace(objective_for=objective_for, checks_feedback=False), biased


def _widths(u: Signal, y: Signal, initial: Initial, options: Options) -> Widths:
    require_prior(initial)
    require_meaning(options)
    return Widths(state_width(initial), channel_count("u", u), channel_count("y", y))


def _on_skeleton(model: CandidateModel) -> CandidateModel:
    assert isinstance(model.system, SizedSystem)
    return model._replace(system=model.system.skeleton)


@tuned_jit()
def _tangent_system(system: SizedSystem, mean: Array, u: Array) -> System:
    """The system linearised at the prior's mean and this input, which sets the noise's scales."""
    n, blank = system.n_states, system.skeleton
    x = jnp.ravel(mean)[:n] if mean.ndim else jnp.full(n, mean)
    (A, B), (C, D) = (
        jax.tree.map(
            lambda M: jnp.where(jnp.isfinite(M), M, 0),
            jax.jacfwd(function, (0, 1))(x.astype(u.dtype), u),
        )
        for function in system.functions(u.dtype)
    )
    return blank.unchecked(A=A, B=B, C=C, D=D, G=blank.G)


@tuned_jit("form", is_small=lambda *_: False)
def _weighted_gradients(
    objective: NonlinearObjective,
    entries: Array,
    data: FitRecords,
    weights: Array,
    form: LinearForm | None,
) -> _WeightedGradients:
    """Differentiate `weights @ (log_likelihood, cost)` by the entries. `weights` is `(sums, 2)`.

    `form` is that of the filter, or None to let the program choose.
    """
    options = Options("smooth", objective.options.hold, covariances=False)

    def call(entries: Array) -> tuple[Functions, Problem]:
        return objective._call(objective.parameters.model(entries), data)

    def run_filter(entries: Array) -> Solved:
        if form is None:
            return filtered(*call(entries), options, False)
        return filtered_by(*call(entries), options, form)

    def of_filter(entries: Array) -> tuple[Array, Array]:
        found = run_filter(entries)
        totals = jnp.stack([found.estimate.log_likelihood.sum(), found.estimate.cost.sum()])
        return totals, found.fault.cause

    if objective.criterion == "likelihood":
        totals, pull_back, causes = jax.vjp(of_filter, entries, has_aux=True)
        # The passes run in turn, since `jacrev` would make every small product a slow batched one.
        (gradients,) = jax.lax.map(pull_back, weights.astype(totals.dtype))
        log_likelihood, cost = totals
        ok = jnp.all(causes == Cause.NONE)
        return _WeightedGradients(log_likelihood, cost, ok, gradients, causes)

    # At the smoother's minimum the cost has the slope of the problem linearised there.
    form = form or GENERAL
    found = smoothed_from(*call(entries), run_filter(entries), options, form)

    def linear_cost(entries: Array) -> Array:
        functions, problem = call(entries)

        def of_record(problem: Problem, points: jax.Array) -> Array:
            tangent = linearised(record_of(functions, problem, options), points).problem
            return form.smooth(tangent, options._replace(hold="zero")).cost

        return each_record(of_record, problem, found.points).sum()

    slope = jax.grad(linear_cost)(entries)
    return _WeightedGradients(
        found.estimate.log_likelihood.sum(),
        found.estimate.cost.sum(),
        found.estimate.ok.all(),
        weights.astype(slope.dtype) @ jnp.stack([-slope / 2, slope]),
        found.fault.cause,
    )
