"""A filter's state in format 2, and its translation.

There a belief had no constants, and a pending sample no regressors. It held its gains inside a
"forward", which held a "step", which held "forward notes".
"""

from typing import TypeVar

import jax
import numpy as np
from jax import Array

from eivjax.discrete.belief import Belief, Uncertainty, no_constants
from eivjax.discrete.elimination import Elimination
from eivjax.drivers.eliminations import Pending
from eivjax.numerics.backend import running_on

T = TypeVar("T")


def is_earlier_form(kind: str, fields: dict) -> bool:
    """Whether a stored part needs `translated`."""
    if kind in ("belief", "pending"):
        return "constants" not in fields and "regressors" not in fields
    return kind in ("forward", "forward notes", "step")


def translated(kind: str, fields: dict) -> object:
    """Today's form of a part whose own parts have been translated."""
    if kind == "belief":
        return belief(**fields)
    if kind == "pending":
        return pending(**fields)
    if kind == "forward":  # The uncertainty before a step matters only where constants enter.
        return Elimination(fields["after"], fields["after"], fields["step"], fields["regression"])
    return fields["notes" if kind == "step" else "gains"]


def belief(coordinates: Array, uncertainty: Uncertainty) -> Belief:
    """Whatever is still unknown becomes a constant at the next output."""
    with running_on("host"):
        constants = no_constants(np.asarray(uncertainty.unknown), coordinates.dtype)  # type: ignore[arg-type]
    return Belief(coordinates, uncertainty, _like(coordinates, constants))


def pending(known: Array, forward: Elimination, real: Array) -> Pending:
    """No constants entered during these samples."""
    square = forward.after.cov.shape
    regressors, entered = _like(known, (np.zeros(square, known.dtype), np.zeros(square[:-1], bool)))
    return Pending._make([known, regressors, forward, entered, real])


def _like(example: Array, tree: T) -> T:
    """In JAX arrays if the example is one."""
    return jax.device_put(tree) if isinstance(example, jax.Array) else tree
