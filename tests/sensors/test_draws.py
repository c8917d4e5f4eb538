"""Draws have the smoother's distribution, and each obeys the system."""

import jax
import numpy as np
import pandas as pd
import pytest
import terms_oracle
from test_terms import case, sampled_case

import eivjax as eiv

KEY, DRAWS = jax.random.key(0), 4000
BASE = eiv.StateSpace(0.5, 1, 1), eiv.Noise(1, 1), np.array([1.0, 0, -1]), np.array([1.0, 2, 0])


def assert_distributed(paths, expected, names):
    """Within five standard errors, in the mean and the covariance of every row."""
    for name in names:
        errors = np.asarray(getattr(paths, name)) - getattr(expected, name)
        cov = np.asarray(getattr(expected, f"{name}_cov"))
        std = np.sqrt(np.diagonal(cov, axis1=-2, axis2=-1)) + 1e-9
        assert np.abs(errors.mean(0) / std).max() < 5 / np.sqrt(len(errors)), name
        found = np.einsum("dti,dtj->tij", errors, errors) / len(errors)
        units = std[:, :, None] * std[:, None]
        assert np.abs((found - cov) / units).max() < 5 * np.sqrt(2 / len(errors)), name


def test_the_base_case():
    paths = eiv.sample(KEY, *BASE, 100_000, initial=eiv.Gaussian(0, 1))
    x, u = np.asarray(paths.x)[..., 0], np.asarray(paths.u)[..., 0]
    np.testing.assert_allclose(x.mean(0), [0.565517, 1.544828, 0.386207], atol=0.01)
    np.testing.assert_allclose(u.mean(0), [1.262069, -0.386207, -1], atol=0.01)
    np.testing.assert_allclose(u.var(0), [0.503448, 0.531034, 1], rtol=0.02)
    assert np.cov(x[:, 0], x[:, 1])[0, 1] == pytest.approx(0.110345, abs=0.006)
    np.testing.assert_allclose(x[:, 1:], 0.5 * x[:, :-1] + u[:, :-1], atol=1e-12)
    np.testing.assert_allclose(paths.y, paths.x, atol=1e-12)


@pytest.mark.slow
def test_with_terms_a_disturbance_gaps_and_a_varying_model():
    system, noise, prior, p, u, y = case(2, varying=True)
    paths = eiv.sample(KEY, system, noise, u, y, DRAWS, initial=prior)
    expected = terms_oracle.smooth(p, noise, u, y)
    assert_distributed(paths, expected, ["u", "y", "x", "d", "u_bias", "y_bias"])
    sources = np.concatenate([paths.x, paths.u, paths.d], -1)
    following = np.einsum("tij,dtj->dti", np.concatenate([p.A, p.B, p.G], -1), sources)
    np.testing.assert_allclose(following[:, :-1], np.asarray(paths.x)[:, 1:], atol=1e-8)


@pytest.mark.slow
def test_a_continuous_system_with_its_input_interpolated():
    system, noise, prior, p, u, y, t = sampled_case()
    paths = eiv.sample(KEY, system, noise, u, y, DRAWS, initial=prior, t=t, hold="first")
    expected = terms_oracle.smooth_sampled(p, noise, u, y, t, "first")
    assert_distributed(paths, expected, ["u", "y", "x", "u_bias", "y_bias"])
    assert paths.d is None


def test_a_long_unstable_record_does_not_run_away():
    model, zeros = (eiv.StateSpace(1.5, 1, 1), eiv.Noise(1, 1)), np.zeros(3000)
    paths = eiv.sample(KEY, *model, zeros, zeros, 100)
    expected = float(eiv.smooth(*model, zeros, zeros).x_cov[1500, 0, 0])
    assert np.asarray(paths.x)[:, 100:-100].var() == pytest.approx(expected, rel=0.02)


@pytest.mark.slow
def test_what_is_undetermined_cannot_be_drawn():
    system, noise, _, y = BASE
    u = np.array([[1, 0, -1], [1, 0, np.nan]])[..., None]
    with pytest.raises(ValueError, match=r"u\[0\] undetermined at row 2 of record \[1\]"):
        eiv.sample(KEY, system, noise, u, y, 5)
    traced = jax.jit(lambda u: eiv.sample(KEY, system, noise, u, y, 5))(u)
    assert traced.ok.tolist() == [True, False] and traced.u.shape == (5, 2, 3, 1)
    assert (np.isnan(traced.u) == np.isnan(u)).all()
    plain = eiv.sample(KEY, system, noise, u[[0, 0]], y, 5)
    np.testing.assert_allclose(plain.x[:, 0], traced.x[:, 0], rtol=1e-9)
    assert not np.allclose(plain.x[:, 0], plain.x[:, 1])


def test_rows_come_back_in_the_order_of_the_table():
    dates = pd.date_range("2024-01-01", periods=3)
    u, y = (pd.Series(signal, dates)[::-1] for signal in BASE[2:])
    backwards, forwards = eiv.sample(KEY, *BASE[:2], u, y, 5), eiv.sample(KEY, *BASE, 5)
    np.testing.assert_allclose(np.asarray(backwards.x)[:, ::-1], forwards.x)
