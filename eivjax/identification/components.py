"""Where to look for ramps and cycles, and what they cost in the search's criterion."""

from collections.abc import Iterable, Sequence

import numpy as np
import scipy.fft
from scipy.ndimage import maximum_filter1d, median_filter
from scipy.special import chdtri

from eivjax.identification.model import RAMP, Component
from eivjax.identification.spectra import waveforms

_FINE = 8  # grid points for each frequency that a record resolves
_NEIGHBOURS = 16  # a peak is compared with so many resolved frequencies on each side
_FEWEST_TURNS = 3  # a slower cycle cannot be told from a drift
_SHORTEST = 100  # a shorter record resolves too few frequencies to tell a line from a hump
_MOST_LINES = 100
_FALSE_PEAK, _FALSE_COMPONENT = 1e-6, 1e-3
_WHOLE_PERIOD_DISCOUNT = 4.0  # in log-likelihood


def without(records: Sequence[np.ndarray], periods: Iterable[float]) -> list[np.ndarray]:
    """The records less each channel's least-squares fit of a level and these waveforms."""
    periods, cleaned = list(periods), []
    for z in records:
        basis = np.vstack([np.ones(len(z)), *(waveforms(period, len(z)) for period in periods)]).T
        cleaned.append(z - basis @ np.linalg.lstsq(basis, z)[0])
    return cleaned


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


def lines(records: Sequence[np.ndarray], given: Sequence[float]) -> dict[float, list[int]]:
    """The given periods and those that stand out, each with the channels in which it does."""
    plain, length = without(records, [RAMP]), max(map(len, records))
    channels: dict[float, list[int]] = {period: [] for period in given}
    for channel in range(plain[0].shape[1]):
        for period in peaks([z[:, channel] for z in plain], _MOST_LINES):
            channels.setdefault(nearest(period, channels, length), []).append(channel)
    return channels


def is_near(period: float, known: Iterable[float], length: int) -> bool:
    """Whether a record of this length cannot tell a period from one of the known cycles."""
    return any(own != RAMP and abs(1 / own - 1 / period) * length < 1 for own in known)


def nearest(period: float, known: Iterable[float], length: int) -> float:
    """The first known period that is near this one, or else this one."""
    return next((own for own in known if is_near(period, [own], length)), period)


def is_harmonic(period: float, others: Iterable[float]) -> bool:
    """Whether it is a whole fraction of a longer cycle."""
    ratios = np.array([other / period for other in others if period < other < RAMP])
    return bool(np.any(np.abs(ratios - ratios.round()) < 1e-9))


def price(
    components: frozenset[Component], given: Sequence[float], records: int, length: int
) -> float:
    """In log-likelihood: more than chance would gain, apart from the half for each weight.

    A period that had to be searched for costs the logarithm of the number of candidates.
    """
    weights = np.array([component.size * records for component in components])
    total = np.sum(chdtri(weights, _FALSE_COMPONENT) - weights) / 2
    periods = {component.period for component in components} - {RAMP}
    for period in periods - set(given):
        if not is_harmonic(period, periods):
            total += np.log(length) - _WHOLE_PERIOD_DISCOUNT * (period == round(period))
    return float(total)
