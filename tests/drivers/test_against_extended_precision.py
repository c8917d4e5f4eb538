"""The filter on physical models, beside a textbook one with 150 digits and a prior of 1e60."""

import decimal

import engines
import numpy as np
import physical
import pytest
from physical import NOISE

import eivjax as eiv

exact = np.frompyfunc(decimal.Decimal, 1, 1)
VAST = decimal.Decimal(10) ** 60


def textbook_filter(matrices, u, y):
    """The filtered states and their standard deviations. A missing input has a vast variance."""
    (A, B, C), rows = map(exact, matrices), []
    x, P = exact(np.zeros(len(A))), exact(np.eye(len(A))) * VAST
    with decimal.localcontext(prec=150):
        for inputs, outputs in zip(u, y, strict=True):
            for c, value in zip(C, exact(outputs), strict=True):
                Pc = P @ c
                K = Pc / (c @ Pc + decimal.Decimal("0.01"))
                x, P = x + K * (value - c @ x), P - np.outer(K, Pc)
            rows.append([x, P.diagonal()])
            variances = np.where(np.isnan(inputs), VAST, decimal.Decimal("0.1"))
            x, P = A @ x + B @ exact(np.nan_to_num(inputs)), A @ P @ A.T + B * variances @ B.T
    means, variances = np.array(rows, float).swapaxes(0, 1)
    return means, np.sqrt(variances)


@pytest.mark.parametrize("gap", [0, 3])
@pytest.mark.parametrize(
    "kind", [kind for kind in physical.KINDS if kind is not physical.fast_sampling]
)
def test_what_the_data_determine_is_right(kind, gap):
    rng = np.random.default_rng(0)
    matrices = kind(rng, 12)
    u, y, _ = physical.record(rng, matrices, np.full(12, 1000.0), 70)
    u[30 : 30 + gap] = np.nan
    means, spreads = textbook_filter(matrices, u, y)
    with engines.running("default"):
        found = eiv.filter(eiv.StateSpace(*matrices), NOISE, u, y)
    deviations = np.sqrt(np.diagonal(found.x_cov, 0, 1, 2))
    determined = spreads < 1000
    assert determined.mean() > 0.2 and (deviations[spreads > 1e8] > 1e5).all()
    assert (np.abs(found.x - means) <= 0.02 * spreads + 1e-9)[determined].all()
    np.testing.assert_allclose(deviations[determined], spreads[determined], rtol=0.02, atol=1e-9)


@pytest.mark.parametrize("gap", [0, 3])
def test_directions_below_the_threshold_leave_the_error_bars_true(gap):
    """The exact solution spends outputs on effects of 1e-20, so here only the truth can judge."""
    rng = np.random.default_rng(0)
    matrices, inputs = physical.fast_sampling(rng, 12), rng.normal(size=(70, 2))
    x, y = physical.response(matrices, np.full(12, 1000.0), inputs)
    u, y = inputs + 0.1**0.5 * rng.normal(size=(70, 2)), y + 0.1 * rng.normal(size=(70, 2))
    u[30 : 30 + gap] = np.nan
    with engines.running("default"):
        found = eiv.filter(eiv.StateSpace(*matrices), NOISE, u, y)
    deviations = np.sqrt(np.diagonal(found.x_cov, 0, 1, 2))
    assert (np.abs(found.x - x) < 4.5 * deviations).all()
    assert (deviations <= 1.02 * textbook_filter(matrices, u, y)[1])[np.isfinite(deviations)].all()
    assert (deviations[:, matrices[2].argmax(axis=1)] < 0.101).all()
