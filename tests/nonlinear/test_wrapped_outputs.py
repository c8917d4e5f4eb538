"""An output that is read modulo a period gives the estimate of the continuous one."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from nonlinear_cases import assert_same

import eivjax as eiv

HEADING, NOISE = eiv.StateSpace(1, 1, 1), eiv.Noise(0.01, 4, wrap=360)


def turning(length=600):
    """The true heading, its measured rate, and its continuous readings with a long gap."""
    rng = np.random.default_rng(0)
    rate = 2 + 0.5 * np.sin(0.05 * np.arange(length))
    heading = 20 + np.cumsum(rate) - rate
    y = heading + 2 * rng.normal(size=length)
    y[200:330] = np.nan
    return heading, rate + 0.1 * rng.normal(size=length), y


def test_a_heading_is_followed_across_a_gap_in_which_it_turns_by_more_than_half():
    heading, u, y = turning()
    found = eiv.smooth(HEADING, NOISE, u, y % 360)
    assert np.sqrt(np.mean((found.x[:, 0] - heading) ** 2)) < 0.5
    assert_same(found, eiv.smooth(HEADING, NOISE.replace(wrap=None), u, y))


@pytest.mark.slow
def test_two_compasses_on_either_side_of_north_with_a_third_output_that_does_not_wrap():
    system = eiv.ContinuousStateSpace(np.zeros((2, 2)), np.eye(2), [[1, 0], [1, 0], [0, 1]])
    t = np.array([0, 1, 5, 6.0])
    u, y = np.tile([90.0, 500], (4, 1)), np.column_stack([359 + 90 * t, 361 + 90 * t, 500 * t])
    noise = eiv.Noise(1, 4, wrap=[360, 360, 0])
    found = eiv.filter(system, noise, u, np.where([True, True, False], y % 360, y), t=t)
    assert_same(found, eiv.filter(system, noise.replace(wrap=0), u, y, t=t))


@pytest.mark.slow
def test_steps_follow_the_turns():
    _, u, y = turning(12)
    u, y = u + 100, y + 100 * np.arange(12)
    state, rows = eiv.start(HEADING, NOISE), []
    for sample in zip(u, y % 360, strict=True):
        state, row = eiv.step(HEADING, NOISE, state, *sample)
        rows.append(row.x)
    np.testing.assert_allclose(rows, eiv.filter(HEADING, NOISE.replace(wrap=None), u, y).x)


@pytest.mark.slow
def test_a_nonlinear_output_that_itself_jumps():
    heading, u, y = turning()
    system = eiv.Nonlinear(
        lambda x, u, _: x + u,
        lambda x, u, _: jnp.degrees(jnp.arctan2(jnp.sin(jnp.radians(x)), jnp.cos(jnp.radians(x)))),
    )
    start = eiv.Gaussian([0], 900)
    found = eiv.smooth(system, NOISE, u, y % 360, initial=start)
    expected = eiv.smooth(HEADING, NOISE.replace(wrap=None), u, y, initial=start)
    assert_same(found, expected, 1e-7, ("x", "u", "x_cov", "cost", "log_likelihood"))


def test_the_periods_are_checked_shown_and_stored():
    for bad in (-1, np.nan, [[360]], True):
        with pytest.raises(ValueError, match="noise.wrap is"):
            eiv.Noise(1, 1, wrap=bad)
    with pytest.raises(ValueError, match="wrap has 2 periods, but the system has 1 output"):
        eiv.filter(HEADING, eiv.Noise(1, 1, wrap=[360, 0]), [0], [0])
    stored = pickle.loads(pickle.dumps(eiv.Noise(1, 1, wrap=[360, 0])))
    assert repr(stored) == "Noise(input=1, output=1, wrap=[360.0, 0.0])"


@pytest.mark.slow
def test_the_fits_and_a_simulation_wrap():
    _, u, y = turning()
    found, expected = eiv.fit_noise(HEADING, u, y % 360, wrap=360), eiv.fit_noise(HEADING, u, y)
    np.testing.assert_allclose(found.values, expected.values, rtol=1e-6)
    tied = eiv.fit(
        lambda v: (HEADING, eiv.Noise(*v, wrap=360)), eiv.positive([1.0, 1.0]), u, y % 360
    )
    np.testing.assert_allclose(tied.values, expected.values, rtol=1e-3)
    wrapped, plain = (
        eiv.simulate(jax.random.key(0), HEADING, noise, u)
        for noise in (found.noise, expected.noise)
    )
    np.testing.assert_allclose(wrapped.y_measured, plain.y_measured % 360, atol=1e-4)
