"""`predict` and `forecast` against known answers, and against one dense solve for each row."""

import jax
import numpy as np
import oracle
import pytest
import terms_oracle
from numpy.testing import assert_allclose

import eivjax as eiv

BASE = eiv.StateSpace(0.5, 1, 1), eiv.Noise(1, 1), [1, 0, -1], [1, 2, 0]
PRIOR = eiv.Gaussian(0, 1)
TERMS = {
    "white": {},
    "errors": {
        "input_terms": [eiv.Coloured([0.6], 0.2, channels=1)],
        "output_terms": [eiv.Offset(channels=0), eiv.Coloured([0.5], 0.3)],
    },
    "true input": {
        "true_input": [eiv.Coloured([0.9, -0.3], 0.5, channels=0), eiv.Offset(channels=0)],
        "input_terms": [eiv.Coloured([0.4], 0.1)],
    },
}


def random_case(terms, length=9, varying=False, seed=0):
    """Two inputs and outputs, with feedthrough, a disturbance and correlated noise."""
    rng, time = np.random.default_rng(seed), (length,) * varying
    A, B, C, D, G, H = (0.6 * rng.normal(size=(*time, 2, 2)) for _ in range(6))
    root = rng.normal(size=(*time, 4, 6)) / 3
    V = root @ root.mT
    noise = eiv.Noise(V[..., :2, :2], V[..., 2:, 2:], V[..., 2:, :2], [0.3, 0.2], **terms)
    prior = [0.3, -0.2], np.diag([1.0, 2.0])
    dense = oracle.problem(
        A, B, C, D, G, H, measurement=V, disturbance=np.diag([0.3, 0.2]), prior=prior
    )
    return eiv.StateSpace(A, B, C, D, G, H), noise, dense, *rng.normal(size=(2, length, 2))


def dense_reading(solve, u, y, row, horizon):
    """The Gaussian of a reading, from the quadratic that the cost is in its value."""
    u, y = u[: row + 1], y[: row + 1].copy()
    y[max(row - horizon + 1, 0) :] = np.nan

    def cost(value):
        y[row] = value
        return solve(u, y).cost

    zero, basis = cost(0), np.eye(y.shape[1])
    plus, minus = (np.array([cost(sign * e) for e in basis]) for sign in (1, -1))
    both = np.array([[cost(e + f) for e in basis] for f in basis])
    cov = np.linalg.inv((both - plus - plus[:, None] + zero) / 2)
    return cov @ (minus - plus) / 4, cov


def assert_rows_match(found, solve, u, y, horizon, rows):
    for row in rows:
        mean, cov = dense_reading(solve, u, y, row, horizon)
        assert_allclose(found.y[row], mean, 1e-6, 1e-7)
        assert_allclose(found.y_cov[row], cov, 1e-6, 1e-7)


@pytest.mark.parametrize(
    ("horizon", "readings", "variances"),
    [
        (1, [0, 1.25, 0.823529], [2, 2.125, 2.132353]),
        (2, [0, 1, 0.625], [2, 2.25, 2.28125]),
        (5, [0, 1, 0.5], [2, 2.25, 2.3125]),
        (None, [0, 1, 0.5], [2, 2.25, 2.3125]),
    ],
)
def test_known_predictions(horizon, readings, variances):
    found = eiv.predict(*BASE, horizon, initial=PRIOR)
    assert_allclose(np.ravel(found.y), readings, atol=1e-6)
    assert_allclose(np.ravel(found.y_cov), variances, atol=1e-6)
    error = np.linalg.norm(np.subtract(BASE[3], readings))
    assert_allclose(found.score, [100 * (1 - error / 2**0.5)], atol=1e-3)
    assert found.coverage == 1


def test_known_forecast():
    found = eiv.forecast(*BASE, [2, 2], initial=PRIOR)
    assert_allclose(np.ravel(found.y), [-0.806897, 1.596552], atol=1e-6)
    assert_allclose(np.ravel(found.y_cov), [2.132759, 1.283190], atol=1e-6)
    low, high = found.interval(0.6827)
    assert_allclose(np.ravel(high - low) / 2, np.sqrt([2.132759, 1.283190]), 1e-4)
    assert found.score is None and found.coverage is None


def test_a_distant_reading_keeps_its_level_and_its_coloured_noise():
    noise = eiv.Noise(0, 1e-4, output_terms=[eiv.Offset(), eiv.Coloured([0.9], 0.09)])
    y = 50 + 0.3 * np.random.default_rng(0).normal(size=4000)
    found = eiv.forecast(BASE[0], noise, np.zeros(4000), y, np.zeros(200))
    assert_allclose([found.y[-1, 0], found.y_cov[-1, 0, 0] ** 0.5], [50, 0.69], atol=0.02)


@pytest.mark.parametrize(
    ("terms", "varying"), [*((name, False) for name in TERMS), ("true input", True)]
)
def test_every_horizon_matches_the_dense_definition(terms, varying):
    system, noise, dense, u, y = random_case(TERMS[terms], 11, varying)
    y[2, 0] = y[4] = np.nan
    if varying:
        u[[3, 7], 0] = np.nan
    for horizon in (1, 2, 4, 7):
        found = eiv.predict(system, noise, u, y, horizon, initial=eiv.Gaussian(*dense.prior))
        rows = (9, 10) if terms == "errors" else (0, horizon, 10)
        assert_rows_match(
            found, lambda u, y: terms_oracle.smooth(dense, noise, u, y), u, y, horizon, rows
        )


@pytest.mark.parametrize("term", [eiv.Coloured([0.9, -0.3], 0.5), eiv.Drift(0.3, order=2)])
def test_an_exact_input_with_a_prior_bridges_its_gaps(term):
    u, y = np.random.default_rng(1).normal(size=(2, 12, 1))
    u[8] = np.nan
    noise = eiv.Noise(0, 0.2, true_input=[term])
    dense = oracle.problem(0.5, 1, 1, measurement=np.diag([0, 0.2]), prior=(0, 1))
    found = eiv.predict(BASE[0], noise, u, y, 5, initial=PRIOR)
    assert_rows_match(found, lambda u, y: terms_oracle.smooth(dense, noise, u, y), u, y, 5, (7, 11))


def continuous_case(terms):
    rng = np.random.default_rng(2)
    A, B, C, D = [[0, 1], [-2, -0.5]], *rng.normal(size=(3, 2, 2))
    noise = eiv.Noise([0.1, 0.2], [0.3, 0.1], disturbance=[0.2, 0.1], **terms)
    dense = oracle.problem(
        *(A, B, C, D, np.eye(2)),
        measurement=np.diag([0.1, 0.2, 0.3, 0.1]),
        disturbance=np.diag([0.2, 0.1]),
        prior=([0.3, 0], np.eye(2)),
    )
    t = np.cumsum(rng.uniform(0.2, 0.7, 8))
    return eiv.ContinuousStateSpace(A, B, C, D), noise, dense, *rng.normal(size=(2, 8, 2)), t


@pytest.mark.slow
@pytest.mark.parametrize("hold", ["zero", "first"])
def test_continuous_systems_match_the_dense_definition(hold):
    terms = {
        "input_terms": [eiv.Coloured([-1.0], 0.2, channels=1)],
        "true_input": [eiv.Coloured([-0.5], 0.5, channels=0)],
    }
    system, noise, dense, u, y, t = continuous_case(terms)
    options = {"initial": eiv.Gaussian(*dense.prior), "hold": hold}

    def solve(u, y):
        return terms_oracle.smooth_sampled(dense, noise, u, y, t, hold)

    whole = eiv.predict(system, noise, u, y, 3, t=t, **options)
    assert_rows_match(whole, solve, u, y, 3, (0, 2, 3, 7))
    earlier = eiv.filter(system, noise, u[:4], y[:4], t=t[:4], **options).final
    rest = eiv.predict(system, noise, u[4:], y[4:], 3, t=t[4:], initial=earlier, hold=hold)
    assert_allclose(rest.y[2:], whole.y[6:], 1e-8)
    assert_allclose(rest.y_cov[2:], whole.y_cov[6:], 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("hold", ["zero", "first"])
def test_a_continuous_forecast_is_the_filter_with_an_exact_future(hold):
    system, noise, dense, u, y, t = continuous_case({})
    options = {"initial": eiv.Gaussian(*dense.prior), "hold": hold}
    found = eiv.forecast(system, noise, u[:5], y[:5], u[5:], t=t[:5], t_future=t[5:], **options)
    y[5:] = np.nan
    exact_later = noise.replace(input=np.diag([0.1, 0.2]) * (np.arange(8) < 5)[:, None, None])
    expected = eiv.filter(system, exact_later, u, y, t=t, **options)
    assert_allclose(found.y, expected.y[5:], 1e-8)
    assert_allclose(found.y_cov, expected.y_cov[5:] + np.diag([0.3, 0.1]), 1e-8)


@pytest.mark.parametrize("varying", [False, True])
def test_a_forecast_without_a_plan_follows_the_true_input(varying):
    terms = TERMS["errors"] | {"true_input": [eiv.Coloured([0.8], 0.5)]}
    system, noise, dense, u, y = random_case(terms, varying=varying)
    found = eiv.forecast(system, noise, u[:6], y[:6], 3, initial=eiv.Gaussian(*dense.prior))
    u[6:] = np.nan
    for k in range(3):
        mean, cov = dense_reading(
            lambda u, y: terms_oracle.smooth(dense, noise, u, y), u, y, 6 + k, k + 1
        )
        assert_allclose(found.y[k], mean, 1e-6)
        assert_allclose(found.y_cov[k], cov, 1e-6)


@pytest.mark.parametrize("true_input", [[], [eiv.Coloured([0.9], 0.5)]])
def test_a_plan_is_the_true_input_and_says_nothing_of_the_past(true_input):
    system = eiv.StateSpace(0.5, 1, 1, 2)
    noise = eiv.Noise(0.3, 0.2, input_terms=[eiv.Offset()], true_input=true_input)
    u, y = np.random.default_rng(3).normal(size=(2, 20)) + [[5], [0]]
    plan = np.array([100.0, -40, 7])
    found = eiv.forecast(system, noise, u, y, plan)
    dense = oracle.problem(0.5, 1, 1, 2, measurement=np.diag([0.3, 0.2]))
    past = terms_oracle.smooth(dense, noise, *(np.append(s, np.nan)[:, None] for s in (u, y)))
    x, variance = past.x[-1, 0], past.x_cov[-1, 0, 0]
    for k, planned in enumerate(plan):
        assert_allclose([found.y[k, 0], found.y_cov[k, 0, 0]], [x + 2 * planned, variance + 0.2])
        x, variance = 0.5 * x + planned, variance / 4


def test_a_missing_input_leaves_undetermined_only_what_it_reaches():
    """The second output lags by two samples, in a basis in which no entry is exactly zero."""
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(2, 2)))[0]
    system = eiv.StateSpace(turn @ [[0.5, 0], [1, 0.3]] @ turn.T, turn[:, 0], turn.T)
    u, y = np.ones(12), np.ones((12, 2))
    u[5] = np.nan
    found = eiv.predict(system, BASE[1], u, y, 3, initial=PRIOR)
    unknown = np.isinf(np.diagonal(found.y_cov, axis1=1, axis2=2))
    assert [np.flatnonzero(each).tolist() for each in unknown.T] == [[6, 7, 8], [7, 8]]
    assert np.isfinite(found.y).all()
    assert np.isinf(eiv.forecast(*BASE, 2).y_cov[:, 0, 0]).tolist() == [False, True]


@pytest.mark.parametrize("horizon", [1, 6, None])
@pytest.mark.parametrize("true_input", [[], [eiv.Coloured([0.8], 1.0), eiv.Offset()]])
def test_offsets_that_cannot_be_separated_still_determine_the_reading(horizon, true_input):
    system = eiv.DifferenceEquation([1, -1.5, 0.7], [0, 2, 1])
    u, y = np.random.default_rng(4).normal(size=(2, 60)) + [[3], [50]]
    one = eiv.Noise(0.3, 0.2, output_terms=[eiv.Offset()], true_input=true_input)
    both = one.replace(input_terms=[eiv.Offset()])
    found, expected = (eiv.predict(system, noise, u, y, horizon) for noise in (both, one))
    assert_allclose(found.y[20:], expected.y[20:], 1e-6)
    assert_allclose(found.y_cov[20:], expected.y_cov[20:], 1e-6)


def test_a_free_run_takes_the_unknowns_from_generalised_least_squares():
    u, y = np.random.default_rng(5).normal(size=(2, 30)) + [[0], [20]]
    u[11], y[20:] = np.nan, np.nan
    noise = eiv.Noise(0.3, 0.2, output_terms=[eiv.Offset()])
    found = eiv.predict(eiv.StateSpace(0.8, 1, 1), noise, u, y, None)
    lags = np.subtract.outer(np.arange(30), np.arange(30))
    response = np.where(lags > 0, 0.8 ** (lags - 1.0), 0)
    X = np.column_stack([0.8 ** np.arange(30), np.ones(30), response[:, 11]])
    V, driven = 0.3 * response @ response.T + 0.2 * np.eye(30), response @ np.nan_to_num(u)
    weighted = np.linalg.solve(V[:20, :20], X[:20]).T
    cov = np.linalg.inv(weighted @ X[:20])
    assert_allclose(found.y[:, 0], driven + X @ cov @ weighted @ (y - driven)[:20], 1e-8)
    assert_allclose(found.y_cov[:, 0, 0], np.diag(V + X @ cov @ X.T), 1e-8)


def test_each_record_of_a_batch_is_predicted_as_it_is_alone():
    system, noise, _, u, y = random_case(TERMS["true input"])
    u, y, plans = np.stack([u, -u]), np.stack([y, 2 * y]), np.ones((2, 3, 2))
    u[0, 5, 0] = y[1, 3] = plans[1, 1, 0] = np.nan
    calls = [
        lambda u, y, _: eiv.predict(system, noise, u, y, 2),
        lambda u, y, _: eiv.predict(system, noise, u, y, None),
        lambda u, y, plan: eiv.forecast(system, noise, u, y, plan),
    ]
    for call in calls:
        alone = jax.tree.map(lambda *rows: np.stack(rows), *map(call, u, y, plans))
        jax.tree.map(lambda a, b: assert_allclose(a, b, 1e-8), call(u, y, plans), alone)
    scenarios = eiv.forecast(system, noise, u[1], y[1], plans)
    assert_allclose(scenarios.y[1], alone.y[1], 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [4, None, "forecast"])
def test_transforms_agree_with_plain_calls_and_with_differences(horizon):
    u, y = np.random.default_rng(6).normal(size=(2, 2, 16, 1))
    u[0, 6] = y[1, 3] = np.nan

    def result(pole, u, y):
        terms = [eiv.Coloured([pole], 0.4)] * (horizon == 4)
        model = eiv.StateSpace(pole, 1, 1), eiv.Noise(0.2 * pole, 0.3, true_input=terms)
        if horizon == "forecast":
            return eiv.forecast(*model, u, y, np.ones(3))
        return eiv.predict(*model, u, y, horizon)

    def loss(pole, run):
        found = run(pole, u, y)
        return (found.y if found.score is None else found.score).sum() + found.y_cov[:, -1].sum()

    mapped = jax.vmap(result, (None, 0, 0))
    value, slope = jax.jit(jax.value_and_grad(lambda pole: loss(pole, mapped)))(0.6)
    assert_allclose(value, loss(0.6, result), 1e-8)
    assert_allclose(slope, (loss(0.60001, result) - loss(0.59999, result)) / 2e-5, 1e-5)


def test_single_precision_holds_at_a_large_level():
    system = eiv.StateSpace(0.9, 0.5, 1)
    terms = {"output_terms": [eiv.Offset()], "true_input": [eiv.Coloured([0.8], 1.0), eiv.Offset()]}
    noise = eiv.Noise(0.04, 0.01, **terms)
    u, y = 0.1 * np.random.default_rng(7).normal(size=(2, 300)) + [[100], [1500]]
    for horizon in (20, None):
        expected = eiv.predict(system, noise, u, y, horizon)
        found = eiv.predict(system, noise, u.astype("f4"), y.astype("f4"), horizon)
        assert found.y.dtype == found.y_cov.dtype == found.score.dtype == np.float32
        assert_allclose(found.y[40:], expected.y[40:], atol=0.02)
        assert_allclose(found.y_cov[40:], expected.y_cov[40:], 0.01)


def test_a_prediction_that_overflows_is_undetermined():
    found = eiv.predict(eiv.StateSpace(30.0, 1, 1), BASE[1], np.ones(400), np.ones(400), 300)
    assert np.isinf(found.y_cov[300:]).all() and np.isfinite(found.y).all()


def test_a_drifting_sensor_of_an_input_with_an_unknown_level():
    terms = {"true_input": [eiv.Coloured([0.8], 1.0), eiv.Offset()]}
    noise = eiv.Noise(0.3, 0.2, input_terms=[eiv.Drift(0.01, order=2)], **terms)
    u, y = np.random.default_rng(8).normal(size=(2, 12, 1))
    dense = oracle.problem(0.5, 1, 1, measurement=np.diag([0.3, 0.2]), prior=(0, 1))
    found = eiv.predict(BASE[0], noise, u, y, 3, initial=PRIOR)
    assert_rows_match(found, lambda u, y: terms_oracle.smooth(dense, noise, u, y), u, y, 3, (6, 11))
