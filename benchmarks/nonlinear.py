"""The extended filter on a pendulum, beside dynamax's.

Run with `python -m benchmarks.nonlinear`. dynamax takes the input as exact, so it gets the input's
noise as a disturbance, which for this pendulum is the same filter. Both are warm, and return the
filtered means and covariances and the log-likelihood.
"""

import time
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import eivjax as eiv

SHAPES = {"1 × 20,000": (20_000,), "200 × 1,000": (200, 1_000)}
STEP, ROUNDS = 0.01, 7
NOISE, START = eiv.Noise(input=0.25, output=0.01), eiv.Gaussian([1.0, 0.0], 0.1)


def swing(x: Array, torque: Array, _: None = None) -> Array:
    """One step of the angle and its rate."""
    return x + STEP * jnp.array([x[1], torque[0] - 9.81 * jnp.sin(x[0]) - 0.5 * x[1]])


def sideways(x: Array, torque: Array, _: None = None) -> Array:
    """The bob's horizontal position."""
    return jnp.sin(x[:1])


def measure(clock: Callable[[], float] = time.perf_counter) -> dict[str, dict[str, float]]:
    """Median nanoseconds for each sample."""
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_filter

    system, rows = eiv.Nonlinear(swing, sideways), {}
    disturbance = jnp.diag(jnp.array([0, STEP**2 * NOISE.input]))
    model = ParamsNLGSSM(
        START.mean, START.cov * jnp.eye(2), swing, disturbance, sideways, NOISE.output * jnp.eye(1)
    )

    def theirs(u: Array, y: Array) -> tuple[Array, ...]:
        # dynamax drives the step from a sample with the next sample's input.
        fields = ["filtered_means", "filtered_covariances"]
        found = extended_kalman_filter(model, y, jnp.roll(u, 1, 0), output_fields=fields)
        return found.filtered_means, found.filtered_covariances, found.marginal_loglik

    def ours(u: Array, y: Array) -> tuple[Array, ...]:
        found = eiv.filter(system, NOISE, u, y, initial=START)
        return found.x, found.x_cov, found.log_likelihood

    for name, shape in SHAPES.items():
        torque = np.broadcast_to(3 * np.sin(STEP * np.arange(shape[-1])), shape)[..., None]
        drawn = eiv.simulate(jax.random.key(0), system, NOISE, torque, initial=START)
        peer = jax.jit(theirs if len(shape) == 1 else jax.vmap(theirs))
        calls = {
            library: partial(call, drawn.u_measured, drawn.y_measured)
            for library, call in (("eivjax", ours), ("dynamax", peer))
        }
        np.testing.assert_allclose(*(call()[0] for call in calls.values()), atol=1e-3)
        times: dict[str, list[float]] = {library: [] for library in calls}
        for _ in range(ROUNDS):
            for library, call in calls.items():
                started = clock()
                jax.block_until_ready(call())
                times[library].append(1e9 * (clock() - started) / np.prod(shape))
        rows[name] = {library: round(float(np.median(runs))) for library, runs in times.items()}
    return rows


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(measure())
