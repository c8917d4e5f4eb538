"""What a call wants of the passes over its records, and what it gets."""

from typing import NamedTuple

import numpy as np
from jax import Array

from eivjax.discrete.belief import Belief
from eivjax.discrete.score import Derivatives
from eivjax.discrete.stages import Sizes
from eivjax.numerics.backend import xp


class Known(NamedTuple):
    """What is known of a call before it is compiled. Each fact spares the compiler a branch.

    Attributes:
        same_gaps: Whether all records have the same gaps; None if that is not known.
        has_prior: True if every state is known to have a finite prior.
        holds: True if the textbook steps are known to hold for the whole call.
    """

    same_gaps: bool | None = None
    has_prior: bool = False
    holds: bool = False


class Request(NamedTuple):
    """What to compute beside the totals and the final belief.

    Attributes:
        filter, smooth: The rows of that estimate.
        covariances, innovations: Whether those come with the rows.
        noise, rows, data: The derivatives in those parts of the stages, and in the data.
        lag: If not zero, how many later samples each smoothed row uses.
    """

    sizes: Sizes
    filter: bool = False
    smooth: bool = False
    covariances: bool = True
    innovations: bool = True
    noise: bool = False
    rows: bool = False
    data: bool = False
    lag: int = 0
    known: Known = Known()

    @property
    def may_have_constants(self) -> bool:
        """Whether `diffuse.py` can have any work."""
        return self.sizes.n > 0 and not self.known.has_prior

    @property
    def estimates(self) -> bool:
        """Whether there are rows of signals."""
        return self.filter or self.smooth

    @property
    def spreads(self) -> bool:
        """Whether there are rows of covariances."""
        return self.estimates and self.covariances

    @property
    def differentiates(self) -> bool:
        """Whether there are derivatives."""
        return self.noise or self.rows or self.data

    @property
    def smooths(self) -> bool:
        """Whether the backward pass needs smoothed values, and not only the adjoint."""
        return self.smooth or self.rows

    @property
    def evidence(self) -> int:
        """The length of the vector that the backward pass carries: the adjoint, then the values."""
        return self.sizes.n * (1 + self.smooths)

    @property
    def term_shape(self) -> tuple[int, int]:
        """The shape of one term of `score.py`."""
        height = self.sizes.noises + self.sizes.n * self.rows
        return height, self.sizes.noises + height * self.rows

    @property
    def backward_width(self) -> int:
        """The length of a backward result: the smoothed signals, then the factors of `score.py`."""
        factors = self.term_shape[0] * (1 + self.rows) * self.differentiates
        return self.sizes.stacked * self.smooth + factors

    def least_share(self, dtype: np.dtype) -> float:
        """The least share of a variance that the smoother's adjoint form may leave.

        A covariance loses twice as many digits to that cancellation as a mean does.
        """
        eps = float(np.finfo(dtype).eps)
        return max(eps**0.3, 3e-3) if self.spreads else eps**0.4


class Passes(NamedTuple):
    """The results for each record; None where not requested.

    Attributes:
        means, covs: One entry for each of the signals x, u, y and d.
        log_norm: The log-likelihood, less its term in the cost.
        singular: Whether an output was measured that could already be predicted exactly.
    """

    means: dict[str, Array] | None
    covs: dict[str, Array] | None
    innovations: Array | None
    log_norm: Array
    cost: Array
    singular: Array
    final: Belief
    of_cost: Derivatives | None = None
    of_norm: Derivatives | None = None

    @property
    def ok(self) -> Array:
        """Which records have an answer, once the results are `checked`."""
        return (abs(self.cost + self.log_norm) < np.inf) & ~self.singular

    def checked(self) -> "Passes":
        """With a cost of NaN where an infinity has reached only the final belief."""
        is_finite = abs(self.final.coordinates.sum(axis=-1)) < np.inf
        return self._replace(cost=xp.where(is_finite, self.cost, np.nan))
