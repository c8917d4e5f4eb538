"""The Cholesky factor of a covariance in each lane, with entries that are missing."""

import numpy as np
from jax import Array
from scipy.linalg import lapack

from eivjax.numerics.backend import entry, on_host, scan, xp
from eivjax.numerics.lanes import identity
from eivjax.numerics.literals import indices, literal
from eivjax.numerics.small import outer

FEW = 4  # A loop of so few turns costs more than its arithmetic.


def inverse_factor(S: Array, seen: Array) -> Array:
    """The inverse Cholesky factor of the rows and columns that are `seen`; the others are zero.

    A row whose variance, given those before it, is not positive is zero too.
    """
    if on_host() and S.size == len(S) ** 2 > 0 and seen.size == len(S):
        found = _by_library(np.reshape(S, S.shape[:2]), np.ravel(seen))
        if found is not None:
            return literal(found.reshape(S.shape))

    def eliminate(rest: tuple[Array, Array], output: Array) -> tuple[tuple[Array, Array], Array]:
        row, weights = (entry(matrix, output) for matrix in rest)
        variance = entry(row, output)
        counts = entry(seen, output) & is_positive(variance)
        scale = xp.where(counts, 1 / xp.sqrt(xp.where(counts, variance, 1)), 0)
        row, weights = row * scale, weights * scale
        return (rest[0] - outer(row, row), rest[1] - outer(row, weights)), weights

    shape = S.shape[:2] + np.broadcast_shapes(S.shape[2:], seen.shape[1:])
    start = xp.broadcast_to(S, shape), xp.broadcast_to(identity(len(S), S), shape)
    return scan(eliminate, start, indices(len(S)), unroll=len(S) <= FEW)[1]


def is_positive(variance: Array) -> Array:
    """LLVM turns `a - b > 0` into `a > b`, which holds even if the difference underflows."""
    return variance > np.finfo(variance.dtype).tiny


def _by_library(S: np.ndarray, seen: np.ndarray) -> np.ndarray | None:
    """For a single lane LAPACK is many times faster. None if the factor is not regular."""
    factorise, invert = lapack.get_lapack_funcs(("potrf", "trtri"), (S,))
    both = seen[:, None] & seen
    root, failed = factorise(np.where(both, S, np.eye(len(S), dtype=S.dtype)), lower=True)
    if failed or not is_positive(literal(root.diagonal() ** 2)).all():
        return None
    return invert(root, lower=True)[0] * both
