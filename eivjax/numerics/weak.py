"""Arrays typed like a Python float: they adopt the precision of what they meet."""

import contextlib

import jax
import numpy as np
from jax import Array


def weakly_typed(array: Array | np.ndarray) -> Array:
    """The same numbers, weakly typed."""
    if isinstance(array, np.ndarray):
        # JAX's public way compiles for each shape. This private one does not, while it lasts.
        with contextlib.suppress(ImportError, TypeError):
            from jax._src.literals import TypedNdArray

            kind = jax.core.ShapedArray(array.shape, array.dtype, weak_type=True)
            if (weak := jax.device_put(TypedNdArray(array, aval=kind))).weak_type:
                return weak
    return _entry_by_entry(array)


@jax.jit
def _entry_by_entry(array: Array) -> Array:
    return jax.vmap(lambda entry: jax.lax.full_like(0.0, entry))(array.ravel()).reshape(array.shape)
