"""A score for each measurement against what all the other measurements say it should be."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from eivjax.estimation.program import Options, fault_records
from eivjax.estimators import prepare
from eivjax.interop import AnySystem
from eivjax.model.labels import Labelled
from eivjax.model.noise import Gaussian, Noise, Weights
from eivjax.model.nonlinear import NonlinearSystem
from eivjax.model.results import FilterState
from eivjax.nonlinear.calls import read_nonlinear
from eivjax.nonlinear.estimation import nonlinear_fault_scores
from eivjax.numerics.literals import literal
from eivjax.sensors.arrays import on_device
from eivjax.sensors.estimation import explain_failure, plain_problem
from eivjax.tables.rows import as_given


class Suspect(NamedTuple):
    """One measurement: `"u"` or `"y"`, its column, its row, and its score."""

    signal: str
    channel: int
    sample: int
    score: float


class NamedSuspect(Suspect):
    """A measurement of a table, which also has its column's `name` and its row's `time`."""

    name: Hashable = None
    time: object = None

    def __repr__(self) -> str:
        known = "".join(f", {k}={v!r}" for k, v in vars(self).items() if v is not None)
        return f"{repr(Suspect(*self))[:-1]}{known})"


class FaultScores(Labelled):
    """Scores that are standard normal if the model is right. Records lead every field.

    Attributes:
        u, y: One score for each measurement, `(T, k)`; positive if it reads too high. NaN where
            it is missing, and zero where no other measurement can check it.
        ok: False if the record or the model was bad under `jit`; the scores are then NaN.
    """

    u: Array
    y: Array
    ok: Array

    def worst(self) -> NamedSuspect:
        """The measurement of one record with the largest score: the likeliest single fault."""
        if self.y.ndim != 2:
            raise ValueError(
                f"worst takes one record, but the scores of y have shape {self.y.shape}. "
                "Pick a record with jax.tree.map(lambda field: field[i], scores)."
            )
        scores, r = np.hstack([self.u, self.y]), self.u.shape[1]
        if np.isnan(scores).all():
            raise ValueError("There are no scores: nothing was measured, or the call failed.")
        sample, column = divmod(int(np.nanargmax(np.abs(scores))), scores.shape[1])
        signal, channel = ("u", column) if column < r else ("y", column - r)
        suspect = NamedSuspect(signal, channel, sample, float(scores[sample, column]))
        names, index = getattr(self.labels, signal), self.labels.time
        suspect.name = names[channel] if names else None
        suspect.time = None if index is None else index[sample]
        return suspect


def fault_scores(
    system: AnySystem | NonlinearSystem,
    noise: Noise,
    u: ArrayLike | None,
    y: ArrayLike,
    *,
    initial: Gaussian | FilterState | None = None,
    t: ArrayLike | None = None,
    hold: str = "zero",
    method: str = "auto",
) -> FaultScores:
    """Score every input and output measurement against its smoothed estimate.

        score = g / std(g),    g = V^-1 (measured - smoothed)

    `V` is the joint covariance of one sample's noise, so a fault does not leak into channels with
    correlated noise. The score equals the standardised error of predicting that measurement from
    all the others, which defines it for exact channels too. A fault raises the scores around it,
    but none as much as its own. A nonlinear system is linearised along the smoother's estimate.

    Args:
        system, noise, u, y, initial, t, hold, method: As in `smooth`.

    Returns:
        `FaultScores`, whose `worst()` names the most suspect measurement.

    Example:
        >>> import eivjax as eiv
        >>> system, noise = eiv.StateSpace(A=0.5, B=1, C=1), eiv.Noise(0.01, 0.01)
        >>> u, y = [0, 0, 1, 0, 0, 0], [0, 0, 0, 0, 0, 0]  # no output follows the pulse
        >>> eiv.fault_scores(system, noise, u, y).worst()
        Suspect(signal='u', channel=0, sample=2, score=7.04...)
    """
    if isinstance(noise, Weights):
        raise TypeError("noise is a Weights, which describes no random noise. Pass a Noise.")
    options = Options("likelihood", hold, method)
    if isinstance(system, NonlinearSystem):
        call = read_nonlinear(system, noise, u, y, initial, t, options)
        return as_given(FaultScores(*on_device(nonlinear_fault_scores(call))), call.labels)  # type: ignore[arg-type]
    problem, labels = prepare(system, noise, u, y, initial, t, options)
    layout, plain = plain_problem(problem)
    of_u, of_y, ok = fault_records(plain, options)
    explain_failure(ok, problem, options)
    u_scores, y_scores = on_device(layout.by_channel(of_u, of_y))
    return as_given(FaultScores(literal(u_scores), literal(y_scores), ok), labels)
