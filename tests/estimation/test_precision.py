"""With x64 off, a conversion keeps its system, and whatever loses digits that matter says so."""

import copyreg
import io
import pickle

import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import eivjax as eiv
from eivjax.continuous.clock import Clock
from eivjax.estimation.program import Options
from eivjax.estimators import prepare

pytestmark = pytest.mark.usefixtures("float32")

LAGS = control.tf(1, [1, 3, 3, 1])
FAST = LAGS.sample(0.005)
NUM, DEN = FAST.num[0][0], FAST.den[0][0]
INTEGRATOR = eiv.StateSpace(1, 1, 1)
TIMES = 0.005 * np.arange(4000)
STEP_RESPONSE = 1 - np.exp(-TIMES) * (1 + TIMES + TIMES**2 / 2)


def check(system, noise, u, y, initial=None, t=None):
    """A call's arguments as the core gets them, which compiles nothing."""
    return prepare(system, noise, u, y, initial, t, Options("filter"))[0]


def response(system, point):
    system = jax.tree.map(lambda leaf: np.asarray(leaf, float), system)
    if isinstance(system, eiv.DifferenceEquation):
        return np.polyval(system.b.ravel(), point) / np.polyval(system.a.ravel(), point)
    resolvent = point * np.eye(system.n_states) - system.A
    return (system.C @ np.linalg.solve(resolvent, system.B) + system.D).item()


CONVERSIONS = {
    "transfer function": lambda: FAST,
    "scipy": lambda: signal.dlti(NUM, DEN),
    "companion form": lambda: signal.dlti(NUM, DEN).to_ss(),
    "zeros and poles": lambda: signal.dlti(np.roots(NUM), [np.exp(-0.005)] * 3, NUM[0]),
    "to_state_space": lambda: eiv.DifferenceEquation(DEN, [0, *NUM]).to_state_space(),
    "discretize": lambda: eiv.discretize(LAGS, None, 0.005)[0],
    "there and back": lambda: eiv.DifferenceEquation(DEN, [0, *NUM]).to_control(),
}


@pytest.mark.parametrize("convert", CONVERSIONS.values(), ids=CONVERSIONS)
def test_three_lags_sampled_fast_keep_their_step_response(convert):
    system = eiv.as_system(convert())
    run = eiv.simulate(jax.random.key(0), system, eiv.Noise(0, 0), np.ones(4000))
    assert run.y.dtype == np.float32
    assert_allclose(run.y[:, 0], STEP_RESPONSE, atol=2e-4)


def test_a_form_that_cannot_hold_its_system_is_reported():
    with pytest.warns(eiv.DataWarning, match="float32 .* Keep the StateSpace"):
        equation = eiv.as_system(FAST).to_difference_equation()
    assert_allclose(equation.to_control().den[0][0], DEN, rtol=1e-9)
    with pytest.warns(eiv.DataWarning, match="float32 .*to_state_space"):
        check(equation, eiv.Noise(0.01, 0.01), np.ones(4000), STEP_RESPONSE)
    with pytest.warns(eiv.DataWarning, match="float32 changes its response"):
        eiv.simulate(
            jax.random.key(0),
            equation.to_state_space().replace(A=control.ss(FAST).A),
            eiv.Noise(0, 0),
            np.ones(4000),
        )
    basis = np.eye(3) + 0.1
    with pytest.warns(eiv.DataWarning, match="other states"):
        system = eiv.as_system(control.similarity_transform(control.ss(FAST), basis))
    assert response(system, 1) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("original", [LAGS.sample(0.1), control.tf(1, [1, 1, 0]).sample(0.1)])
def test_a_well_conditioned_transfer_function_stays_a_difference_equation(original):
    roots = signal.dlti(original.num[0][0], original.den[0][0]).to_zpk()
    assert {type(eiv.as_system(own)) for own in (original, roots)} == {eiv.DifferenceEquation}


@pytest.mark.parametrize("seed", range(20))
def test_zeros_and_poles_keep_their_response(seed):
    rng = np.random.default_rng(seed)
    design = [signal.butter, signal.bessel, lambda n, *a, **k: signal.ellip(n, 1, 40, *a, **k)][
        seed % 3
    ]
    corner, analog = 10 ** rng.uniform(-2.5, -0.5), seed % 4 == 0
    kind = rng.choice(["low", "high"])
    zeros, poles, gain = design(rng.integers(1, 13), corner, kind, analog=analog, output="zpk")
    blurred = poles * (1 + 1e-15j * rng.normal(size=len(poles)))  # conjugates off by rounding
    system = eiv.as_system((signal.lti if analog else signal.dlti)(zeros, blurred, gain))
    for frequency in corner * np.array([0.1, 0.5, 2]):
        point = 1j * frequency if analog else np.exp(1j * np.pi * frequency)
        wanted = gain * np.prod(point - zeros) / np.prod(point - poles)
        assert response(system, point) == pytest.approx(wanted, abs=2e-3)


def test_systems_go_back_with_their_period_names_and_digits():
    original = control.ss(0.3, [[0.1, 0.7]], 1.1, [[0, 0.2]], 0.25, inputs=["a", "b"], outputs="c")
    system = eiv.as_system(original)
    for back in (system.to_control(), system.to_scipy()):
        assert back.dt == 0.25 and all(
            (getattr(back, M) == getattr(original, M)).all() for M in "ABCD"
        )
    assert system.to_control().input_labels == ["a", "b"]
    assert isinstance(eiv.as_system(LAGS).to_scipy(), signal.lti)
    assert eiv.as_system(LAGS).to_control()(2j) == pytest.approx(LAGS(2j))
    u = np.random.default_rng(0).normal(size=20)
    for b in ([0, 0, 2, 1], [1e-15]):
        y = signal.dlsim(eiv.DifferenceEquation([2, -1], b).to_scipy(), u)[1][:, 0]
        assert_allclose(y, signal.lfilter(b, [2, -1], u), rtol=1e-9)
    with pytest.raises(ValueError, match="constant in time"):
        eiv.StateSpace(np.ones((3, 1, 1)), 1, 1).to_control()


def test_rounded_data_are_reported_only_where_that_matters_beside_the_noise():
    u, wobble = np.random.default_rng(0).normal(size=(2, 50))
    far = 5_400_000 + 0.01 * wobble
    with pytest.warns(eiv.DataWarning, match="y reaches 5.* float32 .*offset.*jax_enable_x64"):
        check(INTEGRATOR, eiv.Noise(1e-4, 1e-4), u, far)
    for variance in (1e-4, 0):
        with pytest.warns(eiv.DataWarning, match="u reaches"):
            check(INTEGRATOR, eiv.Noise(variance, 1), far, u)
    for noise, y in [
        (eiv.Noise(0, 100), far),
        (eiv.Noise(0, 1e-4), far - 5.4e6),
        (eiv.Noise(1, 0), u),
    ]:
        assert check(eiv.StateSpace(0.9, 0.1, 1), noise, u, y).y.dtype == np.float32


def test_a_single_step_is_held_against_the_noise_too():
    noise = eiv.Noise(0, 1e-4)
    state = eiv.start(INTEGRATOR, noise)
    assert check(INTEGRATOR, noise, [0.1], [54.01], state).y.dtype == np.float32
    with pytest.warns(eiv.DataWarning, match="y reaches 5400000.01"):
        check(INTEGRATOR, noise, [np.nan], [5_400_000.01], state)


def test_a_start_that_was_stored_in_float64_is_reported():
    with jax.enable_x64(True):
        prior = jax.tree.map(np.asarray, eiv.Gaussian(np.array([5_400_000.2]), 1))
    with pytest.warns(eiv.DataWarning, match="initial.mean reaches"):
        check(INTEGRATOR, eiv.Noise(1, 1e-4), [0], [np.nan], prior)


class FirstRelease(pickle.Pickler):
    """Writes a state as the first release did: its fields, with JAX arrays in them."""

    def reducer_override(self, obj):
        if isinstance(obj, eiv.FilterState):
            return copyreg.__newobj__, (eiv.FilterState,), vars(obj)
        return NotImplemented


def test_a_clock_that_was_stored_in_float64_keeps_its_steps():
    flow, noise = eiv.ContinuousStateSpace(-1, 1, 1), eiv.Noise(1, 1)
    t, u, y = 1.7e9 + 50 + 0.25 * np.arange(6), np.arange(6.0), np.ones(6)
    with jax.enable_x64(True):
        state = eiv.filter(flow, noise, u[:3], y[:3], t=t[:3]).final
        one_pass = np.asarray(eiv.filter(flow, noise, u[3:], y[3:], t=t[3:], initial=state).x)
        new, old = pickle.dumps(state), io.BytesIO()
        FirstRelease(old).dump(state.replace(clock=Clock(jnp.array([t[2], 0, 0]))))
    resumed = eiv.filter(flow, noise, u[3:], y[3:], t=t[3:], initial=pickle.loads(new))
    assert_allclose(resumed.x, one_pass, rtol=1e-5)
    with pytest.warns(eiv.DataWarning, match="moved its clock by up to 64"):
        resumed = eiv.filter(
            flow, noise, u[3:], y[3:], t=t[3:], initial=pickle.loads(old.getvalue())
        )
    assert_allclose(resumed.x, one_pass, rtol=1e-5)
