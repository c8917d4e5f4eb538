"""Calls under JAX's strict settings, at new lengths, and through `jax.export`."""

import contextlib

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from test_records import compilations

import eivjax as eiv
from eivjax.continuous.clock import as_timeline
from eivjax.estimation.program import Options
from eivjax.estimators import prepare

KEY = jax.random.key(0)


@contextlib.contextmanager
def strictly():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"), jax.debug_nans():
        yield


def model(kind=eiv.StateSpace):
    system = kind([[-0.5, 0.1], [0, -0.3]], [1, 0.2], [[1, 0], [0.3, 1]])
    return system, eiv.Noise([0.1], [[0.2, 0.05], [0.05, 0.3]], disturbance=0.1)


def as_estimate(innovations):
    return eiv.Estimate.unchecked(innovations=innovations)


@pytest.mark.parametrize("kind", [eiv.StateSpace, eiv.ContinuousStateSpace])
def test_a_simulation_is_the_same_at_any_length_and_under_jit(kind):
    def run(key, length):
        t = None if kind is eiv.StateSpace else np.arange(length) ** 1.2
        u = np.sin(np.arange(length))
        return eiv.simulate(key, *model(kind), u, t=t, initial=eiv.Gaussian(0, 1)).y_measured

    with strictly():
        short, traced = run(KEY, 7), jax.jit(run, static_argnums=1)(KEY, 7)
    with strictly(), compilations() as events:
        longer = np.asarray(run(KEY, 211))
    assert not events
    assert_allclose(short, traced, rtol=1e-12)
    assert_allclose(short, longer[:7], rtol=1e-12)


def test_an_unstable_system_is_simulated_as_far_as_it_was_asked_for():
    with strictly():
        run = eiv.simulate(KEY, eiv.StateSpace(1e3, 1, 1), eiv.Noise(0, 0), [1, 0, 0, 0])
    assert np.ravel(run.y).tolist() == [0, 1, 1e3, 1e6]


def test_a_diagnosis_is_the_same_under_jit_and_compiles_nothing_without():
    z = np.random.default_rng(0).normal(size=(3, 40, 2))
    with strictly():
        with compilations() as events:
            plain = eiv.diagnose(as_estimate(jax.device_put(z)))
            assert "records agree" in plain.summary()
            assert "innovations" in eiv.diagnose(as_estimate(jax.device_put(z[0, :, :1]))).summary()
        traced = jax.jit(eiv.diagnose)(as_estimate(z))
    assert not events
    for own, other in zip(*map(jax.tree.leaves, (plain, traced)), strict=True):
        assert_allclose(own, other, rtol=1e-8)


def test_models_and_arguments_of_new_shapes_compile_nothing():
    with strictly(), compilations() as events:
        system = eiv.StateSpace(np.eye(7, dtype=int), [1] * 7, [0.5] * 7)
        noise = eiv.Noise([[[1]]] * 13, 1)
        eiv.DifferenceEquation([1, 0.1, 0.2], [0, 1]).to_state_space().to_difference_equation()
        signal = jax.device_put(np.arange(13))
        dated = pd.Series(1.0, pd.date_range("2024", periods=13)[::-1])
        call, _ = prepare(system, noise, signal, dated, None, None, Options("filter"))
    assert not events and call.u[0, 0] == 12
    assert system.B.weak_type and noise.input.weak_type


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_traced_conversions_and_stamps_pass_strict_settings(dtype):
    def convert(a, t, clock):
        equation = eiv.DifferenceEquation(a, np.ones((2, 2, 1), dtype))
        flow, _ = model(eiv.ContinuousStateSpace)
        line = as_timeline(t, 3, clock, dtype)
        return equation.to_state_space().D, eiv.discretize(flow, None, t[0])[0].A, line.steps

    a = np.array([2 * np.eye(2), np.ones((2, 2))], dtype)
    clock = as_timeline([[0], [0.5]], 1, None, dtype).clock
    for t in (np.array([1, 2, 4]), np.array([1, 2, 4], np.float32)):
        with strictly():
            D, A, steps = jax.jit(convert)(a, t, clock)
        assert_allclose([D[0, 0], A[0, 0]], [0.5, np.exp(-0.5)], rtol=1e-6)
        assert_allclose(steps, [[1, 1, 2], [0.5, 1, 2]])


@pytest.mark.parametrize(
    "kind", [eiv.StateSpace, pytest.param(eiv.ContinuousStateSpace, marks=pytest.mark.slow)]
)
def test_estimators_pass_strict_settings_plain_and_traced(kind):
    rng, (system, noise) = np.random.default_rng(0), model(kind)
    u, y = rng.normal(size=(9, 1)), rng.normal(size=(9, 2))
    options = {} if kind is eiv.StateSpace else {"t": np.arange(9.0) ** 1.2}
    with strictly():
        plain = eiv.smooth(system, noise, u, y, **options)
        filtered = eiv.filter(system, noise, u, y, **options)
        total = jax.jit(jax.value_and_grad(eiv.log_likelihood, 1))(system, noise, u, y, **options)
    assert_allclose(filtered.x[-1], plain.x[-1], rtol=1e-9)
    assert_allclose(total[0], plain.log_likelihood, rtol=1e-9)


def test_a_function_that_returns_an_estimate_is_serialised():
    arguments = *model(), np.sin(np.arange(9.0)), np.cos(np.arange(18.0)).reshape(9, 2)
    with strictly():
        stored = jax.export.export(jax.jit(eiv.smooth))(*arguments).serialize()
    found, expected = jax.export.deserialize(stored).call(*arguments), eiv.smooth(*arguments)
    assert isinstance(found, eiv.Estimate) and isinstance(found.final, eiv.FilterState)
    assert_allclose(found.u, expected.u, rtol=1e-9)
    assert_allclose(found.final.mean, expected.final.mean, rtol=1e-9)
