"""`robust=True` on runs of bad values, beside the same call with NaN in their places."""

import jax
import numpy as np
import pytest
from outlier_search import outlier_weights
from scipy.signal import lfilter

import eivjax as eiv
from benchmarks.sensors import ratios_to_ordinary
from eivjax.learning import outliers as fit_outliers

LAG, NOISE = eiv.StateSpace(0.9, 0.5, 1), eiv.Noise(0.01, 0.01)
LEVEL, WANDERING = eiv.StateSpace(1, 1, 1), eiv.Noise(0, 0.09, disturbance=1e-4)
LENGTH = 400
LIMITS = {eiv.smooth: 1.5, eiv.filter: 2.5}
long_stretches_allowed = pytest.mark.filterwarnings("ignore:robust=True rejected a long stretch")


def lag_record(seed=0, length=LENGTH, white=False):
    """The true output, and the measurements `(2, T)`."""
    rng = np.random.default_rng(seed)
    u = 3 + (rng.normal(size=length) if white else np.sin(np.arange(length) / 20))
    y = 15 + lfilter([0, 0.5], [1, -0.9], u - 3)
    return y, np.stack([u, y]) + 0.1 * rng.normal(size=(2, length))


def on_batch(call, system, noise, data, **options):
    return call(system, noise, data[:, 0, :, None], data[:, 1, :, None], **options)


def errors(estimate, truth, rows=True):
    return np.sqrt(np.sum((np.asarray(estimate.y)[..., 0] - truth) ** 2, -1, where=rows))


def rejected(system, noise, *data, **options):
    return np.hstack(outlier_weights(system, noise, *data, **options)).T == 0


@long_stretches_allowed
@pytest.mark.parametrize("call", LIMITS)
def test_fill_values_dropouts_and_bursts_cost_little_more_than_gaps(call):
    truth, clean = lag_record()
    records = []
    for channels in ([0], [1], [0, 1]):
        for rows, keep, add in [(160, 0, -9999), (20, 0, -9999), (50, 0, 0), (50, 1, 3)]:
            records.append(spoilt := clean.copy())
            spoilt[channels, 100 : 100 + rows] = keep * clean[channels, 100 : 100 + rows] + add
    records = np.array(records)
    robust = on_batch(call, LAG, NOISE, records, robust=True)
    gaps = on_batch(call, LAG, NOISE, np.where(records == clean, clean, np.nan))
    determined = np.isfinite(gaps.y_cov)[..., 0, 0]
    ratios = errors(robust, truth, determined) / errors(gaps, truth, determined)
    assert ratios.max() < LIMITS[call]


@pytest.mark.filterwarnings("ignore:y reaches 9.97e")
@pytest.mark.parametrize("rows", [slice(160), slice(100, 260), slice(240, None)])
@pytest.mark.parametrize(("channel", "fill"), [(0, -9999), (1, -9999), (1, 9.97e36), (0, np.inf)])
def test_exactly_the_fill_values_are_rejected_wherever_they_lie(float32, rows, channel, fill):
    truth, clean = lag_record()
    spoilt = clean.copy()
    spoilt[channel, rows] = fill
    by_chance = abs(clean - [3 + np.sin(np.arange(LENGTH) / 20), truth]) > 3.7 * 0.1
    assert (rejected(LAG, NOISE, *spoilt) == (spoilt != clean))[~by_chance].all()


@pytest.mark.parametrize("white", [False, True])
def test_fill_values_in_the_first_inputs_are_not_absorbed_by_the_unknown_start(white):
    truth, clean = lag_record(length=40, white=white)
    records = []
    for channels in ([0], [0, 1]):
        for rows in (slice(1), slice(3), slice(1, 2), slice(1, 3), slice(2, 5)):
            records.append(spoilt := clean.copy())
            spoilt[channels, rows] = -9999
    records = np.array(records)
    estimate = on_batch(eiv.smooth, LAG, NOISE, records, robust=True)
    assert ((estimate.u_weight[..., 0] == 0) == (records[:, 0] == -9999)).all()
    assert abs(estimate.y[:, 5:, 0] - truth[5:]).max() < 0.4


@pytest.mark.parametrize("fill", [np.nan, -9999])
def test_in_a_gap_of_the_output_only_an_absurd_input_is_rejected(fill):
    # A rejected input would be solved from the outputs after the gap, which magnifies their noise.
    truth, (u, y) = lag_record(length=100)
    y[20:70], u[30] = fill, u[30] + 1
    estimate = eiv.smooth(LAG, NOISE, u, y, robust=True)
    assert abs(estimate.y[:, 0] - truth).max() < 0.8
    u[30] = -9999
    assert np.flatnonzero(rejected(LAG, NOISE, u, y)[0]).tolist() == [30]


@pytest.mark.parametrize("call", LIMITS)
def test_outliers_and_terms_take_a_symbolic_number_of_records(call):
    noise = NOISE.replace(output_terms=[eiv.Offset()], true_input=[eiv.Drift(1.0)])
    signal = jax.ShapeDtypeStruct(jax.export.symbolic_shape("records, 20, 1"), float)
    estimate = jax.eval_shape(lambda u, y: call(LAG, noise, u, y, robust=True), signal, signal)
    assert estimate.y_weight.shape == estimate.y_bias.shape == signal.shape


def test_a_burst_on_an_integrator_is_rejected_at_any_level():
    u = 0.05 * np.sin(np.arange(200) / 20)
    for seed, level in enumerate([0, 1e3, 1e9]):
        du, dy = np.random.default_rng(seed).normal(0, [[0.01], [0.3]], (2, 200))
        bad = abs(np.arange(200) - 104.5) < 5
        y = level + lfilter([0, 1], [1, -1], u) + dy + 10 * bad
        found = rejected(LEVEL, eiv.Noise(1e-4, 0.09), u + du, y)
        assert (found == [0 * bad, bad]).all()


def test_a_lasting_shift_is_followed_and_reported():
    truth = 10.0 * (np.arange(LENGTH) >= 150)
    u, y = 0 * truth, truth + np.random.default_rng(0).normal(0, 0.3, LENGTH)
    smoothed, ordinary = (eiv.smooth(LEVEL, WANDERING, u, y, robust=flag) for flag in (True, False))
    assert errors(smoothed, truth) < 1.05 * errors(ordinary, truth)
    with pytest.warns(eiv.DataWarning, match="long stretch"):
        filtered = eiv.filter(LEVEL, WANDERING, u, y, robust=True)
    assert abs(filtered.y[250:, 0] - 10).max() < 0.5 and filtered.y_weight[215:].min() == 1
    assert not eiv.diagnose(filtered).passed


def test_a_long_stretch_warns_and_fails_the_diagnosis_in_a_long_record():
    u, y = lag_record(length=1500)[1]
    y[500:560] = -9999
    with pytest.warns(eiv.DataWarning, match="60 values in a row in channel 0 of y, up to row 559"):
        estimate = eiv.smooth(LAG, NOISE, u, y, robust=True)
    assert eiv.diagnose(eiv.smooth(LAG, NOISE, u, np.where(y < 0, np.nan, y))).passed
    diagnosis = eiv.diagnose(estimate)
    assert not diagnosis.passed and "long stretch of 60" in diagnosis.summary()
    assert not jax.jit(lambda estimate: eiv.diagnose(estimate).passed)(estimate)


def test_commands_and_quantised_signals_are_not_taken_for_fill_values():
    u = 1.0 * (np.arange(LENGTH) // 100 % 2)
    y = lfilter([0, 0.5], [1, -0.9], u)
    assert not rejected(LAG, NOISE, u, y).any()
    assert not rejected(LAG, eiv.Noise(0.01, 0.3**2 / 12), u, 0.3 * np.round(y / 0.3)).any()


def test_the_search_of_a_short_batch_compiles_nothing():
    data = np.array([lag_record(seed, 50)[1] for seed in range(3)])
    data[1, 1, 20] = 99
    with jax.no_tracing(True):
        weights = on_batch(outlier_weights, LAG, NOISE, data)[1]
    assert np.argwhere(weights == 0).tolist() == [[1, 20, 0]]


@pytest.mark.filterwarnings("ignore:robust=True rejected")
@pytest.mark.parametrize("call", [eiv.smooth, pytest.param(eiv.filter, marks=pytest.mark.slow)])
@pytest.mark.parametrize("seed", range(8))
def test_on_random_systems_and_runs_it_is_never_much_worse_than_the_ordinary_call(call, seed):
    assert ratios_to_ordinary(call, seed).max() < 2


@pytest.mark.parametrize("channel", [0, 1])
def test_a_burst_of_noise_is_put_down_to_its_own_channel(channel):
    clean = lag_record(length=200)[1]
    clean[channel, 80:120] += 3 * np.random.default_rng(1).normal(size=40)
    found = rejected(LAG, NOISE, *clean)
    assert found[channel, 80:120].mean() > 0.9 and found.sum() < 43 and not found[1 - channel].any()


def test_a_fill_value_on_an_integrator_is_not_taken_for_the_true_level():
    u, y = np.random.default_rng(0).normal(0, 0.3, (2, 100))
    y[37:47] = -9999
    filtered = eiv.filter(LEVEL, eiv.Noise(0.09, 0.09), u, y, robust=True)
    assert ((filtered.y_weight[:, 0] == 0) == (y == -9999)).all()


@pytest.mark.slow
def test_a_fit_leaves_out_runs_and_says_if_its_rounds_run_out(monkeypatch):
    clean = lag_record(length=600, white=True)[1]
    spoilt = clean.copy()
    spoilt[1, 100:340], spoilt[0, 400:430] = -9999, 0
    fit = eiv.fit_noise(LAG, *spoilt, robust=True)
    expected = eiv.fit_noise(LAG, *np.where(spoilt == clean, clean, np.nan))
    assert (abs(fit.values - expected.values) < expected.errors / 2).all()
    monkeypatch.setattr(fit_outliers, "_MOST_ROUNDS", 1)
    with pytest.warns(eiv.DataWarning, match="stopped after 1 rounds"):
        eiv.fit_noise(LAG, *spoilt, robust=True)
