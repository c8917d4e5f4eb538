"""Tables, dates, plots and errors of `predict` and `forecast`."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import eivjax as eiv

MODEL = eiv.StateSpace(0.5, 1, 1), eiv.Noise(1, 1)
U, Y = np.random.default_rng(0).normal(size=(2, 6))
DATES = pd.date_range("2024-03-01", periods=9)


@pytest.mark.parametrize(
    "index",
    [
        DATES,
        pd.DatetimeIndex(list(pd.date_range("2024-03-25", periods=9, tz="Europe/Oslo"))),
        pd.DatetimeIndex(list(pd.date_range("2024-01-31", periods=9, freq="ME"))),
        pd.DatetimeIndex(list(pd.bdate_range("2024-03-07", periods=9))),
        pd.period_range("2024-01", periods=9, freq="M"),
        pd.timedelta_range(0, periods=9, freq="10ms"),
        pd.Index(np.arange(9) / 2, name="time"),
        pd.RangeIndex(9),
    ],
    ids=[
        "days",
        "summer time",
        "months",
        "business days",
        "periods",
        "durations",
        "floats",
        "rows",
    ],
)
def test_a_forecast_continues_the_index(index):
    u, y = pd.Series(U, index[:6]), pd.Series(Y, index[:6], name="level")
    frame = eiv.forecast(*MODEL, u, y, pd.Series([1.0, 2, 3])).to_frame()
    assert list(frame.index) == list(index[6:])
    assert list(frame.columns) == [("y", "level"), ("y_std", "level")]


def test_rows_in_any_order_come_back_in_that_order():
    u, y, plan = pd.Series(U, DATES[:6]), pd.Series(Y, DATES[:6]), pd.Series([1, 2, 3], DATES[6:])
    forwards, backwards = (eiv.predict(*MODEL, u[::k], y[::k]) for k in (1, -1))
    pd.testing.assert_frame_equal(backwards.to_frame()[::-1], forwards.to_frame())
    assert_allclose(backwards.score, forwards.score)
    forwards, backwards = (eiv.forecast(*MODEL, u[::k], y[::k], plan[::k]) for k in (1, -1))
    pd.testing.assert_frame_equal(backwards.to_frame()[::-1], forwards.to_frame())
    stored = pickle.loads(pickle.dumps(forwards))
    pd.testing.assert_frame_equal(stored.to_frame(), forwards.to_frame())
    with pytest.warns(eiv.DataWarning, match="does not start one step"):
        eiv.forecast(*MODEL, u, y, plan.set_axis(DATES[6:].to_numpy() + np.timedelta64(5, "D")))


def test_polars_tables_are_continued_too():
    table = pl.DataFrame({"day": DATES[:6].to_numpy(), "u": U, "y": Y})
    found = eiv.forecast(*MODEL, table["day", "u"], table["day", "y"], [1, 2, 3])
    assert list(found.to_frame().index) == list(DATES[6:])


def test_a_plan_is_matched_to_the_record_by_name():
    system = eiv.StateSpace(0.5, [[1, -3]], 1)
    u, plan = pd.DataFrame({"a": U, "b": Y}), pd.DataFrame({"b": [1.0, 2, 3], "a": 0.0})
    found, expected = (
        eiv.forecast(system, MODEL[1], u, Y, p) for p in (plan, plan.values[:, ::-1])
    )
    assert_allclose(found.y, expected.y)


@pytest.mark.slow
def test_even_time_stamps_go_on_and_uneven_ones_are_asked_for():
    model, t = (eiv.ContinuousStateSpace(-1, 1, 1), MODEL[1]), 100 + np.arange(6) / 2
    found = eiv.forecast(*model, U, Y, [1, 2, 3], t=t)
    assert_allclose(found.y, eiv.forecast(*eiv.discretize(*model, 0.5), U, Y, [1, 2, 3]).y)
    assert list(found.to_frame().index) == [103, 103.5, 104]
    with pytest.raises(TypeError, match="t_future is None"):
        eiv.forecast(*model, U, Y, [1, 2, 3], t=t**2)
    with pytest.raises(ValueError, match="t_future must go on"):
        eiv.forecast(*model, U, Y, [1, 2, 3], t=t, t_future=[1, 2, 3])


def test_the_plot_shows_readings_band_and_score():
    pytest.importorskip("matplotlib").use("agg")
    u, y = pd.Series(U, DATES[:6]), pd.Series(Y, DATES[:6], name="level")
    ahead, coming = eiv.predict(*MODEL, u, y), eiv.forecast(*MODEL, u, y, [1, 2, 3])
    (ax,) = eiv.plot.prediction(ahead)
    legend = [text.get_text() for text in ax.get_legend().get_texts()]
    assert legend == ["measured", f"predicted, score {ahead.score[0]:.1f}%", "95% band"]
    assert_allclose(ax.lines[0].get_ydata(), Y)
    assert_allclose(ax.lines[1].get_ydata(), [np.nan, *ahead.y[1:, 0]])
    (ax,) = eiv.plot.prediction(coming, y)
    assert list(np.concatenate([line.get_xdata() for line in ax.lines])) == list(DATES)
    (ax,) = eiv.plot.prediction(eiv.forecast(*MODEL, U, Y, [1, 2, 3]), Y)
    assert list(np.concatenate([line.get_xdata() for line in ax.lines])) == list(range(9))
    pytest.importorskip("matplotlib.pyplot").close("all")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: eiv.predict(*MODEL, U, Y, 0), "horizon is 0"),
        (lambda: eiv.predict(*MODEL, U, Y, 2.5), "plain integer"),
        (lambda: eiv.predict(*MODEL, U, Y, 10**12), "horizon=None"),
        (lambda: eiv.predict(*MODEL, U, Y * np.inf, 9), r"y\[0, 0\] is infinite"),
        (lambda: eiv.predict(MODEL[0], eiv.Noise(0, 0), U, Y), "exact"),
        (lambda: eiv.forecast(*MODEL, U, Y, 10**13), "Forecast fewer samples"),
        (lambda: eiv.forecast(*MODEL, U, Y, 0), "at least 1"),
        (lambda: eiv.forecast(*MODEL, U, Y, 2.0), "planned input"),
        (lambda: eiv.forecast(*MODEL, U, Y, np.ones((3, 2))), "future has shape"),
        (lambda: eiv.forecast(*MODEL, U, Y, [np.inf]), r"future\[0, 0\] is infinite"),
        (lambda: eiv.forecast(*MODEL, U, Y, 1, t_future=[7]), "t_future= is for"),
        (lambda: eiv.forecast(MODEL[0], eiv.Noise(1, np.ones((6, 1, 1))), U, Y, 2), "Give 8"),
        (lambda: eiv.forecast(*MODEL, U, Y, 3).interval(95), "level is 95"),
    ],
)
def test_bad_calls_name_their_cause(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
