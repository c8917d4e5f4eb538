"""What `predict` and `forecast` return."""

from typing import TYPE_CHECKING, Self

import numpy as np
from jax import Array
from scipy.special import ndtri

from eivjax.model.labels import Labelled
from eivjax.model.records import signals_frame
from eivjax.sensors.arrays import Numbers, array_module, on_device

if TYPE_CHECKING:
    import pandas


class Prediction(Labelled):
    """The readings that the output's sensor is expected to show, with its terms and its noise.

    Leading axes of the data lead every field. A reading that the data do not determine has a finite
    mean and an infinite variance. Under `jit` a bad record is NaN throughout.

    Attributes:
        y: The expected readings, `(T, m)`.
        y_cov: The covariances of their errors, `(T, m, m)`.
        score: For each output, `100 (1 - |y - predicted| / |y - mean y|)` over the rows that are
            measured and determined: 100 is perfect, and 0 no better than the mean. It is NaN if
            there are no such rows, or if they are all equal. None from `forecast`.
        coverage: For each output, the share of those rows inside the 95% interval. None from
            `forecast`.
    """

    y: Array
    y_cov: Array
    score: Array | None
    coverage: Array | None
    _measured: Array | None  # the readings that were scored

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """The limits `(low, high)`, each shaped like `y`, that a reading stays between.

        Args:
            level: The probability of that, for each reading alone.
        """
        if not 0 < level < 1:
            raise ValueError(f"level is {level}, but must lie between 0 and 1, such as 0.95.")
        xp = array_module(self)
        y, half = xp.asarray(self.y), _half_width(xp.asarray(self.y_cov), level)
        return on_device((y - half, y + half))

    def to_frame(self) -> "pandas.DataFrame":
        """One record as a pandas DataFrame with `y` and `y_std`, laid out as `Estimate`'s is.

        The index is that of the data. A forecast's index continues the record's.
        """
        return signals_frame({"y": (self.y, self.y_cov)}, self.labels)

    def _with(self, **fields: object) -> Self:
        """A copy with these fields, or notes beside them, which keeps its labels."""
        return self.unchecked(**vars(self) | fields)

    def _scored(self) -> Self:
        """The prediction with its score and coverage, if there are readings to compare with."""
        if self._measured is None:
            return self
        xp = array_module(self)
        y, y_cov, measured = map(xp.asarray, (self.y, self.y_cov, self._measured))
        half = _half_width(y_cov, 0.95)
        used = xp.isfinite(half) & ~xp.isnan(measured)
        count = used.sum(-2).astype(y.dtype)
        known = xp.where(used, measured, 0)
        # Deviations from one of the readings keep their digits at any level.
        largest = xp.where(used, measured, -np.inf).max(-2, keepdims=True)
        centred = xp.where(used, known - xp.where(xp.isfinite(largest), largest, 0), 0)
        centre = centred.sum(-2) / xp.maximum(count, 1)
        spread = xp.square(xp.where(used, centred - centre[..., None, :], 0)).sum(-2)
        error = known - xp.where(used, y, 0)
        squares = xp.square(error).sum(-2)
        # The inner `where` keeps the derivative finite for an output that has no score.
        is_regular = (spread > 0) & (squares > 0)
        ratio = xp.sqrt(xp.where(is_regular, squares, 1) / xp.where(is_regular, spread, 1))
        score = xp.where(spread > 0, 100 * (1 - ratio * is_regular), np.nan)
        inside = (used & (xp.abs(error) <= half)).sum(-2).astype(y.dtype)
        coverage = xp.where(count > 0, inside / xp.maximum(count, 1), np.nan)
        fields = {"y": y, "y_cov": y_cov, "_measured": measured}
        fields |= {"score": score, "coverage": coverage}
        return self._with(**on_device(fields))

    def __repr__(self) -> str:
        return Labelled.__repr__(self._with(_measured=None))


def _half_width(cov: Numbers, level: float) -> Numbers:
    xp = array_module(cov)
    return float(ndtri(0.5 + level / 2)) * xp.sqrt(xp.diagonal(cov, axis1=-2, axis2=-1))
