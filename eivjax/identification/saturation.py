"""Whether a signal is clipped, so that no linear model describes it."""

from collections.abc import Iterator

import numpy as np

from eivjax.identification.logs import Logs
from eivjax.identification.stacks import product, real_rows
from eivjax.identification.whittle import Whittle

# A signal piles up at its limit if it has `_FEWEST_LEVELS` different values, and takes that limit
# at least `_FEWEST_SAMPLES` times, and `_PILE_UP` times as often as the values next to it.
_FEWEST_SAMPLES, _FEWEST_LEVELS, _PILE_UP = 8, 20, 4
_TAILS = (0.03, 0.1, 0.25)  # the shares of an output's samples in which its slope is tested
_CLEAR = 6  # An effect must exceed this many standard errors.
_LOST_SLOPE = 0.6  # A clipped output loses at least this share of its slope.
# A tail must be this wide, in units of the model's own error and of the output's spread.
_BEYOND_NOISE, _LEAST_TAIL = 3, 0.15


def warnings(fit: Whittle, logs: Logs) -> Iterator[str]:
    """One sentence for each channel that is clipped."""
    for channel in range(len(logs.scale)):
        records = zip(logs.z, logs.levels, strict=True)
        values = np.concatenate([z[:, channel] + level[channel] for z, level in records])
        limits = [sign for sign in (-1, 1) if _piles_up(sign * values[np.isfinite(values)])]
        if channel < logs.inputs:  # an input that really stays at a limit does no harm
            limits = [sign for sign in limits if _acts_beyond(fit, channel, sign)]
        if limits:
            ends = (
                f"{sign * np.nanmax(sign * values) * logs.scale[channel]:.4g}" for sign in limits
            )
            yield (
                f"{logs.name(channel)} is clipped at {' and '.join(ends)}. Saturation biases the "
                "estimate by more than its error bars show. Replace the clipped values with NaN, "
                "or record again within the sensor's range."
            )
        elif channel >= logs.inputs and _flattens(fit, channel - logs.inputs):
            yield (
                f"{logs.name(channel)} stops following the input at an end of its range, as if it "
                "were clipped. Saturation biases the estimate by more than its error bars show. "
                "Record again with a smaller input, or at another operating level."
            )


def _piles_up(values: np.ndarray) -> bool:
    """Whether a signal that takes many values takes its largest one far more often."""
    _, counts = np.unique(values.round(9), return_counts=True)
    least = max(_FEWEST_SAMPLES, _PILE_UP * int(counts[-6:-1].max(initial=0)))
    return len(counts) >= _FEWEST_LEVELS and int(counts[-1]) >= least


def _acts_beyond(fit: Whittle, channel: int, sign: int) -> bool:
    """Whether the outputs say that the input was beyond its limit while it read that limit."""
    values = [sign * z[:, channel] for z in fit.spectra.records]
    at_limit = fit.spectra.to_frequency([sign * (z >= z.max() - 1e-9) for z in values])
    response = fit.response[:, channel]
    weight, error = _last_weight(fit, [response * fit.true_input[channel], response * at_limit])
    return weight > _CLEAR * error


def _flattens(fit: Whittle, output: int) -> bool:
    """Whether the reading's slope against the model's output falls sharply in one of its tails."""
    modelled = product(fit.G, fit.true_input)[output, 0]
    whitening = fit.whitening[:, output]
    records = fit.spectra.to_time(modelled)
    # Where the model's output varies only by its own error, the reading does not follow it either.
    passed = np.abs(fit.G[output]) ** 2 * np.diag(fit.model.input_noise)[:, None]
    least = _BEYOND_NOISE * np.sqrt(np.median(passed.sum(0)))
    least = max(least, _LEAST_TAIL * np.concatenate(records).std())
    for sign in (-1, 1):
        for knee in np.quantile(sign * np.concatenate(records), 1 - np.array(_TAILS)):
            excesses = [(sign * z - knee).clip(0) for z in records]
            if np.median((tail := np.concatenate(excesses))[tail > 0]) <= least:
                continue
            beyond = sign * fit.spectra.to_frequency(excesses)
            weight, error = _last_weight(fit, [whitening * modelled, whitening * beyond])
            if weight < -max(_LOST_SLOPE, _CLEAR * error):
                return True
    return False


def _last_weight(fit: Whittle, regressors: list[np.ndarray]) -> tuple[float, float]:
    """Regress the residual on whitened signals `(m, F)`; return the last weight and its error."""
    rows = real_rows(fit.unexplained(np.array(regressors)))
    residual = real_rows(np.concatenate([fit.input_residual, fit.residual])[None])[0]
    inverse = np.linalg.pinv(rows @ rows.T)
    return float(inverse[-1] @ rows @ residual), float(np.sqrt(abs(inverse[-1, -1]) / 2))
