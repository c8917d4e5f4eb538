"""Make the wrapped outputs of a linear system continuous, so that every linear method can follow.

Each reading moves by whole periods to where it lies closest to the filter's prediction. Unlike
`numpy.unwrap`, this follows the input across a gap in which the angle turns by half a period or
more.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from eivjax.continuous.clock import Timeline
from eivjax.estimation.program import Options, Problem, estimate_records
from eivjax.model.noise import Noise, Wrap, with_wrap, wrap_periods
from eivjax.model.results import FilterState
from eivjax.model.systems import DifferenceEquation
from eivjax.nonlinear.samples import ORDINARY, LinearForm, intervals, nearest_turn
from eivjax.numerics.compilation import frugal_jit, is_traced
from eivjax.sensors.arrays import each_record
from eivjax.sensors.augmentation import without_terms


def unwrapped(problem: Problem, hold: str, linear: LinearForm = ORDINARY) -> Problem:
    """The same call with continuous outputs, and with a noise that no longer wraps."""
    if not isinstance(problem.noise, Noise) or problem.noise.wrap is None:
        return problem
    wrap = problem.noise.wrap
    problem = problem._replace(noise=with_wrap(problem.noise, None))
    wrap_periods(wrap, problem.y.shape[-1])
    larger = without_terms(problem)[1]
    # A whole number of turns has no derivative.
    larger = jax.lax.stop_gradient(larger) if is_traced(larger) else larger
    shifts = _shifts(larger, wrap, problem.y.shape[-1], hold, linear)
    xp = jnp if is_traced((shifts, problem.y)) or isinstance(problem.y, Array) else np
    return problem._replace(y=problem.y + xp.asarray(shifts))


@frugal_jit("wrap", "outputs", "hold", "linear", is_small=lambda *_: False)
def _shifts(problem: Problem, wrap: Wrap, outputs: int, hold: str, linear: LinearForm) -> Array:
    """What to add to the system's outputs, which are the last of the larger model's."""
    periods = np.pad(wrap_periods(wrap, outputs), (problem.y.shape[-1] - outputs, 0))
    if isinstance(problem.system, DifferenceEquation):
        problem = problem._replace(system=problem.system.to_state_space())
    of_record = functools.partial(_record_shifts, periods=periods, hold=hold, linear=linear)
    return each_record(of_record, problem)[..., -outputs:]


def _record_shifts(problem: Problem, periods: np.ndarray, hold: str, linear: LinearForm) -> Array:
    options, timeline = Options("filter", hold, "sequential"), problem.timeline
    leaves, structure = jax.tree.flatten((problem.system, problem.noise))
    varying = [leaf if leaf.ndim == 3 else None for leaf in leaves]
    steps = None if timeline is None else intervals(timeline, len(problem.y))

    def sample_call(state: FilterState | None, sample: tuple) -> Problem:
        matrices, u, y, step = sample
        at_sample = (
            whole if M is None else M[None] for whole, M in zip(leaves, matrices, strict=True)
        )
        system, noise = jax.tree.unflatten(structure, at_sample)
        earlier = None if state is None or timeline is None else state.clock.dynamics
        stamp = timeline and Timeline(step[None], timeline.valid, timeline.clock, earlier)
        prior = problem.prior if state is None else None
        return Problem(system, noise, prior, state, u[None], y[None], stamp)

    def advance(carry: tuple[FilterState, Array], sample: tuple) -> tuple[tuple, Array]:
        state, last = carry
        call = sample_call(state, sample)
        y = _continued(call, last, periods, options)
        return (linear.run(call._replace(y=y[None]), options).final, y), y

    samples = varying, problem.u, problem.y, steps
    earlier = problem.state and FilterState(problem.state.belief, None, problem.state.clock, 0)
    first = sample_call(earlier, jax.tree.map(lambda leaf: leaf[0], samples))
    state = linear.start(first, options)
    if timeline is not None and timeline.earlier_dynamics is not None and state.clock.dynamics:
        state = state.replace(clock=state.clock._replace(dynamics=timeline.earlier_dynamics))
    y = jax.lax.scan(advance, (state, jnp.full_like(problem.y[0], np.nan)), samples)[1]
    shifts, periods = y - problem.y, periods.astype(y.dtype)
    turns = jnp.round(shifts / np.where(periods > 0, periods, 1))
    return jnp.where(jnp.isfinite(turns), turns, 0) * periods


def _continued(call: Problem, last: Array, periods: np.ndarray, options: Options) -> Array:
    """One sample's readings, each near what the past and the channels before it predict.

    Where nothing determines that prediction, as after an unknown start, the reading of the sample
    before stands in for it. A reading with no past at all stays as it is.
    """
    assert call.state is not None
    call = call._replace(state=call.state.replace(rivals=None))
    channels = np.arange(len(periods))

    def decide(y: Array, channel: Array) -> tuple[Array, None]:
        decided = (periods == 0) | (channels < channel)
        found = estimate_records(call._replace(y=jnp.where(decided, y, np.nan)[None]), options)
        assert found.y_cov is not None
        predicted, is_open = found.y[0], jnp.isinf(jnp.diagonal(found.y_cov[0]))
        guess = jnp.where(jnp.isnan(last), jnp.where(predicted == 0, y, predicted), last)
        moved = nearest_turn(y, jnp.where(is_open, guess, predicted), periods)
        return jnp.where(channels == channel, moved, y), None

    return jax.lax.scan(decide, call.y[0], jnp.asarray(np.flatnonzero(periods)))[0]
