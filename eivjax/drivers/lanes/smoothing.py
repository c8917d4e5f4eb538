"""The backward pass."""

from functools import partial

import jax
import numpy as np
from jax import Array

from eivjax.discrete import composition, score, smoother
from eivjax.discrete.belief import Belief, Uncertainty
from eivjax.discrete.composition import Backwards, Means
from eivjax.discrete.elimination_smoother import no_information
from eivjax.discrete.passes import Request
from eivjax.drivers import eliminations
from eivjax.drivers.data import BackwardState, Segment, Smoothed, repeated, side_by_side
from eivjax.drivers.lanes.filtering import (
    LanesPass,
    filter_lanes,
    final_belief,
    with_or_without_constants,
)
from eivjax.drivers.lanes.layout import along, by_sample, with_lanes
from eivjax.drivers.lanes.recursions import keeps_share, retreat_all
from eivjax.drivers.schedule import Schedule
from eivjax.numerics.backend import select, shortcut, xp
from eivjax.numerics.lanes import (
    from_lanes,
    identity,
    prefixes,
    stacked,
    times,
    to_lanes,
    transformed,
    transposed,
)
from eivjax.numerics.small import padded


def smooth(
    segment: Segment, belief: Belief, later: BackwardState, request: Request, schedule: Schedule
) -> tuple[Array, Smoothed]:
    """The same for the forward pass once more, and then the backward one."""
    solve = partial(_smooth, segment, belief, later, request, schedule.chunks)
    return with_or_without_constants(solve, segment, request, schedule)


def _smooth(
    segment: Segment,
    belief: Belief,
    later: BackwardState,
    request: Request,
    chunks: int,
    blocks: int,
) -> tuple[Array, Smoothed]:
    done = filter_lanes(segment, belief, request, chunks, blocks)
    sizes = request.sizes
    model, _, measured, real = done.samples
    tape = done.tape
    holds = done.holds
    change = with_lanes(_change(later.uncertainty, final_belief(done).uncertainty), 2)
    a = tuple(
        times(change, transposed(with_lanes(e[..., : sizes.n], 2))) for e in later.evidence[:blocks]
    )
    N = transformed(with_lanes(later.information.N, 2), change)
    if request.smooths:
        holds &= keeps_share(done.ends[0][..., -1:, :], N, request)
    if done.backwards:
        entries = jax.tree.map(
            lambda chunks, last: xp.concatenate([chunks[..., 1:, :], last], axis=-2),
            done.backwards,
            Backwards(xp.zeros_like(N), a, N),
        )
        _, a, N = prefixes(composition.compose_backwards, entries, reverse=True)

    # The means need no `N`, and the checks above are enough for them.
    end = a, N if request.spreads or request.differentiates else None
    start, (alphas, M) = along(retreat_all, end, (model, tape.gain, tape.innovations, real), True)
    if M is not None and request.smooths:
        N = xp.where(real, smoother.earlier_adjoint_cov(model, M), 0)
        holds &= keeps_share(tape.P, N, request)

    unit = identity(sizes.n, tape.P)
    basis = (done.basis or (unit, unit)) if request.rows else None
    found = []
    for x, values, alpha in zip(tape.x, measured, alphas, strict=True):
        row = [smoother.signals(model, tape.P, x, values, alpha)] if request.smooth else []
        if request.differentiates:
            row.append(score.factors(model, tape.P, x, values, alpha, basis))
        found.append(by_sample(xp.where(real, stacked(row), 0), real))
    if blocks == 1:
        found.append(xp.zeros((*found[0].shape[:3], sizes.n), found[0].dtype))
    covs = determinant = None
    if M is not None and request.spreads:
        covs = smoother.signal_covariances(model, tape.P, M, sizes)
    if M is not None and request.differentiates:
        determinant = xp.where(real, score.determinant_term(model, tape.P, M, basis), 0)
    earlier = _earlier(done, start, later, request)
    return holds, Smoothed(earlier, found[0], found[1], *by_sample((covs, determinant), real))


def _earlier(
    done: LanesPass, start: tuple[Means, Array | None], later: BackwardState, request: Request
) -> BackwardState:
    """What the first chunk hands back, on the coordinates with which the segment began."""
    belief, entered = done.start
    n = request.sizes.n
    a, N = jax.tree.map(lambda a: a[..., :1, :], start)
    if done.basis is None:
        change = transposed(with_lanes(belief.uncertainty.basis, 2))
        a = tuple(times(change, block) for block in a)
        N = None if N is None else transformed(N, change)
    blank = repeated(no_information(n, a[0].dtype), len(entered))
    information = blank if N is None else blank._replace(N=from_lanes(N[..., 0, :]))
    evidence = [
        from_lanes(transposed(padded(block[..., 0, :], request.evidence - n))) for block in a
    ]
    if len(a) == 1:
        return BackwardState(
            information, (evidence[0], xp.zeros_like(later.evidence[1])), belief.uncertainty
        )
    earlier = BackwardState(information, (evidence[0], evidence[1]), belief.uncertainty)
    means = belief.coordinates, belief.constants.regressors

    def leave(earlier: BackwardState, means: Means, entered: Array) -> BackwardState:
        return select(
            entered.any(), eliminations.leave(earlier, means, earlier.uncertainty, entered), earlier
        )

    return shortcut(
        ~entered.any(), lambda: earlier, lambda: side_by_side(leave, earlier, means, entered)
    )


def _change(given: Uncertainty, wanted: Uncertainty) -> Array:
    """The matrix that takes an adjoint from those coordinates to these, in each group."""
    is_same = xp.all(given.basis == wanted.basis, axis=(1, 2), keepdims=True)
    change = from_lanes(transposed(times(to_lanes(given.inverse), to_lanes(wanted.basis))))
    return xp.where(is_same, np.eye(change.shape[1], dtype=change.dtype), change)
