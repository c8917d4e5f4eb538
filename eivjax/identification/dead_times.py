"""Guesses of the dead time of each path, from cross-correlations.

One Fourier transform gives the correlation at every lag, so a long dead time costs no more than a
short one.
"""

from collections.abc import Iterator

import numpy as np

from eivjax.identification import autoregression
from eivjax.identification.spectra import Spectra
from eivjax.identification.stacks import adjoint, product
from eivjax.identification.whittle import Whittle

_WHITENING_LAGS = 10  # the order of the autoregression that whitens each signal
_ALWAYS_SEARCHED = 60  # Dead times up to this are looked for in a short record too.
_CLEAR = 12.0  # a chi-square statistic, beyond the largest that chance gives among the lags
_NEAR = 2  # samples; an input's paths that are this close start with one dead time


def longest(data: Spectra) -> int:
    """The longest dead time that is looked for."""
    return max(data.longest // 8, min(_ALWAYS_SEARCHED, data.longest // 3 - 1))


def guess(data: Spectra) -> np.ndarray:
    """`(m, r)`: a dead time for each path. One that does not show gets that of its input."""
    found = onsets(data)
    earliest = np.where(found < 0, found.max(0), found).min(0).clip(0)
    return np.where(found > earliest + _NEAR, found, earliest)


def onsets(data: Spectra) -> np.ndarray:
    """The first lag at which each whitened input shows in each whitened output, or -1."""
    lags = max(1, min(_WHITENING_LAGS, data.longest // 8, len(data.z) // (10 * len(data.u))))
    whitening = _whitening(data, data.u, lags)
    # Each input less what the others explain of it. That is white noise filtered backwards in time.
    weighted_inputs = product(adjoint(whitening), product(whitening, data.u))
    inputs = np.concatenate([_whitening(data, z[None], lags).conj() * z for z in weighted_inputs])
    outputs = np.concatenate([_whitening(data, z[None], lags) * z for z in data.y])
    return _first_clear_lags(data, outputs, inputs)


def jumps(fit: Whittle) -> Iterator[tuple[int, int, int]]:
    """The changes of a path's shift that the residuals suggest, as `(output, input, change)`."""
    data, shifts = fit.spectra, fit.model.structure.dynamics.shifts
    missed = _first_clear_lags(data, fit.residual, fit.input_residual)
    for i, j in np.ndindex(shifts.shape):
        path = fit.whitening[:, i] * fit.G[i, j] * fit.true_input[j]
        changes = np.arange(longest(data) + 1) - shifts[i, j]
        match = data.lag_sums(((fit.residual[:, 0] + path) * path.conj()).sum(0), changes)
        yield i, j, int(changes[match.argmax()])
        if missed[i, j] >= 0:
            yield i, j, int(max(missed[i, j] - 1, 0) - shifts[i, j])


def _whitening(data: Spectra, signals: np.ndarray, lags: int) -> np.ndarray:
    polynomial, variances = autoregression.yule_walker(data.covariances(signals, signals, lags + 1))
    return data.polynomial(polynomial / np.sqrt(variances)[:, None])


def _first_clear_lags(data: Spectra, outputs: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """The first lag at which each pair is clearly correlated, or -1 if there is none."""
    cross, lags = outputs * adjoint(inputs), np.arange(longest(data) + 1)
    powers = np.outer(*(np.mean(np.abs(z[:, 0]) ** 2, -1) for z in (outputs, inputs)))
    evidence = 2 * data.lag_sums(cross, lags) ** 2 / (len(data.z) * powers[..., None])
    least = np.maximum(evidence.max(-1, keepdims=True) / 4, _CLEAR + 2 * np.log(len(lags)))
    is_clear = evidence > least
    return np.where(is_clear.any(-1), is_clear.argmax(-1), -1)
