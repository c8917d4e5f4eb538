"""Gaps in which the prediction runs away: an unstable pole with no output, a zero with no input."""

from types import SimpleNamespace

import jax
import numpy as np
import oracle
import pytest
import scipy.optimize
import scipy.signal
import sparse_oracle
from numpy.testing import assert_allclose
from problems import assert_close, assert_same_rows, pick

import eivjax as eiv

NOISE, LENGTH = eiv.Noise(1, 1), 420
UNSTABLE, NON_MINIMUM_PHASE = eiv.StateSpace(1.5, 1, 1, 0), eiv.StateSpace(0, 1, -2, 1)


def dense(system, variances):
    matrices = (np.asarray(getattr(system, name), float) for name in "ABCD")
    return oracle.problem(*matrices, measurement=np.diag(variances))


def assert_smoothed(found, expected, tolerance=1e-7):
    assert_same_rows(found, expected, tolerance)
    assert_close(found.log_likelihood, expected.log_likelihood, tolerance)
    assert_close(found.cost, expected.cost, tolerance)


def gappy(signal, gap=slice(60, 360), seed=0):
    data = np.random.default_rng(seed).normal(size=(2, LENGTH))
    data["uy".index(signal), gap] = np.nan
    return data


RUNAWAYS = pytest.mark.parametrize(
    ("system", "signal"), [(UNSTABLE, "y"), (NON_MINIMUM_PHASE, "u")], ids=["pole", "zero"]
)


def test_an_unstable_pole_without_its_output():
    u, y = np.zeros((2, 1100))
    y[50:250] = np.nan
    assert_allclose(eiv.smooth(UNSTABLE, NOISE, u, y).x_cov[150], 0.8)


def test_an_unstable_zero_without_its_input():
    u, y = np.zeros(200), np.ones(200)
    u[30:130] = np.nan
    estimate = eiv.smooth(NON_MINIMUM_PHASE, NOISE, u, y)
    assert_allclose([estimate.u[80, 0], estimate.u_cov[80, 0, 0]], [-1, 1 / 3])


@pytest.mark.parametrize("gap", [40, 160])
def test_three_sampled_lags_without_their_input(gap):
    A, B, C = np.eye(3, k=1) - np.eye(3), np.eye(3, 1, -2), np.eye(1, 3)
    sampled = scipy.signal.cont2discrete((A, B, C, [[0]]), 0.5)
    u = np.sin(np.arange(200) / 8)
    y = scipy.signal.dlsim(sampled, u)[1][:, 0] + np.random.default_rng(0).normal(0, 0.1, 200)
    u[30 : 30 + gap] = np.nan
    expected = sparse_oracle.smooth(oracle.problem(*sampled[:4], measurement=np.eye(2) / 100), u, y)
    noise, t = eiv.Noise(0.01, 0.01), np.arange(200) / 2
    assert_smoothed(eiv.smooth(eiv.StateSpace(*sampled[:4]), noise, u, y), expected)
    assert_smoothed(eiv.smooth(eiv.ContinuousStateSpace(A, B, C), noise, u, y, t=t), expected)


def random_problem(seed):
    """3 states, with poles and zeros on both sides of the unit circle, and one long gap.

    The gap takes the outputs, the inputs, or one of each. Draws that are ill conditioned as
    least-squares problems are passed over.
    """
    rng, k = np.random.default_rng(seed), 1 + seed % 2
    while True:
        A, B, C, D = (rng.normal(size=(i, j)) for i in (3, k) for j in (3, k))
        A *= rng.choice([0.7, 1.2, 2.5]) / np.abs(np.linalg.eigvals(A)).max()
        system, variances = eiv.StateSpace(A, B, C, rng.integers(2) * D), rng.uniform(0.1, 1, 2 * k)
        data, first = rng.normal(size=(LENGTH, 2 * k)), rng.integers(10, 60)
        channels = [np.arange(k), np.arange(k, 2 * k), [0, 2] if k > 1 else [0]][seed // 2 % 3]
        data[first : first + rng.integers(15, 350), channels] = np.nan
        u, y = np.hsplit(data, 2)
        expected = sparse_oracle.smooth(dense(system, variances), u, y)
        if max(np.abs(expected.x_cov).max(), np.abs(expected.u_cov).max()) < 300:
            return (system, eiv.Noise(variances[:k], variances[k:]), u, y), expected


@pytest.mark.parametrize("seed", range(18))
def test_random_systems_in_both_precisions(seed):
    arguments, expected = random_problem(seed)
    assert_smoothed(eiv.smooth(*arguments), expected)
    single = eiv.smooth(*jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), arguments))
    assert single.x.dtype == np.float32
    assert_smoothed(single, expected, 2e-3)


@pytest.mark.slow
def test_modes_that_no_noise_drives_and_whose_variance_underflows():
    for seed in range(400):
        rng = np.random.default_rng(seed)
        A, size = np.diag([0, 0, 1, rng.uniform(-0.9, 0.9)]), 10.0 ** rng.integers(4)
        A[:2, :2] = [[rng.uniform(0.3, 0.85), rng.normal()], [0, rng.uniform(-0.85, -0.3)]]
        if np.abs(np.diag(A)[:2] - A[3, 3]).min() < 1e-4:
            continue  # Two such poles put the start at the threshold of what float32 determines.
        system = eiv.StateSpace(A, [0, 0, 0, 1], [*rng.uniform(0.5, 2, 2), 1, 1], 0)
        variances, (u, y) = size**2 * np.array([1, 0.1]), size * rng.normal(size=(2, 600))
        y[rng.random(600) < 0.05] = np.nan
        arguments = system, eiv.Noise(*variances), u, y
        double = eiv.smooth(*arguments)  # whose variances underflow at other rows, if at all
        if seed < 3:
            assert_smoothed(double, sparse_oracle.smooth(dense(system, variances), u, y))
        assert_smoothed(eiv.smooth(*jax.tree.map(np.float32, arguments)), double, 2e-3)


@pytest.mark.parametrize("signal", "uy")
def test_a_difference_equation(signal):
    a, b = np.array([1, -2.0, 0.6, 0.1]), np.array([0.5, -2.0, 0.3, 0.2])
    form = oracle.observer_form(a.reshape(4, 1, 1), b.reshape(4, 1, 1))
    expected = sparse_oracle.smooth(oracle.problem(*form, measurement=np.eye(2)), *gappy(signal))
    assert_smoothed(eiv.smooth(eiv.DifferenceEquation(a, b), NOISE, *gappy(signal)), expected)


@pytest.mark.slow
@RUNAWAYS
@pytest.mark.parametrize("method", ["auto", "parallel"])
def test_a_batch_with_gaps_of_its_own(system, signal, method):
    u, y = np.stack([gappy(signal, slice(20, end), end) for end in (20, 70, 400)], 1)[..., None]
    batch = eiv.smooth(system, NOISE, u, y, method=method)
    for i in range(3):
        assert_smoothed(pick(batch, i), sparse_oracle.smooth(dense(system, [1, 1]), u[i], y[i]))


@RUNAWAYS
def test_resuming_inside_the_gap(system, signal):
    u, y = gappy(signal)
    whole = sparse_oracle.smooth(dense(system, [1, 1]), u, y)
    first = eiv.filter(system, NOISE, u[:300], y[:300])
    second = eiv.smooth(system, NOISE, u[300:], y[300:], initial=first.final)
    rows = {name: value[300:] for name, value in vars(whole).items() if np.ndim(value)}
    assert_same_rows(second, SimpleNamespace(**rows), 1e-7)
    assert_close(first.log_likelihood + second.log_likelihood, whole.log_likelihood, 1e-7)


@RUNAWAYS
def test_a_lag_that_reaches_the_end_of_the_gap(system, signal):
    u, y = gappy(signal)
    lagged = eiv.filter(system, NOISE, u, y, lag=6)
    for row in (356, 359, 362):
        expected = sparse_oracle.smooth(dense(system, [1, 1]), u[: row + 7], y[: row + 7])
        for name in ("x", "u", "x_cov", "u_cov"):
            assert_close(getattr(lagged, name)[row], getattr(expected, name)[row], 1e-7, name)


def test_the_filter_is_right_while_it_can_be_then_infinite_and_then_recovers():
    u, y = np.ones(1300), np.zeros(1300)
    y[:1200] = np.nan
    estimate = eiv.filter(UNSTABLE, NOISE, u, y, initial=eiv.Gaussian(0, 0))
    rows = np.arange(800)
    assert_allclose(estimate.x[:800, 0], (1.5**rows - 1) / 0.5, rtol=1e-10)
    assert_allclose(estimate.x_cov[:800, 0, 0], (2.25**rows - 1) / 1.25, rtol=1e-10)
    assert np.isinf(estimate.x_cov[900:1200]).all() and np.isfinite(estimate.x).all()
    fresh = eiv.filter(UNSTABLE, NOISE, u[1200:], y[1200:])
    assert_allclose(estimate.x[1200:], fresh.x, atol=1e-9)
    assert_allclose(estimate.x_cov[1200:], fresh.x_cov, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("seed", [0, 2, 4])
def test_padding_of_any_length_changes_no_answer(seed, dtype):
    (system, noise, u, y), expected = random_problem(seed)
    padded = (np.pad(a, ((0, 5000), (0, 0)), constant_values=np.nan) for a in (u, y))
    found = eiv.smooth(*jax.tree.map(lambda a: np.asarray(a, dtype), (system, noise, *padded)))
    rows = jax.tree.map(lambda a: np.asarray(a)[:LENGTH] if len(np.shape(a)) > 1 else a, found)
    assert_smoothed(rows, expected, 1e-7 if dtype == np.float64 else 2e-3)


@jax.jit
@jax.jacrev
def slopes_of_totals(values, u, y):
    system, noise = eiv.StateSpace(*values[:4]), eiv.Noise(*values[4:])
    return eiv.log_likelihood(system, noise, u, y), eiv.smooth(system, noise, u, y).cost


@RUNAWAYS
def test_gradients_of_the_likelihood_and_the_cost(system, signal):
    values, (u, y) = np.append(jax.tree.leaves(system), [0.7, 1.3]), gappy(signal)

    def totals(values):
        found = sparse_oracle.smooth(dense(eiv.StateSpace(*values[:4]), values[4:]), u, y)
        return np.array([found.log_likelihood, found.cost])

    expected = [(totals(values + h) - totals(values - h)) / 2e-5 for h in 1e-5 * np.eye(6)]
    assert_close(np.array(slopes_of_totals(values, u, y)), np.transpose(expected), 1e-7)


@RUNAWAYS
@pytest.mark.slow
def test_the_fit_is_at_the_maximum_of_the_definition(system, signal):
    u, y = gappy(signal)
    fit = eiv.fit_noise(system, u, y, input=0.5)

    def loss(variance):
        return -sparse_oracle.smooth(dense(system, [0.5, variance]), u, y).log_likelihood

    best = scipy.optimize.minimize_scalar(loss, bounds=(0.1, 10))
    assert fit.converged
    assert_allclose([fit.values[0], fit.log_likelihood], [best.x, -best.fun], rtol=1e-4)


def test_a_cost_that_overflows_is_not_blamed_on_singular_noise():
    with pytest.raises(ValueError, match="cost has outgrown float64"):
        eiv.smooth(UNSTABLE, eiv.Noise(0, 1), *np.ones((2, 2000)), initial=eiv.Gaussian(1, 0))
