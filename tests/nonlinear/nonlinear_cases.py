"""Systems and records that the tests of nonlinear systems share, and two independent references."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

from eivjax.model.nonlinear import ContinuousNonlinear, Nonlinear

ROWS = ("u", "y", "x", "d", "u_bias", "y_bias")
FIELDS = (*ROWS, *(f"{name}_cov" for name in ROWS), "innovations", "log_likelihood", "cost")


def pendulum_step(x, u, params):
    speed = x[1] + 0.05 * (jnp.sin(u[0]) - params["gravity"] * jnp.sin(x[0]) - 0.2 * x[1])
    return jnp.array([x[0] + 0.05 * speed, speed])


def pendulum_reading(x, u, params):
    return jnp.array([jnp.sin(x[0]) + 0.1 * u[0] * x[1]])


PENDULUM = Nonlinear(pendulum_step, pendulum_reading, {"gravity": 9.81})


def _state_part(x, u, matrices):
    return matrices[0] @ x + matrices[1] @ u


def _output_part(x, u, matrices):
    return matrices[2] @ x + matrices[3] @ u


def as_nonlinear(linear, continuous=False):
    """A linear system, written as functions."""
    kind = ContinuousNonlinear if continuous else Nonlinear
    return kind(_state_part, _output_part, (linear.A, linear.B, linear.C, linear.D), G=linear.G)


def assert_same(found, expected, tolerance=1e-8, fields=FIELDS):
    """Every field of two results agrees."""
    for name in fields:
        value, other = getattr(found, name), getattr(expected, name)
        assert (value is None) == (other is None), name
        if value is not None:
            np.testing.assert_allclose(value, other, rtol=tolerance, atol=tolerance, err_msg=name)


def run(system, x, u, d=None):
    """The states and outputs of a discrete system."""

    def advance(x, sample):
        u, d = sample
        return system.f(x, u, system.params) + d, (x, system.h(x, u, system.params))

    return jax.lax.scan(advance, jnp.asarray(x, float), (u, np.zeros(len(u)) if d is None else d))[
        1
    ]


def record(system, x0, length, deviations, seed=0):
    """A smooth true input and the output, each with noise."""
    rng = np.random.default_rng(seed)
    u = 1.5 * np.sin(0.2 * np.arange(length) + seed)[:, None]
    y = np.asarray(run(system, x0, u)[1]).reshape(length, -1)
    return tuple(s + std * rng.normal(size=s.shape) for s, std in zip((u, y), deviations))  # noqa: B905


def least_squares(system, deviations, u, y, mean, spread, guess=None):
    """The definition, solved by SciPy over (x[0], u, d). `deviations` are those of u, y and d."""
    (length, r), n, disturbed = u.shape, len(mean), len(deviations) == 3

    def unpack(z):
        d = z[n + length * r :].reshape(length, n) if disturbed else None
        return z[:n], z[n : n + length * r].reshape(length, r), d

    def residuals(z):
        x0, true_u, d = unpack(z)
        parts = [
            (x0 - mean) / spread,
            (true_u - np.nan_to_num(u)) * ~np.isnan(u) / deviations[0],
            (run(system, x0, true_u, d)[1] - np.nan_to_num(y)) * ~np.isnan(y) / deviations[1],
            *([d / deviations[2]] if disturbed else []),
        ]
        return jnp.concatenate([part.ravel() for part in parts])

    first = np.concatenate([mean, np.nan_to_num(u).ravel(), np.zeros(length * n * disturbed)])
    tight = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15)
    found = scipy.optimize.least_squares(
        jax.jit(residuals),
        first if guess is None else guess,
        jax.jit(jax.jacfwd(residuals)),
        **tight,
    )
    x0, true_u, d = unpack(found.x)
    x, true_y = run(system, x0, true_u, d)
    variances = np.diag(np.linalg.pinv(found.jac.T @ found.jac))[n : n + length * r]
    return {"x": x, "u": true_u, "y": true_y, "cost": 2 * found.cost, "u_var": variances}


def textbook_filter(system, Vu, Vy, Vd, u, y, mean, cov):
    """The extended Kalman filter on the joint state (x, u), for complete records."""
    n, means, total = len(mean), [], 0.0
    f, h = (lambda z, g=g: g(z[:n], z[n:], system.params) for g in (system.f, system.h))
    F, H = jax.jit(jax.jacfwd(f)), jax.jit(jax.jacfwd(h))
    for measured, reading in zip(u, y, strict=True):
        z, P = np.append(mean, measured), scipy.linalg.block_diag(cov, Vu)
        C, error = np.asarray(H(z)), reading - np.asarray(h(z))
        S = C @ P @ C.T + Vy
        K = P @ C.T @ np.linalg.inv(S)
        z, P = z + K @ error, P - K @ S @ K.T
        total -= (error @ np.linalg.solve(S, error) + np.linalg.slogdet(2 * np.pi * S)[1]) / 2
        A = np.asarray(F(z))
        mean, cov = np.asarray(f(z)), A @ P @ A.T + Vd
        means.append(z)
    return np.array(means), total
