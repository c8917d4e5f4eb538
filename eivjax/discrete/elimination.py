"""The step of the modified Kalman filter by elimination, for variances from zero to infinity.

Each output equation, and then each entry of the next state, becomes a source of its own: it
replaces the source that contributes most to it (the *pivot*), and the other sources give up their
regression on it. A source that has run away, or that is unknown, is always the pivot of the first
row that sees it. So it is solved for and never subtracted, and neither is its mean.

A missing input, and an unknown start until `diffuse.py` takes it over, are sources of infinite
variance, which makes this Koopman and Durbin's exact diffuse filter. The pivoting is that of Powell
and Reid (On applying Householder transformations to linear least squares problems, 1969).
"""

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from eivjax.discrete.belief import Uncertainty, finite_part
from eivjax.discrete.gramians import FEW_STATES, Gramians
from eivjax.discrete.regression import threshold_share
from eivjax.discrete.stages import Sizes, Stages
from eivjax.numerics import scaled
from eivjax.numerics.backend import entry, read, scan, stop_gradient, xp
from eivjax.numerics.literals import indices
from eivjax.numerics.scaled import drop_residue, exact_product, magnitude, power_of_two, unscaled
from eivjax.numerics.small import (
    block_diagonal,
    congruence,
    diagonal,
    first_largest,
    outer,
    padded,
    product,
)

_INFINITE, _ABSENT = np.int32(2**29), np.int32(-(2**30))  # beyond any magnitude
_FAINT = 1e-4  # An unknown is faint while an output sees less than this share of its later effect.


class Targets(NamedTuple):
    """What a step reads out: the first `total` of (stacked signals, this sample's coordinates).

    Only the last `with_cov` of those get a covariance.
    """

    total: int
    with_cov: int


class Readout(NamedTuple):
    """The targets, or a part of them, given the samples so far.

    Attributes:
        mean: The map from the sources' means to the targets' means.
        cov: The covariance of the targets.
        cross: Their covariance with the scaled coordinates of the next state.
        undetermined: Which targets have an infinite variance.
    """

    mean: Array
    cov: Array
    cross: Array
    undetermined: Array


class Gains(NamedTuple):
    """What one sample does to the means, which depends on the gaps but on no measured value.

    The columns stand for the sources' means, and then for an amount added to the next state.

    Attributes:
        predict: The map to the next coordinates.
        whiten: The map to the standardised innovations.
        log_norm: The log of the normalising constant of this sample's density.
        singular: Whether an output was measured that could already be predicted exactly.
    """

    predict: Array
    whiten: Array
    filtered: Readout
    log_norm: Array
    singular: Array


class Regression(NamedTuple):
    """The targets as `slope @ next coordinates + rest`, which only elimination can give.

    Attributes:
        unknown, sees: This sample's unknown coordinates, and those that its outputs see.
    """

    slope: Array
    rest: Readout
    unknown: Array
    sees: Array


class Elimination(NamedTuple):
    """One step, as the smoother takes it."""

    before: Uncertainty
    after: Uncertainty
    gains: Gains
    regression: Regression


class _Tableau(NamedTuple):
    """The sources part-way through a step.

    Attributes:
        rows: The output equations, the next state and the targets, on these sources.
        origin: These sources, on those that the step began with.
        cov, exponent, unknown: As in `Uncertainty`.
        free: The sources that have not been a pivot.
        log_norm: What keeps the measure flat on the unknowns that have been given a prior.
    """

    rows: Array
    origin: Array
    cov: Array
    exponent: Array
    unknown: Array
    free: Array
    log_norm: Array


def gain_step(
    before: Uncertainty,
    stage: Stages,
    seen: Array,
    scales: Gramians,
    sizes: Sizes,
    targets: Targets,
) -> tuple[Elimination, Array]:
    """One step of the Riccati recursion. `seen` marks the measured channels of (u, y).

    The second result is laid out as `Gains.whiten`. For each output that is spent on an unknown,
    it gives the change of that unknown which the output asks for.
    """
    n, r, m = sizes.n, sizes.r, sizes.m
    start = _begin(before, stage, seen, sizes, targets.total)
    dtype, index = start.cov.dtype, indices(len(start.cov))

    def take_row(state: tuple[_Tableau, Array], turn: Array) -> tuple[tuple, tuple]:
        tableau, waiting = state
        is_output = turn < m
        eligible = waiting & ((turns == turn) | ~is_output)
        if n > FEW_STATES:
            tableau = _hold_faint_unknowns(tableau, eligible[:m], scales)
        tableau, row, pivot = _eliminate(tableau, eligible, is_output)
        return (tableau, waiting & ~row), (row, pivot, tableau)

    # The outputs go in their order, and then the states from the most uncertain down.
    waiting, turns = xp.append(seen[r:], np.ones(n, bool)), indices(m + n)
    (end, _), (rows, pivots, tableaus) = scan(take_row, (start, waiting), turns)
    column = xp.sum(xp.where(rows, pivots[:, None], 0), axis=0, dtype=np.uint32)
    claimed = (column[:, None] == index[None]) & waiting[:, None]

    choose, kept = claimed.astype(dtype), claimed[m:].astype(dtype)
    # In floats, because LLVM aborts on a masked sum of integers over exactly eight rows.
    exponent = product(choose, end.exponent.astype(dtype)).astype(np.int32)
    unknown = xp.any(claimed & end.unknown[None], axis=1)
    with_claimed = product(end.cov, choose.T)
    claimed_cov = product(choose, with_claimed)
    on_kept = product(end.rows[m:], kept.T)
    origin = product(choose, end.origin)
    after = Uncertainty(
        on_kept[:n], origin[m:, len(index) - n :], claimed_cov[m:, m:], exponent[m:], unknown[m:]
    )

    mean_exponent = xp.where(start.unknown, 0, start.exponent)[None]
    means, _ = unscaled(origin, mean_exponent - xp.where(unknown, 0, exponent)[:, None])

    def readout(turn: Array) -> Readout:
        """The targets' part on the sources that were still free after this turn."""
        tableau = read(tableaus, turn)
        rows = xp.where(tableau.free[None], tableau.rows[m + n :], 0)
        mean, _ = unscaled(product(rows, tableau.origin), mean_exponent)
        rows, undetermined = finite_part(rows, tableau.exponent, tableau.unknown)
        final, _ = finite_part(end.rows[m + n :], end.exponent, end.unknown | ~tableau.free)
        cov = congruence(rows[targets.total - targets.with_cov :], tableau.cov)
        return Readout(mean, cov, product(final, with_claimed[:, m:]), undetermined)

    # A loop compiles once.
    _, readouts = scan(lambda _, turn: (None, readout(turn)), None, turns[np.array([m - 1, -1])])
    filtered, rest = (Readout(*(field[i] for field in readouts)) for i in (0, 1))
    variances, spent = diagonal(claimed_cov)[:m], unknown[:m]
    usable = seen[r:] & (variances > 0)
    variances = xp.where(usable, variances, 1)
    log_variances = xp.log(variances) + exponent[:m].astype(dtype) * math.log(4)
    log_variances += (usable & ~spent).astype(dtype) * math.log(2 * math.pi)
    standardised = -means[:m] / xp.sqrt(variances)[:, None]
    whiten = xp.where((usable & ~spent)[:, None], standardised, 0)
    implied, _ = unscaled(xp.where((usable & spent)[:, None], standardised, 0), -exponent[:m, None])
    singular = xp.any(seen[r:] & ~usable)
    gains = Gains(means[m:], whiten, filtered, end.log_norm - xp.sum(log_variances) / 2, singular)
    sees = (
        xp.any(spent[:, None] & (origin[:m, :n] != 0), axis=0) | before.unknown & ~end.unknown[:n]
    )
    regression = Regression(on_kept[n:], rest, before.unknown, sees)
    return Elimination(before, after, gains, regression), implied


def on_known(matrix: Array, sizes: Sizes) -> Array:
    """The same map of (coordinates, measured u, measured y), the only means that are not zero."""
    signs = np.repeat(np.array([1, -1], matrix.dtype), [sizes.n, sizes.r + sizes.m])
    return matrix[:, : len(signs)] * signs[None]


def prediction(step: Elimination, sizes: Sizes) -> Array:
    """The map from (coordinates, measured u, measured y) to the next coordinates.

    The mean of an unknown is arbitrary. It is extrapolated, and dropped once it has run away.
    """
    after = step.after
    has_run_away = after.unknown & (after.exponent > np.finfo(after.cov.dtype).nmant // 2)
    return xp.where(has_run_away[:, None], 0, on_known(step.gains.predict, sizes))


def _begin(before: Uncertainty, stage: Stages, seen: Array, sizes: Sizes, targets: int) -> _Tableau:
    """The sources, and one of no variance for each state, so that every state finds a pivot."""
    n, r, m = sizes.n, sizes.r, sizes.m
    dtype, width = before.cov.dtype, stage.rows.shape[1]
    unknown = xp.concatenate([before.unknown, ~seen[:r], np.zeros(width - r, bool)])
    share = scaled.residue_share(before.unknown, dtype)[None]
    on_state = exact_product(stage.rows[:, :n], before.basis, share)

    # Unknowns that the system maps among themselves must stay there exactly: were they
    # unobservable and quick to decay, their rounding errors would in time reveal them.
    within = exact_product(before.inverse, on_state[m : m + n], share)
    following = exact_product(before.basis, within, share)
    following = xp.where(before.unknown[None], following, on_state[m : m + n])
    on_state = xp.concatenate([on_state[:m], following, on_state[m + n :]])
    rows = xp.concatenate([on_state, stage.rows[:, n:]], axis=1)
    rows = xp.concatenate([rows, np.eye(n, width, dtype=dtype)])[: m + n + targets]
    rows = xp.concatenate([rows, np.eye(len(rows), n, -m, dtype)], axis=1)

    identity = np.eye(width + n, dtype=dtype)
    missing = unknown & (np.arange(width + n) >= n)
    cov = block_diagonal(before.cov, padded((stage.noise + stage.noise.T) / 2, n, n))
    cov = xp.where(missing[:, None] | missing[None], identity, cov)
    exponent = padded(before.exponent, width)
    free, log_norm = xp.ones(width + n, bool), xp.zeros((), dtype)
    return _Tableau(rows, xp.asarray(identity), cov, exponent, unknown, free, log_norm)


def _hold_faint_unknowns(tableau: _Tableau, output: Array, scales: Gramians) -> _Tableau:
    """Give a wide prior to each unknown that this output sees far less than later ones will.

    To solve for it now would magnify the output's rounding without bound, although the next
    samples may determine it well. The prior has the threshold of `regression.py` as its weight,
    so it changes a determined result by less than rounding. `output` marks one row, or none.
    """
    rows = stop_gradient(tableau.rows)
    m = len(output)
    dtype = tableau.cov.dtype
    now = product(xp.where(output, scales.precisions, 0), rows[:m] ** 2)
    later = product(scales.effect, rows[m : m + len(scales.P)] ** 2)
    is_seen = xp.any(output[:, None] & (rows[:m] != 0), axis=0)
    held = tableau.unknown & tableau.free & is_seen & (now < _FAINT**2 * later)

    # The prior's standard deviation is a power of two, so that it has no derivative.
    size = xp.where(held, -round(math.log2(threshold_share(dtype))) - (magnitude(later) >> 1), 0)
    exponent = xp.where(size > scaled.plain_range(dtype), size, 0)
    prior = xp.diag(power_of_two(2 * (size - exponent), dtype))
    log_norms = (size - tableau.exponent).astype(dtype) * math.log(2)
    log_norms -= xp.log(xp.where(held, diagonal(tableau.cov), 1) / (2 * math.pi)) / 2
    return tableau._replace(
        cov=xp.where(held[:, None] | held[None], prior, tableau.cov),
        exponent=xp.where(held, exponent, tableau.exponent),
        unknown=tableau.unknown & ~held,
        log_norm=tableau.log_norm + xp.sum(xp.where(held, log_norms, 0)),
    )


def _eliminate(
    tableau: _Tableau, eligible: Array, is_output: Array
) -> tuple[_Tableau, Array, Array]:
    """Make a source of the eligible row with the largest term. Also return that row and pivot."""
    rows, origin, cov, exponent, unknown, free, log_norm = tableau
    dtype, count = cov.dtype, len(eligible)
    sizes = xp.abs(stop_gradient(rows[:count])) * eligible.astype(dtype)[:, None]
    largest = xp.max(sizes, axis=0)
    # A variance below `faint` has lost digits to underflow, so nothing is regressed on it, and it
    # yields to no term that is smaller still. Only the basis depends on that.
    info = np.finfo(dtype)
    faint = info.tiny / info.eps
    scores = 2 * (magnitude(largest) + exponent) + magnitude(xp.maximum(diagonal(cov), faint))
    scores = xp.where(free & (largest > 0), scores + unknown * _INFINITE, _ABSENT)
    best, column = xp.max(scores), first_largest(scores)
    row, found = first_largest(entry(sizes, column, axis=1)), best > _ABSENT
    is_pivot = (indices(len(cov)) == column) & found
    is_unknown = best > _INFINITE // 2
    size = (best - is_unknown * _INFINITE) >> 1
    size = xp.where(is_unknown | (size > scaled.plain_range(dtype)), size, 0)

    # The new source is `a @ sources`. Beside an unknown, finite variances count for nothing.
    a = xp.where(free & found, entry(rows, row), 0)
    ratios = xp.where(unknown == is_unknown, power_of_two(exponent - size, dtype), 0)
    share = scaled.residue_share(unknown, dtype)
    fine = scaled.residue_share(False, dtype)
    with_new = exact_product(a * ratios, cov, fine)
    variance = exact_product(a * ratios, with_new, fine)
    is_random = variance > xp.where(is_output, info.tiny, faint)
    gain = xp.where(free & ~is_pivot & is_random, with_new / xp.where(is_random, variance, 1), 0)
    # For a state any gain would do, as `cov` keeps what it leaves; its derivative may be huge.
    gain = xp.where(is_output, gain, stop_gradient(gain))

    pivot = is_pivot.astype(dtype)
    change, stays = pivot - gain, 1 - pivot
    cov, of_new = cov * outer(stays, stays), outer(change * variance, change)
    through = outer(change, with_new * stays) + outer(with_new * stays, change)
    cov = drop_residue(cov + through + of_new, xp.abs(of_new), fine)

    gain *= ratios
    origin = stays[:, None] * origin + outer(pivot - gain, product(a, origin))
    on_pivot = entry(rows, column, axis=1) / xp.where(found, entry(a, column), 1)
    rows = drop_residue(rows - outer(on_pivot, a), xp.abs(rows), share[None]) * stays[None]
    terms = product(xp.abs(rows), xp.abs(gain))
    rows += outer(drop_residue(on_pivot + product(rows, gain), terms, entry(share, column)), pivot)
    taken = (indices(count) == row) & found
    exponent = xp.where(is_pivot, size, exponent)
    return _Tableau(rows, origin, cov, exponent, unknown, free & ~is_pivot, log_norm), taken, column
