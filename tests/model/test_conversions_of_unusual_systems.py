"""Systems with no input, no time base or extreme scales pass to and from other libraries."""

import numpy as np
import pytest
from scipy import signal

import eivjax as eiv
from eivjax.model.labels import Labels

control = pytest.importorskip("control")


@pytest.mark.parametrize(("n", "m"), [(1, 1), (1, 2), (2, 1), (2, 2)])
def test_a_system_without_inputs_goes_to_python_control_and_back(n, m):
    converted = eiv.StateSpace(0.5 * np.eye(n), None, np.ones((m, n))).to_control()
    assert (converted.nstates, converted.ninputs, converted.noutputs) == (n, 0, m)
    np.testing.assert_allclose(converted.poles(), 0.5)
    back = eiv.as_system(converted)
    assert (back.n_states, back.n_inputs, back.n_outputs) == (n, 0, m)


@pytest.mark.parametrize(
    ("names", "labels"),
    [
        (("a.b", "a_b", "c.d"), ["a_b_2", "a_b", "c_d"]),
        (("a.b", "a_b", "a_b_2"), ["a_b_3", "a_b", "a_b_2"]),
        ((1, "1", "1"), ["1_2", "1", "1_3"]),
    ],
)
def test_each_channel_keeps_a_label_of_its_own(names, labels):
    system = eiv.StateSpace(0.5, [[1, 2, 3]], 1).labelled(Labels(u=names))
    assert system.to_control().input_labels == labels


@pytest.mark.filterwarnings("ignore:Setting the shape on a NumPy array:DeprecationWarning")
def test_a_gain_with_no_time_base_can_be_taken_in_either():
    gain, noise, u, y = control.tf(2, 1), eiv.Noise(1, 1), [1.0, 0], [2.0, 5]
    continuous = eiv.smooth(gain, noise, u, y, t=[0, 0.3])
    for estimate in (continuous, eiv.smooth(gain, noise, u, y)):
        np.testing.assert_allclose(estimate.u[:, 0], [1, 2])


@pytest.mark.parametrize("form", ["to_tf", "to_ss"])
@pytest.mark.parametrize(("order", "cutoff"), [(8, 6.3e4), (10, 1e6), (5, 3e-3)])
def test_a_filter_at_any_frequency_has_matrices_of_that_size(float32, form, order, cutoff):
    b, a = signal.butter(order, cutoff, analog=True)
    system = eiv.as_system(getattr(signal.lti(b, a), form)())
    A, B, C = (np.asarray(M, float) for M in (system.A, system.B, system.C))
    assert max(abs(A).max(), abs(B).max()) < 1e3 * cutoff and 1e-3 < abs(C).max() < 1e3
    for frequency in cutoff * np.array([0.1, 1, 2]):
        response = C @ np.linalg.solve(1j * frequency * np.eye(order) - A, B)
        np.testing.assert_allclose(response[0], signal.freqs(b, a, [frequency])[1], rtol=1e-3)
