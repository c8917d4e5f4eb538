"""NumPy values in the place of JAX arrays.

JAX takes them as they are, whereas making an array of one is an operation, to trace or to compile.
"""

from typing import cast

import numpy as np
from jax import Array


def literal(value: np.ndarray | np.generic | Array) -> Array:
    """The same value, with the type of the array that it stands for."""
    return cast(Array, value)


ZERO = literal(np.uint32(0))
TRUE = literal(np.True_)
FALSE = literal(np.False_)


def indices(count: int) -> Array:
    """From zero up, unsigned so that indexing needs no check."""
    return literal(np.arange(count, dtype=np.uint32))
