"""Give the public types the methods that `pickle` calls.

They are attached here because `stored` must know every type, while no type should know a format.
"""

import jax
import numpy as np

from eivjax import stored
from eivjax.model.results import FilterState
from eivjax.model.struct import Struct
from eivjax.stored import format1


def _open_struct(struct: Struct, fields: dict) -> None:
    """Fill an instance from a pickle of format 1. The fields that it lacks become None."""
    vars(struct).update(vars(struct.unchecked(**fields)))


def _open_filter_state(state: FilterState, fields: dict) -> None:
    """Fill a state from a pickle of format 1, and note how far its clock may have been rounded."""
    belief, backlog = format1.translated(fields["belief"], fields["backlog"])
    _open_struct(state, fields | {"belief": belief, "backlog": backlog})
    # That format keeps a float64 stamp in one piece, and JAX has rounded it if x64 is off.
    time = getattr(state.clock, "time", None)
    if isinstance(time, jax.Array) and jax.dtypes.canonicalize_dtype(float) == np.float32:
        high, middle, _ = np.moveaxis(np.abs(np.asarray(time)), -1, 0)
        if (middle <= 2.0**-50 * high).all():
            vars(state)["_clock_doubt"] = float(np.spacing(high.max()) / 2)


Struct.__reduce__ = stored.reduce  # type: ignore[assignment, method-assign]
Struct.__setstate__ = _open_struct  # type: ignore[attr-defined]
FilterState.__setstate__ = _open_filter_state  # type: ignore[attr-defined]
