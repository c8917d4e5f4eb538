"""Every field of an estimate equals the dense least-squares definition."""

import numpy as np
import oracle
import problems
import pytest
from problems import GAPS, STARTS, assert_close, assert_same_estimate, run

import eivjax as eiv

ESTIMATORS = {
    "filter": (eiv.filter, oracle.filter, {}),
    "lag": (eiv.filter, oracle.filter, {"lag": 2}),
    "smooth": (eiv.smooth, oracle.smooth, {}),
}


def check(problem, *names, **options):
    for name in names or ESTIMATORS:
        estimator, definition, lag = ESTIMATORS[name]
        expected = definition(problem.dense, *problem.data, **lag)
        assert_same_estimate(run(estimator, problem, **lag, **options), expected)


@pytest.mark.parametrize("gaps", GAPS)
@pytest.mark.parametrize("start", STARTS)
def test_state_space_with_any_start_and_gaps(start, gaps):
    seed = [STARTS.index(start), GAPS.index(gaps)]
    check(problems.state_space(seed, start, gaps, radius=(0.6, 1.0, 1.5)[sum(seed) % 3]))


@pytest.mark.parametrize("seed", range(8))
def test_missing_inputs_without_feedthrough(seed):
    check(problems.state_space(seed, STARTS[seed % 4], "both", D=0))


@pytest.mark.parametrize("gaps", ["none", "both"])
@pytest.mark.parametrize("exact", [(0,), (0, 1), (3,), (2, 3), (1, 2), (0, 1, 2, 3)], ids=str)
def test_exact_channels(exact, gaps):
    check(problems.state_space(exact, "partly unknown", gaps, exact=exact))


@pytest.mark.parametrize("gaps", ["none", "both", "rows"])
@pytest.mark.parametrize("start", ["unknown", "gaussian"])
def test_time_varying_matrices_and_noise(start, gaps):
    check(problems.state_space(len(start + gaps), start, gaps, varying=True), "filter", "smooth")


@pytest.mark.parametrize("size", [0.4, 1.0])
@pytest.mark.parametrize("gaps", GAPS)
def test_difference_equation(gaps, size):
    check(problems.difference_equation(GAPS.index(gaps), gaps, size=size))


@pytest.mark.parametrize("exact", [(0,), (0, 1), (2,)], ids=str)
def test_difference_equation_with_exact_channels(exact):
    check(problems.difference_equation(exact, exact=exact))


@pytest.mark.slow
@pytest.mark.parametrize("gaps", ["none", "both", "start"])
def test_parallel_method_gives_the_same_answer(gaps):
    check(problems.state_space(5, "partly unknown", gaps), "smooth", method="parallel")


@pytest.mark.parametrize("gaps", GAPS)
def test_log_likelihood_alone(gaps):
    problem = problems.state_space(len(gaps), "unknown", gaps, radius=1.2)
    expected = oracle.log_likelihood(problem.dense, *problem.data)
    assert_close(run(eiv.log_likelihood, problem), expected)


def test_a_state_that_no_output_sees_stays_undetermined():
    problem = problems.state_space(0, "unknown")
    dense = problem.dense
    dense.A[1:, 0] = dense.C[:, 0] = 0
    dense.A[0, 0] = 0.9  # a faster decay would fall below the dense solve's rank threshold
    problem.model = problem.model[0].replace(A=dense.A, C=dense.C), problem.model[1]
    check(problem)
    assert np.isinf(run(eiv.smooth, problem).x_cov[:, 0, 0]).all()


def test_a_record_with_no_measurement_has_no_likelihood():
    problem = problems.state_space(0)
    problem.data = tuple(np.full_like(signal, np.nan) for signal in problem.data)
    check(problem)
    assert run(eiv.filter, problem).log_likelihood == 0


def test_padding_changes_no_answer():
    problem = problems.state_space(1, "unknown", "padding")
    short = oracle.smooth(problem.dense, *(signal[:-3] for signal in problem.data))
    padded = run(eiv.smooth, problem)
    assert_close(padded.log_likelihood, short.log_likelihood)
    assert_close(padded.u[:-3], short.u)


@pytest.mark.slow
def test_system_without_inputs():
    y = np.array([1.0, np.nan, 0.5, 2.0])
    estimate = eiv.smooth(eiv.StateSpace(0.9, None, 2), eiv.Noise(0, 0.5, disturbance=0.3), None, y)
    dense = oracle.problem(0.9, np.zeros((1, 0)), 2, G=1, measurement=0.5, disturbance=0.3)
    assert_same_estimate(estimate, oracle.smooth(dense, np.zeros((4, 0)), y))


@pytest.mark.parametrize("u", [[1, 0, -1], [1, np.nan, -1]], ids=["complete", "gap"])
def test_static_system(u):
    estimate = eiv.smooth(eiv.DifferenceEquation([2], [4]), eiv.Noise(1, 0.5), u, [1, 2, 0])
    empty = np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0))
    dense = oracle.problem(*empty, D=2, measurement=np.diag([1, 0.5]))
    assert_same_estimate(estimate, oracle.smooth(dense, u, [1, 2, 0]))
