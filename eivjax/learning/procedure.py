"""The stages of a fit: find a start, search, estimate the errors, and assemble the `Fit`."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from eivjax.learning.arrays import Array, constant, fitting, to_host, with_dtype
from eivjax.learning.objective import Objective
from eivjax.learning.parameters import NoiseParameters, TreeParameters
from eivjax.learning.report.deviations import deviations
from eivjax.learning.report.profile import profile
from eivjax.learning.report.verdict import Status, judge
from eivjax.learning.result import Fit
from eivjax.learning.search import InitialGuess, LossFunction, Optimum, maximise
from eivjax.learning.search.descent import descend
from eivjax.learning.search.start import SearchStart, adapted, best_start
from eivjax.learning.spectral.search import MOST_SPECTRAL_STEPS, spectral_start
from eivjax.learning.spectral.transform import suits_frequency_domain
from eivjax.model.noise import Gaussian
from eivjax.model.results import FilterState
from eivjax.numerics.backend import on_host, running_on, xp
from eivjax.numerics.compilation import is_traced, trial_arithmetic


class Settings(NamedTuple):
    """How to search, as the arguments of `fit_noise` describe it."""

    optimizer: optax.GradientTransformation | None = None
    max_steps: int = 1000
    batch_size: int | None = None
    key: jax.Array | None = None
    report: Callable[[float], None] = lambda loss: None

    def check(self, objective: Objective) -> None:
        """Raise unless they suit each other and the records."""
        optimizer, max_steps, batch_size = self.optimizer, self.max_steps, self.batch_size
        if optimizer is not None and not all(hasattr(optimizer, k) for k in ("init", "update")):
            raise TypeError(
                f"optimizer is {optimizer!r}, but must be an optax optimiser such as "
                "optax.adam(0.05), or None for L-BFGS."
            )
        if not isinstance(max_steps, int | np.integer) or max_steps < 1:
            raise ValueError(
                f"max_steps is {max_steps!r}, but must be a plain integer of at least 1."
            )
        if batch_size is None:
            return
        records = math.prod(objective.records.batch)
        initial = vars(objective.parameters)["initial"]
        if not isinstance(batch_size, int | np.integer) or not 1 <= batch_size <= records:
            raise ValueError(
                f"batch_size is {batch_size!r}, but must be between 1 and the number of records, "
                f"{records}."
            )
        if optimizer is None:
            raise ValueError(
                "batch_size needs a stochastic optimizer, such as optimizer=optax.adam(0.05). "
                "L-BFGS uses all the records in every step."
            )
        if isinstance(initial, FilterState) and initial.mean.ndim > 1:
            raise ValueError("batch_size cannot be used with one initial state for each record.")


class Solution(NamedTuple):
    """A finished search."""

    objective: Objective  # with no derivatives
    loss_function: LossFunction
    optimum: Optimum
    inflated: Array  # a point at which every variance shows in the data


def search(objective: Objective, settings: Settings, starts: Array | None = None) -> Solution:
    """Find the best point, from the rows of `starts` or else from the usual ones.

    The objective is held constant, since derivatives come from the optimum alone.
    """
    objective = constant(objective) if is_traced(objective) else objective
    parameters = objective.parameters
    with fitting(objective, settings.key):
        loss_function = objective.loss_function()._replace(report=settings.report)
        starts = xp.asarray(parameters.first_points if starts is None else starts, float)
        if on_host() and objective.records.samples() == 0:
            raise ValueError("y holds no measured value, so there is nothing to learn from.")
        if on_host() and not parameters.needs_jax:
            objective.check_model()
        start = _start(objective, loss_function, starts, settings)
        if settings.optimizer is None:
            optimum = maximise(
                loss_function,
                start.guess,
                settings.max_steps,
                parameters.layout,
                start.curvature,
                start.untried,
            )
        else:
            optimum = _with_optax(objective, loss_function, start.guess, settings)
    return Solution(objective, loss_function, optimum, start.inflated)


def _start(
    objective: Objective, loss_function: LossFunction, starts: Array, settings: Settings
) -> SearchStart:
    """The maximum in the frequency domain where that holds, and otherwise the best of `starts`.

    The first is a search in itself. So it is left out for a caller who wants another optimiser, or
    fewer steps than it may take.
    """
    layout = objective.parameters.layout
    is_default = settings.optimizer is None and settings.max_steps >= MOST_SPECTRAL_STEPS
    if on_host() and is_default and suits_frequency_domain(objective):
        with contextlib.suppress(np.linalg.LinAlgError):  # The exact search explains such a model.
            start = spectral_start(objective, np.asarray(starts))
            if math.isfinite(loss_function.evaluate(start.guess.point).value):
                return adapted(loss_function, start, layout)
    if on_host() and all(
        math.isinf(loss_function.evaluate_gradient(start).value) for start in starts
    ):
        objective.raise_invalid(starts[0])
    return best_start(loss_function, starts, layout, objective.loss_on_pieces())


def _with_optax(
    objective: Objective, loss_function: LossFunction, guess: InitialGuess, settings: Settings
) -> Optimum:
    """Search with the caller's optimiser, and then measure the curvature where it has ended."""
    batch_size, key = settings.batch_size, settings.key
    count, size = math.prod(objective.records.batch), batch_size or 1

    def minibatch(step: Array) -> LossFunction:
        """Each pass over the records shuffles them anew."""
        epoch, turn = divmod(step, count // size)
        if on_host():
            seed = [] if key is None else list(np.ravel(jax.random.key_data(key)))
            order: Array = np.random.default_rng([int(epoch), *seed]).permutation(count)
        else:
            epoch_key = jax.random.fold_in(jax.random.key(0) if key is None else key, epoch)
            order = jax.random.permutation(epoch_key, count)
        chosen = order[turn * size + np.arange(size)]
        return objective.loss_function(objective.measurements.take(chosen))

    drawn = minibatch if batch_size else None
    last = descend(loss_function, guess, settings.optimizer, settings.max_steps, drawn)
    judged = maximise(
        loss_function, guess._replace(point=last.answer), 0, objective.parameters.layout
    )
    return judged._replace(steps=last.steps, history=last.history)


def assemble(objective: Objective, solution: Solution) -> Fit:
    """The `Fit`, whose estimates are differentiable in whatever `objective` is."""
    parameters, optimum = objective.parameters, solution.optimum
    with fitting(solution.objective, optimum):
        verdict = judge(solution.objective, solution.loss_function, optimum, solution.inflated)
        changes = deviations(solution.objective, verdict)
    with fitting(objective, optimum):
        found = optimum.point, optimum.best.log_likelihood
        found = _implicit(objective, *found) if is_traced(objective) else found
        valid = verdict.status != Status.INVALID
        point, log_likelihood = (xp.where(valid, part, xp.nan) for part in found)
        entries = parameters.entries(point)
        values = entries * parameters.units
        model = objective.as_given(objective.model(entries))
        fields: dict = {"history": optimum.history, "steps": optimum.steps.astype(np.int32)}
        if isinstance(parameters, NoiseParameters):
            fields |= {"noise": model.noise, "stderr": parameters.shaped_like_noise(verdict.errors)}
            prior = model.initial if isinstance(model.initial, Gaussian) else None
            fields["_given"] = model.system, prior
        else:
            fields |= model._asdict()
        fields["_deviations"] = tuple(objective.as_given(changes))
        if isinstance(parameters, TreeParameters):
            unflatten = parameters.outline.unflatten
            fields |= {"params": unflatten(values), "stderr": unflatten(verdict.errors)}
        fit = Fit.of(
            verdict._replace(values=values),
            parameters.names,
            log_likelihood,
            objective=objective.criterion,
            _hold=objective.options.hold,
            **fields,
        )
        fit = jax.device_put(with_dtype(to_host(fit), objective.records.y.dtype))
    if is_traced(fit):
        return fit
    return fit.noting(_profiler=functools.partial(profile, solution.objective, optimum))


@jax.custom_jvp
def _implicit(objective: Objective, point: Array, log_likelihood: Array) -> tuple[Array, Array]:
    """The best point and its log-likelihood, as differentiable functions of the objective."""
    return point, log_likelihood


@_implicit.defjvp
@running_on("cpu")
@trial_arithmetic()
def _implicit_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """Differentiate the equation `gradient = 0`, not the search that solved it."""
    objective, *_ = primals
    change, *_ = tangents
    point, log_likelihood = _implicit(*primals)
    gradient_and_likelihood = jax.grad(type(objective).totals, argnums=1, has_aux=True)
    hessian, slope = jax.jacfwd(gradient_and_likelihood, argnums=1)(objective, jnp.asarray(point))
    _, (d_gradient, d_likelihood) = jax.jvp(
        lambda varied: gradient_and_likelihood(varied, point), (objective,), (change,)
    )
    d_point = -jnp.linalg.solve(hessian, d_gradient)
    # They form one array, since JAX 0.10 cannot transpose a scan here if a part goes unused.
    both = jnp.append(d_point, d_likelihood + slope @ d_point)
    return (point, log_likelihood), (both[:-1], both[-1])
