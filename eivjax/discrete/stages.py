"""A discrete-time model as the recursions see it: linear maps of a few *sources*.

The sources of a sample are the state, minus the true input, minus the true output, and the
disturbance. Before the system is consulted their means are the predicted state, minus the
measurements, and zero; their covariances are the state's and the noise's. The system then says
that `C x + D u + H d - y` is zero, and gives the next state.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jax import Array

from eivjax.numerics.backend import xp


class Sizes(NamedTuple):
    """The lengths of the state, input, output, disturbance, and what the caller calls the state."""

    n: int
    r: int
    m: int
    q: int
    reported: int

    @property
    def signals(self) -> dict[str, slice]:
        """Where each estimated signal lies when all are stacked."""
        ends = list(itertools.accumulate([0, self.reported, self.r, self.m, self.q]))
        return {name: slice(*ends[i : i + 2]) for i, name in enumerate("xuyd")}

    @property
    def stacked(self) -> int:
        """The length of the stacked signals."""
        return self.reported + self.noises

    @property
    def noises(self) -> int:
        """The length of (input noise, output noise, disturbance)."""
        return self.r + self.m + self.q


class Stages(NamedTuple):
    """Both fields lead with a time axis, whose last entry holds for all later samples.

    Its length is 1, 2 or the record's. A single stage is the same without that axis.

    Attributes:
        rows: From the sources to the output equations, the next state and the stacked signals.
        noise: The covariance of (input noise, output noise, disturbance).
    """

    rows: Array
    noise: Array


def make_stages(output: Array, dynamics: Array, report: Array, V: Array, W: Array) -> Stages:
    """Stages from maps of the true (state, input, disturbance), and the two covariances.

    Each argument is one matrix, or a stack of them.
    """
    m, k = output.shape[-2:]
    n = dynamics.shape[-2]
    q = W.shape[-1]
    r = k - n - q
    count = max(len(M) if M.ndim == 3 else 1 for M in (output, dynamics, V, W))
    unit = np.eye(k, dtype=V.dtype)
    maps = (output, dynamics, report, unit[n : n + r], output, unit[n + r :])
    rows = xp.concatenate([xp.broadcast_to(M, (count, *M.shape[-2:])) for M in maps], axis=1)
    equations = xp.broadcast_to(np.eye(rows.shape[1], m, dtype=V.dtype), (*rows.shape[:2], m))
    rows = xp.concatenate([rows[..., :n], -rows[..., n : n + r], equations, rows[..., n + r :]], 2)
    V, W = (xp.broadcast_to(M, (count, *M.shape[-2:])) for M in (V, W))
    apart = xp.zeros((count, r + m, q), V.dtype)
    top = xp.concatenate([V, apart], 2)
    bottom = xp.concatenate([apart.swapaxes(1, 2), W], 2)
    return Stages(rows, xp.concatenate([top, bottom], axis=1))
