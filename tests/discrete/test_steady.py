"""The time-invariant filter and smoother, against the printed recursions and the exact ones."""

import jax
import numpy as np
import oracle
import problems
import pytest
import scipy.linalg
import scipy.signal
from problems import assert_close

import eivjax as eiv

LENGTH = 200
EXACT = [(), (0,), (0, 1), (2,), (2, 3)]


def long_problem(seed, start="gaussian", **options):
    problem = problems.state_space(seed, start, **options)
    problem.data = problems.record(np.random.default_rng(seed), length=LENGTH)
    return problem


def scipy_filter(system, noise):
    """P, the innovation covariance and the predictor gain, from eqs. 4 and 17 and Note 6."""
    A, B, C, D, G, H = (np.asarray(getattr(system, name)) for name in "ABCDGH")
    V = np.block([[noise.input, noise.cross.T], [noise.cross, noise.output]])
    mix = np.block([[-B, np.zeros((3, 2)), G], [-D, np.eye(2), H]])
    W = mix @ scipy.linalg.block_diag(V, noise.disturbance) @ mix.T
    P = scipy.linalg.solve_discrete_are(A.T, C.T, W[:3, :3], W[3:, 3:], s=W[:3, 3:])
    innovation_cov = C @ P @ C.T + W[3:, 3:]
    return P, innovation_cov, (A @ P @ C.T + W[:3, 3:]) @ np.linalg.inv(innovation_cov)


@pytest.mark.parametrize("exact", EXACT)
@pytest.mark.parametrize("radius", [0.9, 1.3])
def test_steady_state_is_the_fixed_point_of_the_dense_filter(exact, radius):
    problem = problems.state_space(1, exact=exact, radius=radius)
    settled, (P, innovation_cov, K) = eiv.steady_state(*problem.model), scipy_filter(*problem.model)
    assert_close(settled.predicted_cov, P)
    assert_close(settled.innovation_cov, innovation_cov)
    assert_close(settled.predictor_gain, K)
    system, noise = problem.model
    assert_close(settled.filter_gain @ innovation_cov, P @ system.C.T)
    dense = oracle.problem(
        *(getattr(system, name) for name in "ABCDGH"),
        measurement=np.block([[noise.input, noise.cross.T], [noise.cross, noise.output]]),
        disturbance=noise.disturbance,
        prior=(np.zeros(3), P),
    )
    expected = oracle.smooth(dense, *np.zeros((2, 3, 2)))
    for name in ("u_cov", "y_cov", "x_cov"):
        assert_close(getattr(settled, name), getattr(expected, name)[-1], name=name)


@pytest.mark.parametrize("start", ["gaussian", "unknown"])
def test_steady_filter_is_the_system_of_the_steady_state(start):
    problem = long_problem(2, start)
    settled = eiv.steady_state(*problem.model)
    estimate = problems.run(eiv.filter, problem, steady=True)
    matrices = (np.asarray(getattr(settled.system, name)) for name in "ABCD")
    _, outputs, _ = scipy.signal.dlsim(
        (*matrices, 1), np.hstack(problem.data), x0=np.asarray(problem.initial.mean)
    )
    assert_close(np.hstack([estimate.u, estimate.y, estimate.x]), outputs)
    assert_close(estimate.x_cov, np.broadcast_to(settled.x_cov, (LENGTH, 3, 3)))


def test_steady_filter_widens_in_a_gap_and_resumes_inside_it():
    problem = long_problem(3)
    u, y = (np.vstack([signal, signal]) for signal in problem.data)
    y[LENGTH - 2 : LENGTH + 2] = u[50, 0] = np.nan
    first = eiv.filter(*problem.model, u[:LENGTH], y[:LENGTH], initial=problem.initial, steady=True)
    second = eiv.filter(*problem.model, u[LENGTH:], y[LENGTH:], initial=first.final, steady=True)
    prior = eiv.Gaussian(problem.initial.mean, scipy_filter(*problem.model)[0])
    expected = eiv.smooth(*problem.model, u, y, initial=prior)  # shares the filter's innovations
    assert_close(np.vstack([first.innovations, second.innovations]), expected.innovations)
    assert np.trace(second.x_cov[0]) > 1.1 * np.trace(second.x_cov[-1])


def test_steady_smoother_is_the_printed_recursion():
    A, B, C = np.array([[0.6, -0.45], [1, 0]]), np.array([[1.0], [0]]), np.array([[0.48, -0.46]])
    Vu, Vy, x = 0.4, 0.3, np.array([1.0, -2])
    u, y = np.random.default_rng(0).normal(size=(2, 30, 1))
    estimate = eiv.smooth(
        eiv.StateSpace(A, B, C), eiv.Noise(Vu, Vy), u, y, initial=eiv.Gaussian(x, 0), steady=True
    )
    P = scipy.linalg.solve_discrete_are(A, B, C.T @ C / Vy, 1 / Vu)  # eq. 14
    N, s = np.linalg.inv(B.T @ P @ B + 1 / Vu), np.zeros((31, 2))
    for t in reversed(range(30)):  # eq. 13
        s[t] = A.T @ (s[t + 1] - P @ B @ N @ (B.T @ s[t + 1] - u[t] / Vu)) - C.T @ y[t] / Vy
    for t in range(30):  # eq. 11
        true_u = -N @ (B.T @ P @ A @ x + B.T @ s[t + 1] - u[t] / Vu)
        found = np.r_[estimate.u[t], estimate.y[t], estimate.x[t]]
        assert_close(found, np.r_[true_u, C @ x, x])
        x = A @ x + B @ true_u


@pytest.mark.slow
@pytest.mark.parametrize("start", problems.STARTS)
@pytest.mark.parametrize("exact", EXACT)
def test_steady_smoother_is_the_exact_one_of_a_record_continued_with_zeros(start, exact):
    problem = long_problem(4, start, exact=exact, radius=1.1)
    steady = problems.run(eiv.smooth, problem, steady=True)
    problem.data = [np.pad(signal, [(0, LENGTH), (0, 0)]) for signal in problem.data]
    padded = problems.run(eiv.smooth, problem)
    for name in "uyxd":
        assert_close(getattr(steady, name), getattr(padded, name)[:LENGTH], name=name)
        assert_close(getattr(steady, f"{name}_cov")[0], getattr(padded, f"{name}_cov")[LENGTH])


@pytest.mark.slow
def test_steady_smoother_is_the_exact_one_away_from_the_end():
    problem = long_problem(5, "unknown")
    steady = problems.run(eiv.smooth, problem, steady=True)
    problem.data = [np.vstack([signal, np.full_like(signal, np.nan)]) for signal in problem.data]
    exact = problems.run(eiv.smooth, problem)
    assert_close(steady.u[:100], exact.u[:100])
    assert np.abs(steady.u[-1] - exact.u[LENGTH - 1]).max() > 1e-3


def test_steady_smoother_refuses_a_gap():
    problem = long_problem(6)
    problem.data[1][7, 0] = np.nan
    with pytest.raises(ValueError, match="needs a complete record"):
        problems.run(eiv.smooth, problem, steady=True)


def test_no_steady_state_under_jit_spares_the_other_models():
    def settle(C):
        return eiv.steady_state(eiv.StateSpace(2.0, 1.0, C), eiv.Noise(1.0, 1.0))

    settled = jax.jit(jax.vmap(settle))(np.array([0.0, 1.0]))
    assert settled.ok.tolist() == [False, True]
    assert_close(settled.predicted_cov.ravel(), [np.nan, 2 + 5**0.5])


def test_float32_keeps_a_small_error_beside_a_large_input_noise(float32):
    """With y = x + 2 u measured precisely, the state's error variance is Vy / 3."""
    settled = eiv.steady_state(eiv.StateSpace(0, 1, 1, 2), eiv.Noise(1e3, 1e-6))
    np.testing.assert_allclose(settled.predicted_cov, 1e-6 / 3, rtol=1e-3)
