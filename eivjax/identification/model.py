"""The joint model of both signals, in NumPy and in standardised units.

    source(q) true u = white noise with the variances `drive`
    true y = (C (qI - A)^-1 B + D) applied to true u, each input `shifts` samples late
    measured u = true u + white noise,    measured y = true y + white noise + coloured noise

Each output's coloured noise is an autoregression of its own. A model with `feedback` adds recent
measured outputs to the true input. It serves only as a rival, to tell whether the loop was open.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.linalg

# The least variance that a white source may take, as a share of its signal's. The likelihood of
# noise-free data has no maximum, and a fit that ends here says so.
LEAST_VARIANCE = 1e-14


class Structure(NamedTuple):
    """The whole numbers of a model. Each tuple has one entry for each channel."""

    poles: int  # the size of A
    shifts: tuple[int, ...]  # the samples by which an input is late before it meets B and D
    direct: tuple[bool, ...]  # whether its column of D is free
    memory: tuple[int, ...]  # the order of the true input's autoregression
    coupled: bool  # whether the true inputs are correlated
    colour: tuple[int, ...]  # the order of an output's coloured noise; 0 for none
    feedback: int = 0  # how many lags of the measured output drive the true input
    source_is_free: bool = True  # exact inputs in an open loop need no more than a rough model

    @property
    def delays(self) -> tuple[int, ...]:
        """The first lag at which each input acts."""
        return tuple(k + (not free) for k, free in zip(self.shifts, self.direct, strict=True))

    @property
    def order(self) -> int:
        """The states of a minimal realisation: m outputs can tell m delay lines apart."""
        return self.poles + sum(sorted(self.shifts)[-len(self.colour) :])


class Pattern(NamedTuple):
    """A covariance matrix that is `fixed` plus a weighted sum of `parts`."""

    fixed: np.ndarray  # (k, k)
    parts: np.ndarray  # (weights, k, k)

    def matrix(self, weights: np.ndarray) -> np.ndarray:
        """The covariance for these weights."""
        return self.fixed + (weights[:, None, None] * self.parts).sum(0)

    @property
    def is_variance(self) -> np.ndarray:
        """Which weights lie on the diagonal."""
        return np.trace(self.parts, axis1=1, axis2=2) > 0

    @property
    def exact(self) -> np.ndarray:
        """Which channels have no noise, whatever the weights."""
        return np.diag(self.matrix(np.ones(len(self.parts)))) == 0

    def below(self, variances: np.ndarray) -> np.ndarray:
        """The largest weights that give no correlation and stay within these variances."""
        diagonals = np.diagonal(self.parts, axis1=1, axis2=2)
        return np.array([min(variances[d > 0] / d[d > 0], default=0.0) for d in diagonals])


class Parameters(NamedTuple):
    """The real numbers of a model, or anything else that has one value for each of them."""

    system: np.ndarray  # [[A, B], [C, D]]
    source: np.ndarray  # (lags + 1, r, r), with a unit lower triangle at lag 0
    drive: np.ndarray  # (r,)
    input: np.ndarray  # the weights of the input noise's pattern
    output: np.ndarray  # those of the output noise's
    colour: np.ndarray  # (lags + 1, m), the polynomials of the coloured noise, 1 at lag 0
    colour_drive: np.ndarray  # (m,)
    feedback: np.ndarray = np.zeros(0)  # (lags, r, m)

    def flat(self) -> np.ndarray:
        """All of them as one vector."""
        return np.concatenate([block.ravel() for block in self])

    def shaped(self, vector: np.ndarray) -> "Parameters":
        """The inverse of `flat`."""
        blocks, start = [], 0
        for block in self:
            blocks.append(vector[start : start + block.size].reshape(block.shape))
            start += block.size
        return Parameters(*blocks)


class JointModel(NamedTuple):
    """A structure, what the caller fixed of the white noise, and values for the rest."""

    structure: Structure
    input_pattern: Pattern
    output_pattern: Pattern
    values: Parameters

    @property
    def matrices(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """A, B, C and D, without the shifts."""
        M, n = self.values.system, self.structure.poles
        return M[:n, :n], M[:n, n:], M[n:, :n], M[n:, n:]

    @property
    def input_noise(self) -> np.ndarray:
        """The covariance of the input's white noise."""
        return self.input_pattern.matrix(self.values.input)

    @property
    def output_noise(self) -> np.ndarray:
        """The covariance of the output's white noise."""
        return self.output_pattern.matrix(self.values.output)

    def with_values(self, **blocks: np.ndarray) -> "JointModel":
        """A copy with some blocks of values replaced."""
        return self._replace(values=self.values._replace(**blocks))

    def at(self, vector: np.ndarray) -> "JointModel":
        """A copy with all values replaced."""
        return self._replace(values=self.values.shaped(vector))

    def has_covariances(self) -> bool:
        """Whether both white noises are positive semidefinite."""
        return all(
            len(V) == 1 or np.linalg.eigvalsh(V)[0] >= -1e-12 * np.trace(V)
            for V in (self.input_noise, self.output_noise)
        )

    def free(self) -> Parameters:
        """Which values are learned."""
        return _free(self.structure, len(self.values.input), len(self.values.output))

    def floors(self) -> Parameters:
        """The lower bound of each value."""
        none = self.values.shaped(np.full(self.values.flat().size, -np.inf))
        return none._replace(
            drive=np.full_like(none.drive, LEAST_VARIANCE),
            input=np.where(self.input_pattern.is_variance, 0, -np.inf),
            output=np.where(self.output_pattern.is_variance, LEAST_VARIANCE, -np.inf),
            colour_drive=np.zeros_like(none.colour_drive),
        )

    @property
    def size(self) -> int:
        """The number of free parameters; a change of the state's basis is none."""
        return int(self.free().flat().sum()) - self.structure.poles**2

    def directions(self) -> np.ndarray:
        """A basis of the changes of the free values that are no change of the state's basis.

        These are the local coordinates of McKelvey, Helmersson and Ribarits, Data driven local
        coordinates for multivariable linear systems, 2004. Each other value keeps its own axis.
        """
        M, n, free = self.values.system, self.structure.poles, self.free()
        turns = np.zeros((n, n, *M.shape))
        for i, j in np.ndindex(n, n):
            turns[i, j, i] += M[j]
            turns[i, j, :, j] -= M[:, i]
        across = np.linalg.svd(turns[:, :, free.system].reshape(n * n, free.system.sum()))[2]
        others = np.eye(free.flat().sum() - free.system.sum())
        return scipy.linalg.block_diag(across[n * n :].T, others)


@functools.lru_cache(maxsize=64)
def _free(structure: Structure, input_weights: int, output_weights: int) -> Parameters:
    n, r, m = structure.poles, len(structure.shifts), len(structure.colour)
    system = np.ones((n + m, n + r), bool)
    system[n:, n:] = structure.direct
    lags = np.arange(max(structure.memory) + 1)[:, None, None]
    source = lags <= np.array(structure.memory)[:, None]
    source = source & (np.eye(r, dtype=bool) | structure.coupled)
    source[0] = np.tri(r, k=-1, dtype=bool) & structure.coupled
    orders = np.array(structure.colour)
    colour = np.arange(orders.max() + 1)[:, None] <= orders
    colour[0] = False
    white = np.ones(input_weights, bool), np.ones(output_weights, bool)
    loop, learned = np.ones((structure.feedback, r, m), bool), structure.source_is_free
    return Parameters(
        system, source & learned, np.full(r, learned), *white, colour, orders > 0, loop
    )


def radius(A: np.ndarray) -> float:
    """The largest magnitude of an eigenvalue."""
    return float(np.abs(np.linalg.eigvals(A)).max(initial=0))


def gramian_root(A: np.ndarray, C: np.ndarray) -> np.ndarray:
    """A square root of the observability Gramian by doubling, with the slowest poles damped."""
    root, power = C, A / max(1.0, radius(A) / 0.999)
    while len(root) < len(A) or np.abs(power).max() > 1e-2:
        root, power = np.vstack([root, root @ power]), power @ power
        if len(root) > 256:
            root = np.linalg.qr(root).R
    return np.linalg.qr(root).R


def output_normal(model: JointModel) -> JointModel:
    """The same model, in a basis where every state shows equally and separately in the output."""
    A, B, C, D = model.matrices
    if not len(A):
        return model
    _, sizes, axes = np.linalg.svd(gramian_root(A, C))
    sizes = np.maximum(sizes, 1e-8 * sizes[0]) if sizes[0] else np.ones_like(sizes)
    forth, back = sizes[:, None] * axes, axes.T / sizes
    return model.with_values(system=np.block([[forth @ A @ back, forth @ B], [C @ back, D]]))
