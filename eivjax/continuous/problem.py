"""Misfit, latency and their mix as one least-squares problem (Markovsky et al. 2002, eq. 4).

The free signals are v = (u - measured u, d), and the measured ones z = (u, y). Given the state,
the output residual e = y - D u - C x reveals part of v. Removing that part leaves

    dx/dt = A x + B z + w,    cost = integral of |w|^2 weighted by W^-1, plus |e|^2 weighted by S,

in which W and S may be singular. Nothing here needs a column order of H or an inverse of Q.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag
from jax.typing import DTypeLike

from eivjax.model.arrays import concrete
from eivjax.model.checks import is_finite, is_semidefinite
from eivjax.model.noise import Weights, expand
from eivjax.model.resolved import system_matrices
from eivjax.model.systems import ContinuousStateSpace, System
from eivjax.numerics.doubling import symmetric
from eivjax.numerics.elimination import invert_identity_plus, invert_semidefinite


class ReducedProblem(NamedTuple):
    """The reduced problem, and how the signals (u, y, d) follow from its solution."""

    A: Array  # (n, n)
    B: Array  # (n, r + m)
    W: Array  # (n, n)
    S: Array  # (m, m)
    residual: Array  # (m, n + r + m), e from (x, z)
    Gamma: Array  # (n, n), with its share of the cost applied
    signals: Array  # (r + m + q, n + r + m + n), (u, y, d) from (x, z, costate)
    white: Array  # (r + m + q,), the signals whose error holds white noise
    valid: Array

    @property
    def information(self) -> Array:
        """The cost per unit of time, as a quadratic form in (x, z)."""
        return symmetric(self.residual.T @ self.S @ self.residual)


def reduce_problem(
    system: ContinuousStateSpace, weights: Weights, dtype: DTypeLike
) -> ReducedProblem:
    """Bring pure misfit, pure latency or their mix to the common form.

    `V` is the inverse weight of the free signals v, which acts as their covariance. The residual e
    then updates v as a measurement does in a Kalman filter, and leaves the covariance `V_after`.
    """
    has_misfit = weights.output is not None
    has_latency = weights.disturbance is not None
    A, B, C, D, G, H = system_matrices(system, has_latency, dtype)
    n, r = B.shape
    m, q = H.shape
    R, Q, P, Gamma, valid = _shared_weights(weights, (r, m, q, n), dtype)
    to_state, to_output = jnp.hstack([B, G]), jnp.hstack([D, H])
    R_inverse, P_inverse = invert_semidefinite(R), invert_semidefinite(P)
    V = block_diag(R_inverse.matrix, P_inverse.matrix)
    output_cov = symmetric(to_output @ V @ to_output.T)

    if has_misfit:
        share = invert_identity_plus(Q, output_cov)
        S, output_part = symmetric(share @ Q), share @ Q @ share.T
        valid &= R_inverse.least_pivot > 0
    else:
        S, _, least_pivot = invert_semidefinite(output_cov)
        output_part = jnp.zeros_like(S)
        valid &= least_pivot > 0
    coupling = V @ to_output.T
    gain = coupling @ S
    kept = jnp.eye(r + q, dtype=dtype) - gain @ to_output
    V_after = kept @ V @ kept.T + coupling @ output_part @ coupling.T  # Joseph's form

    identity = jnp.eye(n + r + m + n, dtype=dtype)
    x, u, y, costate = jnp.split(identity, [n, n + r, n + r + m])
    residual = y - D @ u - C @ x
    v = gain @ residual + V_after @ to_state.T @ costate
    drift = A @ x + B @ u + to_state @ v
    true_y = C @ x + D @ u + to_output @ v if has_misfit else y
    white = jnp.diagonal(V_after) > jnp.finfo(dtype).eps * jnp.diagonal(V)
    return ReducedProblem(
        A=drift[:, :n],
        B=drift[:, n : n + r + m],
        W=symmetric(drift[:, n + r + m :]),
        S=S,
        residual=residual[:, : n + r + m],
        Gamma=Gamma,
        signals=jnp.vstack([u + v[:r], true_y, v[r:]]),
        white=jnp.concatenate([white[:r], (to_output != 0).any(1) & has_misfit, white[r:]]),
        valid=valid & (P_inverse.least_pivot > 0) & is_finite((A, B, C, D, G, H)),
    )


def _shared_weights(
    weights: Weights, sizes: tuple[int, ...], dtype: DTypeLike
) -> tuple[Array, ...]:
    """R, Q, P and Gamma as matrices, times their shares of the cost, and whether they are valid."""
    both = weights.output is not None and weights.disturbance is not None
    rho = jnp.asarray(weights.rho, dtype)
    shares: list[Array | int] = [rho, rho, 1 - rho, 1 - rho] if both else [1] * 4
    valid = (rho > 0) & (rho < 1) if both else jnp.array(True)
    matrices = []
    for name, size, share in zip(_BLOCKS, sizes, shares, strict=True):
        block = getattr(weights, name)
        block = jnp.asarray(0 if block is None else block, dtype)
        valid &= is_semidefinite(block)
        matrices.append(share * symmetric(expand(f"weights.{name}", block, (size, size))))
    return *matrices, valid


_BLOCKS = ("input", "output", "disturbance", "initial")


def check_problem(system: System, weights: Weights) -> None:
    """Raise unless the paper's assumptions hold, as far as the values are concrete."""
    if not isinstance(system, ContinuousStateSpace):
        raise TypeError(
            f"Weights belong to a ContinuousStateSpace, but the system is a {type(system).__name__}"
            ". Pass Noise, whose covariances are the inverses of the weights."
        )
    if any(leaf.ndim == 3 for leaf in jax.tree.leaves((system, weights))):
        raise ValueError(
            "The system or the weights vary in time, but with Weights both must be constant. "
            "Pass Noise, or resume with initial=earlier.final wherever the model changes."
        )
    for name in ("input", "disturbance"):
        if not _has_full_rank(getattr(weights, name)):
            raise ValueError(
                f"weights.{name} is singular, so part of that signal could take any value at no "
                "cost. Make it positive definite; only output and initial may be singular."
            )
    if weights.output is None and (system.H is None or not _has_full_row_rank(system.H)):
        raise ValueError(
            "Pure latency must explain y exactly, which needs H of full row rank, but H is "
            f"{'absent' if system.H is None else 'not'}. Give each output a disturbance of its "
            "own in H, or add the weights input and output."
        )


def _has_full_rank(block: Array | None) -> bool:
    """Whether a semidefinite scalar, diagonal or matrix is invertible; true if it is traced.

    A matrix is scaled to a unit diagonal first, so that the answer does not depend on the units.
    """
    values = None if block is None else concrete(block)
    if values is None or values.size == 0:
        return True
    diagonal = np.diagonal(values) if values.ndim == 2 else values
    if values.ndim < 2 or not diagonal.all():
        return bool(diagonal.all())
    unit = np.sqrt(diagonal)
    least = np.linalg.eigvalsh(values / unit / unit[:, None]).min()
    return bool(least > np.finfo(values.dtype).eps ** 0.75)


def _has_full_row_rank(H: Array) -> bool:
    values = concrete(H)
    if values is None:
        return True
    for axis in (0, 1):  # take out the units of the disturbances, then those of the outputs
        size = np.abs(values).max(axis, keepdims=True, initial=0)
        values = values / np.where(size > 0, size, 1)
    return _has_full_rank(values @ values.T)
