"""A continuous system measured at time stamps, as stages for the discrete estimators.

Stage k covers the interval that ends at sample k. Its state is (x[k-1], u[k-1]) and it reports

    x[k] = F x[k-1] + B0 u[k-1] + B1 u[k] + w,

where w is what the disturbance adds over the interval. So no stage needs a later time stamp or
input, which lets a filter stop and resume anywhere, with either hold.
"""

import numpy as np
from jax import Array

from eivjax.continuous.clock import Clock, Timeline
from eivjax.discrete.stages import Stages, make_stages
from eivjax.model.arrays import concrete
from eivjax.model.checks import require_choice
from eivjax.model.noise import Noise
from eivjax.model.resolved import Model
from eivjax.model.systems import ContinuousStateSpace
from eivjax.numerics.backend import xp
from eivjax.numerics.doubling import symmetric
from eivjax.numerics.exponential import linear_response, map_steps

Intervals = tuple[Array, Array, Array, Array]  # F, B0, B1 and the covariance of w


def check_sampled(system: ContinuousStateSpace, noise: Noise | None, hold: str) -> None:
    """Raise if this model has no sampled form."""
    require_choice("hold", hold, ("zero", "first"))
    if noise is None or noise.disturbance is None or system.H is None:
        return
    H = concrete(system.H)
    if H is not None and H.any():
        raise ValueError(
            "H is not zero, but continuous white noise has infinite variance at an instant, so an "
            "output that it reaches directly cannot be sampled. Leave H out and put that noise "
            "into noise.output, or pass Weights in place of Noise."
        )


def hold_intervals(dynamics: tuple[Array, ...], steps: Array, hold: str) -> Intervals:
    """Discretise `(A, B, density)` over each step; a 3-D matrix has one entry for each."""
    varying = [M for M in dynamics if M.ndim == 3]

    def one_interval(step: Array, *entries: Array) -> Intervals:
        remaining = iter(entries)
        A, B, density = (next(remaining) if M.ndim == 3 else M for M in dynamics)
        F, held, ramp, W = linear_response(A, B, density, step)
        return (F, held - ramp, ramp, W) if hold == "first" else (F, held, xp.zeros_like(held), W)

    return map_steps(one_interval, steps, *varying)


def model_dynamics(model: Model) -> tuple[Array, ...]:
    """A, B and the spectral density of G d; NaN if `H` slipped past `check_sampled`."""
    density = symmetric(model.G @ model.disturbance @ model.G.mT)
    return model.A, model.B, xp.where(xp.any(model.H != 0), np.nan, density)


def sampled_intervals(model: Model, timeline: Timeline, hold: str) -> Intervals:
    """F, B0, B1 and W for the intervals of a timeline, each `(S, ...)`."""
    dynamics, steps = model_dynamics(model), xp.asarray(timeline.steps)
    steps = xp.where(timeline.valid, steps, np.nan)
    length = _varying_length(dynamics)
    if length is None and timeline.earlier_dynamics is None:
        return hold_intervals(dynamics, steps, hold)
    length = length or max(len(steps), 2)
    dynamics = tuple(_entries(M, length) for M in dynamics)
    earlier = timeline.earlier_dynamics or tuple(M[0] for M in dynamics)
    delayed = (xp.concatenate([M0[None], M[:-1]]) for M0, M in zip(earlier, dynamics, strict=True))
    return hold_intervals(tuple(delayed), _stretch(steps, length), hold)


def sampled_stages(model: Model, timeline: Timeline, hold: str) -> Stages:
    """The exact discrete problem of one record."""
    intervals = sampled_intervals(model, timeline, hold)
    length = _varying_length((model.C, model.D, model.measurement)) or len(intervals[0])
    F, B0, B1, W, C, D = (_entries(M, length) for M in (*intervals, model.C, model.D))
    n, r = B0.shape[1:]
    q = n if model.G.shape[-1] else 0
    state = xp.concatenate([F, B0, B1, _entries(xp.eye(n, q, dtype=F.dtype), length)], axis=2)
    input = _entries(xp.eye(r, state.shape[2], n + r, dtype=F.dtype), length)
    dynamics = xp.concatenate([state, input], axis=1)
    return make_stages(C @ state + D @ input, dynamics, state, model.measurement, W[:, :q, :q])


def sampled_clock(model: Model, timeline: Timeline, batch: tuple[int, ...] = ()) -> Clock:
    """The clock to resume from. A time-varying model's last entry holds until the next sample."""
    time = xp.broadcast_to(timeline.clock.time, (*batch, 3))
    if _varying_length((model.A, model.B, model.G, model.disturbance)) is None:
        return Clock(time)
    last = model_dynamics(Model._make(M[-1] if M.ndim == 3 else M for M in model))
    return Clock(time, tuple(xp.broadcast_to(M, batch + M.shape) for M in last))


def _varying_length(matrices: tuple[Array, ...]) -> int | None:
    return next((len(M) for M in matrices if M.ndim == 3), None)


def _stretch(entries: Array, length: int) -> Array:
    """Repeat the last entry up to this length."""
    return entries[xp.minimum(xp.arange(length), len(entries) - 1)]


def _entries(matrix: Array, length: int) -> Array:
    if matrix.ndim == 2:
        return xp.broadcast_to(matrix, (length, *matrix.shape))
    return matrix if len(matrix) == length else _stretch(matrix, length)
