"""Find the outliers of records for which there is no model yet.

A regression of the outputs on their own past and on the inputs stands in for the model. It is
fitted to the values that are kept, and the search of the estimators then says which to keep.
"""

from collections.abc import Sequence

import jax
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from eivjax.estimation.program import Options, Problem
from eivjax.identification.dead_times import guess
from eivjax.identification.spectra import Spectra
from eivjax.model.noise import Gaussian, Noise
from eivjax.model.systems import StateSpace
from eivjax.model.warning import warn
from eivjax.sensors.outliers import find_outliers
from eivjax.sensors.screening import gross_errors, repeats, spread_of

_MOST_ROUNDS = 6
_BORDERLINE = 500  # The rounds end once at most one decision in so many has changed.
_LAGS = 8, 4, 2, 1  # The regression takes the first for which there are enough complete rows.
_EARLY = 2  # The regression starts this many lags before the guess of a dead time.
_ROWS_A_COEFFICIENT = 8
_TRIMMED = 4  # A row whose residual exceeds this many standard deviations is left out.
_RESOLUTION = 1e-4  # of a channel's spread; smaller errors are never outliers


def outliers_of(
    records: Sequence[np.ndarray], inputs: int, suspect: np.ndarray
) -> list[np.ndarray]:
    """Which values of each record `(T, r + m)` are bad. Only `suspect` channels can have any."""
    signals = _stacked(records, np.zeros(len(suspect), int))
    with np.errstate(all="ignore"):
        kept = np.where(gross_errors(signals) & suspect, np.nan, signals)
        centre = np.nanmedian(kept, 1, keepdims=True)
        scale = np.nanstd(kept - centre, (0, 1))
        signals, kept = ((z - centre) / np.where(scale > 0, scale, 1) for z in (signals, kept))
        # Each input is delayed by its dead time, so that a few lags reach its effect.
        dead_times = guess(Spectra(list(np.nan_to_num(kept)), inputs)).min(0)
        late = np.r_[np.maximum(dead_times - _EARLY, 0), np.zeros(len(suspect) - inputs, int)]
        signals, first = _stacked(list(signals), late), late.max()
        rejected = np.asarray(gross_errors(signals)) & suspect
        # The outputs before `first` answer to inputs that were not logged.
        rejected[:, first:] = _in_rounds(signals[:, first:], rejected[:, first:], inputs, suspect)
    return [
        np.column_stack(
            [column[k : k + len(record)] for column, k in zip(mask.T, late, strict=True)]
        )
        for mask, record in zip(rejected, records, strict=True)
    ]


def _stacked(records: Sequence[np.ndarray], late: np.ndarray) -> np.ndarray:
    """One array `(records, T, r + m)`, padded with NaN, in which each channel is so much later."""
    signals = np.full((len(records), max(map(len, records)) + late.max(), len(late)), np.nan)
    for padded, record in zip(signals, records, strict=True):
        for channel, k in enumerate(late):
            padded[k : k + len(record), channel] = record[:, channel]
    return signals


def _in_rounds(
    signals: np.ndarray, rejected: np.ndarray, inputs: int, suspect: np.ndarray
) -> np.ndarray:
    """Fit the regression and reject in turn, until the rejections repeat."""
    for _ in range(_MOST_ROUNDS):
        problem = _regression_model(signals, rejected, inputs, suspect)
        if problem is None:
            return rejected
        with jax.enable_x64(True):
            found = np.delete(find_outliers(problem, Options("smooth")), inputs, -1) & suspect
        changed, rejected = (found != rejected).sum(), found
        if changed <= rejected.size // _BORDERLINE:
            return rejected
    warn(
        f"robust=True stopped its search for outliers after {_MOST_ROUNDS} rounds, and the last "
        f"one still changed {changed} decisions. Set the values that are bad to NaN."
    )
    return rejected


def _regression_model(
    signals: np.ndarray, rejected: np.ndarray, r: int, suspect: np.ndarray
) -> Problem | None:
    """The regression in observer form, with a last input of ones; None if the gaps forbid one."""
    if (windows := _complete_windows(signals, rejected, r)) is None:
        return None
    now, past = windows[:, 0], windows[:, 1:]
    count, lags, width = past.shape
    columns = np.hstack([now[:, :r], np.ones((count, 1)), past.reshape(count, -1)])
    weights, cov = _trimmed_regression(columns, now[:, r:])
    m = width - r
    D = weights[: r + 1].T
    of_past = weights[r + 1 :].reshape(lags, width, -1)
    from_u, from_y = np.split(of_past.mT.reshape(-1, width), [r], 1)
    C = np.eye(m, lags * m)
    A = np.eye(lags * m, k=m) + from_y @ C
    B = np.pad(from_u, ((0, 0), (0, 1))) + from_y @ D
    system = StateSpace.unchecked(A=A, B=B, C=C, D=D, G=from_y, H=np.eye(m))
    of_u = np.append(suspect[:r], False) * _RESOLUTION**2
    of_y = np.full(m, _RESOLUTION**2)
    noise = Noise.unchecked(input=of_u, output=of_y, disturbance=cov)
    # A record starts in a state like any other. With no prior its first outputs would go unchecked.
    states = np.hstack([np.tensordot(past[:, : lags - k], of_past[k:], 2) for k in range(lags)])
    start = Gaussian.unchecked(mean=states.mean(0), cov=np.atleast_2d(np.cov(states.T)))
    u = np.pad(signals[..., :r], ((0, 0), (0, 0), (0, 1)), constant_values=1)
    return Problem(system, noise, start, state=None, u=u, y=signals[..., r:], timeline=None)  # type: ignore[arg-type]


def _complete_windows(signals: np.ndarray, rejected: np.ndarray, r: int) -> np.ndarray | None:
    """`(windows, lags + 1, r + m)`, the newest first, with as many lags as the gaps allow."""
    kept = np.where(rejected, np.nan, signals)
    is_stuck = np.all(repeats(signals)[..., r:], -1)
    for lags in (lags for lags in _LAGS if lags < signals.shape[1]):
        windows = sliding_window_view(kept, lags + 1, axis=1)[..., ::-1].mT
        windows = windows[np.isfinite(windows).all((-2, -1)) & ~is_stuck[:, lags:]]
        if len(windows) >= _ROWS_A_COEFFICIENT * signals.shape[-1] * (lags + 1):
            return windows
    return None


def _trimmed_regression(columns: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weights and the residuals' covariance, without the rows that fit worst."""
    used = np.ones(len(columns), bool)
    for _ in range(10):
        weights = np.linalg.lstsq(columns[used], targets[used], rcond=1e-8)[0]
        residuals = targets - columns @ weights
        used = (abs(residuals) <= _TRIMMED * spread_of(abs(residuals))).all(1)
    return weights, residuals[used].T @ residuals[used] / used.sum()
