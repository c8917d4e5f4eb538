"""Bad arguments are refused before anything runs, with their name, the cause and a way out."""

import jax
import numpy as np
import pytest

import eivjax as eiv

EYE, DATA = np.eye(2), np.zeros((5, 2))
GOOD = {"system": eiv.StateSpace(EYE / 2, EYE, EYE), "noise": eiv.Noise(1, 1), "u": DATA, "y": DATA}
VARYING = eiv.StateSpace(np.tile(EYE, (5, 1, 1)), EYE, EYE)

BAD_VALUES = {
    r"y has shape \(2, 5\).*2 outputs.*Did you mean y.T\?": {"y": DATA.T},
    r"u has shape \(5,\).*2 inputs": {"u": DATA[:, 0]},
    "u has 4 samples and y has 5": {"u": DATA[:4]},
    "y is empty": {"u": DATA[:0], "y": DATA[:0]},
    "u is empty": {"u": []},
    "u is ragged": {"u": [[1, 2], [3]]},
    "leading axes count the records": {"u": np.zeros((3, 5, 2)), "y": np.zeros((4, 5, 2))},
    r"noise.input has shape \(3,\)": {"noise": eiv.Noise([1, 1, 1], 1)},
    r"noise.output has shape \(1, 1\)": {"noise": eiv.Noise(1, [[1]])},
    r"noise.disturbance has shape \(5,\).*per sample": {"noise": eiv.Noise(1, 1, None, np.ones(5))},
    "noise.input varies over 4 samples": {"noise": eiv.Noise(np.tile(EYE, (4, 1, 1)), 1)},
    "system.A varies over 5 samples.*has 4": {"system": VARYING, "u": DATA[:4], "y": DATA[:4]},
    "system.A varies in time.*no steady state": {"system": VARYING, "steady": True},
    r"initial.mean has shape \(3,\)": {"initial": eiv.Gaussian(np.zeros(3), 1)},
    "lag is -1": {"lag": -1},
    "method is 'fast'.*'parallel'": {"method": "fast"},
    "t= is for a ContinuousStateSpace": {"t": np.arange(5)},
    "hold= is for a ContinuousStateSpace": {"hold": "first"},
}
BAD_TYPES = {
    "u is complex": {"u": DATA + 1j},
    "y holds text": {"y": DATA.astype(str)},
    "y holds '1'": {"y": np.full((5, 2), "1", object)},
    "u is None": {"u": None},
    "system is a builtins.tuple.*as_system": {"system": ([1], [1, 0.5])},
    "noise is a float": {"noise": 0.1},
    "Weights, which needs a ContinuousStateSpace": {"noise": eiv.Weights(1, 1)},
    "initial is of type list.*Gaussian": {"initial": [0, 0]},
    "lag is 1.5": {"lag": 1.5},
}


@pytest.mark.parametrize("message", [*BAD_VALUES, *BAD_TYPES])
def test_bad_call_raises_also_while_tracing(message):
    error, changes = (ValueError, BAD_VALUES) if message in BAD_VALUES else (TypeError, BAD_TYPES)
    with pytest.raises(error, match=message):
        eiv.filter(**GOOD | changes[message])
    with pytest.raises(error, match=message):
        jax.eval_shape(lambda y: eiv.filter(**GOOD | {"y": y} | changes[message]), DATA)


BAD_MODELS = {
    "A has shape.*must be square": lambda: eiv.StateSpace(DATA, 1, 1),
    r"B has shape \(5, 2\), but A has 2 states": lambda: eiv.StateSpace(EYE, DATA, EYE),
    r"D has shape \(1, 1\), but C has 2 outputs": lambda: eiv.StateSpace(EYE, EYE, EYE, 1),
    "H has shape.*G has 1 disturbance": lambda: eiv.StateSpace(EYE, EYE, EYE, G=[1, 1], H=EYE),
    "B has shape.*A has 5 samples": lambda: VARYING.replace(B=np.zeros((4, 2, 2))),
    "C holds NaN": lambda: eiv.StateSpace(1, 1, np.nan),
    r"a\[0\] is singular": lambda: eiv.DifferenceEquation([0, 1], [1]),
    r"a\[0\] is singular.*Lag 0": lambda: eiv.DifferenceEquation([[[1, 2], [2, 4]]], [EYE]),
    r"a has shape \(2, 2\)": lambda: eiv.DifferenceEquation(EYE, [1]),
    "b has shape.*a has 2 outputs": lambda: eiv.DifferenceEquation([EYE], [1, 2]),
    "noise.input is not positive semidefinite": lambda: eiv.Noise(-1e-30, 1),
    "noise.output is not symmetric": lambda: eiv.Noise(1, [[1e-20, 1e-21], [0, 1e-20]]),
    "noise.output is not positive": lambda: eiv.Noise(1, [[1e-18, 2], [2, 1e18]]),
    "noise.input is not positive.*off-diagonal": lambda: eiv.Noise([[0, 1e-9], [1e-9, 1]], 1),
    "noise.output holds NaN or an infinite": lambda: eiv.Noise(1, np.inf),
    "Reduce noise.cross": lambda: eiv.Noise(1, 1, 1.1),
    "Reduce noise.cross: no": lambda: eiv.Noise(1, [1, 1], [[0.8], [0.8]]),
    "noise.input has shape.*square": lambda: eiv.Noise(DATA, 1),
    "initial.cov is not positive": lambda: eiv.Gaussian(0, -1),
    "initial.mean has shape": lambda: eiv.Gaussian([0, 0, 0], EYE),
    "input and output together": lambda: eiv.Weights(input=1),
    "weights.rho is 1": lambda: eiv.Weights(1, 1, 1, rho=1),
}


@pytest.mark.parametrize("message", BAD_MODELS)
def test_bad_model_raises_when_built(message):
    with pytest.raises(ValueError, match=message):
        BAD_MODELS[message]()


def test_result_larger_than_memory_is_refused_with_its_size():
    huge = np.broadcast_to(np.int8(0), (10**6, 10**6, 2))
    with pytest.raises(
        ValueError, match=r"160,000.0 GB.*covariances=False \(64,000.0 GB\).*chunks"
    ):
        eiv.smooth(GOOD["system"], GOOD["noise"], huge, huge)
    with pytest.raises(ValueError, match=r"80,000.0 GB.*fewer records"):
        eiv.simulate(jax.random.key(0), GOOD["system"], GOOD["noise"], huge)
