"""Conversions between a difference equation and a state-space model."""

import numpy as np
from jax import Array

from eivjax.numerics.backend import running_on, xp
from eivjax.numerics.literals import literal
from eivjax.numerics.realisation import Realisation


def is_invertible(matrix: Array) -> Array:
    """Whether a matrix is regular to working precision, in any units of its rows and columns."""
    for axis in (1, 0):
        largest = xp.abs(matrix).max(axis=axis, keepdims=True)
        matrix = matrix / xp.where(largest > 0, largest, 1)
    singular_values = xp.linalg.svd(matrix, compute_uv=False)
    return singular_values[-1] > len(matrix) * np.finfo(matrix.dtype).eps * singular_values[0]


def observer_realisation(a: np.ndarray, b: np.ndarray) -> Realisation:
    """`observer_form` in NumPy."""
    with running_on("host"):
        A, B, C, D = map(np.asarray, observer_form(literal(a), literal(b)))
    return A, B, C, D


def observer_form(a: Array, b: Array) -> tuple[Array, Array, Array, Array]:
    """A, B, C, D from coefficients `(lags, m, m)` and `(lags, m, r)`.

    In blocks of `m` states, and with `a[0]` scaled to the identity,

        y = x[0] + b[0] u,    x+[j] = x[j+1] - a[j+1] y + b[j+1] u.
    """
    m, r = b.shape[1:]
    lags = max(len(a), len(b))
    n = (lags - 1) * m
    a, b = (xp.pad(c, ((0, lags - len(c)), (0, 0), (0, 0))) for c in (a, b))
    both = xp.concatenate([a, b], axis=2)
    both = both / a[:1] if m == 1 else xp.linalg.solve(xp.broadcast_to(a[0], a.shape), both)
    past = both[1:].reshape(n, m + r)
    C, D = xp.eye(m, n, dtype=both.dtype), both[0, :, m:]
    A = xp.eye(n, k=m, dtype=both.dtype) - past[:, :m] @ C
    return A, past[:, m:] - past[:, :m] @ D, C, D


def difference_form(system: Realisation, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Coefficients `a`, `b` of least lag, with `a[0] = I` where all outputs have the same lag.

    The rows `C[i] A^k` are searched in order of `k`. The first that depends on the earlier ones
    expresses output `i`, `k` steps ahead, by earlier samples: that is row `i` of the equation.
    """
    A, B, C, D = system
    m, r = D.shape
    powers = [C @ np.linalg.matrix_power(A, k) for k in range(len(A) + 1)]
    markov = [D] + [power @ B for power in powers]
    # Under fast sampling all powers of A look alike, but those of A less its mean pole do not.
    centre = np.trace(A) / max(len(A), 1)
    centre = centre if np.abs(np.linalg.eigvals(A) - centre).max(initial=0) < abs(centre) / 2 else 0
    shifted = A - centre * np.eye(len(A))
    rows = np.stack([C @ np.linalg.matrix_power(shifted, k) for k in range(len(A) + 1)])
    found = _output_relations(rows, float(np.finfo(dtype).eps))
    relations = [_unshifted(relation, centre) for relation in found]
    lags = max(len(relation) for relation in relations)
    a, b = np.zeros((lags, m, m)), np.zeros((lags, m, r))
    for i, relation in enumerate(relations):
        a[: len(relation), i] = relation[::-1]
        for k in range(len(relation)):
            b[k, i] = sum(a[j, i] @ markov[k - j] for j in range(k + 1))
    return np.linalg.solve(a[0], a), np.linalg.solve(a[0], b)


def _unshifted(weights: np.ndarray, centre: float) -> np.ndarray:
    """Weights on the powers of `A - centre` as weights on the powers of `A`."""
    result = np.zeros_like(weights)
    for k, row in enumerate(weights):
        result[: k + 1] += np.outer(np.polynomial.polynomial.polyfromroots([centre] * k), row)
    return result


def _output_relations(powers: np.ndarray, eps: float) -> list[np.ndarray]:
    """For each output, the weights `(k + 1, m)` on the rows of `C, CA, ... CA^k` that sum to 0."""
    _, m, n = powers.shape
    state_scale = np.linalg.norm(powers, axis=(0, 1))
    rows = powers / np.where(state_scale > 0, state_scale, 1)
    lengths = np.linalg.norm(rows, axis=2)
    lengths = np.where(lengths > 0, lengths, 1)
    rows = rows / lengths[..., None]
    basis = np.zeros(lengths.shape, bool)
    relations: dict[int, np.ndarray] = {}
    for k, i in np.ndindex(lengths.shape):
        if i in relations:
            continue
        weights = np.linalg.lstsq(rows[basis].T, rows[k, i])[0]
        residual = np.linalg.norm(rows[k, i] - weights @ rows[basis])
        if basis.sum() < n and residual > 10 * n * eps * (1 + np.abs(weights).sum()):
            basis[k, i] = True
            continue
        relation = np.zeros(lengths.shape)
        relation[basis], relation[k, i] = -weights * lengths[k, i] / lengths[basis], 1
        relations[i] = relation[: k + 1]
    return [relations[i] for i in range(m)]
