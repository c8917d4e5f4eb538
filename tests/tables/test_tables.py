"""A table gives the same result as its clean form; where its meaning is open, a warning says so."""

import datetime
import decimal
import pickle

import control
import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import eivjax as eiv
from eivjax.estimation.program import Options
from eivjax.estimators import prepare
from eivjax.tables.names import with_names
from eivjax.tables.reading import read_records

SYSTEM, NOISE, PRIOR = eiv.StateSpace(0.5, 1, 1, 0), eiv.Noise(1, 1), eiv.Gaussian(0, 1)
FLOW = eiv.ContinuousStateSpace(-1e-5, 1e-5, 1)
TWO = eiv.StateSpace(0.5, [[1, -2]], 1)
BASE_X = np.array([0.565517, 1.544828, 0.386207])
DAYS = pd.date_range("2024-03-04", periods=3, name="time")
BASE = pd.DataFrame({"flow": [1.0, 0, -1], "level": [1.0, 2, 0]}, DAYS)
PAIR = pd.DataFrame({"a": [1.0, 0, -1], "b": [0.5, 3, 2], "level": [1.0, 2, 0]}, DAYS)
AB, BA = ["a", "b"], ["b", "a"]
HUNDRED_NS = np.timedelta64(100, "ns")


def smooth(table, system=SYSTEM, **options):
    return eiv.smooth(system, NOISE, table["flow"], table["level"], initial=PRIOR, **options)


def read(index, system=SYSTEM, initial=None):
    """Only the reading of a record on this index, which compiles nothing."""
    signal = pd.Series(np.arange(len(index), dtype=float), index)
    return prepare(system, NOISE, signal, signal, initial, None, Options("filter"))


def hours(*numbers):
    return pd.Timestamp("2024-03-04") + pd.to_timedelta(numbers, "h")


def undeclared(index):
    return pd.DatetimeIndex(list(index))


@pytest.mark.parametrize("rows", [[2, 1, 0], [1, 2, 0]])
@pytest.mark.parametrize(
    "index",
    [
        DAYS,
        DAYS.tz_localize("Asia/Tokyo"),
        DAYS - DAYS[0],
        DAYS.to_period(),
        pd.Index(DAYS.date),
        pd.Index(DAYS, "timestamp[ms][pyarrow]"),
        pd.MultiIndex.from_product([["site"], DAYS]),
    ],
    ids=["dates", "zoned", "durations", "periods", "date objects", "arrow", "one site"],
)
def test_rows_are_taken_in_time_order_and_come_back_as_given(index, rows):
    table = BASE.set_axis(index).iloc[rows]
    estimate = smooth(table)
    assert_allclose(estimate.x[:, 0], BASE_X[rows], atol=1e-6)
    assert estimate.to_frame().index.equals(table.index)
    assert_allclose(smooth(table, FLOW).x_cov, np.asarray(smooth(BASE, FLOW).x_cov)[rows])


def test_what_belongs_to_a_row_moves_with_it():
    variances, rows = np.array([1.0, 4, 9])[:, None, None], [1, 2, 0]
    shuffled = BASE.iloc[rows]
    call, _ = prepare(
        SYSTEM,
        eiv.Noise(1, variances[rows]),
        shuffled.flow,
        np.array(shuffled.level),
        None,
        None,
        Options("filter"),
    )
    assert_array_equal(call.noise.output, variances)
    assert_array_equal(call.y[:, 0], BASE.level)
    seconds = pd.Series([0.0, 86400, 172800], DAYS).iloc[rows]
    for t in (seconds, shuffled.index.to_numpy(), list(shuffled.index.to_period("D"))):
        assert_allclose(smooth(shuffled, FLOW, t=t).x, np.asarray(smooth(BASE, FLOW).x)[rows])


def test_simulation_diagnosis_and_plots_follow_time():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(3, 2)), DAYS, BASE.columns)
    rows = [1, 2, 0]
    clean, run = (
        eiv.simulate(jax.random.key(0), SYSTEM, NOISE, own.flow)
        for own in (table, table.iloc[rows])
    )
    assert run.to_frame().sort_index().equals(clean.to_frame().set_axis(undeclared(DAYS)))
    clean, estimate = smooth(table), smooth(table.iloc[rows])
    assert_array_equal(*(eiv.diagnose(own).autocorrelation for own in (clean, estimate)))
    assert "level" in eiv.diagnose(estimate).summary()
    axes = eiv.plot.signals(estimate, table.flow.iloc[rows])
    assert [ax.get_ylabel() for ax in axes] == ["flow", "level"]
    assert_array_equal(axes[0].lines[0].get_ydata(), table.flow)
    assert_array_equal(axes[1].lines[0].get_xdata(), DAYS)


@pytest.mark.parametrize(
    ("index", "message"),
    [
        (hours(0, 1, 8), "skipped"),
        (hours(0, 1, 1), "repeated"),
        (pd.DatetimeIndex(["2024-03-04", None, "2024-03-06"]), "Row 1 has no date"),
        (pd.Index(["2024-03-06", "2024-03-05", "2024-03-04"]), "Parse them"),
        (pd.Index(["4 Mar 2024", "5 Mar 2024", "6 Mar 2024"]), "Parse them"),
        (pd.Index([0.2, 0.1, 0.0]), "decreases"),
        (pd.Index([2001, 2002, 2005], name="year"), "skipped or repeated step after 2002"),
        (pd.MultiIndex.from_arrays([list("aab"), DAYS[[0, 2, 1]]]), "stacked"),
        (pd.MultiIndex.from_tuples([("a", DAYS[0]), ("a", DAYS[1]), ("b", DAYS[0])]), "stacked"),
    ],
)
def test_a_doubtful_index_gives_a_warning_and_the_rows_as_they_stand(index, message):
    with pytest.warns(eiv.DataWarning, match=message) as caught:
        assert_allclose(smooth(BASE.set_axis(index)).x[:, 0], BASE_X, atol=1e-6)
    assert [own.filename for own in caught] == [__file__]


@pytest.mark.parametrize(
    "index",
    [
        hours(0, 1, 2, 0, 1, 2),
        pd.Index([0, 1, 2, 0, 1, 2]),
        pd.MultiIndex.from_product([[1, 2], range(3)], names=["run", "sample"]),
        pd.MultiIndex.from_product([["a", "b"], DAYS]),
    ],
)
def test_stacked_records_are_not_interleaved(index):
    with pytest.warns(eiv.DataWarning, match="several records"):
        assert_array_equal(read(index)[0].y[:, 0], range(6))


@pytest.mark.parametrize("zone", [None, "Europe/Berlin", "Pacific/Auckland"])
@pytest.mark.parametrize("step", ["B", "D", "W", "MS", "ME", "BME", "SMS", "QS", "YE", "h", "bh"])
def test_calendar_steps_are_regular_until_one_is_left_out(step, zone):
    index = undeclared(pd.date_range("2024-03-01 00:00", periods=60, freq=step, tz=zone))
    assert read(index)[1].order is None and read(index[::-1])[1].order[0] == 59
    with pytest.warns(eiv.DataWarning, match="skipped"):
        read(index.delete(32))


def test_a_blank_last_row_does_not_turn_time_around():
    with pytest.warns(eiv.DataWarning, match="Row 3 has no date"):
        assert_array_equal(read(pd.DatetimeIndex([*DAYS[::-1], None]))[0].y[:, 0], [3, 2, 1, 0])


def test_jitter_holidays_and_plain_numbers_are_no_cause_for_a_warning():
    jitter = np.arange(500) + np.random.default_rng(0).uniform(-0.1, 0.1, 500)
    holidays = pd.bdate_range("2024-12-20", periods=9, freq="C", holidays=["2024-12-25"])
    months = pd.MultiIndex.from_product([[2023, 2024], range(1, 13)], names=["year", "month"])
    for index in (
        hours(*jitter),
        holidays,
        months,
        pd.RangeIndex(5)[::-1],
        pd.Index(list("abc")),
        pd.interval_range(0, 3),
    ):
        assert read(index)[1].order is None


def test_a_resumed_chunk_must_start_one_step_later():
    business = undeclared(pd.bdate_range("2024-03-06", periods=6))  # the first three end on Friday
    state = pickle.loads(pickle.dumps(smooth(BASE.set_axis(business[:3])).final))
    assert jax.tree.structure(state) == jax.tree.structure(eiv.start(SYSTEM, NOISE))
    for chunk, message in [(business[2:], "overlaps"), (business[4:], "hole")]:
        with pytest.warns(eiv.DataWarning, match=message):
            read(chunk, initial=state)
    assert read(business[3:][::-1], initial=state)[1].order.tolist() == [2, 1, 0]


def test_a_step_that_contradicts_the_period_of_a_converted_system_is_reported():
    converted = [control.ss(0.5, 1, 1, 0, 3600), eiv.discretize(FLOW, None, 3600)[0]]
    for system in [*converted, pickle.loads(pickle.dumps(converted[1])).replace(C=2)]:
        assert read(hours(0, 1, 2), system)[1].dt == 3600
        with pytest.warns(eiv.DataWarning, match="7200 s apart.* dt = 3600"):
            read(hours(0, 2, 4), system)
    assert jax.tree.structure(converted[1]) == jax.tree.structure(SYSTEM)


def test_the_same_instants_are_the_same_index():
    u = BASE.flow.tz_localize("UTC").tz_convert("Europe/Berlin")
    y = BASE.level.set_axis(DAYS.as_unit("s")).tz_localize("UTC")
    assert_allclose(smooth({"flow": u, "level": y}).x[:, 0], BASE_X, atol=1e-6)
    with pytest.raises(ValueError, match="time zone"):
        smooth({"flow": u, "level": BASE.level})
    with pytest.raises(ValueError, match="different orders: sort both"):
        smooth({"flow": u, "level": y[::-1]})


def test_a_continuous_system_asks_for_text_to_be_parsed():
    text = BASE.set_axis(DAYS.strftime("%d.%m.%Y"))
    for call in (
        lambda: smooth(text, FLOW),
        lambda: smooth(BASE, FLOW, t=list(text.index)),
        lambda: eiv.align(text),
    ):
        with pytest.raises(TypeError, match="Parse"):
            call()


def test_records_in_a_list_are_matched_by_name_and_sorted_apart():
    clean = eiv.smooth(TWO, NOISE, [PAIR[AB]] * 2, [PAIR[["level"]]] * 2)
    newest = PAIR[::-1]
    estimate = eiv.smooth(TWO, NOISE, [PAIR[AB], newest[BA]], [PAIR[["level"]], newest[["level"]]])
    assert_allclose(estimate.u[0], clean.u[0])
    assert_allclose(estimate.u[1], clean.u[1][::-1])
    records, labels = read_records([PAIR[AB], newest[BA][:2]], [PAIR.level, newest.level[:2]])
    assert (labels.u, labels.y, labels.dt) == (("a", "b"), ("level",), 86400)
    assert_array_equal(records[1].u, PAIR[AB][1:])
    assert records[1].labels.row(0) == "row 1 (2024-03-05 00:00:00)"
    with pytest.warns(eiv.DataWarning, match=r"\['a', 'c'\], but record 0 has \['a', 'b'\]"):
        read_records([PAIR[AB], PAIR[AB].rename(columns={"b": "c"})], [PAIR.level] * 2)


def test_every_source_of_names_orders_the_columns():
    variances = pd.Series({"b": 4.0, "a": 0.25})
    clean = eiv.smooth(TWO, eiv.Noise([0.25, 4.0], 1), PAIR[AB], PAIR.level)
    named = control.ss(0.5, [[1, -2]], 1, [[0, 0]], True, inputs=AB, outputs="level")
    fitted = with_names(eiv.Noise([0.25, 4.0], 1), clean.labels)
    for system, noise, columns in [
        (TWO, eiv.Noise(variances, 1), AB),
        (TWO, eiv.Noise(variances, 2).replace(output=1), AB),
        (named, eiv.Noise(variances, 1), BA),
        (TWO.replace(B=pd.DataFrame([[1, -2]], columns=AB)), eiv.Noise([0.25, 4.0], 1), BA),
        (TWO, pickle.loads(pickle.dumps(fitted)), BA),
    ]:
        estimate = eiv.smooth(system, noise, PAIR[columns], PAIR.level)
        pd.testing.assert_frame_equal(estimate.to_frame(), clean.to_frame())
    with pytest.warns(eiv.DataWarning, match="noise.input has the channel names"):
        eiv.smooth(TWO, eiv.Noise(variances.rename({"b": "c"}), 1), PAIR[AB], PAIR.level)


def test_labelled_matrices_are_matched_along_each_axis():
    input = pd.DataFrame([[0.1, 4], [1, 0.1]], BA, AB)
    noise = eiv.Noise(input, 1, cross=pd.DataFrame([[0.2, 0.3]], ["level"], BA))
    call, _ = prepare(TWO, noise, PAIR[AB], PAIR.level, None, None, Options("filter"))
    assert_array_equal(call.noise.input, [[1, 0.1], [0.1, 4]])
    assert_array_equal(call.noise.cross, [[0.3, 0.2]])


def test_steps_and_resumed_chunks_are_matched_by_name():
    whole, state = eiv.filter(TWO, NOISE, PAIR[AB], PAIR.level), eiv.start(TWO, NOISE)
    for (_, row), columns in zip(PAIR.iterrows(), [AB, BA, BA], strict=True):
        state, estimate = eiv.step(TWO, NOISE, state, row[columns], row["level"])
    assert_allclose(estimate.x, whole.x[-1])
    with pytest.warns(eiv.DataWarning, match="overlaps"):
        eiv.step(TWO, NOISE, state, row[AB], row["level"])
    later = PAIR.shift(3, freq="D")
    call, _ = prepare(TWO, NOISE, later[BA], later.level, state, None, Options("filter"))
    assert_array_equal(call.u, PAIR[AB])


@pytest.mark.parametrize(
    "convert",
    [pl.from_pandas, lambda table: pl.from_pandas(table).lazy(), pa.table, pa.record_batch],
    ids=["polars", "lazy", "arrow", "batch"],
)
def test_other_tables_bring_their_names_and_dates(convert):
    table = PAIR.tz_localize("Europe/Berlin")
    newest = table[::-1].reset_index()
    u, y = convert(newest[["time", *AB]]), convert(newest[["level"]])
    frame = eiv.smooth(TWO, NOISE, u, y).to_frame()
    clean = eiv.smooth(TWO, NOISE, table[AB], table.level).to_frame()[::-1]
    pd.testing.assert_frame_equal(frame, clean, check_freq=False, check_names=False)
    with pytest.raises(TypeError, match=r"u\['site'\] holds 'north', which is text"):
        eiv.smooth(TWO, NOISE, convert(newest[["a"]].assign(site="north")), y)


@pytest.mark.parametrize(
    "column",
    [
        *(
            pd.Series([1, None, 0], dtype=dtype)
            for dtype in (
                "UInt8",
                "Float32",
                "float16",
                "Sparse[float]",
                "int64[pyarrow]",
                "float[pyarrow]",
                "category",
            )
        ),
        pd.Series([True, None, False], dtype="bool[pyarrow]"),
        pd.Series([decimal.Decimal(1), None, decimal.Decimal(0)]),
        pd.Series([1, None, 0], dtype=pd.ArrowDtype(pa.decimal128(21, 2))),
        *(pl.Series([1, None, 0]).cast(dtype) for dtype in (pl.Int8, pl.Boolean, pl.Decimal(9, 2))),
        pa.array([1, None, 0]),
        pa.chunked_array([[1.0], [None, 0]], pa.float32()),
    ],
    ids=lambda column: str(getattr(column, "dtype", None) or column.type),
)
def test_every_numeric_column_is_read_with_its_gaps(column):
    call, _ = prepare(SYSTEM, NOISE, [1, 0, -1], column, None, None, Options("filter"))
    assert_array_equal(call.y[:, 0], [1, np.nan, 0])


def test_errors_use_the_names_of_the_table():
    with pytest.raises(TypeError, match=r"y\['level'\] holds 'n/a', which is text"):
        smooth(BASE.assign(level=["1", "n/a", "0"]))
    with pytest.raises(TypeError, match=r"u\['time'\] .* Make it the index"):
        eiv.smooth(TWO, NOISE, BASE.reset_index()[["time", "flow"]], [1, 2, 0])
    with pytest.raises(ValueError, match=r"'level' in row 0 \(2024-03-06 00:00:00\), is infinite"):
        smooth(BASE.assign(level=[1, 2, np.inf])[::-1])
    with pytest.raises(ValueError, match=r"Its columns are \['a', 'b', 'level'\]"):
        eiv.smooth(TWO, NOISE, PAIR, PAIR.level)


@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_align_keeps_float32_stamps_apart(kind):
    exact = 50000 + np.arange(1000) / 100
    fast, slow = exact.astype(np.float32), exact[::10].astype(kind)
    t, a, b = eiv.align((fast, np.arange(1000)), (slow, np.arange(0, 1000, 10)))
    assert len(t) == 1000 and np.isnan(b).sum() == 900
    assert_array_equal(a[::10], b[::10])
    between = (exact + 0.005).astype(np.float32)
    assert len(eiv.align((fast, exact), (between, exact))[0]) == 2000


def test_align_merges_dates_that_differ_by_rounding_and_no_others():
    start = np.datetime64("2024-03-04", "ns")
    slow = start + np.arange(50) * np.timedelta64(10, "ms")
    t, a, b = eiv.align((slow, range(50)), ((slow + HUNDRED_NS)[::-1], range(50)))
    assert_array_equal(t, slow)
    assert_array_equal(a, b[::-1])
    fast = start + np.arange(50) * np.timedelta64(200, "ns")
    assert len(eiv.align((fast, range(50)), (fast + HUNDRED_NS, range(50)))[0]) == 100


@pytest.mark.parametrize("seed", range(10))
def test_align_is_the_outer_join_of_the_stamps_before_rounding(seed):
    rng = np.random.default_rng(seed)
    ticks = [np.sort(rng.choice(300, 100, replace=False)) for _ in range(3)]
    origin, step = rng.choice([0, -7.3, 900]), rng.choice([0.01, 0.1, 1 / 3])
    stamps = [origin + ticks[0] * step, np.linspace(origin, origin + 299 * step, 300)[ticks[1]]]
    stamps.append((origin + ticks[2] * step).astype(np.float32))
    _, *columns = eiv.align(*zip(stamps, ticks, strict=True))
    joined = pd.concat([pd.Series(own, own) for own in ticks], axis=1, sort=True)
    assert_array_equal(np.column_stack(columns), joined)


def test_align_returns_each_table_in_its_own_kind():
    day = [datetime.datetime(2024, 3, k, tzinfo=datetime.UTC) for k in (4, 5, 6)]
    _, a, b = eiv.align(
        pl.DataFrame({"time": [day[2], day[0]], "a": [3, 1]}), pa.table({"b": [2], "at": [day[1]]})
    )
    assert a["time"].to_list() == b["at"].to_pylist() == day
    assert_array_equal([a["a"], b["b"]], [[1, np.nan, 3], [np.nan, 2, np.nan]])
