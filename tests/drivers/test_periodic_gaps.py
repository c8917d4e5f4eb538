"""Gains that repeat with the gaps are stored, and give what fresh ones would."""

import engines
import numpy as np
import pytest
from problems import assert_same_estimate

import eivjax as eiv
from eivjax.discrete import kalman

SYSTEM = eiv.StateSpace([[0.5, 0.2], [-0.2, 0.4]], [[1], [0.5]], [[1, 0], [0.3, 1]], [[0.1], [0]])
NOISE = eiv.Noise(0.3, 0.5, output_terms=[eiv.Offset(channels=0)])


def record(signal, length=420):
    """One channel has every fifth sample. A dropout breaks the pattern once."""
    rng = np.random.default_rng(0)
    u, y = rng.normal(size=(length, 1)), rng.normal(size=(length, 2))
    {"u": u, "y": y}[signal][np.arange(length) % 5 > 0, 0] = np.nan
    y[300:303] = np.nan
    return u, y


@pytest.mark.parametrize("segments", [1, 2])
@pytest.mark.parametrize("signal", "uy")
@pytest.mark.parametrize("estimator", [eiv.filter, eiv.smooth])
def test_stored_steps_equal_fresh_ones(estimator, signal, segments):
    with engines.running("eliminations" if signal == "u" else "lanes", segments=1):
        expected = estimator(SYSTEM, NOISE, *record(signal))
    with engines.running("sequential", segments):
        assert_same_estimate(estimator(SYSTEM, NOISE, *record(signal)), expected)


@pytest.mark.parametrize("signal", "uy")
def test_most_steps_are_not_computed(signal, monkeypatch):
    calls, step = [], kalman.gain_step
    monkeypatch.setattr(kalman, "gain_step", lambda *given: calls.append(1) or step(*given))
    with engines.running("sequential", segments=1):
        eiv.smooth(SYSTEM, NOISE, *record(signal, 1500), covariances=False)
    assert 0 < len(calls) < 500


@pytest.mark.slow
@pytest.mark.parametrize("records", [1, 60])
def test_the_compiled_program_agrees_on_long_records(records):
    rng = np.random.default_rng(1)
    u, y = rng.normal(size=(records, 7000, 1)), rng.normal(size=(records, 7000, 2))
    y[:, 1000:4000][:, np.arange(3000) % 7 > 0, 1] = u[:, 5000:5003] = np.nan
    with engines.running("default"):
        expected = eiv.smooth(SYSTEM, NOISE, u, y)
    with engines.running("compiled for a CPU"):
        assert_same_estimate(eiv.smooth(SYSTEM, NOISE, u, y), expected)
