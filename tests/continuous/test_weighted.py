"""The continuous-time estimators with Weights, against independent solutions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.signal
from continuous_oracle import boundary_value_solution, quadratic_programme
from numpy.testing import assert_allclose

import eivjax as eiv

T = 12
UNEVEN = np.append(0, np.cumsum(np.random.default_rng(0).uniform(0.05, 0.6, T - 1)))
EVEN = 0.75 * np.arange(T)
FINE = np.linspace(0, 3, 6001)
EXAMPLE = eiv.ContinuousStateSpace(
    [[0, 1], [-2, -0.5]], [0.2, 1], [1, 0.3], 0.4, [[0.5, 0.1], [0.2, 0.7]], [0.6, 0.3]
)
LATENT = {"disturbance": [[1.5, 0.2], [0.2, 0.8]], "initial": [[1, 0.1], [0.1, 2]]}


def definite(rng, size):
    root = rng.normal(size=(size, size))
    return root @ root.T / size + 0.3 * np.eye(size)


def random_case(seed, case="both"):
    """3 states, 2 inputs, 2 outputs and 3 disturbances; often unstable."""
    rng = np.random.default_rng(seed)
    shapes = [(3, 3), (3, 2), (2, 3), (2, 2), (3, 3), (2, 3)]
    system = eiv.ContinuousStateSpace(*(rng.normal(size=shape) for shape in shapes))
    misfit = {"input": definite(rng, 2), "output": definite(rng, 2)}
    latent = {"disturbance": definite(rng, 3), "initial": definite(rng, 3)}
    parts = {"misfit": misfit, "latency": latent, "both": misfit | latent}[case]
    return system, eiv.Weights(**parts, rho=0.3), *rng.normal(size=(2, T, 2))


def assert_signals(estimate, expected, rows=slice(None), tolerance=1e-8):
    for name, value in expected.items():
        if value.size:
            error = tolerance * np.abs(value).max()
            assert_allclose(getattr(estimate, name)[rows], value[rows], 0, error, err_msg=name)


def assert_optimal(system, weights, u, y, t, parts=8, tolerance=1e-8):
    expected = boundary_value_solution(system, weights, u, y, t, parts)
    estimate = eiv.smooth(system, weights, u, y, t=t)
    assert_signals(estimate, expected, tolerance=tolerance)
    return estimate


@pytest.mark.slow
@pytest.mark.parametrize(
    ("weights", "first", "last", "cost"),
    [
        (eiv.Weights(2, 3), [1.561287, -1.043841], [-0.781797, 0.134396], 0.616103),
        (eiv.Weights(**LATENT), [0.632994, -0.129195], [-0.946811, -0.018374], 1.784244),
        (
            eiv.Weights(2, 3, **LATENT, rho=0.3),
            [0.32329, -0.034493],
            [-0.876242, -0.238481],
            0.50313,
        ),
    ],
    ids=["misfit", "latency", "both"],
)
def test_the_worked_example_gives_its_reference_values(weights, first, last, cost):
    u, y = np.sin(2 * FINE) + 0.3, np.cos(FINE) - 0.2 * FINE
    estimate = eiv.smooth(EXAMPLE, weights, u, y, t=FINE)
    assert_allclose(np.asarray(estimate.x)[[0, -1]], [first, last], atol=1e-6)
    assert_allclose(estimate.cost, cost, atol=1e-6)


@pytest.mark.parametrize("case", ["misfit", "latency", "both"])
def test_the_smoother_solves_the_fine_grid_quadratic_programme(case):
    for seed in range(4):
        problem = *random_case(seed, case), UNEVEN
        estimate = assert_optimal(*problem)
        x, cost = quadratic_programme(*problem)
        assert_allclose(estimate.x, x, atol=1e-6)
        assert_allclose(estimate.cost, cost, rtol=1e-6)
        assert (estimate.d is None) == (case == "misfit")


@pytest.mark.slow
def test_an_even_grid_gives_the_optimum_whether_or_not_the_gains_settle():
    for seed, step in enumerate([2, 0.75, 0.3, 0.002]):
        problem = *random_case(seed), step * np.arange(T)
        assert_allclose(assert_optimal(*problem).cost, quadratic_programme(*problem)[1], rtol=1e-6)


def test_each_filtered_row_ends_the_smoother_of_the_samples_so_far():
    system, weights, u, y = random_case(5, "misfit")
    estimate = eiv.filter(system, weights, u, y, t=UNEVEN)
    for k in range(2, T):
        expected = boundary_value_solution(system, weights, u[: k + 1], y[: k + 1], UNEVEN[: k + 1])
        assert_signals(estimate, expected, rows=k)


@pytest.mark.slow
@pytest.mark.parametrize("t", [8 * UNEVEN, 4 * EVEN], ids=["uneven", "even"])
def test_the_filter_reads_no_later_sample_as_it_forgets_its_start(t):
    system, weights, u, y = random_case(5)
    estimate = eiv.filter(system, weights, u, y, t=t)
    for k in range(1, T):
        expected = boundary_value_solution(system, weights, u[: k + 1], y[: k + 1], t[: k + 1], 40)
        assert_signals(estimate, expected, rows=k, tolerance=1e-10)


def test_singular_output_and_initial_weights_are_allowed():
    system, weights, u, y = random_case(6)
    for Gamma in (np.zeros((3, 3)), np.ones((3, 3))):
        singular = weights.replace(output=np.array([[1.0, 2], [2, 4]]), initial=Gamma)
        assert_optimal(system, singular, u, y, UNEVEN)


def test_pure_latency_takes_the_columns_of_H_in_any_order():
    system, weights, u, y = random_case(7, "latency")
    system = system.replace(H=np.array([[0, 1.0, 2], [0, 3, 1]]))
    assert_allclose(assert_optimal(system, weights, u, y, UNEVEN).y, y, atol=1e-14)


def test_an_unstable_mode_that_nothing_drives_survives_long_intervals():
    system, weights, u, y = random_case(8, "latency")
    # y reveals all of the disturbance that reaches the state, whose dynamics are then unstable.
    G, H = system.G.at[:, 2].set(0), np.eye(2, 3)
    V = np.random.default_rng(0).normal(size=(3, 3))
    A = V @ np.diag([3.0, 0.5, -1]) @ np.linalg.inv(V) + G[:, :2] @ system.C
    assert_optimal(system.replace(A=A, G=G, H=H), weights, u, y, 100 * UNEVEN, parts=400)


@pytest.mark.parametrize("t", [UNEVEN, EVEN], ids=["uneven", "even"])
def test_time_constants_ten_thousand_apart_need_no_finer_grid(t):
    system, weights, u, y = random_case(9)
    V = np.random.default_rng(1).normal(size=(3, 3))
    stiff = system.replace(A=V @ np.diag([-5000, -30, -0.5]) @ np.linalg.inv(V))
    assert_optimal(stiff, weights, u, y, t, parts=1000, tolerance=1e-7)


@pytest.mark.slow
def test_a_long_horizon_loses_no_accuracy():
    t = 1000 * FINE
    u, y = np.random.default_rng(0).normal(size=(2, len(t)))
    unstable = EXAMPLE.replace(A=[[0.3, 1], [-2, 0.5]])
    offset = EXAMPLE.replace(A=[[-1, 1], [0, 0]], B=[1, 0])  # its gains never settle
    for system in (unstable, offset):
        estimate = eiv.smooth(system, eiv.Weights(2, 3), u, y, t=t)
        assert_signals(estimate, boundary_value_solution(system, eiv.Weights(2, 3), u, y, t, 1))


def test_pure_latency_is_the_kalman_bucy_filter():
    system, weights, u, y = random_case(10, "latency")
    A, B, C, D, G, H = map(np.asarray, jax.tree.leaves(system))
    V = np.linalg.inv(weights.disturbance)

    def kalman_bucy(time, packed):
        x, P = packed[:3], packed[3:].reshape(3, 3)
        ut, yt = (np.array([np.interp(time, UNEVEN, column) for column in z.T]) for z in (u, y))
        gain = (P @ C.T + G @ V @ H.T) @ np.linalg.inv(H @ V @ H.T)
        dP = A @ P + P @ A.T + G @ V @ G.T - gain @ H @ V @ H.T @ gain.T
        return np.append(A @ x + B @ ut + gain @ (yt - C @ x - D @ ut), dP)

    rows = [np.append(np.zeros(3), np.linalg.inv(weights.initial))]
    for span in zip(UNEVEN[:-1], UNEVEN[1:], strict=True):
        step = scipy.integrate.solve_ivp(kalman_bucy, span, rows[-1], rtol=1e-10, atol=1e-12)
        rows.append(step.y[:, -1])
    estimate = eiv.filter(system, weights, u, y, t=UNEVEN)
    assert_allclose(np.hstack([estimate.x, estimate.x_cov.reshape(T, 9)]), rows, atol=1e-8)
    assert not estimate.u_cov.any() and not estimate.y_cov.any()
    assert np.isinf(np.diagonal(estimate.d_cov, axis1=1, axis2=2)).all()


@pytest.mark.slow
def test_the_discrete_smoother_approaches_the_continuous_one_as_the_step_shrinks():
    u, y = np.sin(2 * FINE) + 0.3, np.cos(FINE) - 0.2 * FINE
    continuous, errors = eiv.smooth(EXAMPLE, eiv.Weights(2, 3), u, y, t=FINE), []
    for stride in (80, 40, 20):
        step, rows = FINE[stride], np.arange(0, len(FINE), stride)
        padding = (0, 302 - len(rows))  # to one length, so that one program serves all three
        data = (np.pad(signal[rows], padding, constant_values=np.nan) for signal in (u, y))
        noise, t = eiv.Noise(1 / (2 * step), 1 / (3 * step)), np.pad(FINE[rows], padding, "edge")
        sampled = eiv.smooth(EXAMPLE, noise, *data, t=t)
        pairs = ((vars(sampled)[f], vars(continuous)[f]) for f in ("x", "u", "y", "x_cov"))
        errors.append([abs(np.array(a)[: len(rows)] - np.array(b)[rows]).max() for a, b in pairs])
    assert (np.array(errors[1:]) < 0.6 * np.array(errors[:-1])).all()
    assert max(errors[-1]) < 0.1


def test_an_undetermined_state_has_a_finite_mean_and_an_infinite_variance():
    system, weights, u, y = random_case(11, "misfit")
    variances = np.einsum("tii->ti", eiv.filter(system, weights, u, y, t=UNEVEN).x_cov)
    assert np.isinf(variances[0]).all() and np.isfinite(variances[1:]).all()

    hidden = system.replace(A=system.A.at[1:, 0].set(0), C=system.C.at[:, 0].set(0))
    seen = eiv.ContinuousStateSpace(system.A[1:, 1:], system.B[1:], system.C[:, 1:], system.D)
    expected = boundary_value_solution(seen, weights, u, y, UNEVEN)
    rotation = scipy.linalg.block_diag([[0.6, -0.8], [0.8, 0.6]], 1)
    for V, unknown in [(np.eye(3), [1, 0, 0]), (rotation, [1, 1, 0])]:
        moved = hidden.replace(A=V @ hidden.A @ V.T, B=V @ hidden.B, C=hidden.C @ V.T)
        estimate = eiv.smooth(moved, weights, u, y, t=UNEVEN)
        assert_allclose((estimate.x @ V)[:, 1:], expected["x"], atol=1e-9)
        assert_allclose(estimate.u, expected["u"], atol=1e-9)
        assert (np.isinf(np.einsum("tii->ti", estimate.x_cov)) == unknown).all()


@pytest.mark.slow
def test_a_gaussian_prior_is_an_initial_weight_about_its_mean():
    system, weights, u, y = random_case(12)
    mean, cov = np.array([1.0, -2, 3]), np.linalg.inv(0.7 * weights.initial)
    free = np.array([scipy.linalg.expm(system.A * time) @ mean for time in UNEVEN])
    bare = weights.replace(initial=None)
    drifting = system.replace(C=0 * system.C)  # so that the free response leaves y alone
    for plant, start, shift in [(system, 0 * mean, 0), (drifting, mean, free)]:
        expected = eiv.smooth(plant, weights, u, y, t=UNEVEN)
        estimate = eiv.smooth(plant, bare, u, y, t=UNEVEN, initial=eiv.Gaussian(start, cov))
        assert_allclose(estimate.x, expected.x + shift, atol=1e-9)
        assert_allclose(estimate.x_cov, expected.x_cov, atol=1e-9)
        assert_allclose(estimate.cost, expected.cost, rtol=1e-9)
    known = eiv.smooth(system, bare, u, y, t=UNEVEN, initial=eiv.Gaussian(mean, 0 * cov))
    assert_allclose(known.x[0], mean, atol=1e-12)


@pytest.mark.slow
def test_resuming_sample_by_sample_equals_one_pass_even_inside_the_unknown_start():
    system, weights, u, y = random_case(13, "misfit")
    whole, state, cost = eiv.filter(system, weights, u, y, t=UNEVEN), None, 0
    for k in range(T):
        rows = slice(k, k + 1)
        part = eiv.filter(system, weights, u[rows], y[rows], t=UNEVEN[rows], initial=state)
        state, cost = part.final, cost + part.cost
        assert_allclose(part.x, whole.x[rows], atol=1e-8)
        assert_allclose(part.x_cov, whole.x_cov[rows], rtol=1e-7)
    assert_allclose(cost, whole.cost, rtol=1e-9)


@pytest.mark.slow
def test_a_smoother_resumes_on_an_even_grid_after_a_pause():
    system, weights, u, y = random_case(14)
    first = eiv.smooth(system, weights, u, y, t=EVEN)
    second = eiv.smooth(system, weights, y, u, t=EVEN + 10, initial=first.final)
    problem = system, weights, np.vstack([u, y]), np.vstack([y, u]), np.append(EVEN, EVEN + 10)
    assert_signals(second, {k: v[T:] for k, v in boundary_value_solution(*problem).items()})
    assert_allclose(first.cost + second.cost, quadratic_programme(*problem)[1], rtol=1e-6)


def test_a_repeated_time_stamp_is_a_jump_in_the_signals():
    system, weights, u, y = random_case(15)
    repeated, close = UNEVEN.copy(), UNEVEN.copy()
    repeated[5], close[5] = UNEVEN[4], UNEVEN[4] + 1e-9
    estimates = [eiv.smooth(system, weights, u, y, t=t) for t in (repeated, close)]
    assert_allclose(estimates[0].u, estimates[1].u, atol=1e-7)


@pytest.mark.slow
def test_the_infinite_horizon_filter_solves_the_papers_algebraic_equation():
    system, weights, u, y = random_case(16, "misfit")
    A, B, C, D, _, _, R, Q, _ = map(np.asarray, jax.tree.leaves((system, weights)))
    minus_K = scipy.linalg.solve_continuous_are(-A, -B, C.T @ Q @ C, R + D.T @ Q @ D, s=C.T @ Q @ D)
    steady = eiv.steady_state(system, weights)
    assert_allclose(steady.x_cov, np.linalg.inv(minus_K), atol=1e-10)
    assert_allclose(steady.system.A, A - steady.filter_gain @ C, atol=1e-12)

    # It is optimal for the initial weight that makes K constant, and it is the system it reports.
    constant = weights.replace(initial=(minus_K + minus_K.T) / 2)
    smoothed = eiv.smooth(system, weights, u, y, t=EVEN, steady=True)
    assert_signals(smoothed, boundary_value_solution(system, constant, u, y, EVEN))
    filtered = eiv.filter(system, weights, u, y, t=EVEN, steady=True)
    matrices = tuple(map(np.asarray, jax.tree.leaves(steady.system)))
    _, response, _ = scipy.signal.lsim(matrices, np.hstack([u, y]), EVEN)
    assert_allclose(np.hstack([filtered.u, filtered.y, filtered.x]), response, atol=1e-10)


def test_an_unstable_mode_that_no_output_sees_has_no_steady_state():
    system, weights, u, y = random_case(16, "misfit")
    with pytest.raises(ValueError, match="no steady state"):
        eiv.filter(system.replace(A=np.eye(3), C=0 * system.C), weights, u, y, t=EVEN, steady=True)


@pytest.mark.slow
def test_the_parallel_method_under_vmap_gives_the_sequential_answer_and_spares_good_models():
    system, weights, u, y = random_case(17)

    def smooth(rho, method="parallel"):
        return eiv.smooth(system, weights.replace(rho=rho), u, y, t=UNEVEN, method=method)

    batch = jax.tree.map(np.asarray, jax.jit(jax.vmap(smooth))(np.array([0.3, 1.5, 0.9])))
    assert batch.ok.tolist() == [True, False, True] and np.isnan(batch.x[1]).all()
    jax.tree.map(lambda a, b: assert_allclose(a[2], b, atol=1e-10), batch, smooth(0.9, "auto"))


@pytest.mark.slow
@pytest.mark.parametrize("horizon", ["finite", "infinite"])
def test_gradients_agree_with_finite_differences(horizon):
    system, weights, u, y = random_case(18)
    leaves, tree = jax.tree.flatten((system, weights))
    rng = np.random.default_rng(0)
    direction = [definite(rng, 3)[: M.shape[0], : M.shape[1]] if M.ndim else 0.5 for M in leaves]

    def loss(amount):
        moved = tree.unflatten([M + amount * d for M, d in zip(leaves, direction, strict=True)])
        if horizon == "infinite":
            return jnp.sum(eiv.steady_state(*moved).filter_gain ** 2)
        estimate = eiv.smooth(*moved, u, y, t=EVEN)
        return estimate.cost + jnp.sum(estimate.u**2) + jnp.sum(estimate.x_cov)

    both = jax.jit(jax.value_and_grad(loss))
    assert_allclose(both(0.0)[1], (both(1e-5)[0] - both(-1e-5)[0]) / 2e-5, rtol=1e-6)


@pytest.mark.slow
def test_float32_copes_with_epoch_stamps_and_units_far_apart(float32):
    system, weights, u, y = random_case(20)
    expected = boundary_value_solution(system, weights, u, y, UNEVEN)
    unit = np.array([1e-4, 1, 1e5])
    A, B, C, _, G, _ = map(np.asarray, jax.tree.leaves(system))
    rows = unit[:, None]
    system = system.replace(A=rows * A / unit, B=rows * B, C=C / unit, G=rows * G)
    weights = weights.replace(initial=weights.initial / unit / rows)
    estimate = eiv.smooth(system, weights, u, y, t=1.7e9 + UNEVEN)
    assert estimate.x.dtype == np.float32
    assert_signals(estimate.replace(x=estimate.x / unit), expected, tolerance=1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"noise": eiv.Weights(0, 1)}, "weights.input is singular"),
        ({"noise": eiv.Weights(disturbance=np.ones((2, 2)))}, "weights.disturbance is singular"),
        ({"noise": eiv.Weights(**LATENT), "system": EXAMPLE.replace(H=[0, 0])}, "full row rank"),
        ({"noise": eiv.Weights(np.ones((3, 1, 1)), 1)}, "vary in time"),
        ({"y": [1, np.nan, 0]}, "y holds NaN"),
        ({"lag": 1}, "lag is 1"),
        ({"noise": eiv.Weights(**LATENT), "initial": eiv.Gaussian(0, 1)}, "one of them"),
    ],
)
def test_a_problem_outside_the_papers_assumptions_is_refused(change, message):
    call = {"system": EXAMPLE, "noise": eiv.Weights(2, 3), "u": [1, 0, -1], "y": [1, 2, 0]}
    with pytest.raises(ValueError, match=message):
        eiv.filter(**call | change, t=[0, 1, 2])


@pytest.mark.slow
def test_the_filter_has_a_reverse_derivative():
    t = np.arange(40.0)

    def total(weight):
        model = eiv.ContinuousStateSpace(-1, 1, 1), eiv.Weights(weight, 1)
        return eiv.filter(*model, np.sin(t), np.cos(t), t=t).x.sum()

    slope = float(total(1.0001) - total(0.9999)) / 2e-4
    assert float(jax.grad(total)(1.0)) == pytest.approx(slope, rel=1e-5)
