"""Gauss-Jordan elimination of small matrices, with pivots that do not depend on the units.

Everything is elementwise, so a loop over thousands of them needs no LAPACK call.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from eivjax.numerics.backend import entry, on_host, xp
from eivjax.numerics.lanes import identity, shared, stacked, times, transposed
from eivjax.numerics.literals import indices, literal
from eivjax.numerics.small import diagonal, one_hot_max


def invert_identity_plus(J: Array, P: Array) -> Array:
    """(I + J P)^-1 in each lane, for an information matrix `J` and a symmetric `P`.

    Where `J` has a zero row, the result has exactly the identity's row.
    """
    n, unit_matrix = len(J), identity(len(J), J)
    matrix = unit_matrix + times(P, J)  # the transpose of the one to invert
    if on_host():
        return transposed(inverse_on_host(matrix))
    unit = jnp.sqrt(jnp.abs(lax.stop_gradient(diagonal(J))))  # It makes the rows comparable.
    places = shared(np.arange(n, dtype=np.uint32), J)

    def eliminate(carry: tuple[Array, Array], column: Array) -> tuple[tuple[Array, Array], Array]:
        table, free = carry
        entries = entry(table, column, axis=1)
        merit = jnp.where(free & (entries != 0), unit * jnp.abs(entries), -1)
        merit = jnp.where((merit == 0) & (places != column), -0.5, merit)
        chosen = places == jnp.where(merit == merit.max(0), places, n - 1).min(0)
        row = jnp.where(chosen[:, None], table, 0).sum(0) / jnp.where(chosen, entries, 0).sum(0)
        table = jnp.where(chosen[:, None], row, table - entries[:, None] * row)
        return (table, free & ~chosen), chosen

    if not n:
        return matrix
    start = stacked([matrix, unit_matrix], axis=1), jnp.ones(matrix.shape[1:], bool)
    (table, _), order = lax.scan(eliminate, start, indices(n))
    return transposed(jnp.where(order[:, :, None], table[:, n:], 0).sum(1))


def inverse_on_host(matrix: Array) -> Array:
    """The inverse in each lane; NaN throughout if any is singular."""
    try:
        inverse = np.linalg.inv(xp.moveaxis(matrix, (0, 1), (-2, -1)))
    except np.linalg.LinAlgError:
        return matrix * np.nan
    return literal(np.ascontiguousarray(np.moveaxis(inverse, (-2, -1), (0, 1))))


class Inverse(NamedTuple):
    """A generalised inverse of a semidefinite matrix."""

    matrix: Array
    null: Array  # columns that span the null space, the others zero
    least_pivot: Array  # of the matrix scaled to a unit diagonal; zero if singular


def invert_semidefinite(M: Array) -> Inverse:
    """Sweep on the largest remaining pivot, until only rounding is left."""
    n, eps = len(M), jnp.finfo(M.dtype).eps
    if n == 0:
        return Inverse(M, M, jnp.ones((), M.dtype))
    sizes = lax.stop_gradient(diagonal(M))
    unit = jnp.sqrt(jnp.where(sizes > 0, sizes, 1))

    def sweep(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        table, swept = carry
        pivots = jnp.where(swept, -1, diagonal(table))
        chosen = one_hot_max(pivots) & (pivots > eps**0.75)
        pivot = jnp.where(chosen, pivots, 0).sum()
        row = jnp.where(chosen, -1, jnp.where(chosen[:, None], table, 0).sum(0))
        kept = jnp.where(chosen[:, None] | chosen, 0, table)
        table = kept - row[:, None] * (row / jnp.where(chosen.any(), pivot, 1))
        return (table, swept | chosen), pivot

    start = M / unit[:, None] / unit, jnp.zeros(n, bool)
    (table, swept), pivots = lax.scan(sweep, start, length=n)
    null = jnp.where(swept[:, None], -table, np.eye(n, dtype=M.dtype))
    null = jnp.where(swept | (jnp.abs(null) < eps**0.5), 0, null) / unit[:, None]
    inverse = jnp.where(swept[:, None] & swept, -table, 0) / unit[:, None] / unit
    return Inverse(inverse, lax.stop_gradient(null), pivots.min(initial=1))
