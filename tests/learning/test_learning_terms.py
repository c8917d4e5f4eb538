"""Learning and choosing sensor terms, and fits that withstand outliers."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.signal
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from statsmodels.tsa.arima_process import arma_acovf

import eivjax as eiv
from eivjax.estimation.program import Options
from eivjax.learning.procedure import Settings
from eivjax.learning.reading import read_noise_call
from eivjax.learning.selection import choose_terms
from eivjax.model.terms import Coloured, Cycle, Drift, Offset

SYSTEM = eiv.StateSpace(0.8, 1, 1)


def record(length=600, seed=0, memory=0.0):
    """The measured signals, and a further white signal."""
    u, du, dy, white = np.random.default_rng(seed).normal(size=(4, length))
    u = lfilter([1], [1, -memory], u)
    return u + 0.3 * du, lfilter([0, 1], [1, -0.8], u) + 0.5 * dy, white


def learn(u, y, system=SYSTEM, **options):
    return eiv.fit_noise(system, u, y, progress=False, **options)


def test_estimates_and_errors_match_a_dense_likelihood():
    u, y, white = record(length=150)
    y += lfilter([1], [1, 0.7], white)
    fit = learn(u, y, output_terms=[Coloured(order=1)], initial=eiv.Gaussian(0, 0))
    gain = scipy.linalg.toeplitz(np.append(0, 0.8 ** np.arange(149)), np.zeros(150))

    def loss(values):
        coloured = scipy.linalg.toeplitz(arma_acovf([1, -values[2]], [1], 150, values[3]))
        cov = values[0] * gain @ gain.T + values[1] * np.eye(150) + coloured
        error = y - gain @ u
        return (np.linalg.slogdet(2 * np.pi * cov)[1] + error @ np.linalg.solve(cov, error)) / 2

    def slope(values):
        return np.array([loss(values + h) - loss(values - h) for h in 1e-4 * np.eye(4)]) / 2e-4

    best = np.asarray(fit.values)
    covariance = np.linalg.inv(scipy.optimize.approx_fprime(best, slope, 1e-5))
    assert fit.converged and fit.identifiable and not fit.on_boundary.any()
    assert_allclose(fit.log_likelihood, -loss(best))
    assert slope(best) @ covariance @ slope(best) < 1e-6
    assert_allclose(fit.errors, covariance.diagonal() ** 0.5, rtol=2e-3)
    for found, vector in ((fit.noise, fit.values), (fit.stderr, fit.errors)):
        (term,) = found.output_terms
        assert_allclose([term.coefficients[0, 0], term.variance[0]], vector[2:])


def test_given_values_stay_and_open_ones_are_learned():
    u, y, white = record()
    fit = learn(u, y + lfilter([1], [1, 0.7], white), output_terms=[Coloured([-0.7])])
    (term,), (error,) = fit.noise.output_terms, fit.stderr.output_terms
    assert term.coefficients.tolist() == [-0.7] and error.coefficients.tolist() == [0]
    assert abs(term.variance - 1) < 3 * error.variance < 0.5


@pytest.mark.slow
def test_a_drift_beside_an_equal_disturbance_is_not_separated():
    u, y, white = record()
    walk = eiv.StateSpace(1, 0, 1)
    fit = learn(u, np.cumsum(white), walk, input=0, disturbance="scalar", output_terms=[Drift()])
    assert not fit.identifiable
    assert "cannot separate disturbance and output_terms[0]" in " ".join(fit.summary().split())


@pytest.mark.slow
def test_two_offsets_of_one_gain_are_not_separated():
    u, y, _ = record()
    fit = learn(u, y + 3, input_terms=[Offset()], output_terms=[Offset()])
    assert fit.converged and not fit.identifiable
    assert "input_terms[0] and output_terms[0]" in " ".join(fit.summary().split())
    assert learn(u, y + 3, output_terms=[Offset()]).identifiable


def test_auto_adds_nothing_to_white_noise():
    lists = {"input_terms": "auto", "output_terms": "auto"}
    noises = [learn(*record(seed=seed)[:2], **lists).noise for seed in range(10)]
    assert sum(not (noise.input_terms or noise.output_terms) for noise in noises) >= 9


@pytest.mark.slow
@pytest.mark.parametrize("is_in_input", [True, False])
def test_auto_blames_the_input_only_for_an_error_that_it_can_hold(is_in_input):
    u, y, white = record()
    error = lfilter([3], [1, -0.7], white)
    # Either way the output misses by the same amount, so the likelihood is the same.
    u, y = (u + error, y) if is_in_input else (u, y - lfilter([0, 1], [1, -0.8], error))
    assert len(learn(u, y, input_terms="auto").noise.input_terms) == is_in_input


@pytest.mark.parametrize("gaps", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_auto_finds_a_ramp_and_a_cycle(gaps):
    time = np.arange(200 if gaps else 600)
    u, y, _ = record(len(time))
    y += time / 20 + 3 * np.sin(2 * np.pi * time / 12)
    y[100 : 100 + 3 * gaps] = np.nan
    blocks = {"input": 0.09, "output": "diagonal", "cross": None, "disturbance": None}
    call = read_noise_call(SYSTEM, u, y, None, blocks, None, Options("likelihood"))
    given = dict.fromkeys(["output_terms"] if gaps else ["input_terms", "output_terms"], ())
    settings = Settings(None, 200, None, None, lambda loss: None)
    terms = choose_terms(call.objective_for(call.records), given, list(given), settings)[
        0
    ].parameters.terms
    ((ramp, cycle),) = terms.terms.values()
    assert "output_terms" in terms.terms and isinstance(ramp, Drift) and isinstance(cycle, Cycle)
    assert (ramp.order, ramp.variance, cycle.period) == (2, 0, 12)


@pytest.mark.slow
def test_auto_calls_a_constant_an_offset_though_a_colour_could_mimic_it():
    y = 5 + lfilter([1], [1, 0.6], record(length=1500)[2])
    offset, colour = learn(0 * y, y, input=0, output_terms="auto").noise.output_terms
    assert isinstance(offset, Offset) and colour.order == 1


@pytest.mark.slow
def test_auto_finds_an_offset_and_a_colour_in_any_units():
    u, y, white = record()
    y += 4 + lfilter([1], [1, 0.7], white)
    fits = [
        learn(a * u, b * y, SYSTEM.replace(B=1 / a, C=b), output_terms="auto")
        for a, b in ((1, 1), (1e4, 1e-5))
    ]
    for fit in fits:
        offset, colour = fit.noise.output_terms
        assert (
            isinstance(offset, Offset) and colour.order == 1 and "contradict" not in fit.summary()
        )
    assert_allclose(fits[1].values, fits[0].values * np.array([1e8, 1e-10, 1, 1e-10]), rtol=1e-3)


@pytest.mark.slow
def test_a_true_input_makes_the_likelihood_consistent():
    """Without it the gain comes out too small by many standard errors, and the fit warns."""
    u, y, white = record(length=20_000, memory=0.7)
    u += white

    def build(p):
        prior = [Coloured(p["memory"], p["drive"])]
        return eiv.StateSpace(p["A"], p["B"], 1), eiv.Noise(p["u"], p["y"], true_input=prior)

    start = {"A": 0.5, "B": 0.5, "memory": 0.3} | dict.fromkeys(
        ("drive", "u", "y"), eiv.positive(1)
    )
    fit = eiv.fit(build, start, u, y, progress=False)
    truth = {"A": 0.8, "B": 1, "memory": 0.7, "drive": 1, "u": 1.09, "y": 0.25}
    assert fit.converged and "biased" not in fit.summary() and "contradict" not in fit.summary()
    assert all(abs(fit.params[name] - true) < 3 * fit.stderr[name] for name, true in truth.items())
    assert fit.stderr["B"] < 0.02


def spoilt(u, y):
    """2% of both signals are off by 25 standard deviations, and one value is -9999."""
    rng = np.random.default_rng(1)
    spikes = rng.choice([-25, 0, 25], (2, len(u)), p=[0.01, 0.98, 0.01]) * [[0.3], [0.5]]
    spikes[1, 77] = -9999
    return (u, y) + spikes, np.where(spikes != 0, np.nan, (u, y))


@pytest.mark.slow
def test_a_robust_fit_is_that_of_the_record_without_its_outliers():
    u, y, _ = record(length=2000)
    measured, removed = spoilt(u, y)
    fit, expected = learn(*measured, robust=True), learn(*removed)
    assert fit.converged and "Left out as outliers" in fit.summary()
    assert np.all(abs(fit.values - expected.values) < expected.errors)
    assert_allclose(learn(u, y, robust=True).values, learn(u, y).values, rtol=0.05)


def test_a_robust_fit_finds_the_parameters_of_the_system():
    def build(p):
        return eiv.StateSpace(p[0], p[1], 1), eiv.Noise(0.09, 0.25)

    measured, _ = spoilt(*record(length=2000)[:2])
    fit = eiv.fit(build, [0.5, 0.5], *measured, objective="cost", robust=True, progress=False)
    assert fit.converged and np.all(abs(fit.values - np.array([0.8, 1])) < 3 * fit.errors)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"input_terms": "all"}, 'must be "auto" or a list'),
        ({"input_terms": [Drift(channels=[1])]}, "out of range"),
        ({"output_terms": [Coloured([1.1])]}, "not stationary"),
        ({"input": 1, "output": 1, "output_terms": [Offset()]}, "nothing to learn"),
    ],
)
def test_bad_terms_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        learn(*record()[:2], **options)


@pytest.mark.slow
def test_the_search_of_a_long_record_through_its_pieces_reaches_the_same_maximum():
    """Many gaps rule the frequency domain out, and a prior the pieces.

    A prior with no information leaves the likelihood as it is.
    """
    system, rng = eiv.StateSpace(0.9, 1, 1), np.random.default_rng(0)
    u, e = rng.normal(size=(2, 4000))
    y = scipy.signal.lfilter([0, 1], [1, -0.9], u) + scipy.signal.lfilter([1], [1, 0.6], e)
    data = u + rng.normal(0, 0.5, len(u)), y + rng.normal(0, 0.5, len(u))
    data[1][::7] = np.nan
    options = {"output_terms": [eiv.Coloured(order=1)], "progress": False}
    by_pieces, whole = (
        eiv.fit_noise(system, *data, initial=initial, **options)
        for initial in (None, eiv.Gaussian(0, np.inf))
    )
    assert by_pieces.converged
    assert (np.abs(by_pieces.values - whole.values) < 0.01 * whole.errors).all()


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 3, 9, 10])
def test_a_state_whose_variance_underflows_leaves_the_fit_as_it_is_in_float64(seed):
    # With an exact input the variance of the state falls by 0.64 a row, to zero near row 190.
    y = 5 + lfilter([1], [1, 0.6], np.random.default_rng(seed).normal(size=6000)[4500:])
    terms = [Offset(), Coloured(order=1)]
    single, double = (
        learn(0 * own, own, input=0, output_terms=terms) for own in (y.astype(np.float32), y)
    )
    assert single.converged and single.values.dtype == np.float32
    assert_allclose(single.values, double.values, atol=0.005)
    assert_allclose(single.errors, double.errors, rtol=0.1)
