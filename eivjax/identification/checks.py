"""What the records cannot tell, and where they contradict the model, in sentences."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import chdtri

from eivjax.identification.exact import Constants
from eivjax.identification.gaps import MOST_SAMPLES, is_sparse, pieces
from eivjax.identification.logs import Logs
from eivjax.identification.model import LEAST_VARIANCE
from eivjax.identification.response import Response
from eivjax.identification.search import Search
from eivjax.identification.stacks import product
from eivjax.identification.whittle import Whittle

_FALSE_ALARM = 1e-5
_FALSE_CONSTANT = 3e-3
_CLEARLY_BETTER = 6  # a difference of the search's criterion
_LAGS, _WINDOW = 15, 60
_VAGUE = 0.5  # an error of the response, relative to its size, at which nothing is known of it
_FEEDBACK = (
    "The records show feedback from y to u, or the two are swapped or shifted in time. The system "
    "is then not identifiable, and the estimate may be far off. Record in open loop, or identify "
    "from the loop's reference signal."
)


def obstacles(search: Search, logs: Logs) -> list[str]:
    """Why these records cannot identify a system. The first cause found explains the later ones."""
    return (
        list(_thin_inputs(logs))
        or list(_narrow_inputs(search, logs))
        or ([_FEEDBACK] if _has_feedback(search) else [])
        or list(_idle_inputs(search.best, logs))
    )


def is_predictable(logs: Logs) -> bool:
    """Whether each input follows from its past to rounding, as noise-free sinusoids do."""
    for j in range(logs.inputs):
        powers, count = _window_powers(logs.z, j)
        if not (count > 2 * len(powers) and powers[-1] < 1e-13 * powers[0]):
            return False
    return True


def remarks(fit: Whittle, logs: Logs) -> Iterator[str]:
    """What else limits the estimate."""
    model, samples = fit.model, 2 * len(fit.spectra.z)
    silent = np.diag(model.output_noise) + model.values.colour_drive < 100 * LEAST_VARIANCE
    for i in np.flatnonzero(silent).tolist():
        yield f"{logs.name(logs.inputs + i)} is free of noise, so the error bars mean little."
    both = np.concatenate([fit.input_residual, fit.residual])
    correlations = fit.spectra.covariances(fit.residual, both, _lags(fit) + 1)[1:]
    if model.input_pattern.exact.all():  # the inputs' own residual need not be white
        correlations = correlations[..., logs.inputs :]
    aliased = is_sparse(pieces(logs.z, logs.inputs), logs.inputs)
    if not (silent.any() or aliased) and _excess(correlations, samples) > 1:
        yield (
            "The residuals are not white, so the model leaves something out and its error bars are "
            "too small. Look for outliers (robust=True), drift, a nonlinearity or another input."
        )


def constants(fit: Whittle, logs: Logs, offsets: bool) -> Constants:
    """The inputs whose means are not zero, and the outputs whose means these do not explain."""
    model, r = fit.model, logs.inputs
    (A, B, C, D), values = model.matrices, model.values
    lengths = np.array([[len(z)] for z in logs.z])
    limit = chdtri(len(lengths), _FALSE_CONSTANT)

    def is_offset(means: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
        return (lengths * means**2).sum(0) > limit * np.diag(spectrum)

    shaping = np.linalg.pinv(values.source.sum(0))
    large = (np.abs(logs.levels) > 1).any(0)
    u, y = np.split(logs.levels, [r], axis=1)
    means = large[:r] | is_offset(u, shaping * values.drive @ shaping.T + model.input_noise)
    gain = C @ np.linalg.pinv(np.eye(len(A)) - A) @ B + D
    coloured = np.diag(values.colour_drive / values.colour.sum(0) ** 2)
    unexplained = is_offset(
        y - u @ gain.T, gain @ model.input_noise @ gain.T + model.output_noise + coloured
    )
    # An input's mean and an error in the gain would pass for an offset, and the reverse.
    shifted = (large[r:] | unexplained | means.any()) & offsets
    return Constants(*(tuple(np.flatnonzero(each).tolist()) for each in (means, shifted)))


def _lags(fit: Whittle) -> int:
    return min(_LAGS, fit.spectra.longest // 5)


def _excess(correlations: np.ndarray, samples: int) -> float:
    """Their chi-square statistic over the value that white noise hardly ever exceeds."""
    return float(samples * np.sum(correlations**2) / chdtri(correlations.size, _FALSE_ALARM))


def _has_feedback(search: Search) -> bool:
    """A controller that acts within a sample passes for feedthrough, and leaves white residuals.

    So a model with feedthrough has to beat the best closed loop.
    """

    def has_doubtful_feedthrough(search: Search) -> bool:
        return search.limits.delays is None and 0 in search.best.model.structure.delays

    if not (_predicts_input(search.best) or has_doubtful_feedthrough(search)):
        return False
    search = search.again(
        order=None, source_is_free=True
    )  # or too poor a model would get the blame
    if search.best.model.values.drive.min() < 1e-6:  # no noise was fed into so regular an input
        return False
    return _predicts_input(search.best) or (
        has_doubtful_feedthrough(search)
        and search.again(closed_loop=True).criterion < search.criterion - _CLEARLY_BETTER
    )


def _predicts_input(fit: Whittle) -> bool:
    """Feedback makes the output's residual predict later inputs, and a poor model the reverse."""
    data, lags = fit.spectra, _lags(fit)
    signals = [
        z / np.sqrt(np.mean(np.abs(z) ** 2, -1, keepdims=True))
        for z in (fit.input_residual, fit.residual)
    ]
    later, earlier = (data.covariances(a, b, lags + 1)[1:] for a, b in (signals, signals[::-1]))
    samples = 2 * len(data.z)
    evidence = max(_excess(later[:count], samples) for count in (2, lags))
    return bool(evidence > 1 and np.sum(later**2) > np.sum(earlier**2))


def _idle_inputs(fit: Whittle, logs: Logs) -> Iterator[str]:
    m, states = len(fit.residual), fit.model.structure.poles
    for j in range(logs.inputs):
        share = product(fit.response[:, j : j + 1], fit.true_input[j : j + 1])
        if 2 * np.vdot(share, share).real < chdtri(states + m + 1, _FALSE_ALARM):
            yield (
                f"{logs.name(j)} excites nothing: no output responds to it beyond the noise. Its "
                "response is not identifiable. Leave it out, or excite the system more strongly."
            )


def _thin_inputs(logs: Logs) -> Iterator[str]:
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


def _narrow_inputs(search: Search, logs: Logs) -> Iterator[str]:
    """A sinusoid spans two dimensions of a window of samples, and so determines two parameters."""
    structure = search.best.model.structure
    for j in range(logs.inputs):
        powers, count = _window_powers(search.records, j)
        edge = 1.5 * (1 + np.sqrt(len(powers) / count)) ** 2  # of white noise's, over their median
        floor = edge * np.median(powers) + 1e-10 * powers[0]
        parameters = 2 * structure.poles // len(structure.colour) + structure.direct[j]
        ranks = range(2, min(max(parameters, 2) + 1, len(powers) // 4), 2)
        # One more component may stand out: what is left of the mean.
        if any(powers[k - 1] > max(8 * powers[k], floor) and powers[k + 1] < floor for k in ranks):
            yield (
                f"{logs.name(j)} excites too few frequencies, so the order and the response away "
                "from them are not identifiable. Use a broader input, such as noise or a sweep."
            )


def vagueness(fit: Whittle, response: Response) -> Iterator[str]:
    """Why the error bars leave the response open, if they do."""
    found = response.at(np.angle(fit.spectra.z[:: max(1, len(fit.spectra.z) // 100)]))
    units = response.scale[len(response.shifts) :, None] / response.scale[: len(response.shifts)]
    error, size = (np.linalg.norm(np.abs(part) / units) for part in (found.stderr, found.value))
    if error < _VAGUE * size:
        return
    if not fit.model.structure.poles and not fit.model.input_pattern.exact.all():
        yield (
            "The gain is not identifiable: with a static system and a white input, a larger gain "
            "with more input noise fits as well. Give a noise variance, such as input=0, or use "
            "an input that is not white."
        )
    else:
        yield (
            "The system is not identifiable: the records leave its response open. Lower the order, "
            "give the input's noise variance, drop inputs that repeat others, or record for longer."
        )
