"""Find the outliers of records for which there is no model yet.

A regression of the outputs on their own past and on the inputs stands in for the model. It is
fitted to the values that are kept, and the search of the estimators then says which to keep.
"""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from eivjax.estimation.program import Options, Problem
from eivjax.model.noise import Noise
from eivjax.model.systems import StateSpace
from eivjax.model.warning import warn
from eivjax.sensors.outliers import find_outliers
from eivjax.sensors.screening import gross_errors, repeats, spread_of

_MOST_ROUNDS = 6
_BORDERLINE = 500  # one value in so many may change sides for ever
_LAGS = 8, 4, 2, 1  # the first for which there are enough complete rows
_ROWS_A_COEFFICIENT = 8
_TRIMMED = 4  # standard deviations
_RESOLUTION = 1e-4  # of a channel's spread; smaller errors are never outliers


def unmodelled_outliers(
    records: Sequence[np.ndarray], inputs: int, suspect: np.ndarray
) -> list[np.ndarray]:
    """Which values of each record `(T, r + m)` are bad. Only `suspect` channels can have any."""
    signals = np.full((len(records), max(map(len, records)), len(suspect)), np.nan)
    for padded, record in zip(signals, records, strict=True):
        padded[: len(record)] = record
    with np.errstate(all="ignore"):
        rejected = np.asarray(gross_errors(signals)) & suspect
        kept = np.where(rejected, np.nan, signals)
        centre = np.nanmedian(kept, 1, keepdims=True)
        scale = np.nanstd(kept - centre, (0, 1))
        signals = (signals - centre) / np.where(scale > 0, scale, 1)
        for _ in range(_MOST_ROUNDS):
            problem = _regression_model(signals, rejected, inputs, suspect)
            if problem is None:
                break
            found = np.delete(find_outliers(problem, Options("smooth")), inputs, -1) & suspect
            changed, rejected = (found != rejected).sum(), found
            if changed <= rejected.size // _BORDERLINE:
                break
        else:
            warn(
                f"robust=True stopped its search for outliers after {_MOST_ROUNDS} rounds, and the "
                f"last one still changed {changed} decisions. Set the values that are bad to NaN."
            )
    return [mask[: len(record)] for mask, record in zip(rejected, records, strict=True)]


def _regression_model(
    signals: np.ndarray, rejected: np.ndarray, r: int, suspect: np.ndarray
) -> Problem | None:
    """The regression in observer form, with a last input of ones; None if the gaps forbid one."""
    width = signals.shape[-1]
    kept, m = np.where(rejected, np.nan, signals), width - r
    for lags in (lags for lags in _LAGS if lags < signals.shape[1]):
        windows = sliding_window_view(kept, lags + 1, axis=1)[..., ::-1].mT
        changing = ~repeats(signals)[:, lags:, r:].all(-1)
        rows = windows[np.isfinite(windows).all((-2, -1)) & changing]
        if len(rows) >= _ROWS_A_COEFFICIENT * width * (lags + 1):
            break
    else:
        return None
    ones = np.ones((len(rows), 1))
    columns = np.hstack([rows[:, 0, :r], ones, rows[:, 1:].reshape(len(rows), -1)])
    weights, cov = _trimmed_regression(columns, rows[:, 0, r:])
    D, past = weights[: r + 1].T, weights[r + 1 :].reshape(lags, width, m).mT.reshape(-1, width)
    from_u, from_y = np.pad(past[:, :r], ((0, 0), (0, 1))), past[:, r:]
    C = np.eye(m, lags * m)
    A = np.eye(lags * m, k=m) + from_y @ C
    system = StateSpace.unchecked(A=A, B=from_u + from_y @ D, C=C, D=D, G=from_y, H=np.eye(m))
    variances = np.append(suspect[:r], False) * _RESOLUTION**2, np.full(m, _RESOLUTION**2)
    noise = Noise.unchecked(input=variances[0], output=variances[1], disturbance=cov)
    u = np.pad(signals[..., :r], ((0, 0), (0, 0), (0, 1)), constant_values=1)
    return Problem._make((system, noise, None, None, u, signals[..., r:], None))


def _trimmed_regression(columns: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weights and the residuals' covariance, without the rows that fit worst."""
    used = np.ones(len(columns), bool)
    for _ in range(10):
        weights = np.linalg.lstsq(columns[used], targets[used], rcond=1e-8)[0]
        residuals = targets - columns @ weights
        used = (abs(residuals) <= _TRIMMED * spread_of(abs(residuals))).all(1)
    return weights, residuals[used].T @ residuals[used] / used.sum()
