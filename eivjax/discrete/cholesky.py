"""Algorithm 1 of Diversi, Guidorzi and Soverini (2005): filtering by Bauer's recursion.

The equation error `gamma[t] = sum_k a[k] y[t-k] - b[k] u[t-k]` is a moving average of the
noise. The rows of the banded Cholesky factor `L` of its covariance follow from its
autocorrelations, one row a sample, with no Riccati equation. `gamma` exists from sample `n` on;
before that its rows of `L` are zero, and the measurements stand uncorrected.

The sums over lags are kept in transposed form: each sample adds its terms to the `n` sums that
are still open. Those open sums are the predicted state of the observer form.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from eivjax.discrete.belief import gaussian_belief, mark_undetermined
from eivjax.discrete.passes import Passes, Request
from eivjax.discrete.stages import Sizes, Stages
from eivjax.numerics import loops
from eivjax.numerics.literals import literal
from eivjax.numerics.small import block_diagonal, congruence, diagonal, outer, product

_FREQUENCIES = 128


class Band(NamedTuple):
    """The rows and columns `t .. t+n-1` of `L`, and the inverses of its diagonal blocks there."""

    L: Array
    inverses: Array


def coefficients(stage: Stages, sizes: Sizes) -> Array:
    """`[-b[k], a[k]]` for the lags 0 to `n`, stacked, read from the observer form."""
    size, r, m = sizes.n, sizes.r, sizes.m
    a = -stage.rows[m : m + size, :m]
    inputs = -stage.rows[: m + size, size : size + r]
    b = jnp.concatenate([inputs[:m], inputs[m:] + product(a, inputs[:m])])
    return jnp.concatenate([-b, jnp.concatenate([np.eye(m, dtype=a.dtype), a])], axis=1)


def autocorrelations(N: Array, V: Array, m: int) -> list[Array]:
    """`R(0)` to `R(n)` of the equation error (eqs. 20-21)."""
    blocks = len(N) // m
    pairs = congruence(N, V).reshape(blocks, m, blocks, m)
    lags = [np.eye(blocks, k=-k, dtype=bool)[:, None, :, None] for k in range(blocks)]
    return [jnp.sum(jnp.where(lag, pairs, 0), axis=(0, 2)) for lag in lags]


def bauer_step(band: Band, R: list[Array]) -> tuple[Band, Array]:
    """Add row `t+n` to the factor. Return the band moved on by one, and column `t`."""
    m, n = len(R[0]), len(R) - 1
    row = jnp.zeros((m, 0), band.L.dtype)
    for k in range(n, 0, -1):  # eq. 27
        done = (n - k) * m
        rest = R[k] - product(row, band.L[done : done + m, :done].T)
        row = jnp.concatenate([row, product(rest, band.inverses[done : done + m].T)], axis=1)
    last, inverse = _cholesky_pair(R[0] - product(row, row.T))  # eq. 26
    L = jnp.block([[band.L, jnp.zeros((n * m, m), row.dtype)], [row, last]])
    return Band(L[m:, m:], jnp.concatenate([band.inverses[m:], inverse])), L[:, :m]


def signal_step(
    N: Array, V: Array, whiten: Array, below: Array, open_sums: Array, measured: Array
) -> tuple[Array, Array, Array]:
    """Steps 3 to 5 of Algorithm 1: the next open sums, the innovation, and (x, u, y).

    `whiten` is the inverse of the diagonal block in column `t` of `L`, and `below` the rest of it.
    The sums and the measured (u, y) are vectors, or matrices with one in each column.
    """
    m = len(whiten)
    closed = jnp.zeros_like(open_sums[:m])
    sums = product(N, measured) - jnp.concatenate([open_sums, closed])
    innovation = product(whiten, sums[:m])  # of gamma[t]
    true = measured - product(product(V, N[:m].T), product(whiten.T, innovation))  # eqs. 31-32
    following = product(below, innovation) - sums[m:]
    x = product(N[:-m], true) + jnp.concatenate([closed, following[:-m]])
    return following, innovation, jnp.concatenate([x, true])


def run(stage: Stages, u: Array, y: Array, request: Request) -> Passes:
    """Filter one complete record. It counts as singular if the recursion would lose digits."""
    sizes, V = request.sizes, stage.noise
    size = sizes.n
    r = sizes.r
    m = sizes.m
    N = coefficients(stage, sizes)
    R, lags_ahead = autocorrelations(N, V, m), np.arange(size) // m
    units = np.eye(size + r + m, dtype=V.dtype)

    def step(state: tuple[Band, Array, Array], sample: tuple[Array, Array]) -> tuple:
        band, sums, cov = state
        time, measured = sample
        following, column = bauer_step(band, R)
        advance = partial(signal_step, N, V, band.inverses[:m], column[m:])
        sums, innovation, signals = advance(sums, measured)
        # The filter is linear, so its errors are its response to each source of error (section 5).
        of_sums, _, of_signals = advance(literal(units[:size]), literal(units[size:]))
        sources = block_diagonal(cov, V)
        is_open = (lags_ahead > 0) & (lags_ahead + time < size // m)
        errors = mark_undetermined(congruence(of_signals, sources), jnp.pad(is_open, (0, r + m)))
        precisions = diagonal(band.inverses[:m]) ** 2
        log_norm = jnp.sum(jnp.log(jnp.where(precisions > 0, precisions / (2 * np.pi), 1))) / 2
        return (following, sums, congruence(of_sums, sources)), (
            innovation,
            signals,
            errors,
            log_norm,
        )

    zeros = jnp.zeros((size, size), V.dtype)
    start = (Band(zeros, zeros[:, :m]), zeros[0], zeros)
    samples = (np.arange(len(y)), jnp.hstack([u, y]))
    (_, sums, cov), (innovations, signals, errors, log_norms) = loops.scan(step, start, samples)
    means = {name: signals[:, at] for name, at in sizes.signals.items()}
    covs = {name: errors[:, at, at] for name, at in sizes.signals.items()}
    return Passes(
        *(means, covs if request.covariances else None, innovations),
        *(jnp.sum(log_norms), jnp.sum(innovations**2), ~_is_well_conditioned(R)),
        *(gaussian_belief(sums, cov, literal(lags_ahead + len(y) < size // m)), None, None),
    )


def _cholesky_pair(cov: Array) -> tuple[Array, Array]:
    """The lower Cholesky factor of a small matrix, and its inverse."""
    index, columns = np.arange(len(cov)), []
    inverse = jnp.eye(len(cov), dtype=cov.dtype)
    for j in index:
        scale = lax.rsqrt(cov[j, j])
        column = jnp.where(index >= j, cov[j] * scale, 0)
        row = inverse[j] * scale
        cov = cov - outer(column, column)
        inverse = jnp.where((index == j)[:, None], row[None], inverse - outer(column, row))
        columns.append(column)
    return jnp.stack(columns, axis=1), inverse


def _is_well_conditioned(lags: list[Array]) -> Array:
    """Whether Bauer's recursion keeps about two thirds of the digits on this model.

    It works on the autocorrelations, so it loses as many digits as the equation error's spectrum
    dips below its mean: many, with poles near the unit circle and little input noise.
    """
    R = lax.stop_gradient(jnp.stack(lags))
    scale = lax.rsqrt(diagonal(R[0]))
    R = R * outer(scale, scale)[None]
    angles = np.outer(np.linspace(0, np.pi, _FREQUENCIES), np.arange(len(R)))
    cos, sin = (jnp.tensordot(f(angles).astype(R.dtype), R, 1) for f in (np.cos, np.sin))
    real, imaginary = cos + cos.mT - R[:1], sin - sin.mT
    spectrum = jnp.block([[real, -imaginary], [imaginary, real]])
    margin = jnp.finfo(R.dtype).eps ** (1 / 3) * np.eye(2 * len(scale), dtype=R.dtype)
    return jnp.all(jnp.isfinite(jnp.linalg.cholesky(spectrum - margin[None])))
