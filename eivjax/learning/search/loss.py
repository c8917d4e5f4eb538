"""What a search knows of its problem. Points have no units, and the loss is a log-likelihood's."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from eivjax.learning.arrays import Array
from eivjax.numerics.backend import on_host, xp

_REMEMBERED = 8


class Evaluation(NamedTuple):
    """The loss at a point; infinite where the model is not valid."""

    value: Array
    gradient: Array
    entry_gradient: Array  # by the entries that the point stands for
    determinant_gradient: Array  # the part of that from the log determinant, free of the data
    shares: Array  # for each standard deviation, its share of the degrees of freedom
    log_likelihood: Array

    @classmethod
    def of(cls, value: float | Array, gradient: Array) -> "Evaluation":
        """For a loss of which no more is known."""
        loss, zeros = xp.asarray(value, gradient.dtype), xp.zeros_like(gradient)
        return cls(loss, gradient, gradient, zeros, zeros, -loss)


class LossFunction(NamedTuple):
    """A loss to be minimised."""

    evaluate: Callable[[Array], Evaluation]
    samples: float | Array  # how many measured values it sums over
    eps: float  # the precision in which it is computed
    report: Callable[[float], None] = lambda loss: None  # called after each step of a plain call
    # If so, a search ends within a tenth of a standard error, and looks for no second maximum.
    is_costly: bool = False

    def rounding(self, value: Array) -> Array:
        """How much of a difference between two losses may be rounding error."""
        size = xp.where(xp.isfinite(value), xp.abs(value), 0) + self.samples
        return 30 * (self.eps**0.5 + self.eps * size)

    def remembering(self) -> "LossFunction":
        """The same on the host, where the stages of a search often ask for a recent point again."""

        @functools.lru_cache(maxsize=_REMEMBERED)
        def evaluate(point: tuple[float, ...]) -> Evaluation:
            return self.evaluate(np.array(point))

        return self._replace(evaluate=lambda point: evaluate(tuple(point.tolist())))

    def loss_in_jax(self, point: Array) -> Array:
        """The loss as a function that optax can differentiate."""
        fixed = jax.lax.stop_gradient(point)
        there = self.evaluate(np.asarray(fixed, float) if on_host() else fixed)
        return there.value + there.gradient @ (point - fixed)


class Layout(NamedTuple):
    """Which coordinates make up a Cholesky factor."""

    is_variance: np.ndarray  # the pivots
    is_correlation: np.ndarray  # the entries beside them
    owner: np.ndarray  # for each coordinate the pivot in its row, or else itself

    @classmethod
    def plain(cls, count: int) -> "Layout":
        """None of them do."""
        return cls(np.zeros(count, bool), np.zeros(count, bool), np.arange(count))

    def sizes(self, point: Array) -> Array:
        """The magnitude of each coordinate: the standard deviation in its row, or else 1."""
        pivots = xp.abs(point[self.owner]) * self.is_variance[self.owner]
        return xp.where(pivots > 0, pivots, 1)


class InitialGuess(NamedTuple):
    """Where a search begins."""

    point: Array
    size: Array  # the magnitude of each coordinate
    widths: Array  # a guess at each one's standard error

    @classmethod
    def at(cls, point: Array, loss_function: LossFunction) -> "InitialGuess":
        """For coordinates of about unit size."""
        size = xp.ones_like(point)
        return cls(point, size, size / loss_function.samples**0.5)
