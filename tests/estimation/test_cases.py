"""Faults that other Kalman filters have had, on three samples with known answers."""

import jax
import numpy as np
import pytest
from cases import BASE, CASES, assert_expected

import eivjax as eiv


def call(estimator, case=BASE, **changes):
    case = case | changes
    system = eiv.StateSpace(*(case[name] for name in "ABCD"))
    noise = eiv.Noise(case["input"], case["output"], disturbance=case.get("disturbance"))
    initial = eiv.Gaussian(*(case["prior"] or (0, np.inf)))
    return estimator(system, noise, case["u"], case["y"], initial=initial)


@pytest.mark.parametrize("name", CASES)
def test_known_answer(name):
    case, expected = CASES[name]
    assert_expected(call(eiv.smooth, case), expected)


def test_prior_is_on_the_first_state():
    assert call(eiv.filter).x[0, 0] == pytest.approx(0.5)


def test_wide_prior_does_not_cancel_in_float32(float32):
    assert call(eiv.filter, prior=(0, 1e8)).x_cov[0, 0, 0] == pytest.approx(1, rel=1e-5)


def test_no_tolerance_has_units():
    data = {name: 1e-6 * np.array(BASE[name]) for name in "uy"}
    small = call(eiv.smooth, **data, input=1e-12, output=1e-12, prior=(0, 1e-12))
    np.testing.assert_allclose(small.x, 1e-6 * call(eiv.smooth).x, rtol=1e-10)
    assert small.log_likelihood == pytest.approx(37.046264, abs=1e-6)


def test_no_noise_at_all_is_an_error_that_names_the_cause():
    with pytest.raises(ValueError, match="noise makes the problem singular.*zero variance"):
        call(eiv.smooth, input=0, output=0, prior=(0, 0))


def test_gradient_passes_a_gap():
    def likelihood(variances):
        return call(eiv.log_likelihood, input=variances[0], output=variances[1], y=[1, np.nan, 0])

    np.testing.assert_allclose(jax.grad(likelihood)(np.ones(2)), [-0.227059, -0.292363], atol=1e-6)


def test_settled_gain_is_not_used_across_a_gap():
    filtered = call(eiv.filter, y=[1, np.nan, 0], prior=(0, 1.132782)).x_cov[2, 0, 0]
    assert 1 / (1 / filtered - 1) == pytest.approx(1.283196, abs=1e-6)  # the predicted variance


def test_scalar_disturbance_is_a_multiple_of_the_identity():
    case, _ = CASES["predicted covariance may be singular"]
    scalar, matrix = (call(eiv.log_likelihood, case, disturbance=W) for W in (0.1, 0.1 * np.eye(2)))
    assert float(scalar) == pytest.approx(float(matrix), rel=1e-12)


def test_three_copies_give_three_likelihoods():
    copies = {name: np.tile(np.reshape(BASE[name], (3, 1)), (3, 1, 1)) for name in "uy"}
    np.testing.assert_allclose(call(eiv.log_likelihood, **copies), [-4.400267] * 3, atol=1e-6)


def test_feedthrough_enters_the_steady_state():
    settled = eiv.steady_state(eiv.StateSpace(0.5, 1, 1, 2), eiv.Noise(1, 1))
    assert settled.predicted_cov[0, 0] == pytest.approx(0.201941, abs=1e-6)
    assert settled.predictor_gain[0, 0] == pytest.approx(0.403882, abs=1e-6)


def test_filter_gain_and_predictor_gain_differ():
    settled = eiv.steady_state(eiv.StateSpace(0, 1, 1, 0), eiv.Noise(1, 1))
    assert (settled.filter_gain[0, 0], settled.predictor_gain[0, 0]) == pytest.approx((0.5, 0))


def test_steady_state_has_a_derivative():
    def predicted(variance):
        system = eiv.StateSpace(0.5, 1, 1, 0)
        return eiv.steady_state(system, eiv.Noise(variance, 1)).predicted_cov[0, 0]

    assert jax.value_and_grad(predicted)(1.0) == pytest.approx((1.132782, 1.058156), abs=1e-6)


def test_no_steady_state_is_an_error_that_names_the_cause():
    system, noise = eiv.StateSpace(2, 1, 0, 0), eiv.Noise(1, 1)
    with pytest.raises(ValueError, match="no steady state"):
        eiv.steady_state(system, noise)
    with pytest.raises(ValueError, match="no steady state"):
        eiv.filter(system, noise, BASE["u"], BASE["y"], steady=True)
