"""Algebraic Riccati equations, with derivatives taken from the equation itself."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from eivjax.numerics.compilation import tuned_jit
from eivjax.numerics.doubling import solve_lyapunov, symmetric
from eivjax.numerics.precision import full_precision
from eivjax.numerics.riccati_equation import Equation, scaled_inverse
from eivjax.numerics.riccati_search import search


def solve_dare(A: Any, B: Any, Q: Any, R: Any, S: Any = None) -> Array:
    """Solve the discrete algebraic Riccati equation, in SciPy's convention.

        A'XA - X - (A'XB + S) (R + B'XB)^-1 (A'XB + S)' + Q = 0

    `Q` and `R` may be singular or indefinite. For a Kalman filter, pass the transposes of `A` and
    `C`. Derivatives of any order come from the equation, not from the iteration that solves it.

    Args:
        A: The transition matrix, `(n, n)`.
        B: The input matrix, `(n, m)`.
        Q: The symmetric state weight, `(n, n)`.
        R: The symmetric input weight, `(m, m)`.
        S: The cross weight, `(n, m)`. Zero by default.

    Returns:
        The symmetric `X` whose closed loop has every pole inside the unit circle. Under a JAX
        transformation it is NaN where a plain call raises. If rounding alone decides whether a
        pole is on the circle, either can happen, and `X` has half the usual digits.

    Raises:
        numpy.linalg.LinAlgError: No stabilising solution exists. This is a `ValueError`.

    Example:
        >>> import eivjax as eiv
        >>> print(f"{eiv.solve_dare(0.5, 1.0, 1.0, 1.0)[0, 0]:.4f}")
        1.1328

    Reference:
        Markovsky and De Moor, Linear dynamic filtering with noisy input and output, 2005, eq. 14.
    """
    return _solve_checked(A, B, Q, R, S, continuous=False)


def solve_care(A: Any, B: Any, Q: Any, R: Any, S: Any = None) -> Array:
    """Solve the continuous algebraic Riccati equation, in SciPy's convention.

        A'X + XA - (XB + S) R^-1 (XB + S)' + Q = 0

    `Q` may be singular, and both weights may be indefinite. Derivatives are as in `solve_dare`.

    Args:
        A: The system matrix, `(n, n)`.
        B: The input matrix, `(n, m)`.
        Q: The symmetric state weight, `(n, n)`.
        R: The symmetric, invertible input weight, `(m, m)`.
        S: The cross weight, `(n, m)`. Zero by default.

    Returns:
        The symmetric `X` whose closed loop has every pole in the left half plane. Under a JAX
        transformation it is NaN where a plain call raises. If rounding alone decides whether a
        pole is on the imaginary axis, either can happen, and `X` has half the usual digits.

    Raises:
        numpy.linalg.LinAlgError: No stabilising solution exists. This is a `ValueError`.

    Example:
        >>> import eivjax as eiv
        >>> print(f"{eiv.solve_care(-1.0, 1.0, 1.0, 1.0)[0, 0]:.4f}")
        0.4142
    """
    return _solve_checked(A, B, Q, R, S, continuous=True)


@functools.partial(jax.jit, static_argnames="continuous")
@full_precision
def stabilising_solution(
    A: Array, B: Array, Q: Array, R: Array, S: Array | None = None, *, continuous: bool = False
) -> Array:
    """`solve_dare` or `solve_care` without checks; NaN when there is no stabilising solution."""
    if A.size == 0:
        return A
    S = jnp.zeros_like(B) if S is None else S
    return _solve(Equation(A, B, symmetric(Q), symmetric(R), S, continuous))


@jax.custom_jvp
@full_precision
def _solve(equation: Equation) -> Array:
    return search(equation)


@_solve.defjvp
@full_precision
def _solve_jvp(primals: tuple[Equation], tangents: tuple[Equation]) -> tuple[Array, Array]:
    """The residual stays zero, and its derivative in X is the closed loop's Lyapunov operator."""
    (equation,) = primals
    X = _solve(equation)
    _, change = jax.jvp(lambda moved: moved.residual(X), primals, tangents)
    closed_loop = equation.feedback(X)[1]
    return X, symmetric(solve_lyapunov(closed_loop, change, continuous=equation.continuous))


def _solve_checked(A: Any, B: Any, Q: Any, R: Any, S: Any, *, continuous: bool) -> Array:
    given = {"A": A, "B": B, "Q": Q, "R": R} | ({} if S is None else {"S": S})
    matrices = {name: _as_matrix(name, value) for name, value in given.items()}
    dtype = jnp.result_type(float, *matrices.values())
    matrices = {name: M.astype(jnp.promote_types(dtype, "float32")) for name, M in matrices.items()}
    _check_shapes(matrices)
    X, faults = _solve_flagged(matrices, continuous)
    for message, found in faults.items():
        if _is_known_true(found):
            raise ValueError(message)
    if _is_known_true(jnp.isnan(X).any()):
        boundary = "imaginary axis" if continuous else "unit circle"
        raise np.linalg.LinAlgError(
            "The Riccati equation has no stabilising solution. Check that B reaches every mode of A"
            f" that is not stable, that Q weighs every mode on the {boundary}, and that"
            f" {'R is' if continuous else 'the weights keep R + B.T X B'} positive definite."
        )
    return X


@tuned_jit("continuous")
def _solve_flagged(matrices: dict[str, Array], continuous: bool) -> tuple[Array, dict[str, Array]]:
    """The solution, NaN if a value is bad, and for each possible complaint whether it applies."""
    faults = {}
    for name, M in matrices.items():
        faults[f"{name} has NaN or infinite entries. Give finite ones."] = ~jnp.isfinite(M).all()
    for name in "QR":
        faults[f"{name} is not symmetric. Pass ({name} + {name}.T) / 2 if that is meant."] = (
            _is_asymmetric(matrices[name])
        )
    if continuous:
        faults["R is singular, but the continuous equation inverts it. Weigh every input."] = (
            jnp.isnan(scaled_inverse(matrices["R"])).any()
        )
    X = stabilising_solution(**matrices, continuous=continuous)
    return X * jnp.where(jnp.stack(list(faults.values())).any(), jnp.nan, 1), faults


def _is_asymmetric(M: Array) -> Array:
    scale = jnp.sqrt(jnp.abs(jnp.diag(M)))
    eps = jnp.finfo(M.dtype).eps
    rounding = 16 * eps * jnp.max(jnp.abs(M), initial=0)
    return jnp.any(jnp.abs(M - M.T) > eps**0.5 * jnp.outer(scale, scale) + rounding)


def _is_known_true(flag: Array) -> bool:
    try:
        return bool(flag)
    except jax.errors.ConcretizationTypeError:
        return False


def _as_matrix(name: str, value: Any) -> Array:
    try:
        matrix = jnp.atleast_2d(jnp.asarray(value))
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} should be a matrix of real numbers, but is {value!r}.") from error
    if jnp.iscomplexobj(matrix):
        raise TypeError(f"{name} is complex. Only real equations are solved; use a real form.")
    if matrix.ndim > 2:
        raise ValueError(f"{name} has shape {matrix.shape}. Give one matrix; batch with jax.vmap.")
    return matrix


def _check_shapes(matrices: dict[str, Array]) -> None:
    n, m = len(matrices["A"]), matrices["B"].shape[1]
    expected = {"A": (n, n), "B": (n, m), "Q": (n, n), "R": (m, m), "S": (n, m)}
    for name, matrix in matrices.items():
        if matrix.shape != expected[name]:
            raise ValueError(
                f"{name} has shape {matrix.shape}, but A has {n} rows and B has {m} columns,"
                f" so {name} should be {expected[name]}."
            )
