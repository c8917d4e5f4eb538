"""Small operations on the vectors and the rows of a record."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

T = TypeVar("T")


def concatenated(*parts: Array) -> Array:
    """The parts joined along their last axis. A system without inputs or states has empty ones.

    Those are left out, since jaxlib 0.10 fails to compile a program that slices one out again.
    """
    return jnp.concatenate([part for part in parts if part.shape[-1]] or parts[:1], -1)


def row_of(tree: T, index: int) -> T:
    """One entry along the first axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)
