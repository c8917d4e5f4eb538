"""Small complex matrices, one for each frequency.

Frequency is the last axis, so every operation is arithmetic on long rows. That is many times
faster than NumPy's batched linear algebra, which pays a library call for each small matrix.
"""

import math

import numpy as np
import scipy.linalg


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The matrix product of `(..., i, j, F)` and `(..., j, k, F)`."""
    if not left.shape[-2]:
        return left.sum(-2)[..., None, :] * right.sum(-3)[..., None, :, :]
    total = left[..., :, 0, None, :] * right[..., None, 0, :, :]
    for j in range(1, left.shape[-2]):
        total += left[..., :, j, None, :] * right[..., None, j, :, :]
    return total


def times(constant: np.ndarray, stack: np.ndarray) -> np.ndarray:
    """The product of one matrix `(i, j)` and `(j, ..., F)`."""
    columns = stack.reshape(len(stack), math.prod(stack.shape[1:]))
    return (constant @ columns).reshape(len(constant), *stack.shape[1:])


def adjoint(stack: np.ndarray) -> np.ndarray:
    """The conjugate transpose."""
    return stack.swapaxes(-2, -3).conj()


def sandwich(outer: np.ndarray, inner: np.ndarray) -> np.ndarray:
    """`outer inner outer*`."""
    return product(product(outer, inner), adjoint(outer))


def whitener(covariance: np.ndarray) -> tuple[np.ndarray, float]:
    """The inverse Cholesky factors, and the sum of the covariances' log-determinants."""
    size = len(covariance)
    rest = covariance.astype(complex)
    inverse = np.zeros_like(rest)
    log_determinant = 0.0
    for i in range(size):
        pivot = rest[i, i].real
        log_determinant += np.log(pivot).sum()
        inverse[i, i] = 1
        if i + 1 < size:
            multipliers = rest[i + 1 :, i, None] / pivot
            inverse[i + 1 :] -= multipliers * inverse[i]
            rest[i + 1 :] -= multipliers * rest[i]
        inverse[i] *= 1 / np.sqrt(pivot)
    return inverse, log_determinant


def inverse(stack: np.ndarray) -> np.ndarray:
    """The inverse of each matrix."""
    if len(stack) == 1:
        return 1 / stack
    identity = np.eye(len(stack))
    if not stack[identity == 0].any():
        return identity[:, :, None] * (1 / stack[identity == 1])
    return np.ascontiguousarray(np.linalg.inv(stack.transpose(2, 0, 1)).transpose(1, 2, 0))


def resolvent(A: np.ndarray, z: np.ndarray) -> np.ndarray:
    """`(zI - A)^-1` by back-substitution in the Schur form, which repeated poles do not upset."""
    rows = np.zeros((*A.shape, len(z)), complex)
    if not len(A):
        return rows
    T, _, _, U, _, _ = scipy.linalg.lapack.zgees(bool, A)
    for i in reversed(range(len(A))):
        known = times(T[i : i + 1, i + 1 :], rows[i + 1 :])[0]
        rows[i] = (U[:, i, None].conj() + known) * (1 / (z - T[i, i]))
    return times(U, rows)


def real_rows(stack: np.ndarray) -> np.ndarray:
    """Each item of the first axis as one real vector, so that dot products are `Re(a* b)`."""
    size = math.prod(stack.shape[1:])
    return np.ascontiguousarray(stack, complex).reshape(len(stack), size).view(float)
