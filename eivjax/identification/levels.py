"""Which channels get an unknown constant in each record, beside their ramps and cycles."""

import numpy as np
import scipy.linalg
from scipy.special import chdtri

from eivjax.identification.logs import Logs
from eivjax.identification.model import JointModel
from eivjax.identification.response import BESIDE_ONE
from eivjax.identification.structure import LEVEL, RAMP, Component

_FALSE_LEVEL = 3e-3  # the chance of finding a level in a signal whose mean is zero


def with_levels(model: JointModel, logs: Logs, offsets: bool) -> list[Component]:
    """The model's components, and the levels that it needs. No level duplicates another.

    A ramp has a level of its own. `offsets` says whether a sensor may have one.
    """
    found = model.structure.components
    r = logs.inputs
    m = len(model.structure.colour)

    def has_ramp(role: str, width: int) -> np.ndarray:
        return np.array([Component(role, channel, RAMP) in found for channel in range(width)])

    ramps = {role: has_ramp(role, r) for role in ("true_input", "input_terms")}
    ramps["output_terms"] = has_ramp("output_terms", m)
    if model.structure.dynamics.integrators and offsets:
        levels = _of_integrator(model, ramps["output_terms"])
    else:
        means, unexplained = _are_significant(model, logs)
        # An input's mean and an error in the gain would pass for an offset, and the reverse.
        moved = means.any() or ramps["true_input"].any() or ramps["input_terms"].any()
        shifted = (unexplained | moved) & offsets
        is_seen = not (shifted | ramps["output_terms"]).any()
        levels = {
            "true_input": np.where(ramps["input_terms"], is_seen, means),
            "output_terms": shifted,
        }
    constants = [
        Component(role, channel, LEVEL)
        for role, chosen in levels.items()
        for channel in np.flatnonzero(chosen & ~ramps[role]).tolist()
    ]
    return sorted([*found, *constants])


def _gain(model: JointModel, z: float) -> np.ndarray:
    A, B, C, D = model.matrices
    return C @ np.linalg.pinv(z * np.eye(len(A)) - A) @ B + D


def _are_significant(model: JointModel, logs: Logs) -> tuple[np.ndarray, np.ndarray]:
    """The inputs whose means are not zero, and the outputs whose means these do not explain."""
    values = model.values
    r = logs.inputs
    lengths = np.array([[len(z)] for z in logs.z])
    limit = chdtri(len(lengths), _FALSE_LEVEL)

    def exceeds(means: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
        return (lengths * means**2).sum(0) > limit * np.diag(spectrum)

    shaping = np.linalg.pinv(values.input_polynomial.sum(0))
    gain = _gain(model, 1)
    large = (np.abs(logs.levels) > 1).any(0)
    u, y = np.split(logs.levels, [r], axis=1)
    of_input = shaping * values.input_drive @ shaping.T + model.input_noise
    of_output = gain @ model.input_noise @ gain.T + model.output_noise
    of_output += np.diag(values.colour_drive / values.colour.sum(0) ** 2)
    return large[:r] | exceeds(u, of_input), large[r:] | exceeds(y - u @ gain.T, of_output)


def _of_integrator(model: JointModel, output_ramps: np.ndarray) -> dict[str, np.ndarray]:
    """An integrator rests at an operating level of its input, which is an offset of that sensor.

    Its state takes the place of one output's offset, and that output's slope tells the true mean
    of one input. They are the output and the input in which it shows most.
    """
    gain = _gain(model, 1 + BESIDE_ONE)
    sizes = np.linalg.svd(gain, compute_uv=False)[: model.structure.dynamics.integrators]
    rank = int(np.sum(sizes > np.sqrt(BESIDE_ONE) * sizes[0]))
    inputs, outputs = (
        np.isin(np.arange(M.shape[1]), scipy.linalg.qr(M, pivoting=True)[2][:rank])
        for M in (gain, gain.T)
    )
    return {
        "input_terms": np.ones_like(inputs),
        "true_input": inputs & ~output_ramps[outputs].any(),
        "output_terms": ~outputs,
    }
