"""What users pickled with any release still opens, and goes on as it did.

`1.pickle` and `1-jax.pickle` are of format 1, with NumPy and with JAX arrays inside. If a kind or a
field must change, translate the old form on loading, and add the next file with
`python tests/stored/test_stored.py tests/stored/4.pickle`. Never rewrite a file that is there.
"""

import pickle
import pickletools
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.signal import lfilter

import eivjax as eiv

FOLDER = Path(__file__).parent
FILES = sorted(FOLDER.glob("*.pickle"))
U, Y, T = np.array([1, np.nan, -1, 2]), np.array([1.0, 2, 0, 1]), np.array([0, 0.5, 2, 2.25])


def run(model, rows, initial=None, **options):
    system, noise = model
    u = np.nan_to_num(U) if isinstance(noise, eiv.Weights) else U
    options |= {"t": T[rows]} if isinstance(system, eiv.ContinuousStateSpace) else {"lag": 1}
    return eiv.filter(system, noise, u[rows], Y[rows], initial=initial, **options)


def store(path):
    """Each kind of model, its estimate of the first half, and one pass over the whole; a fit."""
    flow, noise = eiv.ContinuousStateSpace(-1, 1, 1), eiv.Noise(1, 1)
    models = {
        "discrete": (eiv.StateSpace(0.5, 1, 1), noise),
        "sampled": (flow, noise),
        "weighted": (flow, eiv.Weights(1, 1, initial=1)),
    }
    stored = {name: (m, run(m, slice(2)), run(m, slice(4)).x) for name, m in models.items()}
    equation, prior = eiv.DifferenceEquation([1, -0.5], [0, 1]), eiv.Gaussian(0, 1)
    u, y = np.random.default_rng(0).normal(size=(2, 100))
    fit = eiv.fit_noise(equation, u, y, initial=prior)
    stored["fit"] = (equation, prior, fit, fit.values)
    stored["others"] = (
        eiv.steady_state(*models["discrete"]),
        eiv.simulate(jax.random.key(0), *models["discrete"], Y),
    )
    terms = eiv.Noise(1, 1, input_terms=[eiv.Offset()], output_terms=[eiv.Coloured([0.5], 1)])
    model = models["discrete"][0], terms.replace(true_input=[eiv.Drift(2)])
    stored["terms"] = model, run(model, slice(2), robust=True), run(model, slice(4), robust=True).x
    true = lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=300))
    logs = np.array([true, lfilter([0, 1], [1, -0.5], true)])
    logs += np.random.default_rng(1).normal(0, 0.3, logs.shape)
    found = eiv.identify(*logs, 1)
    stored["identified"] = found, found.summary(), found.frequency_response([0.5]).stderr
    with open(path, "xb") as file:
        pickle.dump(stored, file, protocol=4)


@pytest.fixture(params=FILES, ids=lambda path: path.stem)
def stored(request):
    return pickle.loads(request.param.read_bytes())


@pytest.mark.parametrize("kind", ["discrete", "sampled", "weighted"])
def test_a_stored_state_resumes_as_one_pass(stored, kind):
    model, earlier, one_pass = stored[kind]
    later = run(model, slice(2, 4), earlier.final)
    np.testing.assert_allclose(later.x, one_pass[2:], rtol=1e-9, atol=1e-15)
    assert jax.tree.structure(earlier) == jax.tree.structure(later)


def test_stored_results_are_whole(stored):
    equation, prior, fit, values = stored["fit"]
    assert equation.to_state_space().A.item() == 0.5 and prior.cov.item() == 1
    assert fit.values.tolist() == values.tolist() and "input[0]" in fit.summary()
    steady, simulation = stored["others"]
    assert steady.predicted_cov.item() == pytest.approx(1.132782, abs=1e-6)
    assert simulation.u.ravel().tolist() == Y.tolist()


@pytest.mark.parametrize("name", ["2.pickle", "3.pickle"])
def test_terms_a_robust_state_and_an_identification_are_whole(name):
    stored = pickle.loads((FOLDER / name).read_bytes())
    model, earlier, one_pass = stored["terms"]
    later = run(model, slice(2, 4), earlier.final, robust=True)
    np.testing.assert_allclose(later.x, one_pass[2:], rtol=1e-9)
    assert isinstance(earlier.u_bias, jax.Array) and earlier.y_weight.shape == (2, 1)
    found, summary, stderr = stored["identified"]
    assert found.summary() == summary and found.poles.value[0] == pytest.approx(0.5, abs=0.05)
    np.testing.assert_allclose(found.frequency_response([0.5]).stderr, stderr, rtol=1e-6)


def test_a_new_pickle_names_one_function_of_the_package(stored):
    words = {str(word) for _, word, _ in pickletools.genops(pickle.dumps(stored))}
    assert {word for word in words if word.startswith("eivjax")} == {"eivjax.stored"}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    store(sys.argv[1])
