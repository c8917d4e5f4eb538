"""Fits on many records and under JAX's transformations, on problems with a closed form."""

import jax
import numpy as np
import optax
import pytest
import scipy.signal
from numpy.testing import assert_allclose

import eivjax as eiv

SYSTEM, AT_REST = eiv.StateSpace(0.7, 1, 1), eiv.Gaussian(0, 0)
GAIN = eiv.DifferenceEquation([1], [2])  # with no state, it compiles sooner


def records(count=4, length=60):
    """With an exact input and a known start, the optimum is the mean square of the noise."""
    u, noise = np.random.default_rng(0).normal(size=(2, count, length, 1))
    return u, scipy.signal.lfilter([0, 1], [1, -0.7], u, axis=1) + noise, noise


def learn(u, y, **options):
    return eiv.fit_noise(SYSTEM, u, y, input=0, initial=AT_REST, **options)


def test_records_of_unequal_length_are_pooled():
    u, y, noise = ([own[: 60 - 9 * i] for i, own in enumerate(part)] for part in records())
    fit, squares = learn(u, y), np.concatenate(noise) ** 2
    assert_allclose(fit.values, squares.mean(), rtol=1e-6)
    assert_allclose(fit.errors, squares.mean() * np.sqrt(2 / squares.size), rtol=1e-5)
    expected = -squares.size / 2 * np.log(2 * np.pi * np.e * squares.mean())
    assert_allclose(fit.log_likelihood, expected)


def test_each_record_of_a_list_has_its_own_time_stamps():
    """With an exact unit input, an integrator's output is the time since its start."""
    rng = np.random.default_rng(0)
    t = [np.cumsum(rng.uniform(0.2, 0.8, length)) for length in (12, 9)]
    noise = [rng.normal(size=len(own)) for own in t]
    u, y = [np.ones_like(own) for own in t], [a - a[0] + b for a, b in zip(t, noise, strict=True)]
    fit = eiv.fit_noise(eiv.ContinuousStateSpace(0, 1, 1), u, y, t=t, input=0, initial=AT_REST)
    assert_allclose(fit.values, np.mean(np.concatenate(noise) ** 2), rtol=1e-6)


@pytest.mark.slow
def test_minibatches_come_within_a_fraction_of_a_standard_error():
    u, _, noise = records(count=16)
    settings = {"optimizer": optax.adam(0.02), "batch_size": 4, "max_steps": 400}
    fit = eiv.fit_noise(GAIN, u, 2 * u + noise, input=0, **settings)
    assert fit.steps == 400 and abs(fit.values - np.mean(noise**2)) < 0.3 * fit.errors


@pytest.mark.slow
def test_jit_and_vmap_give_one_answer_each_and_spare_the_good_records(float32):
    u, y, noise = records()
    y[1, 5] = np.inf
    fit, good = jax.jit(jax.vmap(learn))(u, y), np.arange(4) != 1
    assert fit.ok.tolist() == fit.converged.tolist() == good.tolist()
    expected = np.where(good, np.mean(noise**2, axis=(1, 2)), np.nan)
    assert_allclose(fit.noise.output[:, 0, 0], expected, rtol=1e-3)
    assert "invalid" in fit.reason[1] and "3 of 4 fits converged" in fit.summary()


@pytest.mark.slow
def test_the_estimate_is_differentiable_in_the_data():
    u, _, noise = (part[0] for part in records())
    slope = jax.grad(lambda y: eiv.fit_noise(GAIN, u, y, input=0).values[0])(2 * u + noise)
    assert_allclose(slope, 2 * noise / noise.size, rtol=1e-5)


@pytest.mark.slow
def test_the_cost_finds_the_gain_that_the_likelihood_misses():
    rng = np.random.default_rng(0)
    true_u = rng.normal(size=400_000)
    u, y = (signal + rng.normal(0, 0.7, true_u.shape) for signal in (true_u, 2 * true_u))

    def build(gain):
        return eiv.DifferenceEquation([1], gain[None]), eiv.Noise(0.49, 0.49)

    fit = eiv.fit(build, 1.0, u, y, objective="cost", progress=False)
    normal = np.linalg.svd(np.stack([u, y], 1), full_matrices=False)[2][-1]  # total least squares
    assert fit.converged and abs(fit.params - 2) < 0.01
    assert_allclose(fit.params, -normal[0] / normal[1], rtol=1e-6)
    assert_allclose(fit.stderr, np.sqrt((0.49 * 5 + 0.49**2) / len(u)), rtol=0.008)
    with pytest.warns(UserWarning, match="biased"):
        biased = eiv.fit(build, 1.0, u, y, progress=False)
    assert abs(biased.params - 1.44) < 0.01 and "biased" in biased.summary()


@pytest.mark.parametrize(
    ("build", "objective", "kind", "message"),
    [
        (lambda p: SYSTEM, "likelihood", TypeError, "must return"),
        (lambda p: (SYSTEM, eiv.Noise(1, 1)), "likelihood", ValueError, "does not depend"),
        (lambda p: (SYSTEM, eiv.Noise(1, p)), "cost", UserWarning, "fixed noise"),
        (lambda p: (SYSTEM, eiv.Noise(1, p)), "ml", ValueError, "objective is 'ml'"),
    ],
)
def test_a_model_that_does_not_suit_the_fit_is_named(build, objective, kind, message):
    with pytest.raises(kind, match=message):  # warnings are errors in this suite
        eiv.fit(build, 1.0, *records()[:2], objective=objective)


@pytest.mark.slow
def test_a_block_that_varies_in_time_stays_fixed_under_an_optimiser_with_a_line_search():
    u, _, noise = (part[0] for part in records())
    known = np.linspace(0, 0.1, len(u)).reshape(-1, 1, 1)
    fit = eiv.fit_noise(GAIN, u, 2 * u + noise, input=known, optimizer=optax.lbfgs(), max_steps=20)
    total = 4 * known.ravel() + fit.values  # the variance of y - 2 u
    assert fit.converged and np.array_equal(fit.noise.input, known)
    assert_allclose(np.sum(noise.ravel() ** 2 / total**2), np.sum(1 / total), rtol=1e-6)
