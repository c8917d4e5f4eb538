"""A nonlinear fit differentiates the filter once for each gradient that its search reads."""

import numpy as np
import pytest

import eivjax as eiv
from eivjax.estimation.program import Options
from eivjax.learning import nonlinear
from eivjax.learning.arrays import fitting
from eivjax.learning.reading import read_noise_call


@pytest.mark.slow
def test_each_gradient_takes_one_pass_and_equals_that_of_the_linear_score(monkeypatch):
    passes, differentiate = [], nonlinear._weighted_gradients

    def counted(objective, entries, data, weights, form):
        passes.extend(weights)
        return differentiate(objective, entries, data, weights, form)

    monkeypatch.setattr(nonlinear, "_weighted_gradients", counted)
    system, start, options = (
        eiv.StateSpace(0.5, 1, 1),
        eiv.Gaussian([0.0], 1),
        Options("likelihood"),
    )
    signals = (*np.random.default_rng(0).normal(size=(2, 30)), None)
    blocks = {"input": "diagonal", "output": "diagonal", "cross": None, "disturbance": None}
    functions = eiv.Nonlinear(lambda x, u, _: x / 2 + u, lambda x, u, _: x)
    calls = (
        read_noise_call(system, *signals, blocks, start, options),
        nonlinear.read_nonlinear_noise_call(functions, signals, blocks, None, start, options),
    )
    point = np.array([0.7, 1.2])
    with fitting():
        linear, loss = (call.objective_for(call.records).loss_function() for call in calls)
        expected = linear.evaluate(point)
        np.testing.assert_allclose(loss.evaluate_gradient(point).gradient, expected.gradient)
        assert len(passes) == 1
        found = loss.evaluate_determinant(point)
        np.testing.assert_allclose(found.determinant_gradient, expected.determinant_gradient)
        np.testing.assert_allclose(np.hstack(loss.evaluate(point)), np.hstack(expected))
        assert len(passes) == 2
