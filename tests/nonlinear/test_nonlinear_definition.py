"""The smoother is the least-squares solution, and the filter is the extended one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from nonlinear_cases import PENDULUM, least_squares, record, run, textbook_filter

import eivjax as eiv

START = eiv.Gaussian([0.5, 0.0], 0.25)
NOISE = eiv.Noise(0.09, 0.0025, disturbance=1e-4)


def test_the_smoother_has_the_published_values():
    system = eiv.Nonlinear(lambda x, u, _: x / 2 + jnp.sin(u), lambda x, u, _: x + x**3 / 10)
    found = eiv.smooth(system, eiv.Noise(1, 1), [1, 0, -1], [1, 2, 0], initial=eiv.Gaussian([0], 1))
    np.testing.assert_allclose(found.x[:, 0], [0.660123, 1.267390, 0.321207], atol=1e-6)
    np.testing.assert_allclose(found.u[:, 0], [1.214881, -0.317811, -1], atol=1e-6)
    np.testing.assert_allclose(found.u_cov[:, 0, 0], [0.816043, 0.520418, 1], atol=1e-6)
    np.testing.assert_allclose(found.cost, 1.064920, atol=1e-6)


@pytest.mark.parametrize("seed", range(2))
def test_the_filter_is_the_extended_filter_on_state_and_input(seed):
    u, y = record(PENDULUM, [1.0, 0], 20, (0.3, 0.05), seed)
    found = eiv.filter(PENDULUM, NOISE, u, y, initial=START)
    blocks = 0.09 * np.eye(1), 0.0025 * np.eye(1), 1e-4 * np.eye(2)
    means, total = textbook_filter(PENDULUM, *blocks, u, y, [0.5, 0], 0.25 * np.eye(2))
    np.testing.assert_allclose(np.hstack([found.x, found.u]), means, atol=1e-10)
    np.testing.assert_allclose(found.log_likelihood, total, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_the_smoother_agrees_with_a_general_solver_across_gaps(seed):
    u, y = record(PENDULUM, [1.0, 0], 20, (0.3, 0.05), seed)
    y[7:10], u[12] = np.nan, np.nan if seed else u[12]
    found = eiv.smooth(PENDULUM, NOISE, u, y, initial=START)
    guess = np.concatenate([found.x[0], found.u.ravel(), found.d.ravel()]) + 0.01
    expected = least_squares(PENDULUM, (0.3, 0.05, 0.01), u, y, np.array([0.5, 0]), 0.5, guess)
    for name in ("x", "u", "y", "cost"):
        np.testing.assert_allclose(getattr(found, name), expected[name], atol=1e-5, err_msg=name)
    np.testing.assert_allclose(found.u_cov[:, 0, 0], expected["u_var"], rtol=1e-3)


def test_the_filter_with_an_exact_input_is_that_of_dynamax():
    peer = pytest.importorskip("dynamax.nonlinear_gaussian_ssm")
    u, y = record(PENDULUM, [1.0, 0], 50, (0, 0.05))
    u = np.ones_like(u)  # dynamax's releases differ in which sample's input drives a step
    f, h = (
        lambda x, u, function=function: function(x, u, PENDULUM.params)
        for function in (PENDULUM.f, PENDULUM.h)
    )
    model = peer.ParamsNLGSSM(
        START.mean, 0.25 * jnp.eye(2), f, 1e-4 * jnp.eye(2), h, 0.0025 * jnp.eye(1)
    )
    expected = peer.extended_kalman_filter(model, jnp.asarray(y), inputs=jnp.asarray(u))
    found = eiv.filter(PENDULUM, NOISE.replace(input=0), u, y, initial=START)
    # dynamax adds 1e-9 to each innovation's variance.
    np.testing.assert_allclose(found.x, expected.filtered_means, atol=1e-5)
    np.testing.assert_allclose(found.x_cov, expected.filtered_covariances, atol=1e-6)
    np.testing.assert_allclose(
        found.log_likelihood, np.ravel(expected.marginal_loglik)[-1], rtol=1e-5
    )


@pytest.mark.slow
def test_a_chaotic_system_is_followed_over_a_long_record():
    def lorenz(x, u, _):
        rates = [10 * (x[1] - x[0]) + u[0], x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]
        return x + 0.01 * jnp.array(rates)

    system, rng = eiv.Nonlinear(lorenz, lambda x, u, _: x[:1]), np.random.default_rng(0)
    true_u = rng.normal(size=(10_000, 1))
    x, true_y = run(system, [1, 1, 20], true_u)
    u, y = (signal + rng.normal(size=signal.shape) for signal in (true_u, true_y))
    found = eiv.smooth(system, eiv.Noise(1, 1), u, y, initial=eiv.Gaussian([0, 0, 20], 4))
    following = jax.vmap(lorenz, (0, 0, None))(found.x, found.u, None)
    np.testing.assert_allclose(following[:-1], found.x[1:], atol=1e-10)
    errors = (found.x - x) / np.sqrt(np.diagonal(found.x_cov, axis1=1, axis2=2))
    assert 0.8 < errors.std() < 1.2
    assert abs(found.cost - 10_000) < 4 * np.sqrt(20_000)


def _awkward_reading(x, u, kind):
    return jnp.stack([jnp.arctan(x), jnp.exp(x), x**2, jnp.abs(x) + x / 2])[kind]


def _constant(x, u, kind):
    return x


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "guess", "variance", "reading", "expected", "tolerance"),
    [
        (0, 1.5, np.inf, 0.1, np.tan(0.1), 1e-6),  # full steps overshoot more and more
        (1, -2.0, np.inf, 1.0, 0.0, 1e-6),  # the first step is far too long
        (2, 1.0, 1.0, -2.0, None, 1e-5),  # (x - 1)^2 + (x^2 + 2)^2: full steps oscillate
        (3, 0.05, 1.0, -0.1, 0.0, 0.2),  # the minimum is at the kink
    ],
)
def test_damping_reaches_minima_that_full_steps_miss(
    kind, guess, variance, reading, expected, tolerance
):
    system, start = (
        eiv.Nonlinear(_constant, _awkward_reading, np.array(kind)),
        eiv.Gaussian([guess], variance),
    )
    if kind == 2:
        expected = next(root.real for root in np.roots([4, 0, 10, -2]) if abs(root.imag) < 1e-9)
    found = eiv.smooth(system, eiv.Noise(0, 1.0), None, [reading], initial=start)
    np.testing.assert_allclose(found.x[:, 0], expected, atol=tolerance)


@pytest.mark.slow
def test_a_smoother_that_cannot_settle_says_so():
    system = eiv.Nonlinear(_constant, _awkward_reading, np.array(3))
    with pytest.raises(ValueError, match="has not converged.*kinks"):
        eiv.smooth(system, eiv.Noise(0, 1.0), None, [-9.0], initial=eiv.Gaussian([1.0], 1.0))
