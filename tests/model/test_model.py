"""The model types as pytrees, and the conversions between the two discrete forms."""

import dataclasses
import pickle

import jax
import numpy as np
import pytest
import scipy.signal

import eivjax as eiv


def response(system, z):
    """The transfer matrix at the complex frequency `z`."""
    system = jax.tree.map(np.asarray, system)
    if isinstance(system, eiv.DifferenceEquation):
        a, b = (np.tensordot(z ** -np.arange(len(c)), c, 1) for c in (system.a, system.b))
        return np.linalg.solve(a, b)
    return system.C @ np.linalg.solve(z * np.eye(system.n_states) - system.A, system.B) + system.D


def assert_same_response(first, second):
    for z in (1.1j, 0.3 + 0.8j, -2 + 0j):
        np.testing.assert_allclose(response(first, z), response(second, z), rtol=1e-8, atol=1e-12)


def test_models_are_immutable_and_do_not_alias_their_arguments():
    variances = np.ones(2)
    noise = eiv.Noise(variances, 1)
    variances[0] = 5
    assert noise.input.tolist() == [1, 1]
    with pytest.raises(dataclasses.FrozenInstanceError):
        noise.input = 2
    assert pickle.loads(pickle.dumps(noise)).input.tolist() == [1, 1]


def test_a_gradient_has_the_type_of_its_model_without_passing_its_checks():
    gradient = jax.grad(lambda noise: -noise.input.sum())(eiv.Noise([1, 2], 1))
    assert isinstance(gradient, eiv.Noise) and gradient.input.tolist() == [-1, -1]


def test_matrices_may_be_lists_of_tracers():
    slope = jax.grad(lambda a: eiv.StateSpace([[a, 1], [0, 2 * a]], [0, 1], [1, 0]).A.sum())(1.0)
    assert slope == 3


def test_rank_deficient_and_badly_scaled_models_are_accepted():
    column = np.array([1e-9, 1, 3e9])
    assert eiv.Noise(np.outer(column, column), 0).input.shape == (3, 3)
    assert eiv.DifferenceEquation([[[1e-12, 1], [0, 1e12]]], [np.eye(2)]).n_states == 0


@pytest.mark.parametrize(("a", "b"), [([2, -1, 0.3], [1]), ([2], [0, 1, 3]), ([1, 0.5], [1, 2])])
def test_difference_equation_follows_scipy_signal(a, b):
    u = np.random.default_rng(0).normal(size=20)
    system = eiv.DifferenceEquation(a, b).to_state_space()
    _, y, _ = scipy.signal.dlsim((system.A, system.B, system.C, system.D, 1), u)
    np.testing.assert_allclose(y[:, 0], scipy.signal.lfilter(b, a, u), atol=1e-12)


@pytest.mark.parametrize(("n", "r", "m"), [(3, 1, 1), (4, 2, 2), (5, 1, 2), (1, 2, 3), (7, 3, 3)])
def test_conversions_keep_the_response_and_use_the_least_lag(n, r, m):
    rng = np.random.default_rng(n)
    system = eiv.StateSpace(*(rng.normal(size=shape) for shape in [(n, n), (n, r), (m, n), (m, r)]))
    equation = system.to_difference_equation()
    assert len(equation.a) - 1 == -(-n // m)
    assert_same_response(equation, system)
    assert_same_response(equation.to_state_space(), system)


def test_unobservable_states_drop_out_in_any_units():
    rng = np.random.default_rng(0)
    basis = np.diag([1e-6, 1, 1e6]) @ np.linalg.qr(rng.normal(size=(3, 3)))[0]
    inverse = np.linalg.inv(basis)
    A, B, C = np.diag([0.5, -0.3, 0.9]), np.ones((3, 1)), np.array([[1.0, 2, 0]])
    equation = eiv.StateSpace(basis @ A @ inverse, basis @ B, C @ inverse).to_difference_equation()
    np.testing.assert_allclose(equation.a.ravel(), np.poly([0.5, -0.3]))
    assert_same_response(equation, eiv.StateSpace(A, B, C, 0))


def test_systems_with_no_difference_equation_say_why():
    with pytest.raises(ValueError, match="constant in time"):
        eiv.StateSpace(np.ones((3, 1, 1)), 1, 1).to_difference_equation()
    with pytest.raises(ValueError, match="G or H"):
        eiv.StateSpace(1, 1, 1, G=1).to_difference_equation()
