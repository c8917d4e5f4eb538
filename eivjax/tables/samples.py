"""One sample for `step`, as a record of length one."""

from eivjax.continuous.stamps import TimeStamps, first_entry, is_calendar
from eivjax.model.arrays import Numbers, NumbersLike, as_numbers, concrete, is_date_text
from eivjax.model.checks import count
from eivjax.model.columns import (
    TableLike,
    collected,
    index_of,
    is_frame,
    is_pandas,
    is_table,
    names_of,
)
from eivjax.model.labels import NO_LABELS, Labels, Names
from eivjax.model.records import as_records
from eivjax.tables.names import matched_columns
from eivjax.tables.reading import Expectations, Record, read_steps, require_same_index


def read_sample(u: NumbersLike, y: NumbersLike, t: TimeStamps, expect: Expectations) -> Record:
    """A row of a table brings its names and its date. The rows of a longer table are records."""
    u, y = collected(u), collected(y)
    r, m = expect.inputs or 0, expect.outputs or 0
    signals = as_records(_as_row("u", u, r), _as_row("y", y, m), r, m)
    if not (is_table(u) or is_table(y) or expect.u.names or expect.y.names):
        return Record(signals.u, signals.y, t, NO_LABELS)
    u_given, u_date = _labels_of_row(u)
    y_given, y_date = _labels_of_row(y)
    u_values, u_names = matched_columns("u", signals.u, u_given, expect.u)
    y_values, y_names = matched_columns("y", signals.y, y_given, expect.y)
    index, last_stamps = u_date or y_date, None
    if is_calendar(u_date) and is_calendar(y_date):
        require_same_index("u and y", u_date, y_date)
    if expect.continuous:
        t = index if t is None else t
    else:
        last_stamps = read_steps(index, expect).last_stamps
    return Record(u_values, y_values, t, Labels(u=u_names, y=y_names, last_stamps=last_stamps))


def _labels_of_row(row: TableLike) -> tuple[Names | None, list | None]:
    """The names of a sample's channels, and its date in a list."""
    if is_pandas(row) and row.ndim == 1 and not is_calendar(row.index):
        is_dated = is_calendar(row.name) or is_date_text(row.name)
        numbered = len(row) == 1 and row.index.dtype.kind in ("i", "u", "f")  # a slice of a column
        return None if numbered else tuple(row.index), [row.name] if is_dated else None
    index = index_of(row)
    is_dated = index is not None and len(index) == 1 and is_calendar(index)
    names = names_of(row) if is_table(row) and (is_frame(row) or len(row) == 1) else None
    return names, [first_entry(index)] if is_dated else None


def _as_row(name: str, value: NumbersLike, channels: int) -> Numbers | None:
    if value is None:
        return None
    sample = as_numbers(name, value)
    if (sample.shape[-1:] or (1,)) != (channels,):
        raise ValueError(
            f"{name} has shape {sample.shape}, but step takes one sample of "
            f"{count(channels, 'channel')}, so {name} should be ({channels},). "
            "For a whole record use filter."
        )
    values = concrete(sample)
    return (sample if values is None else values).reshape(*sample.shape[:-1], 1, channels)
