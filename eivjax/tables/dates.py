"""The dates of a table's rows: their order, and whether a discrete system can take them."""

import datetime
import sys
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from eivjax.continuous.stamps import SECOND, as_stamps, first_entry, is_calendar
from eivjax.model.arrays import is_date_text
from eivjax.model.columns import RowIndex
from eivjax.model.warning import warn

if TYPE_CHECKING:
    import pandas

REMEMBERED = 16  # stamps of a finished chunk; enough to tell business days from calendar days
_CALENDAR_LEVELS = {"year", "quarter", "month", "week", "day", "hour", "minute", "second"}
_STACKED = (
    "The index seems to hold several records stacked one after another ({sign}), but its rows are "
    "taken as one record, as they stand. Pass the records apart, or as a list of tables."
)


class Dates(NamedTuple):
    """The stamps of an index, in time order as far as they have one."""

    stamps: np.ndarray
    order: np.ndarray | None  # the caller's rows in time order; None if they came so
    index: RowIndex


def dated_index(index: RowIndex) -> RowIndex:
    """The index if it holds dates, or the level of a MultiIndex that does; else None."""
    return next((level for level in _levels(index) if is_calendar(level)), None)


def _levels(index: RowIndex) -> list[RowIndex]:
    levels = getattr(index, "nlevels", 1)
    if levels > 1:
        return [index.get_level_values(level) for level in range(levels)]
    return [] if index is None else [index]


def in_time_order(index: RowIndex) -> Dates:
    """Sort stamps. Those of stacked records stay put, and a missing one keeps its neighbours."""
    stamps = as_stamps("t", index)
    order = time_order(stamps)
    return Dates(stamps if order is None else np.take_along_axis(stamps, order, -1), order, index)


def time_order(stamps: np.ndarray) -> np.ndarray | None:
    """The rows in time order, `(..., T)`; None if they are in order, or have none."""
    if not stamps.ndim or not (stamps[..., 1:] < stamps[..., :-1]).any():
        return None
    rows = np.arange(stamps.shape[-1])
    if stamps.ndim > 1:
        return np.stack(
            [np.broadcast_to(_or(time_order(times), rows), times.shape) for times in stamps]
        )
    if len(known := stamps[np.isfinite(stamps)]) < len(stamps):
        return None if (known[1:] > known[:-1]).any() else rows[::-1]
    if _restarts(stamps):
        return None
    return np.argsort(stamps, kind="stable") if (stamps[1:] > stamps[:-1]).any() else rows[::-1]


def _or(order: np.ndarray | None, rows: np.ndarray) -> np.ndarray:
    return rows if order is None else order


def _restarts(stamps: np.ndarray) -> bool:
    """Whether time jumps back to run through the same stamps again."""
    turns = min((stamps[1:] < stamps[:-1]).sum(), (stamps[1:] > stamps[:-1]).sum())
    return bool(turns and len(stamps) - len(np.unique(stamps)) >= 2 * turns)


def is_stacked(index: RowIndex) -> bool:
    """Whether a MultiIndex counts records in one level and their rows in another."""
    levels = _levels(index)
    if len(levels) < 2:
        return False
    others = [level for level in levels if str(level.name).lower() not in _CALENDAR_LEVELS]
    if any(map(is_calendar, levels)):
        return any(level.nunique() > 1 for level in others if not is_calendar(level))
    return any(level is levels[-1] for level in others) and not levels[-1].is_unique


def warn_of_stacked_levels(index: RowIndex) -> None:
    """Warn that the levels of a MultiIndex are ignored."""
    warn(_STACKED.format(sign=f"it has the levels {list(index.names)}"))


def text_dates(index: RowIndex) -> str | None:
    """A message if the index holds dates that were left as text."""
    entry = next(filter(is_date_text, map(first_entry, _levels(index))), None)
    return entry and (
        f"The index holds dates as text, such as {entry!r}. Parse them, with parse_dates= when "
        "reading or with table.index = pandas.to_datetime(table.index)."
    )


def check_undated(index: RowIndex) -> None:
    """Warn if an index without dates suggests that its rows are not one record in order."""
    if message := text_dates(index):
        warn(
            f"{message} Until then the rows are taken as they stand, and their order is unchecked."
        )
    elif getattr(index, "nlevels", 0) == 1 and index.dtype.kind in ("f", "i", "u"):
        _check_numbers(index)


def _check_numbers(index: RowIndex) -> None:
    """Floats and named integers may well be the time. Other integers only count the rows."""
    may_be_time = index.dtype.kind == "f" or index.name is not None
    if not index.is_monotonic_increasing and _restarts(index.to_numpy(float, na_value=np.nan)):
        warn(_STACKED.format(sign="it starts again"))
    elif may_be_time and not index.is_monotonic_increasing:
        warn(
            "The index decreases, but holds no dates, so the rows are taken as they stand. If "
            "it is the time, sort the table with .sort_index(); if not, use .reset_index()."
        )
    elif may_be_time:
        steps = np.diff(index.to_numpy()).astype(float)
        if (odd := ~_are_usual(steps, _usual(steps))).any():
            warn(
                f"The index has a skipped or repeated step after {index[odd.argmax()]}, but a "
                "discrete system takes one step a row. If the index is the time, give each gap its "
                "rows of NaN and drop the duplicates; if not, use .reset_index()."
            )


def check_steps(dates: Dates, earlier: np.ndarray | None, dt: float | None) -> float | None:
    """Warn unless each row is one step after the last, and return that step in seconds.

    `earlier` holds the last stamps of the chunk that is resumed, and `dt` is the system's period.
    """
    stamps = dates.stamps
    if np.isnat(stamps).any():
        row = _or(dates.order, np.arange(len(stamps)))[np.isnat(stamps)].min()
        warn(
            f"Row {row} has no date, so the rows are taken "
            f"{'as they stand' if dates.order is None else 'from last to first'}, and their steps "
            "are unchecked. Drop the rows without a date, or fill it in."
        )
        return None
    steps = np.diff(stamps) / SECOND
    if (steps < 0).any():
        again = stamps[1:][steps < 0][0]
        hint = " If the clocks went back, give the index its time zone."
        warn(_STACKED.format(sign=f"it starts again at {_text(again)}") + hint)
        return None
    usual = _usual(steps)
    _check_own_steps(dates, steps, usual)
    if earlier is not None and earlier.dtype.kind == stamps.dtype.kind:
        _check_junction(dates, earlier, dt or usual)
        if not usual:
            usual = _usual(steps := np.diff(np.concatenate([earlier, stamps])) / SECOND)
    regular = steps[_are_usual(steps, usual)]
    if not len(regular):
        return None
    step = float(regular.mean())
    if dt and abs(step - dt) > 0.01 * dt + 2 * np.ptp(regular) / len(regular) ** 0.5:
        warn(
            f"The rows are {step:.6g} s apart, but the system has the sampling period dt = {dt:.6g}"
            ", which counts seconds. It takes one step a row all the same. Resample the data, or "
            "discretise the system with their step."
        )
    return step


def _usual(steps: np.ndarray) -> float | None:
    """The lower median of the steps forward."""
    forward = steps[steps > 0]
    middle = (len(forward) - 1) // 2
    return float(np.partition(forward, middle)[middle]) if len(forward) else None


def _are_usual(steps: np.ndarray, usual: float | None) -> np.ndarray:
    """Nearer to one step than to none or two: this admits jitter, months and summer time."""
    return np.abs(steps - (usual or 0)) < (usual or 0) / 2


def _check_own_steps(dates: Dates, steps: np.ndarray, usual: float | None) -> None:
    stamps, repeated = dates.stamps, steps == 0
    if repeated.any():
        warn(
            f"The index has repeated time stamps ({repeated.sum()}, the first at "
            f"{_text(stamps[1:][repeated][0])}), but a discrete system takes one step a row. Drop "
            "or average the duplicates; if several records are stacked in it, pass them apart."
        )
    odd = ~repeated & ~_are_usual(steps, usual)
    if odd.any() and not (_frequency(dates.index) or _follow_calendar(np.unique(stamps), dates)):
        first = odd.argmax()
        warn(
            f"The index has skipped or uneven time steps ({odd.sum()}; the first is "
            f"{steps[first]:.6g} s after {_text(stamps[first])}, where {usual:.6g} s is usual), "
            "but a discrete system takes one step a row. Give each gap its rows of NaN, as "
            ".asfreq() and .resample() do, or use a ContinuousStateSpace."
        )


def _check_junction(dates: Dates, earlier: np.ndarray, usual: float | None) -> None:
    """A resumed chunk must start one step after the last."""
    last, first = earlier[-1], dates.stamps[0]
    pause = (first - last) / SECOND
    usual = _usual(np.diff(earlier) / SECOND) or usual
    where = f"It starts at {_text(first)}, and the earlier rows ended at {_text(last)}."
    if pause <= 0:
        warn(
            f"This chunk overlaps the one that it resumes. {where} Its rows are taken as later "
            "ones all the same. Drop the rows that were used already."
        )
    elif usual and not _are_usual(pause, usual):
        frequency = _frequency(dates.index)
        joined = np.concatenate([earlier, dates.stamps[:16]])
        if frequency and frequency.name[:1] in "BbCc":  # business steps, perhaps with holidays
            before = dates.index.min() - abs(frequency.n) * frequency.base
            if as_stamps("t", [before])[0] == last:
                return
        if not _follow_calendar(joined, dates):
            warn(
                f"This chunk does not start one step of {usual:.6g} s after the one that it "
                f"resumes. {where} Fill the hole with rows of NaN, one for each skipped step."
            )


def _frequency(index: RowIndex) -> "pandas.offsets.BaseOffset | None":
    """The calendar step that a pandas index declares."""
    return None if hasattr(index, "to_timestamp") else getattr(index, "freq", None)


def _follow_calendar(stamps: np.ndarray, dates: Dates) -> bool:
    """Whether these are consecutive business days, or the business hours that pandas knows."""
    if stamps.dtype.kind != "M":
        return False
    entry = first_entry(dates.index)
    offset = isinstance(entry, datetime.datetime) and entry.utcoffset() or datetime.timedelta()
    anchor = as_stamps("t", [entry])[0]
    days = (stamps - anchor) / np.timedelta64(1, "D")
    if (np.abs(days - days.round()) < 0.1).all():
        local = (anchor + np.timedelta64(offset)).astype("M8[D]") + days.round().astype("m8[D]")
        return bool(
            np.is_busday(local).all() and (np.busday_count(local[:-1], local[1:]) == 1).all()
        )
    if (pandas := sys.modules.get("pandas")) is None:
        return False
    wall = pandas.DatetimeIndex(stamps, tz="UTC").tz_convert(getattr(entry, "tzinfo", None))
    wall = wall.tz_localize(None)
    if (
        (np.diff(stamps) < np.timedelta64(1, "h")).any()
        or wall.hour.min() < 9
        or wall.hour.max() > 16
    ):
        return False
    return bool((wall == pandas.date_range(wall[0], periods=len(wall), freq="bh")).all())


def _text(stamp: np.datetime64 | np.timedelta64) -> str:
    if isinstance(stamp, np.timedelta64):
        return f"{stamp / SECOND:.10g} s"
    return str(np.datetime_as_string(stamp, "auto"))
