"""What the records cannot tell, and where they contradict the model, in sentences."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import chdtri

from eivjax.identification import components, feedback
from eivjax.identification.gaps import MOST_SAMPLES, is_sparse, pieces
from eivjax.identification.limits import Limits
from eivjax.identification.logs import Logs
from eivjax.identification.model import LEAST_VARIANCE, gramian_root
from eivjax.identification.response import UncertainSystem
from eivjax.identification.search import StructureSearch
from eivjax.identification.stacks import product
from eivjax.identification.whittle import Whittle

_FALSE_ALARM = 1e-5  # the level of the test that an input has an effect
_WINDOW = 60  # The rank of an input's windows of this many samples measures its excitation.
_UNDETERMINED = 0.5  # At this relative error of the response, nothing is known of it.
_WEAK_MODE = 2.0  # A mode is doubtful if its Hankel singular value is under so many of its errors.
_FEWEST_TIME_CONSTANTS = 3  # A record must be this long to show the gain.
_FEEDBACK = (
    "The records show feedback from y to u, or the two are swapped or shifted in time. The system "
    "is then not identifiable, and the estimate may be far off. Record in open loop, or identify "
    "from the loop's reference signal."
)


def obstacles(search: StructureSearch, logs: Logs) -> list[str]:
    """Why these records cannot identify a system. The first cause found explains the later ones."""
    return (
        list(_sparse_inputs(logs))
        or list(_narrowband_inputs(search, logs))
        or ([_FEEDBACK] if feedback.has_feedback(search) else [])
        or list(_inputs_without_effect(search.best, logs))
    )


def remedies(limits: Limits, logs: Logs, has_input_noise: bool) -> list[str]:
    """What might help a fit that has failed, less what the caller has done already."""
    options = {
        "give the order": limits.order is None,
        "give the input's noise variance": has_input_noise,
        "look for outliers with robust=True": logs.rejected is None,
        "record for longer or with a broader input": True,
    }
    return [remedy for remedy, is_open in options.items() if is_open]


def either(options: Sequence[str]) -> str:
    """The options as a sentence."""
    sentence = ", ".join([*options[:-1], "or " * (len(options) > 1) + options[-1]])
    return f"{sentence[0].upper()}{sentence[1:]}."


def is_predictable(logs: Logs) -> bool:
    """Whether each input follows from its past to rounding, as noise-free sinusoids do."""
    for j in range(logs.inputs):
        powers, count = _window_powers(logs.z, j)
        if not (count > 2 * len(powers) and powers[-1] < 1e-13 * powers[0]):
            return False
    return True


def remarks(fit: Whittle, logs: Logs) -> Iterator[str]:
    """Notes on an output without noise, and on residuals that are not white."""
    model, samples = fit.model, 2 * len(fit.spectra.z)
    noise_free = np.diag(model.output_noise) + model.values.colour_drive < 100 * LEAST_VARIANCE
    for i in np.flatnonzero(noise_free).tolist():
        yield f"{logs.name(logs.inputs + i)} is free of noise, so the error bars mean little."
    both = np.concatenate([fit.input_residual, fit.residual])
    correlations = fit.spectra.covariances(fit.residual, both, feedback.tested_lags(fit) + 1)[1:]
    if model.input_pattern.exact.all():  # the inputs' own residual need not be white
        correlations = correlations[..., logs.inputs :]
    aliased = is_sparse(pieces(logs.z, logs.inputs), logs.inputs)
    if not (noise_free.any() or aliased) and feedback.excess(correlations, samples) > 1:
        yield (
            "The residuals are not white, so the model leaves something out and its error bars are "
            f"too small. Look for {'outliers (robust=True), ' * (logs.rejected is None)}drift, a "
            "nonlinearity or another input."
        )


def doubtful_poles(response: UncertainSystem, length: int) -> Iterator[str]:
    """Warn of a pole that the records hardly show, or of one that is too slow for them.

    The least Hankel singular value is zero when a zero cancels a pole, whatever the basis.
    """
    n = len(response.matrix) - len(response.units)

    def least_singular_value(M: np.ndarray) -> np.ndarray:
        observability = gramian_root(M[:n, :n], M[n:, :n])
        controllability = gramian_root(M[:n, :n].T, M[:n, n:].T)
        return np.linalg.svd(observability @ controllability.T, compute_uv=False)[-1]

    poles = np.linalg.eigvals(response.matrix[response.integrators : n, response.integrators : n])
    if np.any(np.abs(poles - 1) * length < _FEWEST_TIME_CONSTANTS):
        yield (
            "A pole is so near 1 that the record does not show its step response settle, so the "
            "gain may be far off. If a zero lies beside it, it stands for a drift of a sensor."
        )
    elif len(poles) and not response.integrators:
        value, changes = response.deviations(least_singular_value)
        if value < _WEAK_MODE * np.linalg.norm(changes):
            yield (
                "A zero nearly cancels a pole, so their places are uncertain, and the response "
                "near them is too. A lower order may serve as well."
            )


def _inputs_without_effect(fit: Whittle, logs: Logs) -> Iterator[str]:
    m, states = len(fit.residual), fit.model.structure.dynamics.poles
    for j in range(logs.inputs):
        share = product(fit.response[:, j : j + 1], fit.true_input[j : j + 1])
        if 2 * np.vdot(share, share).real < chdtri(states + m + 1, _FALSE_ALARM):
            yield (
                f"{logs.name(j)} excites nothing: no output responds to it beyond the noise. Its "
                "response is not identifiable. Leave it out, or excite the system more strongly."
            )


def _sparse_inputs(logs: Logs) -> Iterator[str]:
    seen = np.isfinite(np.concatenate(logs.z)[:, : logs.inputs])
    for j in np.flatnonzero((seen[1:] & seen[:-1]).sum(0) < 0.1 * seen.sum(0)).tolist():
        yield (
            f"{logs.name(j)} is hardly ever measured twice in a row, so the system is not "
            "identifiable at this rate. Keep only the rows that have an input, or fill it in if "
            "it was held between them."
        )


def _window_powers(records: Sequence[np.ndarray], channel: int) -> tuple[np.ndarray, int]:
    """The variances of the principal components of a sliding window, and the number of windows."""
    window = min(_WINDOW, max(map(len, records)) // 5)
    rows = [
        sliding_window_view(z[:MOST_SAMPLES, channel], window) for z in records if len(z) >= window
    ]
    windows = np.concatenate(rows)
    windows = windows[np.isfinite(windows).all(1)]
    return np.linalg.eigvalsh(windows.T @ windows)[::-1] / max(len(windows), 1), len(windows)


def _narrowband_inputs(search: StructureSearch, logs: Logs) -> Iterator[str]:
    """A sinusoid spans two dimensions of a window of samples, and so determines two parameters."""
    structure, dynamics = search.best.model.structure, search.best.model.structure.dynamics
    for j in range(logs.inputs):
        # The cycles of a sensor, and those beside a broader input, say nothing of the excitation.
        periods = {
            component.period
            for component in structure.components
            if component.role != "output_terms"
        }
        records = components.without(search.spectra.records, periods)
        powers, count = _window_powers(records, j)
        # For white noise, this bounds the largest power over the median (Marchenko and Pastur).
        edge = 1.5 * (1 + np.sqrt(len(powers) / count)) ** 2
        floor = edge * np.median(powers) + 1e-10 * powers[0]
        parameters = 2 * dynamics.poles // len(structure.colour) + int(dynamics.direct[:, j].any())
        ranks = range(2, min(max(parameters, 2) + 1, len(powers) // 4), 2)
        # One more component may stand out: what is left of the mean.
        if any(powers[k - 1] > max(8 * powers[k], floor) and powers[k + 1] < floor for k in ranks):
            yield (
                f"{logs.name(j)} excites too few frequencies, so the order and the response away "
                "from them are not identifiable. Use a broader input, such as noise or a sweep."
            )


def undetermined_response(fit: Whittle, response: UncertainSystem, limits: Limits) -> Iterator[str]:
    """Why the error bars leave the response open, if they do."""
    found = response.at(fit.spectra.angles[:: max(1, len(fit.spectra.z) // 100)])
    units = response.units
    error, size = (np.linalg.norm(np.abs(part) / units) for part in (found.stderr, found.value))
    if error < _UNDETERMINED * size:
        return
    if not fit.model.structure.dynamics.poles and fit.model.values.input.size:
        yield (
            "The gain is not identifiable: with a static system and a white input, a larger gain "
            "with more input noise fits as well. Give a noise variance, such as input=0, or use "
            "an input that is not white."
        )
    else:
        options = {
            "lower the order": fit.model.structure.dynamics.poles > 1 and limits.order is not None,
            "give the input's noise variance": fit.model.values.input.size > 0,
            "drop inputs that repeat others": len(fit.spectra.u) > 1,
            "record for longer or with a broader input": True,
        }
        remedy = either([option for option, is_open in options.items() if is_open])
        yield f"The system is not identifiable: the records leave its response open. {remedy}"
