"""The exact likelihood of both signals, gaps included, as that of one system without inputs.

Its outputs are the measured `(u, y)`. Its state holds the system's, the recent true inputs, the
recent coloured noise, and the constants: a mean for each input, an offset for each output.
"""

from typing import NamedTuple

import jax
import numpy as np
import scipy.linalg

from eivjax.estimation.program import Options, Problem, score_gradients
from eivjax.identification.autoregression import companion, is_stationary
from eivjax.identification.model import JointModel, Parameters
from eivjax.model.noise import Gaussian, Noise
from eivjax.model.systems import StateSpace


class Constants(NamedTuple):
    """The channels that have an unknown constant in each record."""

    means: tuple[int, ...]  # true inputs
    offsets: tuple[int, ...]  # measured outputs


class _Process:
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


def is_stationary_model(model: JointModel) -> bool:
    """Whether the true input and the coloured noise have a stationary start."""
    colours = model.values.colour.T[:, :, None, None]
    return all(map(is_stationary, [model.values.source, *colours]))


def log_likelihood(
    model: JointModel, constants: Constants, signals: np.ndarray
) -> tuple[float, np.ndarray]:
    """Its value on `(records, T, r + m)`, NaN if it fails, and its gradient in the free values."""
    structure, values = model.structure, model.values
    n, r, m = structure.poles, len(structure.shifts), len(structure.colour)
    lags = max(*structure.memory, max(structure.shifts) + 1)
    processes = [_Process(values.source, values.drive, lags, n)]
    coloured = np.flatnonzero(structure.colour)
    for i, order in zip(coloured, np.array(structure.colour)[coloured], strict=True):
        own = values.colour[: order + 1, i, None, None], values.colour_drive[i : i + 1]
        processes.append(_Process(*own, order, processes[-1].states.stop))
    first_constant = processes[-1].states.stop
    size = first_constant + len(constants.means) + len(constants.offsets)
    means, offsets = np.split(np.arange(first_constant, size), [len(constants.means)])

    # [[A, B], [C, D]] acts on `feeding @ state`, and its results go to the rows `fed`.
    fed, feeding = np.r_[:n, size + r : size + r + m], np.zeros((n + r, size))
    feeding[np.arange(n + r), np.r_[:n, n + r * np.array(structure.shifts) + np.arange(r)]] = 1
    feeding[n + np.array(constants.means, int), means] = 1
    stacked = np.zeros((size + r + m, size))  # the transition above the readout
    stacked[fed] = values.system @ feeding
    stacked[first_constant:size, first_constant:] = np.eye(size - first_constant)
    measured = [*range(r), *(r + coloured), *constants.means, *(r + i for i in constants.offsets)]
    newest = [process.states.start + k for process in processes for k in range(process.width)]
    stacked[size + np.array(measured), np.r_[newest, means, offsets]] = 1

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
        states, drive = (process.states,) * 2, (slice(first, first + process.width),) * 2
        pulled.append(process.pull_back(of_stacked[states], of_drives[drive], of_start[states]))
        first += process.width
    for i, (polynomial, variance) in zip(coloured, pulled[1:], strict=True):
        of_colour[: len(polynomial), i], of_colour_drive[i] = polynomial[:, 0, 0], variance[0]
    gradient = Parameters(
        of_stacked[fed] @ feeding.T,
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
    with jax.enable_x64(True):
        y = jax.device_put(signals[0] if len(signals) == 1 else signals)
        u = jax.device_put(np.zeros((*y.shape[:-1], 0)))
        score = score_gradients(
            Problem(system, noise, prior, None, u, y, None), Options("likelihood")
        )
    of_system, of_noise, of_prior = score.of_log_likelihood
    value = float(score.log_likelihood) if np.all(score.ok) else np.nan
    return (
        value,
        np.vstack([of_system.A, of_system.C]),
        of_noise.disturbance,
        of_noise.output,
        of_prior.cov,
    )
