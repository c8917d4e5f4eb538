"""The records of a fit: gathered into arrays once, and from then on only summed over."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from eivjax.continuous.clock import Timeline
from eivjax.continuous.stamps import as_stamps
from eivjax.estimation.program import Options
from eivjax.estimators import prepare
from eivjax.learning.arrays import Array, to_host
from eivjax.model.arrays import cast
from eivjax.model.noise import Gaussian, Noise, white_part
from eivjax.model.results import FilterState
from eivjax.model.systems import System
from eivjax.numerics.backend import xp
from eivjax.numerics.literals import literal
from eivjax.sensors.arrays import running_for
from eivjax.tables.reading import Record

_PIECE, _FEWEST_PIECES, _MOST_PIECES = 400, 8, 24  # a piece has that many values of each output


class FitRecords(NamedTuple):
    """Signals `(..., T, channels)` and, for a continuous system, their time stamps."""

    u: Array
    y: Array
    timeline: Timeline | None = None

    @property
    def batch(self) -> tuple[int, ...]:
        """The axes that count the records."""
        stamped = () if self.timeline is None else self.timeline.batch
        return np.broadcast_shapes(self.u.shape[:-2], self.y.shape[:-2], stamped)

    @property
    def step(self) -> Array | None:
        """The mean time between samples; None in discrete time."""
        if self.timeline is None:
            return None
        steps = self.timeline.steps[..., 1:]
        return to_host(steps.sum() / (steps > 0).sum().clip(1))

    def samples(self) -> Array:
        """The number of measured output values."""
        return self._total(self.y == self.y)

    def equations(self) -> Array:
        """The measured outputs that remain when one is spent on each missing input."""
        seen = (self.y == self.y).any(-1, keepdims=True)
        return (self.samples() - self._total((self.u != self.u) & seen)).clip(1)

    def magnitudes(self) -> Array:
        """The mean absolute value of each input and output."""
        with running_for(self.u, self.y):
            return to_host(xp.concatenate([channel_means(xp.abs(s)) for s in (self.u, self.y)]))

    def _total(self, mask: Array) -> Array:
        copies = math.prod(self.batch) // math.prod(mask.shape[:-2])
        return to_host(mask.sum((-2, -1)).astype(float).sum()) * copies

    def without(self, u_mask: Array, y_mask: Array) -> "FitRecords":
        """The same with gaps where the masks are true."""
        with running_for(self.u, self.y, u_mask, y_mask):
            u = xp.where(u_mask, np.nan, self.u)
            y = xp.where(y_mask, np.nan, self.y)
        return self._replace(u=u, y=y)

    def pieces(self) -> "FitRecords | None":
        """Short stretches from all over one long record in discrete time, as records of their own.

        With the same gaps they share their gains, which makes many as cheap as one.
        """
        if self.batch or self.timeline is not None:
            return None
        rows = int(_PIECE * len(self.y) / max((self.y == self.y).sum(0).min(), 1))
        if (count := len(self.y) // rows) < _FEWEST_PIECES:
            return None
        u, y = (a[: count * rows].reshape(count, rows, a.shape[1]) for a in (self.u, self.y))
        alike = all((gaps == gaps[:1]).all() for gaps in (u != u, y != y))
        stride = -(-count // _MOST_PIECES) if alike else count // (_FEWEST_PIECES // 2)
        return FitRecords(u[::stride], y[::stride])

    def take(self, chosen: Array) -> "FitRecords":
        """A minibatch, by the records' flat indices."""

        def rows(array: Array, leading: int) -> Array:
            if not leading:
                return array
            with running_for(array, chosen):
                whole = xp.broadcast_to(array, self.batch + array.shape[leading:])
                return whole[xp.unravel_index(chosen, self.batch)]

        stamped = 0 if self.timeline is None else len(self.timeline.batch)
        timeline = jax.tree.map(lambda leaf: rows(leaf, stamped), self.timeline)
        return FitRecords(rows(self.u, self.u.ndim - 2), rows(self.y, self.y.ndim - 2), timeline)


def channel_means(signal: Array) -> Array:
    """The mean of each channel over its measured values, or zero if it has none."""
    axes, seen = tuple(range(signal.ndim - 1)), signal == signal
    with running_for(signal):
        return to_host(xp.where(seen, signal, 0).sum(axes) / xp.maximum(seen.sum(axes), 1))


def pool(
    system: System,
    noise: Noise,
    initial: Gaussian | FilterState | None,
    given: Sequence[Record],
    options: Options,
    dtype: np.dtype,
) -> FitRecords:
    """Check records against a model, and stack them. Signals are padded with NaN."""
    signals = [(cast(record.u, dtype), cast(record.y, dtype)) for record in given]
    u, y = signals[0]
    t = given[0].t
    if len(given) > 1:
        u, y = (literal(_stack(signal)) for signal in zip(*signals, strict=True))
        t = None if any(record.t is None for record in given) else _stack_stamps(given)
    call, _ = prepare(system, white_part(noise), u, y, initial, t, options, dtype)
    # A copy, since a profile reads them again after the caller may have changed theirs.
    copies = (np.array(s) if isinstance(s, np.ndarray) else s for s in (call.u, call.y))
    return to_host(FitRecords._make((*copies, call.timeline)))


def _stack(arrays: Sequence[Array], repeats_last: bool = False) -> Array:
    """Pad arrays to one length, with NaN or with their last row, and stack them."""
    length = max(map(len, arrays))

    def pad(array: Array) -> Array:
        widths = [(0, length - len(array))] + [(0, 0)] * (array.ndim - 1)
        if repeats_last:
            return xp.pad(array, widths, mode="edge")
        return xp.pad(array, widths, constant_values=np.nan)

    with running_for(arrays):
        return xp.stack([pad(array) for array in arrays])


def _stack_stamps(given: Sequence[Record]) -> Array:
    stamps = [as_stamps("t", record.t) for record in given]
    for i, (times, record) in enumerate(zip(stamps, given, strict=True)):
        if times.shape != record.y.shape[:1]:
            raise ValueError(
                f"t has shape {times.shape} for record {i}, which has {len(record.y)} samples. "
                "Give a list with the time stamps of each record."
            )
    return _stack(stamps, repeats_last=True)
