"""The course of a search: minimise, measure the curvature, and repeat until that shows a maximum.

Each round runs in the coordinates that the last curvature whitens. A maximum found, each variance
that the data leave in doubt is tried once from the other side, near zero or far from it, since a
second maximum may lie there.
"""

from typing import NamedTuple

import numpy as np

from eivjax.learning.backend import Array, choose, namespace, update_if, while_loop
from eivjax.learning.search.curvature import Curvature, measure
from eivjax.learning.search.lbfgs import Iterates, minimise
from eivjax.learning.search.loss import Evaluation, InitialGuess, Layout, LossFunction

CLOSE_ENOUGH = 5e-3  # in log-likelihood: a tenth of a standard error
ROUGH = 1e-3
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
    exploring: Array  # whether this is a trial from the other side
    untried: Array  # the variances that have had no such trial
    going: Array


def maximise(
    loss_function: LossFunction,
    start: Array | InitialGuess,
    max_steps: int,
    layout: Layout | None = None,
) -> Optimum:
    """Find the least loss. With `max_steps=0`, only judge the start."""
    point, size, widths = (
        start if isinstance(start, InitialGuess) else InitialGuess.at(start, loss_function)
    )
    xp, cholesky = namespace(point), layout or Layout.plain(len(point))
    worst, no = Evaluation.of(np.inf, 0 * size), xp.asarray(False)
    guess, history = Curvature.assumed(point, widths), blank_history(max_steps, point)
    optimum = Optimum(point, worst, size, guess, worst.value, no, xp.asarray(0), no, history)
    untried = xp.asarray(cholesky.is_variance & (not loss_function.is_costly))
    first = _Round(optimum, point, xp.asarray(ROUGH, point.dtype), no, untried, ~no)
    last = while_loop(lambda r: r.going, lambda r: _round(loss_function, r, max_steps), first)
    optimum = last.optimum._replace(exhausted=last.optimum.steps >= max_steps)
    return _snap(loss_function, optimum, cholesky) if cholesky.is_variance.any() else optimum


def blank_history(max_steps: int, like: Array) -> Array:
    """Room for the objective at the start and after each step."""
    return namespace(like).full(max_steps + 1, np.nan, like.dtype)


def _round(loss_function: LossFunction, state: _Round, max_steps: int) -> _Round:
    optimum, xp = state.optimum, namespace(state)
    # A trial from afar cannot use the curvature measured here.
    basis = xp.where(state.exploring, xp.diag(optimum.curvature.widths), optimum.curvature.basis)
    iterates = minimise(
        loss_function, state.start, basis, optimum.size, state.gain, max_steps - optimum.steps
    )
    noise = loss_function.rounding(iterates.value)
    margin = xp.where(state.exploring, -noise - CLOSE_ENOUGH, noise)
    state = state._replace(optimum=_recorded(optimum, iterates), going=xp.asarray(False))
    improved = iterates.value < optimum.best.value + margin
    state = update_if(improved, lambda state: _judge(loss_function, state, iterates.point), state)
    going = state.going & (state.optimum.steps < max_steps)
    state = state._replace(going=going)
    return choose(going, state, _explore(state, max_steps))


def _recorded(optimum: Optimum, iterates: Iterates) -> Optimum:
    xp = namespace(optimum)
    step = xp.arange(len(optimum.history)) - optimum.steps
    best_so_far = xp.fmax(xp.maximum.accumulate(-iterates.losses), optimum.history[optimum.steps])
    due = (step >= (optimum.steps > 0)) & (step <= iterates.steps) & xp.isfinite(iterates.value)
    history = xp.where(due, best_so_far[xp.clip(step, 0, iterates.steps)], optimum.history)
    return optimum._replace(history=history, steps=optimum.steps + iterates.steps)


def _judge(loss_function: LossFunction, state: _Round, point: Array) -> _Round:
    """Move to a better point, measure the curvature there, and plan the next round."""
    old, xp = state.optimum, namespace(state)
    best, curvature = measure(loss_function, point, point, old.size, old.curvature.widths)
    gap, target = curvature.gap(best.gradient), 1e-13 if loss_function.eps < 1e-10 else 1e-6
    target = ROUGH if loss_function.is_costly else target
    converged = (gap < CLOSE_ENOUGH) & ~curvature.is_saddle
    fell = old.best.value - best.value > loss_function.rounding(best.value)
    old_gap = xp.where(state.exploring, xp.inf, old.gap)
    progressing = (gap < old_gap / 4) | fell & ~(converged & (old_gap < CLOSE_ENOUGH))
    going = ~(converged & (gap < 100 * target)) & progressing & xp.isfinite(gap)
    # On a saddle the gradient shows no way down, so the next round starts a little to one side.
    downhill = curvature.basis[:, 0] * xp.where(best.gradient @ curvature.basis[:, 0] > 0, -1, 1)
    length = 0.3 / xp.maximum(1, (abs(downhill) / old.size).max())
    start = point + xp.where(curvature.is_saddle & (gap < CLOSE_ENOUGH), length * downhill, 0)
    new = old._replace(point=point, best=best, curvature=curvature, gap=gap, converged=converged)
    return _Round(new, start, xp.asarray(target), xp.asarray(False), state.untried, going)


def _explore(state: _Round, max_steps: int) -> _Round:
    """Plan to try the next doubtful variance from the other side, if there is one."""
    optimum, xp = state.optimum, namespace(state)
    point, widths = optimum.point, optimum.curvature.widths
    doubtful = state.untried & (xp.abs(point) < 8 * xp.linalg.norm(optimum.curvature.basis, axis=1))
    chosen = doubtful & (xp.cumsum(doubtful) == 1)
    other = xp.where(
        xp.abs(point) < 0.3 * widths, 3 * xp.maximum(optimum.size, widths), 0.05 * point
    )
    going = doubtful.any() & optimum.converged & (optimum.steps < max_steps // 2)
    start, untried = xp.where(chosen, other, point), state.untried & ~chosen
    return _Round(optimum, start, xp.asarray(ROUGH), xp.asarray(True), untried, going)


def _snap(loss_function: LossFunction, optimum: Optimum, layout: Layout) -> Optimum:
    """Put exact zeros for the pivots, and the whole rows, that have all but vanished."""
    point, curvature, xp = optimum.point, optimum.curvature, namespace(optimum)
    same_row = layout.owner[:, None] == layout.owner
    target = point + curvature.newton_step(optimum.best.gradient)
    small = xp.minimum(abs(point), abs(target)) < _NEGLIGIBLE * curvature.widths
    small &= curvature.active & optimum.converged & layout.is_variance[layout.owner]
    vanished = small & (layout.is_variance | (small | ~same_row).all(1))

    def snap(optimum: Optimum) -> Optimum:
        snapped = xp.where(vanished, 0, point)
        # A singular covariance hides the curvature across its boundary. Measure that just inside.
        rows = xp.linalg.norm(snapped * same_row, axis=1)
        lift = xp.where(layout.is_variance & vanished, _INSIDE * rows, 0)
        there, inside = measure(
            loss_function, snapped, snapped + lift, optimum.size, curvature.widths
        )
        lifted = curvature._replace(centre=inside.centre, entry_slopes=inside.entry_slopes)
        moved = optimum._replace(
            point=snapped, best=there, curvature=choose(lift.any(), lifted, curvature)
        )
        allowed = CLOSE_ENOUGH + loss_function.rounding(optimum.best.value)
        return choose(there.value < optimum.best.value + allowed, moved, optimum)

    return update_if(vanished.any(), snap, optimum)
