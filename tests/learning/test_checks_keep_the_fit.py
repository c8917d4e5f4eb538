"""A finished fit is returned whatever its checks meet, and an unsuitable optimiser is refused."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.signal import lfilter

import eivjax as eiv
from eivjax.learning.report import residuals


def record():
    rng = np.random.default_rng(0)
    u = lfilter([1], [1, -0.9], rng.normal(size=1000))
    y = lfilter([0, 1, 0.8], [1, -1.2, 0.5], u) + 3
    return u + rng.normal(0, 0.3, 1000), y + rng.normal(0, 0.3, 1000)


def test_a_constant_input_and_a_wrong_model_give_a_fit_that_says_so():
    def build(p):
        return eiv.StateSpace(p[0], p[None, 1:], 1), eiv.Noise([0.09, 0], 0.09)

    u, y = record()
    inputs = np.column_stack([u, np.ones_like(u)])
    fit = eiv.fit(build, jnp.array([0.5, 1, 1]), inputs, y, objective="cost", progress=False)
    assert "contradict the model" in fit.summary() and "could not be made" not in fit.summary()


def test_a_check_that_fails_leaves_a_note(monkeypatch):
    def failing(*_):
        raise np.linalg.LinAlgError("Singular matrix")

    monkeypatch.setattr(residuals, "contradictions", failing)
    fit = eiv.fit_noise(eiv.StateSpace(0.5, 1, 1), *record(), progress=False)
    assert np.isfinite(fit.values).all() and "could not be made" in fit.summary()


def test_an_optimiser_with_parameters_of_its_own_kind_is_refused():
    optimizer = optax.lookahead(optax.adam(0.05), 5, 0.5)
    with pytest.raises(TypeError, match="optimizer cannot take a step"):
        eiv.fit_noise(eiv.StateSpace(0.5, 1, 1), *record(), optimizer=optimizer)
