"""`fit_noise` against a dense likelihood, and on the cases that fits tend to get wrong.

Every fit here has the same sizes, so all share one compiled gradient.
"""

import pickle

import jax
import numpy as np
import optax
import pytest
import scipy.linalg
import scipy.optimize
from numpy import nan
from numpy.testing import assert_allclose

import eivjax as eiv

T = 200
A, B, C = np.array([[0.8, 0.2], [-0.3, 0.6]]), np.eye(2), np.array([[1, 0], [0.5, 1]])
SYSTEM = eiv.StateSpace(A, B, C, np.zeros((2, 2)))


def responses(system):
    """The matrices that take x[0], every input and every disturbance to every output."""
    A, B, C, D = map(np.asarray, (system.A, system.B, system.C, system.D))
    free = [C @ np.linalg.matrix_power(A, k) for k in range(T)]
    pushed = sum(np.kron(np.eye(T, k=-k - 1), M) for k, M in enumerate(free))
    return np.vstack(free), pushed @ np.kron(np.eye(T), B) + np.kron(np.eye(T), D), pushed


BY_START, BY_INPUT, BY_DISTURBANCE = responses(SYSTEM)


def record(input_sd=0.5, output_sd=0.4, seed=0):
    u, input_noise, output_noise = np.random.default_rng(seed).normal(size=(3, T, 2))
    y = (BY_INPUT @ u.ravel()).reshape(T, 2)
    return u + input_sd * input_noise, y + output_sd * output_noise


def learn(u, y, system=SYSTEM, **options):
    return eiv.fit_noise(system, u, y, **{"disturbance": 0, "progress": False} | options)


class Dense:
    """The density of those combinations of the outputs that no unknown enters."""

    def __init__(self, u, y):
        lost, seen = np.isnan(u.ravel()), ~np.isnan(y.ravel())
        free = scipy.linalg.null_space(np.hstack([BY_START, BY_INPUT[:, lost]])[seen].T).T
        self.errors = free @ (y.ravel() - BY_INPUT @ np.nan_to_num(u.ravel()))[seen]
        parts = -BY_INPUT * ~lost, np.eye(2 * T), BY_DISTURBANCE
        self.mix = np.concatenate([(free @ M[seen]).reshape(-1, T, 2) for M in parts], -1)

    def covariance(self, joint):
        rows = len(self.mix)
        return (self.mix @ joint).reshape(rows, -1) @ self.mix.reshape(rows, -1).T

    def log_likelihood(self, joint):
        """Up to a constant."""
        root = np.linalg.cholesky(self.covariance(joint))
        white = scipy.linalg.solve_triangular(root, self.errors, lower=True)
        return -np.log(root.diagonal()).sum() - white @ white / 2

    def derivatives(self, joint, directions):
        """The score and the observed information."""
        inverse = np.linalg.inv(self.covariance(joint))
        slopes = np.array([self.covariance(direction) for direction in directions])
        weighted, relative = inverse @ self.errors, inverse @ slopes
        pushed = slopes @ weighted
        score = (pushed @ weighted - np.einsum("kii", relative)) / 2
        return score, pushed @ inverse @ pushed.T - np.einsum("aij,bji", relative, relative) / 2


def joint(noise):
    Vu, Vy, Vyu, Vd = map(np.asarray, (noise.input, noise.output, noise.cross, noise.disturbance))
    return scipy.linalg.block_diag(np.block([[Vu, Vyu.T], [Vyu, Vy]]), Vd)


def direction(*places):
    matrix = np.zeros((6, 6))
    for i, j in places:
        matrix[i, j] = matrix[j, i] = 1
    return matrix


@pytest.fixture(scope="module")
def plain():
    return learn(*record())


PATTERNS = {
    "diagonal": ({}, [[(i, i)] for i in range(4)]),
    "scalar and full": (
        {"input": "scalar", "output": "full"},
        [[(0, 0), (1, 1)], [(2, 2)], [(3, 2)], [(3, 3)]],
    ),
    "fixed variances, free cross, and a disturbance": (
        {
            "input": 0.1,
            "output": [0.16, nan],
            "cross": [[0, nan], [0, 0]],
            "disturbance": "diagonal",
        },
        [[(3, 3)], [(2, 1)], [(4, 4)], [(5, 5)]],
    ),
}


@pytest.mark.parametrize("name", PATTERNS)
@pytest.mark.slow
def test_estimates_and_errors_match_the_dense_likelihood_with_gaps(name):
    (blocks, places), (u, y) = PATTERNS[name], record(seed=1)
    gaps = np.random.default_rng(0).random((2, T, 2)) < 0.04
    u[gaps[0]], y[gaps[1]] = nan, nan
    fit = learn(u, y, **blocks)
    score, information = Dense(u, y).derivatives(joint(fit.noise), [direction(*p) for p in places])
    covariance = np.linalg.inv(information)
    errors = np.sqrt(covariance.diagonal())
    assert fit.converged and fit.identifiable and not fit.on_boundary.any()
    assert score @ covariance @ score < 1e-8
    assert_allclose([joint(fit.noise)[p[0]] for p in places], fit.values)
    assert_allclose([joint(fit.stderr)[p[0]] for p in places], errors, rtol=1e-4)
    assert_allclose(fit.correlation, covariance / errors / errors[:, None], atol=1e-4)


def test_units_do_not_matter(plain):
    of_u, of_y = np.array([1e-4, 1e3]), np.array([1e4, 1e-5])
    system = eiv.StateSpace(A, B / of_u, of_y[:, None] * C, SYSTEM.D)
    u, y = record()
    fit, squares = learn(u * of_u, y * of_y, system), np.concatenate([of_u, of_y]) ** 2
    assert_allclose(fit.values / squares, plain.values, rtol=1e-5)
    assert_allclose(fit.errors / squares, plain.errors, rtol=1e-4)


def test_new_values_compile_nothing(plain, caplog):
    system = SYSTEM.replace(A=0.9 * A)
    with jax.log_compiles():
        fit = learn(*record(seed=2), system)
    assert fit.converged and not [entry for entry in caplog.messages if "ompil" in entry]


def test_input_noise_and_process_noise_are_reported_as_confounded():
    blocks = {"input": "scalar", "disturbance": "scalar"}
    fit = learn(*record(), **blocks)
    assert not fit.identifiable and "cannot separate input and disturbance" in fit.summary()
    assert np.isinf(fit.errors).tolist() == [True, False, False, True]
    measured = np.ones((T, 2), bool)
    assert eiv.identifiability(SYSTEM, **blocks, measured=measured).confounded == (
        ("input", "disturbance"),
    )
    assert eiv.identifiability(SYSTEM, disturbance=0, measured=measured)
    unseen = eiv.identifiability(SYSTEM, disturbance=0, measured=measured & [True, False])
    assert "say nothing of output[1]" in unseen.summary()


def test_a_fixed_entry_returns_exactly():
    fit = learn(*record(np.array([0, 0.5])), input=[0, nan], output="full")
    assert fit.names[0] == "input[1]" and fit.converged
    assert not np.any(fit.noise.input[0]) and not np.any(fit.stderr.input[0])


def test_identical_outputs_are_flagged_as_unbounded():
    u, y = record()
    fit = learn(u, y[:, [0, 0]], SYSTEM.replace(C=C[[1, 1]]), input="scalar", output="full")
    assert fit.unbounded and not fit.converged and "unbounded" in fit.reason
    assert np.isfinite(fit.log_likelihood) and np.isfinite(fit.values).all()
    assert np.linalg.eigvalsh(fit.noise.output)[0] >= -1e-12 * fit.noise.output[0, 0]


def test_a_variance_at_zero_has_no_error_bar():
    fit = learn(*record(input_sd=0), output=1.0)
    assert fit.converged and fit.on_boundary.all() and "on the boundary" in fit.summary()
    assert not np.any(fit.noise.input) and np.isnan(np.diagonal(fit.stderr.input)).all()


@pytest.mark.parametrize(("colour", "is_definite"), [(0.15, True), (0.4, False)])
def test_the_errors_at_a_singular_optimum(colour, is_definite):
    """They come from the whole information if it is definite, else from along the boundary."""
    (blocks, places), (u, y) = PATTERNS["scalar and full"], record(0, 0)
    white = np.random.default_rng(9).normal(0, 0.5, (T + 1, 3))
    u += white[1:, :2] + colour * white[:-1, :2]  # smoother than any white noise can explain
    y += white[1:, 2:]
    fit = learn(u, y, **blocks)
    assert fit.converged and fit.on_boundary.any() and "singular" in fit.summary()
    score, information = Dense(u, y).derivatives(joint(fit.noise), [direction(*p) for p in places])
    assert (np.linalg.eigvalsh(information)[0] > 0) == is_definite
    covariance = np.linalg.inv(information)
    if not is_definite:  # the entries are (input, a a, a b, b b)
        a, b = np.sqrt(np.diagonal(fit.noise.output))
        J = np.array([[1, 0, 0], [0, 2 * a, 0], [0, b, a], [0, 0, 2 * b]])
        bend = scipy.linalg.block_diag(0, [[2 * score[1], score[2]], [score[2], 2 * score[3]]])
        covariance = J @ np.linalg.solve(J.T @ information @ J - bend, J.T)
    assert_allclose(fit.errors, covariance.diagonal() ** 0.5, rtol=0.03)


def test_running_out_of_steps_is_not_convergence(plain):
    fit = learn(*record(), optimizer=optax.sgd(1e-6), max_steps=3)
    assert not fit.converged and fit.steps == 3 and "steps ran out" in fit.reason
    assert fit.log_likelihood < plain.log_likelihood - 0.005


@pytest.mark.slow
def test_adam_finds_the_same_optimum(plain, capsys):
    fit = learn(*record(), optimizer=optax.adam(0.05), progress=True)
    assert fit.converged and "Fitting" in capsys.readouterr().err
    assert_allclose(fit.values, plain.values, rtol=1e-4)


def test_the_profile_is_the_maximum_over_the_other_entries(plain):
    dense, best = Dense(*record()), np.asarray(plain.values)
    (value,), (height,) = plain.profile("input[0]", [1.5 * best[0]])
    found = scipy.optimize.minimize(
        lambda rest: -dense.log_likelihood(np.diag([value, *np.exp(rest), 0, 0])), np.log(best[1:])
    )
    expected = -found.fun - dense.log_likelihood(joint(plain.noise))
    assert_allclose(value, 1.5 * best[0], rtol=0.01)
    assert_allclose(height - plain.log_likelihood, expected, atol=1e-5)


def test_the_summary_survives_pickling_and_gives_the_criteria(plain):
    text, twice = pickle.loads(pickle.dumps(plain)).summary(), 2 * float(plain.log_likelihood)
    assert f"AIC {8 - twice:.2f}, BIC {4 * np.log(2 * T) - twice:.2f}" in text
    assert f"{plain.stderr.output[1, 1]:.3g}" in text and "<pre>" in text._repr_html_()
    assert_allclose(plain.history[plain.steps], plain.log_likelihood)


def test_fit_with_tied_variances_agrees_with_scalar_blocks(plain):
    u, y = record()

    def build(params):
        return SYSTEM, eiv.Noise(params["input"], params["output"], disturbance=0)

    fit = eiv.fit(build, {"input": eiv.positive(1), "output": eiv.positive(1)}, u, y)
    expected = learn(u, y, input="scalar", output="scalar")
    assert fit.converged and fit.names == expected.names
    assert_allclose([fit.values, fit.errors], [expected.values, expected.errors], rtol=1e-4)
    assert_allclose(fit.noise.output, fit.params["output"] * np.eye(2))


def test_fit_reports_a_vanishing_and_an_idle_parameter():
    def build(params):
        return SYSTEM, eiv.Noise(params["input"], 1, disturbance=0)

    fit = eiv.fit(build, {"idle": 1.0, "input": eiv.positive(1)}, *record(input_sd=0))
    assert fit.on_boundary.tolist() == [False, True] and fit.params["input"] < 1e-6
    assert not fit.identifiable and "say nothing of idle" in fit.summary()


@pytest.mark.parametrize("kind", [float, lambda factor: np.full(2, factor)])
def test_fit_sees_a_closure_that_has_changed(kind):
    def build(params):
        return SYSTEM, eiv.Noise(factor * params[0], params[1], disturbance=0)

    start, factor = eiv.positive([1.0, 1.0]), kind(1.0)
    before = eiv.fit(build, start, *record()).params
    factor = kind(2.0)
    assert_allclose(eiv.fit(build, start, *record()).params, before / np.array([2, 1]), rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"input": "diag"}, "input is 'diag', but must be one of"),
        ({"input": [nan, nan, nan]}, r"input has shape \(3,\)"),
        ({"input": [-1, nan]}, "input is not positive semidefinite"),
        ({"output": [[nan, 0], [nan, nan]]}, "output is not symmetric"),
        ({"input": 1, "output": 1}, "nothing to learn"),
        ({"input": 0, "cross": 0.1}, "variance is fixed at 0"),
        ({"max_steps": 0}, "max_steps is 0"),
        ({"batch_size": 1}, "needs a stochastic optimizer"),
        ({"y": np.full((T, 2), nan)}, "no measured value"),
        ({"u": np.full((T, 2), np.inf)}, r"u\[0, 0\] is infinite"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        learn(**dict(zip("uy", record(), strict=True)) | options)
