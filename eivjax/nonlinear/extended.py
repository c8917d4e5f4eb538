"""The extended filter: each sample is the linear filter on the system linearised there.

The outputs are linearised at the predicted state and the measured input. The dynamics are
linearised at the filtered state and input, which the sample's outputs have already improved.
"""

import functools
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from eivjax.estimation.program import Options, Problem
from eivjax.model.noise import Gaussian
from eivjax.model.results import Estimate, FilterState, Rows
from eivjax.nonlinear.faults import Cause, Fault, fault_of, no_fault
from eivjax.nonlinear.linearisation import (
    LargerSystem,
    LinearSample,
    Sample,
    Tangents,
    first_inputs,
    larger_rows,
    linear_problem,
    linear_sample,
    points_of,
)
from eivjax.nonlinear.samples import ORDINARY, LinearForm, as_kernel, lean_scan
from eivjax.sensors.estimation import estimate_with_sensors
from eivjax.sensors.robust_filter import robust_start

T = TypeVar("T")
Flag = Array | np.bool_


def _robust_start(problem: Problem, options: Options) -> FilterState:
    return robust_start(problem, options, problem.y.shape[-1])


def _robust_run(problem: Problem, options: Options) -> Estimate:
    return estimate_with_sensors(problem, options, robust=True)


ROBUST = LinearForm(_robust_start, _robust_run)


class ExtendedBelief(NamedTuple):
    """What the extended filter knows before a sample.

    Attributes:
        mean: The linear state, which is `origin` plus the mean of `deviation`.
        origin: What the deviation is measured from.
        deviation: The linear filter's state.
        inputs: The last estimate of each input, at which a missing one is linearised. It has one
            entry even if there is no input, since `start` cannot always tell those cases apart.
        centres: Those of the rows that a lag can still improve, or None.
        own_states: Empty; the length of its last axis is the system's own number of states.
    """

    mean: Array
    origin: Array
    deviation: FilterState
    inputs: Array
    centres: Array | None
    own_states: Array


class ExtendedResult(NamedTuple):
    """The filter's result for one record of the larger model. `estimate.final` is still None."""

    estimate: Estimate
    belief: ExtendedBelief
    points: Array
    fault: Fault


def first_belief(
    system: LargerSystem,
    samples: Sample,
    start: Gaussian | ExtendedBelief,
    options: Options,
    linear: LinearForm,
) -> ExtendedBelief:
    """The belief before the first sample, with the structure that these options keep."""
    dtype, lag = samples.y.dtype, options.lag
    centres = jnp.zeros((lag, system.states + system.inputs), dtype) if lag else None
    if isinstance(start, Gaussian):
        origin, inputs = start.mean, first_inputs(system.layout, samples)
        prior = Gaussian.unchecked(mean=jnp.zeros_like(origin), cov=start.cov)
        deviation = linear.start(blank_problem(system, samples, prior), options)
        own_states = jnp.zeros((0, system.layout.n), dtype)
        return ExtendedBelief(origin, origin, deviation, _remembered(inputs), centres, own_states)
    deviation = start.deviation
    if lag and deviation.lag not in (0, lag):
        raise ValueError(
            f"lag is {lag}, but initial comes from a filter with a lag of {deviation.lag}. "
            "Resume with the same lag."
        )
    if deviation.lag != lag or (linear is ROBUST) != (deviation.rivals is not None):
        keeps_rows = deviation.lag == lag and linear is ORDINARY
        plain = FilterState(deviation.belief, deviation.backlog, None, deviation.lag)
        if not keeps_rows:
            plain = FilterState(deviation.belief, None, None, 0)
            plain = linear.start(blank_problem(system, samples, plain), options)
        return start._replace(deviation=plain, centres=start.centres if keeps_rows else centres)
    return start


def extended_filter(
    system: LargerSystem,
    samples: Sample,
    belief: ExtendedBelief,
    options: Options,
    linear: LinearForm = ORDINARY,
) -> ExtendedResult:
    """Filter one record."""
    lag = options.lag

    def advance(carry: tuple, numbered: tuple[Array, Sample]) -> tuple[tuple, tuple]:
        (belief, earlier_fault, _), (index, sample) = carry, numbered
        step = extended_step(system, sample, belief, options, linear)
        if linear.is_trial:  # the general form will say why
            cause = jnp.where(step.found.ok, earlier_fault.cause, Cause.TRIAL)
            fault = earlier_fault._replace(cause=cause)
        else:
            fault = fault_of(system, step.tangents, step.found.ok, index).unless_earlier(
                earlier_fault
            )
        window = _window(system, belief, step)
        oldest = jax.tree.map(lambda rows: rows[0], window)
        waiting = jax.tree.map(lambda rows: rows[1:], window) if lag else None
        scores = step.found.innovations[0], step.found.log_likelihood, step.found.cost
        return (step.belief, fault, waiting), (oldest, step.point, *scores)

    # With a lag, each sample completes the row `lag` samples back. The later rows wait in the
    # carry.
    first = belief, no_fault(system, samples.y.dtype), None
    numbered = jnp.arange(len(samples.y)), samples
    if lag:
        shapes = jax.eval_shape(advance, first, jax.tree.map(lambda leaf: leaf[0], numbered))[0][2]
        first = *first[:2], jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)
    run = functools.partial(lean_scan, advance, first, numbered)
    (belief, fault, waiting), results = as_kernel(run) if linear.is_trial else run()
    rows, points, innovations, log_likelihood, cost = results
    revised = None
    if lag:
        rows = jax.tree.map(lambda *parts: jnp.concatenate(parts), rows, waiting)
        revised = Rows.unchecked(**jax.tree.map(lambda field: field[:lag], rows))
        rows = jax.tree.map(lambda field: field[lag:], rows)
    estimate = Estimate.unchecked(
        **rows,
        innovations=innovations[:, : len(system.periods)],
        log_likelihood=log_likelihood.sum(),
        cost=cost.sum(),
        revised=revised,
    )
    return ExtendedResult(estimate, belief, points, fault)


class Step(NamedTuple):
    """One sample of the filter."""

    belief: ExtendedBelief  # before the next sample
    found: Estimate  # of the linear system
    linear: LinearSample
    tangents: Tangents
    point: Array  # the filtered one


def extended_step(
    system: LargerSystem,
    sample: Sample,
    belief: ExtendedBelief,
    options: Options,
    linear: LinearForm = ORDINARY,
) -> Step:
    """Use one sample, in a few passes of the linear filter from the same belief.

    If the terms make an output of a measured input, a first pass uses that alone, to predict the
    true input. In discrete time another pass finds the filtered point, for the dynamics. The last
    pass gives the result.
    """
    layout = system.layout
    is_reading = np.arange(len(sample.y)) >= len(layout.observed)
    is_blind = [True] * bool(layout.observed) + [False] * (1 if layout.continuous else 2)
    is_last = np.arange(len(is_blind)) == len(is_blind) - 1

    def one_pass(predicted: Array, filtered: Array, is_blind: Flag, is_last: Flag) -> Step:
        if layout.continuous:
            dynamics, covariance = system.dynamics_tangent(predicted, sample)
            own = jnp.concatenate([dynamics.value, system.own(predicted)[layout.size :]])
            next_origin = own
        else:
            dynamics, covariance = system.dynamics_tangent(filtered, sample)
            own, next_origin = predicted, dynamics.value
        tangents = Tangents(dynamics, system.output_tangent(own, sample), covariance)
        # A function that this pass does not need must not make it fail.
        usable = Tangents(
            _finite_unless(is_last | layout.continuous, dynamics),
            _finite_unless(~is_blind, tangents.outputs),
            covariance,
        )
        next_origin = _finite_unless(is_last, next_origin)
        seen = sample
        if layout.observed:
            seen = sample._replace(y=jnp.where(is_blind & is_reading, np.nan, sample.y))
        model = linear_sample(system, usable, seen, belief.origin, next_origin)
        found = linear.run(linear_problem(model, belief.deviation), options)
        point = points_of(system, found, model.centre[None])[0]
        centres = belief.centres
        following = belief._replace(
            mean=next_origin + found.final.mean,
            origin=next_origin,
            deviation=found.final,
            inputs=_remembered(system.own(point)[layout.size :]),
            centres=None if centres is None else jnp.vstack([centres[1:], model.centre]),
        )
        return Step(following, found, model, tangents, point)

    def scanned(points: tuple[Array, Array], flags: tuple[Flag, Flag]) -> tuple[tuple, Step]:
        step = one_pass(*points, *flags)
        return (
            jnp.where(flags[0], step.point, points[0]) if layout.observed else points[0],
            step.point,
        ), step

    u = jnp.where(jnp.isnan(sample.u), belief.inputs[: system.inputs], sample.u)
    # In continuous time the sample's state is not known yet, and any value holds its place.
    parts = [belief.mean, belief.mean[: layout.size], u] if layout.continuous else [belief.mean, u]
    point = jnp.concatenate(parts)
    if linear.is_trial:  # written out, the passes share most of their arithmetic
        points = point, point
        for flags in zip(np.array(is_blind), is_last, strict=True):
            points, step = scanned(points, flags)
        return step
    # The passes are a loop, so that the linear filter is compiled once.
    steps = jax.lax.scan(scanned, (point, point), (jnp.array(is_blind), jnp.array(is_last)))[1]
    return jax.tree.map(lambda leaf: leaf[-1], steps)


def _window(system: LargerSystem, before: ExtendedBelief, step: Step) -> dict[str, Array | None]:
    """The rows that this sample has improved, the oldest first and its own last."""
    rows = larger_rows(system, step.found, step.linear.centre[None])
    if step.found.revised is None or before.centres is None:
        return rows
    revised = larger_rows(system, step.found.revised, before.centres)
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), revised, rows)


def _remembered(inputs: Array) -> Array:
    return inputs if len(inputs) else jnp.zeros(1, inputs.dtype)


def blank_problem(system: LargerSystem, samples: Sample, start: Gaussian | FilterState) -> Problem:
    """A valid linear problem of the right sizes, for the linear filter to begin with."""
    sample = jax.tree.map(lambda leaf: leaf[0], samples)
    origin = jnp.zeros(system.states, sample.y.dtype)
    width = system.layout.size + system.inputs + system.states * system.layout.continuous
    shapes = jax.eval_shape(system.tangents, jnp.zeros(width, origin.dtype), sample)
    tangents = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)
    return linear_problem(linear_sample(system, tangents, sample, origin, origin), start)


def _finite_unless(is_needed: Flag, tree: T) -> T:
    if is_needed is np.True_:
        return tree
    return jax.tree.map(lambda leaf: jnp.where(is_needed | jnp.isfinite(leaf), leaf, 0), tree)
