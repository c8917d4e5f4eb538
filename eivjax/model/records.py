"""Measured records as users hold them, to arrays of shape (..., time, channels), and back."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from eivjax.model.arrays import as_numbers, concrete
from eivjax.model.checks import count
from eivjax.model.columns import TableLike, as_pandas_index, is_table, names_of
from eivjax.model.labels import NO_LABELS, Labels
from eivjax.numerics.literals import literal


class SignalPair(NamedTuple):
    """Real arrays `(..., T, r)` and `(..., T, m)`, whose leading axes broadcast to `batch`."""

    u: Array
    y: Array
    batch: tuple[int, ...]


def as_signal(name: str, value: object, channels: int) -> Array:
    """One signal as `(..., T, channels)`, in the type it came in."""
    signal = as_numbers(name, value)
    given = signal.shape
    if signal.ndim and 0 in (given[:-1] or given):
        raise ValueError(
            f"{name} is empty, with shape {given}. A record needs at least one sample."
        )
    if signal.ndim == 1:
        signal = (signal if (values := concrete(signal)) is None else values)[:, None]
    if signal.ndim and signal.shape[-1] == channels:
        return literal(signal)
    hint = ""
    if is_table(value) and (names := names_of(value)):
        hint = f" Its columns are {list(names)}: select those that the system has."
    elif len(given) >= 2 and given[-2] == channels:
        hint = f" Did you mean {name}.{'T' if len(given) == 2 else 'swapaxes(-1, -2)'}?"
    elif len(given) >= 2 and channels == 1:
        hint = f" For several records of one channel, pass {name}[..., None]."
    raise ValueError(
        f"{name} has shape {given}, but the system has "
        f"{count(channels, 'input' if name in ('u', 'future') else 'output')}, "
        f"so {name} should be (time, {channels}).{hint}"
    )


def as_records(u: object, y: object, n_inputs: int, n_outputs: int) -> SignalPair:
    """Convert a pair of signals and check their shapes. `u` may be None if there are no inputs."""
    if y is None or (u is None and n_inputs):
        raise TypeError(
            f"{'y' if y is None else 'u'} is None, but the system has that signal. "
            "Pass an array, with NaN where it was not measured."
        )
    outputs = as_signal("y", y, n_outputs)
    length = outputs.shape[-2]
    inputs = as_signal("u", np.zeros((length, 0), np.float32) if u is None else u, n_inputs)
    return _paired(inputs, outputs)


def _paired(u: Array, y: Array) -> SignalPair:
    if u.shape[-2] != y.shape[-2]:
        raise ValueError(
            f"u has {count(u.shape[-2], 'sample')} and y has {y.shape[-2]}, but their lengths "
            "must be equal. Pad the shorter with NaN where it was not measured."
        )
    try:
        batch = jax.lax.broadcast_shapes(u.shape[:-2], y.shape[:-2]) if u.ndim + y.ndim > 4 else ()
    except ValueError:
        raise ValueError(
            f"u has shape {u.shape} and y {y.shape}, but their leading axes count the records "
            "and must agree. Give one u for each y, or a single u for all."
        ) from None
    return SignalPair(u, y, batch)


def require_no_infinity(name: str, signal: object, labels: Labels = NO_LABELS) -> None:
    """Raise if a concrete signal holds an infinity. This reads all of it."""
    values = concrete(signal)
    if values is not None and np.isinf(values).any():
        place = np.argwhere(np.isinf(values))[0].tolist()
        where = f"{name}[{', '.join(map(str, place))}]"
        if getattr(labels, name):
            where += f", {labels.name(name, place[-1])!r} in {labels.row(place[-2])},"
        raise ValueError(
            f"{where} is infinite (in {values.dtype}), but measurements must be finite. "
            "Use NaN for a missing value."
        )


def signals_frame(
    signals: dict[str, tuple[Array | None, Array | None]], labels: Labels
) -> TableLike:
    """A DataFrame with the columns (signal, channel), from each signal's means and covariances."""
    try:
        import pandas
    except ImportError as error:
        raise ImportError("to_frame needs pandas: pip install pandas") from error
    y, _ = signals["y"]
    shape = () if y is None else y.shape
    if len(shape) != 2:
        raise ValueError(
            f"to_frame takes one record, but y has shape {shape}. "
            "Pick a record with jax.tree.map(lambda field: field[i], estimate)."
        )
    columns, index = {}, as_pandas_index(labels.time)
    for name, (mean, cov) in signals.items():
        names = getattr(labels, name.partition("_")[0], None)
        channels = names and pandas.Index(list(names), tupleize_cols=False)
        if mean is not None:
            columns[name] = pandas.DataFrame(np.asarray(mean), index, channels)
        if cov is not None:
            std = np.sqrt(np.maximum(np.diagonal(np.asarray(cov), axis1=1, axis2=2), 0))
            columns[f"{name}_std"] = pandas.DataFrame(std, index, channels)
    return pandas.concat(columns, axis=1, names=["signal", "channel"])
