"""Ctrl-C ends a fit at its next evaluation: no part of the search swallows it or goes on."""

import numpy as np
import optax
import pytest

import eivjax as eiv
from eivjax.learning import objective


@pytest.mark.parametrize("options", [{}, {"robust": True}, {"optimizer": optax.sgd(0.01)}])
@pytest.mark.parametrize("interrupted_at", [1, 15])
def test_no_evaluation_follows_an_interrupt(monkeypatch, options, interrupted_at):
    calls, evaluate = [], objective.score_gradients

    def counted(*arguments):
        calls.append(None)
        if len(calls) == interrupted_at:
            raise KeyboardInterrupt
        return evaluate(*arguments)

    monkeypatch.setattr(objective, "score_gradients", counted)
    u, y = np.random.default_rng(0).normal(size=(2, 100))
    with pytest.raises(KeyboardInterrupt):
        eiv.fit_noise(eiv.StateSpace(0.5, 1, 1), u, y, progress=False, **options)
    assert len(calls) == interrupted_at
