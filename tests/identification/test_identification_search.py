"""The parts of `identify` that run in NumPy: the frequency-domain likelihood, and the search."""

import numpy as np
import pytest
from identification_records import ANGLES, A, B, logs, relative_error, response, two_by_two
from scipy.io import loadmat
from scipy.signal import freqz, lfilter

from eivjax.identification import checks, delay_lines
from eivjax.identification.limits import read_limits
from eivjax.identification.logs import read_logs, read_patterns
from eivjax.identification.model import CovariancePattern, JointModel, Parameters
from eivjax.identification.outliers import outliers_of
from eivjax.identification.response import UncertainSystem
from eivjax.identification.search import search_structures
from eivjax.identification.spectra import Spectra
from eivjax.identification.structure import RAMP, Component, Dynamics, Structure
from eivjax.identification.whittle import Whittle


def search_on(data, order=None, delay=None, input="diagonal"):
    patterns = read_patterns(input, "diagonal", data)[0]
    limits = read_limits(data, order, delay=delay)
    with np.errstate(all="ignore"):
        return search_structures(data.z, patterns, limits, lambda _: None)


def found(u, y, order=None, delay=None):
    """The structure that the search chooses, and the response of its realisation."""
    data = read_logs(u, y)
    model = search_on(data, order, delay).best.model
    dynamics, matrix = model.structure.dynamics, model.values.system
    matrices = UncertainSystem(matrix, matrix[None], dynamics.shifts, data.scale).realisation()
    assert len(matrices[0]) == dynamics.order
    return model.structure, response(*matrices)


def order_and_delays(structure):
    return structure.dynamics.order, tuple(structure.dynamics.dead_times.min(0))


@pytest.mark.parametrize("half_steps", [((0, 5), (6, 11)), ((9, 2), (0, 7))])
def test_the_score_is_the_derivative_of_the_likelihood(half_steps):
    rng = np.random.default_rng(0)
    z, free = (
        rng.normal(size=(302, 4)),
        CovariancePattern(np.zeros((2, 2)), np.eye(2)[:, None] * np.eye(2)),
    )
    source = np.concatenate([[[[1, 0], [0.3, 1]]], 0.1 * rng.normal(size=(2, 2, 2))])
    colour, ones = np.array([[1, 1], [0.3, 0.2], [0, 0.1]]), np.ones(2)
    system, loop = 0.3 * rng.normal(size=(4, 4)), 0.1 * rng.normal(size=(1, 2, 2))
    values = Parameters(system, source, ones, ones / 2, ones, colour, ones, loop)
    places = ("true_input", 0, RAMP), ("input_terms", 1, 7.3), ("output_terms", 1, RAMP)
    components = frozenset(map(Component._make, places))
    structure = Structure(Dynamics(2, half_steps), (2, 2), True, (1, 2), components, feedback=1)
    model = JointModel(structure, free, free, values)
    spectra, vector = Spectra([z[:100], z[100:201], z[201:]], 2), values.flat()
    steps = 1e-6 * np.eye(len(vector))[model.free().flat()]
    ends = np.array(
        [[Whittle(model.at(vector + s), spectra).log_likelihood for s in (h, -h)] for h in steps]
    )
    np.testing.assert_allclose(
        Whittle(model, spectra).score().gradient, ends @ [5e5, -5e5], atol=1e-5
    )


def test_a_realisation_has_the_delayed_response_of_each_path():
    rng = np.random.default_rng(0)
    for m, r, n in rng.integers((1, 1, 0), (5, 5, 3), (60, 3)):
        shifts, matrix = rng.integers(0, 6, (m, r)), 0.3 * rng.normal(size=(n + m, n + r))
        undelayed, delayed = (
            response(M[:-m, :-r], M[:-m, -r:], M[-m:, :-r], M[-m:, -r:])
            for M in (matrix, delay_lines.realisation(matrix, shifts))
        )
        expected = undelayed * np.exp(-1j * ANGLES[:, None, None] * shifts)
        np.testing.assert_allclose(delayed, expected, atol=1e-9)


def test_delays_of_inputs_and_outputs_take_no_needless_state():
    rng = np.random.default_rng(1)
    for m, r in rng.integers(1, 4, (20, 2)):
        shifts = rng.integers(0, 4, (m, 1)) + rng.integers(0, 4, r)
        matrix = rng.normal(size=(1 + m, 1 + r))
        matrix[0, 0] = 0.8
        M, size = delay_lines.realisation(matrix, shifts), delay_lines.state_count(1, shifts)
        powers = [np.linalg.matrix_power(M[:size, :size], k) for k in range(size)]
        seen, reached = np.vstack(M[size:, :size] @ powers), np.hstack(powers @ M[:size, size:])
        assert np.linalg.matrix_rank(seen @ reached) == size


@pytest.mark.parametrize(
    ("b", "a", "noise", "order", "delay"),
    [
        (B, A, (1, 2), 2, 1),
        (B, A, (1e-5, 1e-4), 2, 1),
        ([1, 0.5], [1, -0.8], (0.5, 0.5), 1, 0),
        ([0] * 12 + [1], [1, -0.8], (0.5, 0.5), 12, 12),
        ([0, 0, 0, 2], [1], (0.5, 0.5), 3, 3),
        ([2], [1], (0.5, 0.5), 0, 0),
        ([0, 1, -2], [1, -1.2, 0.5], (0.5, 0.5), 2, 1),
        ([0, 1], [1, -1.9, 0.995], (0.1, 0.5), 2, 1),
    ],
)
def test_order_delay_and_feedthrough_are_found(b, a, noise, order, delay):
    structure, G = found(*logs(1, b, a, noise=noise)[:2])
    assert order_and_delays(structure) == (order, (delay,))
    assert relative_error(G, freqz(b, a, ANGLES)[1]) < 0.07


@pytest.mark.parametrize("a", [[1, -1], [1, -2, 1]])
def test_integrators_are_found(a):
    structure, G = found(*logs(2, [0, 1], a, noise=(0.4, 1))[:2])
    assert structure.dynamics.order == structure.dynamics.integrators == len(a) - 1
    assert relative_error(G[1:], freqz([0, 1], a, ANGLES[1:])[1]) < 0.05


def test_coloured_output_noise_is_not_taken_for_dynamics():
    structure, G = found(*logs(3, noise=(0.5, 2), colour=0.9)[:2])
    assert structure.dynamics.order == 2 and structure.colour[0] > 0
    assert relative_error(G, freqz(B, A, ANGLES)[1]) < 0.06


def test_delay_lines_that_one_output_cannot_tell_apart_share_states():
    rng = np.random.default_rng(4)
    u = lfilter([1], [1, -0.6], rng.normal(size=(2000, 2)), axis=0)
    numerators = [0] * 4 + [1], [0] * 6 + [-2]
    y = sum(lfilter(b, [1, -0.8], own) for b, own in zip(numerators, u.T, strict=True))
    structure, G = found(u + 0.2 * rng.normal(size=u.shape), y + 0.2 * rng.normal(size=2000))
    assert order_and_delays(structure) == (6, (4, 6))
    assert (
        relative_error(G, np.transpose([freqz(b, [1, -0.8], ANGLES)[1] for b in numerators])) < 0.02
    )


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_random_systems_with_offsets_and_gaps(seed):
    order, mixing = 3 + seed % 2, 0.5 * (seed // 2)
    true, u, y = two_by_two(seed, order, 2000, mixing)
    structure, G = found(u, y)
    assert (structure.dynamics.order, structure.coupled) == (order, mixing > 0)
    assert relative_error(G, true) < 0.06


def test_filled_gaps_keep_a_small_noise_small():
    u, y, *_ = logs(5, noise=(1e-3, 1e-2))
    for z, seed in ((u, 0), (y, 1)):
        z[np.random.default_rng(seed).random(len(z)) < 0.1] = np.nan
    y[800:1100] = np.nan
    structure, G = found(u, y)
    assert structure.dynamics.order == 2 and relative_error(G, freqz(B, A, ANGLES)[1]) < 5e-4


@pytest.mark.slow
@pytest.mark.parametrize("delay", [0, 20])
def test_spikes_and_runs_are_found_with_no_model(delay):
    clean = np.column_stack(logs(6, [0] * delay + B, samples=1000)[:2])
    z = clean + (np.random.default_rng(0).random(clean.shape) < 0.02) * [25, -50]
    z[100:300, 1], z[400:430, 0], z[600:640, 1] = -9999, 20, clean[600:640, 1] + 60
    of_clean, found = outliers_of([clean, z], 1, np.ones(2, bool))
    assert of_clean.sum() < 3 and found[z == clean].sum() < 8
    assert found[delay:][z[delay:] != clean[delay:]].mean() > 0.99


def test_the_dryer_with_noise_added_to_its_input(data_folder):
    data = loadmat(data_folder / "dryer.mat")
    u, y = data["X"].ravel(), data["y"].ravel()
    noisy = u + np.random.default_rng(0).normal(0, 0.7 * u.std(), len(u))
    assert relative_error(*(found(own, y)[1][ANGLES <= 0.6] for own in (noisy, u))) < 0.08


def closed_loop(gain, lag, pole=0.8, input_noise=0.3):
    reference, of_u, of_y = np.random.default_rng(0).normal(size=(3, 2000))
    u, x = np.zeros(2000), np.zeros(2001)
    for t in range(1, 2000):
        u[t] = reference[t] - gain * (x[t - lag] + of_y[t - lag])
        x[t + 1] = pole * x[t] + u[t]
    return u + input_noise * of_u, x[:-1] + of_y


def one_sinusoid():
    u, noise = np.sin(0.3 * np.arange(2000)), np.random.default_rng(0).normal(0, 0.2, (2, 2000))
    return u + noise[0], lfilter(B, A, u) + noise[1]


@pytest.mark.parametrize(
    ("record", "options", "cause"),
    [
        (np.random.default_rng(0).normal(size=(2, 2000)), {}, "excites nothing"),
        (one_sinusoid(), {}, "too few frequencies"),
        ((np.where(np.arange(600) % 2, logs()[0][:600], np.nan), logs()[1][:600]), {}, "in a row"),
        (closed_loop(0.2, 1), {}, "feedback"),
        (closed_loop(0.5, 0), {}, "feedback"),
        (closed_loop(0.8, 0, pole=1.2), {}, "feedback"),
        (closed_loop(0.5, 0, input_noise=0), {"input": 0}, "feedback"),
        (logs(0, [1, 0.5], [1, -0.8])[:2], {}, None),
        (logs()[:2], {"order": 1}, None),
        (logs(samples=80, noise=(0.3, 1))[:2], {}, None),
    ],
)
def test_obstacles_are_named_and_not_invented(record, options, cause):
    data = read_logs(*record)
    sentences = checks.obstacles(search_on(data, **options), data)
    assert [cause in sentence for sentence in sentences] == [True] * (cause is not None)
