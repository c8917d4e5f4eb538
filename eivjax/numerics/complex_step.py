"""Exact derivatives in NumPy, from the imaginary part after a tiny imaginary step.

Nothing is subtracted, so no digit is lost (Squire and Trapp, Using complex variables to estimate
derivatives of real functions, 1998). The function must be analytic: its result may not pass through
`abs`, a conjugate or a cast to real.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

Tree = TypeVar("Tree")

_STEP = np.complex128(1e-40j)


def directional_derivative(
    function: Callable[[Tree], jax.Array | np.ndarray], point: Tree, direction: Tree
) -> np.ndarray:
    """The slope of `function` at a pytree, along another of the same structure."""
    shifted = jax.tree.map(lambda value, change: value + _STEP * change, point, direction)
    return np.asarray(function(shifted)).imag / _STEP.imag
