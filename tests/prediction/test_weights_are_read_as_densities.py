"""With `Weights`, a prediction goes on from the weighted filter, and its bands cover."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.signal import lfilter

import eivjax as eiv

POLE, RHO = -0.8, 0.25
SYSTEM = eiv.ContinuousStateSpace(POLE, 1.5, 2, 0.4, G=0.7, H=0.3)
WEIGHTS = eiv.Weights(input=2, output=3, disturbance=5, rho=RHO)
OF_INPUT, OF_OUTPUT, OF_DISTURBANCE = 1 / (2 * RHO), 1 / (3 * RHO), 1 / (5 * (1 - RHO))
rng = np.random.default_rng(0)
U, Y, STAMPS = *rng.normal(size=(2, 10)), np.cumsum(rng.uniform(0.2, 0.6, 10))


def integrated(estimate, first, last, of_input=OF_INPUT):
    """The reading at one sample from the state at another, by quadrature."""
    start, end = STAMPS[first], STAMPS[last]

    def response(s):
        return np.exp(POLE * (end - s)) * 1.5 * np.interp(s, STAMPS, U)

    decay = np.exp(POLE * (end - start))
    x = decay * estimate.x[first, 0] + quad(response, start, end, points=STAMPS)[0]
    drive = 1.5**2 * of_input + 0.7**2 * OF_DISTURBANCE
    variance = decay**2 * estimate.x_cov[first, 0, 0] + drive * (decay**2 - 1) / (2 * POLE)
    white = OF_OUTPUT + 0.4**2 * of_input + 0.3**2 * OF_DISTURBANCE
    return 2 * x + 0.4 * U[last], 4 * variance + white / (end - STAMPS[last - 1])


def reading(prediction, row):
    return prediction.y[row, 0], prediction.y_cov[row, 0, 0]


@pytest.mark.parametrize("horizon", [1, 4, None])
def test_a_prediction_goes_on_from_the_filter_and_a_free_run_from_the_smoother(horizon):
    found = eiv.predict(SYSTEM, WEIGHTS, U, Y, horizon, t=STAMPS)
    estimate = (eiv.filter if horizon else eiv.smooth)(SYSTEM, WEIGHTS, U, Y, t=STAMPS)
    for row in (6, 9):
        assert_allclose(
            reading(found, row), integrated(estimate, row - (horizon or row), row), 1e-7
        )
    if horizon:  # The start is unknown until some time has passed.
        assert np.isinf(found.y_cov[:, 0, 0]).tolist() == [k <= horizon for k in range(10)]


@pytest.mark.slow
def test_a_forecast_a_resumed_call_and_a_batch():
    whole = eiv.filter(SYSTEM, WEIGHTS, U, Y, t=STAMPS)
    past = SYSTEM, WEIGHTS, U[:5], Y[:5]
    coming = eiv.forecast(
        *past, np.stack([U[5:]] * 2)[..., None], t=STAMPS[:5], t_future=STAMPS[5:]
    )
    second = jax.tree.map(lambda field: field[1], coming)
    state = eiv.filter(*past, t=STAMPS[:5]).final
    resumed = eiv.predict(SYSTEM, WEIGHTS, U[5:], Y[5:], 2, initial=state, t=STAMPS[5:])
    for row in (5, 6, 9):
        assert_allclose(reading(second, row - 5), integrated(whole, 4, row, of_input=0), 1e-7)
        assert_allclose(reading(resumed, row - 5), integrated(whole, max(row - 2, 4), row), 1e-7)


@pytest.mark.slow
def test_the_derivative_under_jit():
    def score(pole):
        return eiv.predict(SYSTEM.replace(A=pole), WEIGHTS, U, Y, 2, t=STAMPS).score[0]

    assert_allclose(jax.jit(jax.grad(score))(-0.8), (score(-0.7999) - score(-0.8001)) / 2e-4, 1e-5)


@pytest.mark.slow
def test_bands_cover_white_noise_that_is_sampled_finely():
    step, rng = 0.01, np.random.default_rng(1)
    t = step * np.arange(20_000)
    true_u, decay = np.sin(t), np.exp(-step)
    true_y = lfilter([0, 1 - decay], [1, -decay], true_u)
    u, y = true_u + rng.normal(0, (0.5 / step) ** 0.5, len(t)), true_y + rng.normal(0, 0.3, len(t))
    weights = eiv.Weights(input=1 / 0.5, output=1 / (0.09 * step))
    found = eiv.predict(eiv.ContinuousStateSpace(-1, 1, 1), weights, u, y, 30, t=t)
    assert 0.93 < found.coverage[0] < 0.97
