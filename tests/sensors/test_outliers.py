"""`robust=True` finds outliers, and then gives what the estimators give without them."""

import jax
import numpy as np
import pytest
import scipy.signal
from outlier_search import outlier_weights

import eivjax as eiv
from eivjax.drivers import plain

SYSTEM = eiv.StateSpace([[0.9, 0.2], [-0.2, 0.9]], [0, 1], [1, 0])
STD, NOISE = 0.3, eiv.Noise(0.3**2, 0.3**2)


def record(seed, length=1000, share=0.02):
    """The true signals, the clean measurements and the spoilt ones, each `(2, T)`."""
    rng = np.random.default_rng(seed)
    u = rng.normal(size=length)
    truth = np.stack([u, scipy.signal.dlsim((SYSTEM.A, SYSTEM.B, SYSTEM.C, 0, 1), u)[1][:, 0]])
    clean = truth + STD * rng.normal(size=truth.shape)
    bad = rng.random(truth.shape) < share
    bad[:, -3:] = False  # no output follows the last inputs
    spoilt = clean + bad * 25 * STD * rng.choice([-1, 1], truth.shape)
    spoilt[seed % 2, length // 3] = -9999
    return truth, clean, spoilt


def signals(data):
    """`u` and `y` of a batch `(records, 2, T)`."""
    return data[:, 0, :, None], data[:, 1, :, None]


def error(estimate, truth):
    return np.sqrt(np.mean((np.concatenate([estimate.u, estimate.y], -1).mT - truth) ** 2, -1))


def rejected(estimate):
    return np.concatenate([estimate.u_weight, estimate.y_weight], -1).mT == 0


@pytest.mark.slow
def test_the_smoother_is_nearly_as_good_as_with_the_outliers_removed():
    truth, clean, spoilt = np.swapaxes([record(seed) for seed in range(4)], 0, 1)
    data = np.concatenate([spoilt, clean])
    known = np.concatenate([np.where(spoilt == clean, clean, np.nan), clean])
    robust = eiv.smooth(SYSTEM, NOISE, *signals(data), robust=True)
    reference = eiv.smooth(SYSTEM, NOISE, *signals(known))
    ratios = np.divide(*(error(own, np.tile(truth, (2, 1, 1))) for own in (robust, reference)))
    assert (ratios[:4].mean(0) < 1.3).all() and ratios[4:].max() < 1.05
    same = eiv.smooth(SYSTEM, NOISE, *signals(np.where(rejected(robust), np.nan, data)))
    np.testing.assert_allclose(robust.x, same.x)
    np.testing.assert_allclose(robust.log_likelihood, same.log_likelihood, rtol=1e-12)
    assert same.u_weight is None


@pytest.mark.parametrize("signal", [0, 1])
def test_a_run_of_fill_values_is_rejected_whole(signal):
    spoilt = record(0)[1]
    spoilt[signal, 500:530] = -9999
    found = rejected(eiv.smooth(SYSTEM, NOISE, *spoilt, robust=True))
    assert found[signal, 500:530].all() and found.sum() < 36


def test_true_pulses_and_exact_inputs_are_kept():
    u = np.zeros(1000)
    u[50::100] = 100
    y = scipy.signal.dlsim((SYSTEM.A, SYSTEM.B, SYSTEM.C, 0, 1), u)[1][:, 0]
    errors = STD * np.random.default_rng(0).normal(size=(2, 1000))
    y[252] += 30
    for noise, measured in ((NOISE, u + errors[0]), (NOISE.replace(input=0), u)):
        found = rejected(eiv.smooth(SYSTEM, noise, measured, y + errors[1], robust=True))
        assert found[1, 252] and not found[0, 50::100].any() and found.sum() < 4


def test_a_rough_guess_of_the_noise_will_do_when_rescaled():
    _, clean, spoilt = record(1)
    for variance in (1e-4, 1e4):
        weights = outlier_weights(SYSTEM, eiv.Noise(variance, variance), *spoilt, rescale=True)
        assert ((np.hstack(weights).T == 0) != (spoilt != clean)).sum() < 8


def test_a_wrong_model_is_not_passed_off_as_outliers():
    with pytest.warns(eiv.DataWarning, match="too many to be outliers"):
        eiv.smooth(SYSTEM, eiv.Noise(1e-5, 1e-5), *record(0, 100)[1], robust=True)


@pytest.mark.slow
def test_the_filter_withstands_outliers_causally_and_resumes_anywhere():
    truth, clean, spoilt = record(0)
    whole = eiv.filter(SYSTEM, NOISE, *spoilt, robust=True)
    removed = eiv.filter(SYSTEM, NOISE, *np.where(spoilt == clean, clean, np.nan))
    assert error(whole, truth)[1] < 1.3 * error(removed, truth)[1]
    both = (eiv.filter(SYSTEM, NOISE, *clean, robust=flag) for flag in (True, False))
    assert (np.divide(*(error(own, truth) for own in both)) < 1.05).all()

    cut = 1000 // 3 + 1  # just after the bad input, and before any output has shown it
    first = eiv.filter(SYSTEM, NOISE, *spoilt[:, :cut], robust=True)
    second = eiv.filter(SYSTEM, NOISE, *spoilt[:, cut:], initial=first.final, robust=True)
    for name in ("x", "x_cov", "u_weight", "y_weight", "innovations"):
        parts = np.concatenate([getattr(first, name), getattr(second, name)])
        np.testing.assert_allclose(parts, getattr(whole, name), rtol=1e-9, atol=1e-14)
    assert first.cost + second.cost == pytest.approx(float(whole.cost), rel=1e-6)
    assert eiv.filter(SYSTEM, NOISE, *clean[:, cut:], initial=first.final).final.rivals is None


@pytest.mark.slow
def test_with_a_lag_and_terms_steps_and_transforms_agree_with_the_gaps():
    noise = NOISE.replace(output_terms=[eiv.Offset()])
    clean = record(0, 60)[1] + [[0], [3]]
    spoilt, gaps = clean.copy(), clean.copy()
    spoilt[0, 20], spoilt[1, 40], gaps[0, 20], gaps[1, 40] = 50, -9999, np.nan, np.nan
    robust = eiv.filter(SYSTEM, noise, *spoilt, lag=3, robust=True)
    expected = eiv.filter(SYSTEM, noise, *gaps, lag=3)
    assert (rejected(robust) == np.isnan(gaps)).all()
    for name in ("x", "y", "y_bias", "y_cov"):
        np.testing.assert_allclose(getattr(robust, name)[19:], getattr(expected, name)[19:], 1e-7)
    assert robust.log_likelihood == pytest.approx(float(expected.log_likelihood), rel=1e-7)

    def stepped(data):
        state = eiv.start(SYSTEM, noise, lag=3, robust=True)
        return jax.lax.scan(lambda state, w: eiv.step(SYSTEM, noise, state, *w), state, data.T)[1]

    rows = jax.jit(jax.vmap(stepped))(np.stack([spoilt, clean]))
    np.testing.assert_allclose(rows.y_bias[0, 13:], robust.y_bias[10:-3], rtol=1e-7)
    assert rows.u_weight[0, 23] == 0 and rows.u_weight[1].min() == 1


def test_the_neighbours_of_a_spike_in_the_input_of_a_slow_system_are_kept():
    system = eiv.StateSpace([[1, 0.1], [0, 1]], [0.005, 0.1], [1, 0])
    rng = np.random.default_rng(0)
    u = rng.normal(size=600)
    y = scipy.signal.dlsim((system.A, system.B, system.C, 0, 1), u)[1][:, 0]
    u, y = [u, y] + STD * rng.normal(size=(2, 600))
    u[30:570:45] += 25 * STD
    found = np.flatnonzero(outlier_weights(system, NOISE, u, y)[0] == 0)
    assert found.tolist() == list(range(30, 570, 45))


@pytest.mark.parametrize(
    ("call", "transform"),
    [
        pytest.param(eiv.smooth, lambda f: f, id="smooth"),
        pytest.param(eiv.smooth, jax.jit, id="jit"),
        pytest.param(eiv.filter, lambda f: f, id="filter"),
    ],
)
@pytest.mark.slow
def test_the_gradient_is_that_of_the_call_with_gaps(call, transform):
    data = record(0, 12, share=0)[1]
    data[1, 6] = -9999

    def loss(variance, robust=True):
        y = data[1] if robust else np.where(data[1] < -999, np.nan, data[1])
        return (call(SYSTEM, NOISE.replace(input=variance), data[0], y, robust=robust).x ** 2).sum()

    difference = (loss(0.09 + 1e-6, False) - loss(0.09 - 1e-6, False)) / 2e-6
    assert transform(jax.grad(loss))(0.09) == pytest.approx(float(difference), rel=1e-5)


@pytest.mark.slow
def test_the_smoother_is_the_same_traced_and_in_a_batch():
    u, y = np.stack([record(seed, 200)[2] for seed in (0, 1)], 1)[..., None]
    plain = eiv.smooth(SYSTEM, NOISE, u, y, robust=True)
    traced = jax.jit(jax.vmap(lambda u, y: eiv.smooth(SYSTEM, NOISE, u, y, robust=True)))(u, y)
    assert (plain.u_weight == 0).any()
    for name in ("x", "u_weight", "y_weight"):
        np.testing.assert_allclose(getattr(traced, name), getattr(plain, name), rtol=1e-7)


@pytest.mark.slow
def test_a_continuous_varying_model_on_uneven_stamps():
    rng = np.random.default_rng(0)
    t, A = np.cumsum(rng.uniform(0.5, 1, 40)), -rng.uniform(0.5, 1, (40, 1, 1))
    system, (u, y) = eiv.ContinuousStateSpace(A, 1, 1), STD * rng.normal(size=(2, 40))
    y[25] = np.nan
    expected = eiv.filter(system, NOISE, u, y, t=t, hold="first")
    y[25] = 20
    robust = eiv.filter(system, NOISE, u, y, t=t, hold="first", robust=True)
    np.testing.assert_allclose(robust.x, expected.x, rtol=1e-7)
    jax.tree.map(np.testing.assert_allclose, robust.final.clock, expected.final.clock)


@pytest.mark.slow
def test_the_compiled_loops_of_a_long_batch_give_what_the_short_calls_give(monkeypatch):
    u, y = np.stack([record(seed, 300)[2] for seed in (0, 1)], 1)[..., None]
    short = eiv.filter(SYSTEM, NOISE, u, y, robust=True)
    monkeypatch.setattr(plain, "COMPILATION_SECONDS", 0)
    long = eiv.filter(SYSTEM, NOISE, u, y, robust=True)
    for name in ("x", "u_weight", "y_weight", "log_likelihood"):
        np.testing.assert_allclose(getattr(long, name), getattr(short, name), 1e-7, 1e-12)
