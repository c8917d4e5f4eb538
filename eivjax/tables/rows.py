"""Move rows between the caller's order and time order."""

from typing import TypeVar, cast

import jax
import numpy as np

from eivjax.model.arrays import concrete
from eivjax.model.labels import NO_LABELS, Labelled, Labels
from eivjax.model.warning import warn
from eivjax.numerics.backend import running_on, xp

L = TypeVar("L", bound=Labelled)
M = TypeVar("M")
A = TypeVar("A")  # an array of either back end


def take_rows(array: A, order: np.ndarray | None, axis: int = -2) -> A:
    """The rows `order`, `(..., T)`, of an array whose time axis is `axis`, counted from the end."""
    if order is None:
        return array
    with running_on("cpu" if concrete(array) is None else "host"):
        values = xp.asarray(cast(jax.Array, array))
        if order.ndim == 1:
            return cast(A, xp.take(values, order, axis))
        places = order.reshape(order.shape + (1,) * (-1 - axis))
        rank = max(places.ndim, values.ndim)
        values = values.reshape((1,) * (rank - values.ndim) + values.shape)
        places = places.reshape((1,) * (rank - places.ndim) + places.shape)
        return cast(A, xp.take_along_axis(values, places, axis))


def model_in_time_order(model: M, labels: Labels) -> M:
    """A model whose matrices for each sample have moved with their rows."""
    order = labels.order
    if order is None or hasattr(model, "a"):  # the lags of a difference equation are not samples
        return model

    def varies(leaf: jax.Array) -> bool:
        return leaf.ndim == 3 and len(leaf) == order.shape[-1]

    if not any(map(varies, jax.tree.leaves(model))):
        return model
    rows = order.reshape(-1, order.shape[-1])
    if (rows != rows[0]).any():
        warn(
            "The records list their rows in different orders, so the model's matrices for each "
            "sample are taken to be in time order. Sort every record by time."
        )
        return model
    return jax.tree.map(lambda leaf: take_rows(leaf, rows[0], -3) if varies(leaf) else leaf, model)


def as_given(result: L, labels: Labels) -> L:
    """A result whose rows are back in the caller's order, with its labels attached."""
    if labels is NO_LABELS:
        return result
    fields = dict(vars(result))
    if labels.order is not None:
        back, time_axis = np.argsort(labels.order), fields["y"].ndim - 2
        for name, field in fields.items():
            if getattr(field, "ndim", 0) > time_axis:
                fields[name] = jax.device_put(take_rows(field, back, time_axis - field.ndim))
    if (final := fields.get("final")) is not None:
        fields["final"] = remembering(final, labels)
    return result.unchecked(**fields | {"_labels": labels._replace(last_stamps=None)})


def remembering(state: L, labels: Labels) -> L:
    """A filter's state with what the next chunk is held against, and nothing that grows."""
    if labels is NO_LABELS:
        return state
    return state.labelled(Labels(u=labels.u, y=labels.y, last_stamps=labels.last_stamps))
