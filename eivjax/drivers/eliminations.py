"""One group's samples by elimination alone, as plain scans.

Nothing here depends on a value, so JAX can differentiate it, and map it over groups on any device.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from eivjax.discrete import diffuse, elimination_smoother, maps
from eivjax.discrete.belief import Belief, Uncertainty
from eivjax.discrete.elimination import Elimination
from eivjax.discrete.elimination_smoother import Information, no_information
from eivjax.discrete.passes import Request
from eivjax.discrete.stages import Stages
from eivjax.drivers.data import BackwardState, Filtered, Segment, Smoothed
from eivjax.numerics.backend import cond, on_host, recomputed, scan, select, window, xp
from eivjax.numerics.small import padded, product

T = TypeVar("T")


class Pending(NamedTuple):
    """Filtered samples, with what it takes to smooth them.

    Attributes:
        known: The (coordinates, measured u, measured y) of each record.
        regressors: Those of the coordinates.
        entered: The coordinates that became constants just before the sample.
        real: False for a row that only fills the place of a sample.
    """

    known: Array
    regressors: Array
    step: Elimination
    entered: Array
    real: Array


def forward(segment: Segment, belief: Belief, request: Request) -> Filtered:
    """The forward pass of one group."""
    return pending_rows(segment, belief, request, returns=False)[0]


def pending_rows(
    segment: Segment, belief: Belief, request: Request, returns: bool = True
) -> tuple[Filtered, Pending]:
    """The forward pass, and its samples as the backward one takes them."""
    n = request.sizes.n

    def advance(given: Belief, sample: tuple) -> tuple[Belief, tuple]:
        stage, seen, measured, is_due, real = sample
        belief, entered, log_norm = diffuse.enter(given, is_due, segment.entry)
        step, kept = maps.eliminated_forward(
            belief.uncertainty, stage, seen, segment.scales, request, returns
        )
        known = xp.concatenate([belief.coordinates, measured], axis=1)
        X = belief.constants.regressors
        found = product(known, step.matrix)
        regressors = maps.regressor_columns(X.T, step, request.sizes)
        constants = belief.constants._replace(regressors=regressors[:n].T)
        after = Belief(found[:, :n], step.after, constants)
        row = found[:, n:].T, regressors[n:], log_norm + step.log_norm, step.singular
        row = select(real, row, jax.tree.map(xp.zeros_like, row))
        return select(real, after, given), (row, step.covs, Pending(known, X, kept, entered, real))

    real = np.arange(len(segment.seen), dtype=np.uint32) < segment.length
    samples = _stages(segment), segment.seen, segment.measured.swapaxes(1, 2), segment.is_due, real
    belief, ((rows, regressors, log_norm, singular), covs, pending) = scan(
        recomputed(advance), belief, samples
    )
    return Filtered(belief, rows, regressors, covs, log_norm.sum(), singular.any()), pending


def _stages(segment: Segment) -> Stages:
    return jax.tree.map(lambda a: a[segment.stage], segment.stages)


def smooth(
    segment: Segment, belief: Belief, later: BackwardState, request: Request, keeps: bool
) -> Smoothed:
    """The forward pass of one group once more, and then the backward one.

    Unless it `keeps` the forward steps, it takes each of them a third time to save their memory.
    """
    filtered, pending = pending_rows(segment, belief, request, returns=keeps)
    information, change = rebased(later, filtered.belief.uncertainty, request, _either)
    evidence = product(later.evidence[0], change), product(later.evidence[1], change)

    def retreat(later: tuple, sample: tuple[Pending, Stages, Array]) -> tuple:
        row, stage, seen = sample
        if not keeps:
            _, step = maps.eliminated_forward(
                row.step.before, stage, seen, segment.scales, request, returns=True
            )
            row = row._replace(step=step)
        return _retreat(later, row, request)

    samples = pending, _stages(segment), segment.seen
    (information, evidence), ((rows, regressors), covs, determinant) = scan(
        recomputed(retreat), (information, evidence), samples, reverse=True
    )
    earlier = BackwardState(information, evidence, belief.uncertainty)
    return Smoothed(earlier, rows, regressors, covs, determinant)


def _retreat(later: tuple, row: Pending, request: Request) -> tuple[tuple, tuple]:
    """Take (information, evidence) back over one sample, and give its rows."""
    information, evidence = later
    n = request.sizes.n
    width = request.evidence
    back = maps.eliminated_backward(information, row.step, request)
    known = row.known, padded(row.regressors, 0, row.known.shape[1] - n)
    pairs = zip(known, evidence, strict=True)
    records, regressors = (product(xp.concatenate(pair, axis=1), back.matrix) for pair in pairs)
    earlier = BackwardState(
        back.earlier, (records[:, :width], regressors[:, :width]), row.step.before
    )
    means = row.known[:, :n], row.regressors
    earlier = _either(
        row.entered.any(),
        lambda: leave(earlier, means, row.step.before, row.entered),
        lambda: earlier,
    )
    results = (records[:, width:].T, regressors[:, width:].T), back.covs, back.determinant
    blank = later, jax.tree.map(xp.zeros_like, results)
    return select(row.real, ((earlier.information, earlier.evidence), results), blank)


def windows(
    rows: Pending, firsts: np.ndarray, request: Request
) -> tuple[Array, Array, dict | None]:
    """Smooth the `lag + 1` rows from each of these: their signals, regressors and covariances."""
    n, dtype = request.sizes.n, rows.known.dtype
    evidence = xp.zeros((rows.known.shape[1], 2 * n), dtype), xp.zeros((n, 2 * n), dtype)

    def revise(first: Array) -> tuple[Array, Array, dict | None]:
        samples = jax.tree.map(lambda a: window(a, first, request.lag + 1), rows)
        end = no_information(n, dtype), evidence
        _, ((signals, regressors), covs, _) = scan(
            lambda later, row: _retreat(later, row, request), end, samples, reverse=True
        )
        return signals, regressors, covs

    if on_host() or len(firsts) == 1:
        return scan(lambda _, first: (None, revise(first)), None, firsts)[1]
    return jax.vmap(revise)(xp.asarray(firsts))


def lagged(segment: Segment, belief: Belief, request: Request) -> Filtered:
    """A forward pass whose signals have used `lag` later samples. The last rows get none."""
    filtered, pending = pending_rows(segment, belief, request)
    firsts = np.arange(len(segment.seen) - request.lag, dtype=np.uint32)
    signals, regressors, covs = jax.tree.map(
        lambda a: padded(a[:, 0], request.lag), windows(pending, firsts, request)
    )
    return with_signals(filtered, signals, regressors, covs)


def with_signals(
    filtered: Filtered, signals: Array, regressors: Array, covs: dict | None
) -> Filtered:
    """A pass that gave only innovations, with these rows put in their places."""
    m, given = filtered.rows.shape[-2], filtered.regressors
    return filtered._replace(
        rows=xp.concatenate([filtered.rows, signals], axis=-2),
        regressors=xp.concatenate([given[..., :m, :], regressors, given[..., m:, :]], axis=-2),
        covs=covs,
        kept=None,
    )


def leave(
    later: BackwardState, means: tuple[Array, ...], uncertainty: Uncertainty, entered: Array
) -> BackwardState:
    """`diffuse.leave`, for evidence with or without values."""
    width, n = later.evidence[0].shape[1], len(entered)
    evidence = tuple(padded(block, 0, 2 * n - width) for block in later.evidence)
    information, (records, regressors) = diffuse.leave(
        later.information, evidence, means, uncertainty, entered
    )
    before = uncertainty._replace(unknown=entered)
    return BackwardState(information, (records[:, :width], regressors[:, :width]), before)


def is_on(given: Uncertainty, uncertainty: Uncertainty) -> Array:
    """Whether evidence on the given coordinates also concerns these, to rounding."""
    tolerance = float(np.finfo(given.cov.dtype).eps) ** 0.7
    same = xp.abs(given.basis - uncertainty.basis) <= tolerance * xp.abs(given.basis)
    return xp.all(same & (given.mean_exponent == uncertainty.mean_exponent))


def rebased(
    later: BackwardState, wanted: Uncertainty, request: Request, choose: Callable
) -> tuple[Information, Array]:
    """The information on those coordinates, and the matrix that takes rows of evidence there."""
    width = request.evidence

    def convert() -> tuple[Information, Array]:
        information, change = elimination_smoother.rebased(
            later.information, later.uncertainty, wanted
        )
        return information, change[:width, :width].T

    unchanged = later.information, xp.eye(width, dtype=wanted.cov.dtype)
    return choose(is_on(later.uncertainty, wanted), lambda: unchanged, convert)


def _either(flag: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`cond` without a branch on a device, where a branch would make a GPU wait for the host."""
    return cond(flag, if_true, if_false) if on_host() else select(flag, if_true(), if_false())
