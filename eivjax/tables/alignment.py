"""Several sensors on the union of their time stamps."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from eivjax.continuous.stamps import (
    TimeStamps,
    as_stamps,
    elapsed,
    first_entry,
    has_zone,
    require_ordered,
)
from eivjax.model.arrays import NumbersLike, as_numbers, concrete
from eivjax.model.checks import require_choice
from eivjax.model.columns import (
    RowIndex,
    TableLike,
    collected,
    index_of,
    is_pandas,
    is_table,
    is_time_column,
    names_of,
    stable_narwhals,
    wrapped,
)
from eivjax.tables import dates
from eivjax.tables.rows import take_rows

Stamped: TypeAlias = TableLike  # a table with a time, or a pair (time stamps, values)

_DATE_ROUNDING = 1e-6  # seconds; dates that passed through float64 or datetime have lost this much


def align(*signals: Stamped, hold: Sequence[str | None] | None = None) -> tuple[NumbersLike, ...]:
    """Put signals on the union of their time stamps, with NaN where one was not measured.

    Stamps of different signals count as one if they differ only by rounding: that of their own
    floating-point type, or a microsecond for dates. The stamps of one signal are never merged, and
    one that repeats gets a row for each measurement. Tables and dates may come in any order.

    NaN in an input means that nothing is known of it there, so it can explain whatever the outputs
    do next. If an input is known to stay put or to vary slowly between its own samples, fill it in
    with `hold`. The estimators treat each filled value as a measurement with its own noise.

    Args:
        *signals: Each a pair `(t, values)` with `values` of shape `(T,)` or `(T, channels)`, a
            pandas Series or DataFrame whose index is the time, or a polars or Arrow table with one
            column of dates.
        hold: For each signal, None to leave NaN, `"zero"` to hold its last sample, or `"first"` to
            interpolate linearly. Nothing is filled in before its first or after its last sample.

    Returns:
        The time stamps, for `t=`, in time order, and then each signal on them: a table if it was
        one, else NumPy.

    Example:
        >>> import eivjax as eiv
        >>> t, u, y = eiv.align(([0, 2, 4], [1, 3, 5]), ([1, 4], [7, 8]), hold=["first", None])
        >>> print(t, u, y)
        [0 1 2 4] [1. 2. 3. 5.] [nan  7. nan  8.]
    """
    holds = [None] * len(signals) if hold is None else hold
    if not signals or isinstance(holds, str) or len(holds) != len(signals):
        raise ValueError(
            f"align got {len(signals)} signals and hold={hold!r}, but needs at least one signal, "
            "and one entry of hold for each, such as hold=['zero', None]."
        )
    signals = tuple(map(collected, signals))
    pairs = [_as_pair(f"signals[{i}]", signal) for i, signal in enumerate(signals)]
    _require_one_kind(signals, [stamps for stamps, _ in pairs])
    union, rows = _union([stamps for stamps, _ in pairs])
    columns = [
        _spread(values, its_rows, union, how)
        for (_, values), its_rows, how in zip(pairs, rows, holds, strict=True)
    ]
    indexes = [_time_of(signal) for signal in signals if is_pandas(signal)]
    t = _as_index(union, indexes[0]) if indexes else union
    return t, *(
        _labelled(column, t, union, like) for column, like in zip(columns, signals, strict=True)
    )


def _as_pair(name: str, signal: Stamped) -> tuple[np.ndarray, np.ndarray]:
    if is_table(signal) and (time := _time_of(signal)) is not None:
        if dates.is_stacked(index_of(signal)):
            raise ValueError(
                f"{name} holds several records stacked in one index. Align them apart."
            )
        signal = time, signal
    if not isinstance(signal, tuple | list) or len(signal) != 2:
        raise TypeError(
            f"{name} must be a pair (t, values), a pandas Series or DataFrame, or another table "
            "with one column of dates."
        )
    stamps = concrete(as_stamps(f"{name}.t", signal[0]))
    values = concrete(as_numbers(name, signal[1]))
    if stamps is None or values is None:
        raise TypeError(
            f"{name} is traced, but the size of a union depends on values. Align first."
        )
    if stamps.ndim != 1 or values.shape[:1] != stamps.shape or not len(stamps):
        raise ValueError(
            f"{name} has time stamps of shape {stamps.shape} and values of shape {values.shape}, "
            "but they should be (time,) and (time, channels), with at least one sample."
        )
    if stamps.dtype.kind in "Mm" or is_table(signal[0]) or is_table(signal[1]):
        order = dates.time_order(stamps)
        stamps = take_rows(stamps, order, -1)
        values = take_rows(values, order, -values.ndim)
    require_ordered(f"{name}.t", stamps)
    return stamps, values if values.dtype.kind == "f" else values.astype(float)


def _time_of(signal: Stamped) -> TimeStamps:
    if not is_table(signal):
        return signal[0]
    dated = dates.dated_index(index := index_of(signal))
    return index if dated is None else dated


def _require_one_kind(signals: Sequence[Stamped], stamps: list[np.ndarray]) -> None:
    kinds = {{"M": "dates", "m": "durations"}.get(times.dtype.kind, "numbers") for times in stamps}
    if len(kinds) > 1:
        raise TypeError(f"The time stamps mix {' and '.join(sorted(kinds))}. Convert them to one.")
    if len({has_zone(_time_of(signal)) for signal in signals}) > 1:
        raise ValueError("Only some time stamps have a time zone. Give one to all, or to none.")


class Grid(NamedTuple):
    """Distinct stamps in order, each with what is known of its rounding."""

    stamps: np.ndarray
    stored: np.ndarray  # the largest error from storing each stamp in its type
    computed: np.ndarray  # the largest error from the arithmetic that produced it
    limit: np.ndarray  # a cap on that second error: a small part of the signal's step there


def _as_grid(stamps: np.ndarray, dtype: np.dtype) -> Grid:
    distinct = np.unique(stamps)
    steps = np.r_[np.inf, elapsed(distinct[1:], distinct[:-1]), np.inf]
    step, none = np.minimum(steps[1:], steps[:-1]), np.zeros(len(distinct))
    if stamps.dtype.kind != "f":
        computed = none + _DATE_ROUNDING * (stamps.dtype.kind in "Mm")
        return Grid(distinct.astype(dtype), none, computed, step / 100)
    size = np.abs(distinct)
    reach = size.max() if stamps.dtype.itemsize > 4 else np.maximum(size, size[0])
    computed = none + 2 * np.finfo(stamps.dtype).eps * reach
    stored = np.spacing(size).astype(float) / 2 * (stamps.dtype != dtype)
    return Grid(distinct.astype(dtype), stored, computed, step / 8)


def _nearest(stamps: np.ndarray, among: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The place of the nearest other stamp, and the distance to it."""
    after = np.searchsorted(among, stamps)
    places = np.clip([after - 1, after], 0, len(among) - 1)
    distances = elapsed(np.maximum(among[places], stamps), np.minimum(among[places], stamps))
    return np.where(distances[0] <= distances[1], *places), distances.min(0)


def _merge(union: Grid, added: Grid) -> tuple[Grid, np.ndarray]:
    """The union with one more signal, and the stamp in it that each of that signal's becomes."""
    place, distance = _nearest(added.stamps, union.stamps)
    other = Grid._make(field[place] for field in union)
    computed = np.minimum(
        np.maximum(added.computed, other.computed), np.minimum(added.limit, other.limit)
    )
    mutual = _nearest(other.stamps, added.stamps)[0] == np.arange(len(place))
    same = mutual & (distance <= np.maximum(computed, added.stored + other.stored))
    fields = [np.concatenate([old, new[~same]]) for old, new in zip(union, added, strict=True)]
    order = np.argsort(fields[0], kind="stable")
    return Grid._make(field[order] for field in fields), np.where(same, other.stamps, added.stamps)


def _union(stamps: list[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
    """The merged stamps, and the rows at which each signal's samples land."""
    dtype = np.result_type(*stamps)
    union = None
    merged = list(stamps)
    for i in sorted(range(len(stamps)), key=lambda i: -stamps[i].dtype.itemsize):  # finest first
        grid = _as_grid(stamps[i], dtype)
        union, targets = (grid, grid.stamps) if union is None else _merge(union, grid)
        merged[i] = targets[np.searchsorted(grid.stamps, stamps[i].astype(dtype))]
    distinct = np.unique(np.concatenate(merged))
    slots = [np.searchsorted(distinct, times) for times in merged]
    repeats = np.max([np.bincount(slot, minlength=len(distinct)) for slot in slots], axis=0)
    first_row = np.cumsum(repeats) - repeats
    rows = [first_row[slot] + np.arange(len(slot)) - np.searchsorted(slot, slot) for slot in slots]
    return np.repeat(distinct, repeats), rows


def _spread(values: np.ndarray, rows: np.ndarray, t: np.ndarray, hold: str | None) -> np.ndarray:
    spread = np.full((len(t), *values.shape[1:]), np.nan, values.dtype)
    spread[rows] = values
    if hold is None:
        return spread
    require_choice("hold", hold, ("zero", "first"))
    empty = np.setdiff1d(np.arange(rows[0], rows[-1]), rows)
    following = np.searchsorted(rows, empty)
    before, after = rows[following - 1], rows[following]
    spread[empty] = spread[before]
    if hold == "first":
        share = elapsed(t[empty], t[before]) / elapsed(t[after], t[before])
        spread[empty] += ((spread[after] - spread[before]).T * share).T
    return spread


def _as_index(union: np.ndarray, like: TableLike) -> RowIndex:
    import pandas

    index = pandas.Index(union, name=like.name)
    zone = getattr(first_entry(like), "tzinfo", None)
    return index if zone is None else index.tz_localize("UTC").tz_convert(zone)


def _labelled(values: np.ndarray, index: RowIndex, union: np.ndarray, like: TableLike) -> TableLike:
    if not is_table(like):
        return values
    if is_pandas(like):
        names = {"name": like.name} if like.ndim == 1 else {"columns": like.columns}
        return type(like)(values, index, **names)
    narwhals = stable_narwhals()
    table = wrapped(like)
    time = next(column.name for column in table.iter_columns() if is_time_column(column))
    stamps = union.astype(np.promote_types(union.dtype, f"{union.dtype.kind}8[ms]"))
    columns = {time: stamps} | dict(zip(names_of(like) or (), values.T, strict=True))
    aligned = narwhals.from_dict(columns, backend=table.implementation)
    if zone := getattr(table.schema[time], "time_zone", None):
        instants = narwhals.col(time).dt.replace_time_zone("UTC")
        aligned = aligned.with_columns(instants.dt.convert_time_zone(zone))
    return aligned.select(table.columns).to_native()
