"""The infinite-horizon filter, from the algebraic Riccati equation."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from eivjax.continuous.problem import ReducedProblem, check_problem, reduce_problem
from eivjax.continuous.readout import mark_infinite, signal_covariances
from eivjax.model.arrays import common_dtype, concrete
from eivjax.model.noise import Weights
from eivjax.model.results import SteadyState
from eivjax.model.systems import ContinuousStateSpace, System
from eivjax.numerics.batching import nan_unless
from eivjax.numerics.compilation import tuned_jit
from eivjax.numerics.doubling import solve_lyapunov, symmetric
from eivjax.numerics.elimination import invert_semidefinite
from eivjax.numerics.precision import full_precision
from eivjax.numerics.riccati import stabilising_solution


@jax.custom_jvp
@full_precision
def settled_covariance(A: Array, W: Array, C: Array, S: Array) -> Array:
    """The stabilising P of A P + P A' + W - P C' S C P = 0, or NaN. `S` may be singular."""
    unit = jnp.sqrt(jnp.where(jnp.diagonal(S) > 0, jnp.diagonal(S), 1))
    values, vectors = jnp.linalg.eigh(S / unit / unit[:, None])
    root = jnp.sqrt(jnp.diagonal(S))[:, None] * vectors * jnp.sqrt(jnp.maximum(values, 0))
    return stabilising_solution(A.T, C.T @ root, W, jnp.eye(len(S), dtype=S.dtype), continuous=True)


@settled_covariance.defjvp
@full_precision
def _settled_covariance_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Differentiate the equation in `S` itself: a root of a singular `S` has no derivative."""
    P = settled_covariance(*primals)
    _, change = jax.jvp(lambda A, W, C, S: 2 * A @ P + W - P @ C.T @ S @ C @ P, primals, tangents)
    A, _, C, S = primals
    closed_loop = A - P @ C.T @ S @ C
    return P, symmetric(solve_lyapunov(closed_loop.T, symmetric(change), continuous=True))


def steady_covariance(problem: ReducedProblem, discount: Array | float = 0.0) -> Array:
    """The settled covariance of the problem, with every mode made faster to decay by `discount`."""
    n = len(problem.A)
    A = problem.A - discount * jnp.eye(n, dtype=problem.A.dtype)
    return settled_covariance(A, problem.W, problem.residual[:, :n], problem.S)


def weighted_steady_state(system: System, weights: Weights) -> SteadyState:
    """The settled filter dx/dt = A x + B u + gain (y - C x - D u). Raises if there is none."""
    check_problem(system, weights)
    steady = _steady_state(system, weights, common_dtype(system, weights))
    ok = concrete(steady.ok)
    if ok is not None and not ok:
        raise ValueError(
            "This model has no steady state: a mode that is not stable is hidden from the weighted "
            "outputs, or no free signal drives a mode on the imaginary axis. Measure or disturb "
            "that mode, or use the finite-horizon filter (steady=False)."
        )
    return steady


@tuned_jit("dtype")
def _steady_state(system: ContinuousStateSpace, weights: Weights, dtype: DTypeLike) -> SteadyState:
    problem = reduce_problem(system, weights, dtype)
    P = steady_covariance(problem)
    n = len(P)
    r = system.n_inputs
    p = problem.B.shape[1]
    dynamics = jnp.hstack([problem.A, problem.B]) - P @ problem.information[:n]
    outputs = jnp.vstack([problem.signals[:p, : n + p], jnp.eye(n, n + p, dtype=dtype)])
    u_cov, y_cov, _, x_cov = signal_covariances(problem, P, jnp.zeros_like(P))
    density = invert_semidefinite(problem.S)
    ok = problem.valid & jnp.isfinite(P).all()
    steady = SteadyState(
        u_cov=u_cov,
        y_cov=y_cov,
        x_cov=x_cov,
        filter_gain=dynamics[:, n + r :],
        predictor_gain=dynamics[:, n + r :],
        system=ContinuousStateSpace.unchecked(
            A=dynamics[:, :n], B=dynamics[:, n:], C=outputs[:, :n], D=outputs[:, n:]
        ),
        predicted_cov=P,
        innovation_cov=mark_infinite(density.matrix, (density.null != 0).any(-1)),
        ok=ok,
    )
    return nan_unless(ok, steady)
