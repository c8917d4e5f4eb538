"""The true states and outputs of a nonlinear system, for `simulate`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from eivjax.estimation.program import Problem
from eivjax.model.noise import white_part
from eivjax.model.results import Simulation
from eivjax.nonlinear.faults import Cause, Fault, fault_of, no_fault
from eivjax.nonlinear.functions import Functions
from eivjax.nonlinear.linearisation import Sample, Tangent, Tangents, larger_system
from eivjax.numerics.compilation import frugal_jit
from eivjax.numerics.gaussian import gaussian_rows
from eivjax.numerics.small import product
from eivjax.sensors.arrays import each_record


@frugal_jit("hold")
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
    x, y, fault = each_record(of_record, problem, numbers)
    completed = drawn.replace(x=x, y=y, y_measured=y + drawn.y_measured)
    failed = (fault.cause != Cause.NONE)[..., None, None]
    return jax.tree.map(lambda rows: jnp.where(failed, np.nan, rows), completed), fault


def _record(
    key: Array,
    functions: Functions,
    hold: str,
    drawn: Simulation,
    problem: Problem,
    number: Array,
) -> tuple[Array, Array, Fault]:
    system, samples, _ = larger_system(functions, problem, hold, False)
    place = jnp.unravel_index(number, drawn.y.shape[:-2])
    key, start = jax.random.fold_in(key, number), drawn.x[place][0]
    d = samples.u[:, :0] if drawn.d is None else drawn.d[place]

    def advance(carry: tuple, numbered: tuple[Array, Sample, Array]) -> tuple[tuple, tuple]:
        (x, earlier_input, fault), (index, sample, d) = carry, numbered
        own = jnp.concatenate([x, sample.u])
        if system.layout.continuous:
            dynamics, W = system.dynamics_tangent(jnp.concatenate([x, earlier_input, own]), sample)
            added = (
                gaussian_rows(jax.random.fold_in(key, index), W, ())
                if W is not None and W.size
                else 0
            )
            following = x = dynamics.value + added
            own = jnp.concatenate([x, sample.u])
        else:
            dynamics = _without_slope(system.dynamics(x, sample.u), own)
            following = dynamics.value + product(system.matrix("G", sample), d)
        outputs = _without_slope(system.outputs(own, sample), own)
        found = Tangents(_without_slope(dynamics.value, dynamics.point), outputs, None)
        fault = fault_of(system, found, jnp.ones((), bool), index).unless_earlier(fault)
        return (following, sample.u, fault), (x, outputs.value)

    first = start, samples.u[0], no_fault(system, start.dtype)
    (_, _, fault), (x, y) = jax.lax.scan(advance, first, (jnp.arange(len(d)), samples, d))
    return x, y, fault


def _without_slope(value: Array, point: Array) -> Tangent:
    """A simulation needs only the values, so a derivative that is not finite is no fault."""
    return Tangent(value, jnp.zeros(0, value.dtype), point)
