"""What a search knows of its problem. Points have no units. The loss is minus a log-likelihood."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from eivjax.learning.arrays import Array
from eivjax.numerics.backend import on_host, xp

_CACHED_POINTS = 8


class Evaluation(NamedTuple):
    """The loss at a point; infinite where the model is not valid."""

    value: Array
    gradient: Array
    entry_gradient: Array  # the gradient by the free entries, which the point gives
    determinant_gradient: Array  # the part of `entry_gradient` that comes from the log determinant
    shares: Array  # for each standard deviation, its share of the degrees of freedom
    log_likelihood: Array

    @classmethod
    def of(cls, value: float | Array, gradient: Array) -> "Evaluation":
        """The evaluation of a loss that has no separate log determinant."""
        loss, zeros = xp.asarray(value, gradient.dtype), xp.zeros_like(gradient)
        return cls(loss, gradient, gradient, zeros, zeros, -loss)


class LossFunction(NamedTuple):
    """A loss to be minimised."""

    evaluate: Callable[[Array], Evaluation]
    samples: float | Array  # how many measured values it sums over
    eps: float  # the precision in which it is computed
    report: Callable[[float], None] = lambda loss: None  # called after each step of a plain call
    # A costly search ends within a tenth of a standard error, and looks for no second maximum.
    is_costly: bool = False
    # Cheaper forms of `evaluate`, if there are any. Each gives the value and one of the gradients.
    gradient_alone: Callable[[Array], Evaluation] | None = None
    determinant_alone: Callable[[Array], Evaluation] | None = None

    def evaluate_gradient(self, point: Array) -> Evaluation:
        """An evaluation whose `determinant_gradient` and `shares` must not be read."""
        return (self.gradient_alone or self.evaluate)(point)

    def evaluate_determinant(self, point: Array) -> Evaluation:
        """An evaluation whose `gradient` and `entry_gradient` must not be read."""
        return (self.determinant_alone or self.evaluate)(point)

    def evaluating(self, evaluate: Callable[[Array], Evaluation]) -> "LossFunction":
        """Another loss, on the same measurements and in the same precision."""
        return self._replace(evaluate=evaluate, gradient_alone=None, determinant_alone=None)

    def rounding(self, value: Array) -> Array:
        """How much of a difference between two losses may be rounding error."""
        size = xp.where(xp.isfinite(value), xp.abs(value), 0) + self.samples
        return 30 * (self.eps**0.5 + self.eps * size)

    def cached(self) -> "LossFunction":
        """The loss with a cache, since the stages of a search often repeat a recent point."""

        @functools.lru_cache(maxsize=_CACHED_POINTS)
        def evaluate(point: tuple[float, ...]) -> Evaluation:
            return self.evaluate(np.array(point))

        return self._replace(evaluate=lambda point: evaluate(tuple(point.tolist())))

    def loss_in_jax(self, point: Array) -> Array:
        """The loss as a function that optax can differentiate."""
        fixed = jax.lax.stop_gradient(point)
        there = self.evaluate_gradient(np.asarray(fixed, float) if on_host() else fixed)
        return there.value + there.gradient @ (point - fixed)


class Layout(NamedTuple):
    """Which coordinates make up a Cholesky factor."""

    is_variance: np.ndarray  # the pivots, which are the factor's diagonal
    is_correlation: np.ndarray  # the entries below the diagonal
    row_pivot: np.ndarray  # for each coordinate the pivot in its row, or else itself

    @classmethod
    def plain(cls, count: int) -> "Layout":
        """The layout of coordinates that hold no Cholesky factor."""
        return cls(np.zeros(count, bool), np.zeros(count, bool), np.arange(count))

    def sizes(self, point: Array) -> Array:
        """The magnitude of each coordinate: the standard deviation in its row, or else 1."""
        pivots = xp.abs(point[self.row_pivot]) * self.is_variance[self.row_pivot]
        return xp.where(pivots > 0, pivots, 1)


class InitialGuess(NamedTuple):
    """Where a search begins."""

    point: Array
    size: Array  # the magnitude of each coordinate
    widths: Array  # a guess at each one's standard error

    @classmethod
    def at(cls, point: Array, loss_function: LossFunction) -> "InitialGuess":
        """The guess at this point, for coordinates of about unit size."""
        size = xp.ones_like(point)
        return cls(point, size, size / loss_function.samples**0.5)
