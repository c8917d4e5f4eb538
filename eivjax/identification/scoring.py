"""Fisher scoring with Levenberg-Marquardt damping and lower bounds, for either likelihood."""

from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np

from eivjax.identification.model import JointModel

FLAT = 1e-12  # an eigenvalue of the information, scaled to a unit diagonal, that counts as zero
_DAMPINGS = 12
_OPTIMISM = 3.0  # how many times its predicted gain a search is still believed to deliver
_NEAR = 25.0  # a larger predicted gain says little: one step can at most remove a variance


class Likelihood(Protocol):
    """A likelihood at one model."""

    @property
    def model(self) -> JointModel:
        """Where it was evaluated."""

    @property
    def log_likelihood(self) -> float:
        """Its value there."""

    def score(self) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and the information in the model's free values."""


L = TypeVar("L", bound=Likelihood)


class Quadratic:
    """The local model `gradient' step - step' information step / 2`, for `step >= -slack`."""

    def __init__(self, gradient: np.ndarray, information: np.ndarray, slack: np.ndarray) -> None:
        self._scale = unit_scale(information)
        self._gradient, self._slack = gradient * self._scale, slack / self._scale
        self._information = information * self._scale * self._scale[:, None]

    def step(self, damping: float) -> tuple[np.ndarray, float]:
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
                return target * self._scale, float(g @ target - target @ H @ target / 2)
            shares = (slack + step)[crossing] / (step - target)[crossing]
            first = crossing[shares.argmin()]
            step += shares.min() * (target - step)
            held[first], step[first] = True, -slack[first]


def unit_scale(information: np.ndarray) -> np.ndarray:
    """The factors that give the information a unit diagonal, where it has any."""
    diagonal = np.diag(information)
    return 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))


def maximised(
    start: L,
    evaluate: Callable[[JointModel], L | None],
    tolerance: float,
    max_steps: int,
    needed: float = -np.inf,
    directions: np.ndarray | None = None,
) -> tuple[L, list[float]]:
    """Take steps until less than `tolerance` is to gain, or the `needed` height is out of reach.

    Returns the best likelihood and the heights on the way.
    `evaluate` returns None for a model that is not allowed. With `directions`, the likelihood's
    score is in those coordinates, of which the last ones are the bounded values themselves.
    """
    here, history, damping = start, [start.log_likelihood], 1e-4
    free = start.model.free().flat()
    floors = start.model.floors().flat()[free]
    directions = np.eye(len(floors)) if directions is None else directions
    for steps in range(max_steps + 1):
        vector = here.model.values.flat()
        point = vector[free]
        quadratic = Quadratic(*here.score(), (point - floors)[-directions.shape[1] :])
        gain = quadratic.step(0)[1]
        hopeless = gain < _NEAR and here.log_likelihood + _OPTIMISM * gain < needed
        if (
            gain < tolerance
            or hopeless
            or steps == max_steps
            or _crawls(history, tolerance, needed)
        ):
            break
        for rejections in range(_DAMPINGS):  # noqa: B007
            step, promise = quadratic.step(damping)
            step, vector = directions @ step, vector.copy()
            vector[free] = np.where(step <= (floors - point) * (1 - 1e-15), floors, point + step)
            trial = evaluate(here.model.at(vector))
            if trial is not None and trial.log_likelihood > here.log_likelihood:
                break
            damping = max(10 * damping, 1e-8)
        else:
            break
        delivered = trial.log_likelihood - here.log_likelihood
        easing = 0.5 if rejections else 0.1
        damping *= easing if delivered > promise / 2 else 1 if delivered > promise / 4 else 4
        here = trial
        history.append(here.log_likelihood)
    return here, history


def _crawls(history: list[float], tolerance: float, needed: float) -> bool:
    """Whether the last two steps gained nothing, or twenty more at their pace would fall short."""
    pace = history[-1] - history[-3] if len(history) > 3 else np.inf
    return pace < tolerance or history[-1] + 10 * pace < needed
