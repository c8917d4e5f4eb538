"""The summed log-likelihood and cost of all records, with their slopes in the model."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from eivjax.continuous.clock import Timeline
from eivjax.discrete.passes import Request
from eivjax.discrete.score import stage_gradient
from eivjax.discrete.stages import Stages
from eivjax.drivers import engine, plain
from eivjax.drivers.data import side_by_side
from eivjax.estimation import outcome
from eivjax.estimation.problem import Options, Problem, belief_of, sizes_of, stages_of
from eivjax.model.noise import Gaussian, Noise
from eivjax.model.resolved import Model, resolve
from eivjax.model.systems import System
from eivjax.numerics.backend import running_on, xp
from eivjax.numerics.compilation import tuned_jit
from eivjax.numerics.complex_step import directional_derivative
from eivjax.numerics.literals import literal


class ModelParts(NamedTuple):
    """What the totals are differentiated by, or `k` directions in which it changes.

    Directions have a last axis of length `k` in every array, and None for a part that stays.
    """

    system: System | None
    noise: Noise | None
    prior: Gaussian | None


class Score(NamedTuple):
    """Sums over the records.

    `slopes` takes `k` directions, and gives the derivatives of both sums along them as `(2, k)`.
    """

    log_likelihood: Array
    cost: Array
    ok: Array
    slopes: Callable[[ModelParts], Array]


class _EngineGradients(NamedTuple):
    """The gradients of the log-likelihood and of the cost, along a first axis of length two."""

    stages: Stages
    mean: Array
    cov: Array


def traced(problem: Problem, options: Options) -> Score:
    """The score by JAX's own differentiation."""

    def totals(parts: ModelParts) -> tuple[Array, Array]:
        log_likelihood, cost, ok = outcome.scores(problem._replace(**parts._asdict()), options)
        return jnp.stack([log_likelihood.sum(), cost.sum()]), ok.all()

    sums, pull, ok = jax.vjp(totals, _parts(problem), has_aux=True)
    (gradients,) = jax.lax.map(pull, jnp.eye(2, dtype=sums.dtype))
    log_likelihood, cost = sums
    return Score(log_likelihood, cost, ok, Partial(_projected, gradients))


def on_host(problem: Problem, options: Options) -> Score:
    """The score in NumPy, from the smoother's derivatives in the stages and in the start."""
    call = outcome.lowered(outcome.flattened(problem), options)
    log_likelihood, cost, ok, gradients = _engine_score(call, options.method)
    chain = functools.partial(_by_chain_rule, hold=options.hold)
    slopes = Partial(chain, _parts(problem), call.problem.timeline, gradients)
    return Score(log_likelihood, cost, ok, slopes)


def log_likelihood_and_gradient(problem: Problem) -> tuple[float, Model, Array]:
    """For a constant discrete model in NumPy: the value, or NaN if it fails, and two gradients.

    They are by each matrix of the resolved model, and by the finite part of the prior's covariance.
    """
    with running_on("host"):
        call = outcome.lowered(outcome.flattened(problem), Options("likelihood"))
        log_likelihood, _, _, gradients = _engine_score(call, "auto")
    sizes = call.request.sizes
    n, r, m = sizes.n, sizes.r, sizes.m
    # The indices pick the log-likelihood's gradient, the shared model, and its only stage.
    rows, noise = (both[0, 0, 0] for both in gradients.stages)
    # The sources of a stage are the state, minus the input, minus the output, and the disturbance.
    (C, D, _, H), (A, B, _, G) = (
        map(literal, np.split(part, [n, n + r, n + r + m], axis=1)) for part in (rows[:m], rows[m:])
    )
    V, W = noise[: r + m, : r + m], noise[r + m :, r + m :]
    return float(log_likelihood), Model(A, -B, C, -D, G, H, V, W), gradients.cov[0]


def _engine_score(
    call: outcome.Lowered, method: str
) -> tuple[Array, Array, Array, _EngineGradients]:
    """The log-likelihood, the cost, whether they are valid, and their gradients.

    A search tries nearly undamped terms and nearly exact channels. In float32 those would fail the
    check of the quick driver, and NumPy takes hardly longer in float64.
    """
    sizes = call.request.sizes
    records = jax.tree.map(lambda a: a.astype(float) if a.dtype == np.float32 else a, call.records)
    result = engine.run(records, Request(sizes, noise=True, rows=True), method)
    of_cost, of_norm = result.of_cost, result.of_norm
    assert of_cost and of_norm

    def both(cost: Array, norm: Array | int) -> Array:
        """The engine differentiates minus half the cost, and the rest of the log-likelihood."""
        return literal(np.stack([cost + norm, -2 * cost]))

    terms = both(of_cost.stages, of_norm.stages)
    if len(records.stages.rows) == 1:  # The records share their stages.
        terms = terms.sum(axis=1, keepdims=True)
    gradients = _EngineGradients(
        stages=stage_gradient(terms, sizes),
        mean=both(of_cost.start.sum(0), 0),
        cov=both(of_cost.start.T @ of_cost.start, -of_norm.start.sum(0)) / 2,
    )
    ok = (result.ok & call.valid).all()
    cost = literal(np.where(ok, result.cost.sum(), np.nan))
    return result.log_norm.sum() - cost / 2, cost, ok, gradients


def _parts(problem: Problem) -> ModelParts:
    return ModelParts(problem.system, problem.random_noise, problem.prior)


def _projected(gradients: ModelParts, directions: ModelParts) -> Array:
    """The slopes `(2, k)`, from the two gradients by the parts."""
    products = (
        of_leaf.reshape(2, change[..., 0].size) @ change.reshape(-1, change.shape[-1])
        for of_part, part in zip(gradients, directions, strict=True)
        if part is not None
        for of_leaf, change in zip(jax.tree.leaves(of_part), jax.tree.leaves(part), strict=True)
    )
    return sum(products, literal(np.zeros((2, 1), np.float32)))


def _by_chain_rule(
    parts: ModelParts,
    timeline: Timeline | None,
    gradients: _EngineGradients,
    directions: ModelParts,
    hold: str,
) -> Array:
    """The slopes `(2, k)`, from the two gradients by what the engine takes.

    NumPy forms the stages once for each direction. That is quick, unless every sample has its own.
    """

    def along(index: int) -> np.ndarray:
        direction = ModelParts._make(
            jax.tree.map(np.zeros_like, part)
            if changes is None
            else jax.tree.unflatten(
                jax.tree.structure(part), [a[..., index] for a in jax.tree.leaves(changes)]
            )
            for part, changes in zip(parts, directions, strict=True)
        )
        return directional_derivative(
            lambda moved: _linear_totals(moved, timeline, gradients, hold), parts, direction
        )

    def in_numpy() -> Array:
        with running_on("host"):
            count = jax.tree.leaves(directions)[0].shape[-1]
            return literal(np.stack([along(index) for index in range(count)], axis=1))

    def compiled() -> Array:
        return _projected(jax.device_get(_pull_back(parts, timeline, gradients, hold)), directions)

    shapes = tuple((a.shape, a.dtype) for a in jax.tree.leaves((parts, timeline)))
    return plain.in_numpy_until_it_pays((shapes, hold), 0, in_numpy, compiled)


def _linear_totals(
    parts: ModelParts, timeline: Timeline | None, gradients: _EngineGradients, hold: str
) -> Array:
    """Two linear functions of the stages and the start, with the gradients of the totals."""
    assert parts.system is not None and parts.noise is not None
    dtype = parts.noise.output.dtype
    model = resolve(parts.system, parts.noise, dtype)
    belief = belief_of(parts.prior, sizes_of(model, timeline), dtype)
    if timeline is None:
        stages = jax.tree.map(lambda a: a[None], stages_of(model, None, hold))
    else:
        stages = side_by_side(functools.partial(stages_of, model, hold=hold), timeline)
    equations = stages.rows[:, :, : gradients.stages.rows.shape[-2]]
    pairs = (
        (gradients.stages.rows, equations),
        (gradients.stages.noise, stages.noise),
        (gradients.mean, belief.coordinates),
        (gradients.cov, belief.uncertainty.cov),
    )
    return xp.stack([gradient.reshape(2, -1) @ value.ravel() for gradient, value in pairs]).sum(0)


@tuned_jit("hold", is_small=lambda *_: False)
def _pull_back(
    parts: ModelParts, timeline: Timeline | None, gradients: _EngineGradients, hold: str
) -> ModelParts:
    """The two gradients by the parts."""
    totals, pull = jax.vjp(lambda given: _linear_totals(given, timeline, gradients, hold), parts)
    return jax.lax.map(pull, jnp.eye(2, dtype=totals.dtype))[0]
