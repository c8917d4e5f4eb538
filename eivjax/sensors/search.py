"""Run the search of `hypotheses` through the records of a call, on either back end."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax import Array

from eivjax.drivers.plain import in_numpy_until_it_pays
from eivjax.estimation.program import Options, Problem, estimate_records, runs_on_host
from eivjax.model.resolved import resolve_prior
from eivjax.model.results import FilterState, Hypotheses
from eivjax.model.systems import DifferenceEquation
from eivjax.numerics.backend import on_host, running_on, scan, select, stop_gradient, xp
from eivjax.numerics.compilation import trial_arithmetic, tuned_jit
from eivjax.sensors import moments
from eivjax.sensors.arrays import array_module
from eivjax.sensors.fault_model import FaultModel, StateLayout, fault_model
from eivjax.sensors.hypotheses import Decisions, advance, first_hypotheses

T = TypeVar("T")

_CHUNK = 256  # A plain call compiles one program for this many samples, whatever its length.


def on_either_back_end(
    function: Callable[[Problem, Options, int], T],
) -> Callable[[Problem, Options, int], T]:
    """`function(problem, options, outputs)` in NumPy for a plain call, and otherwise compiled."""
    compiled = tuned_jit("options", "outputs", is_small=lambda *_: False)(function)

    @functools.wraps(function)
    def call(problem: Problem, options: Options, outputs: int) -> T:
        with trial_arithmetic():
            if array_module(problem) is not np or not runs_on_host(problem, Options("filter")):
                return compiled(problem, options, outputs)
            with running_on("host"), jax.transfer_guard("allow"):
                return function(jax.tree.map(np.asarray, problem), options, outputs)

    return call


def starting_hypotheses(problem: Problem, options: Options, outputs: int) -> Hypotheses:
    """The hypotheses before the first sample of a call with one axis of records."""
    problem = stop_gradient(problem)
    n = problem.system.n_states
    records, _, r = problem.u.shape
    if problem.state is None:
        prior = resolve_prior(problem.prior, n, problem.y.dtype)
        mean, cov, unknown = (xp.broadcast_to(part, (records, *part.shape)) for part in prior)
    else:
        mean, cov = _resumed_state(problem, problem.state, options.hold)
        unknown = xp.isinf(xp.diagonal(cov, axis1=-2, axis2=-1))
    layout = StateLayout(n, r, r + outputs)
    return first_hypotheses(moments.of_prior(mean, cov, unknown, layout), layout)


def search(problem: Problem, hold: str, hypotheses: Hypotheses) -> tuple[Hypotheses, Decisions]:
    """Advance the hypotheses through a call with one axis of records. Time leads the decisions."""
    problem, hypotheses = stop_gradient((problem, hypotheses))  # A decision has no derivative.
    r, channels = problem.u.shape[-1], hypotheses.run.shape[-1]
    model = fault_model(problem, hold, channels - r)
    values = xp.moveaxis(xp.concatenate([problem.u, problem.y], -1)[..., :channels], 1, 0)
    if on_host():
        hypotheses, decisions = _in_chunks(hypotheses, model, values)
    else:
        hypotheses, decisions = _through(hypotheses, model, values, len(values))
    # The search takes an infinite value as missing. In an exact input it stays, and is an error.
    deviation = at_times(model.deviation, np.arange(len(values)))
    infinite = xp.isinf(values)[:, :, None] & ((deviation > 0) | (np.arange(channels) >= r))
    return hypotheses, decisions._replace(rejected=decisions.rejected | infinite)


def at_times(array: Array, time: Array | np.ndarray) -> Array:
    """These entries along the first axis, whose last entry holds for all later times."""
    return array if len(array) == 1 else xp.asarray(array)[xp.minimum(time, len(array) - 1)]


def in_state_space(problem: Problem) -> Problem:
    """The same call with a system in which every matrix with three axes varies in time."""
    if isinstance(problem.system, DifferenceEquation):
        return problem._replace(system=problem.system.to_state_space())
    return problem


def during(problem: Problem, time: Array | np.ndarray) -> Problem:
    """A call in state space, with one axis of records, cut down to the samples at these times."""
    system, noise = jax.tree.map(
        lambda leaf: at_times(leaf, time) if leaf.ndim == 3 else leaf,
        (problem.system, problem.noise),
    )
    if (timeline := problem.timeline) is not None:
        last = timeline.steps.shape[-1] - 1
        timeline = timeline._replace(steps=timeline.steps[..., xp.minimum(time, last)])
    problem = problem.with_data(problem.u[:, time], problem.y[:, time])
    return problem._replace(system=system, noise=noise, timeline=timeline)


def _through(
    hypotheses: Hypotheses, model: FaultModel, values: Array, length: Array | int
) -> tuple[Hypotheses, Decisions]:
    """Use the first `length` samples of `values`, which is `(T, records, r + m)`."""

    def step(before: Hypotheses, k: Array) -> tuple[Hypotheses, Decisions]:
        matrices = FaultModel._make(at_times(part, k[None])[0] for part in model)
        after, decisions = advance(before, matrices, values[k])
        return select(k < length, after, before), decisions

    return scan(step, hypotheses, np.arange(len(values), dtype=np.int32))


_compiled_through = tuned_jit(is_small=lambda *_: False)(_through)


def _in_chunks(
    hypotheses: Hypotheses, model: FaultModel, values: Array
) -> tuple[Hypotheses, Decisions]:
    """The search of a plain call, whose chunks run in NumPy until compiling them pays."""
    chunks = []
    for first in range(0, len(values), _CHUNK):
        time = first + np.arange(_CHUNK)
        matrices = FaultModel._make(at_times(part, time) for part in model)
        chunk = values[first : first + _CHUNK]
        padded = values[np.minimum(time, len(values) - 1)]
        hypotheses, decisions = jax.tree.map(
            np.asarray,
            in_numpy_until_it_pays(
                (advance, padded.shape, values.dtype, *(part.shape for part in matrices)),
                model.layout.states,
                functools.partial(_through, hypotheses, matrices, chunk, len(chunk)),
                functools.partial(_compiled_through, hypotheses, matrices, padded, len(chunk)),
            ),
        )
        chunks.append(decisions)
    return hypotheses, jax.tree.map(lambda *parts: np.concatenate(parts)[: len(values)], *chunks)


def _resumed_state(problem: Problem, state: FilterState, hold: str) -> tuple[Array, Array]:
    """The mean and covariance of `x` in an earlier filter's state, read from an empty sample."""
    first = during(in_state_space(problem), np.arange(1))
    if (timeline := first.timeline) is not None:
        timeline = timeline._replace(steps=xp.zeros_like(timeline.steps))
    empty = first.with_data(xp.zeros_like(first.u), xp.full_like(first.y, np.nan))._replace(
        prior=None, state=FilterState(state.belief, None, state.clock), timeline=timeline
    )
    estimate = estimate_records(empty, Options("filter", hold))
    return xp.asarray(estimate.x)[:, 0], xp.asarray(estimate.x_cov)[:, 0]
