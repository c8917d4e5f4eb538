"""The step of the modified Kalman filter by elimination, for variances from zero to infinity.

Each output equation, and then each entry of the next state, becomes a source of its own: it
replaces the source that contributes most to it (the *pivot*), and the other sources give up their
regression on it. A source that has run away, or that is unknown, is always the pivot of the first
row that sees it. So it is solved for and never subtracted, and neither is its mean.

An unknown start and a missing input are sources of infinite variance, which makes this Koopman
and Durbin's exact diffuse filter. The pivoting is that of Powell and Reid for weighted least
squares (On applying Householder transformations to linear least squares problems, 1969).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from eivjax.discrete.belief import Uncertainty, finite_part
from eivjax.discrete.kalman import Gains, Readout, Targets
from eivjax.discrete.stages import Sizes, Stages
from eivjax.numerics import scaled
from eivjax.numerics.literals import indices
from eivjax.numerics.scaled import drop_residue, exact_product, magnitude, power_of_two, unscaled
from eivjax.numerics.small import (
    block_diagonal,
    congruence,
    diagonal,
    entry,
    first_largest,
    outer,
    product,
)

_INFINITE, _ABSENT = np.int32(2**29), np.int32(-(2**30))  # beyond any magnitude


class Regression(NamedTuple):
    """The targets as `slope @ next coordinates + rest`, which only elimination can give.

    Attributes:
        unknown, sees: This sample's unknown coordinates, and those that its outputs see.
    """

    slope: Array
    rest: Readout
    unknown: Array
    sees: Array


class _Tableau(NamedTuple):
    """The sources part-way through a step.

    Attributes:
        rows: The output equations, the next state and the targets, on these sources.
        origin: These sources, on those that the step began with.
        cov, exponent, unknown: As in `Uncertainty`.
        free: The sources that have not been a pivot.
    """

    rows: Array
    origin: Array
    cov: Array
    exponent: Array
    unknown: Array
    free: Array


def gain_step(
    before: Uncertainty, stage: Stages, seen: Array, sizes: Sizes, targets: Targets
) -> tuple[Uncertainty, Gains, Regression]:
    """One step of the Riccati recursion. `seen` marks the measured channels of (u, y)."""
    n, r, m = sizes[:3]
    start = _begin(before, stage, seen, sizes, targets.total)
    dtype, index = start.cov.dtype, indices(len(start.cov))

    def take_row(state: tuple[_Tableau, Array], turn: Array) -> tuple[tuple, tuple]:
        (tableau, waiting), is_output = state, turn < m
        eligible = waiting & ((turns == turn) | ~is_output)
        tableau, row, pivot = _eliminate(tableau, eligible, is_output)
        return (tableau, waiting & ~row), (row, pivot, tableau)

    # The outputs go in their order, and then the states from the most uncertain down.
    waiting, turns = jnp.append(seen[r:], np.ones(n, bool)), indices(m + n)
    (end, _), (rows, pivots, tableaus) = lax.scan(take_row, (start, waiting), turns)
    column = jnp.sum(jnp.where(rows, pivots[:, None], 0), axis=0, dtype=np.uint32)
    claimed = (column[:, None] == index[None]) & waiting[:, None]

    choose, kept = claimed.astype(dtype), claimed[m:].astype(dtype)
    exponent = jnp.sum(jnp.where(claimed, end.exponent[None], 0), axis=1, dtype=np.int32)
    unknown = jnp.any(claimed & end.unknown[None], axis=1)
    with_claimed = product(end.cov, choose.T)
    claimed_cov, on_kept = product(choose, with_claimed), product(end.rows[m:], kept.T)
    origin = product(choose, end.origin)
    after = Uncertainty(
        on_kept[:n], origin[m:, len(index) - n :], claimed_cov[m:, m:], exponent[m:], unknown[m:]
    )

    mean_exponent = jnp.where(start.unknown, 0, start.exponent)[None]
    means, _ = unscaled(origin, mean_exponent - jnp.where(unknown, 0, exponent)[:, None])

    def readout(turn: Array) -> Readout:
        """The targets' part on the sources that were still free after this turn."""
        tableau = _Tableau(*(entry(field, turn) for field in tableaus))
        rows = jnp.where(tableau.free[None], tableau.rows[m + n :], 0)
        mean, _ = unscaled(product(rows, tableau.origin), mean_exponent)
        rows, undetermined = finite_part(rows, tableau.exponent, tableau.unknown)
        final, _ = finite_part(end.rows[m + n :], end.exponent, end.unknown | ~tableau.free)
        cov = congruence(rows[targets.total - targets.with_cov :], tableau.cov)
        return Readout(mean, cov, product(final, with_claimed[:, m:]), undetermined)

    readouts = lax.map(readout, turns[np.array([m - 1, -1])])  # A loop compiles once.
    filtered, rest = (Readout(*(field[i] for field in readouts)) for i in (0, 1))
    variances, spent = diagonal(claimed_cov)[:m], unknown[:m]
    usable = seen[r:] & (variances > 0)
    variances = jnp.where(usable, variances, 1)
    log_variances = jnp.log(variances) + exponent[:m].astype(dtype) * np.log(4).astype(dtype)
    log_variances += jnp.where(usable & ~spent, np.log(2 * np.pi).astype(dtype), 0)
    whiten = jnp.where(usable & ~spent, -lax.rsqrt(variances), 0)[:, None] * means[:m]
    singular = jnp.any(seen[r:] & ~usable)
    gains = Gains(means[m:], whiten, filtered, -jnp.sum(log_variances) / 2, singular)
    sees = jnp.any(spent[:, None] & (origin[:m, :n] != 0), axis=0)
    return after, gains, Regression(on_kept[n:], rest, before.unknown, sees)


def _begin(before: Uncertainty, stage: Stages, seen: Array, sizes: Sizes, targets: int) -> _Tableau:
    """The sources, and one of no variance for each state, so that every state finds a pivot."""
    n, r, m = sizes[:3]
    dtype, width = before.cov.dtype, stage.rows.shape[1]
    unknown = jnp.concatenate([before.unknown, ~seen[:r], np.zeros(width - r, bool)])
    share = scaled.residue_share(before.unknown, dtype)[None]
    on_state = exact_product(stage.rows[:, :n], before.basis, share)

    # Unknowns that the system maps among themselves must stay there exactly: were they
    # unobservable and quick to decay, their rounding errors would in time reveal them.
    within = exact_product(before.inverse, on_state[m : m + n], share)
    following = exact_product(before.basis, within, share)
    following = jnp.where(before.unknown[None], following, on_state[m : m + n])
    on_state = jnp.concatenate([on_state[:m], following, on_state[m + n :]])
    rows = jnp.concatenate([on_state, stage.rows[:, n:]], axis=1)
    rows = jnp.concatenate([rows, np.eye(n, width, dtype=dtype)])[: m + n + targets]
    rows = jnp.concatenate([rows, np.eye(len(rows), n, -m, dtype)], axis=1)

    identity, missing = np.eye(width + n, dtype=dtype), unknown & (np.arange(width + n) >= n)
    cov = block_diagonal(before.cov, jnp.pad((stage.noise + stage.noise.T) / 2, (0, n)))
    cov = jnp.where(missing[:, None] | missing[None], identity, cov)
    exponent = jnp.pad(before.exponent, (0, width))
    return _Tableau(rows, jnp.asarray(identity), cov, exponent, unknown, jnp.ones(width + n, bool))


def _eliminate(
    tableau: _Tableau, eligible: Array, is_output: Array
) -> tuple[_Tableau, Array, Array]:
    """Make a source of the eligible row with the largest term. Also return that row and pivot."""
    rows, origin, cov, exponent, unknown, free = tableau
    dtype, count = cov.dtype, len(eligible)
    sizes = jnp.abs(lax.stop_gradient(rows[:count])) * eligible.astype(dtype)[:, None]
    largest = jnp.max(sizes, axis=0)
    # A variance below `faint` has lost digits to underflow, so nothing is regressed on it, and it
    # yields to no term that is smaller still. Only the basis depends on that.
    info = jnp.finfo(dtype)
    faint = info.tiny / info.eps
    scores = 2 * (magnitude(largest) + exponent) + magnitude(jnp.maximum(diagonal(cov), faint))
    scores = jnp.where(free & (largest > 0), scores + unknown * _INFINITE, _ABSENT)
    best, column = jnp.max(scores), first_largest(scores)
    row, found = first_largest(entry(sizes, column, axis=1)), best > _ABSENT
    is_pivot = (indices(len(cov)) == column) & found
    is_unknown = best > _INFINITE // 2
    size = (best - is_unknown * _INFINITE) >> 1
    size = jnp.where(is_unknown | (size > scaled.plain_range(dtype)), size, 0)

    # The new source is `a @ sources`. Beside an unknown, finite variances count for nothing.
    a = jnp.where(free & found, entry(rows, row), 0)
    ratios = jnp.where(unknown == is_unknown, power_of_two(exponent - size, dtype), 0)
    share, fine = scaled.residue_share(unknown, dtype), scaled.residue_share(False, dtype)
    with_new = exact_product(a * ratios, cov, fine)
    variance = exact_product(a * ratios, with_new, fine)
    is_random = variance > jnp.where(is_output, info.tiny, faint)
    gain = jnp.where(free & ~is_pivot & is_random, with_new / jnp.where(is_random, variance, 1), 0)
    # For a state any gain would do, as `cov` keeps what it leaves; its derivative may be vast.
    gain = jnp.where(is_output, gain, lax.stop_gradient(gain))

    pivot = is_pivot.astype(dtype)
    change, stays = pivot - gain, 1 - pivot
    cov, own = cov * outer(stays, stays), outer(change * variance, change)
    through = outer(change, with_new * stays) + outer(with_new * stays, change)
    cov = drop_residue(cov + through + own, jnp.abs(own), fine)

    gain *= ratios
    origin = stays[:, None] * origin + outer(pivot - gain, product(a, origin))
    on_pivot = entry(rows, column, axis=1) / jnp.where(found, entry(a, column), 1)
    rows = drop_residue(rows - outer(on_pivot, a), jnp.abs(rows), share[None]) * stays[None]
    terms = product(jnp.abs(rows), jnp.abs(gain))
    rows += outer(drop_residue(on_pivot + product(rows, gain), terms, entry(share, column)), pivot)
    taken = (indices(count) == row) & found
    exponent = jnp.where(is_pivot, size, exponent)
    return _Tableau(rows, origin, cov, exponent, unknown, free & ~is_pivot), taken, column
