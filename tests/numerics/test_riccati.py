"""The algebraic Riccati solvers, against SciPy and against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

from eivjax.numerics.riccati import solve_care, solve_dare

SCIPY = {
    solve_dare: scipy.linalg.solve_discrete_are,
    solve_care: scipy.linalg.solve_continuous_are,
}
both = pytest.mark.parametrize("solve", [solve_dare, solve_care])


def problem(seed, kind="cross"):
    """Three states and two inputs, often unstable."""
    rng = np.random.default_rng(seed)
    A, B, root = 0.7 * rng.normal(size=(3, 3)), rng.normal(size=(3, 2)), rng.normal(size=(5, 7))
    W = root[:, :2] @ root[:, :2].T if kind == "no net weight" else root @ root.T
    Q, R, S = W[:3, :3], W[3:, 3:], W[:3, 3:]
    changed = {
        "rank-one Q": (np.outer(root[:3, 0], root[:3, 0]), R, 0 * S),
        "zero Q": (0 * Q, R, 0 * S),
        "singular R": (Q, np.diag([0.0, seed % 2]), 0 * S),
    }
    return A, B, *changed.get(kind, (Q, R, S))


def reference(solve, A, B, Q, R, S):
    return SCIPY[solve](A, B, Q, R, s=S)


def in_random_units(seed, decades, A, B, Q, R, S):
    """The same problem, and the factors by which its solution changes."""
    rng = np.random.default_rng(seed)
    x, u = (10 ** rng.uniform(-decades, decades, size) for size in B.shape)
    xx, uu = np.outer(x, x), np.outer(u, u)
    return (A * x / x[:, None], B * u / x[:, None], Q * xx, R * uu, S * np.outer(x, u)), xx


CASES = [
    (solve, kind)
    for solve in SCIPY
    for kind in ["cross", "rank-one Q", "zero Q", "no net weight", "singular R"]
    if (solve, kind) != (solve_care, "singular R")
]


@pytest.mark.parametrize(("solve", "kind"), CASES)
@pytest.mark.parametrize(
    ("dtype", "decades", "tolerance"), [("float64", 9, 1e-9), ("float32", 4.5, 1e-3)]
)
def test_solution_matches_scipy_in_any_units(solve, kind, dtype, decades, tolerance):
    for seed in range(20):
        matrices = problem(seed, kind)
        wanted = reference(solve, *matrices)
        scaled, factors = in_random_units(seed, decades, *matrices)
        X = solve(*(M.astype(dtype) for M in scaled))
        assert X.dtype == dtype
        np.testing.assert_array_equal(X, X.T)
        np.testing.assert_allclose(X / factors, wanted, atol=tolerance * max(abs(wanted).max(), 1))


def test_each_entry_is_accurate_when_poles_are_far_apart():
    a, q = np.array([-1e6, 1e-6, 1.0]), np.array([1.0, 1e-14, 0.0])
    B = np.eye(3)[:, 1:]
    wanted = [q[0] / -(2 * a[0]), a[1] + np.hypot(a[1], q[1] ** 0.5), 2.0]
    X = solve_care(np.diag(a), B, np.diag(q), np.eye(2), 0 * B)
    np.testing.assert_allclose(X, np.diag(wanted), rtol=1e-9)


@pytest.mark.parametrize("q", [1e-16, 1e-8, 1.0, 1e20])
def test_a_random_walk_has_its_closed_form_however_slowly_it_settles(q):
    np.testing.assert_allclose(solve_dare(1, 1, q, 1), (q + (q * q + 4 * q) ** 0.5) / 2, rtol=1e-7)


def test_an_unweighted_stable_mode_costs_exactly_nothing():
    assert solve_dare(0.5, 1, 0, 1) == 0
    assert solve_care(-0.5, 1, 0, 1) == 0


def test_a_negative_input_weight_is_allowed():
    np.testing.assert_allclose(solve_care(-2, 1, 3, -1), 1)
    np.testing.assert_allclose(solve_dare(0.5, 1, 1, -9), SCIPY[solve_dare](0.5, 1, 1, -9))


def test_no_states_and_no_inputs_are_allowed():
    assert solve_dare(np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((0, 0)), 1).shape == (0, 0)
    np.testing.assert_allclose(solve_dare(0.5, np.zeros((1, 0)), 1, np.zeros((0, 0))), 4 / 3)


@pytest.mark.slow
@both
def test_derivatives_of_two_orders_match_differences_of_scipy(solve):
    start, direction = problem(1), problem(2)

    def along(solver, step):
        return solver(*(M + step * change for M, change in zip(start, direction, strict=True)))

    def ours(step):
        return along(solve, step)[0, 1]

    h = 1e-4
    low, middle, high = (along(lambda *M: reference(solve, *M), s)[0, 1] for s in (-h, 0, h))
    # Forward over reverse: the value, the reverse-mode slope, and the forward derivative of both.
    (_, reverse), (forward, curvature) = jax.jit(
        lambda step: jax.jvp(jax.value_and_grad(ours), (step,), (1.0,))
    )(0.0)
    np.testing.assert_allclose([forward, reverse], (high - low) / (2 * h), rtol=1e-6)
    np.testing.assert_allclose(curvature, (high - 2 * middle + low) / h**2, rtol=1e-4)


NO_SOLUTION = [
    (solve_dare, (2, 0, 1, 1)),  # unstable and out of reach
    (solve_dare, (1, 0, 1, 1)),
    (solve_dare, (1, 1, 0, 1)),  # on the boundary and unweighted
    (solve_dare, (0.5, 1, 0, 0)),  # R + B'XB = 0
    (solve_dare, (0.5, 1, -1, 1)),  # no real solution
    (solve_care, (2, 0, 1, 1)),
    (solve_care, (0, 0, 1, 1)),
    (solve_care, (0, 1, 0, 1)),
    (solve_care, (-1, 1, -2, 1)),
]


@pytest.mark.parametrize(("solve", "matrices"), NO_SOLUTION)
def test_no_stabilising_solution_is_an_error(solve, matrices):
    with pytest.raises(ValueError, match="no stabilising solution"):
        solve(*matrices)


@both
def test_an_unweighted_undamped_oscillation_is_an_error(solve):
    _, B, _, R, S = problem(0)
    A = scipy.linalg.block_diag([[0, 1], [-1, 0]], -0.5)
    with pytest.raises(ValueError, match="no stabilising solution"):
        solve(A, B, np.diag([0.0, 0, 1]), R, 0 * S)


def test_a_bad_problem_under_jit_is_nan_and_spares_its_batch():
    X = jax.jit(jax.vmap(lambda b: solve_dare(2.0, b, 1.0, 1.0)))(jnp.array([0.0, 1.0, jnp.nan]))
    np.testing.assert_allclose(X.ravel(), [np.nan, 2 + 5**0.5, np.nan])


@pytest.mark.parametrize(
    ("name", "value", "error", "message"),
    [
        ("B", np.ones((2, 3)), ValueError, r"B has shape \(2, 3\)"),
        ("A", np.ones((4, 3, 3)), ValueError, "jax.vmap"),
        ("Q", np.triu(np.ones((3, 3))), ValueError, "Q is not symmetric"),
        ("R", np.ones((2, 2)), ValueError, "R is singular"),
        ("S", np.full((3, 2), np.inf), ValueError, "S has NaN or infinite"),
        ("A", 1j * np.eye(3), TypeError, "A is complex"),
        ("A", "text", TypeError, "real numbers"),
    ],
)
def test_bad_arguments_are_named(name, value, error, message):
    with pytest.raises(error, match=message):
        solve_care(**dict(zip("ABQRS", problem(0), strict=True)) | {name: value})


@both
def test_the_gradient_lowers_for_a_gpu_at_full_precision(solve):
    matrices = [M.astype("float32") for M in problem(0)]
    gradient = jax.jit(jax.grad(lambda matrices: solve(*matrices).sum()))
    text = gradient.trace(matrices).lower(lowering_platforms=("cuda",)).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)
    assert "callback" not in text and "lapack" not in text
