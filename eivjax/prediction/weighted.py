"""The readings under `Weights`, which are read as the inverse spectral densities of white noise.

The state is the weighted filter's, and goes on under an input that is linear between its samples.
White noise has no value at an instant. So a reading is taken to hold the mean of that noise over
the interval that ends at it, and the first reading of a record that over the interval after it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from eivjax.estimation.program import Options, Problem, estimate_records
from eivjax.model.noise import Gaussian, Weights, expand
from eivjax.model.resolved import Model, system_matrices
from eivjax.model.results import Estimate
from eivjax.model.systems import System
from eivjax.numerics.backend import xp
from eivjax.numerics.compilation import tuned_jit
from eivjax.numerics.elimination import invert_semidefinite
from eivjax.numerics.small import block_diagonal
from eivjax.prediction import horizon, readings, sampling
from eivjax.prediction.readings import DiscreteCall, Readings
from eivjax.prediction.windows import times
from eivjax.sensors.arrays import Numbers


class _Densities(NamedTuple):
    """The model that the weights stand for."""

    model: Model  # with exact signals, and with the input's noise as a further disturbance
    white: Array  # (m, m), the density of the noise that reaches the readings directly
    ignored: Array  # (m,), the outputs for which that is infinite


class _Sampled(NamedTuple):
    """A call on the sampled model, whose state is `x[k] - B1[k] u[k]`."""

    call: DiscreteCall
    B1: Array  # (T, n, r)


def within_record(problem: Problem, samples_ahead: int | None) -> Readings:
    """The readings of one record, so many samples ahead; or for None, those of a free run."""
    length = len(problem.y)
    problem = _from_earlier_sample(problem)
    assert problem.timeline is not None
    steps = sampling.intervals(problem.timeline, len(problem.y))
    densities = _densities(problem)
    filtered = estimate_records(problem, Options("filter"))
    start = _row(filtered, 0)  # No time has passed there, so this is the prior.
    if samples_ahead is None and problem.state is None:
        start = _with_unknowns_from(estimate_records(problem, Options("smooth")), start)
    sampled = _sampled(densities, start, problem.u, steps)

    def next_state(first: DiscreteCall, rows: Numbers) -> Readings:
        return _next_state(filtered, sampled._replace(call=first), rows)

    if samples_ahead is None:
        found = readings.from_input_alone(sampled.call)
    else:
        found = horizon.ahead(sampled.call, samples_ahead, next_state)
    steps = xp.where(np.arange(len(steps)) == 0, steps[1], steps)[:-1]
    return _with_white_noise(found, densities, steps, filtered, length)


def after_record(past: Problem, future: Problem) -> Readings:
    """The readings under the plan `future.u`, which the input reaches within the first interval."""
    assert future.timeline is not None
    length, filtered = len(future.y), estimate_records(past, Options("filter"))
    densities = _densities(past, has_noisy_input=False)
    steps = xp.pad(sampling.intervals(future.timeline, length), (1, 0))
    u = xp.concatenate([past.u[-1:], future.u])
    found = readings.from_input_alone(_sampled(densities, _row(filtered, -1), u, steps).call)
    return _with_white_noise(found, densities, steps[:-1], filtered, length)


def _from_earlier_sample(problem: Problem) -> Problem:
    """A call that resumes, with the sample at which its state stands as a first row."""
    if problem.state is None:
        return problem
    assert problem.timeline is not None
    u, y = xp.split(xp.asarray(problem.state.belief.sample)[None], [problem.u.shape[-1]], 1)
    steps = xp.pad(sampling.intervals(problem.timeline, len(problem.y))[:-1], (1, 0))
    problem = problem._replace(timeline=problem.timeline._replace(steps=steps))
    return problem.with_data(xp.concatenate([u, problem.u]), xp.concatenate([y, problem.y]))


def _densities(problem: Problem, has_noisy_input: bool = True) -> _Densities:
    found = _inverse_weights(problem.system, problem.noise, problem.y.dtype, has_noisy_input)
    return found._replace(model=Model._make(map(xp.asarray, found.model)))


@tuned_jit("dtype", "has_noisy_input")
def _inverse_weights(
    system: System, weights: Weights, dtype: np.dtype, has_noisy_input: bool
) -> _Densities:
    has_misfit = weights.output is not None
    has_latency = weights.disturbance is not None
    A, B, C, D, G, H = system_matrices(system, has_latency, dtype)
    m, r = D.shape
    q = G.shape[1]
    misfit, latency = (weights.rho, 1 - weights.rho) if has_misfit and has_latency else (1, 1)

    def weight(name: str, size: int, share: Array | int) -> Array:
        block = getattr(weights, name)
        block = jnp.asarray(0 if block is None else share * block, dtype)
        return expand(f"weights.{name}", block, (size, size))

    # The inverse of an absent weight comes out as zero, which is an exact signal.
    R = weight("input", r, misfit * has_noisy_input)
    Q = weight("output", m, misfit)
    W = invert_semidefinite(block_diagonal(R, weight("disturbance", q, latency))).matrix
    ignored = (jnp.diagonal(Q) == 0) & has_misfit
    of_outputs = invert_semidefinite(Q + jnp.diag(ignored).astype(dtype))
    ignored |= (of_outputs.least_pivot <= 0) & has_misfit
    G, H = jnp.hstack([B, G]), jnp.hstack([D, H])
    model = Model(A, B, C, D, G, jnp.zeros_like(H), jnp.zeros((r + m, r + m), dtype), W)
    return _Densities(model, of_outputs.matrix + H @ W @ H.T, ignored)


def _row(estimate: Estimate, row: int) -> Gaussian:
    return Gaussian.unchecked(mean=xp.asarray(estimate.x)[row], cov=xp.asarray(estimate.x_cov)[row])


def _with_unknowns_from(smoothed: Estimate, prior: Gaussian) -> Gaussian:
    """The prior, with the smoother's estimate of the states that it leaves open."""
    found, unknown = _row(smoothed, 0), xp.isinf(xp.diagonal(prior.cov))
    cov = xp.where(unknown[:, None] & unknown, found.cov, prior.cov)
    return Gaussian.unchecked(mean=xp.where(unknown, found.mean, prior.mean), cov=cov)


def _sampled(densities: _Densities, start: Gaussian, u: Array, steps: Numbers) -> _Sampled:
    """`steps` are those of `sampling.intervals`, and the first is zero."""
    given, length = densities.model, len(u)
    n, r = given.B.shape
    m = len(given.C)
    # With the state as its output, the sampled model has B1 as its feedthrough.
    of_state = given._replace(C=xp.eye(n, dtype=u.dtype), D=xp.zeros((n, r), u.dtype))
    model = sampling.sampled(of_state, steps, "first")
    B1 = xp.broadcast_to(model.D, (length, n, r))
    H = xp.zeros((m, model.G.shape[1]), u.dtype)
    model = model._replace(C=given.C, D=given.D + given.C @ B1, H=H)
    unread = np.full((length, m), np.nan, u.dtype)
    return _Sampled(DiscreteCall(model, start, xp.asarray(u), unread[:, :0], unread, u.dtype), B1)


def _next_state(filtered: Estimate, sampled: _Sampled, rows: Numbers) -> Readings:
    """`rows` times the sampled model's state after each sample, from the filter's at it."""
    model, u = sampled.call.model, sampled.call.u
    x, P = (xp.asarray(field)[: len(u)] for field in (filtered.x, filtered.x_cov))
    from_x = rows @ model.A
    mean = times(from_x, x - times(sampled.B1[: len(u)], u)) + times(rows @ model.B, u)
    cov = from_x @ xp.where(xp.isinf(P), 0, P) @ from_x.mT + rows @ model.disturbance @ rows.mT
    unknown = xp.isinf(xp.diagonal(P, axis1=1, axis2=2))
    return Readings(mean, cov, ((from_x != 0) & unknown[:, None]).any(-1), xp.asarray(filtered.ok))


def _with_white_noise(
    found: Readings, densities: _Densities, steps: Numbers, filtered: Estimate, length: int
) -> Readings:
    """The last `length` readings, with their noise. An interval of no length leaves one open."""
    is_instant = steps[:, None] == 0
    cov = (
        found.cov + xp.asarray(densities.white) / xp.where(is_instant, 1, steps[:, None])[..., None]
    )
    undetermined = found.undetermined | is_instant | xp.asarray(densities.ignored)
    ok = found.ok & xp.asarray(filtered.ok)
    return Readings(found.mean[-length:], cov[-length:], undetermined[-length:], ok)
