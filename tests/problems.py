"""Seeded random problems, each both for the package and for the oracle.

All have the same sizes, so that tests share compiled programs and differ only in values.
"""

from types import SimpleNamespace

import jax
import numpy as np
import oracle

import eivjax as eiv

STATES, INPUTS, OUTPUTS, DISTURBANCES, LENGTH = 3, 2, 2, 2, 12
STARTS = ("unknown", "gaussian", "known", "partly unknown")
GAPS = ("none", "outputs", "inputs", "both", "rows", "start", "padding", "forecast")
ROW_FIELDS = [name + suffix for name in "uyxd" for suffix in ("", "_cov")]


def covariance(rng, size, time=()):
    root = rng.normal(size=(*time, size, size + 2)) / np.sqrt(size)
    return root @ root.swapaxes(-1, -2)


def as_noise(V, disturbance=None, r=INPUTS):
    return eiv.Noise(V[..., :r, :r], V[..., r:, r:], V[..., r:, :r], disturbance)


def record(rng, gaps="none", length=LENGTH):
    """Measurements that need not come from any model: the estimators are linear in them."""
    u, y = rng.normal(size=(length, INPUTS)), rng.normal(size=(length, OUTPUTS))
    if gaps in ("inputs", "both"):
        u[rng.random(u.shape) < 0.25] = np.nan
    if gaps in ("outputs", "both"):
        y[rng.random(y.shape) < 0.3] = np.nan
    rows = {"rows": slice(4, 7), "start": slice(0, 2), "padding": slice(-3, None)}
    if gaps in rows:
        u[rows[gaps]] = y[rows[gaps]] = np.nan
    if gaps == "forecast":
        y[-4:] = np.nan
    return u, y


def prior(rng, start):
    mean, cov = rng.normal(size=STATES), covariance(rng, STATES) * (start != "known")
    unknown = np.arange(STATES) < {"unknown": STATES, "partly unknown": 1}.get(start, 0)
    cov[unknown] = cov[:, unknown] = 0
    cov[unknown, unknown] = np.inf
    return mean, cov


def state_space(seed, start="gaussian", gaps="none", *, radius=0.9, exact=(), varying=False, D=1):
    """A MIMO system with feedthrough, correlated noise and a disturbance.

    `radius` is the spectral radius, and `exact` lists noiseless channels of (u, y).
    """
    rng = np.random.default_rng(seed)
    time = (LENGTH,) if varying else ()
    A, B, G, C, feedthrough, H = (
        rng.normal(size=(*time, rows, columns))
        for rows in (STATES, OUTPUTS)
        for columns in (STATES, INPUTS, DISTURBANCES)
    )
    A *= radius / np.abs(np.linalg.eigvals(A)).max(-1)[..., None, None]
    V, W = covariance(rng, INPUTS + OUTPUTS, time), covariance(rng, DISTURBANCES, time)
    V[..., list(exact), :] = V[..., list(exact)] = 0
    matrices, initial = (A, B, C, D * feedthrough, G, H), prior(rng, start)
    u, y = record(rng, gaps)
    return SimpleNamespace(
        model=(eiv.StateSpace(*matrices), as_noise(V, W)),
        initial=eiv.Gaussian(*initial),
        dense=oracle.problem(*matrices, measurement=V, disturbance=W, prior=initial),
        data=(u, y),
    )


def difference_equation(seed, gaps="none", *, exact=(), size=0.4):
    """A MIMO equation with two lags and a general `a[0]`; a larger `size` makes it unstable."""
    rng = np.random.default_rng(seed)
    a, b = size * rng.normal(size=(3, OUTPUTS, OUTPUTS)), rng.normal(size=(3, OUTPUTS, INPUTS))
    a[0] = np.eye(OUTPUTS) + 0.2 * rng.normal(size=a[0].shape)
    V = covariance(rng, INPUTS + OUTPUTS)
    V[list(exact)] = V[:, list(exact)] = 0
    return SimpleNamespace(
        model=(eiv.DifferenceEquation(a, b), as_noise(V)),
        initial=None,
        dense=oracle.problem(*oracle.observer_form(a, b), measurement=V),
        data=record(rng, gaps),
    )


def run(estimator, problem, **options):
    return estimator(*problem.model, *problem.data, initial=problem.initial, **options)


def assert_close(found, expected, tolerance=1e-8, name=""):
    """Equal to this share of the largest finite entry, with NaN and inf in the same places."""
    expected = np.asarray(expected)
    scale = np.abs(expected[np.isfinite(expected)]).max(initial=1)
    assert np.shape(found) == expected.shape, name
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * scale, err_msg=name)


def assert_same_rows(found, expected, tolerance=1e-8):
    """Every signal and covariance. The mean of an undetermined entry need only be finite."""
    for name in "uyxd":
        mean, cov = getattr(expected, name), getattr(expected, f"{name}_cov")
        if mean is None or mean.size == 0:
            assert getattr(found, name) is None or getattr(found, name).size == 0
            continue
        assert_close(getattr(found, f"{name}_cov"), cov, tolerance, f"{name}_cov")
        estimate = np.asarray(getattr(found, name))
        arbitrary = np.isinf(np.diagonal(cov, axis1=-2, axis2=-1)) & np.isfinite(estimate)
        assert_close(np.where(arbitrary, mean, estimate), mean, tolerance, name)


def assert_same_estimate(found, expected, tolerance=1e-8):
    assert np.all(found.ok)
    assert_same_rows(found, expected, tolerance)
    for name in ("innovations", "log_likelihood", "cost"):
        assert_close(getattr(found, name), getattr(expected, name), tolerance, name)


def pick(tree, index):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], tree)


def rows_of(estimate, index=...):
    """The signals and covariances alone, as a dictionary."""
    return pick({name: getattr(estimate, name) for name in ROW_FIELDS}, index)


def along_a_line(function, tree, seed=0):
    """The function of one number that moves every leaf at once; covariances stay symmetric."""
    rng = np.random.default_rng(seed)

    def direction(leaf):
        change = 0.1 * rng.normal(size=leaf.shape)
        change = (change + change.T) / 2 if leaf.shape == leaf.shape[::-1] else change
        return change * np.isfinite(leaf) * (np.asarray(leaf) != 0)

    directions = jax.tree.map(direction, tree)
    return lambda s: function(*jax.tree.map(lambda a, b: a + s * b, tree, directions))


def difference(function, step=1e-4):
    near, far = (np.array(function(h)) - np.array(function(-h)) for h in (step, 2 * step))
    return (8 * near - far) / (12 * step)
