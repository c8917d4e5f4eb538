"""Time stamps as users hold them, to arrays of numbers, `datetime64` or `timedelta64`."""

import datetime
import sys
from typing import Any, TypeAlias, cast

import jax
import numpy as np

from eivjax.model.arrays import Numbers, as_numbers, concrete
from eivjax.model.columns import (
    TableLike,
    column_arrays,
    is_frame,
    is_pandas,
    is_table,
    is_time_column,
    wrapped,
)
from eivjax.numerics.backend import xp

# Numbers, dates, periods or durations: one, or many in any container. Some libraries are optional.
TimeStamps: TypeAlias = Any

SECOND = np.timedelta64(1, "s")


def as_stamps(name: str, value: TimeStamps) -> np.ndarray:
    """Convert without losing digits: the result is a NumPy array, or a tracer that acts as one."""
    if isinstance(text := first_entry(value), str):
        raise TypeError(
            f"{name} holds text, such as {str(text)!r}, but time stamps are numbers or dates. "
            "Parse it first, with pandas.to_datetime or, in polars, .str.to_datetime()."
        )
    if is_table(value) and not is_frame(value):
        value = _from_column(value)
    if not is_calendar(value):
        stamps = as_numbers(name, value)
        return cast(np.ndarray, stamps) if concrete(stamps) is None else np.asarray(stamps)
    if str(getattr(value, "dtype", "")).startswith("period"):
        value = value.to_timestamp()
    if getattr(getattr(value, "dtype", None), "tz", None):  # pandas with a time zone, to UTC
        value = value.tz_convert(None)
    if isinstance(value, list | tuple) and np.ndim(value[0]):
        return np.stack([as_stamps(name, row) for row in value])
    stamps = np.asarray(value)
    if stamps.dtype == object:
        stamps = np.array([_as_numpy_time(item) for item in stamps.flat]).reshape(stamps.shape)
    return stamps.astype(np.promote_types(stamps.dtype, f"{stamps.dtype.kind}8[s]"), copy=False)


def _from_column(column: TableLike) -> TimeStamps:
    """Dates stay dates, and whole numbers stay whole."""
    if is_pandas(column):
        if is_calendar(column):
            return column.array
        return column.to_numpy() if column.dtype.kind in "iu" and not column.hasnans else column
    series = wrapped(column)
    exact = is_time_column(series) or series.dtype.is_integer()
    return series.to_numpy() if exact else column_arrays(column)[0][1]


def first_entry(value: TimeStamps) -> TimeStamps:
    """The first stamp as a Python or NumPy object; None if there is none, or in a JAX array."""
    if is_table(value):
        if is_frame(value) or not len(value):
            return None
        return value.iloc[0] if is_pandas(value) else wrapped(value).head(1).to_list()[0]
    if isinstance(value, np.ndarray):
        return value.flat[0] if value.size else None
    if isinstance(value, jax.Array):
        return None
    if isinstance(value, list | tuple) or getattr(value, "ndim", None):
        return first_entry(value[0]) if len(value) else None
    return value


def is_calendar(value: TimeStamps) -> bool:
    """Whether these are dates, periods or durations, going by the type or by the first entry."""
    if (kind := getattr(getattr(value, "dtype", None), "kind", "O")) != "O":
        return kind in ("M", "m")
    if is_table(value) and not (is_pandas(value) or is_frame(value)):
        return is_time_column(wrapped(value))
    entry = first_entry(value)
    kinds = datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64
    return isinstance(entry, kinds) or hasattr(entry, "start_time")


def has_zone(value: object) -> bool:
    """Whether dates are instants, and not the readings of some clock."""
    return getattr(first_entry(value), "tzinfo", None) is not None


def _as_numpy_time(item: TimeStamps) -> np.datetime64 | np.timedelta64:
    if item is None or item is getattr(sys.modules.get("pandas"), "NA", None):
        return np.datetime64("NaT", "s")
    item = getattr(item, "start_time", item)  # of a period
    if hasattr(item, "to_numpy"):  # pandas keeps nanoseconds, and gives UTC
        return item.to_numpy()
    if isinstance(item, datetime.timedelta | np.timedelta64):
        return np.timedelta64(item)
    if getattr(item, "tzinfo", None) is not None:
        item = item.astimezone(datetime.UTC).replace(tzinfo=None)
    return np.datetime64(item)


def require_ordered(name: str, stamps: np.ndarray) -> None:
    """Raise unless the stamps are finite and never decrease along the last axis."""
    if not np.isfinite(stamps).all():
        raise ValueError(
            f"{name}[{_first(~np.isfinite(stamps))}] is missing or infinite, but every sample "
            "needs a time. Drop that sample; to pad a record, repeat its last time stamp."
        )
    backwards = np.zeros(stamps.shape, bool)
    backwards[..., 1:] = stamps[..., 1:] < stamps[..., :-1]
    if backwards.any():
        raise ValueError(
            f"{name} decreases at {name}[{_first(backwards)}], from "
            f"{stamps[..., :-1][backwards[..., 1:]][0]} to {stamps[backwards][0]}, but time "
            "stamps must not decrease. Sort the samples by time; if several records are stacked "
            "one after another, pass them apart."
        )


def _first(mask: np.ndarray) -> str:
    return ", ".join(map(str, np.argwhere(mask)[0]))


def elapsed(later: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """The time between stamps, subtracted before any rounding; dates count in seconds."""
    difference = later - earlier
    return difference / SECOND if difference.dtype.kind == "m" else difference


def resolution(stamps: Numbers) -> Numbers:
    """A bound on the gap between neighbouring representable stamps; zero for exact types."""
    if stamps.dtype.kind != "f":
        return np.zeros((*stamps.shape[:-1], 1))
    return np.finfo(stamps.dtype).eps * xp.abs(stamps).max(-1, keepdims=True)
