"""The time-invariant filter and smoother (Markovsky and De Moor, 2005, Notes 3 and 4)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag, solve_triangular

from eivjax.discrete import regression
from eivjax.discrete.belief import Belief, finite_part, gaussian_belief, mark_undetermined
from eivjax.discrete.passes import Passes
from eivjax.model.resolved import Model
from eivjax.model.results import SteadyState
from eivjax.model.systems import StateSpace
from eivjax.numerics.batching import nan_unless
from eivjax.numerics.doubling import solve_lyapunov, symmetric
from eivjax.numerics.literals import literal
from eivjax.numerics.recurrence import linear_recurrence
from eivjax.numerics.riccati import stabilising_solution
from eivjax.numerics.riccati_equation import scaled_inverse, unit_of

NO_STEADY_STATE = (
    "The model has no steady state: its Riccati equation has no stabilising solution. Either the "
    "outputs do not see a mode that is not stable (it is not detectable), or no noise drives a "
    "mode on the unit circle, such as a constant offset, or zero noise makes the problem singular. "
    "Measure that mode, add noise or a disturbance, or use the time-varying filter (steady=False)."
)
SINGULAR_START = (
    "initial makes the time-invariant smoother's problem singular{where}: with this prior an exact "
    "output is predicted exactly. Give the start a positive variance, or use steady=False."
)
SMOOTHER_GAPS = (
    "u or y has missing values, but the time-invariant smoother needs a complete record. "
    "Use steady=False."
)


class _Settled(NamedTuple):
    """The settled filter. Its errors are linear in the `sources`: the error of the predicted
    state, the input noise, the output noise and the disturbance."""

    sources: Array  # their covariance
    innovation: Array  # sources to innovation
    error: Array  # sources to the error of the filtered (x, u, y, d)
    next_error: Array  # sources to the error of the next predicted state
    innovation_cov: Array
    gain: Array  # innovation to the correction of (x, u, y, d)
    predictor_gain: Array


def steady_state(model: Model) -> SteadyState:
    """The settled filter of a constant model; NaN and `ok=False` if there is none."""
    settled, n = _settle(model), len(model.A)
    x_cov, u_cov, y_cov, _ = _blocks(model, _transformed(settled.sources, settled.error))
    result = SteadyState(
        u_cov=u_cov,
        y_cov=y_cov,
        x_cov=x_cov,
        filter_gain=settled.gain[:n],
        predictor_gain=settled.predictor_gain,
        system=_as_system(model, settled),
        predicted_cov=settled.sources[:n, :n],
        innovation_cov=settled.innovation_cov,
        ok=jnp.isfinite(settled.gain).all(),
    )
    return nan_unless(result.ok, result)


def settled_start(model: Model, prior: Belief) -> tuple[Belief, Array]:
    """The prior's mean with the settled covariance, and whether there is one.

    The ordinary filter stays there, except that a gap raises the covariance for a while.
    """
    settled, n = _settle(model), len(model.A)
    start = gaussian_belief(prior.mean, settled.sources[:n, :n], literal(np.zeros(n, bool)))
    return start, jnp.isfinite(settled.gain).all()


def _settle(model: Model) -> _Settled:
    """Solve the Riccati equation of the modified Kalman filter (eq. 4, Notes 4 and 6)."""
    A, B, C, D, G, H, measurement, disturbance = model
    n, r = B.shape
    m = len(C)
    drive = jnp.hstack([-B, jnp.zeros((n, m), A.dtype), G])
    feed = jnp.hstack([-D, jnp.eye(m, dtype=A.dtype), H])
    noise = block_diag(measurement, disturbance)
    Q = drive @ noise @ drive.T
    R = feed @ noise @ feed.T
    S = drive @ noise @ feed.T
    P = stabilising_solution(A.T, C.T, Q, R, S)
    # Q and S cancel where outputs are precise. One Newton step on their factors avoids that.
    K = (A @ P @ C.T + S) @ scaled_inverse(C @ P @ C.T + R)
    P = symmetric(solve_lyapunov((A - K @ C).T, _transformed(noise, drive - K @ feed)))

    sources, innovation = block_diag(P, noise), jnp.hstack([C, feed])
    x, u_noise, y_noise, d = jnp.split(jnp.eye(len(sources), dtype=A.dtype), [n, n + r, n + r + m])
    signals = jnp.vstack([x, -u_noise, innovation - y_noise, d])
    next_state = jnp.hstack([A, drive])
    innovation_cov = _transformed(sources, innovation)
    slopes = sources @ innovation.T @ scaled_inverse(innovation_cov)
    gain, K = signals @ slopes, next_state @ slopes
    errors = signals - gain @ innovation, next_state - K @ innovation
    return _Settled(sources, innovation, *errors, innovation_cov, gain, K)


def _as_system(model: Model, settled: _Settled) -> StateSpace:
    """From the measured (u, y) to the estimated (u, y, x), by the predicted state (eqs. 16-20)."""
    A, B, C, D = model[:4]
    n, r = B.shape
    x, u, y = jnp.split(jnp.eye(n + r + len(C), dtype=A.dtype), [n, n + r])
    predicted = C @ x + D @ u
    x_gain, u_gain, y_gain, _ = jnp.split(settled.gain, _boundaries(model))
    innovation = y - predicted
    update = A @ x + B @ u + settled.predictor_gain @ innovation
    estimates = jnp.vstack([u, predicted, x]) + jnp.vstack([u_gain, y_gain, x_gain]) @ innovation
    return StateSpace.unchecked(
        A=update[:, :n], B=update[:, n:], C=estimates[:, :n], D=estimates[:, n:]
    )


def smooth(model: Model, prior: Belief, filtered: Passes, covariances: bool, method: str) -> Passes:
    """Note 3, in covariance form, which also allows exact channels and any D or start.

    With the settled P and s(T) = 0, eqs. 11 and 13 give the exact smoother of a record that goes
    on with zeros for ever. That is the settled filter, plus a backward pass that starts from what
    those zeros say, plus a transient for the difference between the prior and the settled one.
    """
    assert filtered.means is not None and filtered.innovations is not None
    settled, n = _settle(model), len(model.A)
    F = settled.next_error[:, :n]
    root = jnp.linalg.cholesky(settled.innovation_cov)
    whitened = solve_triangular(root, settled.innovation, lower=True)
    C = whitened[:, :n]
    information = solve_lyapunov(F, C.T @ C)  # on a predicted state, from all samples to come

    last = -information @ filtered.final.mean
    adjoint, first = linear_recurrence(
        F.T, filtered.innovations @ C, last, reverse=True, method=method
    )
    shift = _start_shift(prior, settled.sources[:n, :n], information, first)
    transient, _ = linear_recurrence(F, jnp.zeros_like(adjoint), shift, method=method)

    gain = settled.error @ settled.sources @ settled.next_error.T
    correction = adjoint @ gain.T + transient @ (settled.error[:, :n] - gain @ information @ F).T
    parts = jnp.split(correction, _boundaries(model), axis=1)
    means = {name: filtered.means[name] + part for name, part in zip("xuyd", parts, strict=True)}
    if not covariances:
        return filtered._replace(means=means)

    # The covariances are those of mid-record, written as a sum of semidefinite terms.
    leak = (C.T @ whitened + F.T @ information @ settled.next_error)[:, n:]
    future_noise = solve_lyapunov(F, _transformed(settled.sources[n:, n:], leak))
    error = settled.error - gain @ information @ settled.next_error
    cov = _transformed(settled.sources, error) + _transformed(future_noise, gain)
    covs = (jnp.broadcast_to(V, (len(adjoint), *V.shape)) for V in _blocks(model, cov))
    return filtered._replace(means=means, covs=dict(zip("xuyd", covs, strict=True)))


def _start_shift(prior: Belief, P: Array, information: Array, adjoint: Array) -> Array:
    """The change of the first mean with which the settled covariance P acts as the prior does."""
    unit = unit_of(jnp.diag(information))
    units, cov = jnp.outer(unit, unit), _covariance(prior)
    unknown = jnp.isposinf(jnp.diag(cov))
    both_unknown = jnp.outer(unknown, unknown)
    # Any finite covariance will do for the unknown states, whose mean is then fitted freely.
    excess = jnp.where(both_unknown, 0, cov - P) * units
    information, adjoint = information / units, adjoint / unit
    inverse = jnp.linalg.inv(jnp.eye(len(P), dtype=P.dtype) + information @ excess)
    largest = jnp.max(jnp.abs(inverse), initial=0)
    inverse *= jnp.where(16 * jnp.finfo(P.dtype).eps * largest < 1, 1, jnp.nan)
    curvature = jnp.where(both_unknown, symmetric(inverse @ information), 0)
    free = jnp.linalg.pinv(curvature, hermitian=True) @ jnp.where(unknown, inverse @ adjoint, 0)
    return (free + excess @ inverse @ (adjoint - information @ free)) / unit


def _covariance(belief: Belief) -> Array:
    """The covariance of the state, infinite where it is undetermined."""
    uncertainty, constants = belief.uncertainty, belief.constants
    rows, undetermined = finite_part(uncertainty.basis, uncertainty.exponent, uncertainty.unknown)
    cov = mark_undetermined(_transformed(uncertainty.cov, rows), undetermined)
    T, threshold = regression.inverse_root(constants.root, constants.scale)
    posterior = regression.Posterior(constants.estimate, T, threshold)
    return regression.widened(cov, rows @ constants.regressors.T @ T, posterior)


def _transformed(cov: Array, M: Array) -> Array:
    return symmetric(M @ cov @ M.T)


def _boundaries(model: Model) -> list[int]:
    """Where u, y and d begin in the stacked (x, u, y, d)."""
    n, r = model.B.shape
    return [n, n + r, n + r + len(model.C)]


def _blocks(model: Model, cov: Array) -> list[Array]:
    """The diagonal blocks of a covariance of the stacked (x, u, y, d)."""
    edges = [0, *_boundaries(model), len(cov)]
    return [cov[start:stop, start:stop] for start, stop in zip(edges, edges[1:], strict=False)]
