"""The flow of a continuous system is accurate, or is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg

import eivjax as eiv
from eivjax.nonlinear.integration import integrate


def _oscillator(damping, x, u, share):
    return jnp.array([x[1], damping * (1 - x[0] ** 2) * x[1] - x[0] + u[0] * share])


def _linear(A, x, u, share):
    return A @ x


flow = jax.jit(integrate, static_argnums=0)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-7), (np.float32, 1e-4)])
def test_a_long_interval_of_van_der_pols_oscillator(dtype, tolerance):
    def exact(start):
        def rates(t, x):
            return [x[1], 3 * (1 - x[0] ** 2) * x[1] - x[0] + t / 5]

        return scipy.integrate.solve_ivp(rates, (0, 5), start, "DOP853", rtol=1e-13, atol=1e-13).y[
            :, -1
        ]

    start, step = np.array([2.0, 0]), np.array([1e-5, 0])
    arguments = (np.asarray(a, dtype) for a in (3, start, [1], np.zeros((0, 0)), 5))
    found = flow(_oscillator, *arguments)
    np.testing.assert_allclose(found.state, exact(start), rtol=tolerance)
    slope = (exact(start + step) - exact(start - step)) / 2e-5
    np.testing.assert_allclose(found.jacobian[:, 0], slope, rtol=100 * tolerance)


@pytest.mark.parametrize("A", [np.eye(4, k=1), np.diag([-200.0, -1, 0, 1]) + np.eye(4, k=1)])
def test_the_jacobian_and_the_covariance_of_a_system_at_rest(A):
    density = np.diag([0, 0, 0, 1.0])
    found = flow(_linear, A, np.zeros(4), np.zeros(0), density, 1.0)
    np.testing.assert_allclose(found.jacobian, scipy.linalg.expm(A), atol=1e-9)
    W = scipy.integrate.quad_vec(
        lambda s: scipy.linalg.expm(A * s) @ density @ scipy.linalg.expm(A * s).T, 0, 1
    )[0]
    np.testing.assert_allclose(found.covariance, W, rtol=1e-6)


@pytest.mark.slow
def test_a_stiff_system_is_refused():
    system = eiv.ContinuousNonlinear(lambda x, u, _: -1e7 * (x - jnp.sin(u)), lambda x, u, _: x)
    with pytest.raises(ValueError, match="interval before sample 1.*too stiff"):
        eiv.filter(system, eiv.Noise(1, 1), [1, 1], [0, 0], initial=eiv.Gaussian([0], 1), t=[0, 1])
