"""Two ways to fit and compare candidate terms: by the exact likelihood, and by Whittle's.

An unknown start enters the likelihood with a flat measure, which has units. So the exact ranking
compares the likelihood of the rest of a record given its first rows: those determine every unknown,
and the measure cancels.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from eivjax.drivers.constants import count_undetermined
from eivjax.estimation.program import score_records
from eivjax.learning.arrays import Array
from eivjax.learning.objective import Objective
from eivjax.learning.search import maximise
from eivjax.learning.search.start import best_start
from eivjax.learning.spectral.residual import fit_unknowns, wiener_input_bias
from eivjax.learning.spectral.search import whittle_maximum
from eivjax.learning.spectral.transform import TransformedRecords
from eivjax.sensors.readout import read_means

_STARTS_A_CHANNEL = 4  # enough for a ramp and a cycle


class Ranking(Protocol):
    """A way to fit and to judge models of the same records."""

    def fit(self, objective: Objective, starts: np.ndarray) -> tuple[Array, float]:
        """The best point from these starts, and a log-likelihood that compares with others."""

    def innovations(self, objective: Objective, point: Array) -> np.ndarray:
        """The whitened errors of prediction, `(..., T, outputs)`."""

    def input_bias(self, objective: Objective, point: Array) -> Array | None:
        """The estimate of the input's error terms, `(..., T, r)`."""

    def undetermined(self, objective: Objective, point: Array) -> np.ndarray:
        """For each record, how many of the model's unknowns it leaves open."""


class ExactRanking:
    """The `Ranking` that suits every model and every record."""

    def __init__(self, max_steps: int, report: Callable[[float], None]) -> None:
        self._max_steps, self._report = max_steps, report

    def fit(self, objective: Objective, starts: np.ndarray) -> tuple[Array, float]:
        """The best point from these starts, and the log-likelihood after the first rows."""
        point: Array = np.zeros(0)
        if objective.parameters.names:
            loss = objective.loss_function()._replace(report=self._report)
            on_pieces = objective.loss_on_pieces()
            guess = best_start(loss, starts, objective.parameters.layout, on_pieces).guess
            # From the maximum on pieces of the record, the guess is near enough for a choice.
            is_near = on_pieces is not None and len(starts) > 1
            point = guess.point if is_near else maximise(loss, guess, self._max_steps).point
        head = objective.measurements.without(np.zeros((), bool), ~_first_rows(objective))
        model = objective.larger(objective.model(objective.parameters.entries(point)))
        (whole, *_), (first, *_) = (
            score_records(objective.problem(model, data), objective.options)
            for data in (objective.measurements, head)
        )
        return point, float(np.asarray(whole).sum() - np.asarray(first).sum())

    def innovations(self, objective: Objective, point: Array) -> np.ndarray:
        """The innovations of the filter, with the terms as states."""
        return np.asarray(objective.innovations(point))

    def input_bias(self, objective: Objective, point: Array) -> Array | None:
        """The smoother's estimate of the input's error terms."""
        larger = objective.smooth(point)
        return read_means(objective.augmentation, larger.u, larger.y, larger.x)["u_bias"]

    def undetermined(self, objective: Objective, point: Array) -> np.ndarray:
        """The number of unknowns that are still undetermined at the record's end."""
        return count_undetermined(objective.smooth(point).final.belief)


class SpectralRanking:
    """The `Ranking` by Whittle's likelihood, for the records that it suits. It compiles nothing."""

    def __init__(self, report: Callable[[float], None]) -> None:
        self._report = report
        self._transforms: dict[tuple[int, ...], TransformedRecords] = {}

    def fit(self, objective: Objective, starts: np.ndarray) -> tuple[Array, float]:
        """The best point from these starts, and its approximate log-likelihood."""
        data = self._transformed(objective)
        try:
            if not objective.parameters.names:
                return starts[0], fit_unknowns(data, objective, starts[0]).log_likelihood
            start, residual = whittle_maximum(data, objective, starts, self._report)
        except np.linalg.LinAlgError:  # The model leaves an output without noise.
            return starts[0], -np.inf
        return start.guess.point, residual.log_likelihood

    def innovations(self, objective: Objective, point: Array) -> np.ndarray:
        """The whitened residual, which is white noise if the model is right."""
        data = self._transformed(objective)
        return data.to_time(fit_unknowns(data, objective, point).values)

    def input_bias(self, objective: Objective, point: Array) -> Array | None:
        """The Wiener filter's estimate of the input's error terms."""
        return wiener_input_bias(self._transformed(objective), objective, point)

    def undetermined(self, objective: Objective, point: Array) -> np.ndarray:
        """The number of unknowns whose responses are linear combinations of the others'."""
        return fit_unknowns(self._transformed(objective), objective, point).undetermined

    def _transformed(self, objective: Objective) -> TransformedRecords:
        """The records are transformed once for each set of inputs that have a prior."""
        with_prior = objective.augmentation.observed
        if with_prior not in self._transforms:
            self._transforms[with_prior] = TransformedRecords(objective)
        return self._transforms[with_prior]


def _first_rows(objective: Objective) -> np.ndarray:
    """Enough of each record, `(..., T, 1)`, for the unknown starts of any candidate."""
    u, y, n = objective.records.u, objective.records.y, objective.augmentation.n
    seen = ~np.isnan(np.asarray(y))
    total = seen.sum(-2, keepdims=True)
    needed = np.maximum(n + _STARTS_A_CHANNEL * (u.shape[-1] + y.shape[-1]), total // 50)
    return (np.cumsum(seen, -2) - seen < np.minimum(needed, total // 2)).any(-1, keepdims=True)
