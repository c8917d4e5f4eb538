"""The derivative of a fixed point, from its equation and not from the iterations that found it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_DIRECTIONS = 16  # The solver keeps this many search directions.
_MOST_ITERATIONS = 400


class _Solver(NamedTuple):
    solution: Array
    residual: Array
    directions: Array
    images: Array  # of the directions; they are orthonormal
    iterations: Array


def linear_fixed_point(slope: Callable[[Array], Array], constant: Array, scale: Array) -> Array:
    """The solution of `x = slope(x) + constant`, for a linear `slope`; NaN if none is found.

    `scale` is the natural size of each entry of `x`. The result is linear in `constant`, and can be
    transposed.
    """

    def operator(scaled: Array) -> Array:
        return scaled - slope(scaled * scale) / scale

    return scale * jax.lax.custom_linear_solve(operator, constant / scale, _solve, _solve)


def _solve(operator: Callable[[Array], Array], target: Array) -> Array:
    """Generalised conjugate residuals (Eisenstat, Elman and Schultz, 1983), with few directions.

    Unlike JAX's GMRES it applies the operator in one place, so that is compiled once.
    """
    shape, dtype = target.shape, target.dtype
    eps = float(jnp.finfo(target.dtype).eps)
    largest = jnp.max(jnp.abs(target), initial=0)
    unit = target.ravel() / jnp.where(largest > 0, largest, 1)
    size = jnp.linalg.norm(unit)

    def unfinished(solver: _Solver) -> Array:
        is_large = jnp.linalg.norm(solver.residual) > eps**0.7 * size
        return is_large & (solver.iterations < _MOST_ITERATIONS)

    def iterate(solver: _Solver) -> _Solver:
        direction = solver.residual / jnp.linalg.norm(solver.residual)
        image = operator(direction.reshape(shape)).ravel()
        overlaps = solver.images @ image
        direction = direction - overlaps @ solver.directions
        image = image - overlaps @ solver.images
        length = jnp.linalg.norm(image)
        direction, image = direction / length, image / length
        amount, slot = image @ solver.residual, solver.iterations % _DIRECTIONS
        return _Solver(
            solver.solution + amount * direction,
            solver.residual - amount * image,
            solver.directions.at[slot].set(direction),
            solver.images.at[slot].set(image),
            solver.iterations + 1,
        )

    blank = jnp.zeros((_DIRECTIONS, unit.size), dtype)
    first = _Solver(jnp.zeros_like(unit), unit, blank, blank, jnp.zeros((), np.int32))
    last = jax.lax.while_loop(unfinished, iterate, first)
    is_solved = jnp.linalg.norm(last.residual) <= eps**0.4 * size
    return jnp.where(is_solved, last.solution * largest, np.nan).reshape(shape)
