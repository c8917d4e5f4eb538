"""The exact likelihood of both signals, gaps included, as that of one system without inputs.

Its outputs are the measured `(u, y)`. Its state holds the system's, the recent true inputs, the
recent coloured noise, and the levels, ramps and cycles. A dead time takes no states where it can
be removed by shifting a channel of the records.
"""

from collections.abc import Sequence

import jax
import numpy as np
import scipy.linalg

from eivjax.estimation.gradients import log_likelihood_and_gradient
from eivjax.estimation.program import Problem
from eivjax.identification.autoregression import companion
from eivjax.identification.delay_lines import output_groups
from eivjax.identification.model import JointModel, Parameters
from eivjax.identification.structure import LEVEL, RAMP, Component
from eivjax.model.noise import Gaussian, Noise
from eivjax.model.systems import StateSpace

_MOST_DELAY_STATES = 24


def aligned(model: JointModel, signals: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The records `(records, T, r + m)` with shifted channels, and each input's remaining shift.

    Channels with correlated noise or correlated true values must move together. Returns None if
    what is then left of the dead times would take too many states.
    """
    structure, shifts = model.structure, model.structure.dynamics.shifts
    of_inputs = shifts.min(0)
    of_outputs = shifts[:, 0] - of_inputs[0]
    is_tied = structure.coupled or not model.input_pattern.is_diagonal
    remaining = (of_inputs - of_inputs.min()) * is_tied
    if (
        len(output_groups(shifts)) > 1
        or (of_outputs.any() and not model.output_pattern.is_diagonal)
        or remaining.max() * len(remaining) > _MOST_DELAY_STATES
    ):
        return None
    starts = np.r_[of_inputs - remaining, -of_outputs] + of_outputs.max()
    length = signals.shape[1]
    moved = np.full((len(signals), length + starts.max(), len(starts)), np.nan)
    for channel, start in enumerate(starts):
        moved[:, start : start + length, channel] = signals[..., channel]
    return moved, remaining


class _LaggedStates:
    """A stationary autoregression among the states, its newest values first."""

    def __init__(self, polynomial: np.ndarray, drive: np.ndarray, lags: int, first: int) -> None:
        self.width, self._polynomial, self._drive = len(drive), polynomial, drive
        self.states = slice(first, first + lags * self.width)
        self.A, self.G = companion(polynomial, lags)
        self._lead = self.G[: self.width]
        self.noise = self._lead * drive @ self._lead.T
        self.start = _lyapunov(self.A, self.G * drive @ self.G.T)

    def pull_back(
        self, of_A: np.ndarray, of_noise: np.ndarray, of_start: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradient in the polynomial and the variances, from that in the matrices."""
        k, lead = self.width, self._lead
        adjoint = _lyapunov(self.A.T, (of_start + of_start.T) / 2)
        of_top = (of_A + 2 * adjoint @ self.A @ self.start)[:k]
        of_noise = (of_noise + of_noise.T) / 2 + adjoint[:k, :k]
        later = (-lead.T @ of_top).reshape(k, -1, k).swapaxes(0, 1)[: len(self._polynomial) - 1]
        first = -lead.T @ (of_top @ self.A[:k].T + 2 * of_noise @ self.noise)
        return np.concatenate([first[None], later]), np.diag(lead.T @ of_noise @ lead)


def _lyapunov(A: np.ndarray, W: np.ndarray) -> np.ndarray:
    """`X = A X A' + W` by doubling, which only ever adds semidefinite terms to a semidefinite W."""
    for _ in range(64):
        if np.abs(A).max() < 1e-9:
            break
        W, A = W + A @ W @ A.T, A @ A
    return (W + W.T) / 2


def _transition(period: float, length: int) -> np.ndarray:
    """The transition matrix of a level, a ramp or a cycle, whose value is the first state."""
    if period == LEVEL:
        return np.eye(1)
    if period == RAMP:
        return np.array([[1, 1 / length], [0, 1]])
    cos, sin = np.cos(2 * np.pi / period), np.sin(2 * np.pi / period)
    return np.array([[cos, sin], [-sin, cos]])


def log_likelihood(
    model: JointModel, components: Sequence[Component], signals: np.ndarray, shifts: np.ndarray
) -> tuple[float, np.ndarray]:
    """The log-likelihood of `aligned` records, or NaN, and its gradient in the free values.

    Below, a name such as `of_white` is the gradient in the matrix that it names.
    """
    structure, values = model.structure, model.values
    n = structure.dynamics.poles
    r = len(shifts)
    m = len(structure.colour)
    processes = [
        _LaggedStates(
            values.input_polynomial,
            values.input_drive,
            max(*structure.input_lags, shifts.max() + 1),
            n,
        )
    ]
    coloured = np.flatnonzero(structure.colour)
    for i, order in zip(coloured, np.array(structure.colour)[coloured], strict=True):
        colour = values.colour[: order + 1, i, None, None], values.colour_drive[i : i + 1]
        processes.append(_LaggedStates(*colour, order, processes[-1].states.stop))
    first_constant = processes[-1].states.stop
    blocks = [_transition(component.period, signals.shape[1]) for component in components]
    *places, size = np.cumsum([first_constant, *map(len, blocks)]).tolist()

    # [[A, B], [C, D]] acts on `selection @ state`, and its results go to these `rows` of `stacked`.
    rows = np.r_[:n, size + r : size + r + m]
    selection = np.zeros((n + r, size))
    selection[np.arange(n + r), np.r_[:n, n + r * shifts + np.arange(r)]] = 1
    stacked = np.zeros((size + r + m, size))  # the transition above the readout
    for component, block, place in zip(components, blocks, places, strict=True):
        held, channel = slice(place, place + len(block)), component.channel
        stacked[held, held] = block
        stacked[size + channel + r * (component.role == "output_terms"), place] = 1
        if component.role == "true_input":
            selection[n + channel, held] = np.linalg.matrix_power(block, -shifts[channel])[0]
    stacked[rows] += values.system @ selection
    newest = [process.states.start + k for process in processes for k in range(process.width)]
    stacked[size + np.r_[:r, r + coloured], newest] = 1

    # The system's start is wide, not flat: beside an offset, a flat one has a likelihood that is
    # infinite for a pole at 1. In an output-normal basis this is the energy of a whole record.
    start = np.zeros((size, size))
    start[:n, :n] = signals.shape[1] * np.nanmean(signals**2) * np.eye(n)
    start[first_constant:, first_constant:] = np.diag(np.full(size - first_constant, np.inf))
    for process in processes:
        stacked[process.states, process.states] = process.A
        start[process.states, process.states] = process.start
    drives = scipy.linalg.block_diag(*(process.noise for process in processes))
    white = scipy.linalg.block_diag(model.input_noise, model.output_noise)
    value, of_stacked, of_drives, of_white, of_start = _score(
        stacked, np.eye(size)[:, newest], drives, white, start, signals
    )

    of_colour, of_colour_drive = np.zeros_like(values.colour), np.zeros(m)
    pulled, first = [], 0
    for process in processes:
        states = (process.states,) * 2
        drive = (slice(first, first + process.width),) * 2
        pulled.append(process.pull_back(of_stacked[states], of_drives[drive], of_start[states]))
        first += process.width
    for i, (polynomial, variance) in zip(coloured, pulled[1:], strict=True):
        of_colour[: len(polynomial), i], of_colour_drive[i] = polynomial[:, 0, 0], variance[0]
    gradient = Parameters(
        of_stacked[rows] @ selection.T,
        *pulled[0],
        (model.input_pattern.parts * of_white[:r, :r]).sum((1, 2)),
        (model.output_pattern.parts * of_white[r:, r:]).sum((1, 2)),
        of_colour,
        of_colour_drive,
    )
    return value, gradient.flat()[model.free().flat()]


def _score(
    stacked: np.ndarray,
    G: np.ndarray,
    drives: np.ndarray,
    white: np.ndarray,
    start: np.ndarray,
    signals: np.ndarray,
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The log-likelihood, and its gradient in each of the matrices but G."""
    size = len(start)
    system = StateSpace.unchecked(A=stacked[:size], B=np.zeros((size, 0)), C=stacked[size:], G=G)
    noise = Noise.unchecked(input=np.zeros((0, 0)), output=white, disturbance=drives)
    prior = Gaussian.unchecked(mean=np.zeros(size), cov=start)
    no_input = signals[..., :0]
    problem = Problem(system, noise, prior, state=None, u=no_input, y=signals, timeline=None)  # type: ignore[arg-type]
    with jax.enable_x64(True):
        value, of_model, of_start = log_likelihood_and_gradient(problem)
    return (
        value,
        np.vstack([of_model.A, of_model.C]),
        np.asarray(of_model.disturbance),
        np.asarray(of_model.measurement),
        np.asarray(of_start),
    )
