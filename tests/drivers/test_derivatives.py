"""Each way to a derivative, on each kind of call, against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import problems
import pytest
from problems import along_a_line, assert_close, difference

import eivjax as eiv
from eivjax.drivers import derivatives


def size_of_the_means(system, noise, u, y, initial, **options):
    estimate = eiv.smooth(system, noise, u, y, initial=initial, **options)
    means = [estimate.u, estimate.y, estimate.x] + [estimate.d] * (estimate.d is not None)
    return sum(jnp.sin(mean + i).sum() for i, mean in enumerate(means)) + estimate.cost.sum()


@pytest.mark.parametrize(
    ("start", "gaps"),
    [("gaussian", "outputs"), ("partly unknown", "both")],
)
@pytest.mark.slow
def test_the_smoothed_means_need_no_derivative_of_a_gain(start, gaps, monkeypatch):
    monkeypatch.setattr(derivatives, "step_by_step", lambda *_: pytest.fail("fell back"))
    problem = problems.state_space(3, start, gaps)
    system, noise = problem.model
    line = along_a_line(
        lambda *given: size_of_the_means(system, *given), (noise, *problem.data, problem.initial)
    )
    assert_close(jax.grad(line)(0.0), difference(line), 1e-6)


LAG, DATA = eiv.StateSpace(0.5, 1, 1, 0.3), np.random.default_rng(0).normal(size=(2, 3, 9, 1))
DATA[1, 1, 4] = np.nan
PRIOR = eiv.Gaussian(0.2, 1.5)


def stepped(variance, u, y):
    def advance(state, sample):
        state, estimate = eiv.step(LAG, eiv.Noise(variance, 1), state, *sample)
        return state, estimate.u

    return jax.lax.scan(advance, eiv.start(LAG, eiv.Noise(1, 1), PRIOR), (u, y))[1]


def continuous(variance, u, y):
    system, t = eiv.ContinuousStateSpace(-0.5, 1, 1), np.arange(9) ** 1.1
    return eiv.smooth(system, eiv.Noise(variance, 1), u, y, t=t, initial=PRIOR).u


def with_terms(variance, u, y):
    noise = eiv.Noise(0.5, 1, output_terms=[eiv.Drift(variance)])
    return eiv.smooth(LAG, noise, u, y, initial=PRIOR).y_bias


CALLS = {
    "smoother": lambda v, u, y: eiv.smooth(LAG, eiv.Noise(v, 1), u, y, initial=PRIOR).u,
    "filter": lambda v, u, y: eiv.filter(LAG, eiv.Noise(v, 1), u, y, initial=PRIOR).u,
    "lag": lambda v, u, y: eiv.filter(LAG, eiv.Noise(v, 1), u, y, initial=PRIOR, lag=2).u,
    "terms": with_terms,
    "continuous": continuous,
    "step": stepped,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_the_gradient_of_each_record_under_vmap_and_jit(name):
    def loss(variance, u, y):
        return jnp.sin(CALLS[name](variance, u, y)).sum()

    slopes = jax.jit(jax.vmap(jax.grad(loss), (None, 0, 0)))(0.7, *DATA)
    if name == "step":  # Its scan would compile for each variance.
        name = "filter"
    expected = [difference(lambda h, own=own: loss(0.7 + h, *own)) for own in DATA.swapaxes(0, 1)]
    assert_close(slopes, expected, 1e-6)


def forward_derivative(function):
    return lambda variance: jax.jvp(function, (variance,), (1.0,))[1]


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_forward_and_second_derivatives(name):
    """The smoother gets a batch, and its second derivative is forward over reverse."""
    u, y = (DATA[0], DATA[1, 0]) if name == "smoother" else DATA[:, 1]

    def loss(variance, name=name):
        return jnp.sin(CALLS[name](variance, u, y)).sum()

    def slope(variance):
        return difference(lambda h: loss(variance + h, name.replace("step", "filter")), 1e-3)

    if name == "smoother":
        first, second = forward_derivative(loss)(0.7), jax.hessian(loss)(0.7)
    else:
        first, second = jax.jvp(forward_derivative(loss), (0.7,), (1.0,))
    assert_close(first, slope(0.7), 1e-6)
    assert_close(second, difference(lambda h: slope(0.7 + h), 1e-3), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("mapped", [False, True], ids=["a batch", "vmap of grad"])
def test_a_gradient_passes_through_a_resumed_filter(mapped):
    """The drivers leave the state in different bases, and a tangent must be in its own."""
    system = eiv.StateSpace([[0.8, 0.3], [-0.2, 0.6]], [1, 0.5], [1, 0.4], 0.3)
    u, y = DATA.copy()
    u[2, 1] = np.nan

    def loss(variance, u, y):
        noise = eiv.Noise(variance, 1)
        first = eiv.filter(system, noise, u[..., :5, :], y[..., :5, :], initial=PRIOR)
        return eiv.log_likelihood(
            system, noise, u[..., 5:, :], y[..., 5:, :], initial=first.final
        ).sum()

    gradient = jax.vmap(jax.grad(loss), (None, 0, 0)) if mapped else jax.grad(loss)
    assert_close(gradient(0.7, u, y).sum(), difference(lambda h: loss(0.7 + h, u, y)), 1e-6)
