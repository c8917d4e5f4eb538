"""Sensor terms give the dense definition."""

import pickle
from pathlib import Path

import jax
import numpy as np
import oracle
import pandas as pd
import pytest
import scipy.signal
import terms_oracle

import eivjax as eiv
from eivjax import Coloured, Drift, Offset
from eivjax.numerics.backend import running_on
from eivjax.sensors import processes
from eivjax.sensors.augmentation import Augmentation

SIGNALS = ["u", "y", "x", "d", "u_bias", "y_bias"]
T = 14
RECORD = np.random.default_rng(0).normal(size=(2, T, 1))


def case(seed, varying=False):
    """Two of everything, correlated noise, every kind of term in every list, and gaps."""
    rng = np.random.default_rng(seed)
    A, B, C, D, G, H = rng.normal(size=(6, *(T,) * varying, 2, 2)) / 2
    root = rng.normal(size=(*(T,) * varying, 4, 6))
    V = root @ root.swapaxes(-1, -2) / 6
    noise = eiv.Noise(
        *(V[..., :2, :2], V[..., 2:, 2:], V[..., 2:, :2], [0.3, 0.2]),
        input_terms=[Offset(channels=[0]), Coloured([[0.5], [-0.3]], [0.2, 0.4], channels=[1, 0])],
        output_terms=[Drift(0.1, order=2, channels=1), Coloured([0.9, -0.5, 0.2], 0.3, channels=0)],
        true_input=[Drift(0.5, channels=[1])],
    )
    mean, cov = np.array([1.0, 0]), np.diag([0.5, np.inf])
    p = oracle.problem(
        A, B, C, D, G, H, measurement=V, disturbance=np.diag([0.3, 0.2]), prior=(mean, cov)
    )
    u, y = rng.normal(size=(2, T, 2))
    u[6, 0] = u[8, 1] = y[7, 0] = y[10] = np.nan
    return eiv.StateSpace(A, B, C, D, G, H), noise, eiv.Gaussian(mean, cov), p, u, y


def assert_rows(estimate, expected, rows=slice(None), expected_rows=None):
    for name in SIGNALS + [f"{name}_cov" for name in SIGNALS]:
        found, wanted = getattr(estimate, name), getattr(expected, name)
        wanted = wanted[rows if expected_rows is None else expected_rows]
        if found is None:
            assert not wanted.any(), name
        else:
            np.testing.assert_allclose(found[rows], wanted, rtol=1e-7, atol=1e-8, err_msg=name)


@pytest.mark.parametrize("seed, varying", [(0, False), (1, False), (2, True)])
def test_the_smoother_is_the_dense_solution(seed, varying):
    system, noise, prior, p, u, y = case(seed, varying)
    estimate = eiv.smooth(system, noise, u, y, initial=prior)
    expected = terms_oracle.smooth(p, noise, u, y)
    assert_rows(estimate, expected)
    assert estimate.log_likelihood == pytest.approx(expected.log_likelihood, rel=1e-9)
    assert estimate.cost == pytest.approx(expected.cost, rel=1e-8)
    assert estimate.innovations.shape == (T, 2)
    assert estimate.innovations[-1, -1] == pytest.approx(expected.last_innovation, rel=1e-7)


def test_the_larger_model_is_the_same_when_traced():
    system, noise, prior, *_ = case(0)
    layout = Augmentation.of(system, noise)
    plain, traced = layout.model(system, noise, prior), jax.jit(layout.model)(system, noise, prior)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-12), plain, traced)


def from_reflections(values):
    """The coefficients of an autoregression, by Levinson's recursion."""
    coefficients = np.zeros(0, values.dtype)
    for value in values:
        coefficients = np.append(coefficients - value * coefficients[::-1], value)
    return coefficients


def from_routh_parameters(values):
    """The coefficients of a continuous autoregression, by Routh's recursion."""
    lower, higher = np.ones(1), np.array([1.0, 0.0])
    for coupling in values[:-1]:
        lower, higher = higher, np.append(higher, 0) + np.append([0, 0], coupling * lower)
    return -(higher[1:] + values[-1] * lower)


@pytest.mark.parametrize("order", [1, 2, 3, 4, 5])
def test_both_forms_of_an_autoregression_have_its_poles_and_are_stationary(order):
    rng = np.random.default_rng(order)
    for continuous, values, inverse in [
        (False, rng.uniform(-0.9, 0.9, order), from_reflections),
        (True, rng.uniform(0.2, 3, order), from_routh_parameters),
    ]:
        c = inverse(values)
        term = Coloured.unchecked(coefficients=c, variance=np.array(0.7), order=order)
        with running_on("host"):
            A, G, variance, start = processes.process(term, 0, continuous)
        np.testing.assert_allclose(np.poly(A), [1, *-c], atol=1e-10)
        P, W = np.diag(start), variance * G @ G.T
        residual = A @ P + P @ A.T + W if continuous else A @ P @ A.T + W - P
        np.testing.assert_allclose(residual, 0, atol=1e-10)
        response = np.linalg.solve(2 * np.eye(order) - A, G)[0, 0] * np.polyval([1, *-c], 2)
        assert response == pytest.approx(1 if continuous else 2 ** (order - 1))


def test_a_complex_step_differentiates_the_larger_model():
    system, noise, prior = jax.tree.map(np.asarray, case(0)[:3])
    layout = Augmentation.of(system, noise)
    stepped = layout.matrices(system, jax.tree.map(lambda a: a * (1 + 1e-30j), noise), prior)
    _, expected = jax.jvp(lambda noise: layout.model(system, noise, prior), (noise,), (noise,))
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(1e30 * a.imag, b, atol=1e-12), stepped, expected
    )


def test_the_filter_resumes_and_steps_with_a_lag_as_the_dense_solution_so_far():
    system, noise, prior, p, u, y = case(3)
    first = eiv.filter(system, noise, u[:8], y[:8], initial=prior)
    second = eiv.filter(system, noise, u[8:], y[8:], initial=first.final)
    so_far = {end: terms_oracle.smooth(p, noise, u[:end], y[:end]) for end in (8, 9, T)}
    assert_rows(first, so_far[8], 7)
    assert_rows(second, so_far[9], 0, 8)
    total = first.log_likelihood + second.log_likelihood
    assert total == pytest.approx(so_far[T].log_likelihood, rel=1e-9)

    state = eiv.start(system, noise, prior, lag=2)
    for row in range(9):
        state, estimate = eiv.step(system, noise, state, u[row], y[row])
    assert_rows(estimate, so_far[9], slice(None), 6)
    assert estimate.innovations.shape == (2,)


SINGLE = {
    "input offset": {"input_terms": [Offset()]},
    "smooth input": {"true_input": [Drift(0.3)]},
    "white input": {"true_input": [Coloured([], 2)]},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SINGLE)
def test_a_difference_equation_with_one_term_is_the_dense_solution_in_a_batch(name):
    a, b, noise = [2, -1.2], [0.5, 1], eiv.Noise(0.4, 0.3, **SINGLE[name])
    matrices = oracle.observer_form(*(np.reshape(c, (2, 1, 1)) for c in (a, b)))
    p = oracle.problem(*matrices, measurement=np.diag([0.4, 0.3]))
    u, y = np.random.default_rng(0).normal(size=(2, 2, T, 1))
    estimates = eiv.smooth(eiv.DifferenceEquation(a, b), noise, u, y[0])
    expected = terms_oracle.smooth(p, noise, u[1], y[0])
    assert_rows(jax.tree.map(lambda field: np.asarray(field)[1], estimates), expected)
    assert estimates.log_likelihood[1] == pytest.approx(expected.log_likelihood, rel=1e-9)
    assert (estimates.u_bias is None) == ("input_terms" not in SINGLE[name])


@pytest.mark.slow
def test_a_sum_of_terms_is_known_where_its_parts_are_not():
    p = oracle.problem(0.5, 1, 1, measurement=np.diag([0.4, 0.3]))
    one, (u, y) = eiv.Noise(0.4, 0.3, output_terms=[Drift(0.2)]), RECORD
    both = one.replace(output_terms=[Drift(0.2), Offset()])
    estimate = eiv.smooth(eiv.StateSpace(0.5, 1, 1), both, u, y)
    assert_rows(estimate, terms_oracle.smooth(p, one, u, y))


def sampled_case():
    rng = np.random.default_rng(5)
    A, B, C, D, G = rng.normal(size=(5, 2, 2)) / 2
    V = np.array([[4, 1, 1, 0], [1, 3, 0, -1], [1, 0, 2, 0], [0, -1, 0, 3]]) / 10
    noise = eiv.Noise(
        *(V[:2, :2], V[2:, 2:], V[2:, :2], [0.3, 0.2]),
        input_terms=[Drift(0.2, channels=0), Offset(channels=1)],
        output_terms=[Coloured([-2, -3, -1], 0.8, channels=1)],
        true_input=[Coloured([-1, -2], 1.5, channels=1)],
    )
    prior = np.ones(2), np.eye(2)
    p = oracle.problem(A, B, C, D, G, measurement=V, disturbance=np.diag([0.3, 0.2]), prior=prior)
    u, y = rng.normal(size=(2, T, 2))
    u[6, 0] = u[8, 1] = y[7, 0] = np.nan
    t = np.cumsum(rng.uniform(0.1, 0.8, T))
    return eiv.ContinuousStateSpace(A, B, C, D, G), noise, eiv.Gaussian(*prior), p, u, y, t


@pytest.mark.parametrize("hold", ["zero", "first"])
def test_continuous_terms_on_uneven_stamps_are_the_dense_solution(hold):
    system, noise, prior, p, u, y, t = sampled_case()
    estimate = eiv.smooth(system, noise, u, y, initial=prior, t=t, hold=hold)
    expected = terms_oracle.smooth_sampled(p, noise, u, y, t, hold)
    assert_rows(estimate, expected)
    assert estimate.log_likelihood == pytest.approx(expected.log_likelihood, rel=1e-9)


def test_discretize_samples_the_terms_or_says_why_not():
    flow = eiv.ContinuousStateSpace(-1, 1, 1)
    noise = eiv.Noise(0.4, 0.3, input_terms=[Drift(0.2)], output_terms=[Coloured([-2], 0.8)])
    sampled = eiv.discretize(flow, noise, 0.5)[1]
    assert sampled.input_terms[0].variance == pytest.approx(0.1)
    autocovariance = terms_oracle.term_over(sampled.output_terms[0], 0, 3)[1][0]
    np.testing.assert_allclose(autocovariance, 0.8 / 4 * np.exp(-2 * np.array([0, 0.5, 1])))
    with pytest.raises(ValueError, match="no exact discrete form.*order"):
        eiv.discretize(flow, noise.replace(input_terms=[Drift(1, order=2)]), 0.5)


@pytest.mark.slow
def test_values_have_the_gradient_of_the_dense_solution_under_vmap_and_jit():
    system, p = (
        eiv.StateSpace(0.5, 1, 1),
        oracle.problem(0.5, 1, 1, measurement=np.diag([0.4, 0.3])),
    )
    u, y = RECORD

    def noise(values):
        return eiv.Noise(0.4, 0.3, output_terms=[Coloured(values[:2], values[2])])

    def score(values):
        return eiv.log_likelihood(system, noise(values), u, y)

    values = np.array([[0.9, -0.4, 0.5], [1.5, 0.2, 0.5]])  # the second is not stationary
    found, slopes = jax.jit(jax.vmap(jax.value_and_grad(score)))(values)
    dense = [
        [terms_oracle.smooth(p, noise(values[0] + h), u, y).log_likelihood for h in (step, -step)]
        for step in 1e-5 * np.eye(3)
    ]
    np.testing.assert_allclose(slopes[0], np.subtract(*np.transpose(dense)) / 2e-5, rtol=1e-6)
    assert found[0] == pytest.approx(np.mean(dense), rel=1e-8) and np.isnan(found[1])


@pytest.mark.slow
def test_the_steady_state_is_where_the_filter_settles():
    system, noise, *_ = case(0)
    noise = noise.replace(
        input_terms=noise.input_terms[1:],
        output_terms=[Drift(0.1, channels=1), noise.output_terms[1]],
    )
    u, y = np.random.default_rng(0).normal(size=(2, 400, 2))
    settled, estimate = eiv.steady_state(system, noise), eiv.filter(system, noise, u, y)
    for name in ("u_cov", "y_cov", "x_cov"):
        np.testing.assert_allclose(getattr(settled, name), getattr(estimate, name)[-1], rtol=1e-7)
    own = settled.system
    rows = scipy.signal.dlsim((own.A, own.B, own.C, own.D, 1), np.hstack([u, y]))[1]
    steady = eiv.filter(system, noise, u, y, steady=True)
    np.testing.assert_allclose(rows, np.hstack([steady.u, steady.y, steady.x]), atol=1e-8)
    np.testing.assert_allclose(steady.x[-1], estimate.x[-1], atol=1e-7)

    y[-1] += [1, -2]
    moved = eiv.filter(system, noise, u, y)
    np.testing.assert_allclose(
        moved.x[-1] - estimate.x[-1], settled.filter_gain @ np.array([1, -2])
    )
    whitened = np.linalg.solve(np.linalg.cholesky(settled.innovation_cov), [1, -2])
    np.testing.assert_allclose(moved.innovations[-1] - estimate.innovations[-1], whitened)
    with pytest.raises(ValueError, match="Offset.*no steady state"):
        eiv.steady_state(system, noise.replace(input_terms=[Offset()]))


def test_simulated_terms_have_their_covariance_and_leave_the_other_draws_alone():
    system, white = eiv.StateSpace(0.5, 1, 1), eiv.Noise(0.4, 0.3)
    noise = white.replace(input_terms=[Drift(0.2)], output_terms=[Coloured([1.2, -0.6], 0.5)])
    run, plain = (
        eiv.simulate(jax.random.key(0), system, own, np.ones((8000, 4, 1)))
        for own in (noise, white)
    )
    for bias, term in ((run.u_bias, *noise.input_terms), (run.y_bias, *noise.output_terms)):
        cov = terms_oracle.term_over(term, 0, 4)[1]
        np.testing.assert_allclose(np.cov(bias[..., 0].T), cov, atol=0.06 * cov.max())
    np.testing.assert_allclose(run.y_measured, plain.y_measured + run.y_bias, atol=1e-12)


@pytest.mark.slow
def test_fault_scores_are_those_of_leaving_one_measurement_out():
    system, noise, prior, p, u, y = case(0)
    scores = eiv.fault_scores(system, noise, u, y, initial=prior)
    cost = terms_oracle.smooth(p, noise, u, y).cost
    for signal, channel in np.ndindex(2, 2):
        data = np.array([u, y])
        data[signal, 4, channel] = np.nan
        saved = cost - terms_oracle.smooth(p, noise, *data).cost
        assert (scores.u, scores.y)[signal][4, channel] ** 2 == pytest.approx(saved, rel=1e-6)


def test_terms_follow_their_channels_names_and_reach_the_frame():
    system, noise, prior, _, u, y = case(0)
    names = eiv.smooth(system, noise, *(pd.DataFrame(a, columns=["a", "b"]) for a in (u, y))).labels
    fitted = noise.labelled(names._replace(time=None))
    swapped = system.replace(B=system.B[:, ::-1], D=system.D[:, ::-1])
    swapped = swapped.labelled(fitted.labels._replace(u=("b", "a")))
    tables = [pd.DataFrame(a, columns=["a", "b"]) for a in (u, y)]
    frames = [
        eiv.smooth(own, fitted, *tables, initial=prior).to_frame() for own in (system, swapped)
    ]
    pd.testing.assert_frame_equal(*frames, check_like=True)
    assert {("u_bias", "a"), ("y_bias_std", "b")} <= set(frames[0].columns)


@pytest.mark.parametrize(
    "terms, message",
    [
        (lambda: [Coloured([1.1], 1)], "not stationary.*unit circle"),
        (lambda: [Coloured([0.5, 0.5], 1)], "not stationary"),
        (lambda: [Offset(channels=[1])], "channel 1, which is out of range"),
        (lambda: [Offset(channels=[-1])], "out of range"),
        (lambda: [Drift()], "variance open.*fit_noise"),
        (lambda: [Coloured(variance=1)], "coefficients open.*fit_noise"),
        (lambda: [Drift([1, 2])], r"variance has shape \(2,\).*1 channel"),
        (lambda: [Drift(-1)], "negative"),
        (lambda: [Drift(1, order=0)], "at least 1"),
        (lambda: [Coloured([0.5], 1, order=2)], "order is 2"),
        (lambda: [Offset], r"Did you mean Offset\(\)"),
        (lambda: "auto", "Only fit_noise"),
    ],
)
def test_a_bad_term_is_named(terms, message):
    system, data = eiv.StateSpace(0.5, 1, 1), np.zeros(3)
    for call in (eiv.smooth, lambda *model: eiv.simulate(jax.random.key(0), *model[:3])):
        with pytest.raises((ValueError, TypeError), match=message):
            call(system, eiv.Noise(1, 1, output_terms=terms()), data, data)


def test_what_was_stored_before_there_were_terms_has_none():
    stored = pickle.loads((Path(__file__).parents[1] / "stored" / "1.pickle").read_bytes())
    (_, noise), estimate, _ = stored["discrete"]
    assert noise.input_terms == noise.true_input == () and repr(noise) == "Noise(input=1, output=1)"
    assert estimate.u_bias is estimate.y_weight is estimate.revised.y_bias_cov is None
    assert estimate.final.rivals is stored["others"][1].u_bias is None
    noise = case(0)[1]
    assert repr(pickle.loads(pickle.dumps(noise))) == repr(noise)
