"""What a signal says of its own values, with no model; and stretches of rows."""

from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np

from eivjax.sensors.arrays import Numbers

_MEDIAN, _NINTH_DECILE = 0.6745, 1.6449  # of the size of a standard normal number
_WILD = 12  # standard deviations of the whole signal


class Screening(NamedTuple):
    """Each value of some signals, `(T, k)`, beside the others of its channel."""

    expected: Numbers  # the median of the two values on each side; NaN if they are missing
    spread: Numbers  # (k,), the usual distance from that
    oddness: Numbers  # the squared distance in those units; zero if there is none
    wild: Numbers  # whether it lies far outside the range of its channel


def screen(signals: Numbers, xp: ModuleType) -> Screening:
    """Compare each value with its neighbours, and with its whole channel."""
    finite = xp.where(xp.isfinite(signals), signals, np.nan)
    beyond = xp.full((2, signals.shape[1]), np.nan, signals.dtype)
    rows = xp.concatenate([beyond, finite, beyond])
    expected = _median(xp.stack([rows[k : k + len(signals)] for k in (0, 1, 3, 4)]), xp)
    distance, deviation = xp.abs(finite - expected), xp.abs(finite - _median(finite, xp))
    spread = spread_of(distance, xp)
    expected = xp.where(xp.isfinite(spread), expected, np.nan)
    wild = xp.isinf(signals) | (deviation > _WILD * spread_of(deviation, xp))
    return Screening(expected, spread, xp.nan_to_num((distance / spread) ** 2), wild)


def spread_of(sizes: Numbers, xp: ModuleType) -> Numbers:
    """Each column's standard deviation, from sizes of which some are wild. Infinite with none.

    Zeros and NaN do not count. The decile is for signals that are mostly next to nothing.
    """
    ordered, count = xp.sort(xp.nan_to_num(sizes), 0), (sizes > 0).sum(0)
    median, decile = (
        xp.take_along_axis(ordered, (len(sizes) - 1 - count // parts)[None], 0)[0]
        for parts in (2, 10)
    )
    return xp.where(count > 0, xp.maximum(median / _MEDIAN, decile / _NINTH_DECILE / 4), np.inf)


def _median(values: Numbers, xp: ModuleType) -> Numbers:
    """Along the first axis, of those that are not NaN; NaN, with no warning, if all are."""
    ordered, count = xp.sort(values, 0), (~xp.isnan(values)).sum(0)[None]
    low, high = (xp.take_along_axis(ordered, k // 2, 0)[0] for k in (abs(count - 1), count))
    return low / 2 + high / 2


class Stretches(NamedTuple):
    """The rows of a record, cut into runs."""

    number: Numbers  # (T,), of each row's run, counted from 0

    @classmethod
    def of(cls, high: Numbers, present: Numbers, xp: ModuleType) -> "Stretches":
        """Cut at every row that is `present`, and neither `high` nor next to one that is."""
        around = xp.concatenate([high[:1], high, high[-1:]])
        cuts = present & ~(around[:-2] | high | around[2:]) | (np.arange(len(high)) == 0)
        return cls(xp.cumsum(cuts) - 1)

    def maximum(self, values: Numbers, xp: ModuleType) -> Numbers:
        """For each row of `values`, the largest entry of its run, `(T, 1)`."""
        rows = values.max(1)
        runs: Numbers
        if xp is np:
            runs = np.maximum.reduceat(rows, np.flatnonzero(np.diff(self.number, prepend=-1)))
        else:
            runs = jax.ops.segment_max(rows, self.number, len(rows), indices_are_sorted=True)
        return runs[self.number, None]

    def holding(self, flags: Numbers, xp: ModuleType) -> Numbers:
        """For each row, whether its run holds any of the flags, `(T, 1)`."""
        return self.maximum(flags.astype(np.int32), xp) > 0

    def largest(self, values: Numbers, xp: ModuleType) -> Numbers:
        """Mark the largest entry of each run; the last, if several are equal."""
        index = xp.arange(values.size).reshape(values.shape)
        return index == self.maximum(xp.where(values == self.maximum(values, xp), index, -1), xp)
