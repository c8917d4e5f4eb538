"""Arrays typed like a Python float: they adopt the precision of what they meet."""

import jax
import numpy as np
from jax import Array

from eivjax.numerics.internals import weak_array


def weakly_typed(array: Array | np.ndarray) -> Array:
    """The same numbers, weakly typed."""
    if isinstance(array, np.ndarray) and (weak := weak_array(array)) is not None:
        return weak
    return _entry_by_entry(array)


@jax.jit
def _entry_by_entry(array: Array) -> Array:
    return jax.vmap(lambda entry: jax.lax.full_like(0.0, entry))(array.ravel()).reshape(array.shape)
