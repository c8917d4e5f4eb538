"""Fisher scoring with Levenberg-Marquardt damping and lower bounds, for either likelihood."""

from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from eivjax.identification.model import JointModel

FLAT = 1e-12  # an eigenvalue of the information, scaled to a unit diagonal, that counts as zero
_DAMPINGS = 12  # how often a failed step is tried again with more damping
# A fit is abandoned if `_GAIN_MARGIN` times its predicted gain would not reach the target. That
# needs a predicted gain under `_TRUSTED_GAIN`, since a larger one is often far too low.
_GAIN_MARGIN, _TRUSTED_GAIN = 3.0, 25.0


class ScoreAndInformation(NamedTuple):
    """The first derivative of a log-likelihood, and its Fisher information."""

    gradient: np.ndarray
    information: np.ndarray


class DampedStep(NamedTuple):
    """A change of the values, and the gain in log-likelihood that the local model predicts."""

    change: np.ndarray
    gain: float


class Likelihood(Protocol):
    """A likelihood at one model."""

    @property
    def model(self) -> JointModel:
        """Where it was evaluated."""

    @property
    def log_likelihood(self) -> float:
        """Its value there."""

    def score(self) -> ScoreAndInformation:
        """The gradient and the information in the model's free values."""


L = TypeVar("L", bound=Likelihood)


class Ascent(NamedTuple, Generic[L]):
    """The best likelihood that some steps have reached, and the log-likelihood after each."""

    best: L
    history: list[float]


class Quadratic:
    """The local model `gradient' step - step' information step / 2`, for `step >= -slack`."""

    def __init__(self, gradient: np.ndarray, information: np.ndarray, slack: np.ndarray) -> None:
        self._scale = unit_scale(information)
        self._gradient, self._slack = gradient * self._scale, slack / self._scale
        self._information = information * self._scale * self._scale[:, None]

    def step(self, damping: float) -> DampedStep:
        """The best damped step, and its gain. Values that it takes to their bound stay there."""
        g, H, slack = self._gradient, self._information, self._slack
        identity = np.eye(len(g))
        damped = H + (damping + FLAT) * identity
        held, step = (slack <= 0) & (g <= 0), np.zeros(len(g))
        while True:
            rows = np.where(held[:, None], identity, damped) if held.any() else damped
            target = np.where(held, step, np.linalg.solve(rows, np.where(held, step, g)))
            crossing = np.flatnonzero(target < -slack)
            if not len(crossing):
                return DampedStep(target * self._scale, float(g @ target - target @ H @ target / 2))
            shares = (slack + step)[crossing] / (step - target)[crossing]
            first = crossing[shares.argmin()]
            step += shares.min() * (target - step)
            held[first], step[first] = True, -slack[first]


def unit_scale(information: np.ndarray) -> np.ndarray:
    """The factors that give the information a unit diagonal, where it has any."""
    diagonal = np.diag(information)
    return 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))


def maximise(
    start: L,
    evaluate: Callable[[JointModel], L | None],
    tolerance: float,
    max_steps: int,
    needed: float = -np.inf,
    directions: np.ndarray | None = None,
) -> Ascent[L]:
    """Take steps until less than `tolerance` is to gain, or the `needed` value is out of reach.

    `evaluate` returns None for a model that is not allowed. With `directions`, the likelihood's
    score is in those coordinates, of which the last ones are the bounded values themselves.
    """
    here = start
    history = [start.log_likelihood]
    damping = 1e-4
    free = start.model.free().flat()
    floors = start.model.floors().flat()[free]
    directions = np.eye(len(floors)) if directions is None else directions
    for steps in range(max_steps + 1):
        vector = here.model.values.flat()
        point = vector[free]
        quadratic = Quadratic(*here.score(), (point - floors)[-directions.shape[1] :])
        gain = quadratic.step(0).gain
        is_out_of_reach = (
            gain < _TRUSTED_GAIN and here.log_likelihood + _GAIN_MARGIN * gain < needed
        )
        if (
            gain < tolerance
            or is_out_of_reach
            or steps == max_steps
            or _has_stalled(history, tolerance, needed)
        ):
            break
        for rejections in range(_DAMPINGS):  # noqa: B007
            step, predicted = quadratic.step(damping)
            step, vector = directions @ step, vector.copy()
            vector[free] = np.where(step <= (floors - point) * (1 - 1e-15), floors, point + step)
            trial = evaluate(here.model.at(vector))
            if trial is not None and trial.log_likelihood > here.log_likelihood:
                break
            damping = max(10 * damping, 1e-8)
        else:
            break
        achieved = trial.log_likelihood - here.log_likelihood
        reduction = 0.5 if rejections else 0.1
        damping *= reduction if achieved > predicted / 2 else 1 if achieved > predicted / 4 else 4
        here = trial
        history.append(here.log_likelihood)
    return Ascent(here, history)


def _has_stalled(history: list[float], tolerance: float, needed: float) -> bool:
    """Whether the last two steps gained nothing, or twenty more at their pace would fall short."""
    pace = history[-1] - history[-3] if len(history) > 3 else np.inf
    return pace < tolerance or history[-1] + 10 * pace < needed
