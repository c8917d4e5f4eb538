"""Data in the forms that users hold, and what a plain call compiles."""

import contextlib
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import assert_same_estimate

import eivjax as eiv

pd = pytest.importorskip("pandas")

DATES = pd.date_range("2020-01-01", periods=3)
WITH_A_GAP = {
    "list": [1, np.nan, 0],
    "tuple with None": (1, None, 0),
    "column": [[1], [np.nan], [0]],
    "masked integers": np.ma.array([1, 99, 0], mask=[0, 1, 0]),
    "masked infinity": np.ma.masked_invalid([1, np.inf, 0]),
    "list of masked rows": list(np.ma.array([[1], [99], [0]], mask=[[0], [1], [0]])),
    "series": pd.Series([1, np.nan, 0], DATES),
    "nullable integers": pd.Series([1, pd.NA, 0], dtype="Int64"),
    "nullable booleans": pd.Series([True, pd.NA, False], dtype="boolean"),
    "nullable frame": pd.DataFrame({"level": pd.array([1, pd.NA, 0], dtype="Float64")}),
    "objects": pd.Series([1, pd.NA, 0.0], dtype=object),
}


def smooth(u, y, A=0.5):
    system, noise = eiv.StateSpace(A, 1, 1, 0), eiv.Noise(1, 1)
    return eiv.smooth(system, noise, u, y, initial=eiv.Gaussian(0, 1))


@contextlib.contextmanager
def compilations():
    events = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            events.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize("form", WITH_A_GAP)
def test_every_form_of_a_gap_gives_the_same_estimate(form):
    estimate = smooth([1, 0, -1], WITH_A_GAP[form])
    assert estimate.log_likelihood == pytest.approx(-2.932429, abs=1e-6)
    assert_same_estimate(estimate, smooth(jnp.array([1.0, 0, -1]), np.array([1, np.nan, 0])))


def test_frame_has_the_index_and_the_names_of_the_data():
    data = pd.DataFrame({"flow": [1, 0, -1], "level": [1, 2, 0]}, DATES)
    frame = smooth(data["flow"], data[["level"]]).to_frame()
    assert frame.index.equals(DATES)
    np.testing.assert_allclose(frame["u", "flow"], [1.262069, -0.386207, -1], atol=1e-6)
    np.testing.assert_allclose(frame["u_std", "flow"] ** 2, [0.503448, 0.531034, 1], atol=1e-6)
    np.testing.assert_allclose(frame["y", "level"], frame["x", 0])


def test_frame_of_plain_arrays_is_numbered():
    estimate = smooth([1, 0, -1], [1, 2, 0])
    assert estimate.to_frame()["u", 0].index.tolist() == [0, 1, 2]
    with pytest.raises(ValueError, match="one record"):
        jax.tree.map(lambda field: np.asarray(field)[None], estimate).to_frame()


def test_labels_are_no_part_of_the_pytree():
    labelled, plain = smooth([1, 0, -1], WITH_A_GAP["series"]), smooth([1, 0, -1], [1, 2, 0])
    assert jax.tree.structure(labelled) == jax.tree.structure(plain)


@pytest.mark.parametrize("index", [DATES.shift(1), DATES[::-1], DATES[:2], pd.RangeIndex(3)])
def test_different_indexes_are_not_paired(index):
    with pytest.raises(ValueError, match="different indexes"):
        smooth(pd.Series(1.0, DATES), pd.Series(1.0, index))


def test_different_indexes_are_not_paired_in_lists_of_records_or_with_time_stamps():
    early, late = (pd.DataFrame({"level": 1.0}, index) for index in (DATES, DATES.shift(1)))
    for u, y in [([early, early], [early, late]), (early, [early, late]), ([late, early], early)]:
        with pytest.raises(ValueError, match="u and y .* different indexes"):
            smooth(u, y)
    system, t = eiv.ContinuousStateSpace(-1, 1, 1), pd.Series([0, 1, 2], DATES[::-1])
    with pytest.raises(ValueError, match="t and the signals .* different indexes"):
        eiv.smooth(system, eiv.Noise(1, 1), early, early, t=t)
    with pytest.raises(ValueError, match="y and the estimate .* different indexes"):
        eiv.plot.signals(smooth(early, early), y=late)


def test_estimate_prints_on_a_few_lines():
    assert len(repr(smooth([1, 0, -1], [1, 2, 0]))) < 500


def test_integer_data_with_a_float32_system():
    estimate = smooth(np.array([1, 0, -1]), np.array([1, 2, 0]), A=np.float32(0.5))
    assert estimate.x.dtype == np.float32
    np.testing.assert_allclose(estimate.x.ravel(), [0.565517, 1.544828, 0.386207], atol=1e-5)


def test_import_changes_no_setting_and_needs_no_extra():
    script = """
import os, sys, jax, optax, chex
before = dict(jax.config.values), dict(os.environ)
import eivjax
after = {name: jax.config.values[name] for name in before[0]}, dict(os.environ)
assert before == after
assert not {"pandas", "control", "matplotlib"} & set(sys.modules)
assert not jax.live_arrays()
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parents[2])
