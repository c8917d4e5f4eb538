"""Make the wrapped outputs of a linear system continuous, so that every linear method can follow.

Each reading moves by whole periods to where it lies closest to the filter's prediction. Unlike
`numpy.unwrap`, this follows the input across a gap in which the angle turns by half a period or
more.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from eivjax.continuous.clock import Timeline
from eivjax.estimation.program import Options, Problem, estimate_records
from eivjax.model.noise import Noise, Wrap, with_wrap, wrap_periods
from eivjax.model.results import FilterState
from eivjax.model.systems import DifferenceEquation
from eivjax.nonlinear.arrays import row_of
from eivjax.nonlinear.forms import GENERAL, ROBUST, LinearForm
from eivjax.nonlinear.linearisation import intervals
from eivjax.nonlinear.periods import nearest_turn, whole_periods
from eivjax.numerics.compilation import is_traced, tuned_jit
from eivjax.sensors.arrays import each_record
from eivjax.sensors.augmentation import without_terms


class _UnwrappedRow(NamedTuple):
    """One sample of a linear call."""

    matrices: list[Array | None]  # the leaves of (system, noise); None for a constant one
    u: Array
    y: Array
    interval: Array | None


def unwrapped(problem: Problem, hold: str, robust: bool = False) -> Problem:
    """The same call with continuous outputs, and with a noise that no longer wraps."""
    if not isinstance(problem.noise, Noise) or problem.noise.wrap is None:
        return problem
    wrap = problem.noise.wrap
    problem = problem._replace(noise=with_wrap(problem.noise, None))
    wrap_periods(wrap, problem.y.shape[-1])
    _, larger = without_terms(problem)
    # A whole number of turns has no derivative.
    larger = jax.lax.stop_gradient(larger) if is_traced(larger) else larger
    shifts = _shifts(larger, wrap, problem.y.shape[-1], hold, ROBUST if robust else GENERAL)
    xp = jnp if is_traced((shifts, problem.y)) or isinstance(problem.y, Array) else np
    return problem._replace(y=problem.y + xp.asarray(shifts))


@tuned_jit("wrap", "outputs", "hold", "form", is_small=lambda *_: False)
def _shifts(problem: Problem, wrap: Wrap, outputs: int, hold: str, form: LinearForm) -> Array:
    """What to add to the system's outputs, which are the last of the larger model's."""
    periods = np.pad(wrap_periods(wrap, outputs), (problem.y.shape[-1] - outputs, 0))
    if isinstance(problem.system, DifferenceEquation):
        problem = problem._replace(system=problem.system.to_state_space())
    of_record = functools.partial(_record_shifts, periods=periods, hold=hold, form=form)
    return each_record(of_record, problem)[..., -outputs:]


def _record_shifts(problem: Problem, periods: np.ndarray, hold: str, form: LinearForm) -> Array:
    options, timeline = Options("filter", hold, "sequential"), problem.timeline
    leaves, structure = jax.tree.flatten((problem.system, problem.noise))
    varying = [leaf if leaf.ndim == 3 else None for leaf in leaves]
    steps = None if timeline is None else intervals(timeline, len(problem.y))

    def sample_call(state: FilterState | None, row: _UnwrappedRow) -> Problem:
        at_sample = (
            whole if M is None else M[None] for whole, M in zip(leaves, row.matrices, strict=True)
        )
        system, noise = jax.tree.unflatten(structure, at_sample)
        earlier = None if state is None or timeline is None else state.clock.dynamics
        stamp = None
        if timeline is not None and row.interval is not None:
            stamp = Timeline(row.interval[None], timeline.valid, timeline.clock, earlier)
        prior = problem.prior if state is None else None
        return Problem(system, noise, prior, state, row.u[None], row.y[None], stamp)

    def advance(carry: tuple[FilterState, Array], row: _UnwrappedRow) -> tuple[tuple, Array]:
        state, last = carry
        call = sample_call(state, row)
        y = _continued(call, last, periods, options)
        return (form.step(call._replace(y=y[None]), options).final, y), y

    rows = _UnwrappedRow(varying, problem.u, problem.y, steps)
    earlier = problem.state and FilterState(problem.state.belief, None, problem.state.clock, 0)
    first = sample_call(earlier, row_of(rows, 0))
    state = form.start(first, options)
    if timeline is not None and timeline.earlier_dynamics is not None and state.clock.dynamics:
        state = state.replace(clock=state.clock._replace(dynamics=timeline.earlier_dynamics))
    _, y = jax.lax.scan(advance, (state, jnp.full_like(problem.y[0], np.nan)), rows)
    return whole_periods(y - problem.y, periods)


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

    y, _ = jax.lax.scan(decide, call.y[0], jnp.asarray(np.flatnonzero(periods)))
    return y
