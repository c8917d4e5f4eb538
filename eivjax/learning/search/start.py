"""Starting values for variances, from the data and in their units.

The autocovariances of the equation error e are linear in the variances: `cov(e) = S = sum_k S_k`.
Each variance is matched to one weighted sum of the sample autocovariances,

    e' S^-1 S_k S^-1 e  =  tr(S^-1 S_k),

and rescaled by the ratio of the two sides (Helmert's variance components). The left side is a
derivative of the cost and the right one of the log determinant, so the filter supplies both, for
any gaps, time stamps and start. The right side is the variance's share of the degrees of freedom.
"""

from typing import NamedTuple

import jax
import numpy as np

from eivjax.learning.arrays import Array, iterate, map_rows
from eivjax.learning.search.curvature import Curvature
from eivjax.learning.search.lbfgs import minimise
from eivjax.learning.search.loss import InitialGuess, Layout, LossFunction
from eivjax.numerics.backend import select, xp

_INFLATING_PASSES, _MATCHING_PASSES = 4, 8
_SPARE_POINTS = 3
_LOOSELY, _APART, _FAR_WORSE = 0.01, 2, 10  # in log-likelihood
_FINALISTS = 2


class MatchedMoments(NamedTuple):
    """Standard deviations that suit the data."""

    point: Array
    inflated: Array  # a point at which every variance shows in the data
    shares: Array

    def as_guess(self, loss_function: LossFunction, layout: Layout) -> InitialGuess:
        """The start of a search. A variance's error falls with its degrees of freedom."""
        size = layout.sizes(self.point)
        shares = xp.where(layout.is_variance, self.shares, loss_function.samples)[layout.row_pivot]
        return InitialGuess(self.point, size, size / xp.maximum(shares, 1) ** 0.5)


class SearchStart(NamedTuple):
    """What is known before a search."""

    guess: InitialGuess
    inflated: Array  # a point at which every variance shows in the data
    curvature: Curvature | None = None  # that of a similar loss, at the guess
    untried: np.ndarray | None = None  # the variances along which that loss has a second maximum


class _Attempt(NamedTuple):
    """A start after a short search, and the loss that it has reached."""

    loss: Array
    start: SearchStart


class _Matching(NamedTuple):
    """The state of `match_moments`."""

    passes: Array
    trial: Array
    last_valid: MatchedMoments


def best_start(
    loss_function: LossFunction,
    starts: Array,
    layout: Layout,
    approximation: LossFunction | None = None,
) -> SearchStart:
    """The most promising of the points in the rows of `starts`, with its variances matched.

    Where there are several, a white noise may grow until it hides a coloured one. So each is also
    tried with no standard deviation above the rough scale. An `approximation` is a similar loss
    that is quicker to evaluate. The starts are tried on it, and only its best optima on the other.
    """
    count = len(starts)
    if count == 1:
        if not layout.is_variance.any():
            return SearchStart(InitialGuess.at(starts[0], loss_function), starts[0])
        matched = match_moments(loss_function, starts[0], layout)
        return SearchStart(matched.as_guess(loss_function, layout), matched.inflated)

    def attempt(loss: LossFunction, start: Array, most: Array | float = np.inf) -> _Attempt:
        matched = match_moments(loss, start, layout, most)
        guess = matched.as_guess(loss, layout)
        limits = (xp.asarray(_LOOSELY), xp.asarray(1000))
        iterates = minimise(loss, guess.point, xp.diag(guess.widths), guess.size, *limits)
        return _Attempt(
            iterates.value, SearchStart(guess._replace(point=iterates.point), matched.inflated)
        )

    def from_start(turn: Array) -> _Attempt:
        most = xp.where(turn < count, xp.inf, 1)
        return attempt(approximation or loss_function, xp.asarray(starts)[turn % count], most)

    turns: Array = xp.arange(2 * count)
    first = finalists = map_rows(from_start, turns)
    if approximation is not None:
        order = np.argsort(first.loss)
        is_distinct = np.diff(np.nan_to_num(first.loss[order]), prepend=-np.inf) > _APART
        turns = order[is_distinct][:_FINALISTS]
        turns = turns[first.loss[turns] <= first.loss[order[0]] + _FAR_WORSE]
        ends = first.start.guess.point[turns]
        finalists = map_rows(lambda end: attempt(loss_function, end), ends)
    best = xp.argmin(finalists.loss)
    guess = jax.tree.map(lambda rows: rows[best], finalists.start.guess)
    return SearchStart(guess, first.start.inflated[turns[best] % count])


def adapted(loss_function: LossFunction, start: SearchStart, layout: Layout) -> SearchStart:
    """A start from a similar loss, with its variances matched anew if they are far off."""
    point, widths = start.guess.point, start.guess.widths
    errors = (loss_function.evaluate(point).gradient * widths)[layout.is_variance]
    if errors @ errors / 2 < _FAR_WORSE:
        return start
    guess = match_moments(loss_function, point, layout, inflates=False).as_guess(
        loss_function, layout
    )
    if start.curvature is None:
        return start._replace(guess=guess)
    widths = np.where(layout.is_variance, guess.widths, start.curvature.widths)
    return start._replace(guess=guess, curvature=Curvature.assumed(guess.point, widths))


def match_moments(
    loss_function: LossFunction,
    point: Array,
    layout: Layout,
    most: Array | float = np.inf,
    inflates: bool = True,
) -> MatchedMoments:
    """Match the moments. With `inflates`, first raise each variance until it shows in the data.

    No pivot exceeds `most`.
    """
    last = _INFLATING_PASSES + _MATCHING_PASSES
    fair_share = loss_function.samples / max(layout.is_variance.sum(), 1)

    def rescale(state: _Matching) -> _Matching:
        passes, trial, valid = state.passes, state.trial, state.last_valid
        there = loss_function.evaluate(trial)
        inflating = passes < _INFLATING_PASSES
        observed = there.shares - trial * there.gradient
        ratio = xp.where(observed > 1e-9 * there.shares, observed / there.shares, 1)
        raised = ratio * xp.clip(0.2 * fair_share / there.shares, 1, 1e5)
        # Each variance keeps about one degree of freedom, so that its gradient does not vanish.
        matched = xp.maximum(ratio, xp.minimum(1, 1 / there.shares))
        factor = xp.clip(xp.where(inflating, raised, matched), 1e-6, 1e8)
        factor = xp.minimum(factor, (most / trial) ** 2)
        factor = xp.where(layout.is_variance & (there.shares > 0), factor, 1)
        done = ~inflating & (abs(xp.log(factor)) < 0.2).all()
        new = MatchedMoments(
            trial, xp.where(passes <= _INFLATING_PASSES, trial, valid.inflated), there.shares
        )
        # An invalid model ends the inflating, or the matching, at the last valid one.
        back = _Matching(xp.where(inflating, _INFLATING_PASSES, last), valid.point, valid)
        onward = _Matching(xp.where(done, last, passes + 1), trial * factor**0.5, new)
        return select(xp.isfinite(there.value), onward, back)

    first = _Matching(
        xp.asarray(0 if inflates else _INFLATING_PASSES),
        point,
        MatchedMoments(point, point, xp.zeros_like(point)),
    )
    return iterate(lambda state: state.passes < last, rescale, first).last_valid


def scattered_gradients(loss_function: LossFunction, centre: Array, layout: Layout) -> Array:
    """Gradients of the log determinant by the entries, with the Cholesky factor perturbed."""
    count = len(centre)
    shift = np.random.default_rng(0).uniform(-1, 1, (count + _SPARE_POINTS, count))
    correlated = layout.sizes(centre) * shift * min(0.5, count**-0.25)
    others = xp.where(layout.is_correlation, correlated, centre)
    found = map_rows(
        loss_function.evaluate_determinant, xp.where(layout.is_variance, centre * 3**shift, others)
    )
    return xp.where(xp.isfinite(found.value)[:, None], found.determinant_gradient, 0)
