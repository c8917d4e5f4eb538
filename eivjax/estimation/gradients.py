"""The summed log-likelihood and cost of all records, with their gradients in the model."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from eivjax.continuous.clock import Timeline
from eivjax.discrete.passes import Request
from eivjax.discrete.score import stage_gradient
from eivjax.discrete.stages import Stages
from eivjax.drivers import engine
from eivjax.estimation import outcome
from eivjax.estimation.problem import Options, Problem, belief_of, sizes_of, stages_of
from eivjax.model.noise import Gaussian, Noise
from eivjax.model.resolved import Model, resolve
from eivjax.model.systems import System
from eivjax.numerics.compilation import frugal_jit
from eivjax.numerics.literals import literal
from eivjax.numerics.small import padded

Parts = tuple[System, Noise, Gaussian | None]

_INTERVALS = 256  # are differentiated at a time, so that one program serves every length


class Score(NamedTuple):
    """Sums over the records, and their gradients by (system, noise, prior)."""

    log_likelihood: Array
    cost: Array
    ok: Array
    of_log_likelihood: Parts
    of_cost: Parts


def traced(problem: Problem, options: Options) -> Score:
    """By JAX's own differentiation."""

    def totals(parts: Parts) -> tuple[Array, Array]:
        given = problem._replace(system=parts[0], noise=parts[1], prior=parts[2])
        log_likelihood, cost, ok = outcome.scores(given, options)
        return jnp.stack([log_likelihood.sum(), cost.sum()]), ok.all()

    values, pull, ok = jax.vjp(totals, _parts(problem), has_aux=True)
    (slopes,) = jax.lax.map(pull, jnp.eye(2, dtype=values.dtype))
    return Score(values[0], values[1], ok, *_unstacked(slopes))


def on_host(problem: Problem, options: Options) -> Score:
    """In NumPy, from the smoother's derivatives in the stages and in the start."""
    call = outcome.lowered(outcome.flattened(problem), options)
    sizes, timeline = call.request.sizes, call.problem.timeline
    result = engine.run(call.records, Request(sizes, noise=True, rows=True), options.method)
    of_cost, of_norm = result.of_cost, result.of_norm
    assert of_cost and of_norm

    def both(cost: Array, norm: Array | int) -> Array:
        """The gradients of the log-likelihood and of the cost."""
        return literal(np.stack([cost + norm, -2 * cost]))

    start = (
        both(of_cost.start.sum(0), 0),
        both(of_cost.start.T @ of_cost.start, -of_norm.start.sum(0)) / 2,
    )
    nothing = jax.tree.map(np.zeros_like, start)
    start = start if problem.state is None else nothing
    terms, sums = both(of_cost.stages, of_norm.stages), []
    if len(call.records.stages.rows) == 1:
        terms = terms.sum(axis=1, keepdims=True)
    for index in range(terms.shape[1]):
        own = jax.tree.map(lambda a, index=index: a[index], timeline)
        for piece, stages in _pieces(call.model, own, stage_gradient(terms[:, index], sizes)):
            sums.append(_pull_back(_parts(problem), piece, stages, start, options.hold))
            start = nothing
    slopes = jax.tree.map(lambda *parts: sum(map(np.asarray, parts)), *sums)
    ok = (result.ok & call.valid).all()
    cost = literal(np.where(ok, result.cost.sum(), np.nan))
    return Score(result.log_norm.sum() - cost / 2, cost, ok, *_unstacked(slopes))


def _parts(problem: Problem) -> Parts:
    return problem.system, problem.random_noise, problem.prior


def _unstacked(slopes: Parts) -> tuple[Parts, Parts]:
    return jax.tree.map(lambda a: a[0], slopes), jax.tree.map(lambda a: a[1], slopes)


def _pieces(
    model: Model, timeline: Timeline | None, slopes: Stages
) -> Iterator[tuple[Timeline | None, Stages]]:
    """Timelines of one length, each with its slopes. A model that varies in time stays whole."""
    if timeline is None or timeline.earlier_dynamics or any(M.ndim == 3 for M in model):
        yield timeline, slopes
        return
    size = 2 if len(timeline.steps) == 2 else _INTERVALS
    spare = -len(timeline.steps) % size
    steps, slopes = (
        padded(timeline.steps, spare),
        jax.tree.map(lambda a: padded(a, 0, spare), slopes),
    )
    for at in (slice(first, first + size) for first in range(0, len(steps), size)):
        yield timeline._replace(steps=steps[at]), Stages(slopes.rows[:, at], slopes.noise[:, at])


@frugal_jit("hold", is_small=lambda _, timeline, *__: timeline is None or len(timeline.steps) == 2)
def _pull_back(
    parts: Parts, timeline: Timeline | None, stages: Stages, start: tuple[Array, Array], hold: str
) -> Parts:
    """Two gradients by the stages and by the start's mean and covariance, as ones by the parts."""

    def lowered(system: System, noise: Noise, prior: Gaussian | None) -> tuple:
        model = resolve(system, noise, stages.noise.dtype)
        belief = belief_of(prior, sizes_of(model, timeline), stages.noise.dtype)
        rows, covariances = stages_of(model, timeline, hold)
        own = Stages(rows[:, : stages.rows.shape[2]], covariances)
        return own, (belief.coordinates, belief.uncertainty.cov)

    return jax.lax.map(jax.vjp(lowered, *parts)[1], (stages, start))
