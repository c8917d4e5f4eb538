"""Each driver, on each back end, equals the dense least-squares definition."""

import engines
import jax
import numpy as np
import oracle
import problems
import pytest
import sparse_oracle
from problems import assert_close, assert_same_estimate, assert_same_rows, pick, run

import eivjax as eiv
from eivjax.drivers import eliminations, sequential

SITUATIONS = [
    ("unknown", "none", ()),
    ("unknown", "start", ()),
    ("partly unknown", "both", (0,)),
    ("known", "outputs", (2, 3)),
    ("unknown", "padding", ()),
]


@pytest.mark.parametrize("driver", engines.ALL)
@pytest.mark.parametrize("estimator", ["filter", "smooth"])
def test_any_start_and_gaps(driver, estimator):
    for seed, (start, gaps, exact) in enumerate(SITUATIONS):
        if driver.startswith("compiled") and start == "known":
            start = "partly unknown"  # A finite prior would be a program of its own.
        problem = problems.state_space(seed, start, gaps, exact=exact, radius=(0.7, 1.3)[seed % 2])
        with engines.running(driver):
            found = run(getattr(eiv, estimator), problem)
        assert_same_estimate(found, getattr(oracle, estimator)(problem.dense, *problem.data))


@pytest.mark.parametrize("driver", ["default", "chunks", "eliminations"])
@pytest.mark.parametrize("gaps", ["outputs", "both"])
def test_a_lag(driver, gaps):
    problem = problems.state_space(7, "unknown", gaps)
    with engines.running(driver):
        found = run(eiv.filter, problem, lag=3)
    assert_same_estimate(found, oracle.filter(problem.dense, *problem.data, lag=3))


@pytest.mark.parametrize(
    "driver",
    [
        *engines.IN_NUMPY,
        pytest.param(engines.COMPILED[0], marks=pytest.mark.slow),
        engines.COMPILED[1],
    ],
)
@pytest.mark.parametrize("same", [True, False], ids=["the same gaps", "gaps of their own"])
def test_a_batch_of_longer_records(driver, same):
    problem = problems.state_space(3, "unknown", radius=1.05)
    rng = np.random.default_rng(3)
    u, y = np.stack([problems.record(rng, "none", 70) for _ in range(3)], axis=1)
    y[np.broadcast_to(rng.random((1 if same else 3, 70, 2)) < 0.2, y.shape)] = np.nan
    u[slice(None) if same else 1, 40, 0] = np.nan
    with engines.running(driver):
        batch = eiv.smooth(*problem.model, u, y)
    for i in range(3):
        expected = sparse_oracle.smooth(problem.dense, u[i], y[i])
        assert_same_rows(pick(batch, i), expected)
        assert_close(batch.log_likelihood[i], expected.log_likelihood)


@pytest.mark.parametrize("driver", engines.IN_NUMPY)
@pytest.mark.parametrize("signal", [0, 1], ids=["input", "output"])
def test_a_variance_that_runs_away_across_segments(driver, signal):
    A, data = np.array([[1.6, 1], [0, -1.3]]), np.random.default_rng(0).normal(size=(2, 200))
    matrices = A, [[1], [0.5]], [[1, -3]], [[0.2]]
    data[signal, 20:170] = np.nan
    with engines.running(driver, segments=5):
        found = eiv.smooth(eiv.StateSpace(*matrices), eiv.Noise(1, 1), *data)
    expected = sparse_oracle.smooth(oracle.problem(*matrices, measurement=np.eye(2)), *data)
    assert_same_rows(found, expected, 1e-7)


@pytest.mark.parametrize("driver", engines.IN_NUMPY)
def test_the_gradient_of_the_likelihood(driver):
    problem = problems.state_space(5, "partly unknown", "outputs")
    problem.data[1][:5] = np.nan
    rng, options = np.random.default_rng(5), eiv.estimation.program.Options("likelihood")
    change = jax.tree.map(
        lambda a: (
            (d := rng.normal(size=a.shape)) + d.T
            if a.shape == a.shape[::-1]
            else rng.normal(size=a.shape)
        ),
        problem.model,
    )

    def value(step):
        model = jax.tree.map(lambda a, b: np.asarray(a) + step * b, problem.model, change)
        return eiv.log_likelihood(*model, *problem.data, initial=problem.initial)

    with engines.running(driver):
        call, _ = eiv.estimators.prepare(
            *problem.model, *problem.data, problem.initial, None, options
        )
        score = eiv.estimation.program.score_gradients(call, options)
        direction = eiv.estimation.gradients.ModelParts(
            *change, jax.tree.map(np.zeros_like, call.prior)
        )
        found = score.slopes(jax.tree.map(lambda a: np.asarray(a)[..., None], direction))[0, 0]
    assert_close(found, (float(value(1e-6)) - float(value(-1e-6))) / 2e-6, 1e-6)


SLOW_TO_FORGET = eiv.StateSpace([[1, 0.1], [0, 1]], [0, 1], [1, 0]), eiv.Noise(1e-7, 1)
QUICK_TO_FORGET = eiv.StateSpace([[0.3, 0.1], [0, 0.2]], [0, 1], [1, 0]), eiv.Noise(1, 1)


@pytest.mark.parametrize("model", [QUICK_TO_FORGET, SLOW_TO_FORGET], ids=["pole", "integrator"])
@pytest.mark.parametrize("method", ["auto", "parallel"])
def test_ordinary_records_never_leave_the_lanes(model, method, monkeypatch):
    u, y = np.random.default_rng(0).normal(size=(2, 2049))
    y[5::7] = np.nan
    with engines.running("sequential"):
        expected = eiv.smooth(*model, u, y)
    for driver in (sequential, eliminations):
        monkeypatch.setattr(driver, "forward", lambda *_, **__: pytest.fail("fell back"))
        monkeypatch.setattr(driver, "smooth", lambda *_, **__: pytest.fail("fell back"))
    with engines.running("default"):
        assert_same_estimate(eiv.smooth(*model, u, y, method=method), expected)
