"""Where to look for ramps and cycles, and what they cost in the search's criterion."""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy.special import chdtri

from eivjax.identification.spectra import waveforms
from eivjax.identification.structure import RAMP, Component
from eivjax.learning.periods import WHOLE_PERIOD_DISCOUNT, is_near, peaks

_MOST_LINES = 100  # A line is a sharp peak of a periodogram.
_FALSE_COMPONENT = 1e-3  # the chance of accepting a component that is only noise


def without(records: Sequence[np.ndarray], periods: Iterable[float]) -> list[np.ndarray]:
    """The records less each channel's least-squares fit of a level and these waveforms."""
    periods, cleaned = list(periods), []
    for z in records:
        basis = np.vstack([np.ones(len(z)), *(waveforms(period, len(z)) for period in periods)]).T
        cleaned.append(z - basis @ np.linalg.lstsq(basis, z)[0])
    return cleaned


def lines(records: Sequence[np.ndarray], given: Sequence[float]) -> dict[float, list[int]]:
    """The given periods and those that stand out, each with the channels in which it does."""
    plain, length = without(records, [RAMP]), max(map(len, records))
    channels: dict[float, list[int]] = {period: [] for period in given}
    for channel in range(plain[0].shape[1]):
        for period in peaks([z[:, channel] for z in plain], _MOST_LINES):
            channels.setdefault(nearest(period, channels, length), []).append(channel)
    return channels


def nearest(period: float, known: Iterable[float], length: int) -> float:
    """The first known period that is near this one, or else this one."""
    return next((other for other in known if is_near(period, [other], length)), period)


def is_harmonic(period: float, others: Iterable[float]) -> bool:
    """Whether it is a whole fraction of a longer cycle."""
    ratios = np.array([other / period for other in others if period < other < RAMP])
    return bool(np.any(np.abs(ratios - ratios.round()) < 1e-9))


def penalty(
    components: frozenset[Component], given: Sequence[float], records: int, length: int
) -> float:
    """The log-likelihood that these components must gain: more than chance would give them.

    The mean gain by chance, a half for each weight, is left out. `Whittle` allows for it.

    A period that had to be searched for costs the logarithm of the number of candidates, and
    more if it is no whole number.
    """
    weights = np.array([component.size * records for component in components])
    total = np.sum(chdtri(weights, _FALSE_COMPONENT) - weights) / 2
    periods = {component.period for component in components} - {RAMP}
    for period in periods - set(given):
        if not is_harmonic(period, periods):
            total += np.log(length) + WHOLE_PERIOD_DISCOUNT * (period != round(period))
    return float(total)
