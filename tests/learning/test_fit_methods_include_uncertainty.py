"""`Fit.filter`, `smooth`, `predict` and `forecast`, and parameters with limits."""

import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import eivjax as eiv

START = {"pole": eiv.bounded(0.5, -1, 1), "gain": 2.0, "output": eiv.positive(1.0)}


def build(params):
    return eiv.StateSpace(params["pole"], params["gain"], 1), eiv.Noise(0, params["output"])


def record(seed):
    rng = np.random.default_rng(seed)
    u = rng.normal(size=300)
    return u, lfilter([0, 1], [1, -0.7], u) + rng.normal(size=300)


U, Y = record(0)
PLAN = np.full(20, 10.0)


@pytest.fixture(scope="module")
def fit():
    return eiv.fit(build, START, U, Y)


def delta_method(fit, mean_at):
    """The variance of a mean, from central differences by each free entry."""
    values, errors = np.asarray(fit.values), np.asarray(fit.errors)
    slopes = np.stack([mean_at(values + e) - mean_at(values - e) for e in 1e-3 * np.diag(errors)])
    return np.einsum("it,ij,jt->t", slopes, fit.correlation, slopes) / 4e-6


@pytest.mark.parametrize("verb", ["filter", "smooth", "predict", "forecast"])
def test_a_stored_fit_adds_the_variance_of_the_delta_method(fit, verb):
    arguments = U, Y, *[PLAN] * (verb == "forecast")

    def run(values):
        return getattr(eiv, verb)(*build(dict(zip(fit.names, values, strict=True))), *arguments)

    found, exact = getattr(pickle.loads(pickle.dumps(fit)), verb)(*arguments), run(fit.values)
    added = delta_method(fit, lambda values: np.ravel(run(values).y))
    assert_allclose(found.y, exact.y, atol=1e-12)
    assert_allclose(np.ravel(found.y_cov)[1:] - np.ravel(exact.y_cov)[1:], added[1:], 0.01, 1e-5)


def test_fit_noise_remembers_its_system_and_prior():
    system, prior = eiv.StateSpace(0.7, 1, 1), eiv.Gaussian(0, 1)
    u = U + np.random.default_rng(1).normal(0, 0.7, 300)
    fit = pickle.loads(pickle.dumps(eiv.fit_noise(system, u, Y, initial=prior)))
    exact = eiv.smooth(system, fit.noise, u, Y, initial=prior)
    added = delta_method(
        fit, lambda values: np.ravel(eiv.smooth(system, eiv.Noise(*values), u, Y, initial=prior).u)
    )
    assert_allclose(np.ravel(fit.smooth(u, Y).u_cov - exact.u_cov), added, 0.01, 1e-6)
    assert np.isinf(fit.predict(u, Y, initial=None).y_cov[0]).all()


@pytest.mark.slow
def test_a_filter_with_a_lag_widens_the_rows_that_it_revises(fit):
    first = fit.filter(U[:150], Y[:150], lag=2)
    second = fit.filter(U[150:], Y[150:], lag=2, initial=first.final)
    exact = eiv.filter(fit.system, fit.noise, U[150:], Y[150:], lag=2, initial=first.final)
    assert_allclose(second.revised.y, exact.revised.y)
    assert (second.revised.y_cov >= exact.revised.y_cov).all()
    assert_allclose(second.y_cov[50:], fit.filter(U, Y, lag=2).y_cov[200:], 1e-4)


def test_a_fit_that_cannot_give_bands_says_what_to_do(fit):
    with pytest.raises(ValueError, match=r"earlier release.*eivjax.predict\(fit.system"):
        fit.noting(_deviations=None).predict(U, Y)
    with pytest.raises(ValueError, match="under jax.vmap"):
        jax.tree.map(lambda field: np.stack([field] * 2), fit).smooth(U, Y)
    with pytest.warns(eiv.DataWarning, match="not identifiable"):
        fit.noting(identifiable=np.False_).predict(U, Y)


@pytest.mark.slow
def test_methods_run_under_jit(fit):
    traced = jax.jit(lambda fit, y: fit.forecast(U, y, PLAN))(fit, Y)
    assert_allclose(traced.y_cov, fit.forecast(U, Y, PLAN).y_cov, 1e-6)


@pytest.mark.slow
def test_an_identified_level_belongs_to_the_true_signal():
    rng = np.random.default_rng(0)
    true_u = lfilter([1], [1, -0.7], rng.normal(size=600))
    true_y = 50 + lfilter([0, 1], [1, -0.7], true_u)
    u, y = true_u + 5 + rng.normal(0, 0.5, 600), true_y + rng.normal(0, 0.5, 600)
    fit = eiv.identify(u, y, 1, coloured=0, progress=False)
    found, plain = fit.smooth(u, y), eiv.smooth(fit.system, fit.noise, u, y)
    assert_allclose(found.y, plain.y + plain.y_bias, 1e-9)
    assert_allclose(found.y_bias, 0, atol=1e-9)
    for mean, cov, truth in ((found.y, found.y_cov, true_y), (found.u, found.u_cov, true_u + 5)):
        assert 0.8 < np.mean((np.ravel(mean) - truth) ** 2 / np.ravel(cov)) < 1.25


@pytest.mark.parametrize("term", [eiv.Offset(), eiv.Drift(0, order=2)])
@pytest.mark.slow
def test_an_identified_plan_is_at_the_level_of_the_log(fit, term):
    """The sensor's term holds the input's level of 40, and the output's holds its level of 7."""
    terms = {"true_input": [eiv.Coloured([0.0], 1)], "output_terms": [eiv.Offset()]}
    model = eiv.StateSpace(0.7, 1, 1), eiv.Noise(1e-4, 1, input_terms=[term], **terms)
    exact = jax.tree.map(lambda leaf: np.zeros((1, *leaf.shape)), (*model, None))
    fields = {"system": model[0], "noise": model[1], "_deviations": exact}
    identified = eiv.Identification.unchecked(**vars(fit) | fields)
    ramp = 0.1 * np.arange(300) * isinstance(term, eiv.Drift)
    u, y = U + 40 + ramp, Y + 7
    assert_allclose(identified.smooth(u, y).u[:, 0], U + 40, atol=0.3)
    assert_allclose(identified.forecast(u, y, np.full(30, 43.0)).y[-1], 7 + 3 / 0.3, atol=0.7)


@pytest.mark.slow
def test_bands_cover_a_plan_far_outside_the_training_range():
    """Each record gives a forecast at ten standard deviations of its input."""
    covered = []
    for seed in range(100):
        u, y = record(seed)
        truth = lfilter([0, 1], [1, -0.7], np.append(u, PLAN))[300:]
        readings = truth + np.random.default_rng([seed, 1]).normal(size=20)
        fit = eiv.fit(build, START, u, y)
        both = fit.forecast(u, y, PLAN), eiv.forecast(fit.system, fit.noise, u, y, PLAN)
        limits = np.array([each.interval() for each in both])[..., 0]
        covered.append((limits[:, 0] < readings) & (readings < limits[:, 1]))
    with_fit, without = np.mean(covered, (0, 2))
    print(f"95% bands cover {with_fit:.1%}, and {without:.1%} if the fit is taken as exact")
    assert 0.92 < with_fit < 0.98 and without < 0.85


@pytest.mark.parametrize("limits", [(0, 0.6), (-np.inf, 0.6), (0.8, 1), (-5, np.inf)])
def test_a_bounded_parameter_ends_at_the_best_value_within_its_limits(fit, limits):
    start = 0.9 if limits[0] > 0 else 0.3
    found = eiv.fit(build, START | {"pole": eiv.bounded(start, *limits)}, U, Y)
    expected, at = np.clip(fit.params["pole"], *limits), found.index("pole")
    assert found.converged
    assert_allclose(found.params["pole"], expected, atol=2e-3)
    assert found.on_boundary[at] == (expected in limits)
    assert_allclose(found.errors[at], np.nan if expected in limits else fit.errors[at], 0.02)


def test_bounded_refuses_a_start_outside_its_limits():
    with pytest.raises(ValueError, match="strictly between"):
        eiv.bounded([0.5, 1], 0, 1)
    with pytest.raises(ValueError, match="less than high"):
        eiv.bounded(0.5, 1, 0)
