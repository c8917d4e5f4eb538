"""Predictions follow `f` and `h` themselves, and the results can be diagnosed and drawn."""

import numpy as np
import pytest
from nonlinear_cases import PENDULUM, record, run
from numpy.testing import assert_allclose

import eivjax as eiv

START = eiv.Gaussian([0.5, 0.0], 0.25)
NOISE = eiv.Noise(0.09, 0.0025, disturbance=1e-4)
U, Y = record(PENDULUM, [1.0, 0], 20, (0.3, 0.05))


def test_one_sample_ahead_gives_the_innovations_of_the_filter():
    found = eiv.predict(PENDULUM, NOISE, U, Y, initial=START)
    expected = eiv.filter(PENDULUM, NOISE, U, Y, initial=START).innovations
    assert_allclose((Y - found.y) / np.sqrt(found.y_cov[:, 0]), expected, atol=1e-9)


@pytest.mark.parametrize("horizon", [4, None])
def test_a_longer_horizon_is_the_filter_with_the_latest_readings_left_out(horizon):
    found = eiv.predict(PENDULUM, NOISE, U, Y, horizon, initial=START)
    for row in (2, 11, 19):
        known = np.where(np.arange(20)[:, None] <= row - (horizon or 20), Y, np.nan)
        expected = eiv.filter(PENDULUM, NOISE, U, known, initial=START)
        assert_allclose(found.y[row], expected.y[row], 1e-9)
        assert_allclose(found.y_cov[row], expected.y_cov[row] + 0.0025, 1e-9)
    if horizon is None:
        assert_allclose(found.y, run(PENDULUM, START.mean, U)[1], 1e-9)


def test_the_plots_draw_a_nonlinear_estimate_and_its_prediction():
    pytest.importorskip("matplotlib").use("agg")
    found = eiv.filter(PENDULUM, NOISE, U, Y, initial=START)
    ahead = eiv.predict(PENDULUM, NOISE, U, Y, initial=START)

    def curve(ax, label):
        return next(line for line in ax.lines if line.get_label().startswith(label)).get_ydata()

    drawn = [curve(ax, "estimated") for ax in eiv.plot.signals(found, U, Y, show="uyx")]
    assert_allclose(np.transpose(drawn), np.hstack([found.u, found.y, found.x]))
    assert_allclose(eiv.plot.innovations(found)[0, 0].lines[0].get_ydata(), found.innovations[:, 0])
    assert_allclose(curve(eiv.plot.prediction(ahead)[0], "predicted"), ahead.y[:, 0])
    pytest.importorskip("matplotlib.pyplot").close("all")


@pytest.mark.slow
def test_the_fault_scores_and_their_plot_point_to_a_bad_reading():
    pytest.importorskip("matplotlib").use("agg")
    y = Y + 0.6 * (np.arange(20) == 12)[:, None]
    scores = eiv.fault_scores(PENDULUM, NOISE, U, y, initial=START)
    assert (scores.worst().signal, scores.worst().sample) == ("y", 12)
    rings = [line for line in eiv.plot.faults(scores)[1].lines if line.get_marker() == "o"]
    assert [ring.get_xdata().tolist() for ring in rings] == [[12]]
    pytest.importorskip("matplotlib.pyplot").close("all")
