"""A nonlinear system with its terms, and its linearisation at a point.

The linear system's state is the deviation from an *origin* near the trajectory. So it keeps its
digits, and what the data leave undetermined stays where it was. Its inputs are the measured ones,
followed by an exact input of ones that carries the constant parts.

A *point* is one vector for each sample. In discrete time it is `(x, u)`, and the linear state is
`x`. In continuous time it is `(x, u)` of the sample before, which is the linear state, followed by
the sample's own `(x, u)`. That `x` is reported by further outputs, which are never measured. Here
`x` and `u` are those of the larger model, in which the terms are states.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from eivjax.continuous.clock import Timeline
from eivjax.estimation.program import Problem
from eivjax.model.noise import Gaussian, Noise, with_wrap, wrap_periods
from eivjax.model.resolved import resolve, resolve_prior
from eivjax.model.results import FilterState, Rows
from eivjax.model.systems import StateSpace
from eivjax.nonlinear.arrays import concatenated
from eivjax.nonlinear.functions import Functions
from eivjax.nonlinear.integration import integrate
from eivjax.nonlinear.periods import nearest_turn
from eivjax.numerics.small import product
from eivjax.sensors.arrays import padded
from eivjax.sensors.augmentation import Augmentation, without_terms

Fields: TypeAlias = dict[str, Array | None]  # those of `Rows`, by name

_STATIC = {"static": True}


class Sample(NamedTuple):
    """What changes from sample to sample. A matrix is None if the system holds it as a constant."""

    number: Array  # in the record, from zero
    u: Array
    y: Array
    interval: Array | None  # since the sample before, in continuous time
    G: Array | None
    measurement: Array | None
    disturbance: Array | None
    planned: Array | None = None  # (r,), a given true input, or NaN
    planned_before: Array | None = None  # the same for the sample before


class Tangent(NamedTuple):
    """A function's value at a point, and its derivative there."""

    value: Array
    jacobian: Array
    point: Array

    def at(self, point: Array) -> Array:
        """The value of the linearised function at another point."""
        return self.value + product(self.jacobian, point - self.point)


class Tangents(NamedTuple):
    """One sample's functions, linearised.

    Attributes:
        dynamics: The next state in discrete time. In continuous time, the sample's state as a
            function of the state before and of both inputs.
        outputs: As a function of the sample's `(x, u)`.
        covariance: What the disturbance adds over the interval in continuous time; else None.
    """

    dynamics: Tangent
    outputs: Tangent
    covariance: Array | None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LargerSystem:
    """The user's functions, and the matrices by which the terms extend them."""

    functions: Functions
    A: Array  # of the terms alone
    C: Array
    D: Array
    G: Array | None
    measurement: Array | None
    disturbance: Array | None
    layout: Augmentation = dataclasses.field(metadata=_STATIC)
    periods: tuple[float, ...] = dataclasses.field(metadata=_STATIC)  # of all its outputs
    hold: str = dataclasses.field(metadata=_STATIC)

    @property
    def inputs(self) -> int:
        """The number of inputs."""
        return len(self.layout.inputs)

    @property
    def states(self) -> int:
        """The length of the linear state."""
        return self.layout.size + self.inputs * self.layout.continuous

    def current(self, point: Array) -> Array:
        """The `(x, u)` of the point's own sample, without those of the sample before."""
        return point[..., self.states :] if self.layout.continuous else point

    def without_readings(self, y: Array) -> Array:
        """Measurements `(..., outputs)` in which only the observed inputs are left."""
        return jnp.where(np.arange(y.shape[-1]) < len(self.layout.observed), y, np.nan)

    def matrix(self, name: str, sample: Sample) -> Array:
        """`G`, `measurement` or `disturbance` at this sample."""
        constant = getattr(self, name)
        return getattr(sample, name) if constant is None else constant

    def true_input(self, x: Array, u: Array, planned: Array | None = None) -> Array:
        """The input of the user's functions."""
        from_state, from_input = (M.astype(x.dtype) for M in self.layout.true_input())
        if from_state.any():
            u = product(from_state, x) + product(from_input, u)
        return u if planned is None else jnp.where(jnp.isnan(planned), u, planned)

    def dynamics(self, x: Array, true_input: Array) -> Array:
        """The next state without the disturbance, or the derivative of the state."""
        n = self.layout.n
        value = self.functions.f(x[:n], true_input)
        return concatenated(value, product(self.A, x[n:])) if self.layout.places else value

    def outputs(self, current: Array, sample: Sample) -> Array:
        """The observed inputs, the readings without their white noise, and the layout's probes."""
        layout = self.layout
        x, u = current[: layout.size], current[layout.size :]
        y = self.functions.h(x[: layout.n], self.true_input(x, u, sample.planned))
        if not layout.places:
            return y
        outputs = product(self.C, x) + product(self.D, u)
        probes = zip(layout.probed, layout.probe_edges, strict=False)
        for first in (len(layout.observed), *(edge for name, edge in probes if name == "y")):
            outputs += jnp.pad(y, (first, len(outputs) - first - layout.m))
        return outputs

    def output_tangent(self, current: Array, sample: Sample) -> Tangent:
        """The outputs, linearised at this `(x, u)`."""
        return _tangent(lambda at: self.outputs(at, sample), current)

    def dynamics_tangent(self, point: Array, sample: Sample) -> tuple[Tangent, Array | None]:
        """The dynamics, linearised; and in continuous time what the disturbance adds."""
        size = self.layout.size
        if not self.layout.continuous:

            def following(at: Array) -> Array:
                x, u = at[:size], at[size:]
                return self.dynamics(x, self.true_input(x, u, sample.planned))

            return _tangent(following, point), None
        assert self.G is not None and self.disturbance is not None
        start = self._start_of_interval(point)
        density = self.G @ self.disturbance @ self.G.T if self.G.size else self.disturbance[:0, :0]
        constants = self, sample.planned_before, sample.planned
        flow = integrate(_field, constants, start[:size], start[size:], density, sample.interval)
        return Tangent(flow.state, flow.jacobian, start), flow.covariance

    def tangents(self, point: Array, sample: Sample) -> Tangents:
        """Both functions, linearised at one point."""
        dynamics, covariance = self.dynamics_tangent(point, sample)
        return Tangents(dynamics, self.output_tangent(self.current(point), sample), covariance)

    def arguments(self, point: Array) -> tuple[Array, Array]:
        """The parts of a point that the dynamics and the outputs depend on."""
        of_dynamics = self._start_of_interval(point) if self.layout.continuous else point
        return of_dynamics, self.current(point)

    def _start_of_interval(self, point: Array) -> Array:
        return concatenated(point[: self.states], self.current(point)[self.layout.size :])


def larger_system(
    functions: Functions, problem: Problem, hold: str, covariances: bool
) -> tuple[LargerSystem, Sample, Gaussian | None]:
    """One record's system, its samples along a first axis, and the prior of the larger model."""
    noise, dtype = problem.random_noise, problem.y.dtype
    layout, larger = without_terms(problem._replace(noise=with_wrap(noise, None)), covariances)
    model = resolve(larger.system, larger.random_noise, dtype)
    n, first = layout.n, len(layout.observed)
    periods = np.zeros(model.C.shape[-2])
    periods[first : layout.measured] = wrap_periods(noise.wrap, layout.m)
    matrices = {name: getattr(model, name) for name in ("G", "measurement", "disturbance")}
    A, C, D = (M[0] if M.ndim == 3 else M for M in (model.A, model.C, model.D))
    constant = {name: M if M.ndim == 2 else None for name, M in matrices.items()}
    system = LargerSystem(
        functions,
        A[n:, n:],
        C,
        D,
        **constant,
        layout=layout,
        periods=tuple(periods.tolist()),
        hold=hold,
    )
    steps = problem.timeline and intervals(problem.timeline, len(problem.y))
    varying = {name: M if M.ndim == 3 else None for name, M in matrices.items()}
    numbers = jnp.arange(len(problem.y), dtype=np.int32)
    samples = Sample(numbers, jnp.asarray(larger.u), jnp.asarray(larger.y), steps, **varying)
    if larger.prior is None:
        return system, samples, None
    mean, cov, unknown = resolve_prior(larger.prior, layout.size, dtype)
    cov = jnp.pad(jnp.where(jnp.diag(unknown), np.inf, cov), (0, system.states - layout.size))
    if layout.continuous:  # The input before the first sample acts for no time, but `f` sees it.
        mean = concatenated(mean, first_inputs(layout, samples))
    return system, samples, Gaussian.unchecked(mean=mean, cov=cov)


def intervals(timeline: Timeline, length: int) -> Array:
    """The time from the sample before to each sample of one record; NaN if the stamps are bad."""
    steps = jnp.asarray(timeline.steps)[np.minimum(np.arange(length), len(timeline.steps) - 1)]
    return jnp.where(timeline.valid, steps, np.nan)


def first_inputs(layout: Augmentation, samples: Sample) -> Array:
    """Where a missing input is linearised before any estimate: at its first measured value."""
    u, _ = layout.by_channel(samples.u, samples.y)
    # Without the barrier, XLA would spend seconds on folding this search of a constant record.
    measured = jax.lax.optimization_barrier(jax.lax.stop_gradient(jnp.asarray(u)))
    first = jnp.take_along_axis(measured, jnp.argmax(jnp.isfinite(measured), 0)[None], 0)[0]
    first = jnp.where(jnp.isfinite(first), first, 0)
    return first[np.array(layout.inputs, int)]


class LinearSample(NamedTuple):
    """One sample of the linear system, with its measurements.

    Attributes:
        centre: What to add to the estimate of the linear `(state, input)`. A missing input is
            estimated as a deviation too, and a measured one as it is.
    """

    system: StateSpace
    noise: Noise
    u: Array
    y: Array
    centre: Array


def linear_sample(
    system: LargerSystem, tangents: Tangents, sample: Sample, origin: Array, next_origin: Array
) -> LinearSample:
    """The linear system that takes the deviation from `origin` to that from `next_origin`."""
    dynamics, outputs, W = tangents.dynamics, tangents.outputs, tangents.covariance
    size, r, dtype = system.layout.size, system.inputs, origin.dtype
    at_input = jnp.where(jnp.isnan(sample.u), outputs.point[size:], 0)
    centre = concatenated(origin, at_input)
    V, H = system.matrix("measurement", sample), None
    y = nearest_turn(sample.y, outputs.value, np.array(system.periods))
    # Each map is a matrix over (state, input), and its value at the centre.
    to_state, following = dynamics.jacobian, dynamics.at(centre)
    if W is None:
        to_output, reported = outputs.jacobian, outputs.at(centre)
        G, W = system.matrix("G", sample), system.matrix("disturbance", sample)
    else:
        to_state = jnp.vstack([to_state, jnp.eye(r, len(centre), system.states, dtype)])
        following = concatenated(following, at_input)
        G = jnp.eye(system.states, len(W), dtype=dtype)
        to_output = jnp.vstack([product(outputs.jacobian, to_state), to_state[:size]])
        reported = jnp.append(outputs.at(following), following[:size])
        H = jnp.vstack([product(outputs.jacobian, G), G[:size]])
        y = jnp.pad(y, (0, size), constant_values=np.nan)
        V = jax.scipy.linalg.block_diag(V, jnp.eye(size, dtype=dtype))
    (A, B), (C, D) = (
        (M[:, : system.states], jnp.column_stack([M[:, system.states :], constant]))
        for M, constant in ((to_state, following - next_origin), (to_output, reported))
    )
    linear = StateSpace.unchecked(A=A, B=B, C=C, D=D, **({"G": G, "H": H} if W.size else {}))
    noise = Noise.unchecked(
        input=padded(V[:r, :r], (0, 1), (0, 1)),
        output=V[r:, r:],
        cross=padded(V[r:, :r], (0, 0), (0, 1)),
        disturbance=W if W.size else None,
    )
    return LinearSample(linear, noise, jnp.append(sample.u, 1).astype(dtype), y, centre)


def linear_problem(linear: LinearSample, start: Gaussian | FilterState) -> Problem:
    """The call of the linear estimators, for one sample or for a record of them."""
    u, y = jnp.atleast_2d(linear.u), jnp.atleast_2d(linear.y)
    prior, state = (start, None) if isinstance(start, Gaussian) else (None, start)
    return Problem(linear.system, linear.noise, prior, state, u, y, None)


def points_of(system: LargerSystem, rows: Rows, centres: Array) -> Array:
    """The points that an estimate of the linear system stands for."""
    state = rows.x + centres[..., : system.states]
    u = rows.u[..., :-1] + centres[..., system.states :]
    x = [rows.y[..., len(system.periods) :]] if system.layout.continuous else []
    return concatenated(state, *x, u)


def larger_rows(system: LargerSystem, rows: Rows, centres: Array) -> Fields:
    """The fields of `Rows` for the larger model, from an estimate of the linear system."""
    size = system.layout.size
    m = len(system.periods)
    continuous = system.layout.continuous
    current = system.current(points_of(system, rows, centres))
    fields: Fields = dict.fromkeys(vars(Rows.unchecked()))
    fields |= {"x": current[..., :size], "u": current[..., size:], "y": rows.y[..., :m]}
    fields |= {"d": rows.d, "d_cov": rows.d_cov, "x_cov": rows.x_cov}
    if rows.u_cov is not None and rows.y_cov is not None:
        fields |= {"u_cov": rows.u_cov[..., :-1, :-1], "y_cov": rows.y_cov[..., :m, :m]}
        fields |= {"x_cov": rows.y_cov[..., m:, m:]} if continuous else {}
    if rows.u_weight is not None and rows.y_weight is not None:
        fields |= {"u_weight": rows.u_weight[..., :-1], "y_weight": rows.y_weight[..., :m]}
    return fields


def _tangent(function: Callable[[Array], Array], point: Array) -> Tangent:
    jacobian, value = jax.jacfwd(lambda at: (function(at),) * 2, has_aux=True)(point)
    return Tangent(value, jacobian, point)


def _field(
    constants: tuple[LargerSystem, Array | None, Array | None],
    x: Array,
    inputs: Array,
    share: Array,
) -> Array:
    """The derivative of the state, at this share of the way from one sample to the next.

    `constants` holds the planned inputs at both ends, and `inputs` stacks the others.
    """
    system, *plans = constants
    earlier, later = inputs[: system.inputs], inputs[system.inputs :]
    if system.hold == "first" and plans[0] is not None:
        # An input with a prior follows that, unless both ends are planned.
        has_prior = system.layout.sums("true_input").any(1)
        both = jnp.array(plans)
        plans = list(jnp.where(has_prior & jnp.isnan(both).any(0), np.nan, both))
    first, last = map(functools.partial(system.true_input, x), (earlier, later), plans)
    return system.dynamics(x, first if system.hold == "zero" else first + share * (last - first))
