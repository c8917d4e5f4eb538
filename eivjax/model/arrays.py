"""Whatever holds numbers becomes an array, and the arrays together decide the precision."""

import datetime
import re
import sys
from collections.abc import Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from eivjax.model.columns import TableLike, column_arrays, float_sizes, is_frame, is_table
from eivjax.model.columns import is_pandas as is_pandas
from eivjax.numerics.compilation import is_traced
from eivjax.numerics.literals import literal
from eivjax.numerics.weak import weakly_typed

Numbers: TypeAlias = Array | np.ndarray
NumbersLike: TypeAlias = ArrayLike | Sequence | TableLike  # whatever `as_numbers` takes

_NUMERAL = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?\s*", re.IGNORECASE)
_DATE = re.compile(
    r"\b\d{1,4}([-/.])\d{1,2}\1\d{1,4}|\d:\d\d|^\s*\d{4}([-/]\d\d|-?Q\d)\s*$|\b\d{8}T\d"
    r"|\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?[ ,/-]+\d",
    re.IGNORECASE,
)


def concrete(value: object) -> np.ndarray | None:
    """The value as a NumPy array, or None while it is traced or spread over processes."""
    if isinstance(value, jax.core.Tracer) or not getattr(value, "is_fully_addressable", True):
        return None
    return np.asarray(value)


def as_numbers(name: str, value: object) -> Numbers:
    """Convert to a real array, with NaN for masked and null entries. Arrays are not copied."""
    if type(value) is np.ndarray or isinstance(value, jax.Array):
        array: Numbers = value
    elif is_table(value):
        array = _from_table(name, value)
    elif isinstance(value, np.ma.MaskedArray):
        array = np.where(np.ma.getmaskarray(value), np.nan, as_numbers(name, value.data))
    elif isinstance(value, list | tuple):
        array = _from_sequence(name, value)
    else:
        array = np.asarray(value)
    if isinstance(array, np.ndarray) and array.dtype == object:
        array = _from_objects(name, array)
    _require_real(name, array.dtype)
    return array


def _from_sequence(name: str, value: list | tuple) -> Numbers:
    leaves = jax.tree.leaves(value)
    if any(isinstance(leaf, np.ma.MaskedArray) or is_table(leaf) for leaf in leaves):
        value = [as_numbers(name, item) for item in value]  # np.asarray would drop the masks
    try:
        return jnp.asarray(value) if is_traced(leaves) else np.asarray(value)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"{name} is ragged: its rows differ in length. Give every row the same length; "
            "records of unequal length are padded with NaN."
        ) from error


def _from_table(name: str, table: TableLike) -> Numbers:
    columns = [
        as_numbers(name if label in (None, "") else f"{name}[{label!r}]", values)
        for label, values in column_arrays(table)
    ]
    if not is_frame(table):
        return columns[0]
    return np.column_stack(columns) if columns else np.zeros((len(table), 0), np.float32)


def _from_objects(name: str, array: np.ndarray) -> np.ndarray:
    """Python objects: None is a gap, and text is refused even where it spells a number."""
    missing = getattr(sys.modules.get("pandas"), "NA", None)
    numbers = []
    for item in array.flat:
        if item is None or item is missing:
            item = np.nan
        if isinstance(item, str | bytes | np.complexfloating) or not hasattr(item, "__float__"):
            raise TypeError(_not_a_number(name, item, array))
        numbers.append(float(item))
    return np.reshape(numbers, array.shape)


def _not_a_number(name: str, item: object, array: np.ndarray) -> str:
    kind, remedy = f"of type {type(item).__name__}", "Convert it to numbers"
    if isinstance(item, str):  # one stray word turns a whole column of a file into text
        texts = (text for text in array.flat if isinstance(text, str))
        item = next((text for text in texts if not _NUMERAL.fullmatch(text)), item)
        kind, remedy = "which is text", "Read it with the right decimal mark and missing values"
    if isinstance(item, datetime.date | datetime.timedelta) or is_date_text(item):
        remedy = (
            "Parse the dates (in pandas, into the index)"
            if isinstance(item, str)
            else "Make it the index"
        )
    return (
        f"{name} holds {item!r}, {kind}, but only real numbers are accepted. "
        f"{remedy}, or leave that column out."
    )


def is_date_text(item: object) -> bool:
    """Whether this is text that spells a date or a time of day."""
    return isinstance(item, str) and _DATE.search(item) is not None


def _require_real(name: str, dtype: np.dtype) -> None:
    if getattr(dtype, "kind", None) in ("f", "i", "u", "b"):
        return
    if jnp.issubdtype(dtype, jnp.complexfloating):
        raise TypeError(
            f"{name} is complex, but only real numbers are accepted. "
            "Use the real and imaginary parts as separate channels."
        )
    if not jnp.issubdtype(dtype, jnp.floating):
        kind = "text" if dtype.kind in "SUT" else f"values of type {dtype}"
        raise TypeError(f"{name} holds {kind}, but only real numbers are accepted. Convert it.")


def _float_sizes(value: object) -> set[int]:
    """Bytes per number of each array in `value` that states a floating-point precision."""
    sizes: set[int] = set()
    for leaf in jax.tree.leaves(value):
        if is_table(leaf):
            sizes |= float_sizes(leaf)
        elif getattr(getattr(leaf, "dtype", None), "kind", None) in ("f", "V"):  # V is bfloat16
            sizes |= set() if getattr(leaf, "weak_type", False) else {leaf.dtype.itemsize}
    return sizes


def _is_typed(value: object) -> bool:
    return bool(_float_sizes(value))


def common_dtype(*values: object) -> np.dtype:
    """The precision of a result: that of the widest float array, and at least float32.

    Python scalars, lists and integers have no say. With nothing else, JAX's default applies.
    """
    widest = max(_float_sizes(values), default=8)
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64 if widest > 4 else np.float32))


def cast(array: ArrayLike, dtype: DTypeLike) -> Array:
    """Give an array exactly this type, in NumPy where that spares compiling a conversion.

    A NumPy result stands in for a JAX array, as a `literal` does.
    """
    if isinstance(array, jax.Array):
        if array.dtype == dtype and not array.weak_type:
            return array
        if isinstance(array, jax.core.Tracer) or len(array.sharding.device_set) > 1:
            return jax.lax.convert_element_type(array, dtype)
        array = np.asarray(array)
    if type(array) is np.ndarray and array.dtype == dtype:
        return literal(array)
    with np.errstate(over="ignore"):  # the infinities are reported by the caller's checks
        return literal(np.asarray(array, dtype))


def as_parameter(name: str, value: object, shape: tuple[int, ...] | None = None) -> Array:
    """Convert a field of a model to a floating-point JAX array, concrete if `value` is."""
    array = as_numbers(name, value)
    dtype = common_dtype(value)
    is_weak = dtype == np.float64 and not _is_typed(value)
    is_ready = (
        isinstance(array, jax.Array) and array.dtype == dtype and shape in (None, array.shape)
    )
    if is_ready and getattr(array, "weak_type", None) == is_weak:
        return jnp.asarray(array)  # it stays on its devices
    if (values := concrete(array)) is None:
        array = array if shape is None else array.reshape(shape)
        return weakly_typed(array) if is_weak else cast(array, dtype)
    values = np.array(cast(values, dtype)).reshape(values.shape if shape is None else shape)
    with jax.ensure_compile_time_eval():
        return weakly_typed(values) if is_weak else jax.device_put(values)
