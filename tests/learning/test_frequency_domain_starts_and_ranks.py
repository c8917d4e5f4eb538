"""The likelihood in the frequency domain follows the exact one, and spares its evaluations."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import eivjax as eiv
from eivjax.drivers import engine
from eivjax.estimation.program import Options
from eivjax.learning.arrays import fitting
from eivjax.learning.reading import read_noise_call
from eivjax.learning.spectral.residual import fit_unknowns
from eivjax.learning.spectral.search import MOST_SPECTRAL_STEPS, whittle_loss
from eivjax.learning.spectral.transform import TransformedRecords, suits_frequency_domain

TWO_OUTPUTS = eiv.StateSpace([[0.5, 0.2], [0, -0.3]], [[1], [2]], np.eye(2), [[0.4], [0]])
TERMS = {
    "errors": {"input_terms": (eiv.Drift(),), "output_terms": (eiv.Coloured(order=2),)},
    "true input": {"true_input": (eiv.Coloured(order=2),), "output_terms": (eiv.Offset(),)},
}


@pytest.fixture
def passes(monkeypatch):
    """A list that gains an entry for each pass of the engine over the records."""
    made, run = [], engine.run
    monkeypatch.setattr(engine, "run", lambda *given: made.append(None) or run(*given))
    return made


def posed(terms, gaps):
    rng = np.random.default_rng(0)
    u, y = (lfilter([1], [1, -0.5], rng.normal(size=(600, k)), axis=0) for k in (1, 2))
    if gaps:
        u[100:110] = y[rng.random(y.shape) < 0.03] = np.nan
    blocks = {"input": "diagonal", "output": "full", "cross": None, "disturbance": "scalar"}
    call = read_noise_call(TWO_OUTPUTS, u, y, None, blocks, None, Options("likelihood"))
    objective = call.objective_for(call.records)
    return dataclasses.replace(objective, parameters=objective.parameters.with_terms(TERMS[terms]))


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("terms", TERMS)
def test_it_has_its_gradient_and_ranks_like_the_exact_likelihood(terms, gaps):
    objective = posed(terms, gaps)
    with fitting():
        assert suits_frequency_domain(objective)
        data = TransformedRecords(objective)
        points = objective.parameters.first_points[:2]
        residuals = [fit_unknowns(data, objective, point) for point in points]
        evaluate = whittle_loss(data, objective, residuals[0]).evaluate
        steps = 1e-6 * np.eye(points.shape[1])
        slopes = [evaluate(points[1] + h).value - evaluate(points[1] - h).value for h in steps]
        assert_allclose(evaluate(points[1]).gradient, np.divide(slopes, 2e-6), 1e-4, 1e-4)
        models = [objective.model(objective.parameters.entries(point)) for point in points]
    u, y, _ = objective.records
    exact = np.diff([eiv.log_likelihood(model.system, model.noise, u, y) for model in models])
    assert abs(exact) > 50
    assert np.diff([found.log_likelihood for found in residuals]) == pytest.approx(exact, abs=4)


def test_a_fit_from_there_needs_few_passes_and_ends_where_the_exact_search_does(passes):
    true_u = np.random.default_rng(0).normal(size=(800, 1))
    run = eiv.simulate(jax.random.key(0), TWO_OUTPUTS, eiv.Noise(0.2, [0.3, 0.5]), true_u)
    u, y = np.array(run.u_measured), np.array(run.y_measured)
    u[300:303] = y[::29, 0] = np.nan
    quick = eiv.fit_noise(TWO_OUTPUTS, u, y, progress=False)
    assert len(passes) <= 12
    exact = eiv.fit_noise(TWO_OUTPUTS, u, y, max_steps=MOST_SPECTRAL_STEPS - 1, progress=False)
    assert quick.converged and exact.converged
    assert_allclose(quick.values, exact.values, rtol=1e-6)
    assert_allclose(quick.errors, exact.errors, rtol=1e-4)


def test_float32_keeps_three_digits_of_the_standard_errors():
    u, y = np.random.default_rng(0).normal(size=(2, 600)).astype(np.float32)
    y += lfilter([0, 1], [1, -0.9], u + np.random.default_rng(1).normal(size=600)).astype(y.dtype)
    single, double = (
        eiv.fit_noise(eiv.StateSpace(0.9, 1, 1), u.astype(dtype), y.astype(dtype), progress=False)
        for dtype in (np.float32, np.float64)
    )
    assert single.errors.dtype == np.float32
    assert_allclose(single.errors, double.errors, rtol=1.5e-3)


def test_auto_finds_a_sinusoid_across_a_gap_and_ranks_without_the_engine(float32, passes):
    system = eiv.StateSpace([[1.2, -0.6], [1, 0]], [[1], [0]], [[0.5, 0.3]], 0.8)
    run = eiv.simulate(jax.random.key(0), system, eiv.Noise(0.3, 0.05), np.sin(np.arange(1000) / 8))
    u, y = np.array(run.u_measured), np.array(run.y_measured)
    u[120:130] = np.nan
    fit = eiv.fit_noise(system, u, y, true_input="auto", progress=False)
    (term,) = fit.noise.true_input
    assert fit.converged and len(passes) < 60
    assert_allclose(term.coefficients, [[2 * np.cos(1 / 8), -1]], atol=1e-4)
