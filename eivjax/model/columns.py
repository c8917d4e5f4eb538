"""What a table holds: pandas objects, and through narwhals those of polars and Arrow."""

import functools
import importlib
import sys
from collections.abc import Hashable
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias, TypeGuard

import numpy as np

from eivjax.model.warning import warn

if TYPE_CHECKING:
    import pandas

# The libraries of tables are optional and share no base class, so their types cannot be spelt.
TableLike: TypeAlias = Any  # a table or a column of pandas, polars, Arrow or narwhals
RowIndex: TypeAlias = Any  # a pandas index, a column of dates, a list of dates, or None

_CLASSES = {
    "pandas": ("Series", "DataFrame"),
    "polars": ("Series", "DataFrame", "LazyFrame"),
    "pyarrow": ("Array", "ChunkedArray", "Table", "RecordBatch"),
    "narwhals": ("Series", "DataFrame", "LazyFrame"),
}


@functools.lru_cache(maxsize=256)
def _library(kind: type) -> str | None:
    """Whose table this type is. No library is imported until the user has done so."""
    for library, names in _CLASSES.items():
        if issubclass(kind, tuple(getattr(sys.modules.get(library), n, ()) for n in names)):
            return library
    return None


def is_pandas(value: object) -> "TypeGuard[pandas.Series | pandas.DataFrame]":
    """Whether this is a pandas Series or DataFrame."""
    return _library(type(value)) == "pandas"  # type: ignore[arg-type]


def is_table(value: object) -> bool:
    """Whether this is a table or a column that can be read with its names."""
    library = _library(type(value))  # type: ignore[arg-type]
    return library is not None and (library == "pandas" or _can_read(library))


def stable_narwhals() -> ModuleType:
    """The one interface that narwhals promises to keep. It is optional, so it is imported late."""
    return importlib.import_module("narwhals.stable.v2")


def _can_read(library: str) -> bool:
    try:
        stable_narwhals()
    except ImportError:
        warn(
            f"The names and dates of a {library} table are ignored, because narwhals is not "
            "installed. Install it with: pip install narwhals"
        )
        return False
    return True


def wrapped(table: TableLike) -> TableLike:
    """A table or column of polars or Arrow as an eager narwhals object."""
    table = _as_narwhals(table)
    return table.collect() if _is_lazy(table) else table


def _as_narwhals(table: TableLike) -> TableLike:
    if arrow := sys.modules.get("pyarrow"):
        if isinstance(table, arrow.RecordBatch):
            table = arrow.Table.from_batches([table])
        elif isinstance(table, arrow.Array):
            table = arrow.chunked_array([table])
    if _library(type(table)) == "narwhals":  # type: ignore[arg-type]
        table = table.to_native()  # The caller may use another version of the interface.
    return stable_narwhals().from_native(table, allow_series=True)


def _is_lazy(table: object) -> bool:
    return hasattr(type(table), "collect")


def collected(value: TableLike) -> TableLike:
    """A lazy table computed once, since its rows may come in another order each time."""
    return value.collect() if is_table(value) and _is_lazy(value) else value


def is_frame(table: TableLike) -> bool:
    """Whether a table has columns, and is not a single one."""
    return table.ndim == 2 if is_pandas(table) else hasattr(type(table), "schema")


def is_time_column(column: TableLike) -> bool:
    """Whether a narwhals column holds dates or durations."""
    return type(column.dtype).__name__ in ("Date", "Datetime", "Duration")


def _columns(table: TableLike) -> tuple[list[TableLike], RowIndex]:
    """The columns that are channels, and the index. A lone column of dates stands for an index."""
    if is_pandas(table):
        return [table] if table.ndim == 1 else [column for _, column in table.items()], table.index
    if not is_frame(table := wrapped(table)):
        return [table], None
    columns = list(table.iter_columns())
    dated = [column for column in columns if is_time_column(column)]
    if len(dated) != 1:
        return columns, None
    return [column for column in columns if column is not dated[0]], dated[0].to_native()


def index_of(value: object) -> RowIndex:
    """The index of a table, or its column of dates; None if it has none, or is no table."""
    if is_pandas(value):
        return value.index
    return _columns(value)[1] if is_table(value) else None


def as_pandas_index(index: RowIndex) -> RowIndex:
    """What `index_of` gave, as pandas takes it."""
    if not is_table(index):
        return index
    import pandas

    column = wrapped(index)
    index = pandas.Index(column.to_numpy(), name=column.name or None)
    zone = getattr(column.dtype, "time_zone", None)
    return index.tz_localize("UTC").tz_convert(zone) if zone else index


def names_of(value: object) -> tuple[Hashable, ...] | None:
    """The names of a table's channels; None if it has none, or is no table."""
    if is_pandas(value):
        if value.ndim == 2:
            return tuple(value.columns)
        return None if value.name is None else (value.name,)
    names = tuple(column.name for column in _columns(value)[0]) if is_table(value) else ()
    return names if any(names) else None


def float_sizes(table: TableLike) -> set[int]:
    """The bytes per number of each floating-point column. A lazy table is not computed for this."""
    if not is_pandas(table):
        table = _as_narwhals(table)
        types = table.collect_schema().dtypes() if is_frame(table) else [table.dtype]
        return {int(name[5:]) // 8 for name in map(str, types) if name.startswith("Float")}
    dtypes = [table.dtype] if table.ndim == 1 else table.dtypes
    return {getattr(dtype, "subtype", dtype).itemsize for dtype in dtypes if dtype.kind == "f"}


def column_arrays(table: TableLike) -> list[tuple[Hashable, np.ndarray]]:
    """The name and values of each channel: floats with NaN for nulls, if they are numbers."""
    convert = _from_pandas if is_pandas(table) else _from_narwhals
    return [(column.name, convert(column)) for column in _columns(table)[0]]


def _from_pandas(column: "pandas.Series") -> np.ndarray:
    if column.dtype.kind not in ("b", "i", "u", "f"):
        objects = np.array(column.to_numpy(dtype=object))
        objects[np.asarray(column.isna())] = None
        return objects
    if isinstance(column.dtype, np.dtype) and column.dtype.kind == "f":
        return column.to_numpy()
    single = max(float_sizes(column), default=8) <= 4
    return column.to_numpy(np.float32 if single else np.float64, na_value=np.nan)


def _from_narwhals(column: TableLike) -> np.ndarray:
    narwhals = stable_narwhals()
    if column.null_count() == len(column):
        return np.full(len(column), np.nan, np.float32)
    if column.dtype.is_numeric() or column.dtype == narwhals.Boolean:
        single = column.dtype == narwhals.Float32
        return (column if single else column.cast(narwhals.Float64)).to_numpy()
    return np.array(column.to_list(), object)
