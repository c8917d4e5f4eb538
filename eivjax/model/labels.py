"""Names and dates that travel beside a pytree's arrays, and are no part of the pytree."""

from collections.abc import Hashable
from typing import NamedTuple, Self

import numpy as np

from eivjax.model.columns import RowIndex, TableLike, is_pandas
from eivjax.model.struct import Struct

Names = tuple[Hashable, ...]


class Labels(NamedTuple):
    """What is known of a record or a model beside its numbers; None where nothing is.

    Attributes:
        time: The index of the rows, as the caller gave it.
        u, y: The names of the channels, in the order of the model.
        order: The caller's rows in time order, `(..., T)`; None if they came so.
        dt: The sampling period of a discrete system, or the step of dated rows in seconds.
        last_stamps: The latest dates, with which those of a resumed chunk are compared.
    """

    time: RowIndex = None
    u: Names | None = None
    y: Names | None = None
    order: np.ndarray | None = None
    dt: float | None = None
    last_stamps: np.ndarray | list | None = None

    def name(self, signal: str, channel: int) -> str:
        """The user's name for a channel of `u`, `y`, `x` or `d`, or else such as `u[0]`."""
        names = getattr(self, signal, None)
        return str(names[channel]) if names else f"{signal}[{channel}]"

    def row(self, sample: int) -> str:
        """The caller's row for a sample that is counted in time order, with its index."""
        row = int(sample if self.order is None or self.order.ndim > 1 else self.order[sample])
        label = row if self.time is None else self.time[row]
        is_row_number = isinstance(label, int | np.integer) and label == row
        return f"row {row}" if is_row_number else f"row {row} ({label})"


NO_LABELS = Labels()


class Labelled(Struct):
    """A pytree with notes beside its fields, which `replace` and pickling keep.

    `_labels` describes the whole. `_names` and `_exact` map some of the fields to the names along
    their axes and to their values before rounding.
    """

    @property
    def labels(self) -> Labels:
        """The index, channel names and sampling period that came with the data or the model.

        They are no part of the pytree, so they never cause a compilation, and JAX's
        transformations drop them.
        """
        return self.__dict__.get("_labels", NO_LABELS)

    def labelled(self, labels: Labels) -> Self:
        """A copy that carries these labels."""
        if labels is self.labels:
            return self
        return self.unchecked(**self.__dict__ | {"_labels": labels})

    def replace(self, **changes: object) -> Self:
        """Return a copy with some fields changed, checked as a new instance would be."""
        new = super().replace(**changes)
        for note in ("_names", "_exact"):
            kept = {k: v for k, v in self.__dict__.get(note, {}).items() if k not in changes}
            if kept:
                new._set(**{note: new.__dict__.get(note, {}) | kept})
        if self.labels is not NO_LABELS:
            pairs = zip(self.labels, new.labels, strict=True)
            new._set(_labels=Labels._make(old if given is None else given for old, given in pairs))
        return new


def permutation(given: Names | None, wanted: Names | None) -> list[int] | None:
    """Where each wanted name stands among the given; None unless only their order differs."""
    if given is None or wanted is None or given == wanted:
        return None
    if not len(given) == len(wanted) == len(set(wanted)) or set(given) != set(wanted):
        return None
    return [given.index(name) for name in wanted]


def axis_names(value: object) -> tuple[Names | None, Names | None]:
    """The names of the rows and columns of a pandas matrix; a Series is a diagonal."""
    if not is_pandas(value):
        return None, None
    rows, columns = (tuple(axis) for axis in (value.axes[0], value.axes[-1]))
    return (
        None if rows == tuple(range(len(rows))) else rows,
        None if columns == tuple(range(len(columns))) else columns,
    )


def in_order(value: TableLike, rows: Names | None, columns: Names | None) -> TableLike:
    """A pandas matrix with its axes in the order of these names, where it has the same ones."""
    given = axis_names(value)
    for axis, wanted in enumerate((rows, columns)):
        if (places := permutation(given[axis], wanted)) and axis < value.ndim:
            value = value.take(places, axis=axis)
    return value


def named_blocks(
    input: TableLike, output: TableLike, cross: TableLike = None
) -> tuple[TableLike, TableLike, TableLike, dict]:
    """Blocks of a covariance in one order of channels, and the notes that keep their names."""
    u, y = (next(filter(None, axis_names(block)), None) for block in (input, output))
    input = in_order(input, u, u)
    output = in_order(output, y, y)
    cross = in_order(cross, y, u)
    axes = {"input": (u, u), "output": (y, y), "cross": axis_names(cross)}
    names = {block: pair for block, pair in axes.items() if any(pair)}
    return input, output, cross, {"_names": names} if names else {}
