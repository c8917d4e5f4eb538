"""With linear `f` and `h`, every call on a nonlinear system gives the linear result."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from nonlinear_cases import FIELDS, ROWS, as_nonlinear, assert_same

import eivjax as eiv

rng = np.random.default_rng(0)
MATRICES = [0.5 * rng.normal(size=(2, 2)) for _ in range(4)]
DISCRETE, CONTINUOUS = eiv.StateSpace(*MATRICES), eiv.ContinuousStateSpace(*MATRICES)
U, Y = rng.normal(size=(12, 2)), rng.normal(size=(12, 2))
U[3, 0] = Y[5] = Y[8, 1] = np.nan
STAMPS = np.cumsum(rng.uniform(0.1, 1, 12))
START = eiv.Gaussian([1.0, 2.0], [1, np.inf])
WHITE = eiv.Noise([0.1, 0], 0.3, disturbance=0.2)
WITH_TERMS = eiv.Noise(
    [0.1, 0.2],
    0.3,
    0.05,
    0.2,
    input_terms=[eiv.Drift(0.1, channels=[0])],
    output_terms=[eiv.Offset(1.0)],
    true_input=[eiv.Drift(1.0, channels=[1])],
)
CASES = {
    "discrete": (DISCRETE, {}),
    "continuous": (CONTINUOUS, {"t": STAMPS, "hold": "first"}),
}


def _both(verb, case, noise, *data, **options):
    linear, stamps = CASES[case]
    options = {"initial": START} | stamps | options
    systems = as_nonlinear(linear, case == "continuous"), linear
    return [verb(system, noise, *(data or (U, Y)), **options) for system in systems]


def test_the_filter_with_gaps_an_exact_input_and_an_unknown_start():
    assert_same(*_both(eiv.filter, "discrete", WHITE))


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_smoother_with_terms(case):
    assert_same(*_both(eiv.smooth, case, WITH_TERMS), 1e-7)


@pytest.mark.slow
def test_a_lagged_filter_resumes_from_a_stored_state():
    system = as_nonlinear(DISCRETE)
    first = eiv.filter(system, WHITE, U[:6], Y[:6], initial=START, lag=2)
    state = pickle.loads(pickle.dumps(first.final))
    rest = eiv.filter(system, WHITE, U[6:], Y[6:], initial=state, lag=2)
    whole = eiv.filter(DISCRETE, WHITE, U, Y, initial=START, lag=2)
    np.testing.assert_allclose(np.vstack([first.x[:4], rest.revised.x, rest.x]), whole.x, atol=1e-9)
    np.testing.assert_allclose(first.log_likelihood + rest.log_likelihood, whole.log_likelihood)
    np.testing.assert_allclose(rest.final.mean, whole.final.mean)


@pytest.mark.slow
def test_steps_of_a_continuous_system_inside_a_scan():
    system = as_nonlinear(CONTINUOUS, continuous=True)

    def advance(state, sample):
        return eiv.step(system, WHITE, state, sample[0], sample[1], t=sample[2])

    _, rows = jax.lax.scan(advance, eiv.start(system, WHITE, START, t=STAMPS[0]), (U, Y, STAMPS))
    expected = eiv.filter(CONTINUOUS, WHITE, U, Y, initial=START, t=STAMPS)
    determined = np.isfinite(np.diagonal(expected.x_cov, axis1=1, axis2=2))
    np.testing.assert_allclose(rows.x[determined], expected.x[determined], atol=1e-7)
    assert_same(rows, expected, 1e-7, ("x_cov", "innovations"))


def test_a_table_in_any_order_keeps_its_names_and_dates():
    dates = pd.date_range("2024-01-01", periods=12, freq="s")
    u, y = pd.DataFrame(U, dates, ["a", "b"])[::-1], pd.DataFrame(Y, dates, ["c", "d"])[::-1]
    found, expected = _both(eiv.filter, "discrete", WHITE, u, y)
    pd.testing.assert_frame_equal(found.to_frame(), expected.to_frame())
    assert eiv.diagnose(found).summary() == eiv.diagnose(expected).summary()


@pytest.mark.slow
def test_a_batch_with_a_noise_for_each_sample():
    noise = eiv.Noise(0.1, np.linspace(0.1, 1, 12)[:, None, None] * np.eye(2))
    batch = np.stack([Y, Y[::-1], 2 * Y]).reshape(3, 1, 12, 2)
    assert_same(*_both(eiv.filter, "discrete", noise, U, batch), fields=FIELDS)


@pytest.mark.slow
def test_outliers_are_found_as_for_the_linear_system():
    system, noise = eiv.StateSpace(0.9, 1, 1, 0), eiv.Noise(0.01, 0.01)
    true_u = np.sin(0.1 * np.arange(80))
    drawn = eiv.simulate(jax.random.key(0), system, noise, true_u)
    u, y = np.array(drawn.u_measured), np.array(drawn.y_measured)
    u[20], y[50] = 30, -40
    for verb in (eiv.filter, eiv.smooth):
        found, expected = (
            verb(each, noise, u, y, initial=eiv.Gaussian([0], 1), robust=True)
            for each in (as_nonlinear(system), system)
        )
        assert found.y_weight[50, 0] == 0
        assert_same(found, expected, 1e-6, (*ROWS, "u_weight", "y_weight"))


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [3, None])
def test_predictions(horizon):
    assert_same(*_both(eiv.predict, "discrete", WHITE, horizon=horizon), 1e-7, ("y_cov", "score"))


@pytest.mark.slow
def test_a_forecast_of_a_continuous_system_with_terms():
    plan, stamps = [[1, 2], [1, np.nan], [0, 1]], STAMPS[-1] + np.array([0.5, 0.7, 1.5])
    found = _both(eiv.forecast, "continuous", WITH_TERMS, U, Y, plan, t_future=stamps)
    assert_same(*found, 1e-6, ("y", "y_cov"))


def test_the_textbook_form_with_terms_and_correlated_noise():
    noise = eiv.Noise(
        [0.1, 0.2],
        0.3,
        0.05,
        0.2,
        output_terms=[eiv.Offset(1.0)],
        input_terms=[eiv.Coloured([0.5], 0.1)],
    )
    assert_same(
        *_both(eiv.filter, "discrete", noise, np.nan_to_num(U), Y, initial=eiv.Gaussian([1, 2], 1))
    )


@pytest.mark.parametrize("case", ["discrete", pytest.param("continuous", marks=pytest.mark.slow)])
def test_a_system_without_inputs_and_with_correlated_outputs(case):
    linear, stamps = CASES[case]
    linear = linear.replace(B=np.zeros((2, 0)), D=np.zeros((2, 0)))
    noise = eiv.Noise(0, [[0.3, 0.1], [0.1, 0.2]], disturbance=0.2)
    found, expected = (
        eiv.smooth(system, noise, None, Y, initial=eiv.Gaussian([1, 2], 1), **stamps)
        for system in (as_nonlinear(linear, case == "continuous"), linear)
    )
    assert_same(found, expected, 1e-7)


@pytest.mark.slow
def test_a_simulation_has_the_linear_draws():
    found, expected = (
        eiv.simulate(
            jax.random.key(0),
            each,
            WITH_TERMS,
            np.nan_to_num([U, Y]),
            initial=eiv.Gaussian([1, 2], 1),
        )
        for each in (as_nonlinear(DISCRETE), DISCRETE)
    )
    assert_same(found, expected, 1e-9, ("u", "y", "x", "d", "u_measured", "y_measured", "y_bias"))
