"""An unknown start and offsets, on physical models, at large levels and in both precisions."""

import engines
import jax
import numpy as np
import physical
import pytest
from numpy.testing import assert_allclose
from physical import NOISE

import eivjax as eiv

LAG = eiv.StateSpace(0.9, 0.5, 1)


def deviations(cov):
    return np.sqrt(np.diagonal(np.asarray(cov), axis1=-2, axis2=-1))


def test_a_heated_rod():
    rng = np.random.default_rng(0)
    matrices = physical.rod(rng, 20, 0.38, [2, 8])
    u, y, truth = physical.record(rng, matrices, np.full(20, 100.0), 150)
    estimate = eiv.smooth(eiv.StateSpace(*matrices), NOISE, u, y)
    assert np.abs(estimate.y - truth).max() < 0.25 and 230 < estimate.cost < 260


@pytest.mark.parametrize("states", [10, 24, 100])
@pytest.mark.parametrize("kind", [*physical.KINDS, physical.insulated_rod])
def test_physical_models_equal_a_dense_solve(kind, states):
    rng = np.random.default_rng(states)
    matrices = kind(rng, states)
    u, y, truth = physical.record(rng, matrices, 1000 * rng.normal(size=states), 130)
    y[rng.random(y.shape) < 0.05] = np.nan
    dense = physical.least_squares(matrices, u, y)
    with engines.running("default"):
        found = eiv.smooth(eiv.StateSpace(*matrices), NOISE, u, y)
    seen, spread = ~np.isnan(y), deviations(found.y_cov)
    assert (np.abs(found.y - truth) < 4 * spread)[seen].all()
    if kind is physical.fast_sampling and states > 10:
        # The dense solve also fits the noise by cells whose heat cannot reach a sensor in time.
        assert (spread < 1.15 * np.sqrt(dense.variance))[
            seen
        ].all() and found.cost < 1.2 * seen.sum()
        return
    # The two solves may disagree on a few directions at the threshold, each a degree of freedom.
    assert (np.abs(found.y - dense.y) < spread)[seen].all() and abs(found.cost - dense.cost) < 5
    assert_allclose(spread[seen], np.sqrt(dense.variance)[seen], rtol=0.15)


@pytest.mark.parametrize(
    "driver",
    [
        *engines.IN_NUMPY,
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in ("compiled for a CPU", "compiled for a GPU")
        ),
    ],
)
@pytest.mark.parametrize(
    ("dtype", "level", "tolerance"), [(np.float64, 1e4, 1e-4), (np.float32, 10, 0.1)]
)
def test_a_free_response_and_an_offset_only_shift_the_estimate(driver, dtype, level, tolerance):
    noise = NOISE.replace(output_terms=[eiv.Offset(channels=0)])
    for seed, kind in enumerate([physical.rod, physical.tanks]):
        rng = np.random.default_rng(seed)
        matrices = kind(rng, 10)
        u, y, _ = physical.record(rng, matrices, np.zeros(10), 48)
        free = physical.response(matrices, level * rng.normal(size=10), 0 * u)[1] + [level, 0]
        model = jax.tree.map(lambda a: np.asarray(a, dtype), (eiv.StateSpace(*matrices), noise))
        for estimator in (eiv.smooth, eiv.filter)[: 1 if driver.startswith("compiled") else 2]:
            with engines.running(driver):
                low, high = (estimator(*model, dtype(u), dtype(y + shift)) for shift in (0, free))
            readings = [np.asarray(own.y) + np.asarray(own.y_bias) for own in (low, high)]
            assert np.abs(readings[1] - readings[0] - free).max() < 0.1 * tolerance
            assert abs(high.cost - low.cost) < 10 * tolerance
            assert abs(high.log_likelihood - low.log_likelihood) < 10 * tolerance


def lag_record(length, seed=0):
    rng = np.random.default_rng(seed)
    u = rng.normal(size=length)
    y = physical.response(
        (np.array([[0.9]]), np.array([[0.5]]), np.eye(1)), np.zeros(1), u[:, None]
    )[1][:, 0]
    return u + 0.2 * rng.normal(size=length), y + 0.1 * rng.normal(size=length), rng


@pytest.mark.parametrize(
    "driver", ["default", pytest.param("compiled for a CPU", marks=pytest.mark.slow)]
)
def test_a_large_output_offset_is_one_constant_in_float32(float32, driver):
    u, y, _ = lag_record(100_000)
    with engines.running(driver):
        found = eiv.smooth(LAG, eiv.Noise(0.04, 0.01, output_terms=[eiv.Offset()]), u, y + 1000)
    bias = np.asarray(found.y_bias)
    assert np.ptp(bias) < 1e-3 and np.abs(bias - 1000).max() < min(
        0.02, 4 * deviations(found.y_bias_cov).min()
    )


def test_a_large_input_offset_with_gaps_in_float32(float32):
    u, y, rng = lag_record(10_000)
    y[rng.random(len(y)) < 0.1] = np.nan
    found = eiv.smooth(LAG, eiv.Noise(0.04, 0.01, input_terms=[eiv.Offset()]), u + 10_000, y)
    assert np.abs(np.asarray(found.u_bias) - 10_000).max() < 0.01


@pytest.mark.slow
def test_no_variance_of_a_smooth_drift_is_zero_in_float32(float32):
    u, y, rng = lag_record(100_000)
    y[rng.random(len(y)) < 0.1] = y[:50] = np.nan
    noise = eiv.Noise(0.04, 0.01, output_terms=[eiv.Drift(1e-23, order=3)])
    assert (deviations(eiv.smooth(LAG, noise, u, y).y_bias_cov) > 0).all()


def test_an_unstable_system_that_no_noise_drives():
    """The filter must correct it although its regressors alone would fit."""
    u, y = np.random.default_rng(0).normal(size=(2, 2000))
    found = eiv.smooth(eiv.StateSpace(1.5, 1, 1), eiv.Noise(0, 1), u, y)
    bounded = -np.array([u[t:] @ 1.5 ** -np.arange(1.0, 2001 - t) for t in range(1000)])
    assert_allclose(found.x[:1000, 0], bounded, atol=1e-9)


def test_steps_from_an_unknown_start_equal_the_filter():
    rng = np.random.default_rng(1)
    matrices = physical.rod(rng, 20, 0.38, [2, 8])
    u, y, _ = physical.record(rng, matrices, np.full(20, 100.0), 40)
    system, rows = eiv.StateSpace(*matrices), []
    with engines.running("default"):
        state = eiv.start(system, NOISE)
        for sample in zip(u, y, strict=True):
            state, estimate = eiv.step(system, NOISE, state, *sample)
            rows.append(estimate.y)
    assert_allclose(rows, eiv.filter(system, NOISE, u, y).y, atol=0.02)
