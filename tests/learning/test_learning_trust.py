"""A fit says when it is not to be trusted, speaks of the user's names, and suits JAX's habits."""

import pickle
import pickletools

import jax
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import eivjax as eiv

SYSTEM, NOISE = eiv.StateSpace(0.8, 1, 1), eiv.Noise(0.09, 0.25)
INPUTS = {
    "white": lambda rng, T: rng.normal(size=T),
    "smooth": lambda rng, T: lfilter([0.5], [1, -0.9], rng.normal(size=T)),
    "sine": lambda rng, T: np.sin(np.arange(T) / 8),
}


def record(length=300, kind="white", seed=0):
    rng = np.random.default_rng(seed)
    u = INPUTS[kind](rng, length)
    return u + rng.normal(0, 0.3, length), lfilter([0, 1], [1, -0.8], u) + rng.normal(
        0, 0.5, length
    )


def by_cost(u, y, pole=0.5):
    def build(params):
        return eiv.StateSpace(params["A"], params["B"], 1), NOISE

    return eiv.fit(build, {"A": pole, "B": 1.0}, u, y, objective="cost", progress=False)


def words(fit):
    return " ".join(fit.summary().split())


@pytest.fixture(scope="module")
def plain():
    return eiv.fit_noise(SYSTEM, *record())


@pytest.mark.parametrize(("pole", "gain"), [(1.2, 0.7), (0.8, 0.4), (0.8, 0.1)])
@pytest.mark.slow
def test_feedback_is_warned_of(pole, gain):
    r, du, dy = np.random.default_rng(0).normal(0, [[0.3], [0.3], [0.5]], (3, 20_000))
    y = lfilter([0, 1], [1, gain - pole], r - gain * dy) + dy
    with pytest.warns(eiv.DataWarning, match="feedback"):
        assert "feedback" in by_cost(r - gain * y + du, y, pole).summary()


@pytest.mark.parametrize("kind", INPUTS)
def test_an_offset_contradicts_the_model_and_is_not_taken_for_feedback(kind):
    u, y = record(20_000, kind)
    assert "contradict" not in by_cost(u, y).summary()
    assert "contradict the model" in words(by_cost(u, y + 20))  # a warning would be an error here


def test_the_summary_points_to_an_offset_an_outlier_and_a_wrong_fixed_variance(plain):
    u, y = record()
    assert "contradict" not in plain.summary()
    assert "has an offset" in words(eiv.fit_noise(SYSTEM, u, y + 2))
    assert "in place of 1" in words(eiv.fit_noise(SYSTEM, u, y, output=5))
    spoilt = np.where(np.arange(300) == 150, -9999, y)
    assert "outlier at row 150" in words(eiv.fit_noise(SYSTEM, u, spoilt))
    assert "row 150 of record 1" in words(eiv.fit_noise(SYSTEM, [u[:90], u], [y[:90], spoilt]))


def test_a_constant_inside_an_inner_jit_is_never_out_of_date():
    def build(k):
        return eiv.StateSpace(0.8, jax.jit(lambda k: k * B)(k), 1), eiv.Noise(0, 0.25)

    B = np.ones((1, 1))
    first = eiv.fit(build, 1.0, *record()).params
    B = 10 * B
    assert_allclose(eiv.fit(build, 1.0, *record()).params, first / 10, rtol=1e-6)


def test_a_profile_does_not_follow_later_changes_of_the_data():
    u, y = record()
    fit = eiv.fit_noise(SYSTEM, u, y)
    y *= 3
    assert_allclose(fit.profile("input[0]", fit.values[:1])[1], fit.log_likelihood, atol=1e-6)


def test_tables_are_read_by_name_and_in_time_order():
    (a, y), b = record(), np.random.default_rng(5).normal(size=300)
    index = pd.date_range("2024", periods=300, freq="h")
    u, y = pd.DataFrame({"a": a, "b": b}, index), pd.Series(y + b, index, name="level")
    system = eiv.StateSpace(0.8, [[1, 0]], 1, [[0, 1]])
    fixed = pd.Series({"b": 0, "a": np.nan})
    clean = eiv.fit_noise(system, [u.values] * 2, [y.values] * 2, input=[np.nan, 0])
    fit = eiv.fit_noise(system, [u, u[["b", "a"]][::-1]], [y, y[::-1]], input=fixed)
    assert_allclose(fit.values, clean.values, rtol=1e-6)
    assert fit.names == clean.names and fit.titles == ("input[a]", "output[level]")
    assert "output[level]" in pickle.loads(pickle.dumps(fit)).summary()
    assert fit.index("output[level]") == fit.index("output[0]") == 1
    later = (eiv.log_likelihood(system, fit.noise, own, y) for own in (u, u[["b", "a"]]))
    assert_allclose([*later], clean.log_likelihood / 2)
    y.iloc[100] = -9999
    found = words(eiv.fit_noise(system, u[::-1], y[::-1], input=fixed))
    assert "level shows an outlier at row 199 (2024-01-05 04:00:00)" in found


def test_a_pickle_names_nothing_private(plain):
    stored = pickle.dumps(plain)
    names = [text for _, text, _ in pickletools.genops(stored) if isinstance(text, str)]
    assert "Fit" in names and not [name for name in names if "learning" in name]
    assert pickle.loads(stored).summary() == plain.summary()
    assert jax.tree.structure(pickle.loads(stored)) == jax.tree.structure(plain)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.polyak_sgd(),
        optax.chain(optax.adam(0.1), optax.contrib.reduce_on_plateau(0.5, patience=5)),
        optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(10)),
    ],
    ids=["polyak", "plateau", "backtracking"],
)
@pytest.mark.parametrize("unit", [1e-3, 1e3])  # the loss is negative, then positive
def test_optimisers_that_read_the_loss_find_the_optimum(plain, optimizer, unit):
    u, y = (unit * signal for signal in record())
    fit = eiv.fit_noise(SYSTEM, u, y, optimizer=optimizer, max_steps=40, progress=False)
    assert fit.converged and np.all(abs(fit.values / unit**2 - plain.values) < 0.1 * plain.errors)


def test_an_optimiser_that_needs_more_is_refused():
    def update(gradient, state, params, *, obj_fn, **_):
        return gradient, state

    needy = optax.GradientTransformationExtraArgs(lambda params: (), update)
    with pytest.raises(TypeError, match="optimizer cannot take a step.*obj_fn"):
        eiv.fit_noise(SYSTEM, *record(), optimizer=needy)


def test_an_equal_optimiser_compiles_nothing(caplog):
    eiv.fit_noise(SYSTEM, *record(), optimizer=optax.adam(0.05), max_steps=3)
    with jax.log_compiles():
        eiv.fit_noise(SYSTEM, *record(seed=1), optimizer=optax.adam(0.05), max_steps=5)
    assert not [entry for entry in caplog.messages if "ompil" in entry]


def test_fits_work_under_the_strict_settings(plain):
    def build(params):
        return SYSTEM, eiv.Noise(params[0], params[1])

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"), jax.debug_nans():
        fits = [
            eiv.fit_noise(SYSTEM, *record()),
            eiv.fit_noise(SYSTEM, *record(), optimizer=optax.polyak_sgd(), max_steps=60),
            eiv.fit(build, eiv.positive([1.0, 1.0]), *record()),
        ]
        assert all("Converged" in fit.summary() and fit.bic > fit.aic for fit in fits)
    assert_allclose([fit.values for fit in fits], [plain.values] * 3, rtol=0.01)
