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

from eivjax.learning.backend import Array, choose, map_rows, namespace, while_loop
from eivjax.learning.search.lbfgs import minimise
from eivjax.learning.search.loss import InitialGuess, Layout, LossFunction

_LIFTING_PASSES, _MATCHING_PASSES = 4, 8
_SPARE_PROBES = 3
_LOOSELY, _APART, _FAR_BEHIND = 0.01, 2, 10  # in log-likelihood
_FINALISTS = 2


class Balance(NamedTuple):
    """Standard deviations that suit the data."""

    point: Array
    lifted: Array  # a point at which every variance shows in the data
    shares: Array

    def as_guess(self, loss_function: LossFunction, layout: Layout) -> InitialGuess:
        """A variance is known the better, the more degrees of freedom it has."""
        xp, size = namespace(self), layout.sizes(self.point)
        shares = xp.where(layout.is_variance, self.shares, loss_function.samples)[layout.owner]
        return InitialGuess(self.point, size, size / xp.maximum(shares, 1) ** 0.5)


def best_guess(
    loss_function: LossFunction,
    starts: Array,
    layout: Layout,
    approximation: LossFunction | None = None,
) -> tuple[InitialGuess, Array]:
    """The most promising of the starts, balanced; and a point at which every variance shows.

    Where there are several, a white noise may grow until it hides a coloured one. So each is also
    tried with no standard deviation above the rough scale. An `approximation` is a similar loss
    that is quicker to evaluate. The starts are tried on it, and only its best optima on the other.
    """
    xp, count = namespace(starts), len(starts)
    if count == 1:
        if not layout.is_variance.any():
            return InitialGuess.at(starts[0], loss_function), starts[0]
        balanced = balance(loss_function, starts[0], layout)
        return balanced.as_guess(loss_function, layout), balanced.lifted

    def attempt(
        loss: LossFunction, start: Array, most: Array | float
    ) -> tuple[Array, InitialGuess, Array]:
        balanced = balance(loss, start, layout, most)
        point, size, widths = guess = balanced.as_guess(loss, layout)
        iterates = minimise(
            loss, point, xp.diag(widths), size, xp.asarray(_LOOSELY), xp.asarray(1000)
        )
        return iterates.value, guess._replace(point=iterates.point), balanced.lifted

    def from_start(turn: Array) -> tuple[Array, InitialGuess, Array]:
        return attempt(
            approximation or loss_function, starts[turn % count], xp.where(turn < count, xp.inf, 1)
        )

    losses, guesses, lifted = map_rows(from_start, xp.arange(2 * count))
    turns = xp.arange(2 * count)
    if approximation is not None:
        order = np.argsort(losses)
        turns = order[np.diff(np.nan_to_num(losses[order]), prepend=-np.inf) > _APART][:_FINALISTS]
        turns = turns[losses[turns] <= losses[order[0]] + _FAR_BEHIND]
        ends = guesses.point[turns]
        losses, guesses, _ = map_rows(lambda end: attempt(loss_function, end, np.inf), ends)
    best = xp.argmin(losses)
    return jax.tree.map(lambda rows: rows[best], guesses), lifted[turns[best] % count]


def balance(
    loss_function: LossFunction, point: Array, layout: Layout, most: Array | float = np.inf
) -> Balance:
    """Lift each variance until it shows, then match the moments. No pivot exceeds `most`."""
    xp, last = namespace(point), _LIFTING_PASSES + _MATCHING_PASSES
    fair_share = loss_function.samples / max(layout.is_variance.sum(), 1)

    def rescale(state: tuple[Array, Array, Balance]) -> tuple[Array, Array, Balance]:
        passes, trial, valid = state
        there, lifting = loss_function.evaluate(trial), passes < _LIFTING_PASSES
        observed = there.shares - trial * there.gradient
        ratio = xp.where(observed > 1e-9 * there.shares, observed / there.shares, 1)
        lifted = ratio * xp.clip(0.2 * fair_share / there.shares, 1, 1e5)
        matched = xp.maximum(ratio, xp.minimum(1, 1 / there.shares))  # never quite out of sight
        factor = xp.clip(xp.where(lifting, lifted, matched), 1e-6, 1e8)
        factor = xp.minimum(factor, (most / trial) ** 2)
        factor = xp.where(layout.is_variance & (there.shares > 0), factor, 1)
        done = ~lifting & (abs(xp.log(factor)) < 0.2).all()
        new = Balance(trial, xp.where(passes <= _LIFTING_PASSES, trial, valid.lifted), there.shares)
        # An invalid model ends the lifting, or the matching, at the last valid one.
        back = xp.where(lifting, _LIFTING_PASSES, last), valid.point, valid
        onward = xp.where(done, last, passes + 1), trial * factor**0.5, new
        return choose(xp.isfinite(there.value), onward, back)

    first = xp.asarray(0), point, Balance(point, point, xp.zeros_like(point))
    return while_loop(lambda state: state[0] < last, rescale, first)[2]


def probe(loss_function: LossFunction, centre: Array, layout: Layout) -> Array:
    """Gradients of the log determinant by the entries, with the Cholesky factor scattered."""
    xp, count = namespace(centre), len(centre)
    shift = np.random.default_rng(0).uniform(-1, 1, (count + _SPARE_PROBES, count))
    correlated = layout.sizes(centre) * shift * min(0.5, count**-0.25)
    others = xp.where(layout.is_correlation, correlated, centre)
    found = map_rows(
        loss_function.evaluate, xp.where(layout.is_variance, centre * 3**shift, others)
    )
    return xp.where(xp.isfinite(found.value)[:, None], found.determinant_gradient, 0)
