"""The warning of feedback is rare in open loop, even where the model of the noise is wrong."""

import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.signal import lfilter

from eivjax.learning.report.feedback import shows_feedback

INPUTS = {
    "one step": lambda rng, T: 2.0 * (np.arange(T) > T // 3),
    "steps": lambda rng, T: np.repeat(rng.normal(0, 2, T // 50), 50),
    "slow": lambda rng, T: 2 * np.sin(np.arange(T) / 40 + rng.uniform(0, 6)),
    "smooth": lambda rng, T: lfilter([0.02], [1, -1.9, 0.9025], rng.normal(size=T)),
    "white": lambda rng, T: rng.normal(size=T),
}


def innovations(u, y):
    """Of the first-order system with the least cost, by the settled filter for equal noises."""

    def whitened(p):
        a, b = p
        total = 1 + a**2 + b**2  # The equation error is a moving average of order one.
        variance = (total + np.sqrt(total**2 - 4 * a**2)) / 2
        error = y[1:] - a * y[:-1] - b * u[:-1]
        return lfilter([1], [1, -a / variance], error) / np.sqrt(variance) / 0.3

    return np.append(0, whitened(least_squares(whitened, [0.7, 1]).x))[:, None]


def warns(u, y):
    signals = innovations(u, y), u[:, None], y[:, None]
    return shows_feedback(*signals, np.full((1, 1), 0.09), delay=0, has_input_terms=False)


def false_alarms(kind, length, colours, records):
    rng, count = np.random.default_rng(0), 0
    for _ in range(records):
        u = INPUTS[kind](rng, length)
        du, dy = (
            lfilter([0.3 * np.sqrt(1 - pole**2)], [1, -pole], rng.normal(size=length))
            for pole in colours
        )
        count += warns(u + du, lfilter([0, 1], [1, -0.8], u) + dy)
    return count


@pytest.mark.parametrize("kind", INPUTS)
@pytest.mark.parametrize("colours", [(0, 0), (0, 0.95), (0.9, 0.95)])
def test_short_records_in_open_loop_rarely_warn(kind, colours):
    assert false_alarms(kind, 200, colours, 50) <= 1


def test_a_record_in_closed_loop_warns():
    r, du, dy = np.random.default_rng(0).normal(0, 0.3, (3, 5000))
    y = lfilter([0, 1], [1, 0.7 - 1.2], r - 0.7 * dy) + dy
    assert warns(r - 0.7 * y + du, y)
