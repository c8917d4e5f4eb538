"""The course of a search: minimise, measure the curvature, and repeat until that shows a maximum.

Each round runs in the coordinates that the last curvature whitens. A maximum found, each variance
that the data leave in doubt is tried once from the other side, near zero or far from it, since a
second maximum may lie there.
"""

from typing import NamedTuple

import numpy as np

from eivjax.learning.arrays import Array, iterate, update_if
from eivjax.learning.search.curvature import Curvature, measure
from eivjax.learning.search.lbfgs import Iterates, minimise
from eivjax.learning.search.loss import Evaluation, InitialGuess, Layout, LossFunction
from eivjax.numerics.backend import select, xp

CLOSE_ENOUGH = 5e-3  # in log-likelihood: a tenth of a standard error
ROUGH = 1e-3
_SAME_HEIGHT, _FAR_BEHIND = 0.02, 10  # in log-likelihood
_FEW_STEPS, _TRIAL_STEPS = 7, 100
_NEGLIGIBLE = 0.03  # standard errors
_INSIDE = 0.03  # a pivot just off the boundary, relative to its row


class Optimum(NamedTuple):
    """The best point so far, and how the search came to it."""

    point: Array
    best: Evaluation
    size: Array  # the magnitude of each coordinate
    curvature: Curvature
    gap: Array  # what a Newton step promises
    converged: Array
    steps: Array
    exhausted: Array  # whether the steps ran out
    history: Array  # minus the loss after each step


class _Round(NamedTuple):
    optimum: Optimum
    start: Array
    gain: Array  # how much of the loss a round may leave
    most_steps: Array
    exploring: Array  # whether this is a trial from the other side
    untried: Array  # the variances that have had no such trial
    going: Array


def maximise(
    loss_function: LossFunction,
    guess: InitialGuess,
    max_steps: int,
    layout: Layout | None = None,
    curvature: Curvature | None = None,
    untried: np.ndarray | None = None,
) -> Optimum:
    """Find the least loss. With `max_steps=0`, only judge the start.

    A `curvature` that a similar loss has near the guess shortens the first round. `untried` marks
    the variances that may need a trial from the other side, by default all.
    """
    point, cholesky = guess.point, layout or Layout.plain(len(guess.point))
    if untried is None:
        untried = cholesky.is_variance & (not loss_function.is_costly)
    worst, no = Evaluation.of(np.inf, 0 * guess.size), xp.asarray(False)
    optimum = Optimum(
        point=point,
        best=worst,
        size=guess.size,
        curvature=curvature or Curvature.assumed(point, guess.widths),
        gap=worst.value,
        converged=no,
        steps=xp.asarray(0),
        exhausted=no,
        history=blank_history(max_steps, point),
    )
    first = _Round(
        optimum,
        start=point,
        gain=xp.asarray(_final_gain(loss_function), point.dtype),
        # If the curvature is right, a few steps arrive. If not, it is quicker to measure it.
        most_steps=xp.asarray(max_steps if curvature is None else _FEW_STEPS),
        exploring=no,
        untried=xp.asarray(untried),
        going=~no,
    )
    last = iterate(lambda r: r.going, lambda r: _round(loss_function, r, max_steps), first)
    optimum = last.optimum._replace(exhausted=last.optimum.steps >= max_steps)
    return _snap(loss_function, optimum, cholesky) if cholesky.is_variance.any() else optimum


def second_maxima(loss_function: LossFunction, optimum: Optimum, layout: Layout) -> np.ndarray:
    """On the host, which variances lead from the other side to another maximum that counts.

    This tells a search on a similar, but slower loss which trials it needs.
    """
    doubtful, other_side = _other_side(optimum)
    found = np.zeros(len(doubtful), bool)
    for i in np.flatnonzero(doubtful & layout.is_variance):
        start = np.where(np.arange(len(found)) == i, other_side, optimum.point)
        guess = InitialGuess(start, optimum.size, optimum.curvature.widths)
        behind = maximise(loss_function, guess, _TRIAL_STEPS).best.value - optimum.best.value
        found[i] = np.abs(behind) > _SAME_HEIGHT and behind < _FAR_BEHIND
    return found


def blank_history(max_steps: int, like: Array) -> Array:
    """Room for the objective at the start and after each step."""
    return xp.full(max_steps + 1, np.nan, like.dtype)


def _final_gain(loss_function: LossFunction) -> float:
    """How much of the loss a finished search may leave: about the least that its gradient shows."""
    if loss_function.is_costly:
        return ROUGH
    return 1e-13 if loss_function.eps < 1e-10 else 1e-6


def _round(loss_function: LossFunction, state: _Round, max_steps: int) -> _Round:
    """Minimise from the round's start, and plan the next round."""
    optimum = state.optimum
    # A trial from afar cannot use the curvature measured here.
    basis = xp.where(state.exploring, xp.diag(optimum.curvature.widths), optimum.curvature.basis)
    steps = xp.minimum(state.most_steps, max_steps - optimum.steps)
    iterates = minimise(loss_function, state.start, basis, optimum.size, state.gain, steps)
    noise = loss_function.rounding(iterates.value)
    margin = xp.where(state.exploring, -noise - CLOSE_ENOUGH, noise)
    state = state._replace(
        optimum=_recorded(optimum, iterates),
        most_steps=xp.asarray(max_steps),
        going=xp.asarray(False),
    )
    improved = iterates.value < optimum.best.value + margin
    state = update_if(improved, lambda state: _judge(loss_function, state, iterates.point), state)
    going = state.going & (state.optimum.steps < max_steps)
    state = state._replace(going=going)
    return select(going, state, _explore(state, max_steps))


def _recorded(optimum: Optimum, iterates: Iterates) -> Optimum:
    """Count the steps of a round, and add the best objective so far after each to the history."""
    step = xp.arange(len(optimum.history)) - optimum.steps
    best_so_far = xp.fmax(xp.maximum.accumulate(-iterates.losses), optimum.history[optimum.steps])
    due = (step >= (optimum.steps > 0)) & (step <= iterates.steps) & xp.isfinite(iterates.value)
    history = xp.where(due, best_so_far[xp.clip(step, 0, iterates.steps)], optimum.history)
    return optimum._replace(history=history, steps=optimum.steps + iterates.steps)


def _judge(loss_function: LossFunction, state: _Round, point: Array) -> _Round:
    """Move to a better point, measure the curvature there, and plan the next round."""
    old = state.optimum
    best, curvature = measure(loss_function, point, point, old.size, old.curvature)
    gap, target = curvature.gap(best.gradient), _final_gain(loss_function)
    converged = (gap < CLOSE_ENOUGH) & ~curvature.is_saddle
    fell = old.best.value - best.value > loss_function.rounding(best.value)
    old_gap = xp.where(state.exploring, xp.inf, old.gap)
    progressing = (gap < old_gap / 4) | fell & ~(converged & (old_gap < CLOSE_ENOUGH))
    going = ~(converged & (gap < 100 * target)) & progressing & xp.isfinite(gap)
    # On a saddle the gradient shows no way down, so the next round starts a little to one side.
    downhill = curvature.basis[:, 0] * xp.where(best.gradient @ curvature.basis[:, 0] > 0, -1, 1)
    length = 0.3 / xp.maximum(1, (xp.abs(downhill) / old.size).max())
    start = point + xp.where(curvature.is_saddle & (gap < CLOSE_ENOUGH), length * downhill, 0)
    new = old._replace(point=point, best=best, curvature=curvature, gap=gap, converged=converged)
    return state._replace(
        optimum=new, start=start, gain=xp.asarray(target), exploring=xp.asarray(False), going=going
    )


def _explore(state: _Round, max_steps: int) -> _Round:
    """Plan to try the next doubtful variance from the other side, if there is one."""
    optimum = state.optimum
    doubtful, other_side = _other_side(optimum)
    doubtful &= state.untried
    chosen = doubtful & (xp.cumsum(doubtful) == 1)
    going = doubtful.any() & optimum.converged & (optimum.steps < max_steps // 2)
    start = xp.where(chosen, other_side, optimum.point)
    untried = state.untried & ~chosen
    return state._replace(
        start=start,
        gain=xp.asarray(ROUGH),
        exploring=xp.asarray(True),
        untried=untried,
        going=going,
    )


def _other_side(optimum: Optimum) -> tuple[Array, Array]:
    """Which coordinates lie within eight standard errors of zero, and where to try each instead."""
    point, widths = optimum.point, optimum.curvature.widths
    doubtful = xp.abs(point) < 8 * xp.linalg.norm(optimum.curvature.basis, axis=1)
    is_near_zero = xp.abs(point) < 0.3 * widths
    return doubtful, xp.where(is_near_zero, 3 * xp.maximum(optimum.size, widths), 0.05 * point)


def _snap(loss_function: LossFunction, optimum: Optimum, layout: Layout) -> Optimum:
    """Put exact zeros for the pivots, and the whole rows, that have all but vanished."""
    point, curvature = optimum.point, optimum.curvature
    same_row = layout.owner[:, None] == layout.owner
    target = point + curvature.newton_step(optimum.best.gradient)
    small = xp.minimum(xp.abs(point), xp.abs(target)) < _NEGLIGIBLE * curvature.widths
    small &= curvature.active & optimum.converged & layout.is_variance[layout.owner]
    vanished = small & (layout.is_variance | (small | ~same_row).all(1))

    def snap(optimum: Optimum) -> Optimum:
        snapped = xp.where(vanished, 0, point)
        # A singular covariance hides the curvature across its boundary. Measure that just inside.
        rows = xp.linalg.norm(snapped * same_row, axis=1)
        lift = xp.where(layout.is_variance & vanished, _INSIDE * rows, 0)
        there, inside = measure(loss_function, snapped, snapped + lift, optimum.size, curvature)
        lifted = curvature._replace(centre=inside.centre, entry_slopes=inside.entry_slopes)
        moved = optimum._replace(
            point=snapped, best=there, curvature=select(lift.any(), lifted, curvature)
        )
        allowed = CLOSE_ENOUGH + loss_function.rounding(optimum.best.value)
        return select(there.value < optimum.best.value + allowed, moved, optimum)

    return update_if(vanished.any(), snap, optimum)
