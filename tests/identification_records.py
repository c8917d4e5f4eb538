"""Simulated logs for the tests of `identify`, made with SciPy alone."""

import numpy as np
from scipy.signal import lfilter

B, A = [0, 2, 1], [1, -1.5, 0.7]
ANGLES = np.linspace(1e-3, np.pi, 100)


def logs(seed=0, b=B, a=A, samples=2000, noise=(1, 2), pole=0.7, colour=0.0):
    """The measured `u` and `y`, then the true ones, for a first-order true input."""
    rng = np.random.default_rng(seed)
    u = lfilter([1], [1, -pole], rng.normal(size=samples + 200))
    u, y = u[200:], lfilter(b, a, u)[200:]
    of_u, of_y = np.array(noise)[:, None] * rng.normal(size=(2, samples))
    return u + of_u, y + lfilter([1], [1, -colour], of_y), u, y


def response(A, B, C, D):
    """`(frequencies, outputs, inputs)` at `ANGLES`."""
    A, B, C, D = (np.asarray(M, float) for M in (A, B, C, D))
    return C @ np.linalg.inv(np.exp(1j * ANGLES)[:, None, None] * np.eye(len(A)) - A) @ B + D


def relative_error(found, true):
    return np.linalg.norm(np.ravel(found) - np.ravel(true)) / np.linalg.norm(true)


def two_by_two(seed, order, samples, mixing=0.0):
    """The response of a random system with clear modes, and its logs with offsets and 5% gaps."""
    rng = np.random.default_rng(seed)
    A = np.diag([0.7, 0.7, -0.5, 0.9][:order])
    A[0, 1], A[1, 0] = (turn := rng.uniform(0.3, 0.6)), -turn
    B, C = (
        rng.choice([-1, 1], size) * rng.uniform(0.5, 1.5, size) for size in [(order, 2), (2, order)]
    )
    D = rng.normal(size=(2, 2))
    u = lfilter([1], [1, -0.6], rng.normal(size=(samples, 2)), axis=0)
    u += mixing * u.sum(1, keepdims=True)
    x = np.zeros((samples + 1, order))
    for t in range(samples):
        x[t + 1] = A @ x[t] + B @ u[t]
    z = np.hstack([u, x[:-1] @ C.T + u @ D.T])
    z += rng.normal(0, 10, 4) + 0.15 * z.std(0) * rng.normal(size=z.shape)
    z[rng.random(z.shape) < 0.05] = np.nan
    return response(A, B, C, D), z[:, :2], z[:, 2:]
