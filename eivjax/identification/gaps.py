"""Complete records for the search, from records with gaps.

A long autoregression of all channels together knows nothing of the structure, so what it fills in
favours none. The final fit does not use these values: its likelihood is exact with gaps.
"""

from collections.abc import Sequence

import numpy as np
import scipy.linalg
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import binary_opening

from eivjax.identification import autoregression

MOST_SAMPLES = 30_000  # The search uses about this many samples at most.
_MOST_LAGS = 40  # of the autoregression that fills the gaps
_LONG_GAP, _SHORT_PIECE = 30, 60  # A record is cut at longer gaps, and shorter pieces are dropped.
_SPARSE = 0.55  # An output that is measured in a smaller share of the rows is sparse.
_ROUNDS = 40  # of drawing the gaps and fitting the autoregression


def pieces(records: Sequence[np.ndarray], inputs: int) -> list[np.ndarray]:
    """The stretches to search on: of very long records, those in which the inputs vary most."""
    parts = _between_long_gaps(records)
    if sum(map(len, parts)) <= MOST_SAMPLES:
        return parts
    parts = [each for z in parts for each in np.array_split(z, -(-4 * len(z) // MOST_SAMPLES))]
    parts = [z for z in parts if not np.isnan(z).all(0).any()]
    parts.sort(key=lambda z: -np.nanvar(z[:, :inputs], axis=0).prod())
    return parts[: np.searchsorted(np.cumsum([len(z) for z in parts]), MOST_SAMPLES) + 1]


def _between_long_gaps(records: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The records cut at their long gaps, unless little would be left of them."""
    cut, trimmed = [], []
    for record in records:
        missing = np.isnan(record)
        long = binary_opening(missing, np.ones((_LONG_GAP, 1))).any(1)
        edges = np.flatnonzero(np.diff(np.r_[True, long, True])).reshape(-1, 2)
        cut += [record[a:b] for a, b in edges if b - a >= min(_SHORT_PIECE, len(record))]
        if not missing.all(0).any():
            present = np.flatnonzero(~missing.all(1))
            trimmed.append(record[present[0] : present[-1] + 1])
    cut = [piece for piece in cut if not np.isnan(piece).all(0).any()]
    return cut if 4 * sum(map(len, cut)) >= sum(map(len, trimmed)) else trimmed


def is_sparse(records: Sequence[np.ndarray], inputs: int) -> bool:
    """Whether an output is measured too seldom for an autoregression to learn its neighbours."""
    return bool(np.isfinite(np.concatenate(records)[:, inputs:]).mean(0).min() < _SPARSE)


def filled(records: Sequence[np.ndarray], inputs: int) -> tuple[list[np.ndarray], float]:
    """Complete records, and the share of their likelihood that rests on measurements.

    Each gap is drawn from its distribution given the rest, with a fixed seed. Draws keep the
    spectrum of the noise, which means would flatten.
    """
    sparse = is_sparse(records, inputs)
    drawn = [record[:, :inputs] for record in records] if sparse else records
    measured = float(np.isfinite(np.concatenate(drawn)).mean(0).min())
    complete, lags = list(drawn), 0
    if measured < 1:
        complete, whitening = _imputed(drawn, [_interpolated(record) for record in drawn])
        lags = len(whitening) - 1
    if sparse:
        outputs = _regressed_outputs(complete, [record[:, inputs:] for record in records])
        complete = [np.hstack(pair) for pair in zip(complete, outputs, strict=True)]
    # An autoregression says little of the samples that it starts from.
    kept = [z[lags * np.isnan(raw[:lags]).any() :] for z, raw in zip(complete, drawn, strict=True)]
    # The residuals of a sparse output are aliased and heavy-tailed, so they count by half.
    return [z for z in kept if len(z) > 2], measured / (1 + sparse)


def _regressed_outputs(inputs: list[np.ndarray], outputs: list[np.ndarray]) -> list[np.ndarray]:
    """Sparse outputs as their regression on the inputs, plus each residual times its gap's length.

    That keeps the cross-spectrum with the inputs, and raises the noise by what the gaps have cost.
    """
    y, r = np.concatenate(outputs), inputs[0].shape[1]
    columns = []
    for column, seen in zip(y.T, np.isfinite(y.T), strict=True):
        lags = int(np.clip(seen.sum() // (4 * r), 2, 2 * _MOST_LAGS))
        padded = [np.pad(u, ((lags - 1 - lags // 8, lags // 8), (0, 0))) for u in inputs]
        rows = np.concatenate([sliding_window_view(u, lags, axis=0) for u in padded])
        rows = rows.reshape(len(y), -1)
        fitted = rows @ np.linalg.lstsq(rows[seen], column[seen], rcond=1e-6)[0]
        weight = 1 / seen.mean() / np.sqrt(max(1 - rows.shape[1] / seen.sum(), 0.5))
        columns.append(fitted + weight * np.where(seen, column - fitted, 0))
    return np.split(np.column_stack(columns), np.cumsum([len(u) for u in inputs])[:-1])


def _interpolated(record: np.ndarray) -> np.ndarray:
    time = np.arange(len(record))
    pairs = zip(record.T, ~np.isnan(record.T), strict=True)
    return np.column_stack([np.interp(time, time[seen], z[seen]) for z, seen in pairs])


def _imputed(
    records: Sequence[np.ndarray], complete: list[np.ndarray]
) -> tuple[list[np.ndarray], np.ndarray]:
    """Draw the gaps and fit the autoregression in turn, until that stops helping."""
    rng, history = np.random.default_rng(0), []
    whitening = _whitening(complete)
    look_back = max(1, round(20 * np.isnan(np.concatenate(records)).mean(0).max()))
    for _ in range(_ROUNDS):
        pairs = zip(complete, records, strict=True)
        complete = [_drawn(z, np.isnan(raw), whitening, rng) for z, raw in pairs]
        whitening = _whitening(complete)
        history.append(np.log(np.diag(whitening[0])).sum())
        if len(history) > look_back and abs(history[-1] - history[-1 - look_back]) < 0.01:
            break
    return complete, whitening


def _whitening(records: Sequence[np.ndarray]) -> np.ndarray:
    """The polynomial that turns the records into unit white noise, its order by Akaike's rule."""
    channels, lengths = records[0].shape[1], [len(record) for record in records]
    most = min(_MOST_LAGS, sum(lengths) // (10 * channels), max(lengths) // 5)
    products, count = autoregression.moments(records, most)
    present = autoregression.cholesky(np.roll(products, -channels, (0, 1)))[-channels:]
    unexplained = (present[:, channels * lags :] for lags in range(most + 1))
    misfits = np.array([np.linalg.slogdet(root @ root.T)[1] for root in unexplained])
    lags = np.argmin(count * misfits + 2 * channels**2 * np.arange(most + 1))
    size = channels * (lags + 1)
    polynomial, variances = autoregression.regress(products[:size, :size], channels)
    return polynomial / np.sqrt(variances)[:, None]


def _gradient(record: np.ndarray, whitening: np.ndarray) -> np.ndarray:
    """The gradient in each value of half the squared whitened record."""
    lags, slope = len(whitening) - 1, np.zeros_like(record)
    windows = [slice(lags - k, max(len(record), lags) - k) for k in range(lags + 1)]
    if len(record) > lags:
        residual = sum(record[window] @ W.T for window, W in zip(windows, whitening, strict=True))
        for window, W in zip(windows, whitening, strict=True):
            slope[window] += residual @ W
    return slope


def _hessian(
    whitening: np.ndarray, length: int, first: np.ndarray, second: np.ndarray
) -> np.ndarray:
    """The derivative of `_gradient`, for pairs of flat indices with `first <= second`."""
    lags, channels = len(whitening) - 1, whitening.shape[1]
    sums = np.zeros((lags + 2, lags + 2, channels, channels))  # by distance, over the lags below
    for distance in range(lags + 1):
        terms = whitening[distance:].swapaxes(1, 2) @ whitening[: lags + 1 - distance]
        sums[distance, distance + 1 :] = np.cumsum(terms, axis=0)
    time, i = np.divmod(first, channels)
    later, j = np.divmod(second, channels)
    distance = np.minimum(later - time, lags + 1)
    end = np.minimum(length - time, lags + 1)
    return sums[distance, end, i, j] - sums[distance, np.clip(lags - time, 0, end), i, j]


def _drawn(
    record: np.ndarray, missing: np.ndarray, whitening: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """New values in the gaps. Their joint precision is banded."""
    places = np.flatnonzero(missing)
    if not len(places):
        return record
    number = np.arange(len(places))
    reach = whitening.shape[0] * whitening.shape[1]
    width = (np.searchsorted(places, places + reach) - number).max()
    partners = places[np.minimum(number + np.arange(width)[:, None], len(places) - 1)]
    band = _hessian(whitening, len(record), places, partners)
    # The first samples have no equations of their own; give them the signal's unit variance.
    early = places < reach - whitening.shape[1]
    band[0] += early + 1e-12 * band[0]
    factor = scipy.linalg.cholesky_banded(band, lower=True), True
    perturbation = np.zeros(len(places) + width)
    for k, row in enumerate(factor[0] * rng.normal(size=len(places))):
        perturbation[k : k + len(places)] += row
    slope = _gradient(record, whitening)[missing] + early * record[missing]
    record = record.copy()
    record[missing] += scipy.linalg.cho_solve_banded(factor, perturbation[: len(places)] - slope)
    return record
