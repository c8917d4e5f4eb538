"""From the arguments of `identify` to standardised records and the limits of the search."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from eivjax.identification.criterion import MOST_COLOUR, Limits
from eivjax.identification.model import CovariancePattern, Dynamics, Patterns
from eivjax.identification.outliers import outliers_of
from eivjax.learning.parameters.pattern import Block, read_blocks
from eivjax.model.checks import count
from eivjax.model.labels import Labels
from eivjax.model.records import require_no_infinity
from eivjax.numerics.compilation import is_traced
from eivjax.tables.names import matched_block
from eivjax.tables.reading import read_records

_FEWEST_SAMPLES = 50
_SAMPLES_A_STATE = 15


class Logs(NamedTuple):
    """Standardised records `(T, r + m)` with NaN in their gaps: measured = `(z + level) scale`."""

    z: list[np.ndarray]
    levels: np.ndarray  # (records, r + m), the mean of each in the same units as z
    scale: np.ndarray  # (r + m,)
    inputs: int
    labels: Labels
    rejected: int | None  # the number of outliers, which are gaps now; None if none were sought

    def stacked(self, centred: list[int]) -> np.ndarray:
        """One array, padded with NaN, in which only the `centred` channels lack their levels."""
        stack = np.full((len(self.z), max(map(len, self.z)), len(self.scale)), np.nan)
        for row, z, level in zip(stack, self.z, self.levels, strict=True):
            row[: len(z)] = z + np.where(np.isin(np.arange(len(level)), centred), 0, level)
        return stack

    def name(self, channel: int) -> str:
        """The user's name for a column of `z`."""
        is_input = channel < self.inputs
        return self.labels.name(*(("u", channel) if is_input else ("y", channel - self.inputs)))


def read_logs(u: ArrayLike, y: ArrayLike) -> Logs:
    """Whatever the fits accept as records, checked and standardised."""
    given, labels = read_records(u, y)
    records, r, m = [], given[0].u.shape[-1], given[0].y.shape[-1]
    if not r:
        raise ValueError(
            "u has no channels, but identify finds the response to an input. Give one."
        )
    for record in given:
        if is_traced((record.u, record.y)):
            raise TypeError(
                "u or y is traced, but identify reads the data to choose the model's size. Call it "
                "outside jit, vmap and grad; fit works under them, for a model of fixed size."
            )
        batch = np.broadcast_shapes(record.u.shape[:-2], record.y.shape[:-2])
        signals = [np.asarray(signal, float) for signal in (record.u, record.y)]
        for name, signal in zip("uy", signals, strict=True):
            require_no_infinity(name, signal, record.labels)
        both = np.concatenate([np.broadcast_to(z, batch + z.shape[-2:]) for z in signals], -1)
        records += list(both.reshape(int(np.prod(batch)), *both.shape[-2:]))
    return _standardised(records, Logs([], np.zeros(0), np.ones(r + m), r, labels, None))


def without_outliers(logs: Logs, suspect: np.ndarray) -> Logs:
    """The logs with a gap for each outlier in the `suspect` channels."""
    flagged = outliers_of(logs.z, logs.inputs, suspect)
    parts = zip(flagged, logs.z, logs.levels, strict=True)
    records = [np.where(bad, np.nan, (z + level) * logs.scale) for bad, z, level in parts]
    return _standardised(records, logs._replace(rejected=sum(int(bad.sum()) for bad in flagged)))


def _standardised(records: list[np.ndarray], logs: Logs) -> Logs:
    measured = sum(np.isfinite(record).sum(0) for record in records)
    if np.min(measured) < _FEWEST_SAMPLES:
        hint = ""
        if len(records[0]) < len(logs.scale):
            hint = " Time is the first axis: did you mean u.T and y.T?"
        raise ValueError(
            f"The record is too short to identify a system: {logs.name(int(np.argmin(measured)))} "
            f"has {count(int(np.min(measured)), 'measured sample')}, and at least "
            f"{_FEWEST_SAMPLES} are needed. Record for longer, or pass a list of records.{hint}"
        )
    # A record in which a channel was never measured says nothing of the system.
    records = [record for record in records if np.isfinite(record).any(0).all()]
    if not records:
        raise ValueError(
            "No record has measurements in all channels of u and y. Give one that has."
        )
    levels = np.array([np.nanmean(record, axis=0) for record in records])
    centred = [record - level for record, level in zip(records, levels, strict=True)]
    ranges = np.max([np.nanmax(z, axis=0) - np.nanmin(z, axis=0) for z in records], axis=0)
    for channel in np.flatnonzero(ranges <= 4 * np.spacing(np.abs(levels).max(0))).tolist():
        what = "excites nothing" if channel < logs.inputs else "shows no response"
        raise ValueError(
            f"{logs.name(channel)} is constant, so it {what}, and the system cannot be "
            "identified from it. Leave that channel out, or record while it varies."
        )
    scale = ranges * np.sqrt(np.nanmean((np.concatenate(centred) / ranges) ** 2, axis=0))
    return logs._replace(z=[z / scale for z in centred], levels=levels / scale, scale=scale)


def read_patterns(input: Block, output: Block, logs: Logs) -> tuple[Patterns, tuple[str, ...]]:
    """What is free of each white noise, and the names of those entries.

    A weight of 1 is a variance as large as the signal's.
    """
    r, labels = logs.inputs, logs.labels
    blocks = {
        "input": matched_block("input", input, labels.u, labels.u),
        "output": matched_block("output", output, labels.y, labels.y),
    }
    layout, fixed, varying = read_blocks(blocks, (r, len(logs.scale) - r, 0))
    if varying or is_traced(fixed):
        raise ValueError(
            f"{next(iter(varying), 'input or output')} varies in time or is traced, but identify "
            "needs stationary noise with plain values. Give one matrix, or use fit."
        )
    units = np.outer(logs.scale, logs.scale)
    parts = (layout.labels == np.arange(len(layout.names))[:, None, None]) / units
    parts /= parts.max((1, 2), keepdims=True)
    patterns = []
    for side in (slice(r), slice(r, None)):
        block = parts[:, side, side]
        patterns.append(
            CovariancePattern((np.asarray(fixed) / units)[side, side], block[block.any((1, 2))])
        )
    return Patterns(*patterns), layout.names


def read_limits(
    logs: Logs,
    order: int | None = None,
    max_order: int = 10,
    delay: ArrayLike | None = None,
    coloured: int | Sequence[int] | None = None,
    trend: bool | None = None,
    cycles: Sequence[float] | None = None,
) -> Limits:
    """What the caller fixed of the structure."""
    r, m = logs.inputs, len(logs.scale) - logs.inputs
    longest = max(map(len, logs.z))
    samples = sum(np.isfinite(z[:, r:]).sum() for z in logs.z)
    delays = None if delay is None else _read_delays(delay, r, m, longest)
    colour = None if coloured is None else _whole_numbers("coloured", coloured, m)
    if colour and max(colour) > MOST_COLOUR:
        raise ValueError(f"coloured is {coloured!r}, but can be at most {MOST_COLOUR}.")
    if not isinstance(trend, bool | np.bool_ | None):
        raise TypeError(f"trend is {trend!r}, but must be True, False, or None to have it chosen.")
    limits = Limits(
        order=None if order is None else _whole_numbers("order", order, 1)[0],
        max_order=_whole_numbers("max_order", max_order, 1)[0],
        delays=delays,
        colour=colour,
        trend=None if trend is None else bool(trend),
        cycles=None if cycles is None else _read_cycles(cycles, longest),
    )
    if limits.order is None:
        return limits
    if delays is not None:
        least = Dynamics(0, ()).with_lateness(2 * np.broadcast_to(delays, (m, r))).order
        if limits.order < least:
            raise ValueError(
                f"order is {order}, but delay={delay!r} alone can take {count(least, 'state')}. "
                "The order counts those too: raise it, or leave it out."
            )
    lines = 0 if delays is None else max(least - 1, 0)
    if samples < (needed := _SAMPLES_A_STATE * (limits.order - lines) * (r + m) // 2):
        raise ValueError(
            f"The record is too short for order={order}: it has {samples} measured outputs, and "
            f"needs {needed}. Lower the order, or leave it out."
        )
    return limits


def _read_delays(delay: ArrayLike, r: int, m: int, longest: int) -> np.ndarray:
    given = np.asarray(delay)
    if given.ndim == 2 and given.shape != (m, r):
        raise ValueError(
            f"delay has shape {given.shape}, but a delay for each path needs ({m}, {r}): a row for "
            "each output, and a column for each input."
        )
    rows = [_whole_numbers("delay", row, r) for row in given.tolist()] if given.ndim == 2 else None
    delays = np.array(rows or _whole_numbers("delay", delay, r))
    if delays.max() >= longest / 3:
        raise ValueError(
            f"The record is too short for delay={delay!r}: it has {longest} samples, and needs "
            "more than three times the delay. The delay counts samples."
        )
    return delays


def _read_cycles(cycles: Sequence[float], longest: int) -> tuple[float, ...]:
    periods = np.atleast_1d(cycles)
    if periods.ndim > 1 or periods.dtype.kind not in "iuf" or not np.all(periods > 2):
        raise ValueError(
            f"cycles is {cycles!r}, but must be a list of periods, each of more than 2 samples. "
            "Give [] for none, or None to have them found."
        )
    if periods.max(initial=0) > 2 * longest:
        raise ValueError(
            f"cycles holds a period of {periods.max():g} samples, but the record has {longest}, "
            "which is less than half a cycle. Count the period in samples, or use trend=True."
        )
    return tuple(dict.fromkeys(periods.astype(float).tolist()))


def _whole_numbers(name: str, value: ArrayLike, channels: int) -> tuple[int, ...]:
    numbers = np.asarray(value)
    if (
        numbers.dtype.kind not in "iu"
        or numbers.shape not in ((), (channels,))
        or numbers.min() < 0
    ):
        each = f", or one for each of the {channels} channels" if channels > 1 else ""
        raise ValueError(f"{name} is {value!r}, but must be a whole number from 0{each}.")
    return tuple(np.broadcast_to(numbers, channels).tolist())
