"""The joint model of both signals, in NumPy and in standardised units.

    source(q) true u = white noise with the variances `drive`
    true y = (C (qI - A)^-1 B + D) applied to true u, with each path `shifts` samples late
    measured u = true u + white noise,    measured y = true y + white noise + coloured noise

Each output's coloured noise is an autoregression of its own. Ramps and cycles of unknown size may
be added to the true input and to either sensor. A model with `feedback` adds recent measured
outputs to the true input. It serves only to tell whether the loop was open.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from eivjax.identification import delays

# The least variance that a white source may take, as a share of its signal's. The likelihood of
# noise-free data has no maximum, and a fit that ends here says so.
LEAST_VARIANCE = 1e-14
_NEAR_ONE, _NEAREST_TO_ONE = 40, 0.05  # of a pole: over the record's length, and at most
LEVEL, RAMP = 0.0, np.inf  # the periods that stand for a constant and for a straight line


class Component(NamedTuple):
    """A level, a ramp or a sinusoid in one channel, whose size is unknown in each record."""

    role: str  # the list of a `Noise` that it belongs in
    channel: int
    period: float

    @property
    def has_level(self) -> bool:
        """Whether it includes an unknown constant."""
        return self.period in (LEVEL, RAMP)

    @property
    def size(self) -> int:
        """The number of its unknowns, apart from a level."""
        return 0 if self.period == LEVEL else 1 if self.period == RAMP else 2


class Dynamics(NamedTuple):
    """The whole numbers of the system."""

    poles: int  # the size of A
    lateness: tuple[tuple[int, ...], ...]  # (m, r): twice a path's shift, plus 1 if its D is zero
    integrators: int = 0  # A is block triangular, and its first poles are exactly 1

    @property
    def shifts(self) -> np.ndarray:
        """`(m, r)`: the samples by which each path is late, beside what A does."""
        return np.array(self.lateness) // 2

    @property
    def direct(self) -> np.ndarray:
        """Which entries of D are free."""
        return np.array(self.lateness) % 2 == 0

    @property
    def dead_times(self) -> np.ndarray:
        """`(m, r)`: the first lag at which each input acts on each output."""
        return (np.array(self.lateness) + 1) // 2

    @property
    def order(self) -> int:
        """The states of a realisation, those of the delays included."""
        return delays.state_count(self.poles, self.shifts)

    def with_lateness(self, lateness: np.ndarray) -> "Dynamics":
        """A copy with other delays."""
        return self._replace(lateness=tuple(map(tuple, lateness.tolist())))


class Structure(NamedTuple):
    """Everything of a model that the search chooses."""

    dynamics: Dynamics
    memory: tuple[int, ...]  # the order of each true input's autoregression
    coupled: bool  # whether the true inputs are correlated
    colour: tuple[int, ...]  # the order of each output's coloured noise; 0 for none
    components: frozenset[Component] = frozenset()  # the ramps and cycles
    feedback: int = 0  # how many lags of the measured output drive the true input
    source_is_free: bool = True  # exact inputs in an open loop need no more than a rough model

    @property
    def periods(self) -> list[float]:
        """Those of the components, longest first."""
        return sorted({component.period for component in self.components}, reverse=True)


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
    source: np.ndarray  # (lags + 1, r, r), with a unit lower triangle at lag 0
    drive: np.ndarray  # (r,)
    input: np.ndarray  # the weights of the input noise's pattern
    output: np.ndarray  # those of the output noise's
    colour: np.ndarray  # (lags + 1, m), the polynomials of the coloured noise, 1 at lag 0
    colour_drive: np.ndarray  # (m,)
    feedback: np.ndarray = np.zeros(0)  # (lags, r, m)

    def flat(self) -> np.ndarray:
        """All of them as one vector. Axes that lead every block stay."""
        leading = self.drive.shape[:-1]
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


class JointModel(NamedTuple):
    """A structure, what the caller fixed of the white noise, and values for the rest."""

    structure: Structure
    input_pattern: CovariancePattern
    output_pattern: CovariancePattern
    values: Parameters

    @property
    def matrices(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """A, B, C and D, without the shifts."""
        M, n = self.values.system, self.structure.dynamics.poles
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
        return _free(
            self.structure._replace(components=frozenset()),
            len(self.values.input),
            len(self.values.output),
        )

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
        return int(self.free().flat().sum() - _basis_changes(self.structure.dynamics).sum())

    def directions(self) -> np.ndarray:
        """A basis of the changes of the free values that are no change of the state's basis.

        These are the local coordinates of McKelvey, Helmersson and Ribarits, Data driven local
        coordinates for multivariable linear systems, 2004. Each other value keeps its own axis.
        """
        M, free = self.values.system, self.free()
        places = np.argwhere(_basis_changes(self.structure.dynamics))
        turns = np.zeros((len(places), *M.shape))
        for turn, (i, j) in zip(turns, places, strict=True):
            turn[i] += M[j]
            turn[:, j] -= M[:, i]
        across = np.linalg.svd(turns[:, free.system])[2]
        others = np.eye(free.flat().sum() - free.system.sum())
        return scipy.linalg.block_diag(across[len(places) :].T, others)


def _basis_changes(dynamics: Dynamics) -> np.ndarray:
    """The entries that a change of the state's basis may have without moving an integrator."""
    row, column = np.indices((dynamics.poles, dynamics.poles))
    return (row <= column) | (column >= dynamics.integrators)


@functools.lru_cache(maxsize=256)
def _free(structure: Structure, input_weights: int, output_weights: int) -> Parameters:
    dynamics = structure.dynamics
    r = len(structure.memory)
    m = len(structure.colour)
    n, k = dynamics.poles, dynamics.integrators
    system = np.ones((n + m, n + r), bool)
    system[n:, n:] = dynamics.direct
    system[:n, :k] = ~np.tri(n, k, dtype=bool)
    lags = np.arange(max(structure.memory) + 1)[:, None, None]
    source = lags <= np.array(structure.memory)[:, None]
    source = source & (np.eye(r, dtype=bool) | structure.coupled)
    source[0] = np.tri(r, k=-1, dtype=bool) & structure.coupled
    orders = np.array(structure.colour)
    colour = np.arange(orders.max() + 1)[:, None] <= orders
    colour[0] = False
    white = np.ones(input_weights, bool), np.ones(output_weights, bool)
    loop = np.ones((structure.feedback, r, m), bool)
    learned = structure.source_is_free
    return Parameters(
        system, source & learned, np.full(r, learned), *white, colour, orders > 0, loop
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
        forth = root + 1e-8 * np.abs(root).max() * np.diag(np.copysign(1, np.diag(root)))
        back = scipy.linalg.solve_triangular(forth, np.eye(len(A)))
    else:
        _, sizes, axes = np.linalg.svd(root)
        sizes = np.maximum(sizes, 1e-8 * sizes[0]) if sizes[0] else np.ones_like(sizes)
        forth, back = sizes[:, None] * axes, axes.T / sizes
    system = np.block([[forth @ A @ back, forth @ B], [C @ back, D]])
    system[range(k), range(k)] = 1
    return model.with_values(system=system)
