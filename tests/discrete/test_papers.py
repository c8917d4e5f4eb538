"""The published figures of the two discrete-time papers."""

import jax
import numpy as np
import pytest

import eivjax as eiv

# Diversi, Guidorzi, Soverini, Optimal errors-in-variables filtering in the MIMO case, section 6.
P_U = [[0.0592, 0.0440], [0.0440, 0.0602]]
P_Y = [[0.2012, 0.1798], [0.1798, 0.2934]]


@pytest.fixture(scope="module")
def mimo():
    system = eiv.DifferenceEquation(
        a=[np.eye(2), [[-0.4, 1], [-0.2, 0]], [[0.3, 0.2], [0.1, -0.4]]],
        b=[np.diag([1.2, 0.8]), [[0, 0.8], [0.5, -1]], [[-0.1, 1], [0.5, 0.5]]],
    )
    Vu, Vy, Vyu = [[0.12, 0.15], [0.15, 0.25]], [[1.3, 1.5], [1.5, 2.1]], [[0.3, 0.5], [0.4, 0.7]]
    return system, eiv.Noise(Vu, Vy, Vyu)


def test_mimo_limit_covariances_to_four_decimals(mimo):
    settled = eiv.steady_state(*mimo)
    np.testing.assert_allclose(settled.u_cov, P_U, atol=5e-5)
    np.testing.assert_allclose(settled.y_cov, P_Y, atol=5e-5)


def test_mimo_experiment_of_200_runs(mimo):
    u = np.random.default_rng(0).choice([-1.0, 1.0], (200, 2000, 2))
    runs = eiv.simulate(jax.random.key(0), *mimo, u)
    estimate = eiv.filter(*mimo, runs.u_measured, runs.y_measured)
    for name, printed in (("u", P_U), ("y", P_Y)):
        np.testing.assert_allclose(getattr(estimate, f"{name}_cov")[0, -1], printed, atol=5e-5)
        errors = np.asarray(getattr(estimate, name) - getattr(runs, name))[:, 50:]
        each = np.einsum("nti,ntj->nij", errors, errors) / errors.shape[1]
        assert (np.abs(each.mean(0) - printed) < 4 * each.std(0) / np.sqrt(200)).all()


def test_mimo_smoother_in_mid_record(mimo):
    estimate = eiv.smooth(*mimo, *np.zeros((2, 2001, 2)))
    expected_u = [[0.03917, 0.02440], [0.02440, 0.03638]]
    expected_y = [[0.13568, 0.09752], [0.09752, 0.17200]]
    np.testing.assert_allclose(estimate.u_cov[1000], expected_u, atol=5e-6)
    np.testing.assert_allclose(estimate.y_cov[1000], expected_y, atol=5e-6)


@pytest.mark.parametrize(
    ("estimator", "expected"),
    [(eiv.smooth, [60.4150, 27.3608, 12.6392]), (eiv.filter, [63.7634, 32.5645, 14.3205])],
)
def test_expected_squared_errors_of_table_1(estimator, expected):
    """Markovsky, De Moor, Linear dynamic filtering with noisy input and output, section 5."""
    system = eiv.StateSpace([[0.6, -0.45], [1, 0]], [1, 0], [0.48429, -0.45739], 0.5381)
    data = np.zeros((2, 100))
    estimate = estimator(system, eiv.Noise(0.4, 0.4), *data, initial=eiv.Gaussian(0, 0))
    found = [np.einsum("tii->", cov) for cov in (estimate.x_cov, estimate.u_cov, estimate.y_cov)]
    np.testing.assert_allclose(found, expected, atol=5e-5)
