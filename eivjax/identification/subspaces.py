"""Subspace estimates of A and C, from which the fits of the search start."""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from eivjax.identification import autoregression, components
from eivjax.identification.delay_lines import output_groups
from eivjax.identification.structure import Structure

_HORIZON = 20  # the most block rows of the past and of the future


class Modes(NamedTuple):
    """A and C of a system. Given these, its response is linear in B and D."""

    A: np.ndarray
    C: np.ndarray


class Subspaces:
    """A and C of any order, from how the past explains the future outputs.

    This is MOESP with two choices of instruments: past inputs, which ignore coloured output noise,
    and past inputs and outputs, which do better on slow systems (Verhaegen, Identification of the
    deterministic part of MIMO state space models, 1994). Input noise biases both a little.
    """

    def __init__(self, records: Sequence[np.ndarray], inputs: int) -> None:
        self._records, self._inputs = records, inputs
        self._ranges = functools.cache(self._observability_ranges)

    def modes(self, structure: Structure) -> Iterator[Modes]:
        """One estimate for each choice of instruments, with `poles` states for each group."""
        shifts, poles = structure.dynamics.shifts, structure.dynamics.poles
        groups, periods = output_groups(shifts), tuple(structure.periods)
        ranges = []
        for outputs in groups:
            common = shifts[outputs].min(0)
            lags = np.r_[common, common[0] - shifts[outputs, 0]]
            ranges.append(self._ranges(tuple(outputs), tuple(lags - lags.min()), periods))
        for vectors in zip(*ranges, strict=True):
            blocks, C = [], np.zeros((len(shifts), 0))
            for outputs, singular_vectors in zip(groups, vectors, strict=True):
                m = len(outputs)
                observability = singular_vectors[:, : min(poles, len(singular_vectors) - m)]
                blocks.append(stabilised(np.linalg.lstsq(observability[:-m], observability[m:])[0]))
                C = np.hstack([C, np.eye(len(shifts))[:, outputs] @ observability[:m]])
            if C.shape[1] >= poles:
                yield Modes(scipy.linalg.block_diag(*blocks), C)

    def _observability_ranges(
        self, outputs: tuple[int, ...], lags: tuple[int, ...], periods: tuple[float, ...]
    ) -> list[np.ndarray]:
        """The range of these outputs' observability matrix, for each choice of instruments.

        Each channel is first delayed by its entry of `lags`, which removes the dead times.
        """
        r = self._inputs
        channels = len(lags)
        longest = max(lags)
        columns = list(zip([*range(r), *(r + i for i in outputs)], lags, strict=True))
        aligned = [
            np.column_stack([z[longest - k : len(z) - k, j] for j, k in columns])
            for z in self._records
            if len(z) > longest
        ]
        aligned = components.without(aligned, periods) if periods else aligned
        lengths = [len(z) for z in aligned]
        horizon = max(2, min(_HORIZON, sum(lengths) // (8 * channels), max(lengths) // 4))
        products, _ = autoregression.moments(aligned, 2 * horizon - 1)
        past, future = np.arange(len(products)).reshape(2, horizon, channels)[::-1, ::-1]
        blocks = [future[:, :r], past[:, :r], past[:, r:], future[:, r:]]
        order = np.concatenate([block.ravel() for block in blocks])
        factor = autoregression.cholesky(products[np.ix_(order, order)])
        first, second, third = np.cumsum([block.size for block in blocks[:3]])
        ranges = (factor[third:, first:end] for end in (second, third))
        return [np.linalg.svd(spanned, full_matrices=False)[0] for spanned in ranges]


def stabilised(A: np.ndarray) -> np.ndarray:
    """Reflect the eigenvalues that lie outside the unit circle."""
    poles, vectors = np.linalg.eig(A)
    if np.abs(poles).max(initial=0) <= 1:
        return A
    return (vectors * (poles / np.maximum(np.abs(poles), 1) ** 2) @ np.linalg.pinv(vectors)).real
