"""Derivatives through a nonlinear system agree with finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from nonlinear_cases import PENDULUM, record

import eivjax as eiv

pytestmark = pytest.mark.slow
U, Y = record(PENDULUM, [1.0, 0], 15, (0.3, 0.05))


def _assert_gradient(function, point, transform=lambda function: function):
    steps = 1e-4 * np.diag(point)
    expected = [
        (function(point + step) - function(point - step)) / (2 * step.sum()) for step in steps
    ]
    np.testing.assert_allclose(transform(jax.grad(function))(point), expected, rtol=2e-4)


def test_the_smoother_by_params_noise_prior_and_data():
    def loss(values):
        gravity, variance, angle, shift = values
        system, start = (
            PENDULUM.replace(params={"gravity": gravity}),
            eiv.Gaussian(jnp.array([angle, 0]), 0.25),
        )
        found = eiv.smooth(system, eiv.Noise(variance, 0.0025), U + shift, Y, initial=start)
        return jnp.sum(found.x**2) + jnp.sum(found.u) + jnp.sum(found.x_cov) + found.cost

    _assert_gradient(loss, np.array([9.0, 0.09, 0.5, 0.1]))


def test_the_likelihood_of_a_continuous_system():
    def rates(x, u, gravity):
        return jnp.array([x[1], jnp.sin(u[0]) - gravity * jnp.sin(x[0])])

    def likelihood(values):
        system = eiv.ContinuousNonlinear(rates, PENDULUM.h, values[0])
        noise, start = eiv.Noise(0.09, 0.0025, disturbance=values[1]), eiv.Gaussian([0.5, 0], 0.25)
        return eiv.log_likelihood(system, noise, U, Y, initial=start, t=0.05 * np.arange(15) ** 1.1)

    _assert_gradient(likelihood, np.array([9.0, 0.01]), jax.jit)
