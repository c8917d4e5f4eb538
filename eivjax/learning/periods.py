"""The periods of the cycles in a signal, from the peaks of its periodogram."""

from collections.abc import Iterable, Sequence

import numpy as np
import scipy.fft
from scipy.ndimage import maximum_filter1d, median_filter
from scipy.optimize import minimize_scalar
from scipy.special import chdtri

_FINE = 8  # grid points for each frequency that a record resolves
_NEIGHBOURS = 16  # A peak is compared with this many resolved frequencies on each side.
_FEWEST_TURNS = 3  # A slower cycle cannot be told from a drift.
_SHORTEST = 100  # A shorter record cannot tell a spectral line from a broad resonance.
_FALSE_PEAK = 1e-6
WHOLE_PERIOD_DISCOUNT = 4.0  # the log-likelihood that a period of whole samples may cost


def peaks(signals: Sequence[np.ndarray], most: int) -> list[float]:
    """The periods of the clearest lines in the spectrum of one channel's records."""
    if (longest := max(map(len, signals))) < _SHORTEST:
        return []
    size = _FINE * scipy.fft.next_fast_len(longest, real=True)
    power = np.sum([np.abs(scipy.fft.rfft(z, size)) ** 2 for z in signals], axis=0)
    freedom = 2 * sum(map(len, signals)) / longest
    around = median_filter(power[::_FINE], 2 * _NEIGHBOURS + 1, mode="mirror")
    ratio = power / np.repeat(around, _FINE)[: len(power)]
    is_peak = power == maximum_filter1d(power, 2 * _FEWEST_TURNS * _FINE + 1)
    is_peak &= ratio > chdtri(freedom, _FALSE_PEAK) / chdtri(freedom, 0.5)
    is_peak[: _FEWEST_TURNS * _FINE] = is_peak[-_FINE:] = False
    places = np.flatnonzero(is_peak)
    places = places[np.argsort(-ratio[places])[:most]]
    before, at, after = power[places - 1], power[places], power[places + 1]
    return (size / (places + (before - after) / (2 * (before - 2 * at + after)))).tolist()


def is_near(period: float, known: Iterable[float], length: int) -> bool:
    """Whether a record of this length cannot tell a period from one of the known cycles."""
    return any(np.isfinite(other) and abs(1 / other - 1 / period) * length < 1 for other in known)


def refined(period: float, records: np.ndarray) -> float:
    """The period near this one that fits `(records, T)` best; a whole one if that fits too."""
    time, seen = np.arange(records.shape[1]), np.isfinite(records)

    def misfit(turns: float) -> float:
        angle = 2 * np.pi * turns * time / len(time)
        basis = np.column_stack(
            [np.cos(angle), np.sin(angle), np.ones(len(time)), time / len(time)]
        )
        pairs = ((basis[rows], z[rows]) for z, rows in zip(records, seen, strict=True))
        return sum(np.sum((z - X @ np.linalg.lstsq(X, z)[0]) ** 2) for X, z in pairs)

    turns = len(time) / period
    best = minimize_scalar(
        lambda change: misfit(turns + change), bounds=(-0.3, 0.3), options={"xatol": 1e-9}
    )
    whole = round(len(time) / (turns + best.x))
    loss = seen.sum() / 2 * np.log(misfit(len(time) / whole) / best.fun)
    return float(whole if loss < WHOLE_PERIOD_DISCOUNT else len(time) / (turns + best.x))
