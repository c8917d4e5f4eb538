"""A missing input that the sensors first see only faintly spoils nothing that they determine."""

import engines
import jax
import numpy as np
import physical
import pytest
from numpy.testing import assert_allclose
from physical import NOISE

import eivjax as eiv


def gappy_record(kind, seed, gap, level, length=80):
    rng = np.random.default_rng(seed)
    matrices = kind(rng, 20)
    u, y, truth = physical.record(rng, matrices, np.full(20, level), length)
    u[30 : 30 + gap] = np.nan
    return matrices, u, y, truth


@pytest.mark.parametrize(("dtype", "level"), [(np.float64, 1e4), (np.float32, 10.0)])
@pytest.mark.parametrize(
    ("kind", "seed", "gap"),
    [(physical.masses, 2, 2), (physical.fast_sampling, 1, 2), (physical.rod, 2, 20)],
)
def test_the_outputs_stay_within_their_error_bars(kind, seed, gap, dtype, level):
    matrices, u, y, truth = gappy_record(kind, seed, gap, level)
    with engines.running("sequential", segments=2):
        found = eiv.smooth(*jax.tree.map(dtype, (eiv.StateSpace(*matrices), NOISE, u, y)))
    spread = np.sqrt(np.diagonal(found.y_cov, 0, 1, 2))
    assert (spread < 0.101).all() and (np.abs(found.y - truth) < 4.5 * spread).all()
    assert 0.5 < found.cost / (y.size - 20 - 2 * gap) < 1.5


@pytest.mark.parametrize("driver", ["sequential", "eliminations"])
def test_the_estimate_and_the_likelihood_equal_a_dense_solve(driver):
    matrices, u, y, _ = gappy_record(physical.masses, 2, 2, 100.0)
    expected = physical.least_squares(matrices, u, y)
    with engines.running(driver):
        found = eiv.smooth(eiv.StateSpace(*matrices), NOISE, u, y)
    assert_allclose(found.y, expected.y, atol=1e-4)
    assert_allclose(np.diagonal(found.y_cov, 0, 1, 2), expected.variance, rtol=1e-3)
    assert_allclose(found.log_likelihood, expected.log_likelihood, atol=1e-3)


def test_the_first_row_of_a_gap_keeps_its_variance_in_float32():
    matrices, u, y, _ = gappy_record(physical.rod, 2, 20, 10.0)
    expected = np.sqrt(physical.least_squares(matrices, u, y).variance[30])
    with engines.running("default"):
        found = eiv.smooth(*jax.tree.map(np.float32, (eiv.StateSpace(*matrices), NOISE, u, y)))
    assert_allclose(np.sqrt(np.diagonal(found.y_cov[30])), expected, rtol=0.25)
