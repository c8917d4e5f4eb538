"""The course of a search: minimise, measure the curvature, and repeat until that shows a maximum.

Each round runs in coordinates in which the last measured Hessian is the identity. A likelihood may
have a second maximum in a poorly determined variance. So the search then *restarts* once for each
such variance: from a large value if the estimate is near zero, and otherwise from near zero.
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
_SAME_MAXIMUM, _FAR_WORSE = 0.02, 10  # in log-likelihood
_FEW_STEPS, _RESTART_STEPS = 7, 100
_NEGLIGIBLE = 0.03  # standard errors
_INSIDE = 0.03  # a pivot just off the boundary, relative to its row


class Optimum(NamedTuple):
    """The best point so far, and how the search came to it."""

    point: Array
    best: Evaluation
    size: Array  # the magnitude of each coordinate
    curvature: Curvature
    gap: Array  # the decrease of the loss that a Newton step predicts
    converged: Array
    steps: Array
    exhausted: Array  # whether the steps ran out
    history: Array  # minus the loss after each step


class _Round(NamedTuple):
    optimum: Optimum
    start: Array
    gain: Array  # how much of the loss a round may leave
    most_steps: Array
    is_restart: Array  # whether this round is a restart
    untried: Array  # the variances that have had no restart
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
    the variances that may need a restart, by default all.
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
        is_restart=no,
        untried=xp.asarray(untried),
        going=~no,
    )
    last = iterate(lambda r: r.going, lambda r: _round(loss_function, r, max_steps), first)
    optimum = last.optimum._replace(exhausted=last.optimum.steps >= max_steps)
    return (
        _round_to_zero(loss_function, optimum, cholesky) if cholesky.is_variance.any() else optimum
    )


def second_maxima(loss_function: LossFunction, optimum: Optimum, layout: Layout) -> np.ndarray:
    """For which variances a restart finds another maximum that is not far worse. NumPy only.

    This tells a search on a similar, but slower loss which restarts it needs.
    """
    uncertain, restart_at = _restart_values(optimum)
    found = np.zeros(len(uncertain), bool)
    for i in np.flatnonzero(uncertain & layout.is_variance):
        start = np.where(np.arange(len(found)) == i, restart_at, optimum.point)
        guess = InitialGuess(start, optimum.size, optimum.curvature.widths)
        excess = maximise(loss_function, guess, _RESTART_STEPS).best.value - optimum.best.value
        found[i] = np.abs(excess) > _SAME_MAXIMUM and excess < _FAR_WORSE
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
    # A restart begins far away, where the curvature measured here does not hold.
    basis = xp.where(state.is_restart, xp.diag(optimum.curvature.widths), optimum.curvature.basis)
    steps = xp.minimum(state.most_steps, max_steps - optimum.steps)
    iterates = minimise(loss_function, state.start, basis, optimum.size, state.gain, steps)
    noise = loss_function.rounding(iterates.value)
    margin = xp.where(state.is_restart, -noise - CLOSE_ENOUGH, noise)
    state = state._replace(
        optimum=_recorded(optimum, iterates),
        most_steps=xp.asarray(max_steps),
        going=xp.asarray(False),
    )
    improved = iterates.value < optimum.best.value + margin
    state = update_if(improved, lambda state: _accept(loss_function, state, iterates.point), state)
    going = state.going & (state.optimum.steps < max_steps)
    state = state._replace(going=going)
    return select(going, state, _plan_restart(state, max_steps))


def _recorded(optimum: Optimum, iterates: Iterates) -> Optimum:
    """Count the steps of a round, and add the best objective so far after each to the history."""
    step = xp.arange(len(optimum.history)) - optimum.steps
    best_so_far = xp.fmax(xp.maximum.accumulate(-iterates.losses), optimum.history[optimum.steps])
    due = (step >= (optimum.steps > 0)) & (step <= iterates.steps) & xp.isfinite(iterates.value)
    history = xp.where(due, best_so_far[xp.clip(step, 0, iterates.steps)], optimum.history)
    return optimum._replace(history=history, steps=optimum.steps + iterates.steps)


def _accept(loss_function: LossFunction, state: _Round, point: Array) -> _Round:
    """Move to a better point, measure the curvature there, and plan the next round."""
    old = state.optimum
    best, curvature = measure(loss_function, point, point, old.size, old.curvature)
    gap, target = curvature.gap(best.gradient), _final_gain(loss_function)
    converged = (gap < CLOSE_ENOUGH) & ~curvature.is_saddle
    fell = old.best.value - best.value > loss_function.rounding(best.value)
    old_gap = xp.where(state.is_restart, xp.inf, old.gap)
    progressing = (gap < old_gap / 4) | fell & ~(converged & (old_gap < CLOSE_ENOUGH))
    going = ~(converged & (gap < 100 * target)) & progressing & xp.isfinite(gap)
    # On a saddle the gradient shows no way down, so the next round starts a little to one side.
    downhill = curvature.basis[:, 0] * xp.where(best.gradient @ curvature.basis[:, 0] > 0, -1, 1)
    length = 0.3 / xp.maximum(1, (xp.abs(downhill) / old.size).max())
    start = point + xp.where(curvature.is_saddle & (gap < CLOSE_ENOUGH), length * downhill, 0)
    new = old._replace(point=point, best=best, curvature=curvature, gap=gap, converged=converged)
    return state._replace(
        optimum=new, start=start, gain=xp.asarray(target), is_restart=xp.asarray(False), going=going
    )


def _plan_restart(state: _Round, max_steps: int) -> _Round:
    """Plan the restart for the next uncertain variance, if there is one."""
    optimum = state.optimum
    uncertain, restart_at = _restart_values(optimum)
    uncertain &= state.untried
    chosen = uncertain & (xp.cumsum(uncertain) == 1)
    going = uncertain.any() & optimum.converged & (optimum.steps < max_steps // 2)
    start = xp.where(chosen, restart_at, optimum.point)
    untried = state.untried & ~chosen
    return state._replace(
        start=start,
        gain=xp.asarray(ROUGH),
        is_restart=xp.asarray(True),
        untried=untried,
        going=going,
    )


def _restart_values(optimum: Optimum) -> tuple[Array, Array]:
    """Which coordinates lie within eight standard errors of zero, and where each restarts."""
    point, widths = optimum.point, optimum.curvature.widths
    uncertain = xp.abs(point) < 8 * xp.linalg.norm(optimum.curvature.basis, axis=1)
    is_near_zero = xp.abs(point) < 0.3 * widths
    return uncertain, xp.where(is_near_zero, 3 * xp.maximum(optimum.size, widths), 0.05 * point)


def _round_to_zero(loss_function: LossFunction, optimum: Optimum, layout: Layout) -> Optimum:
    """Put exact zeros for the pivots, and the whole rows, that are negligible."""
    point, curvature = optimum.point, optimum.curvature
    same_row = layout.row_pivot[:, None] == layout.row_pivot
    target = point + curvature.newton_step(optimum.best.gradient)
    small = xp.minimum(xp.abs(point), xp.abs(target)) < _NEGLIGIBLE * curvature.widths
    small &= curvature.active & optimum.converged & layout.is_variance[layout.row_pivot]
    vanished = small & (layout.is_variance | (small | ~same_row).all(1))

    def to_zero(optimum: Optimum) -> Optimum:
        rounded = xp.where(vanished, 0, point)
        # A singular covariance hides the curvature across its boundary. Measure that just inside.
        rows = xp.linalg.norm(rounded * same_row, axis=1)
        offset = xp.where(layout.is_variance & vanished, _INSIDE * rows, 0)
        there, inside = measure(loss_function, rounded, rounded + offset, optimum.size, curvature)
        of_inside = curvature._replace(centre=inside.centre, entry_slopes=inside.entry_slopes)
        moved = optimum._replace(
            point=rounded, best=there, curvature=select(offset.any(), of_inside, curvature)
        )
        allowed = CLOSE_ENOUGH + loss_function.rounding(optimum.best.value)
        return select(there.value < optimum.best.value + allowed, moved, optimum)

    return update_if(vanished.any(), to_zero, optimum)
