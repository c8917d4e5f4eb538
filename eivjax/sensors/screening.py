"""What a signal says of its own values, with no model. A fit needs that before it has one."""

import numpy as np

from eivjax.sensors.arrays import Numbers, array_module

_MEDIAN, _NINTH_DECILE = 0.6745, 1.6449  # of the size of a standard normal number
_GROSS = 12  # standard deviations of the whole signal


def gross_errors(signals: Numbers) -> Numbers:
    """The values of `(..., T, k)` that lie far outside the range of their channel.

    A run of one value counts once towards that range, so that a fill value cannot become the norm.
    """
    xp = array_module(signals)
    signals = xp.moveaxis(signals, -2, 0)
    stuck = xp.moveaxis(repeats(xp.moveaxis(signals, 0, -2)), -2, 0)
    counted = xp.where(xp.isfinite(signals) & ~stuck, signals, np.nan)
    centre = _median(counted)
    return xp.moveaxis(abs(signals - centre) > _GROSS * spread_of(abs(counted - centre)), 0, -2)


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
    """Along the first axis, of those that are not NaN; NaN, with no warning, if all are."""
    xp = array_module(values)
    ordered, count = xp.sort(values, 0), (~xp.isnan(values)).sum(0)[None]
    low, high = (xp.take_along_axis(ordered, k // 2, 0)[0] for k in (abs(count - 1), count))
    return low / 2 + high / 2
