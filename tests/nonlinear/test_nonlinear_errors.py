"""A bad call on a nonlinear system names what is wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from nonlinear_cases import PENDULUM

import eivjax as eiv

NOISE, START, DATA = eiv.Noise(1, 1), eiv.Gaussian([0.5, 0], 1), np.zeros(5)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"f": lambda x, u, p: x[:1]}, ValueError, r"f returns the shape \(1,\).*2 states"),
        ({"h": lambda x, u, p: x}, ValueError, r"h returns the shape \(2,\).*1 channel"),
        ({"h": lambda x, u, p: x[:1, None]}, ValueError, r"h returns the shape \(1, 1\)"),
        ({"f": lambda x, u, p: x + u[1]}, ValueError, "f takes entry 1 of an axis of length 1"),
        ({"f": lambda x, u, p: jnp.eye(3) @ x}, TypeError, r"f\(x, u, params\) fails when"),
        ({"h": lambda x, u: x[:1]}, TypeError, r"h takes the arguments \(x, u\)"),
        ({"h": lambda x, u, p: np.sin(x[:1])}, TypeError, "h cannot be traced.*jax.numpy"),
        ({"f": np.eye(2)}, TypeError, "f is of type ndarray"),
        ({"G": np.ones((3, 1))}, ValueError, r"G has shape \(3, 1\).*2 states"),
    ],
)
def test_a_bad_function_is_named(changes, error, message):
    with pytest.raises(error, match=message):
        eiv.filter(PENDULUM.replace(**changes), NOISE, DATA, DATA, initial=START)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"initial": None}, TypeError, "initial is missing"),
        ({"steady": True}, ValueError, "steady=True has no meaning"),
        ({"method": "parallel"}, ValueError, "is for linear systems"),
        ({"t": np.arange(5)}, ValueError, "this system is discrete"),
    ],
)
def test_an_option_without_meaning_is_refused(options, error, message):
    with pytest.raises(error, match=message):
        eiv.smooth(PENDULUM, NOISE, DATA, DATA, **{"initial": START} | options)


def test_a_call_for_linear_systems_says_so():
    with pytest.raises(TypeError, match="this call is for linear systems"):
        eiv.steady_state(PENDULUM, NOISE)


def _drained(x, u, limits):
    return x + u + 0 * jnp.sqrt(limits[0] - x)


def _gauge(x, u, limits):
    return x + 0 * jnp.log(limits[1] - x)


@pytest.mark.parametrize(
    ("limits", "message"),
    [([2.5, 9], r"f returns NaN.*sample 3\b"), ([9, 1.5], r"h returns NaN.*sample 2\b")],
)
def test_a_nan_is_reported_with_its_function_and_its_sample(limits, message):
    system = eiv.Nonlinear(_drained, _gauge, np.array(limits))
    with pytest.raises(ValueError, match=message):
        eiv.filter(system, NOISE, np.ones(5), np.arange(5.0), initial=eiv.Gaussian([0], 1))


@pytest.mark.slow
def test_under_vmap_only_the_bad_record_fails():
    def of_limits(limits):
        system = eiv.Nonlinear(_drained, _gauge, limits)
        return eiv.filter(system, NOISE, np.ones(5), np.arange(5.0), initial=eiv.Gaussian([0], 1))

    found = jax.jit(jax.vmap(of_limits))(np.array([[2.5, 9], [9, 9]]))
    assert found.ok.tolist() == [False, True] and np.isnan(found.x[0]).all()
    np.testing.assert_allclose(found.x[1, :, 0], np.arange(5), atol=1e-12)
