"""`method="parallel"` equals the sequential answer."""

import engines
import jax
import numpy as np
import problems
import pytest
import sparse_oracle
from problems import GAPS, STARTS, assert_close, assert_same_estimate, assert_same_rows, run

import eivjax as eiv

LENGTH = 301


def long_problem(seed, start, gaps, **options):
    problem = problems.state_space(seed, start, **options)
    problem.data = problems.record(np.random.default_rng(seed), gaps, LENGTH)
    return problem


def check(problem, estimator=eiv.smooth, tolerance=1e-8):
    with engines.running("default"):
        expected = run(estimator, problem, method="sequential")
        assert_same_estimate(run(estimator, problem, method="parallel"), expected, tolerance)


@pytest.mark.parametrize("gaps", GAPS)
def test_any_start_and_gaps(gaps):
    start = STARTS[GAPS.index(gaps) % len(STARTS)]
    seed = [STARTS.index(start), GAPS.index(gaps)]
    check(long_problem(seed, start, gaps, radius=(0.6, 1.0, 1.5)[sum(seed) % 3]))


@pytest.mark.parametrize("method", ["sequential", "parallel"])
def test_inputs_that_the_filter_barely_sees(method):
    """A zero outside the unit circle: the smoother takes a variance from 1e9 down to 5."""
    problem = long_problem([1, 2], "gaussian", "inputs", radius=0.6)
    expected = sparse_oracle.smooth(problem.dense, *problem.data)
    assert_same_rows(run(eiv.smooth, problem, method=method), expected, 1e-10)


@pytest.mark.parametrize("gaps", ["none", "both"])
@pytest.mark.parametrize("exact", [(0, 1), (2, 3), (1, 2), (0, 1, 2, 3)], ids=str)
def test_exact_channels(exact, gaps):
    check(long_problem(exact, "partly unknown", gaps, exact=exact))


def test_unstable_system_that_no_noise_drives():
    problem = long_problem(0, "gaussian", "outputs", exact=(0, 1), radius=1.5)
    problem.model = problem.model[0], problem.model[1].replace(disturbance=np.zeros((2, 2)))
    check(problem)


@pytest.mark.parametrize("rows", [slice(0, 100), slice(50, 170), slice(200, None)], ids=str)
@pytest.mark.parametrize("signals", [(1,), (0,), (0, 1)], ids=["y", "u", "both"])
def test_gaps_longer_than_a_group(signals, rows):
    problem = long_problem(2, "unknown", "none", radius=1.0)
    for signal in signals:
        problem.data[signal][rows, : 1 + signal] = np.nan
    check(problem)


def test_rare_outputs_of_integrators():
    """The unknown start lasts through many groups, and the offset's variance keeps falling."""
    problem = long_problem(3, "unknown", "none")
    system, noise = problem.model
    A = np.array([[1, 0.1, -0.005], [0, 1, -0.1], [0, 0, 1]])
    B, G = system.B * np.array([[1], [1], [0]]), 0 * system.G
    problem.model = system.replace(A=A, B=B, G=G, C=np.array([[1.0, 0, 0], [2, 0, 0]])), noise
    problem.data[1][np.arange(LENGTH) % 40 != 0] = np.nan
    check(problem)


@pytest.mark.slow
def test_gradient_in_the_system_and_the_noise():
    problem = long_problem(4, "unknown", "both")
    problem.data[1][:40] = np.nan

    def gradient(method):
        def likelihood(model):
            return eiv.log_likelihood(*model, *problem.data, method=method)

        return jax.tree.leaves(jax.jit(jax.grad(likelihood))(problem.model))

    for found, expected in zip(gradient("parallel"), gradient("sequential"), strict=True):
        assert_close(found, expected, 1e-7)
