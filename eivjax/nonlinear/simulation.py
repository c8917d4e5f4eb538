"""The true states and outputs of a nonlinear system, for `simulate`."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from eivjax.estimation.program import Problem
from eivjax.model.noise import white_part
from eivjax.model.results import Rows, Simulation
from eivjax.nonlinear.arrays import concatenated
from eivjax.nonlinear.faults import Cause, Fault, fault_of, no_fault
from eivjax.nonlinear.functions import Functions
from eivjax.nonlinear.linearisation import Sample, Tangent, Tangents, larger_system
from eivjax.numerics.compilation import tuned_jit
from eivjax.numerics.gaussian import gaussian_rows
from eivjax.numerics.small import product
from eivjax.sensors.arrays import each_record


class _Before(NamedTuple):
    """What a sample takes over from the one before."""

    x: Array  # the state at that sample in continuous time, and at this one in discrete time
    u: Array
    fault: Fault


@tuned_jit("hold")
def with_functions(
    key: Array, functions: Functions, problem: Problem, drawn: Simulation, hold: str
) -> tuple[Simulation, Fault]:
    """Complete a simulation of the skeleton, which has drawn the start and the sensors' errors.

    `problem.u` is the true input. `key` serves for the disturbance of a continuous system, whose
    effect over an interval is drawn from the system linearised along that interval.
    """
    problem = problem._replace(noise=white_part(problem.random_noise), y=drawn.y)
    batch = problem.batch
    numbers = jnp.arange(int(np.prod(batch))).reshape(batch)
    of_record = functools.partial(_record, key, functions, hold, drawn)
    rows, fault = each_record(of_record, problem, numbers)
    completed = drawn.replace(x=rows.x, y=rows.y, y_measured=rows.y + drawn.y_measured)
    failed = (fault.cause != Cause.NONE)[..., None, None]
    return jax.tree.map(lambda field: jnp.where(failed, np.nan, field), completed), fault


def _record(
    key: Array,
    functions: Functions,
    hold: str,
    drawn: Simulation,
    problem: Problem,
    number: Array,
) -> tuple[Rows, Fault]:
    system, samples, _ = larger_system(functions, problem, hold, False)
    place = jnp.unravel_index(number, drawn.y.shape[:-2])
    key, start = jax.random.fold_in(key, number), drawn.x[place][0]
    d = samples.u[:, :0] if drawn.d is None else drawn.d[place]

    def advance(before: _Before, given: tuple[Sample, Array]) -> tuple[_Before, Rows]:
        sample, d = given
        x = before.x
        if system.layout.continuous:
            point = concatenated(x, before.u, x, sample.u)
            dynamics, W = system.dynamics_tangent(point, sample)
            x = dynamics.value
            if W is not None and W.size:
                x = x + gaussian_rows(jax.random.fold_in(key, sample.number), W, ())
            following = x
            dynamics = _without_slope(dynamics.value, dynamics.point)
        else:
            dynamics = _without_slope(system.dynamics(x, sample.u), concatenated(x, sample.u))
            following = dynamics.value + product(system.matrix("G", sample), d)
        current = concatenated(x, sample.u)
        outputs = _without_slope(system.outputs(current, sample), current)
        fault = fault_of(system, Tangents(dynamics, outputs, None), jnp.bool(True), sample.number)
        row = Rows.unchecked(x=x, y=outputs.value)
        return _Before(following, sample.u, fault.unless_earlier(before.fault)), row

    first = _Before(start, samples.u[0], no_fault(system, start.dtype))
    last, rows = jax.lax.scan(advance, first, (samples, d))
    return rows, last.fault


def _without_slope(value: Array, point: Array) -> Tangent:
    """A simulation needs only the values, so a derivative that is not finite is no fault."""
    return Tangent(value, jnp.zeros(0, value.dtype), point)
