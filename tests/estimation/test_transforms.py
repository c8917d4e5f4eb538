"""The estimators under jit, vmap and differentiation."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import problems
import pytest
from problems import along_a_line, assert_close, assert_same_estimate, difference, pick

import eivjax as eiv


def likelihood(system, noise, u, y, initial):
    return eiv.log_likelihood(system, noise, u, y, initial=initial)


def smoothed_size(system, noise, u, y, initial):
    estimate = eiv.smooth(system, noise, u, y, initial=initial)
    return jnp.sin(estimate.u).sum() + estimate.x.sum() + estimate.y_cov.sum() + estimate.cost


def arguments(problem):
    return (*problem.model, *problem.data, problem.initial)


@pytest.mark.parametrize(
    "function", [likelihood, pytest.param(smoothed_size, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize(
    ("start", "gaps", "exact"),
    [("gaussian", "none", ()), ("unknown", "both", ()), ("known", "outputs", (0,))],
)
def test_gradient_in_every_leaf_matches_finite_differences(function, start, gaps, exact):
    problem = problems.state_space(3, start, gaps, exact=exact)
    line = along_a_line(function, arguments(problem))
    assert_close(jax.grad(line)(0.0), difference(line), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("gaps", ["none", "both"])
def test_difference_equation_gradient_matches_finite_differences(gaps):
    line = along_a_line(likelihood, arguments(problems.difference_equation(1, gaps)))
    assert_close(jax.grad(line)(0.0), difference(line), 1e-6)


@pytest.mark.slow
def test_gradient_through_settled_gains_matches_finite_differences():
    problem = problems.state_space(3, "unknown")
    problem.data = problems.record(np.random.default_rng(0), length=3001)
    line = along_a_line(likelihood, arguments(problem))
    assert_close(jax.grad(line)(0.0), difference(line), 1e-6)


@pytest.mark.slow
def test_jvp_and_hessian_match_finite_differences():
    u, y = np.array([1, np.nan, -1, 0.5, 0]), np.array([1, 2, 0, np.nan, 1])

    def value(s):
        return eiv.log_likelihood(eiv.StateSpace(0.5 + s, 1, 1, s), eiv.Noise(1 + s, 2 - s), u, y)

    def dense(s):
        problem = oracle.problem(0.5 + s, 1, 1, s, measurement=np.diag([1 + s, 2 - s]))
        return oracle.log_likelihood(problem, u, y)

    def slope(s):
        return difference(lambda h: dense(s + h), 1e-3)

    assert_close(jax.jvp(value, (0.3,), (1.0,))[1], slope(0.3), 1e-6)
    assert_close(jax.hessian(value)(0.3), difference(lambda h: slope(0.3 + h), 1e-3), 1e-6)


@pytest.mark.slow
def test_a_gradient_through_a_jitted_vmap_with_as_many_records_as_samples():
    """JAX trusts a custom derivative to batch along the axes that its function does."""
    u, y = np.random.default_rng(0).normal(size=(2, 4, 4))

    def estimate(variance, y):
        return eiv.smooth(eiv.StateSpace(0.5, 1, 1), eiv.Noise(1, variance), u[0], y)

    @jax.jit
    def total(variance):
        found = jax.vmap(estimate, (None, 0))(variance, y)
        return jnp.sum(found.x[..., 0] * u + found.x_cov[..., 0, 0] * y)

    assert_close(jax.grad(total)(0.7), difference(lambda h: total(0.7 + h)), 1e-6)


def test_leading_axes_are_records_and_broadcast():
    problem = problems.state_space(6, "partly unknown")
    rng = np.random.default_rng(6)
    u, y = np.stack([problems.record(rng, gaps) for gaps in ("none", "both")], axis=1)
    batch = eiv.filter(*problem.model, u[:, None], y, initial=problem.initial)
    assert all(leaf.shape[:2] == (2, 2) for leaf in jax.tree.leaves(batch))
    for i, j in np.ndindex(2, 2):
        assert_same_estimate(pick(batch, (i, j)), oracle.filter(problem.dense, u[i], y[j]))


@jax.jit
@jax.vmap
def smooth_each(system, noise, u, y, initial):
    return eiv.smooth(system, noise, u, y, initial=initial)


def spoil(fault, system, noise, u, y, initial):
    """The arguments with one bad value, put in behind the constructors' backs."""
    changes = {
        "infinite input": (u, np.inf * u),
        "infinite output": (y, np.where(np.arange(len(y))[:, None] == 5, -np.inf, y)),
        "NaN in the system": (system.G, np.nan * system.G),
        "negative variance": (noise.disturbance, -1e-3 * noise.disturbance),
        "asymmetric covariance": (noise.output, np.triu(noise.output) + 9 * np.eye(2)),
        "correlation above one": (noise.cross, 100 * noise.cross),
        "indefinite prior": (initial.cov, np.diag([1, 1, -1e-3])),
    }
    old, new = changes[fault]
    return jax.tree.map(lambda leaf: new if leaf is old else leaf, (system, noise, u, y, initial))


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("infinite input", r"u\[0, 0\] is infinite"),
        ("infinite output", r"y\[5, 0\] is infinite"),
        ("NaN in the system", "G holds NaN"),
        ("negative variance", "noise.disturbance is not positive semidefinite"),
        ("asymmetric covariance", "noise.output is not symmetric"),
        ("correlation above one", "Reduce noise.cross"),
        ("indefinite prior", "initial.cov is not positive semidefinite"),
    ],
)
def test_a_bad_value_raises_when_concrete_and_spoils_only_its_record_under_jit(fault, message):
    good = problems.state_space(1, "unknown", "both")
    bad = spoil(fault, *arguments(problems.state_space(2)))
    with pytest.raises(ValueError, match=message):
        eiv.smooth(*bad[:4], initial=bad[4])

    batch = smooth_each(*jax.tree.map(lambda *leaves: np.stack(leaves), arguments(good), bad))
    assert batch.ok.tolist() == [True, False]
    assert_same_estimate(pick(batch, 0), oracle.smooth(good.dense, *good.data))
    for name in [*problems.ROW_FIELDS, "innovations", "log_likelihood", "cost"]:
        assert np.isnan(getattr(batch, name)[1]).all(), name


@pytest.mark.parametrize("field", ["x", "cost"])
def test_a_gradient_on_a_batch_is_the_sum_over_its_records(field):
    u, y = np.random.default_rng(0).normal(size=(2, 3, 8, 1))

    def total(variance):
        return getattr(
            eiv.smooth(eiv.StateSpace(0.5, 1, 1), eiv.Noise(variance, 1), u, y), field
        ).sum()

    def dense(h):
        problem = oracle.problem(0.5, 1, 1, measurement=np.diag([1 + h, 1]))
        return sum(
            np.sum(getattr(oracle.smoothed_rows(problem, *record), field))
            for record in zip(u, y, strict=True)
        )

    assert_close(jax.grad(total)(1.0), difference(dense), 1e-7)
