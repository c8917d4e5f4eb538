"""`identify` from end to end, on stationary records."""

import pickle
import pickletools

import jax
import numpy as np
import pytest
from identification_records import ANGLES, A, B, logs, relative_error, response, two_by_two
from scipy.linalg import toeplitz
from scipy.signal import freqz, lfilter

import eivjax as eiv
from benchmarks.identification import bound
from eivjax.identification import exact
from eivjax.identification.model import CovariancePattern, JointModel, Parameters
from eivjax.identification.structure import LEVEL, RAMP, Component, Dynamics, Structure

TRUTH = {"a[1]": -1.5, "a[2]": 0.7, "b[1]": 2, "b[2]": 1, "input[0]": 1, "output[0]": 4}
TRUE_RESPONSE = freqz(B, A, ANGLES)[1]


def identify(*arguments, **options):
    return eiv.identify(*arguments, progress=False, **options)


def error_of(fit):
    return relative_error(fit.frequency_response(ANGLES).value, TRUE_RESPONSE)


@pytest.fixture(scope="module")
def fit():
    return identify(*logs()[:2])


def test_the_exact_likelihood_is_a_dense_gaussian_and_has_its_gradient():
    rng, T = np.random.default_rng(0), 30
    free, one = CovariancePattern(np.zeros((1, 1)), np.ones((1, 1, 1))), np.ones(1)
    source, colour = np.array([1, -0.6])[:, None, None], np.array([[1], [0.4]])
    values = Parameters(
        np.array([[0.5, 2], [0.7, 0.3]]), source, one, one / 2, one / 3, colour, one
    )
    model = JointModel(Structure(Dynamics(1, ((2,),)), (1,), False, (1,)), free, free, values)
    z = rng.normal(size=(1, T, 2))
    z[0, 5, 0] = z[0, 9:12, 1] = np.nan

    def dense(vector):
        a, b, c, d, _, pole, drive, of_u, of_y, _, tint, of_tint = vector
        true_u = drive / (1 - pole**2) * toeplitz((-pole) ** np.arange(T + 1))  # from time -1
        G = np.tril(toeplitz(np.r_[d, c * b * a ** np.arange(T - 1)]))
        H = np.vstack([np.eye(T, T + 1, 1), G @ np.eye(T, T + 1)])
        free_response = c * a ** np.arange(T)
        S = H @ true_u @ H.T + np.diag(np.repeat([of_u, of_y], T))
        S[T:, T:] += of_tint / (1 - tint**2) * toeplitz((-tint) ** np.arange(T))
        S[T:, T:] += T * np.nanmean(z**2) * np.outer(free_response, free_response)
        seen = np.isfinite(z[0].T.ravel())
        time, (of_u, of_y) = np.arange(-1, T), np.kron(np.eye(2), np.ones(T))
        ramp = [of_u, of_u * np.tile(time[1:], 2) / T]
        X = np.transpose([of_y, *ramp, H @ np.cos(time), H @ np.sin(time)])[seen]
        S, w = S[seen][:, seen], z[0].T.ravel()[seen]
        of_X, of_w = np.linalg.solve(S, X), np.linalg.solve(S, w)
        cost = w @ of_w - of_w @ X @ np.linalg.solve(X.T @ of_X, X.T @ of_w)
        volume = np.linalg.slogdet(S)[1] + np.linalg.slogdet(X.T @ of_X)[1]
        return -(cost + volume + (len(w) - 5) * np.log(2 * np.pi)) / 2

    places = ("output_terms", LEVEL), ("input_terms", RAMP), ("true_input", 2 * np.pi)
    components = [Component(role, 0, period) for role, period in places]
    value, gradient = exact.log_likelihood(model, components, z, np.ones(1, int))
    vector, steps = values.flat(), 1e-6 * np.eye(12)[model.free().flat()]
    np.testing.assert_allclose(value, dense(vector), rtol=1e-9)
    np.testing.assert_allclose(
        gradient, [(dense(vector + h) - dense(vector - h)) / 2e-6 for h in steps], atol=1e-5
    )


def test_the_system_and_both_noises_lie_within_their_error_bars(fit):
    assert isinstance(fit, eiv.Fit) and fit.converged and fit.identifiable
    assert (fit.order, fit.delay) == (2, (1,)) and error_of(fit) < 0.05
    places = [fit.names.index(name) for name in TRUTH]
    assert np.all(np.abs(fit.values[places] - list(TRUTH.values())) < 3 * fit.errors[places])
    assert fit.stderr.input[0, 0] == fit.errors[fit.names.index("input[0]")]
    assert fit.orders["order"][fit.orders["criterion"].argmin()] == 2 < fit.orders["order"].max()


def test_the_error_bars_are_the_cramer_rao_bound(fit):
    np.testing.assert_allclose(fit.errors[:6], bound(pole=0.7, zero=None), rtol=0.15)


def test_poles_zeros_and_gain_follow_from_the_coefficients(fit):
    covariance = (fit.correlation * fit.errors * fit.errors[:, None])[:4, :4]
    derived = {
        "poles": lambda v: np.sort_complex(np.roots([1, *v[:2]]))[::-1],
        "zeros": lambda v: np.array([-v[3] / v[2]]),
        "gain": lambda v: np.array([v[2:].sum() / (1 + v[:2].sum())]),
    }
    for name, function in derived.items():
        found, v = getattr(fit, name), fit.values[:4]
        J = np.transpose([(function(v + h) - function(v - h)) / 2e-6 for h in 1e-6 * np.eye(4)])
        np.testing.assert_allclose(found.value.ravel(), function(v), rtol=1e-8)
        for part in (np.real, np.imag):
            expected = np.sqrt(np.diag(part(J) @ covariance @ part(J).T))
            np.testing.assert_allclose(part(found.stderr).ravel(), expected, rtol=1e-4, atol=1e-9)
    matrices = (getattr(fit.system, name) for name in "ABCD")
    np.testing.assert_allclose(fit.frequency_response(ANGLES).value, response(*matrices), atol=1e-9)


@pytest.mark.slow
def test_the_result_cleans_the_raw_logs_whatever_their_units_and_levels(fit):
    u, y, true_u, true_y = logs()
    u, y = 1e-6 * (u + 50), 1e5 * (y - 300)
    moved = identify(u, y)
    assert abs(moved.gain.value / 1e11 - fit.gain.value) < 0.2 * fit.gain.stderr
    np.testing.assert_allclose(identify(1e12 * u, y).gain.value, moved.gain.value / 1e12, rtol=1e-6)
    estimate = eiv.smooth(moved.system, moved.noise, u, y)
    assert np.std(1e6 * estimate.u[:, 0] - true_u) < 0.6
    assert np.sqrt(np.mean((1e-5 * (estimate.y + estimate.y_bias)[:, 0] + 300 - true_y) ** 2)) < 1.4
    np.testing.assert_allclose(estimate.log_likelihood, moved.log_likelihood, rtol=1e-8)


def test_records_with_gaps_and_their_own_levels_are_pooled():
    records = [logs(seed, samples=samples)[:2] for seed, samples in enumerate((900, 500, 600))]
    u, y = ([signal + 10 * k for k, signal in enumerate(own)] for own in zip(*records, strict=True))
    u[0][100:160], y[1][::7] = np.nan, np.nan
    pooled = identify(u, y)
    assert pooled.converged and pooled.order == 2 and error_of(pooled) < 0.06


@pytest.mark.slow
def test_an_output_at_every_fourth_sample():
    u, y, *_ = logs(1, noise=(0.4, 1))
    y[np.arange(len(y)) % 4 > 0] = np.nan
    sparse = identify(u, y)
    assert sparse.converged and sparse.order == 2 and error_of(sparse) < 0.06


@pytest.mark.slow
def test_an_exact_input_stays_exact():
    _, y, u, _ = logs()
    known = identify(u, y, input=0)
    assert known.noise.input[0, 0] == 0 and "input[0]" not in known.names
    assert known.converged and error_of(known) < 0.015


@pytest.mark.filterwarnings("ignore::eivjax.DataWarning")
@pytest.mark.parametrize(("order", "delay"), [(1, None), (4, None), (None, 0), (3, 2)])
def test_a_given_order_and_delay_are_kept(order, delay):
    kept = identify(*logs()[:2], order, delay=delay)
    assert order in (None, kept.order) and delay in (None, kept.delay[0])


@pytest.mark.slow
def test_robust_withstands_outliers(fit):
    z = np.column_stack(logs()[:2])
    z += (np.random.default_rng(0).random(z.shape) < 0.02) * [25, -50]
    z[700, 1] = -9999
    robust = identify(*z.T, robust=True)
    assert (
        np.all(np.abs(robust.values - fit.values) < fit.errors) and "outliers" in robust.summary()
    )


@pytest.mark.slow
def test_several_channels_with_offsets_and_gaps():
    true, u, y = two_by_two(0, 3, 2000)
    several = identify(u, y)
    found = several.frequency_response(ANGLES)
    assert several.converged and several.order == 3
    assert (
        np.linalg.norm(found.value - true)
        < 2 * np.linalg.norm(found.stderr)
        < 0.06 * np.linalg.norm(true)
    )


def test_a_static_gain_with_a_white_input_is_not_guessed():
    with pytest.warns(eiv.DataWarning, match="static system and a white input"):
        doubtful = identify(*logs(0, [2], [1], noise=(0.7, 0.7), pole=0)[:2])
    assert not doubtful.identifiable and np.isinf(doubtful.gain.stderr)
    assert "The gain is not identifiable" in doubtful.summary()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"u": np.full(2000, 0.1)}, "constant, so it excites nothing"),
        ({"u": np.arange(20.0), "y": np.arange(20.0)}, "too short"),
        ({"order": 500}, "too short for order=500"),
        ({"order": 1.5}, "order is 1.5, but must be a whole number"),
        ({"order": 1, "delay": 4}, "The order counts those too"),
        ({"input": 0, "output": 0}, "without any noise"),
        ({"y": np.full(2000, np.inf)}, "inf"),
        ({"u": None}, "u has no channels"),
        ({"delay": [[1, 2]]}, "a row for each output"),
        ({"cycles": [24, 1]}, "more than 2 samples"),
        ({"cycles": [86400]}, "less than half a cycle"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        identify(**dict(zip("uy", logs(), strict=False)) | change)


def test_traced_logs_are_refused():
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(identify)(*logs()[:2])


def test_a_pickle_names_only_public_classes(fit):
    stored = pickle.dumps(fit)
    words = [word for _, word, _ in pickletools.genops(stored) if isinstance(word, str)]
    assert not [
        word for word in words if word.startswith(("eivjax.identification", "eivjax.learning"))
    ]
    assert pickle.loads(stored).summary() == fit.summary()


def test_tables_keep_their_names_up_to_python_control_and_the_plot():
    pandas, pyplot = pytest.importorskip("pandas"), pytest.importorskip("matplotlib.pyplot")
    pytest.importorskip("control")
    time = pandas.date_range("2024-01-01", periods=2000, freq="500ms")
    log = pandas.DataFrame(dict(zip(("valve", "flow"), logs(), strict=False)), time)[::-1]
    named = identify(log["valve"], log["flow"])
    system, found = named.to_control(), named.frequency_response(ANGLES[1:-1])
    assert (system.dt, system.input_labels, system.output_labels) == (0.5, ["valve"], ["flow"])
    np.testing.assert_allclose(system(np.exp(1j * found.frequencies)), found.value.ravel())
    magnitude = eiv.plot.bode(named, found.frequencies)[0, 0]
    np.testing.assert_allclose(magnitude.lines[0].get_ydata(), np.abs(found.value).ravel())
    band = magnitude.collections[0].get_paths()[0]
    inside = band.contains_points(np.c_[found.frequencies, np.abs(TRUE_RESPONSE[1:-1])][1:-1])
    assert magnitude.get_title() == "valve to flow" and inside.mean() > 0.5
    pyplot.close("all")


@pytest.mark.slow
def test_robust_withstands_a_dropout_and_a_run_of_fill_values():
    rng = np.random.default_rng(0)
    true = lfilter([1], [1, -0.7], rng.normal(size=1200))
    u, y = np.stack([true, 20 + lfilter([0, 0.4], [1, -0.8], true)]) + rng.normal(0, 0.3, (2, 1200))
    y[300:340], u[700:900] = 0, -9999
    found = eiv.identify(u, y, 1, robust=True, progress=False)
    assert found.poles.value[0] == pytest.approx(0.8, abs=0.02)
