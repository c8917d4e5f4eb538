"""Match channels by name.

The model's order of channels comes from the first of these that has names: the system, the state
that is resumed, a fitted noise, the data. The columns of the data, and the labelled blocks of the
noise, are then put in that order.
"""

from typing import NamedTuple, TypeVar

import numpy as np
from jax import Array

from eivjax.model.arrays import concrete
from eivjax.model.columns import TableLike
from eivjax.model.labels import (
    NO_LABELS,
    Labelled,
    Labels,
    Names,
    axis_names,
    in_order,
    permutation,
)
from eivjax.model.noise import TERM_LISTS
from eivjax.model.terms import Term
from eivjax.model.warning import warn

A = TypeVar("A", Array, np.ndarray)
L = TypeVar("L", bound=Labelled)


class Expected(NamedTuple):
    """The names that one signal should have, and who says so."""

    names: Names | None = None
    source: str = ""


def expected(signal: str, **sources: object) -> Expected:
    """The names of `u` or `y` in the first source that has some."""
    for source, owner in sources.items():
        if (names := getattr(getattr(owner, "labels", None), signal, None)) is not None:
            return Expected(names, source)
    return Expected()


def matched_columns(
    signal: str, values: A, given: Names | None, wanted: Expected
) -> tuple[A, Names | None]:
    """The values `(..., k)` with their columns in the expected order, and the names of those."""
    if given is None:
        fits = wanted.names is not None and len(wanted.names) == values.shape[-1]
        return values, wanted.names if fits else None
    if places := permutation(given, wanted.names):
        return values[..., places], wanted.names
    _warn_of_other_names(signal, given, wanted)
    return values, given


def _warn_of_other_names(owner: str, given: Names | None, wanted: Expected) -> None:
    if given is None or wanted.names is None or given == wanted.names:
        return
    # Integers are the default labels of pandas, and name nothing.
    numbered = (
        all(isinstance(n, int | np.integer) for n in side) for side in (given, wanted.names)
    )
    if not any(numbered) and len(given) == len(wanted.names):
        warn(
            f"{owner} has the channel names {list(given)}, but {wanted.source} has "
            f"{list(wanted.names)}, so they are paired by position. Rename the channels to match "
            "them by name, or pass .to_numpy() if that pairing is meant."
        )


def matched_block(
    name: str, value: TableLike, rows: Names | None, columns: Names | None
) -> TableLike:
    """A pandas diagonal or matrix in the order of these names. Anything else passes through."""
    value = in_order(value, rows, columns)
    for given, wanted in dict.fromkeys(zip(axis_names(value), (rows, columns), strict=True)):
        _warn_of_other_names(name, given, Expected(wanted, "the record"))
    return value


def matched_noise(noise: L, labels: Labels) -> L:
    """The noise with each block that has names in the order of these labels."""
    notes = vars(noise)
    if "_names" not in notes and "_labels" not in notes:
        return noise
    wanted = _axes(labels)
    fitted = _axes(noise.labels)
    changes = {}
    for block, given in (fitted | notes.get("_names", {})).items():
        if (values := getattr(noise, block, None)) is None or not values.ndim:
            continue
        for axis in (-2, -1)[-values.ndim :]:
            if places := permutation(given[axis], wanted[block][axis]):
                known = concrete(values)
                values = changes[block] = (values if known is None else known).take(places, axis)
    for role in TERM_LISTS:
        block = "output" if role == "output_terms" else "input"
        if (terms := getattr(noise, role, ())) and (
            places := permutation(wanted[block][0], fitted[block][0])
        ):
            changes[role] = tuple(_moved(term, places) for term in terms)
    for block, given in notes.get("_names", {}).items():
        for found, names in dict.fromkeys(zip(given, wanted[block], strict=True)):
            if not permutation(found, names):
                _warn_of_other_names(f"noise.{block}", found, Expected(names, "the record"))
    fields = {name: value for name, value in notes.items() if name not in ("_names", "_labels")}
    return noise.unchecked(**fields | changes) if changes else noise


def _moved(term: Term, places: list[int]) -> Term:
    """The term on its channels' new columns. One that is out of range is reported by the call."""
    channels = term.channels or range(len(places))
    moved = tuple(places[channel] if channel < len(places) else channel for channel in channels)
    return term.unchecked(**vars(term) | {"channels": moved})


def _axes(labels: Labels) -> dict[str, tuple[Names | None, Names | None]]:
    u, y = labels.u, labels.y
    return {"input": (u, u), "output": (y, y), "cross": (y, u)}


def with_names(model: L, labels: Labels) -> L:
    """A system or noise that remembers the channels, and the step, which it was fitted to."""
    is_system = hasattr(model, "n_states")
    kept = Labels(u=labels.u, y=labels.y, dt=model.labels.dt or labels.dt if is_system else None)
    return model if kept == NO_LABELS else model.labelled(kept)
