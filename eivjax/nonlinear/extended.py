"""The extended filter: each sample is the linear filter on the system linearised there.

The outputs are linearised at the predicted state and the measured input. The dynamics are
linearised at the filtered state and input, which the sample's outputs have already improved.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from eivjax.estimation.program import Options, Problem
from eivjax.model.noise import Gaussian
from eivjax.model.results import Estimate, FilterState, Rows
from eivjax.nonlinear.arrays import concatenated, row_of
from eivjax.nonlinear.faults import Cause, Fault, fault_of, no_fault
from eivjax.nonlinear.forms import GENERAL, ROBUST, LinearForm
from eivjax.nonlinear.linearisation import (
    Fields,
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
from eivjax.numerics import internals, loops
from eivjax.numerics.backend import recomputed

T = TypeVar("T")
Carry = TypeVar("Carry")
Row = TypeVar("Row")
Flag = Array | np.bool_


class ExtendedBelief(NamedTuple):
    """What the extended filter knows before a sample.

    Attributes:
        mean: The linear state, which is `origin` plus the mean of `deviation`.
        origin: What the deviation is measured from.
        deviation: The linear filter's state.
        inputs: The last estimate of each input, at which a missing one is linearised. It has one
            entry even if there is no input, since `start` cannot always tell those cases apart.
        centres: The `LinearSample.centre` of each row that a lag can still improve, or None.
        own_states: Empty; the length of its last axis is the number of states without the terms.
    """

    mean: Array
    origin: Array
    deviation: FilterState
    inputs: Array
    centres: Array | None
    own_states: Array


class Step(NamedTuple):
    """One sample of the filter."""

    found: Estimate  # of the linear system
    linear: LinearSample
    tangents: Tangents
    point: Array  # the filtered one
    next_origin: Array


class ExtendedResult(NamedTuple):
    """The filter's result for one record of the larger model. `estimate.final` is still None."""

    estimate: Estimate
    belief: ExtendedBelief
    points: Array
    fault: Fault


class _Pass(NamedTuple):
    """One of the runs of the linear filter that a sample takes."""

    skips_readings: Flag
    is_last: Flag


class _Points(NamedTuple):
    """Where a sample is linearised."""

    predicted: Array
    filtered: Array


class _Carry(NamedTuple):
    belief: ExtendedBelief
    fault: Fault
    waiting: Fields | None  # the rows that a lag can still improve


class _Row(NamedTuple):
    completed: Fields  # of the sample `lag` samples back
    point: Array
    innovations: Array
    log_likelihood: Array
    cost: Array


def extended_step(
    system: LargerSystem, sample: Sample, belief: ExtendedBelief, options: Options, form: LinearForm
) -> tuple[ExtendedBelief, Step]:
    """Use one sample, in a few passes of the linear filter from the same belief.

    If the terms make an output of a measured input, a first pass uses that alone, to predict the
    true input. In discrete time another pass finds the filtered point, for the dynamics. The last
    pass gives the result, and the belief before the next sample.
    """
    layout = system.layout
    skips_readings = np.array(
        [True] * bool(layout.observed) + [False] * (1 if layout.continuous else 2)
    )
    is_last = np.arange(len(skips_readings)) == len(skips_readings) - 1
    one_pass = functools.partial(_one_pass, system, sample, belief, options, form)

    u = jnp.where(jnp.isnan(sample.u), belief.inputs[: system.inputs], sample.u)
    # In continuous time the sample's state is not known yet, and any value holds its place.
    parts = [belief.mean, belief.mean[: layout.size], u] if layout.continuous else [belief.mean, u]
    points = _Points(concatenated(*parts), concatenated(*parts))
    if form.is_trial:  # Written out, each pass computes only what the next one needs.
        for this in map(_Pass, skips_readings, is_last):
            points, step = one_pass(points, this)
    else:  # In a loop, the linear filter is compiled once.
        _, steps = jax.lax.scan(
            one_pass, points, _Pass(jnp.array(skips_readings), jnp.array(is_last))
        )
        step = row_of(steps, -1)

    centres = belief.centres
    following = belief._replace(
        mean=step.next_origin + step.found.final.mean,
        origin=step.next_origin,
        deviation=step.found.final,
        inputs=_at_least_one(system.current(step.point)[layout.size :]),
        centres=None if centres is None else jnp.vstack([centres[1:], step.linear.centre]),
    )
    return following, step


def _one_pass(
    system: LargerSystem,
    sample: Sample,
    belief: ExtendedBelief,
    options: Options,
    form: LinearForm,
    points: _Points,
    this: _Pass,
) -> tuple[_Points, Step]:
    layout = system.layout
    if layout.continuous:
        dynamics, covariance = system.dynamics_tangent(points.predicted, sample)
        u = system.current(points.predicted)[layout.size :]
        predicted = next_origin = concatenated(dynamics.value, u)
    else:
        dynamics, covariance = system.dynamics_tangent(points.filtered, sample)
        predicted, next_origin = points.predicted, dynamics.value
    tangents = Tangents(dynamics, system.output_tangent(predicted, sample), covariance)
    # A function that this pass does not need must not make it fail.
    usable = tangents._replace(
        dynamics=_finite_unless(this.is_last | layout.continuous, dynamics),
        outputs=_finite_unless(~this.skips_readings, tangents.outputs),
    )
    next_origin = _finite_unless(this.is_last, next_origin)
    if layout.observed:
        sample = sample._replace(
            y=jnp.where(this.skips_readings, system.without_readings(sample.y), sample.y)
        )
    linear = linear_sample(system, usable, sample, belief.origin, next_origin)
    run = form.update if this.is_last is np.False_ else form.step
    found = run(linear_problem(linear, belief.deviation), options)
    point = points_of(system, found, linear.centre[None])[0]
    if layout.observed:
        points = points._replace(predicted=jnp.where(this.skips_readings, point, points.predicted))
    return points._replace(filtered=point), Step(found, linear, tangents, point, next_origin)


def extended_filter(
    system: LargerSystem,
    samples: Sample,
    belief: ExtendedBelief,
    options: Options,
    form: LinearForm,
) -> ExtendedResult:
    """Filter one record, whose `samples` lead with its time axis."""
    lag = options.lag

    def advance(carry: _Carry, sample: Sample) -> tuple[_Carry, _Row]:
        belief, step = extended_step(system, sample, carry.belief, options, form)
        found, improved = step.found, _improved_rows(system, carry.belief, step)
        waiting = jax.tree.map(lambda rows: rows[1:], improved) if lag else None
        oldest = row_of(improved, 0)
        return (
            _Carry(belief, first_fault(carry.fault, system, sample, step, form), waiting),
            _Row(oldest, step.point, found.innovations[0], found.log_likelihood, found.cost),
        )

    first = _Carry(belief, no_fault(system, samples.y.dtype), None)
    if lag:
        shapes, _ = jax.eval_shape(advance, first, row_of(samples, 0))
        first = first._replace(waiting=jax.tree.map(jnp.zeros_like, shapes.waiting))
    last, rows = over_samples(advance, first, samples, form)
    fields, revised = rows.completed, None
    if lag:  # The first rows that were completed belong to the call before this one.
        fields = jax.tree.map(lambda *parts: jnp.concatenate(parts), fields, last.waiting)
        revised = Rows.unchecked(**jax.tree.map(lambda field: field[:lag], fields))
        fields = jax.tree.map(lambda field: field[lag:], fields)
    estimate = Estimate.unchecked(
        **fields,
        innovations=rows.innovations[:, : len(system.periods)],
        log_likelihood=rows.log_likelihood.sum(),
        cost=rows.cost.sum(),
        revised=revised,
    )
    return ExtendedResult(estimate, last.belief, rows.point, last.fault)


def over_samples(
    advance: Callable[[Carry, T], tuple[Carry, Row]], first: Carry, samples: T, form: LinearForm
) -> tuple[Carry, Row]:
    """`lax.scan`, as one kernel on a CPU if the form and the user's functions allow that.

    Under `vmap` a kernel takes the records in turn, and any other loop takes them side by side.
    """
    step = recomputed(advance)
    if form.is_trial and _suits_kernel(step, first, row_of(samples, 0)):
        return loops.scan(step, first, samples)
    return jax.lax.scan(step, first, samples)


def _suits_kernel(function: Callable[..., object], *arguments: object) -> bool:
    if not internals.HAS_KERNELS:
        return False
    traced = jax.make_jaxpr(function)(*arguments)
    return all(map(internals._is_plain, internals._equations(traced.jaxpr)))


def first_fault(
    earlier: Fault, system: LargerSystem, sample: Sample, step: Step, form: LinearForm
) -> Fault:
    """The record's first fault after this step. Only the general form says why it has failed."""
    if form.is_trial:
        return earlier._replace(cause=jnp.where(step.found.ok, earlier.cause, Cause.TRIAL))
    return fault_of(system, step.tangents, step.found.ok, sample.number).unless_earlier(earlier)


def first_belief(
    system: LargerSystem,
    samples: Sample,
    start: Gaussian | ExtendedBelief,
    options: Options,
    form: LinearForm,
) -> ExtendedBelief:
    """The belief before the first sample, with the structure that these options keep."""
    dtype, lag = samples.y.dtype, options.lag
    centres = jnp.zeros((lag, system.states + system.inputs), dtype) if lag else None
    if isinstance(start, Gaussian):
        origin = start.mean
        inputs = _at_least_one(first_inputs(system.layout, samples))
        prior = Gaussian.unchecked(mean=jnp.zeros_like(origin), cov=start.cov)
        deviation = form.start(blank_problem(system, samples, prior), options)
        no_states = jnp.zeros((0, system.layout.n), dtype)
        return ExtendedBelief(origin, origin, deviation, inputs, centres, no_states)
    earlier = start.deviation
    if lag and earlier.lag not in (0, lag):
        raise ValueError(
            f"lag is {lag}, but initial comes from a filter with a lag of {earlier.lag}. "
            "Resume with the same lag."
        )
    if earlier.lag == lag and (form is ROBUST) == (earlier.rivals is not None):
        return start
    if earlier.lag == lag and form is GENERAL:  # It is no longer robust, but keeps its rows.
        return start._replace(deviation=FilterState(earlier.belief, earlier.backlog, None, lag))
    bare = blank_problem(system, samples, FilterState(earlier.belief, None, None, 0))
    return start._replace(deviation=form.start(bare, options), centres=centres)


def blank_problem(system: LargerSystem, samples: Sample, start: Gaussian | FilterState) -> Problem:
    """A valid linear problem of the right sizes, for the linear filter to begin with."""
    sample = row_of(samples, 0)
    origin = jnp.zeros(system.states, samples.y.dtype)
    width = system.layout.size + system.inputs + system.states * system.layout.continuous
    shapes = jax.eval_shape(system.tangents, jnp.zeros(width, origin.dtype), sample)
    tangents = jax.tree.map(jnp.zeros_like, shapes)
    return linear_problem(linear_sample(system, tangents, sample, origin, origin), start)


def _improved_rows(system: LargerSystem, before: ExtendedBelief, step: Step) -> Fields:
    """The rows that this sample has improved, from the oldest to its own."""
    rows = larger_rows(system, step.found, step.linear.centre[None])
    if step.found.revised is None or before.centres is None:
        return rows
    revised = larger_rows(system, step.found.revised, before.centres)
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), revised, rows)


def _at_least_one(inputs: Array) -> Array:
    return inputs if len(inputs) else jnp.zeros(1, inputs.dtype)


def _finite_unless(is_needed: Flag, tree: T) -> T:
    if is_needed is np.True_:
        return tree
    return jax.tree.map(lambda leaf: jnp.where(is_needed | jnp.isfinite(leaf), leaf, 0), tree)
