"""The fits of nonlinear systems, on simulated and on measured records."""

import jax
import jax.numpy as jnp
import navigation
import numpy as np
import pytest
import scipy.optimize
from nonlinear_cases import as_nonlinear

import eivjax as eiv

pytestmark = pytest.mark.slow
CHARGES = np.linspace(0, 1, 11)
VOLTAGES = np.array([3.0, 3.45, 3.55, 3.62, 3.67, 3.73, 3.82, 3.91, 3.99, 4.08, 4.2])


def _charging(x, current, p):
    decay = jnp.exp(-1 / p["tau"])
    return jnp.array([x[0] - current[0] / 7200, decay * x[1] + (1 - decay) * p["R1"] * current[0]])


def _voltage(x, current, p):
    return jnp.interp(x[0], CHARGES, VOLTAGES) - x[1] - p["R0"] * current[0]


def test_a_battery_has_its_parameters_and_its_charge_within_their_error_bars():
    truth, rng = {"R0": 0.05, "R1": 0.03, "tau": 40.0}, np.random.default_rng(0)
    current = np.repeat(rng.uniform(-1, 4.5, 60), 50)
    noise = eiv.Noise(0.02**2, 0.002**2, input_terms=[eiv.Offset(0.1**2)])
    battery, full = eiv.Nonlinear(_charging, _voltage, truth), eiv.Gaussian([0.95, 0], 0)
    run = eiv.simulate(jax.random.key(0), battery, noise, current, initial=full)
    u, y, start = run.u_measured, run.y_measured, eiv.Gaussian([0.92, 0], [0.05**2, 0.01**2])

    guess = jax.tree.map(eiv.positive, {"R0": 0.03, "R1": 0.05, "tau": 20.0})
    fit = eiv.fit(
        lambda p: (battery.replace(params=p), noise, start), guess, u, y, objective="cost"
    )
    assert fit.converged and fit.identifiable
    for name, value in truth.items():
        assert abs(fit.params[name] - value) < 3 * fit.stderr[name] < 0.1 * value, name
    found = fit.smooth(u, y)
    assert (abs(found.x[:, 0] - run.x[:, 0]) < 3.5 * found.x_cov[:, 0, 0] ** 0.5).all()
    assert abs(found.u_bias[0, 0] - run.u_bias[0, 0]) < 3 * found.u_bias_cov[0, 0, 0] ** 0.5


def test_the_cost_of_a_static_curve_gives_orthogonal_distance_regression():
    rng, true_u = np.random.default_rng(0), np.linspace(0, 2, 40)
    u, y = true_u + 0.05 * rng.normal(size=40), 2 * np.exp(0.8 * true_u) + 0.1 * rng.normal(size=40)

    def build(p):  # h closes over the parameters, as users write it
        curve = eiv.Nonlinear(lambda x, u, _: x, lambda x, u, _: p[0] * jnp.exp(p[1] * u))
        return curve, eiv.Noise(0.05**2, 0.1**2), eiv.Gaussian(np.zeros(0), np.zeros(0))

    def distances(z):
        return np.append((z[2:] - u) / 0.05, (z[0] * np.exp(z[1] * z[2:]) - y) / 0.1)

    fit = eiv.fit(build, np.array([1.5, 1.0]), u, y, objective="cost")
    expected = scipy.optimize.least_squares(distances, [1.5, 1, *u], xtol=1e-14, ftol=1e-14)
    errors = np.sqrt(np.diag(np.linalg.inv(expected.jac.T @ expected.jac))[:2] * expected.cost / 20)
    np.testing.assert_allclose(fit.params, expected.x[:2], atol=0.01 * errors.min())
    np.testing.assert_allclose(fit.stderr, errors, rtol=0.1)


def test_linear_functions_give_the_linear_fit_and_its_warning():
    system, start = eiv.StateSpace(0.8, 1, 1, 0.5), eiv.Gaussian([0], 1)
    run = eiv.simulate(jax.random.key(0), system, eiv.Noise(0.2, 0.1), np.sin(np.arange(300)))
    u, y = run.u_measured, run.y_measured

    def linear(p):
        return system.replace(A=p["pole"]), eiv.Noise(p["variance"], 0.1), start

    def nonlinear(p):
        return as_nonlinear(linear(p)[0]), *linear(p)[1:]

    fits = []
    for build in (linear, nonlinear):
        with pytest.warns(UserWarning, match="biased"):
            fits.append(eiv.fit(build, {"pole": 0.5, "variance": eiv.positive(1.0)}, u, y))
    np.testing.assert_allclose(fits[1].values, fits[0].values, rtol=1e-5)
    np.testing.assert_allclose(fits[1].errors, fits[0].errors, rtol=1e-3)
    assert isinstance(fits[1].system, eiv.Nonlinear)


def test_navigation_with_the_noise_learned(data_folder):
    u, y, start, data = navigation.load(data_folder)

    def build(std):
        noise = eiv.Noise(jnp.repeat(std[:2] ** 2, 3), std[2] ** 2, input_terms=navigation.OFFSETS)
        return navigation.NAVIGATOR, noise, start

    fit = eiv.fit(build, eiv.positive([0.01, 0.1, 0.003]), u, y, progress=False)
    np.testing.assert_allclose(fit.params, [0.0057, 0.061, 0.00175], rtol=0.1)
    found = eiv.smooth(navigation.NAVIGATOR, fit.noise, u, y, initial=start)
    assert fit.converged
    assert (np.array(navigation.errors(found.x, y, data)) < [0.7, 0.25, 1.5]).all()
