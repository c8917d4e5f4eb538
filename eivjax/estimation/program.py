"""What the estimators compute for a `Problem`: from the host if they can, else as one program."""

from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from eivjax.continuous.sampled import sampled_clock
from eivjax.discrete.passes import Request
from eivjax.discrete.run import is_ok
from eivjax.discrete.stages import Sizes
from eivjax.discrete.steady import steady_state
from eivjax.estimation import host, traced
from eivjax.estimation.problem import Options, Problem, belief_of, sizes_of
from eivjax.estimation.traced import Outcome
from eivjax.model.arrays import common_dtype
from eivjax.model.noise import Noise, Weights
from eivjax.model.resolved import Model, is_valid, resolve
from eivjax.model.results import Estimate, FilterState, Rows, SteadyState
from eivjax.model.systems import System
from eivjax.numerics.batching import nan_in_place_unless, nan_unless
from eivjax.numerics.compilation import frugal_jit
from eivjax.numerics.literals import literal

__all__ = ["Options", "Problem"]

_program = frugal_jit("options", is_small=traced.is_small)


class Score(NamedTuple):
    """Sums over the records, and their gradients by (system, noise, prior)."""

    log_likelihood: Array
    cost: Array
    ok: Array
    of_log_likelihood: tuple
    of_cost: tuple


def estimate_records(problem: Problem, options: Options) -> Estimate:
    """The `Estimate` of every record."""
    if (model := _host_model(problem, options)) is None:
        return _traced_estimate(problem, options)
    request = _request(options)(sizes_of(model, problem.timeline))
    outcome = _host_outcome(problem, model, request, options)
    return jax.device_put(_as_estimate(problem, options, outcome, np))


def score_records(problem: Problem, options: Options) -> tuple[Array, Array, Array]:
    """The log-likelihood, cost and `ok` of every record."""
    if (model := _host_model(problem, options)) is None:
        return _traced_score(problem, options)
    request = Request(sizes_of(model, problem.timeline))
    result, ok, *_ = _host_outcome(problem, model, request, options)
    scores = nan_unless(ok, (result.log_norm - result.cost / 2, result.cost), np)
    return jax.device_put((*scores, ok))


def score_gradients(problem: Problem, options: Options) -> Score:
    """The summed log-likelihood and cost with their gradients; in NumPy from a plain call."""
    if (model := _host_model(problem, options)) is None:
        return _traced_gradients(problem, options)
    with np.errstate(all="ignore"):
        result, *gradients = host.gradients(problem, model, options.hold)
        ok = is_ok(result, np).all() & _is_valid(problem, model)
        cost = literal(np.where(ok, result.cost.sum(), np.nan))
        return Score(result.log_norm.sum() - cost / 2, cost, ok, *gradients)


def fault_records(problem: Problem, options: Options) -> tuple[Array, Array, Array]:
    """The fault scores of u and of y, and `ok`.

    A score is a measurement's pull on the cost, over its standard deviation. Both are by-products
    of the backward pass.
    """
    if (model := _host_model(problem, options)) is None:
        return _traced_faults(problem, options)
    request = Request(sizes_of(model, problem.timeline), data=True)
    return jax.device_put(_faults(problem, _host_outcome(problem, model, request, options), np))


def is_singular(problem: Problem, hold: str) -> Array:
    """Which records measure an output that the model predicts exactly."""
    options = Options("likelihood", hold)
    if (model := _host_model(problem, options)) is None:
        return traced.outcome(problem, options, Request).passes.singular
    request = Request(sizes_of(model, problem.timeline))
    return _host_outcome(problem, model, request, options).passes.singular


def starting_state(problem: Problem, options: Options) -> FilterState:
    """The state before the first sample; NaN if the model or the prior is not valid."""
    model = _host_model(problem, options)
    if model is None or not _is_valid(problem, model):
        return _traced_start(problem, options)
    belief = belief_of(problem, sizes_of(model, problem.timeline), problem.y.dtype, np)
    clock = problem.timeline and sampled_clock(model, problem.timeline, problem.timeline.batch, np)
    return jax.device_put(FilterState(belief, None, clock, 0))


@frugal_jit()
def settle(system: System, noise: Noise) -> SteadyState:
    """The steady state of a discrete model; NaN if the model is not valid."""
    model = resolve(system, noise, common_dtype(system, noise))
    valid = is_valid(system, noise, model)
    settled = nan_unless(valid, steady_state(model))
    return settled.replace(ok=settled.ok & valid)


def _host_model(problem: Problem, options: Options) -> Model | None:
    """The model in NumPy, if the call suits the host."""
    if not host.suits(problem, options):
        return None
    return resolve(problem.system, problem.random_noise, problem.y.dtype, np)


def _is_valid(problem: Problem, model: Model) -> Array:
    return is_valid(problem.system, problem.random_noise, model, problem.prior, np)


def _host_outcome(problem: Problem, model: Model, request: Request, options: Options) -> Outcome:
    with np.errstate(all="ignore"):
        result = host.passes(problem, model, request, options.hold)
        batch = problem.batch
        result = jax.tree.map(lambda a: a.reshape(batch + a.shape[1:]), result)
        ok = is_ok(result, np) & _is_valid(problem, model)
    clock = problem.timeline and sampled_clock(model, problem.timeline, batch, np)
    return Outcome(result, literal(np.asarray(ok)), clock)


@_program
def _traced_estimate(problem: Problem, options: Options) -> Estimate:
    if isinstance(problem.noise, Weights):
        return traced.over_records(partial(traced.weighted, options), problem, alone=True)
    return _as_estimate(problem, options, traced.outcome(problem, options, _request(options)), jnp)


_traced_score = _program(traced.scores)
_traced_start = frugal_jit("options")(traced.starting_state)


@_program
def _traced_gradients(problem: Problem, options: Options) -> Score:
    def totals(parts: tuple) -> tuple[Array, Array]:
        log_likelihood, cost, ok = traced.scores(Problem._make(parts + problem[3:]), options)
        return jnp.stack([log_likelihood.sum(), cost.sum()]), ok.all()

    values, pull, ok = jax.vjp(totals, problem[:3], has_aux=True)
    (slopes,) = jax.lax.map(pull, jnp.eye(2, dtype=values.dtype))
    first, second = (jax.tree.map(lambda leaf, i=i: leaf[i], slopes) for i in (0, 1))
    return Score(values[0], values[1], ok, first, second)


@_program
def _traced_faults(problem: Problem, options: Options) -> tuple[Array, Array, Array]:
    return _faults(problem, traced.outcome(problem, options, partial(Request, data=True)), jnp)


def _request(options: Options) -> Callable[[Sizes], Request]:
    smooth = options.task == "smooth" and not options.steady or options.lag > 0
    covariances = options.covariances and not (options.task == "smooth" and options.steady)
    return partial(Request, filter=not smooth, smooth=smooth, covariances=bool(covariances))


def _faults(problem: Problem, outcome: Outcome, xp: ModuleType) -> tuple[Array, Array, Array]:
    of_cost, of_norm, r = outcome.passes.of_cost, outcome.passes.of_norm, problem.u.shape[-1]
    assert of_cost and of_norm and of_cost.data is not None and of_norm.data is not None
    checked = of_norm.data > 0
    scores = xp.where(checked, -of_cost.data / xp.sqrt(xp.where(checked, of_norm.data, 1)), 0)
    scores = xp.where(outcome.ok[..., None, None], scores, np.nan)
    pairs = zip((problem.u, problem.y), (scores[..., :r], scores[..., r:]), strict=True)
    u, y = (xp.where(xp.broadcast_to(xp.isnan(a), s.shape), np.nan, s) for a, s in pairs)
    return u, y, outcome.ok


def _as_estimate(problem: Problem, options: Options, outcome: Outcome, xp: ModuleType) -> Estimate:
    """A bad record is NaN throughout, so that resuming from it fails too."""
    result, ok, clock, pending, revised = outcome
    rows = result.means, result.covs, result.innovations
    rest = result.log_norm - result.cost / 2, result.cost, result.final, pending, revised
    if xp is jnp:
        rows, rest = jax.tree.map(partial(nan_in_place_unless, ok), rows), nan_unless(ok, rest)
    elif not ok.all():
        rows, rest = nan_unless(ok, (rows, rest), np)

    def fields(means: dict[str, Array] | None, covs: dict[str, Array] | None) -> dict[str, Array]:
        assert means
        names = "uyx" if problem.noise.disturbance is None else "uyxd"
        return {k: means[k] for k in names} | {f"{k}_cov": covs[k] for k in names if covs}

    log_likelihood, cost, final, pending, revised = rest
    return Estimate.unchecked(
        **fields(*rows[:2]),
        innovations=rows[2],
        log_likelihood=log_likelihood,
        cost=cost,
        final=FilterState(final, pending, clock, options.lag),
        ok=ok,
        revised=revised and Rows.unchecked(**fields(*revised)),
    )
