"""The plots draw the numbers that they are given, and nothing where there are none."""

import sys

import numpy as np
import pytest

import eivjax as eiv
from eivjax import plot
from eivjax.diagnostics import FaultScores
from eivjax.model.records import Labels

matplotlib = pytest.importorskip("matplotlib")
matplotlib.use("agg")
pyplot = pytest.importorskip("matplotlib.pyplot")

U, Y = np.array([1.0, np.nan, 3, 4]), np.array([4.0, 3, np.nan, 1])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture
def estimate():
    """Four samples, of which the second input and the first state are undetermined."""
    means = np.arange(4.0)[:, None]
    u_cov, y_cov, x_cov = np.reshape([[1, np.inf, 4, 0], [1] * 4, [np.inf, 1, 1, 1]], (3, 4, 1, 1))
    z = np.array([[0], [1.5], [np.nan], [-0.5]])
    return eiv.Estimate.unchecked(
        u=means, y=-means, x=means, u_cov=u_cov, y_cov=y_cov, x_cov=x_cov, innovations=z
    )


def line(ax, label):
    (found,) = [line for line in ax.lines if line.get_label() == label]
    return found


def test_signals_leave_out_what_is_undetermined_and_mark_gaps(estimate):
    top, bottom = plot.signals(estimate, U, Y)
    np.testing.assert_array_equal(line(top, "estimated").get_ydata(), [0, np.nan, 2, 3])
    assert line(top, "estimated").get_markevery().tolist() == [True, False, False, False]
    np.testing.assert_array_equal(line(bottom, "measured").get_ydata(), Y)
    assert [line(ax, "missing").get_xdata().tolist() for ax in (top, bottom)] == [[1], [2]]
    corners = np.vstack([path.vertices for path in top.collections[0].get_paths()])
    assert 1 not in corners[:, 0]
    np.testing.assert_allclose(np.unique(corners[corners[:, 0] == 2, 1]), [-1.92, 5.92], atol=1e-3)


def test_signals_use_the_given_axes_rows_and_names(estimate):
    ax = pyplot.subplots()[1]
    axes = plot.signals(estimate, t=[5, 6, 8, 9], show="x", names=["m"], rows=slice(2, 4), axes=ax)
    assert axes.tolist() == [ax] and ax.get_ylabel() == "m"
    assert line(ax, "estimated").get_xydata().tolist() == [[8, 2], [9, 3]]


def test_signals_without_covariances_have_no_band(estimate):
    (ax,) = plot.signals(estimate.replace(y_cov=None), show="y")
    assert not ax.collections


def test_weighted_estimates_keep_signals_that_white_noise_reaches(estimate):
    weighted = estimate.replace(innovations=None, u_cov=np.full((4, 1, 1), np.inf))
    (ax,) = plot.signals(weighted, show="u")
    np.testing.assert_array_equal(line(ax, "estimated").get_ydata(), [np.nan, 1, 2, 3])


@pytest.mark.parametrize("kind", ["dates", "zoned", "periods", "durations"])
def test_pandas_labels_name_the_panels_and_the_time_axis(estimate, kind):
    pd = pytest.importorskip("pandas")
    days = pd.date_range("2020-01-01", periods=4, name="day")
    index = {
        "dates": days,
        "zoned": days.tz_localize("UTC"),
        "periods": days.to_period(),
        "durations": days - days[0],
    }[kind]
    axes = plot.signals(estimate.labelled(Labels(index, ("rain",), ("head",))), U, Y)
    axes[0].figure.canvas.draw()
    assert [ax.get_ylabel() for ax in axes] == ["rain", "head"]
    assert axes[1].get_xlabel().startswith("day")
    steps = np.diff(line(axes[0], "estimated").get_xydata()[:, 0])
    np.testing.assert_allclose(steps, 86400 if kind == "durations" else 1)


def test_innovations_leave_out_gaps_and_spent_samples(estimate):
    ((series, _, quantiles),) = plot.innovations(estimate)
    assert series.lines[0].get_xydata().tolist() == [[1, 1.5], [3, -0.5]]
    np.testing.assert_allclose(
        quantiles.lines[0].get_xydata(), [[-0.674, -0.5], [0.674, 1.5]], 1e-3
    )


def test_faults_ring_the_worst_score_only_if_it_is_significant():
    def rings(peak):
        axes = plot.faults(FaultScores(np.zeros((3, 1)), np.array([[1], [peak], [np.nan]]), True))
        return [[k.get_xydata().tolist() for k in ax.lines if k.get_marker() == "o"] for ax in axes]

    assert rings(-9) == [[], [[[1, -9]]]]
    assert rings(2) == [[], []]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"show": "d"}, "show is 'd'"),
        ({"t": [0, 1]}, "t has shape"),
        ({"y": Y[:3]}, "y has shape"),
        ({"names": ["one"]}, "names has 1"),
        ({"level": 95}, "level is 95"),
        ({"axes": [None]}, "axes has 1"),
    ],
)
def test_bad_arguments_are_named(estimate, options, message):
    with pytest.raises(ValueError, match=message):
        plot.signals(estimate, **options)


def test_a_batch_is_refused(estimate):
    with pytest.raises(ValueError, match="one record"):
        plot.signals(estimate.replace(y=estimate.y[None]))


def test_missing_matplotlib_says_what_to_install(estimate, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        plot.signals(estimate)


def test_a_fit_shows_its_progress_and_a_profile_that_peaks_at_the_estimate():
    u, y = np.random.default_rng(0).normal(size=(2, 100))
    fit = eiv.fit_noise(eiv.StateSpace(0, 0, 0), u, y, input=0.0)
    steps, remaining = plot.progress(fit).lines[0].get_data()
    assert steps[-1] == fit.steps and remaining[-1] == 0 and (remaining >= 0).all()
    variances, heights = line(plot.profile(fit, fit.names[0]), "profile").get_data()
    ratio = np.mean(y**2) / variances
    np.testing.assert_allclose(heights, 50 * (np.log(ratio) - ratio + 1), atol=1e-4)
