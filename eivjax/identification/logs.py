"""From the arguments of `identify` to standardised records and the patterns of their noise."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from eivjax.identification.model import CovariancePattern, Patterns
from eivjax.identification.outliers import outliers_of
from eivjax.learning.parameters.pattern import Block, read_blocks
from eivjax.model.checks import count
from eivjax.model.labels import Labels
from eivjax.model.records import require_no_infinity
from eivjax.numerics.compilation import is_traced
from eivjax.tables.names import matched_block
from eivjax.tables.reading import read_records

_FEWEST_SAMPLES = 50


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
    """Check and standardise the records, which may have any form that the fits accept."""
    given, labels = read_records(u, y)
    records = []
    r = given[0].u.shape[-1]
    m = given[0].y.shape[-1]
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
    """Which entries of each white noise are learned, and their names.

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
