"""Records long enough for the gains to settle, against statsmodels and against each other."""

import numpy as np
import problems
import pytest
from problems import assert_close, assert_same_estimate

import eivjax as eiv

LENGTH = 3001


def long_record(seed, gaps):
    rng = np.random.default_rng(seed)
    u, y = problems.record(rng, "outputs" if gaps == "many" else "none", LENGTH)
    if gaps == "few":
        y[1000:1010] = y[2500, 0] = np.nan
    return u, y


def statsmodels_smoother(dense, u, y):
    """The same problem as a standard model: the noises join the state, which decorrelates them."""
    smoother = pytest.importorskip("statsmodels.tsa.statespace.kalman_smoother")
    starts = pytest.importorskip("statsmodels.tsa.statespace.initialization")
    n, r, m, q = dense.sizes
    size = n + r + m + q
    noises = np.block([[dense.V, np.zeros((r + m, q))], [np.zeros((q, r + m)), dense.W]])
    model = smoother.KalmanSmoother(m, size, r + m + q, tolerance=0)
    model.bind(np.ascontiguousarray(y))
    model["design"] = np.hstack([dense.C, -dense.D, np.eye(m), dense.H])
    model["obs_intercept"] = dense.D @ u.T
    model["transition"] = np.eye(size, n) @ np.hstack([dense.A, -dense.B, 0 * dense.C.T, dense.G])
    model["state_intercept"] = np.eye(size, n) @ dense.B @ u.T
    model["selection"], model["state_cov"] = np.eye(size)[:, n:], noises
    start = starts.Initialization(size)
    mean, cov = dense.prior
    if np.isinf(cov).any():
        start.set((0, n), "diffuse")
    else:
        start.set((0, n), "known", constant=mean, stationary_cov=cov)
    start.set((n, size), "known", stationary_cov=noises)
    model.initialize(start)
    return model.smooth()


@pytest.mark.parametrize("gaps", ["none", "few", "many"])
@pytest.mark.parametrize("exact", [(), (0, 1)], ids=["noisy input", "exact input"])
@pytest.mark.parametrize("start", ["gaussian", "unknown"])
def test_agrees_with_statsmodels(start, exact, gaps):
    problem = problems.state_space(7, start, exact=exact, radius=1.1)
    u, y = problem.data = long_record(7, gaps)
    peer = statsmodels_smoother(problem.dense, u, y)
    n, r, *_ = problem.dense.sizes
    skip = peer.nobs_diffuse  # statsmodels reports only the finite part of these covariances
    for estimator, means, covs in [
        (eiv.filter, peer.filtered_state.T, peer.filtered_state_cov.T),
        (eiv.smooth, peer.smoothed_state.T, peer.smoothed_state_cov.T),
    ]:
        estimate = problems.run(estimator, problem)
        assert_close(estimate.x[skip:], means[skip:, :n])
        assert_close(estimate.u[skip:], (u - means[:, n : n + r])[skip:])
        assert_close(estimate.x_cov[skip:], covs[skip:, :n, :n])
        assert_close(estimate.u_cov[skip:], covs[skip:, n : n + r, n : n + r])
        # statsmodels counts log(2 pi) / 2 also for each sample spent on the unknown start.
        spent = n * (start == "unknown")
        assert_close(estimate.log_likelihood, peer.llf + spent * np.log(2 * np.pi) / 2)
    assert_close(estimate.x, peer.smoothed_state.T[:, :n])


@pytest.mark.parametrize("size", [0.4, 1.0])
def test_cholesky_recursion_equals_the_kalman_filter(size):
    model, (u, y) = problems.difference_equation(8, size=size).model, long_record(8, "none")
    assert_same_estimate(eiv.filter(*model, u, y, method="cholesky"), eiv.filter(*model, u, y))


def test_cholesky_recursion_says_why_it_cannot():
    (equation, noise), (u, y) = problems.difference_equation(8).model, long_record(8, "few")
    with pytest.raises(ValueError, match="needs a complete record"):
        eiv.filter(equation, noise, u, y, method="cholesky")
    with pytest.raises(ValueError, match="needs a DifferenceEquation"):
        eiv.filter(equation.to_state_space(), noise, u, y, method="cholesky")
    with pytest.raises(ValueError, match="is a filter"):
        eiv.smooth(equation, noise, u, y, method="cholesky")
    eye = np.eye(2)
    slow = equation.replace(a=np.stack([eye, -2 * eye, eye]), b=1e-6 * equation.b)
    with pytest.raises(ValueError, match="would lose digits in float64"):
        eiv.filter(slow, noise, *long_record(8, "none"), method="cholesky")


def test_filter_settles_on_the_steady_state():
    problem = problems.state_space(7)
    problem.data = long_record(9, "none")
    exact, settled = problems.run(eiv.filter, problem), eiv.steady_state(*problem.model)
    for name in ("u_cov", "y_cov", "x_cov"):
        assert_close(getattr(exact, name)[-1], getattr(settled, name))
    steady = problems.run(eiv.filter, problem, steady=True, covariances=False)
    assert steady.u_cov is None
    assert_close(steady.u[500:], exact.u[500:])
    assert np.abs(steady.u[0] - exact.u[0]).max() > 1e-3


@pytest.mark.parametrize("gaps", ["none", "many"])
@pytest.mark.parametrize("pole", [0.1, 0.6, 1.0])
def test_an_unobservable_state_in_an_oblique_basis_changes_no_output(pole, gaps):
    """Rounding must not come to reveal it, however fast it decays."""
    problem = problems.state_space(7, "unknown")
    problem.data, (system, noise) = long_record(7, gaps), problem.model
    A, B, C, G = (np.array(getattr(system, name)) for name in "ABCG")
    A[0, 0], A[1:, 0], C[:, 0] = pole, 0, 0
    problem.model = system.replace(A=A, C=C), noise
    plain = problems.run(eiv.smooth, problem)

    Q = np.linalg.qr(np.random.default_rng(0).normal(size=A.shape))[0]
    problem.model = system.replace(A=Q @ A @ Q.T, B=Q @ B, C=C @ Q.T, G=Q @ G), noise
    oblique = problems.run(eiv.smooth, problem)
    for name in ("u", "y", "u_cov", "y_cov", "log_likelihood"):
        assert_close(getattr(oblique, name), getattr(plain, name), name=name)
    # The state is undetermined until the system has damped it down to the rounding.
    assert np.isinf(oblique.x_cov[pole ** np.arange(LENGTH) > 1e-9, 0, 0]).all()


@pytest.mark.parametrize("gaps", ["none", "the same", "different"])
def test_a_batch_equals_its_records_one_by_one(gaps):
    problem = problems.state_space(7, "unknown")
    u, y = np.stack(
        [long_record(seed, "none" if gaps == "none" else "few") for seed in range(3)], 1
    )
    if gaps == "different":
        u[1, 700] = np.nan
    problem.data = u, y
    batch = problems.run(eiv.smooth, problem)
    for index in range(3):
        problem.data = u[index], y[index]
        assert_same_estimate(problems.pick(batch, index), problems.run(eiv.smooth, problem))


@pytest.mark.parametrize("gaps", ["none", "few"])
def test_settled_gains_change_no_digit_that_counts(gaps):
    """Noise given for each sample switches off every shortcut."""
    problem = problems.state_space(7, "unknown")
    problem.data, (system, noise) = long_record(7, gaps), problem.model
    settled = problems.run(eiv.smooth, problem)
    problem.model = system, noise.replace(output=np.tile(noise.output, (LENGTH, 1, 1)))
    assert_same_estimate(settled, problems.run(eiv.smooth, problem), 1e-12)
