"""Sensor terms give the dense definition."""

import jax
import numpy as np
import oracle
import pytest
import terms_oracle

import eivjax as eiv
from eivjax.model.terms import Coloured, Drift, Offset
from eivjax.sensors import processes
from eivjax.sensors.augmentation import Augmentation
from eivjax.sensors.readout import read_estimate

SIGNALS = ["u", "y", "x", "d", "u_bias", "y_bias"]
T = 14


def run(call, system, noise, u, y, initial=None, **options):
    layout = Augmentation.of(system, noise, covariances=True)
    model = layout.model(system, noise, initial)
    inner = call(*model[:2], *layout.data(u, y), initial=model.initial, **options)
    return read_estimate(layout, inner)


def case(seed, varying=False):
    """Two of everything, correlated noise, every kind of term in every list, and gaps."""
    rng = np.random.default_rng(seed)
    A, B, C, D, G, H = rng.normal(size=(6, *(T,) * varying, 2, 2)) / 2
    root = rng.normal(size=(*(T,) * varying, 4, 6))
    V = root @ root.swapaxes(-1, -2) / 6
    noise = eiv.Noise(
        *(V[..., :2, :2], V[..., 2:, 2:], V[..., 2:, :2], [0.3, 0.2]),
        input_terms=[Offset(channels=[0]), Coloured([[0.5], [-0.3]], [0.2, 0.4], channels=[1, 0])],
        output_terms=[Drift(0.1, order=2, channels=1), Coloured([0.9, -0.5, 0.2], 0.3, channels=0)],
        true_input=[Drift(0.5, channels=[1])],
    )
    mean, cov = np.array([1.0, 0]), np.diag([0.5, np.inf])
    p = oracle.problem(
        A, B, C, D, G, H, measurement=V, disturbance=np.diag([0.3, 0.2]), prior=(mean, cov)
    )
    u, y = rng.normal(size=(2, T, 2))
    u[6, 0] = u[8, 1] = y[7, 0] = y[10] = np.nan
    return eiv.StateSpace(A, B, C, D, G, H), noise, eiv.Gaussian(mean, cov), p, u, y


def assert_rows(estimate, expected, rows=slice(None), expected_rows=None):
    for name in SIGNALS + [f"{name}_cov" for name in SIGNALS]:
        found, wanted = getattr(estimate, name), getattr(expected, name)
        wanted = wanted[rows if expected_rows is None else expected_rows]
        if found is None:
            assert not wanted.any(), name
        else:
            np.testing.assert_allclose(found[rows], wanted, rtol=1e-7, atol=1e-8, err_msg=name)


@pytest.mark.parametrize("seed, varying", [(0, False), (1, False), (2, True)])
def test_the_smoother_is_the_dense_solution(seed, varying):
    system, noise, prior, p, u, y = case(seed, varying)
    estimate = run(eiv.smooth, system, noise, u, y, prior)
    expected = terms_oracle.smooth(p, noise, u, y)
    assert_rows(estimate, expected)
    assert estimate.log_likelihood == pytest.approx(expected.log_likelihood, rel=1e-9)
    assert estimate.cost == pytest.approx(expected.cost, rel=1e-8)
    assert estimate.innovations.shape == (T, 2)
    assert estimate.innovations[-1, -1] == pytest.approx(expected.last_innovation, rel=1e-7)


def test_the_larger_model_is_the_same_when_traced():
    system, noise, prior, *_ = case(0)
    layout = Augmentation.of(system, noise)
    plain, traced = layout.model(system, noise, prior), jax.jit(layout.model)(system, noise, prior)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-12), plain, traced)


@pytest.mark.parametrize("order", [1, 2, 3, 4, 5])
def test_both_forms_of_an_autoregression_have_its_poles_and_are_stationary(order):
    rng = np.random.default_rng(order)
    for continuous, values, inverse in [
        (False, rng.uniform(-0.9, 0.9, order), processes.from_reflections),
        (True, rng.uniform(0.2, 3, order), processes.from_routh_parameters),
    ]:
        c = inverse(values)
        term = Coloured.unchecked(coefficients=c, variance=np.array(0.7), order=order)
        A, G, variance, start = processes.process(term, 0, continuous, np)
        np.testing.assert_allclose(np.poly(A), [1, *-c], atol=1e-10)
        P, W = np.diag(start), variance * G @ G.T
        residual = A @ P + P @ A.T + W if continuous else A @ P @ A.T + W - P
        np.testing.assert_allclose(residual, 0, atol=1e-10)
        response = np.linalg.solve(2 * np.eye(order) - A, G)[0, 0] * np.polyval([1, *-c], 2)
        assert response == pytest.approx(1 if continuous else 2 ** (order - 1))


def test_a_complex_step_differentiates_the_larger_model():
    system, noise, prior = jax.tree.map(np.asarray, case(0)[:3])
    layout = Augmentation.of(system, noise)
    stepped = layout.matrices(system, jax.tree.map(lambda a: a * (1 + 1e-30j), noise), prior)
    _, expected = jax.jvp(lambda noise: layout.model(system, noise, prior), (noise,), (noise,))
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(1e30 * a.imag, b, atol=1e-12), stepped, expected
    )
