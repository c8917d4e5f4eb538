"""The joint model of both signals, in NumPy and in standardised units.

    input_polynomial(q) true u = white noise with the variances `input_drive`
    true y = (C (qI - A)^-1 B + D) applied to true u, with each path `shifts` samples late
    measured u = true u + white noise,    measured y = true y + white noise + coloured noise

Here `q` is the shift operator, and there are `r` inputs and `m` outputs.
Each output's coloured noise is an autoregression of its own. Ramps and cycles of unknown size may
be added to the true input and to either sensor. A model with `feedback` adds recent measured
outputs to the true input. It serves only to tell whether the loop was open.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from eivjax.identification.structure import Dynamics, Structure

# The least variance that a white source may take, as a share of its signal's. The likelihood of
# noise-free data has no maximum, and a fit that ends here says so.
LEAST_VARIANCE = 1e-14
# A pole is near 1 if its distance is under 40 over the record's length, and under 0.05.
_NEAR_ONE, _NEAREST_TO_ONE = 40, 0.05


class CovariancePattern(NamedTuple):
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

    @property
    def is_diagonal(self) -> bool:
        """Whether the channels are independent, whatever the weights."""
        return not np.triu(np.abs(self.fixed) + np.abs(self.parts).sum(0), 1).any()

    def below(self, variances: np.ndarray) -> np.ndarray:
        """The largest weights that give no correlation and stay within these variances."""
        diagonals = np.diagonal(self.parts, axis1=1, axis2=2)
        return np.array([min(variances[d > 0] / d[d > 0], default=0.0) for d in diagonals])


class Parameters(NamedTuple):
    """The real numbers of a model, or anything else that has one value for each of them."""

    system: np.ndarray  # [[A, B], [C, D]]
    input_polynomial: np.ndarray  # (lags + 1, r, r), of the true input; lag 0 is unit triangular
    input_drive: np.ndarray  # (r,), the variances of the white noise that drives the true input
    input: np.ndarray  # the weights of the input noise's pattern
    output: np.ndarray  # those of the output noise's
    colour: np.ndarray  # (lags + 1, m), the polynomials of the coloured noise, 1 at lag 0
    colour_drive: np.ndarray  # (m,), the variances of the white noise that drives it
    feedback: np.ndarray = np.zeros(0)  # (lags, r, m)

    def flat(self) -> np.ndarray:
        """All of them as one vector. Axes that lead every block stay."""
        leading = self.input_drive.shape[:-1]
        return np.concatenate(
            [block.reshape(*leading, math.prod(block.shape[len(leading) :])) for block in self], -1
        )

    def shaped(self, vector: np.ndarray) -> "Parameters":
        """The inverse of `flat`."""
        blocks, start = [], 0
        for block in self:
            part = vector[..., start : start + block.size]
            blocks.append(part.reshape(vector.shape[:-1] + block.shape))
            start += block.size
        return Parameters(*blocks)


class Patterns(NamedTuple):
    """What the caller fixed of the white noise on each side."""

    input: CovariancePattern
    output: CovariancePattern


class Matrices(NamedTuple):
    """The system without its shifts."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray


class JointModel(NamedTuple):
    """A structure, what the caller fixed of the white noise, and values for the rest."""

    structure: Structure
    input_pattern: CovariancePattern
    output_pattern: CovariancePattern
    values: Parameters

    @property
    def matrices(self) -> Matrices:
        """A, B, C and D, without the shifts."""
        M, n = self.values.system, self.structure.dynamics.poles
        return Matrices(M[:n, :n], M[:n, n:], M[n:, :n], M[n:, n:])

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
        return _free(
            self.structure._replace(components=frozenset()),
            len(self.values.input),
            len(self.values.output),
        )

    def floors(self) -> Parameters:
        """The lower bound of each value."""
        unbounded = self.values.shaped(np.full(self.values.flat().size, -np.inf))
        return unbounded._replace(
            input_drive=np.full_like(unbounded.input_drive, LEAST_VARIANCE),
            input=np.where(self.input_pattern.is_variance, 0, -np.inf),
            output=np.where(self.output_pattern.is_variance, LEAST_VARIANCE, -np.inf),
            colour_drive=np.zeros_like(unbounded.colour_drive),
        )

    @property
    def size(self) -> int:
        """The number of free parameters, less those that only change the state's basis."""
        return int(self.free().flat().sum() - _basis_changes(self.structure.dynamics).sum())

    def directions(self) -> np.ndarray:
        """The directions in the free values that are orthogonal to changes of the state's basis.

        These are the local coordinates of McKelvey, Helmersson and Ribarits, Data driven local
        coordinates for multivariable linear systems, 2004. Each other value keeps its own axis.
        """
        M, free = self.values.system, self.free()
        places = np.argwhere(_basis_changes(self.structure.dynamics))
        tangents = np.zeros((len(places), *M.shape))
        for tangent, (i, j) in zip(tangents, places, strict=True):
            tangent[i] += M[j]
            tangent[:, j] -= M[:, i]
        axes = np.linalg.svd(tangents[:, free.system])[2]
        others = np.eye(free.flat().sum() - free.system.sum())
        return scipy.linalg.block_diag(axes[len(places) :].T, others)


def _basis_changes(dynamics: Dynamics) -> np.ndarray:
    """The entries that a change of the state's basis may have without moving an integrator."""
    row, column = np.indices((dynamics.poles, dynamics.poles))
    return (row <= column) | (column >= dynamics.integrators)


@functools.lru_cache(maxsize=256)
def _free(structure: Structure, input_weights: int, output_weights: int) -> Parameters:
    dynamics = structure.dynamics
    r = len(structure.input_lags)
    m = len(structure.colour)
    n, k = dynamics.poles, dynamics.integrators
    system = np.ones((n + m, n + r), bool)
    system[n:, n:] = dynamics.direct
    system[:n, :k] = ~np.tri(n, k, dtype=bool)
    lags = np.arange(max(structure.input_lags) + 1)[:, None, None]
    input_polynomial = lags <= np.array(structure.input_lags)[:, None]
    input_polynomial = input_polynomial & (np.eye(r, dtype=bool) | structure.coupled)
    input_polynomial[0] = np.tri(r, k=-1, dtype=bool) & structure.coupled
    orders = np.array(structure.colour)
    colour = np.arange(orders.max() + 1)[:, None] <= orders
    colour[0] = False
    white = np.ones(input_weights, bool), np.ones(output_weights, bool)
    loop = np.ones((structure.feedback, r, m), bool)
    learned = structure.learns_input_model
    return Parameters(
        system, input_polynomial & learned, np.full(r, learned), *white, colour, orders > 0, loop
    )


def radius(A: np.ndarray) -> float:
    """The largest magnitude of an eigenvalue."""
    return float(np.abs(np.linalg.eigvals(A)).max(initial=0))


def poles_near_one(A: np.ndarray, length: int) -> int:
    """How many poles a record of this length might take for integrators."""
    return int(np.sum(np.abs(np.linalg.eigvals(A) - 1) < min(_NEAR_ONE / length, _NEAREST_TO_ONE)))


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
    root, k = gramian_root(A, C), model.structure.dynamics.integrators
    if k:  # a triangular change of basis keeps the form of A
        to_new = root + 1e-8 * np.abs(root).max() * np.diag(np.copysign(1, np.diag(root)))
        from_new = scipy.linalg.solve_triangular(to_new, np.eye(len(A)))
    else:
        _, sizes, axes = np.linalg.svd(root)
        sizes = np.maximum(sizes, 1e-8 * sizes[0]) if sizes[0] else np.ones_like(sizes)
        to_new, from_new = sizes[:, None] * axes, axes.T / sizes
    system = np.block([[to_new @ A @ from_new, to_new @ B], [C @ from_new, D]])
    system[range(k), range(k)] = 1
    return model.with_values(system=system)
