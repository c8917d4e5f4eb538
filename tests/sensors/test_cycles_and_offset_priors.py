"""A `Cycle`, and an `Offset` with a prior, give the dense definition in every call."""

import pickle

import jax
import numpy as np
import oracle
import pytest
import terms_oracle

import eivjax as eiv
from eivjax.model.terms import Cycle, Offset

SYSTEM, PRIOR = eiv.StateSpace(0.5, 1, 1, 0.3), eiv.Gaussian(0, 1)
U, Y = np.random.default_rng(0).normal(size=(2, 24, 1))
Y[9] = U[13] = np.nan


def dense_problem(A=0.5):
    matrices = (np.full((1, 1), value) for value in (A, 1.0, 1.0, 0.3))
    return oracle.problem(*matrices, measurement=np.diag([0.2, 0.1]), prior=([0.0], np.eye(1)))


def assert_same(estimate, expected):
    for name in ("u", "y", "x", "u_bias", "y_bias"):
        for field in (name, f"{name}_cov") if getattr(estimate, name) is not None else ():
            np.testing.assert_allclose(
                getattr(estimate, field), getattr(expected, field), atol=1e-8, err_msg=field
            )
    assert estimate.log_likelihood == pytest.approx(expected.log_likelihood, rel=1e-9)


@pytest.mark.parametrize(
    "terms",
    [
        {"output_terms": [Cycle(7.3, harmonics=2)], "input_terms": [Offset(0.4)]},
        {"output_terms": [Cycle(4, 0.05, harmonics=2)], "input_terms": [Offset([np.inf])]},
        {"input_terms": [Cycle(5, 0.1)], "true_input": [Cycle(9, 0.2), Offset(2.0)]},
    ],
)
def test_the_smoother_is_the_dense_solution(terms):
    noise = eiv.Noise(0.2, 0.1, **terms)
    expected = terms_oracle.smooth(dense_problem(), noise, U, Y)
    assert_same(eiv.smooth(SYSTEM, noise, U, Y, initial=PRIOR), expected)


@pytest.mark.slow
def test_a_continuous_cycle_on_uneven_stamps_is_the_dense_solution():
    t = np.cumsum(np.random.default_rng(1).uniform(0.2, 1, len(Y)))
    noise = eiv.Noise(0.2, 0.1, input_terms=[Cycle(3.1, 0.05)], output_terms=[Offset(0.5)])
    estimate = eiv.smooth(eiv.ContinuousStateSpace(-1, 1, 1, 0.3), noise, U, Y, initial=PRIOR, t=t)
    assert_same(estimate, terms_oracle.smooth_sampled(dense_problem(-1.0), noise, U, Y, t, "zero"))


@pytest.mark.slow
def test_a_sampled_cycle_has_the_likelihood_of_the_continuous_one():
    system = eiv.ContinuousStateSpace(-1, 1, 1)
    noise = eiv.Noise(0.2, 0.1, output_terms=[Cycle(3.1, 0.05, harmonics=2)])
    expected = eiv.log_likelihood(system, noise, U, Y, initial=PRIOR, t=0.5 * np.arange(len(Y)))
    found = eiv.log_likelihood(*eiv.discretize(system, noise, 0.5), U, Y, initial=PRIOR)
    np.testing.assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.slow
def test_gradients_by_the_period_and_the_variances_are_the_finite_differences():
    def noise_of(p):
        return eiv.Noise(0.2, 0.1, input_terms=[Offset(p[2])], output_terms=[Cycle(p[0], p[1])])

    def dense(p):
        return terms_oracle.smooth(dense_problem(), noise_of(p), U, Y).log_likelihood

    point = np.array([7.3, 0.05, 0.4])
    found = jax.grad(lambda p: eiv.log_likelihood(SYSTEM, noise_of(p), U, Y, initial=PRIOR))(point)
    expected = [(dense(point + h) - dense(point - h)) / 2e-6 for h in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_fit_noise_learns_how_fast_a_simulated_cycle_wanders():
    noise = eiv.Noise(0, 0.1, output_terms=[Cycle(12, 0.01)])
    run = eiv.simulate(jax.random.key(0), SYSTEM, noise, np.zeros(1500))
    fit = eiv.fit_noise(SYSTEM, run.u, run.y_measured, input=0, output_terms=[Cycle(12, None)])
    assert fit.noise.output_terms[0].variance == pytest.approx(0.01, rel=0.3)
    assert fit.noise.output_terms[0].period == 12


def test_the_prior_of_an_offset_counts_on_a_long_record():
    # With no gain, the offset is a mean of the outputs and the prior, weighted by their precisions.
    y, variance = np.ones(2**14), 2.0**-14
    noise = eiv.Noise(1, 1, output_terms=[Offset(variance)])
    estimate = eiv.smooth(eiv.StateSpace(0, 0, 1), noise, 0 * y, y, initial=eiv.Gaussian(0, 0))
    np.testing.assert_allclose(estimate.y_bias, 0.5, rtol=1e-9)


def test_an_offset_without_a_prior_has_no_leaves_and_terms_survive_pickling():
    assert not jax.tree.leaves([Offset(), Offset(variance=np.inf, channels=0)])
    for term in (Offset(), Offset([1, np.inf]), Cycle(24, None, harmonics=3, channels=[1])):
        assert repr(pickle.loads(pickle.dumps(term))) == repr(term)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: Cycle(0), "positive"),
        (lambda: Cycle([12, 24]), "one Cycle for each period"),
        (lambda: Cycle(np.timedelta64(1, "D")), "must be a number"),
        (lambda: Cycle(12, harmonics=0), "Cycle.harmonics"),
        (lambda: Offset(-1), "Offset.variance"),
        (lambda: Offset([1, 2], channels=0), "1 channel"),
        (
            lambda: eiv.smooth(SYSTEM, eiv.Noise(1, 1, output_terms=[Cycle(5, harmonics=3)]), U, Y),
            "harmonics=2",
        ),
        (
            lambda: eiv.steady_state(SYSTEM, eiv.Noise(1, 1, output_terms=[Cycle(5)])),
            "no steady state",
        ),
    ],
)
def test_bad_terms_name_their_cause(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
