"""The smoother: Gauss-Newton steps, each of which is the linear smoother on a time-varying system.

Every sample has its own point, and the points need not obey `f` until the end. So no error grows
along the record, even if the system is unstable or chaotic.

Two rules choose what share of a step is taken. The share is halved until the linearisation still
holds at its end. And two successive steps show the curvature that Gauss-Newton leaves out, so that
the next share can damp an oscillation or speed up slow progress (Barzilai and Borwein, Two-point
step size gradient methods, 1988). Steps are measured in standard deviations of the estimate.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from eivjax.estimation.program import Options, Problem
from eivjax.model.noise import Gaussian
from eivjax.model.results import Estimate, FilterState
from eivjax.nonlinear.extended import ExtendedBelief
from eivjax.nonlinear.fixed_points import linear_fixed_point
from eivjax.nonlinear.forms import LinearForm
from eivjax.nonlinear.linearisation import (
    Fields,
    LargerSystem,
    Sample,
    Tangents,
    larger_rows,
    linear_problem,
    linear_sample,
    points_of,
)
from eivjax.nonlinear.periods import nearest_turn
from eivjax.numerics.backend import select

MOST_STEPS = 300
_MOST_HALVINGS = 40
# Rounding, or a minimum at a kink of `f` or `h`, keeps the steps from vanishing. So the iteration
# also ends after this many steps without a smaller one, if they are below this many standard
# deviations.
_STALLS = ((6, 0.01), (24, 0.25))
_LARGEST_SHARE = 16


class NonlinearRecord(NamedTuple):
    """One record with its system and its start."""

    system: LargerSystem
    samples: Sample
    start: Gaussian | ExtendedBelief


class LinearisedRecord(NamedTuple):
    """The linear problem around some points."""

    problem: Problem
    centres: Array  # the `LinearSample.centre` of each sample


class LinearisedSolution(NamedTuple):
    """The linear smoother's result, in terms of the larger model."""

    points: Array
    rows: Fields
    cost: Array
    ok: Array


class Convergence(NamedTuple):
    """How the iteration ended."""

    converged: Array
    steps: Array
    scale: Array  # of each entry of the points


class _Direction(NamedTuple):
    """A Gauss-Newton step, and what it should do to the values of the functions."""

    points: Array  # (T, width), where it begins
    step: Array
    scale: Array  # about the standard deviation of each entry of the points
    values: Array  # (T, states + outputs), of the dynamics and the outputs at the points
    change: Array  # of the values over the whole step, if the functions were linear
    value_scale: Array


class _Search(NamedTuple):
    direction: _Direction
    smoothed: LinearisedSolution
    share: Array  # the share of the step to try next
    smallest: Array  # the least size of a step so far
    stalled: Array  # the number of steps since that smallest one
    halvings: Array
    steps: Array
    converged: Array


def linearised(record: NonlinearRecord, points: Array) -> LinearisedRecord:
    """The linear problem around these points, `(T, width)`."""
    return _linear(record, points, jax.vmap(record.system.tangents)(points, record.samples))


def gauss_newton(form: LinearForm, record: NonlinearRecord, points: Array) -> LinearisedSolution:
    """One full step."""
    linear = linearised(record, points)
    return _read(record.system, form.smooth(linear.problem, Options("smooth")), linear.centres)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def smoothed(
    form: LinearForm, record: NonlinearRecord, first_points: Array
) -> tuple[LinearisedSolution, Convergence]:
    """The least-squares trajectory that the iteration reaches from these points."""
    dtype, zero = first_points.dtype, jnp.zeros((), np.int32)
    shapes = jax.eval_shape(functools.partial(_take_step, form), record, first_points)
    direction, result = jax.tree.map(jnp.zeros_like, shapes)
    first = _Search(
        direction._replace(points=first_points),
        result,
        share=jnp.ones((), dtype),
        smallest=jnp.full((), np.inf, dtype),
        stalled=zero,
        halvings=zero,
        steps=zero,
        converged=jnp.zeros((), bool),
    )

    def unfinished(search: _Search) -> Array:
        return ~search.converged & (search.steps < MOST_STEPS) & (search.halvings < _MOST_HALVINGS)

    last = jax.lax.while_loop(unfinished, functools.partial(_iterate, form, record), first)
    return last.smoothed, Convergence(last.converged, last.steps, last.direction.scale)


@smoothed.defjvp
def _smoothed_jvp(form: LinearForm, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """At the minimum a step leads back to its own points, and that equation is differentiated."""
    record, _ = primals
    d_record, _ = tangents
    result, convergence = smoothed(form, *primals)
    no_change = jax.tree.map(_zero_tangent, record)
    _, slope = jax.linearize(functools.partial(gauss_newton, form), record, result.points)
    direct = slope(d_record, jnp.zeros_like(result.points)).points
    d_points = linear_fixed_point(lambda d: slope(no_change, d).points, direct, convergence.scale)
    return (result, convergence), (
        slope(d_record, d_points),
        jax.tree.map(_zero_tangent, convergence),
    )


def _zero_tangent(leaf: Array) -> Array | np.ndarray:
    if jnp.issubdtype(jnp.result_type(leaf), jnp.floating):
        return jnp.zeros_like(leaf)
    return np.zeros(np.shape(leaf), jax.dtypes.float0)


def _iterate(form: LinearForm, record: NonlinearRecord, search: _Search) -> _Search:
    """Try a share of the present step. If the linearisation holds there, find the next step."""
    system, old, share = record.system, search.direction, search.share
    points = old.points + share * old.step
    tangents = jax.vmap(system.tangents)(points, record.samples)
    periods = np.append(np.zeros(system.layout.size), system.periods)
    expected = old.values + share * old.change
    remainder = nearest_turn(_values(tangents), expected, periods) - expected
    length = jnp.hypot(_norm(old.step / old.scale), _norm(old.change / old.value_scale))
    # Far below one standard deviation, a remainder can only come from rounding or from a kink.
    allowed = jnp.maximum(share * length / 2, jnp.finfo(points.dtype).eps ** 0.25)
    is_first = search.steps == 0
    holds = is_first | (_norm(remainder / old.value_scale) <= allowed)
    halved = search._replace(
        share=share / 2, halvings=jnp.where(is_first, _MOST_HALVINGS, search.halvings + 1)
    )

    def advance() -> _Search:
        new, result = _take_step(form, record, points, tangents)
        size = _largest(new.step / new.scale)
        stalled = jnp.where(size < search.smallest, 0, search.stalled + 1)
        converged = size <= 2 * jnp.finfo(size.dtype).eps ** 0.5
        for steps, negligible in _STALLS:
            converged |= (stalled >= steps) & (size < negligible)
        following = _Search(
            new,
            result,
            jnp.where(is_first, 1, _next_share(old, new, share)),
            jnp.minimum(size, search.smallest),
            stalled,
            jnp.zeros_like(search.halvings),
            search.steps + 1,
            converged,
        )
        is_finite = jnp.isfinite(new.step).all() & jnp.isfinite(result.cost)
        return select(is_finite, following, halved)

    return jax.lax.cond(holds, advance, lambda: halved)


def _take_step(
    form: LinearForm, record: NonlinearRecord, points: Array, tangents: Tangents | None = None
) -> tuple[_Direction, LinearisedSolution]:
    system = record.system
    if tangents is None:
        tangents = jax.vmap(system.tangents)(points, record.samples)
    linear = _linear(record, points, tangents)
    found = form.smooth(linear.problem, Options("smooth"))
    result = _read(system, found, linear.centres)
    step, root_eps = result.points - points, jnp.finfo(points.dtype).eps ** 0.5

    def through(gain: Callable[[Array], Array], vectors: Array) -> Array:
        """Apply a function of each Jacobian to the arguments that these vectors hold."""
        pairs = zip(
            (tangents.dynamics, tangents.outputs), jax.vmap(system.arguments)(vectors), strict=True
        )
        parts = [jnp.einsum("tij,tj->ti", gain(tangent.jacobian), part) for tangent, part in pairs]
        return jnp.concatenate(parts, 1)

    # Rounding is relative to each entry's largest value, and to the terms that make up a state.
    magnitude = jnp.maximum(jnp.abs(points), jnp.abs(result.points))
    terms = through(jnp.abs, magnitude).max(0) + jnp.abs(_values(tangents)).max(0)
    of_terms = jnp.pad(terms[: system.layout.size], (0, system.inputs))
    magnitude = jnp.maximum(magnitude.max(0), jnp.tile(of_terms, 1 + system.layout.continuous))
    deviations = _deviations(system, found)
    floor = root_eps * magnitude + jnp.finfo(points.dtype).tiny ** 0.25
    scale = jnp.where(jnp.isfinite(deviations), deviations, magnitude) + floor
    spread = through(jnp.abs, scale) + _noise_deviations(system, linear.problem) + root_eps * terms
    spread += jnp.finfo(points.dtype).tiny ** 0.25
    change = through(lambda jacobian: jacobian, step)
    return _Direction(points, step, scale, _values(tangents), change, spread), result


def _next_share(old: _Direction, new: _Direction, share: Array) -> Array:
    """The share that would have cancelled the last step, had the steps changed linearly."""
    step, decline = old.step / new.scale, (old.step - new.step) / new.scale
    best = share * jnp.vdot(step, decline) / jnp.vdot(decline, decline)
    is_near = _largest(new.step / new.scale) < 1
    largest = jnp.where(is_near, _LARGEST_SHARE, 1)
    return jnp.minimum(jnp.where(best > 0, jnp.maximum(best, share / 100), 2 * share), largest)


def _linear(record: NonlinearRecord, points: Array, tangents: Tangents) -> LinearisedRecord:
    system, samples, start = record.system, record.samples, record.start
    # The result does not depend on the origins, so they need no derivative.
    fixed = jax.lax.stop_gradient(points)
    origins = fixed[:, : system.states]
    last = system.current(fixed[-1]) if system.layout.continuous else tangents.dynamics.value[-1]
    initial: Gaussian | FilterState
    if isinstance(start, Gaussian):
        mean = jnp.where(jnp.isinf(jnp.diagonal(start.cov)), 0, start.mean - origins[0])
        initial = Gaussian.unchecked(mean=mean, cov=start.cov)
    else:
        origins, initial = origins.at[0].set(start.origin), start.deviation
    following = jnp.vstack([origins[1:], jax.lax.stop_gradient(last)])
    linear = jax.vmap(functools.partial(linear_sample, system))(
        tangents, samples, origins, following
    )
    return LinearisedRecord(linear_problem(linear, initial), linear.centre)


def _read(system: LargerSystem, found: Estimate, centres: Array) -> LinearisedSolution:
    points = points_of(system, found, centres)
    return LinearisedSolution(points, larger_rows(system, found, centres), found.cost, found.ok)


def _values(tangents: Tangents) -> Array:
    return jnp.concatenate([tangents.dynamics.value, tangents.outputs.value], 1)


def _deviations(system: LargerSystem, found: Estimate) -> Array:
    """The standard deviation of each entry of the points."""
    x, u, y = (_diagonal(cov) for cov in (found.x_cov, found.u_cov, found.y_cov))
    return jnp.concatenate([x, y[:, len(system.periods) :], u[:, :-1]], 1) ** 0.5


def _noise_deviations(system: LargerSystem, problem: Problem) -> Array:
    """The standard deviations of the noise that is added to the values of the functions."""
    noise, G = problem.random_noise, getattr(problem.system, "G", None)
    of_state = jnp.zeros((len(problem.y), system.layout.size), problem.y.dtype)
    if G is not None:
        of_state = _diagonal(G @ noise.disturbance @ G.mT)[:, : system.layout.size]
    return jnp.concatenate([of_state, _diagonal(noise.output)[:, : len(system.periods)]], 1) ** 0.5


def _diagonal(cov: Array | None) -> Array:
    assert cov is not None
    return jnp.maximum(jnp.diagonal(cov, axis1=-2, axis2=-1), 0)


def _largest(array: Array) -> Array:
    return jnp.max(jnp.abs(array), initial=0)


def _norm(array: Array) -> Array:
    return jnp.linalg.norm(array.ravel())
