"""Continuous systems with Noise, measured at time stamps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from numpy.testing import assert_allclose

import eivjax as eiv

T = 10
UNEVEN = np.array([0, 0.3, 0.35, 1, 1, 1.4, 2.9, 3, 3.2, 3.9])  # one stamp repeats
EVEN = 0.4 * np.arange(T)
PRIOR = eiv.Gaussian([1, -1], [[2, 0.5], [0.5, 1]])


def random_case(seed):
    """2 states, inputs and outputs, one disturbance, correlated noise, and gaps in u and y."""
    rng = np.random.default_rng(seed)
    A, B, C, D = rng.normal(size=(4, 2, 2))
    system = eiv.ContinuousStateSpace(A - np.eye(2), B, C, D, rng.normal(size=(2, 1)))
    V = np.cov(rng.normal(size=(4, 12)))
    u, y = rng.normal(size=(2, T, 2))
    u[2, 0] = y[5] = y[7, 1] = np.nan
    return system, eiv.Noise(V[:2, :2], V[2:, 2:], V[2:, :2], 0.7), u, y


def integrals(A, B, density, step):
    """F, the response to a held input and to a unit ramp, and the covariance, by quadrature."""
    nodes, shares = np.polynomial.legendre.leggauss(30)
    age, shares = (nodes + 1) / 2, shares * step / 2
    F = scipy.linalg.expm(A * step * age[:, None, None])
    integrands = F @ B, F @ B * (1 - age[:, None, None]), F @ density @ F.mT
    return scipy.linalg.expm(A * step), *(np.tensordot(shares, M, 1) for M in integrands)


def dense_solution(system, noise, u, y, t, hold):
    """Generalised least squares in the true inputs; x[0] and the increments are random."""
    system, noise, prior = jax.tree.map(np.asarray, (system, noise, PRIOR))
    A, B, C, D, G = (np.broadcast_to(M, (T, *M.shape[-2:])) for M in jax.tree.leaves(system))
    inputs, draws = np.split(np.eye(4 * T).reshape(2 * T, 2, 4 * T), 2)
    x, spreads = [draws[0]], [np.zeros((2 * T, 2 * T)), prior.cov]
    for k, step in enumerate(np.diff(t)):
        F, held, ramp, W = integrals(A[k], B[k], G[k] @ G[k].T * float(noise.disturbance), step)
        rise = (inputs[k + 1] - inputs[k]) * (hold == "first")
        x.append(F @ x[-1] + held @ inputs[k] + ramp @ rise + draws[k + 1])
        spreads.append(W)
    data = np.hstack([u, y]).ravel()
    seen = ~np.isnan(data)
    design = np.hstack([inputs, C @ x + D @ inputs]).reshape(4 * T, -1)[seen]
    V = np.block([[noise.input, noise.cross.T], [noise.cross, noise.output]])
    mean, cov = prior.mean @ draws[0], scipy.linalg.block_diag(*spreads)
    weight = np.linalg.inv(design @ cov @ design.T + np.kron(np.eye(T), V)[seen][:, seen])
    free, residual = design[:, : 2 * T], data[seen] - design @ mean
    best = np.linalg.solve(free.T @ weight @ free, free.T @ weight @ residual)
    residual = residual - free @ best
    unknowns = mean + np.pad(best, (0, 2 * T)) + cov @ design.T @ weight @ residual
    volume = np.linalg.slogdet(free.T @ weight @ free)[1] - np.linalg.slogdet(weight)[1]
    misfit = residual @ weight @ residual + (seen.sum() - 2 * T) * np.log(2 * np.pi)
    return x @ unknowns, inputs @ unknowns, -(misfit + volume) / 2


def assert_dense(system, noise, u, y, t, hold):
    estimate = eiv.smooth(system, noise, u, y, t=t, hold=hold, initial=PRIOR)
    found = estimate.x, estimate.u, estimate.log_likelihood
    for value, expected in zip(found, dense_solution(system, noise, u, y, t, hold), strict=True):
        assert_allclose(value, expected, atol=1e-8)


@pytest.mark.parametrize(("t", "hold"), [(UNEVEN, "zero"), (UNEVEN, "first"), (EVEN, "first")])
def test_the_smoother_is_the_dense_solution_with_gaps_in_both_signals(t, hold):
    for seed in range(5):
        assert_dense(*random_case(seed), t, hold)


def test_a_time_varying_model_holds_entry_k_until_the_next_sample_and_resumes():
    system, noise, u, y = random_case(5)
    A = system.A * np.linspace(0.5, 2, T)[:, None, None]
    assert_dense(system.replace(A=A), noise, u, y, EVEN, "zero")
    state = PRIOR
    for rows in (slice(5), slice(5, T)):
        part = system.replace(A=A[rows]), noise, u[rows], y[rows]
        estimate = eiv.filter(*part, t=EVEN[rows], initial=state)
        state = estimate.final
    expected = dense_solution(system.replace(A=A), noise, u, y, EVEN, "zero")[0]
    assert_allclose(estimate.x[-1], expected[-1], atol=1e-8)


def test_resuming_equals_one_pass():
    system, noise, u, y = random_case(6)
    t, options = 1.7e9 + UNEVEN, {"hold": "first"}
    whole = eiv.filter(system, noise, u, y, t=t, **options)
    first = eiv.filter(system, noise, u[:5], y[:5], t=t[:5], **options)
    second = eiv.filter(system, noise, u[5:], y[5:], t=t[5:], initial=first.final, **options)
    assert_allclose(np.vstack([first.x, second.x]), whole.x, atol=1e-9)
    assert_allclose(first.log_likelihood + second.log_likelihood, whole.log_likelihood)


def test_steps_with_a_lag_are_the_dense_solution_of_the_samples_so_far():
    system, noise, u, y = random_case(12)
    state = eiv.start(system, noise, PRIOR, lag=2, t=UNEVEN[0])
    for k in range(T):
        state, row = eiv.step(system, noise, state, u[k], y[k], t=UNEVEN[k], hold="first")
        if k >= 4:  # by then the outputs have revealed the missing input
            so_far = np.where(np.arange(T)[:, None] <= k, y, np.nan)
            x, true_u, _ = dense_solution(system, noise, u, so_far, UNEVEN, "first")
            assert_allclose([row.x, row.u], [x[k - 2], true_u[k - 2]], atol=1e-8)


@pytest.mark.slow
def test_each_record_may_have_its_own_traced_stamps_and_a_bad_one_spares_the_rest():
    system, noise, u, y = random_case(7)
    smooth = jax.jit(lambda t: eiv.smooth(system, noise, u, y, t=t, initial=PRIOR))
    batch = smooth(np.stack([UNEVEN, EVEN[::-1], EVEN]))
    assert batch.ok.tolist() == [True, False, True] and np.isnan(batch.x[1]).all()
    assert_allclose(batch.x[2], dense_solution(system, noise, u, y, EVEN, "zero")[0], atol=1e-8)


@pytest.mark.slow
def test_the_likelihood_has_the_gradient_of_the_dense_solution():
    system, noise, u, y = random_case(8)

    def moved(amount):
        plant = system.replace(A=system.A + amount * system.C, G=system.G + amount)
        return plant, noise.replace(disturbance=0.7 + amount), u, y

    slope = jax.grad(lambda a: eiv.log_likelihood(*moved(a), t=UNEVEN, hold="first", initial=PRIOR))
    up, down = (dense_solution(*moved(amount), UNEVEN, "first")[2] for amount in (1e-5, -1e-5))
    assert_allclose(slope(0.0), (up - down) / 2e-5, rtol=1e-6)


@pytest.mark.parametrize(("hold", "published"), [("first", 331.057562), ("zero", 115.289108)])
def test_the_test_house_has_its_published_log_likelihood(data_folder, hold, published):
    data = np.loadtxt(data_folder / "armadillo.csv", delimiter=",", skiprows=1)[:-1]
    Ro, Ri, Cw, Ci = 0.017593, 0.001984, 169.597, 18.946
    A = [[-(1 / Ro + 1 / Ri) / Cw, 1 / (Ri * Cw)], [1 / (Ri * Ci), -1 / (Ri * Ci)]]
    house = eiv.ContinuousStateSpace(A, np.diag([1 / (Ro * Cw), 1 / Ci]), [0, 1], G=[1, 0])
    noise = eiv.Noise(0, 0.034325**2, disturbance=0.521344**2)
    options = {"t": data[:, 0] / 86400, "initial": eiv.Gaussian([26.5945, 26.7], 0.01)}
    found = eiv.log_likelihood(house, noise, data[:, 1:3], data[:, 4], hold=hold, **options)
    assert_allclose(found, published, atol=1e-6)


def discretized(A, step):
    n = len(A)
    system = eiv.ContinuousStateSpace(A, np.eye(n)[-1], np.eye(n)[0], G=np.eye(n)[-1])
    sampled, noise = eiv.discretize(system, eiv.Noise(0, 1, disturbance=1), step)
    return sampled.A, sampled.B, noise.disturbance


@pytest.mark.parametrize("step", [1, 1e9])
def test_a_stiff_model_or_a_long_pause_stays_finite(step):
    assert_allclose(np.ravel(discretized([[-1000]], step)), [0, 1e-3, 5e-4], atol=1e-15)


def test_the_input_is_integrated():
    assert_allclose(np.ravel(discretized([[-1]], 0.5)[:2]), [0.606531, 0.393469], atol=1e-6)


def test_the_disturbance_is_integrated():
    assert_allclose(discretized([[0, 1], [0, 0]], 2)[2], [[8 / 3, 2], [2, 2]], rtol=1e-14)


def test_float32_keeps_a_slow_mode_beside_one_a_million_times_faster(float32):
    F, _, W = discretized([[-1e6, 1], [0, -1]], 1)
    assert_allclose([F[1, 1], W[1, 1]], [np.exp(-1), -np.expm1(-2) / 2], rtol=1e-6)


@pytest.mark.parametrize(("hold", "method"), [("zero", "zoh"), ("first", "foh")])
def test_discretize_agrees_with_scipy(hold, method):
    system = random_case(9)[0].replace(G=None)
    expected = scipy.signal.cont2discrete(tuple(map(np.array, jax.tree.leaves(system))), 2, method)
    sampled, noise = eiv.discretize(system, None, np.timedelta64(2000, "ms"), hold=hold)
    assert_allclose(jax.tree.leaves(sampled), expected[:4], atol=1e-13)
    assert noise is None


@pytest.mark.slow
def test_many_uneven_steps_and_their_derivative_follow_the_closed_form():
    steps = np.append(0, np.geomspace(1e-6, 1e3, 600))

    def variances(rate):
        return discretized(-rate * jnp.ones((1, 1)), steps)[2].ravel()

    def closed_form(rate):
        return -jnp.expm1(-2 * rate * steps) / (2 * rate)

    assert_allclose(variances(3.0), closed_form(3.0), rtol=1e-13)
    found, expected = (
        jax.hessian(lambda a, f=f: f(a).sum())(3.0) for f in (variances, closed_form)
    )
    assert_allclose(found, expected, rtol=1e-10)


@pytest.mark.slow
def test_a_model_discretized_over_uneven_steps_gives_the_same_estimates():
    system, noise, u, y = random_case(10)
    sampled = eiv.discretize(system, noise, np.append(np.diff(UNEVEN), 1), hold="first")
    _, true_u, likelihood = dense_solution(system, noise, u, y, UNEVEN, "first")
    estimate = eiv.smooth(*sampled, u, y, initial=PRIOR)
    assert_allclose(estimate.u, true_u, atol=1e-8)
    assert_allclose(estimate.log_likelihood, likelihood, atol=1e-8)


def test_what_cannot_be_sampled_is_refused():
    system, noise, u, y = random_case(11)
    with pytest.raises(ValueError, match="H is not zero"):
        eiv.filter(system.replace(H=[[1], [0]]), noise, u, y, t=EVEN)
    with pytest.raises(ValueError, match="hold is 'cubic'"):
        eiv.discretize(system, noise, 1, hold="cubic")
    with pytest.raises(ValueError, match="step holds a negative"):
        eiv.discretize(system, noise, -1)
    with pytest.raises(ValueError, match="grows beyond"):
        discretized([[1]], 1e4)
