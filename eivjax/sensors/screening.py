"""Robust statistics of a signal alone, for use before there is a model to check it against."""

from typing import NamedTuple

import numpy as np

from eivjax.sensors.arrays import Numbers, array_module

_MEDIAN, _NINTH_DECILE = 0.6745, 1.6449  # of the size of a standard normal number
_GROSS = 12  # A gross error is this many of the signal's standard deviations from its median.


class UsualRange(NamedTuple):
    """Robust statistics of each channel, `(..., k)`. A size is infinite if it is unknown."""

    centre: Numbers  # the median
    spread: Numbers  # the standard deviation
    change: Numbers  # the standard deviation of the change between two samples


def usual_range(signals: Numbers) -> UsualRange:
    """The statistics of signals `(..., T, k)`, of which some values may be bad or missing.

    A run of one value counts once, so that a fill value cannot become the norm.
    """
    xp = array_module(signals)
    counted = xp.where(xp.isfinite(signals) & ~repeats(signals), signals, np.nan)
    counted = xp.moveaxis(counted, -2, 0)
    centre = _median(counted)
    changes = xp.diff(counted, axis=0, prepend=counted[:1])
    return UsualRange(centre, spread_of(abs(counted - centre)), spread_of(abs(changes)))


def gross_errors(signals: Numbers) -> Numbers:
    """Which values of `(..., T, k)` lie far outside the usual range of their channel."""
    xp, usual = array_module(signals), usual_range(signals)
    return xp.abs(signals - usual.centre[..., None, :]) > _GROSS * usual.spread[..., None, :]


def repeats(signals: Numbers) -> Numbers:
    """Which values of `(..., T, k)` equal the one before."""
    before = array_module(signals).roll(signals, 1, -2)
    return (signals == before) & (np.arange(signals.shape[-2]) > 0)[:, None]


def spread_of(sizes: Numbers) -> Numbers:
    """The standard deviation along the first axis, from sizes of which some are outliers.

    Zeros and NaN do not count, and with nothing else the result is infinite. The decile is for
    signals that are nearly zero most of the time.
    """
    xp = array_module(sizes)
    ordered, count = xp.sort(xp.nan_to_num(sizes), 0), (sizes > 0).sum(0)
    median, decile = (
        xp.take_along_axis(ordered, (len(sizes) - 1 - count // parts)[None], 0)[0]
        for parts in (2, 10)
    )
    return xp.where(count > 0, xp.maximum(median / _MEDIAN, decile / _NINTH_DECILE / 4), np.inf)


def _median(values: Numbers) -> Numbers:
    """The median along the first axis without NaN. Unlike `nanmedian`, it never warns."""
    xp = array_module(values)
    ordered, count = xp.sort(values, 0), (~xp.isnan(values)).sum(0)[None]
    low, high = (xp.take_along_axis(ordered, k // 2, 0)[0] for k in (abs(count - 1), count))
    return low / 2 + high / 2
