"""What is compiled, how often, and how much memory it asks for."""

import collections
import subprocess
import sys

import engines
import jax
import jax.numpy as jnp
import numpy as np
import problems
import pytest
from jax import lax

import eivjax as eiv
from eivjax.drivers import plain
from eivjax.numerics import internals, loops


@pytest.fixture
def compilations():
    events = []

    def listen(name, *_, **__):
        if name.endswith("backend_compile_duration"):
            events.append(name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize("kind", ["state space", "difference equation", "continuous"])
def test_short_plain_calls_compile_nothing(kind, compilations):
    system = {
        "state space": eiv.StateSpace(0.5, 1, 1),
        "difference equation": eiv.DifferenceEquation([1, -0.5], [0, 1]),
        "continuous": eiv.ContinuousStateSpace(-1, 1, 1),
    }[kind]
    terms = eiv.Noise(1, 1, output_terms=[eiv.Offset()])
    with engines.running("default"):
        for shape, noise in [((311,), eiv.Noise(1, 1)), ((3, 40), terms)]:
            u, y = np.random.default_rng(0).normal(size=(2, *shape, 1))
            u[..., 9, :] = y[..., 5::7, :] = np.nan
            stamps = {"t": np.arange(shape[-1]) ** 1.1} if kind == "continuous" else {}
            for estimator in (eiv.filter, eiv.smooth, eiv.log_likelihood):
                estimator(system, noise, u, y, **stamps)
            found = eiv.filter(system, noise, u, y, lag=2, **stamps)
    assert not compilations
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(found))
    jax.jit(lambda x: x + 1)(0)
    assert compilations, "the listener must be able to hear one"


def test_a_call_is_compiled_once_numpy_has_had_its_time_and_then_serves_other_lengths(
    compilations, monkeypatch
):
    system, noise = eiv.StateSpace(0.5, 1, 1), eiv.Noise(1, 1)
    u, y = np.random.default_rng(0).normal(size=(2, 7, 1000, 1))  # No other test has this shape.
    monkeypatch.setattr(plain, "seconds_in_numpy", collections.Counter())
    in_numpy = eiv.log_likelihood(system, noise, u, y)
    monkeypatch.setattr(plain, "COMPILATION_SECONDS", sum(plain.seconds_in_numpy.values()))
    np.testing.assert_allclose(eiv.log_likelihood(system, noise, u, y), in_numpy, rtol=1e-13)
    assert compilations
    compilations.clear()
    eiv.log_likelihood(system.replace(A=0.7), eiv.Noise([2], [3]), u[:, :700], y[:, :700])
    assert not compilations


def test_a_filter_obeys_the_debugging_settings_of_jax():
    model, u = (eiv.StateSpace(0.5, 1, 1), eiv.Noise(1, 1)), jnp.ones((3, 1))
    y = jnp.array([[1], [np.nan], [0]])
    with jax.debug_nans(True), jax.transfer_guard("disallow"):
        found = eiv.filter(*model, u, y, initial=eiv.Gaussian(0, 1))
    assert found.x[0, 0] == pytest.approx(0.5)


def test_an_export_takes_any_number_of_records():
    def likelihood(u, y):
        model = eiv.StateSpace(0.5, 1, 1), eiv.Noise(1, 1)
        return eiv.log_likelihood(*model, u, y, initial=eiv.Gaussian(0, 1))

    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("records, 3, 1"), float)
    exported = jax.export.export(jax.jit(likelihood))(shape, shape)
    u, y = (
        np.tile(np.array(signal, float)[:, None], (2, 1, 1)) for signal in ([1, 0, -1], [1, 2, 0])
    )
    np.testing.assert_allclose(exported.call(u, y), [-4.400267] * 2, atol=1e-6)


@pytest.mark.slow
def test_the_answers_need_none_of_the_internals_of_jax():
    script = """
import sys, jax, jax.extend.core, jax.experimental.scheduling_groups, optax, numpy as np
from jax.interpreters import partial_eval
for module, name in [
    (jax.experimental.scheduling_groups, "xla_metadata_call"),
    (partial_eval, "dce_rules"),
    (jax.extend.core, "get_opaque_trace_state"),
]:
    delattr(module, name)
sys.modules["jax._src.literals"] = None
import eivjax as eiv
model, prior = (eiv.StateSpace(0.5, 1, 1), eiv.Noise(1, 1)), eiv.Gaussian(0, 1)
print(jax.jit(lambda: eiv.filter(*model, [1, 0, -1], [1, 2, 0], initial=prior).log_likelihood)())
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout) == pytest.approx(-4.400267, abs=1e-5)


def test_the_program_does_not_grow_with_the_length():
    model = problems.state_space(0).model

    def size(length):
        data = [jax.ShapeDtypeStruct((length, 2), float)] * 2
        return jax.jit(lambda u, y: eiv.filter(*model, u, y).x).lower(*data).as_text().count("\n")

    assert size(10_000_000) <= 1.02 * size(10_000)


@pytest.mark.slow
def test_a_gradient_on_ten_million_samples_needs_less_memory_than_the_data():
    system, noise = problems.state_space(0).model
    data = [jax.ShapeDtypeStruct((10_000_000, 2), float)] * 2
    gradient = jax.value_and_grad(lambda noise, u, y: eiv.log_likelihood(system, noise, u, y))
    memory = jax.jit(gradient).lower(noise, *data).compile().memory_analysis()
    assert memory.temp_size_in_bytes < memory.argument_size_in_bytes


@pytest.mark.slow
def test_no_covariance_is_stored_for_each_sample_unless_asked_for():
    model = problems.state_space(0).model
    data = [jax.ShapeDtypeStruct((10_000_000, 2), float)] * 2
    smooth = jax.jit(lambda u, y: eiv.smooth(*model, u, y, covariances=False))
    one_for_each_sample = 10_000_000 * problems.STATES**2 * 8
    assert (
        smooth.lower(*data).compile().memory_analysis().temp_size_in_bytes < one_for_each_sample / 4
    )


def test_a_kernel_may_ignore_its_arguments():
    """XLA aborts the process on such a kernel unless `internals` guards it."""

    def total(x):
        unused, empty, constant = x + 1, x[:0], jnp.zeros(3)

        def step(carry, _):
            return carry * x[0] + empty.sum() + lax.select(True, constant, unused).sum(), None

        return loops.scan(step, 1.0, None, length=3)[0]

    value, gradient = jax.jit(jax.value_and_grad(total))(np.array([2.0, 5, 7]))
    assert (value, gradient.tolist()) == (8, [12, 0, 0])


@pytest.mark.parametrize("states", [2, 8])
def test_every_loop_of_a_small_model_is_a_kernel(states, monkeypatch):
    """A new version of JAX may bring an operation that is not known to be plain."""
    refused = set()
    is_plain = internals._is_plain
    monkeypatch.setattr(
        internals, "_is_plain", lambda e: is_plain(e) or refused.add(e.primitive.name)
    )
    system, noise = problems.difference_equation(0).model
    if states > 2:
        system = eiv.StateSpace(np.eye(states) / 2, np.eye(states, 2), np.eye(2, states))
    data = np.zeros((2, 5003, 2))
    prior = eiv.Gaussian(0, 1) if states > 2 else None
    jax.jit(lambda noise: eiv.smooth(system, noise, *data, initial=prior).x).lower(noise)
    assert not refused


@pytest.mark.slow
def test_an_elimination_of_eight_rows_compiles():
    """LLVM has aborted the process on one of its sums, at this size alone."""
    system = eiv.StateSpace(np.eye(6) / 2, np.ones((6, 1)), np.eye(2, 6))
    u, y = np.zeros((40, 1)), np.ones((40, 2))
    expected = eiv.log_likelihood(system, eiv.Noise(1, 1), u, y)
    with engines.running("compiled for a CPU"):
        problems.assert_close(eiv.log_likelihood(system, eiv.Noise(1, 1), u, y), expected)
