"""Time stamps in every form, and the union of several sensors' stamps."""

import datetime

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import eivjax as eiv
from eivjax.continuous.clock import as_timeline

DATES = pd.Timestamp("2024-03-31 00:59:59.99") + pd.to_timedelta([0, 10, 20], "ms")
ZONED = DATES.tz_localize("UTC").tz_convert("Europe/Brussels")  # the clocks go forward here
FORMS = {
    "epoch": 1.7e9 + np.array([0, 0.01, 0.02]),
    "list": [1.7e9, 1.7e9 + 0.01, 1.7e9 + 0.02],
    "datetime64": DATES.to_numpy(),
    "index": DATES,
    "series": pd.Series(ZONED),
    "zoned": ZONED,
    "timestamps": list(ZONED),
    "datetimes": list(ZONED.to_pydatetime()),
    "durations": DATES - DATES[0],
    "timedeltas": [datetime.timedelta(milliseconds=ms) for ms in (0, 10, 20)],
}
NAN = np.nan


@pytest.mark.parametrize("t", FORMS.values(), ids=FORMS)
def test_large_stamps_keep_their_steps_in_float32_also_across_a_resume(float32, t):
    integrator, noise = eiv.ContinuousStateSpace(0, 1, 1), eiv.Noise(0, 1)
    estimate = eiv.filter(integrator, noise, [1] * 3, [NAN] * 3, t=t, initial=eiv.Gaussian(0, 0))
    assert_allclose(estimate.x[:, 0], [0, 0.01, 0.02], atol=3e-7)
    clock = as_timeline(t[:2], 2, None, np.float32).clock
    assert_allclose(as_timeline(t[2:], 1, clock, np.float32).steps, [0.01], atol=3e-7)
    traced = jax.jit(lambda clock: as_timeline(t[2:], 1, clock, np.float32).steps)(clock)
    assert_allclose(traced, [0.01], atol=3e-7)


def test_integer_stamps_are_exact_beyond_the_reach_of_floats(float32):
    nanoseconds = 1_700_000_000_000_000_001 + np.array([0, 1, 3])
    for t in (nanoseconds, pd.Series(nanoseconds), pd.Index(nanoseconds)):
        assert_array_equal(as_timeline(t, 3, None, np.float32).steps, [0, 1, 2])
    clock = as_timeline([1_700_000_001], 1, None, np.float32).clock
    resume = jax.jit(lambda t: as_timeline(t, 2, clock, np.float32).steps)
    assert_array_equal(resume(np.array([1_700_000_004, 1_700_000_005])), [3, 1])


def test_a_grid_counts_as_even_only_within_the_rounding_of_its_stamps():
    t = np.linspace(5, 17, 1000)
    assert as_timeline(t, 1000, None, float).steps.shape == (2,)
    assert as_timeline(t.astype(np.float32), 1000, None, float).steps.shape == (2,)
    t[500] += 1e-11
    assert_array_equal(as_timeline(t, 1000, None, float).steps[1:], np.diff(t))


@pytest.mark.parametrize(
    ("t", "message"),
    [
        ([0, 2, 1], r"decreases at t\[2\]"),
        (np.array([0, 2, 1], np.uint8), r"decreases at t\[2\]"),
        (DATES[::-1], r"decreases at t\[1\]"),
        ([0, NAN, 1], r"t\[1\] is missing"),
        (pd.DatetimeIndex(["2024", None, "2025"]), r"t\[1\] is missing"),
        ([0, 1], "record has 3 samples"),
        (0.1, "step \\* arange"),
        (FORMS["epoch"].astype(np.float32), "cannot tell its stamps apart"),
    ],
)
def test_bad_stamps_are_refused(t, message):
    with pytest.raises(ValueError, match=message):
        as_timeline(t, 3, None, float)


def test_stamps_that_jit_rounded_together_are_flagged(float32):
    assert not jax.jit(lambda t: as_timeline(t, 3, None, np.float32).valid)(FORMS["epoch"])


def test_a_record_cannot_resume_before_the_previous_one_ended():
    clock = as_timeline([0, 5], 2, None, float).clock
    with pytest.raises(ValueError, match="starts 1 before"):
        as_timeline([4, 6], 2, clock, float)


def test_align_gives_every_measurement_a_row_and_merges_rounded_stamps():
    t, a, b = eiv.align(([0, 0.3, 0.3], [1, 2, 3]), ([0.1, 3 * 0.1], [[4, 5], [6, 7]]))
    assert_array_equal(t, [0, 0.1, 0.3, 0.3])
    assert_array_equal(a, [1, NAN, 2, 3])
    assert_array_equal(b, [[NAN, NAN], [4, 5], [6, 7], [NAN, NAN]])


def test_align_fills_only_between_a_signals_own_samples():
    slow, fast = ([1, 5, 7], [0, 8, NAN]), (np.arange(9), np.zeros(9))
    _, held, line, _ = eiv.align(slow, slow, fast, hold=["zero", "first", None])
    assert_array_equal(held, [NAN, 0, 0, 0, 0, 8, 8, NAN, NAN])
    assert_array_equal(line, [NAN, 0, 2, 4, 6, 8, NAN, NAN, NAN])


def test_align_is_an_outer_join_of_pandas_objects_across_time_zones():
    level = pd.Series([1, 2], ZONED[[0, 2]], "Int64", "level")
    weather = pd.DataFrame({"rain": [3.0, 4], "sun": [5.0, 6]}, ZONED[1:].tz_convert("UTC"))
    t, a, b = eiv.align(level, weather)
    assert t.equals(ZONED) and a.index.equals(t) and b.index.equals(t)
    assert a.name == "level" and list(b.columns) == ["rain", "sun"]
    assert_array_equal(np.column_stack([a, b]), [[1, NAN, NAN], [NAN, 3, 5], [2, 4, 6]])


def test_align_refuses_stamps_that_cannot_be_compared():
    with pytest.raises(TypeError, match="mix dates and numbers"):
        eiv.align((DATES, [1, 2, 3]), ([0], [1]))
    with pytest.raises(ValueError, match="time zone"):
        eiv.align(pd.Series(1, DATES), pd.Series(1, ZONED))
    with pytest.raises(ValueError, match="decreases"):
        eiv.align(([1, 0], [1, 2]))
