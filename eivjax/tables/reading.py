"""From what a call is given to clean records: arrays in time order, with matched columns."""

from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from eivjax.continuous.clock import Timeline
from eivjax.continuous.stamps import TimeStamps, as_stamps, has_zone, is_calendar
from eivjax.model.arrays import as_numbers, concrete
from eivjax.model.columns import RowIndex, collected, index_of, is_frame, is_table, names_of
from eivjax.model.labels import NO_LABELS, Labels
from eivjax.model.noise import Noise, Weights
from eivjax.model.records import as_records, as_signal, require_no_infinity
from eivjax.model.results import FilterState
from eivjax.model.systems import ContinuousStateSpace, System
from eivjax.model.warning import warn
from eivjax.numerics.literals import literal
from eivjax.tables import dates
from eivjax.tables.names import Expected, expected, matched_columns
from eivjax.tables.rows import take_rows

# One signal, or that of several records: arrays, tables, or lists of either. Only reading it tells.
SignalLike: TypeAlias = Any

_WIDEST_ROW, _DOUBTFUL_WIDTHS = 8, range(5, 20)


class Record(NamedTuple):
    """Signals `(..., T, k)` in time order, and the time stamps that a continuous system needs."""

    u: Array
    y: Array
    t: TimeStamps
    labels: Labels


class Expectations(NamedTuple):
    """What the model, and what came before, say of a record."""

    inputs: int | None = None
    outputs: int | None = None
    continuous: bool = False
    u: Expected = Expected()
    y: Expected = Expected()
    dt: float | None = None
    earlier: TimeStamps = None  # the last stamps of the chunk that is resumed, or a list of them


class RowSteps(NamedTuple):
    """What the dates of its rows say of a record in discrete time; None where they do not."""

    order: np.ndarray | None = None  # the caller's rows in time order
    dt: float | None = None  # in seconds
    last_stamps: np.ndarray | None = None


def expectations(
    system: System | None, noise: Noise | Weights | None = None, state: FilterState | None = None
) -> Expectations:
    """Gather the sizes, names and stamps that a record is held against."""
    if system is None:
        return Expectations()
    sizes = system.n_inputs, system.n_outputs, isinstance(system, ContinuousStateSpace)
    sources = {"the system": system, "the resumed state": state, "the fitted noise": noise}
    if all(getattr(owner, "labels", NO_LABELS) is NO_LABELS for owner in sources.values()):
        return Expectations(*sizes)
    u, y = (expected(signal, **sources) for signal in "uy")
    return Expectations(
        *sizes, u, y, system.labels.dt, None if state is None else state.labels.last_stamps
    )


def read_records(
    u: SignalLike,
    y: SignalLike,
    t: TimeStamps = None,
    system: System | None = None,
    noise: Noise | Weights | None = None,
) -> tuple[list[Record], Labels]:
    """One record, or a list of records of any lengths, and the names and step that they share.

    Without a system, time is discrete and the data decide the numbers of channels.
    """
    expect = expectations(system, noise)
    if system is None and _are_short_runs(u, y):
        expect = expect._replace(inputs=1, outputs=1)
    if not _lists_records(y, expect.outputs):
        record = _read_one(u, y, t, expect)
        return [_with_stamps(record)], record.labels
    records = _read_each(u, y, t, len(y), expect)
    if any(max(record.u.ndim, record.y.ndim) > 2 for record in records):
        raise ValueError("Each item in a list of records must be (time, channels), with no batch.")
    return [_with_stamps(record) for record in records], _shared(records)


def _with_stamps(record: Record) -> Record:
    if record.t is None or isinstance(record.t, Timeline):
        return record
    return record._replace(t=as_stamps("t", record.t))


def read_batch(u: SignalLike, y: SignalLike, t: TimeStamps, expect: Expectations) -> Record:
    """One record, or records of one length along leading axes."""
    listed = [
        signal
        for signal, k in ((y, expect.outputs), (u, expect.inputs))
        if _lists_tables(signal, k)
    ]
    if not listed:
        return _read_one(u, y, t, expect)
    records = _read_each(u, y, t, max(map(len, listed)), expect)
    if len({record.y.shape[-2] for record in records}) > 1:
        raise ValueError(
            "u and y are ragged: their records differ in length. Pass them one at a time; "
            "records of unequal length can also be padded with NaN."
        )
    u, y = (_stack([getattr(record, signal) for record in records]) for signal in "uy")
    stamps = [record.t for record in records]
    t = (
        None
        if any(times is None for times in stamps)
        else _stack([literal(as_stamps("t", times)) for times in stamps])
    )
    labels, rows = _shared(records), np.arange(records[0].y.shape[-2])
    orders = [record.labels.order for record in records]
    if any(order is not None for order in orders):
        each = np.broadcast_arrays(*(rows if order is None else order for order in orders))
        labels = labels._replace(order=np.stack(each))
    last_stamps = [record.labels.last_stamps for record in records]
    return Record(u, y, t, labels._replace(last_stamps=last_stamps))


def read_input(u: SignalLike, t: TimeStamps, expect: Expectations) -> Record:
    """The input of a simulation, beside an output with no channels."""
    length = as_signal("u", u, expect.inputs or 0).shape[-2]
    record = read_batch(u, np.zeros((length, 0)), t, expect._replace(outputs=0))
    return (
        record._replace(labels=record.labels._replace(y=expect.y.names))
        if expect.y.names
        else record
    )


def _stack(arrays: list[Array]) -> Array:
    values = [concrete(array) for array in arrays]
    return (
        jnp.stack(arrays) if any(value is None for value in values) else literal(np.stack(arrays))
    )


def _shared(records: list[Record]) -> Labels:
    u, y, dt = (
        next(filter(None, (getattr(record.labels, field) for record in records)), None)
        for field in ("u", "y", "dt")
    )
    return Labels(u=u, y=y, dt=dt)


def _lists_records(value: SignalLike, channels: int | None) -> bool:
    """Whether the items of a list are whole records, and not the rows of a single one."""
    if not isinstance(value, list | tuple) or not value:
        return False
    if isinstance(value[0], list | tuple) and any(map(_is_frame, value[0])):
        return True
    if _is_frame(value[0]) or (rank := np.ndim(value[0])) == 2:
        return True
    if rank != 1:
        return False
    lengths = {np.size(item) for item in value}
    if channels is None:  # rows are alike, and fewer numbers wide than a record is long
        return len(lengths) > 1 or max(lengths) > len(value)
    return channels == 1 and max(lengths) > 1


def _are_short_runs(u: SignalLike, y: SignalLike) -> bool:
    """Whether a list of 1-D outputs that could be rows holds records, when no system tells.

    The runs of `u` are then as long as those of `y`, and longer than a plant's row is wide.
    """

    def shape(value: SignalLike) -> tuple[int, ...]:
        is_list = isinstance(value, list | tuple) and len(value) > 0
        return (len(value), *np.shape(value[0])) if is_list else np.shape(value)

    if not isinstance(y, list | tuple) or len(shape(y)) != 2 or _lists_records(y, None):
        return False
    number, length = shape(y)
    if shape(u) != shape(y) or not isinstance(u, list | tuple):
        return shape(u) == (length,) != (number,)  # one input for all runs
    are_runs = length > _WIDEST_ROW
    if length in _DOUBTFUL_WIDTHS:
        reading = "records of {} samples" if are_runs else "samples of {} channels"
        warn(
            f"u and y are ambiguous: each is a list of {number} arrays of {length} numbers. They "
            f"are read as {number} {reading.format(length)}. To say which is meant, pass "
            "np.array(u) for one record, or np.array(u)[..., None] for several, and y likewise."
        )
    return are_runs


def _is_frame(value: SignalLike) -> bool:
    return is_table(value) and is_frame(value)


def _lists_tables(value: SignalLike, channels: int | None) -> bool:
    is_list = isinstance(value, list | tuple)
    return (
        is_list and any(map(is_table, jax.tree.leaves(value))) and _lists_records(value, channels)
    )


def _read_each(
    u: SignalLike, y: SignalLike, t: TimeStamps, number: int, expect: Expectations
) -> list[Record]:
    """Each record in turn; the first that has names sets the order for the rest."""
    several_t = isinstance(t, list | tuple) and len(t) > 0 and np.ndim(t[0]) > 0
    items = {
        "u": _items(u, _lists_records(u, expect.inputs) or getattr(u, "ndim", 0) == 3, number),
        "y": _items(y, _lists_records(y, expect.outputs) or getattr(y, "ndim", 0) == 3, number),
        "t": _items(t, several_t or getattr(t, "ndim", 0) == 2, number),
    }
    for name, entries in items.items():
        if len(entries) != number:
            raise ValueError(
                f"{name} lists {len(entries)} records, but there are {number}. Give one of each."
            )
    earlier = expect.earlier if isinstance(expect.earlier, list) else []
    earlier = earlier if len(earlier) == number else [expect.earlier] * number
    records: list[Record] = []
    for i, (one_u, one_y, one_t) in enumerate(zip(*items.values(), strict=True)):
        record = read_batch(one_u, one_y, one_t, expect._replace(earlier=earlier[i]))
        records.append(record)
        u_names = Expected(record.labels.u, f"record {i}")
        y_names = Expected(record.labels.y, f"record {i}")
        expect = expect._replace(
            inputs=record.u.shape[-1],
            outputs=record.y.shape[-1],
            u=expect.u if expect.u.names else u_names,
            y=expect.y if expect.y.names else y_names,
        )
    return records


def _items(value: SignalLike, several: bool, number: int) -> list[SignalLike]:
    items = list(value) if several else [value]
    return items * number if len(items) == 1 else items


def _read_one(u: SignalLike, y: SignalLike, t: TimeStamps, expect: Expectations) -> Record:
    """Arrays pass at once. Tables have their columns matched and their rows put in time order."""
    u, y = collected(u), collected(y)
    widths = _width("u", u, expect.inputs), _width("y", y, expect.outputs)
    if not (is_table(u) or is_table(y) or expect.u.names or expect.y.names) and (
        t is None or isinstance(t, Timeline) or not (is_table(t) or is_calendar(t))
    ):
        signals = as_records(u, y, *widths)
        return Record(signals.u, signals.y, t, NO_LABELS)
    index, other = index_of(u), index_of(y)
    require_same_index("u and y", index, other)
    index = other if index is None else index
    signals = as_records(u, y, *widths)
    u_values, u_names = matched_columns("u", signals.u, names_of(u), expect.u)
    y_values, y_names = matched_columns("y", signals.y, names_of(y), expect.y)
    labels = Labels(index, u_names, y_names)
    for name, given, values in (("u", u, u_values), ("y", y, y_values)):
        if is_table(given):
            require_no_infinity(name, values, labels)
    if expect.continuous:
        t, order = _stamps(t, index, signals.y.shape[-2])
    else:
        order, step, last_stamps = read_steps(index, expect)
        labels = labels._replace(dt=step, last_stamps=last_stamps)
    u_values, y_values = take_rows(u_values, order), take_rows(y_values, order)
    return Record(u_values, y_values, t, labels._replace(order=order))


def _width(name: str, signal: SignalLike, known: int | None) -> int:
    if known is not None or signal is None:
        return known or 0
    shape = as_numbers(name, signal).shape
    return shape[-1] if len(shape) > 1 else 1


def require_same_index(names: str, index: RowIndex, other: RowIndex) -> None:
    """Raise unless two indexes list the same rows; instants may differ in zone and resolution."""
    if index is None or other is None or index is other:
        return
    if hasattr(index, "nlevels") and hasattr(other, "nlevels") and index.equals(other):
        return
    remedy = "Put them on one index with eivjax.align"
    if is_calendar(index) and is_calendar(other):
        ours, theirs = as_stamps("t", index), as_stamps("t", other)
        if has_zone(index) != has_zone(other):
            remedy = "Only one of them has a time zone: give one to both"
        elif ours.dtype.kind == theirs.dtype.kind:
            if np.array_equal(ours, theirs, equal_nan=True):
                return
            if np.array_equal(np.sort(ours), np.sort(theirs)):  # whose order would a result have?
                remedy = "They list the same dates in different orders: sort both by time"
    raise ValueError(
        f"{names} are tables on different indexes, so their rows cannot be paired. {remedy}, "
        "or pass .to_numpy() to pair by position."
    )


def read_steps(index: RowIndex, expect: Expectations) -> RowSteps:
    """For a discrete system: the rows in time order, their step, and the last of their stamps."""
    if index is None:
        return RowSteps()
    if dates.is_stacked(index):
        dates.warn_of_stacked_levels(index)
        return RowSteps()
    if (dated := dates.dated_index(index)) is None:
        dates.check_undated(index)
        return RowSteps()
    ordered = dates.in_time_order(dated)
    earlier = expect.earlier if isinstance(expect.earlier, np.ndarray) else None
    step = dates.check_steps(ordered, earlier, expect.dt)
    stamps = ordered.stamps
    if earlier is not None and earlier.dtype.kind == stamps.dtype.kind and earlier[-1] < stamps[0]:
        stamps = np.concatenate([earlier, stamps[-dates.REMEMBERED :]])
    last = stamps[-dates.REMEMBERED :].copy()
    return RowSteps(ordered.order, step, None if np.isnat(last).any() else last)


def _stamps(t: TimeStamps, index: RowIndex, length: int) -> tuple[TimeStamps, np.ndarray | None]:
    """For a continuous system: the time stamps in order, and the rows in that order."""
    dated = dates.dated_index(index)
    if t is None and dated is None and (message := dates.text_dates(index)):
        raise TypeError(f"A ContinuousStateSpace needs time stamps. {message}")
    if t is None and dates.is_stacked(index):
        raise ValueError(
            f"The index has the levels {list(index.names)}, so it holds several records stacked "
            "one after another. Pass the records apart, or as a list of tables."
        )
    require_same_index("t and the signals", index, index_of(t))
    given = dated if t is None else t
    if given is None or isinstance(given, Timeline):
        return given, None
    stamps = as_stamps("t", given)
    if concrete(stamps) is None or stamps.shape[-1:] != (length,):
        return stamps, None
    # Bare numbers that decrease are more likely a mistake than a log, and are refused later.
    sortable = stamps.dtype.kind in "Mm" or is_table(t) or index is not None
    order = dates.time_order(stamps) if sortable else None
    return take_rows(stamps, order, -1), order
