"""The model on which outliers are sought: the system, with room for faults in each channel.

Between samples its state is `(x, u, shift, level)`. Here `u` is the last true input, `shift` is the
error of a channel during a run of bad values, and `level` is a shift that has proved to be lasting.
During a sample the disturbance `d` and the measurement noise `v` are appended. Each measurement is
then an exact linear function of the state, so the channels can be used one at a time.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from eivjax.estimation.program import Problem
from eivjax.model.resolved import Model, resolve
from eivjax.numerics.backend import fori_loop, xp
from eivjax.numerics.literals import ZERO, literal
from eivjax.sensors.arrays import joined

_DOUBLINGS = 36  # A continuous system is sampled by squaring this many times.


class StateLayout(NamedTuple):
    """The sizes of the parts of the state. A channel is an input or an output, inputs first."""

    states: int
    inputs: int
    channels: int

    @property
    def first_shift(self) -> int:
        """The row of the first channel's shift."""
        return self.states + self.inputs

    @property
    def carried(self) -> int:
        """The size of the state between samples."""
        return self.first_shift + 2 * self.channels


class FaultModel(NamedTuple):
    """The matrices of each sample. They lead with time and records, and either may be shared.

    The last entry in time holds for all later samples. Below, the state has the size `k` between
    samples and `K` during one.
    """

    enter: Array  # (K, k), takes the state into a sample
    noise: Array  # (K, any), a square root of the covariance that the sample adds
    increment: Array  # (K, r), the effect of the true input's change since the last sample
    measure: Array  # (2 (r + m), K), gives each channel's reading without its shift and with it
    leave: Array  # (k, K), takes the state out of the sample
    deviation: Array  # (1, r + m), the standard deviations of the measurement noise

    @property
    def layout(self) -> StateLayout:
        """The sizes of the parts of the state."""
        size, r, w = self.enter.shape[-1], self.increment.shape[-1], self.deviation.shape[-1]
        return StateLayout(size - r - 2 * w, r, w)


def fault_model(problem: Problem, hold: str, outputs: int) -> FaultModel:
    """The model for a call with one axis of records, whose first `outputs` outputs are measured."""
    dtype = problem.y.dtype
    model = resolve(problem.system, problem.random_noise, dtype)
    model = Model._make(_with_time_and_records(xp.asarray(matrix)) for matrix in model)
    n, r = model.B.shape[-2:]
    w = r + outputs
    q = model.G.shape[-1] if problem.timeline is None else 0
    edges = np.cumsum([n, r, w, w, q, w])
    identity = np.eye(edges[-1], dtype=dtype)
    x, u, shift, level, d, v = np.split(identity, edges[:-1])
    carried = identity[: edges[3]]
    V = model.measurement[..., :w, :w]
    y = model.C @ x + model.D @ u + model.H[..., :q] @ d
    measure = joined([u, y[..., :outputs, :]], -2) + level + v
    measure = xp.repeat(measure, 2, -2) + np.kron(shift, np.array([[0], [1]], dtype))

    if problem.timeline is None:
        enter, increment = carried.T, u.T
        disturbance = d.T @ square_root(model.disturbance)
        following = model.A @ x + model.B @ u + model.G @ d
        leave = joined([following, u, shift, level], -2)
    else:
        change, ramp, W = _intervals(problem, model)
        enter = carried.T + x.T @ change @ carried[: n + r, : len(carried)]
        leave = carried
        increment = u.T + x.T @ ramp * (hold == "first")
        disturbance = x.T @ square_root(W)
    noise = _concatenated([disturbance, v.T @ square_root(V)])
    deviation = xp.sqrt(xp.diagonal(V, axis1=-2, axis2=-1))[..., None, :]
    parts = enter, noise, increment, measure, leave, deviation
    return FaultModel._make(_with_time_and_records(xp.asarray(part, dtype)) for part in parts)


def square_root(cov: Array) -> Array:
    """A matrix `S` with `S S' = cov`, whatever the units and the rank of `cov`."""
    if not cov.shape[-1]:
        return cov
    cov = xp.where(xp.isfinite(cov), cov, 0)
    scale = xp.sqrt(xp.maximum(xp.diagonal(cov, axis1=-2, axis2=-1), 0))[..., None]
    unit = xp.where(scale > 0, scale, 1)
    values, vectors = xp.linalg.eigh(cov / unit / unit.mT)
    return scale * vectors * xp.sqrt(xp.maximum(values, 0))[..., None, :]


def _intervals(problem: Problem, model: Model) -> tuple[Array, Array, Array]:
    """What a continuous system does in the interval before each sample.

    The results are the change of `x` as a function of the earlier `(x, u)`, the effect of a ramp
    in `u`, and the covariance that the disturbance adds. A very short interval is doubled up to the
    full length, which is stable for stiff systems and needs nothing but products.
    """
    timeline = problem.timeline
    n, r = model.B.shape[-2:]
    assert timeline is not None
    dynamics = [model.A, model.B, model.G @ model.disturbance @ model.G.mT]
    steps = xp.atleast_2d(xp.asarray(timeline.steps)).T[..., None, None]
    length = max(len(steps), *map(len, dynamics))
    if timeline.earlier_dynamics is not None:
        length = max(length, min(problem.y.shape[-2], 2))
    # The matrices of a sample hold until the next one.
    time = np.arange(length)
    dynamics = [M[np.clip(time - 1, 0, len(M) - 1)] for M in dynamics]
    if timeline.earlier_dynamics is not None:
        pairs = zip(timeline.earlier_dynamics, dynamics, strict=True)
        dynamics = [xp.where((time == 0)[:, None, None, None], first, M) for first, M in pairs]
    A, B, density = (M * steps[np.minimum(time, len(steps) - 1)] for M in dynamics)

    x, u, slope = np.split(np.eye(n + 2 * r, dtype=A.dtype), [n, n + r])
    generator = x.T @ (A @ x + B @ u) + u.T @ slope

    def double(_: Array, half: tuple[Array, Array]) -> tuple[Array, Array]:
        change, W = half
        F = x[:, :n] + change[..., :n, :n]
        return 2 * change + change @ change, W + F @ W @ F.mT

    result = generator * 0.5**_DOUBLINGS, density * 0.5**_DOUBLINGS
    change, W = fori_loop(ZERO, literal(np.uint32(_DOUBLINGS)), double, result)
    return change[..., :n, : n + r], change[..., :n, n + r :], W


def _concatenated(blocks: list[Array]) -> Array:
    """Side by side, with the last entry in time of each block repeated as far as needed."""
    time = np.arange(max(map(len, blocks)))
    return literal(joined([block[np.minimum(time, len(block) - 1)] for block in blocks], -1))


def _with_time_and_records(matrix: Array) -> Array:
    return (
        matrix if matrix.ndim == 4 else matrix[:, None] if matrix.ndim == 3 else matrix[None, None]
    )
