"""Least squares for the unknown constants of `diffuse.py`, by orthogonal transformations.

Each standardised innovation gives an equation `E delta = e` with a unit variance. No sample decides
a rank. Instead each constant gets a faint equation of its own, which holds it at its last estimate
with a weight just above the rounding of its column of `E`. That weight, the *threshold*, has no
units. It changes a determined result by its square, which is below rounding. A result whose
variance it sets is undetermined.

Matrices may have lanes, and `e` and `delta` have one column for each record that shares `E`.
"""

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from eivjax.discrete.belief import mark_undetermined
from eivjax.numerics.backend import entry, on_host, scan, stop_gradient, xp
from eivjax.numerics.elimination import inverse_on_host
from eivjax.numerics.lanes import identity, shared, stacked, sums_before, times, transposed
from eivjax.numerics.literals import indices, literal
from eivjax.numerics.small import diagonal, outer, padded, product

_SHARPENINGS = 14


class Posterior(NamedTuple):
    """The constants are `mean + T z`, for a standard Gaussian `z`.

    `threshold` is the root of the total weight of each constant's own equations.
    """

    mean: Array
    T: Array
    threshold: Array


def threshold_share(dtype: np.dtype) -> float:
    """The threshold, as a share of the size of a column's terms."""
    eps = float(np.finfo(dtype).eps)
    return eps ** (2 / 3) if eps < 1e-10 else 50 * eps


def absorb(R: Array, E: Array, e: Array) -> tuple[Array, Array, Array]:
    """Add the equations `E delta = e` to the triangular `R delta = 0`, by Householder reflections.

    Returns the new triangular equations `R delta = z`, and each column's residual sum of squares.
    """
    if on_host() and len(R):
        return _absorb_by_library(R, E, e)
    places = shared(indices(len(R)), R)

    def reflect(rest: tuple[Array, Array], turn: tuple[Array, Array]) -> tuple[tuple, tuple]:
        E, e = rest
        j, row = turn
        v, pivot = entry(E, j)[None], entry(row, j)
        square = pivot**2 + xp.sum(v**2, axis=(0, 1))
        counts = square > np.finfo(R.dtype).tiny ** 0.9
        v, norm = xp.where(counts, v, 0), xp.sqrt(xp.where(counts, square, 1))
        new = xp.where(counts & (places >= j), (pivot * row + xp.sum(v * E, axis=1)) / norm, row)
        z, v = xp.sum(v * e, axis=1) / norm, v / (pivot + norm)
        return (E - v * (row + new)[:, None], e - v * z[:, None]), (new, z)

    # Transposed, so that the long sums run along memory.
    (_, e), (R, z) = scan(reflect, (transposed(E), transposed(e)), (indices(len(R)), R))
    return R, z, xp.sum(e**2, axis=1)


def _absorb_by_library(R: Array, E: Array, e: Array) -> tuple[Array, Array, Array]:
    matrix, right = (
        xp.moveaxis(a, (0, 1), (-2, -1)) for a in (stacked([R, E]), padded(e[::-1], len(R))[::-1])
    )
    Q, root = np.linalg.qr(np.where(np.abs(matrix) < np.finfo(R.dtype).tiny ** 0.45, 0, matrix))
    z = Q.mT @ right
    cost = np.sum((right - Q @ z) ** 2, axis=-2)
    signs = np.where(root.diagonal(0, -2, -1) < 0, -1, 1).astype(R.dtype)
    root, z = (np.moveaxis(signs[..., None] * a, (-2, -1), (0, 1)) for a in (root, z))
    return literal(root), literal(z), literal(np.moveaxis(cost, -1, 0))


def with_threshold(weights: Array, E: Array, e: Array) -> tuple[Array, Array]:
    """The equations, followed by those that hold each constant with these weights."""
    return stacked([E, identity(len(weights), E) * weights[None]]), padded(e, len(weights))


def inverse_root(R: Array, scale: Array) -> tuple[Array, Array]:
    """`Posterior.T` and `Posterior.threshold`, from the root of the information.

    A constant that nothing has seen gets a variance so large that whatever depends on it counts
    as undetermined.
    """
    share, unseen = threshold_share(R.dtype), diagonal(R) == 0
    faint = share * float(np.finfo(R.dtype).tiny) ** (1 / 8)
    R = R + identity(len(R), R) * (unseen * R.dtype.type(faint))[None]
    return _invert_triangular(R), xp.where(unseen, faint, share * scale)


def _invert_triangular(R: Array) -> Array:
    if on_host():
        return inverse_on_host(R)
    places = shared(indices(len(R)), R)

    def substitute(T: Array, turn: tuple[Array, Array]) -> tuple[Array, None]:
        j, row = turn
        solved = ((places == j) - xp.sum(row[:, None] * T, axis=0)) / entry(row, j)
        return xp.where((places == j)[:, None], solved[None], T), None

    return scan(substitute, xp.zeros_like(R), (indices(len(R)), R), reverse=True)[0]


def update(posterior: Posterior, E: Array, e: Array) -> tuple[Posterior, Array]:
    """Add one equation, and also return its standardised innovation.

    That is zero if the equation was spent on a constant. The update is Carlson's (Fast triangular
    formulation of the square root filter, 1973), which cancels nothing however large `T` is.
    """
    mean, T, threshold = posterior
    f = xp.sum(T * E[:, None], axis=0)
    before = 1 + sums_before(f[:, None] ** 2)[:, 0]
    after, terms = before + f**2, transposed(T) * f[:, None]
    partial = transposed(sums_before(terms))
    gain, variance = partial[:, -1] + terms[-1], after[-1]
    T = T * xp.sqrt(before / after) - partial * (f / xp.sqrt(before) / xp.sqrt(after))
    error = e - xp.sum(E[:, None] * mean, axis=0)
    is_spent = xp.sum((threshold * gain) ** 2, axis=0) > variance / 2
    innovation = xp.where(is_spent, 0, error / xp.sqrt(variance))
    return Posterior(mean + outer(gain / variance, error), T, threshold), innovation


def widened(cov: Array, ST: Array, posterior: Posterior) -> Array:
    """The covariance of a signal whose mean moves by `S delta`, given `S @ posterior.T`."""
    cov = cov + times(ST, transposed(ST))
    of_threshold = times(ST, transposed(posterior.threshold[:, None] * posterior.T))
    return mark_undetermined(cov, xp.sum(of_threshold**2, axis=1) > diagonal(cov) / 2)


def determined_part(R: Array, scale: Array, metric: Array) -> tuple[Array, Array]:
    """What integrating over the constants adds to the log-likelihood, in one lane.

    The measure is flat on the directions that the data determine, and `metric` says what is
    orthogonal to the others. The second result is a root of the covariance on those directions.
    """
    k = len(R)
    share = threshold_share(R.dtype)
    unseen = diagonal(R) == 0
    unit, scale = np.eye(k, dtype=R.dtype), xp.where(unseen, 1, scale)
    R = R + xp.diag(unseen * R.dtype.type(share))
    T = _invert_triangular(R)
    held = share * scale[:, None] * T  # Its singular values are near one or near zero.
    free = _projector(product(held, held.T))
    free_columns = _projector(product(held.T, held))
    count = xp.round(stop_gradient(xp.trace(free)))

    # The volume of the undetermined directions in the metric must be taken out again.
    lengths = metric / scale[None]
    size = stop_gradient(xp.max(xp.abs(product(lengths, free))))
    size = xp.where(count > 0, size, xp.max(xp.abs(stop_gradient(lengths))))
    along = product(lengths / size, free)
    rows = xp.concatenate([unit - free, along])
    root, _, _ = absorb(xp.zeros_like(R), rows, xp.zeros_like(rows[:, :1]))
    root = root + xp.diag(diagonal(root) == 0)
    log_volume = (k - count) * math.log(2 * math.pi) / 2 + count * xp.log(share / size)
    log_volume -= xp.sum(xp.log(diagonal(R)) + xp.log(diagonal(root)))

    columns = scale[:, None] * product(T, unit - free_columns)
    inverse = _invert_triangular(root)
    overlap = product(product(along, inverse).T, product(lengths / size, columns))
    return log_volume, (columns - product(product(free, inverse), overlap)) / scale[:, None]


def _projector(matrix: Array) -> Array:
    """Round the eigenvalues of a symmetric matrix to zero or one (McWeeny's iteration)."""

    def sharpen(matrix: Array, _: Array) -> tuple[Array, None]:
        square = product(matrix, matrix)
        return 3 * square - 2 * product(square, matrix), None

    return scan(sharpen, matrix, indices(_SHARPENINGS))[0]
