"""The index of a forecast's rows, which continues that of the record."""

import sys
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from eivjax.continuous.stamps import as_stamps, is_calendar
from eivjax.model.columns import as_pandas_index, is_table
from eivjax.tables.dates import dated_index

if TYPE_CHECKING:
    import pandas

Index: TypeAlias = "pandas.Index | np.ndarray"

_LATEST = 64  # stamps, from which a calendar's rule is inferred


def continued(index: Index, count: int) -> "Index | None":
    """The next entries of an index, by its own calendar or else its usual step.

    The result is None if the index holds neither dates nor numbers, or has no step.
    """
    if (dated := dated_index(index)) is not None:
        index = dated
    elif getattr(index, "nlevels", 1) > 1 or index.dtype.kind not in "iuf":
        return None
    if is_table(index):  # a column of polars or Arrow
        index = as_pandas_index(index) if _has_pandas() else as_stamps("t", index)
    if isinstance(index, np.ndarray):
        return _by_usual_step(np.unique(index[np.isfinite(index)]), count)
    pandas = sys.modules["pandas"]
    if index.dtype == object:  # Python's own dates
        index = pandas.DatetimeIndex(index)
    latest = index.dropna().unique().sort_values()[-_LATEST:]
    if isinstance(latest, pandas.PeriodIndex) and len(latest) == 1:
        return pandas.period_range(latest[0], periods=count + 1, name=index.name)[1:]
    if isinstance(latest, pandas.DatetimeIndex):
        rule = latest.freq or pandas.DatetimeIndex(latest, freq="infer").freq
        if rule:
            return pandas.date_range(latest[-1], periods=count + 1, freq=rule, name=index.name)[1:]
    if isinstance(latest, pandas.PeriodIndex):
        ordinals = _by_usual_step(latest.asi8, count)
        return pandas.PeriodIndex.from_ordinals(ordinals, freq=latest.freq, name=index.name)
    if not is_calendar(latest):
        following = _by_usual_step(latest.to_numpy(), count)
        return None if following is None else pandas.Index(following, name=index.name)
    stamps = as_stamps("t", latest)
    following = _by_usual_step(stamps, count)
    if following is None:
        return None
    return (latest[-1] + pandas.TimedeltaIndex(following - stamps[-1])).rename(index.name)


def _by_usual_step(stamps: np.ndarray, count: int) -> np.ndarray | None:
    if len(stamps) < 2:
        return stamps[-1] + np.arange(1, count + 1) if stamps.dtype.kind in "iu" else None
    steps = np.sort(np.diff(stamps))
    return stamps[-1] + steps[(len(steps) - 1) // 2] * np.arange(1, count + 1)


def _has_pandas() -> bool:
    try:
        import pandas  # noqa: F401
    except ImportError:
        return False
    return True
