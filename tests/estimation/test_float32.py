"""Single precision, JAX's default, on badly scaled and very long problems."""

import jax
import numpy as np
import oracle
import problems
import pytest
from problems import assert_close, assert_same_rows

import eivjax as eiv

UNITS = {"u": np.array([1e-5, 1e4]), "y": np.array([1e4, 1e-5]), "x": np.array([1e-4, 1, 1e5])}


def smooth_in_units(dense, u, y):
    """Smooth in float32 after a change of units, and change the result back."""
    su, sy, sx = UNITS.values()
    both = np.concatenate([su, sy])
    system = eiv.StateSpace(
        *(sx[:, None] * dense.A / sx, sx[:, None] * dense.B / su),
        *(sy[:, None] * dense.C / sx, sy[:, None] * dense.D / su),
        *(sx[:, None] * dense.G, sy[:, None] * dense.H),
    )
    noise = problems.as_noise(dense.V * np.outer(both, both), dense.W)
    initial = eiv.Gaussian(dense.prior[0] * sx, dense.prior[1] * np.outer(sx, sx))
    estimate = eiv.smooth(system, noise, u * su, y * sy, initial=initial)
    assert estimate.x.dtype == np.float32
    fields = {name: np.asarray(getattr(estimate, name)) / unit for name, unit in UNITS.items()}
    for name, unit in UNITS.items():
        fields[f"{name}_cov"] = np.asarray(getattr(estimate, f"{name}_cov")) / np.outer(unit, unit)
    return estimate.replace(**fields)


@pytest.mark.parametrize("gaps", ["none", "outputs", "both"])
@pytest.mark.parametrize("start", problems.STARTS)
def test_units_1e9_apart(float32, start, gaps):
    problem = problems.state_space(len(start), start, gaps)
    found = smooth_in_units(problem.dense, *problem.data)
    assert_same_rows(found, oracle.smooth(problem.dense, *problem.data), 1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_prior_variance_of_1e8(float32, seed):
    problem = problems.state_space(seed, gaps=("none", "outputs")[seed % 2])
    problem.dense.prior = np.zeros(problems.STATES), 1e8 * np.eye(problems.STATES)
    problem.initial = eiv.Gaussian(*problem.dense.prior)
    found, expected = problems.run(eiv.smooth, problem), oracle.smooth(problem.dense, *problem.data)
    assert_same_rows(found, expected, 1e-3)
    assert_close(found.log_likelihood, expected.log_likelihood, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("missing", [0, 0.1])
def test_covariances_stay_symmetric_and_semidefinite_over_a_million_samples(float32, missing):
    rng = np.random.default_rng(0)
    u, y = rng.normal(size=(2, 1_000_000))
    y[rng.random(len(y)) < missing] = np.nan
    system, noise = eiv.StateSpace([[1, 0.01], [0, 1]], [5e-5, 0.01], [1, 0]), eiv.Noise(1, 1e-4)
    estimate = eiv.filter(system, noise, u, y, initial=eiv.Gaussian(0, 1))
    cov = np.asarray(estimate.x_cov, float)
    np.testing.assert_array_equal(cov, cov.swapaxes(1, 2))
    assert (cov[:, 0, 0] > 0).all() and (np.linalg.det(cov) > 0).all()

    expected = np.eye(2)  # the filter forgets, so the last samples fix its last covariance
    A, B = np.asarray(system.A, float), np.asarray(system.B, float)
    for seen in ~np.isnan(y[-2000:]):
        expected = A @ expected @ A.T + B @ B.T
        expected -= seen * np.outer(expected[0], expected[0]) / (expected[0, 0] + 1e-4)
    np.testing.assert_allclose(cov[-1], expected, rtol=1e-3)


@pytest.mark.parametrize(
    ("A", "u", "expected"),
    [
        (0.5, np.ones(3, np.float32), np.float32),
        ([[0.5]], np.ones(3, np.float16), np.float32),
        (np.float32(0.5), np.ones(3, int), np.float32),
        (np.float64(0.5), np.ones(3, np.float32), np.float64),
        (0.5, [1.0, 1.0, 1.0], np.float64),
    ],
)
def test_only_float_arrays_decide_the_precision(A, u, expected):
    model = eiv.StateSpace(A, 1, [[1.0]]), eiv.Noise(1.0, [1])
    estimate = jax.eval_shape(lambda model: eiv.filter(*model, u, [1, 2, 0]), model)
    assert {leaf.dtype for leaf in jax.tree.leaves(estimate) if leaf.dtype.kind == "f"} == {
        np.dtype(expected)
    }
