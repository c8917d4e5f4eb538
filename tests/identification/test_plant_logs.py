"""`identify` on logs like a plant's: ramps, cycles, dead times, integrators and clipping."""

import pickle
import warnings

import numpy as np
import pytest
from identification_records import ANGLES, A, B, logs, relative_error, response
from scipy.signal import freqz, lfilter

import eivjax as eiv
from eivjax.identification import report, search

LAG = [0, 0.4], [1, -0.8]
TIME = np.arange(2000)
DAILY = 3 * np.sin(2 * np.pi * TIME / 24)


@pytest.fixture(autouse=True)
def without_the_estimators(request, monkeypatch):
    """Leave out the exact value of the likelihood, which may compile. Only slow tests read it."""
    if not request.node.get_closest_marker("slow"):
        monkeypatch.setattr(report, "_MOST_STATES", -1)


def identify(*arguments, **options):
    return eiv.identify(*arguments, progress=False, **options)


def lag(seed=0, delay=1, samples=2000):
    return logs(seed, [0] * delay + [0.4], LAG[1], samples, noise=(0.3, 0.3))


def has_gain_two(fit):
    return abs(fit.gain.value.item() - 2) < 3 * fit.gain.stderr.item() < 0.1


def ramps_and_cycles(fit):
    return {
        (role, round(float(getattr(term, "period", 0))))
        for role in ("input_terms", "output_terms", "true_input")
        for term in getattr(fit.noise, role)
        if isinstance(term, eiv.Drift | eiv.Cycle)
    }


@pytest.mark.parametrize(
    ("added", "role", "period"),
    [
        ((0, TIME / 100), "output_terms", 0),
        ((TIME / 200, 0), "input_terms", 0),
        ((TIME / 200, lfilter(*LAG, TIME / 200)), "true_input", 0),
        ((0, DAILY), "output_terms", 24),
        ((np.cos(2 * np.pi * TIME / 37.3), 0), "input_terms", 37),
        ((DAILY, lfilter(*LAG, DAILY)), "true_input", 24),
    ],
)
def test_a_ramp_or_a_cycle_becomes_a_term_where_it_arises(added, role, period):
    fit = identify(*(signal + more for signal, more in zip(lag(1), added, strict=False)))
    assert fit.converged and fit.identifiable and fit.order == 1 and has_gain_two(fit)
    assert ramps_and_cycles(fit) == {(role, period)}
    assert ("cycle" if period else "ramp") in fit.summary()


def test_trend_and_cycles_are_obeyed():
    u, y, *_ = lag()
    assert ramps_and_cycles(identify(u, y)) == set()
    forced = identify(u, y, trend=True, cycles=[24])
    assert ramps_and_cycles(forced) == {("output_terms", 0), ("output_terms", 24)}
    with warnings.catch_warnings(action="ignore", category=eiv.DataWarning):
        assert not ramps_and_cycles(identify(u, y + TIME / 100 + DAILY, trend=False, cycles=[]))


def test_the_harmonics_of_a_given_cycle_are_found():
    u, y, *_ = lag()
    fit = identify(u, y + DAILY + np.cos(2 * np.pi * TIME / 8), cycles=[24])
    assert ramps_and_cycles(fit) == {("output_terms", 24), ("output_terms", 8)}


def test_a_periodic_input_is_no_cycle_of_a_sensor():
    u, noise = np.sign(np.sin(np.pi * (TIME + 0.5) / 50)), np.random.default_rng(0).normal
    fit = identify(u + noise(0, 0.3, 2000), lfilter(*LAG, u) + noise(0, 0.3, 2000))
    assert fit.delay == (1,) and has_gain_two(fit) and not ramps_and_cycles(fit)


@pytest.mark.slow
def test_the_methods_give_the_clean_signals_at_the_level_of_the_log():
    u, y, true_u, true_y = lag(samples=800)
    u, y = u + 5 + TIME[:800] / 100, y + 40 + DAILY[:800]
    y[::20] = np.nan
    fit = identify(u, y)
    assert ramps_and_cycles(fit) == {("input_terms", 0), ("output_terms", 24)}
    clean, plain = fit.smooth(u, y), eiv.smooth(fit.system, fit.noise, u, y)
    assert np.sqrt(np.mean((clean.y[:, 0] - true_y - 40) ** 2)) < 0.35
    assert np.sqrt(np.mean((clean.u[:, 0] - true_u - 5) ** 2)) < 0.45
    np.testing.assert_allclose(plain.log_likelihood, fit.log_likelihood, rtol=1e-8)
    assert 0.92 < fit.predict(u, y, horizon=5).coverage.item() < 0.98


def test_the_deviations_have_the_covariance_of_the_entries():
    fit = identify(*lag(delay=3)[:2])
    system, noise, _ = fit._deviations
    changes = {
        "a[1]": -np.trace(system.A, axis1=1, axis2=2),
        "input[0]": noise.input[:, 0, 0],
        "true_input[0].coefficients[0,0]": noise.true_input[0].coefficients[:, 0],
    }
    places = [fit.names.index(name) for name in changes]
    covariance = (fit.correlation * fit.errors * fit.errors[:, None])[np.ix_(places, places)]
    np.testing.assert_allclose(np.inner(*[list(changes.values())] * 2), covariance, rtol=1e-3)


@pytest.mark.parametrize("delay", [80, 200])
def test_a_long_dead_time_is_found(delay):
    fit = identify(*lag(delay=delay)[:2])
    assert fit.converged and fit.delay == (delay,) and fit.order == delay and has_gain_two(fit)


def test_each_output_has_its_own_dead_time():
    (u, early, *_), late = lag(delay=2), lag(delay=18)[3]
    fit = identify(u, np.c_[early, late + np.random.default_rng(9).normal(0, 0.3, 2000)])
    assert (fit.delay, fit.dead_times.tolist(), fit.order) == ((2,), [[2], [18]], 18)
    found = response(fit.system.A, fit.system.B, fit.system.C, fit.system.D)
    for i, delay in enumerate((2, 18)):
        assert relative_error(found[:, i], freqz([0] * delay + [0.4], LAG[1], ANGLES)[1]) < 0.03
    assert pickle.loads(pickle.dumps(fit)).summary() == fit.summary()


def crossed_paths(dead_times, samples=1500):
    rng = np.random.default_rng(0)
    u = lfilter([1], [1, -0.6], rng.normal(size=(samples, 2)), axis=0)
    y = [
        sum(lfilter([0] * k + [0.4], LAG[1], own) for k, own in zip(row, u.T, strict=True))
        for row in dead_times
    ]
    return (z + 0.2 * rng.normal(size=(samples, 2)) for z in (u, np.transpose(y)))


def test_each_path_has_its_own_dead_time():
    dead_times = [[3, 40], [25, 7]]
    fit = identify(*crossed_paths(dead_times))
    assert fit.dead_times.tolist() == dead_times and fit.delay == (3, 7)
    np.testing.assert_allclose(fit.gain.value, 2, rtol=0.03)
    assert len(fit.poles.value) == fit.order


def test_many_short_runs_are_records():
    u, y, *_ = zip(*(lag(seed, samples=30) for seed in range(60)), strict=True)
    fit = identify(list(u), list(y))
    assert fit.converged and fit.order == 1 and abs(fit.gain.value.item() - 2) < 0.1


@pytest.mark.parametrize("options", [{}, {"input": 0}])
def test_an_order_that_is_too_high_is_named_and_leaves_the_gain_alone(options):
    rng = np.random.default_rng(0)
    u = rng.choice([-1.0, 1.0], 2000)
    with pytest.warns(eiv.DataWarning, match="order=2 is too high"):
        fit = identify(u, lfilter(*LAG, u) + rng.normal(0, 1e-6, 2000), 2, **options)
    assert fit.order == 2 and fit.gain.value.item() == pytest.approx(2, abs=1e-5)
    np.testing.assert_allclose(
        response(fit.system.A, fit.system.B, fit.system.C, fit.system.D).ravel(),
        freqz(*LAG, ANGLES)[1],
        rtol=1e-5,
    )


def test_an_integrator_at_an_operating_level_has_no_finite_gain():
    u, y, *_ = logs(0, [0, 0.1], [1, -1], noise=(0.3, 0.3))
    fit = identify(u + 5, y + 40)
    assert fit.converged and fit.poles.value.tolist() == [1] and fit.gain.value.item() == np.inf
    true = freqz([0, 0.1], [1, -1], ANGLES)[1]
    assert relative_error(fit.frequency_response(ANGLES).value, true) < 0.01
    assert "integrator" in fit.summary()


def one_step(seed, input_noise):
    u, noise = 5.0 * (TIME >= 500), np.random.default_rng(seed).normal(size=(2, 2000))
    return u + input_noise * noise[0], lfilter(B, A, u) + noise[1]


@pytest.mark.parametrize("seed", range(4))
def test_after_one_step_the_bars_cover_the_truth(seed):
    fit = identify(*one_step(seed, 0.3 * (seed % 2)))
    found = fit.frequency_response(ANGLES)
    miss = found.value.ravel() - freqz(B, A, ANGLES)[1]
    assert np.linalg.norm(miss) < 2 * np.linalg.norm(found.stderr)
    assert abs(fit.gain.value - 15) < 3 * fit.gain.stderr < 0.3


@pytest.mark.parametrize("place", ["output", "before the noise", "input"])
def test_a_clipped_signal_is_named(place):
    u, y, true_u, true_y = logs(noise=(0.3, 0.3))
    u = u.clip(-1.8, 1.8) if place == "input" else u
    y = {"output": y.clip(-20, 20), "input": y}.get(place, true_y.clip(-20, 20) + y - true_y)
    with pytest.warns(
        eiv.DataWarning, match=rf"{'u' if place == 'input' else 'y'}\[0\].*Saturation"
    ):
        assert not identify(u, y).identifiable


def test_an_input_that_really_stays_at_its_limit_is_not_clipped():
    _, y, u, true_y = lag()
    assert has_gain_two(identify(u.clip(-1, 1), lfilter(*LAG, u.clip(-1, 1)) + y - true_y))


def short_and_coloured(seed):
    rng = np.random.default_rng(seed)
    u = lfilter([1], [1, -1.97, 1.37, -0.34], rng.normal(0, 0.188, 700))
    y = lfilter([0, 0, 0, -0.53, -0.37, -0.51], [1, -0.57], u) + 53.5
    return u[500:], (y + lfilter([1], [1, -1.53, 0.63], rng.normal(0, 0.237, 700)))[500:]


def test_a_short_record_with_strongly_coloured_noise_converges():
    fit = identify(*short_and_coloured(2))
    assert fit.converged and fit.delay == (3,)
    assert abs(fit.gain.value.item() + 3.28) < 2 * fit.gain.stderr.item() < 1


def slow_input(seed):
    rng = np.random.default_rng(seed)
    u = lfilter([1e-3], np.poly([0.97, 0.97, 0.9]), rng.normal(size=1500))
    noise = rng.normal(size=(2, 1000))
    return u[500:] + 0.05 * (seed % 2) * noise[0], lfilter(*LAG, u)[500:] + 0.1 * noise[1]


@pytest.mark.slow
def test_open_loops_are_not_taken_for_closed_ones():
    kinds = short_and_coloured, slow_input, lambda seed: one_step(seed, 0.3 * (seed % 2))
    with warnings.catch_warnings(action="ignore"), pytest.MonkeyPatch.context() as patch:
        patch.setattr(report, "_MOST_STATES", -1)
        summaries = [identify(*kind(seed)).summary() for kind in kinds for seed in range(8)]
    assert sum("feedback" in summary for summary in summaries) <= 0.02 * len(summaries)


@pytest.mark.parametrize("calls", [3, 30])
def test_ctrl_c_returns_the_best_model_so_far(monkeypatch, calls):
    counter, maximise = iter(range(calls)), search.maximise

    def interrupted(*arguments):
        if next(counter, None) is None:
            raise KeyboardInterrupt
        return maximise(*arguments)

    monkeypatch.setattr(search, "maximise", interrupted)
    with pytest.warns(eiv.DataWarning, match="interrupted"):
        fit = identify(*lag()[:2])
    assert not fit.converged and abs(fit.gain.value.item() - 2) < 0.2
