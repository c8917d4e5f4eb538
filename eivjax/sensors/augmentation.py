"""A model with terms as a larger model without any.

Each term becomes states behind the system's own. A measured input then takes one of two roles.

- It stays an input, whose true value is taken to include its error terms. The system is driven by
  that value less the terms. With no prior on the true input, this changes nothing.
- It becomes an output, ahead of the system's own. That is needed where the true input has a prior,
  and where an error term moves between samples while a continuous system's true input is held.

An estimate gives no covariance between its signals. So where a true signal is a difference of two
of them, the model gets further outputs that are never measured, whose covariances are those wanted.
"""

import dataclasses
import functools
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from eivjax.estimation.program import Problem
from eivjax.model.arrays import common_dtype
from eivjax.model.noise import TERM_LISTS, Gaussian, Noise, Weights, expand, joint_covariance
from eivjax.model.resolved import disturbance_width
from eivjax.model.results import FilterState
from eivjax.model.systems import ContinuousStateSpace, DifferenceEquation, StateSpace, System
from eivjax.model.terms import Offset
from eivjax.numerics.backend import xp
from eivjax.numerics.compilation import tuned_jit
from eivjax.sensors.arrays import Numbers, array_module, block_diagonal, joined, padded, running_for
from eivjax.sensors.listing import listed_terms, require_values
from eivjax.sensors.processes import Process, process, state_count

Matrices = TypeVar("Matrices", StateSpace, ContinuousStateSpace)
Initial = Gaussian | FilterState | None


class AugmentedModel(NamedTuple):
    """A system, a noise without terms, and a start, for the estimators."""

    system: System
    noise: Noise
    initial: Initial


@dataclasses.dataclass(frozen=True)
class Augmentation:
    """Where each signal sits in the larger model. It holds no values, so it can be static.

    Attributes:
        n, r, m: The system's own numbers of states, inputs and outputs.
        q: Its own number of disturbances.
        size: The number of states of the larger model.
        places: For each channel of each term: its list, its channel and its first state.
        inputs: The input channels that are inputs of the larger model.
        observed: The input channels whose measurements are its first outputs.
        offsets: The states that are offsets with no prior.
        continuous: Whether the system is continuous.
        probed: The signals that are further, unmeasured outputs, so that they get covariances.
    """

    n: int
    r: int
    m: int
    q: int
    size: int
    places: tuple[tuple[str, int, int], ...]
    inputs: tuple[int, ...]
    observed: tuple[int, ...]
    offsets: tuple[int, ...]
    continuous: bool
    probed: tuple[str, ...] = ()

    @classmethod
    def of(
        cls, system: System, noise: Noise | Weights, covariances: bool = False
    ) -> "Augmentation":
        """The layout for this structure; the values of the terms may still be open."""
        n, r, m = system.n_states, system.n_inputs, system.n_outputs
        continuous = isinstance(system, ContinuousStateSpace)
        size = n
        places = []
        offsets = []
        observed = set[int]()
        for role, _, term, channels in listed_terms(system, noise):
            moves = continuous and role == "input_terms" and not isinstance(term, Offset)
            if moves or role == "true_input":
                observed.update(channels)
            for channel in channels:
                places.append((role, channel, size))
                offsets += [size] * (isinstance(term, Offset) and term.variance is None)
                size += state_count(term)
        described = {channel for role, channel, _ in places if role == "true_input"}
        inputs = tuple(channel for channel in range(r) if channel not in described)
        q = 0 if noise.disturbance is None else disturbance_width(system)
        in_order = tuple(sorted(observed))
        layout = cls(n, r, m, q, size, tuple(places), inputs, in_order, tuple(offsets), continuous)
        return dataclasses.replace(layout, probed=layout._mixed_signals() if covariances else ())

    def sums(self, role: str) -> np.ndarray:
        """The matrix that takes the state to the sum of one list of terms."""
        matrix = np.zeros((self.m if role == "output_terms" else self.r, self.size))
        for its_role, channel, state in self.places:
            if its_role == role:
                matrix[channel, state] = 1
        return matrix

    def model(
        self, system: System, noise: Noise, initial: Initial, dtype: DTypeLike | None = None
    ) -> AugmentedModel:
        """The larger model, in full matrices. Differentiable; in NumPy if nothing is traced.

        A term that is not stationary raises, or gives NaN if it is traced.
        """
        if not self.places:
            return AugmentedModel(system, noise, initial)
        require_values(system, noise)
        prior = initial if isinstance(initial, Gaussian) else None
        if prior is not None and prior.mean.shape not in ((), (self.n,)):
            raise ValueError(
                f"initial.mean has shape {prior.mean.shape}, but should be ({self.n},), one entry "
                "for each state of the system. The terms have their own start."
            )
        dtype = np.dtype(dtype or common_dtype(system, noise, prior))
        if isinstance(system, DifferenceEquation):
            system = system.to_state_space()
        if array_module(system, noise, prior) is np:
            values = jax.tree.map(lambda leaf: np.asarray(leaf, float), (system, noise, prior))
            model = jax.tree.map(lambda leaf: np.asarray(leaf, dtype), self.matrices(*values))
        else:
            model = _traced_matrices(self, system, noise, prior, dtype)
        return model._replace(initial=initial) if isinstance(initial, FilterState) else model

    def matrices(self, system: Matrices, noise: Noise, prior: Gaussian | None) -> AugmentedModel:
        """The arithmetic of `model`, with no check and no cast. It suits a complex step too."""
        with running_for(system, noise, prior):
            processes = [
                process(listed.term, index, self.continuous)
                for listed in listed_terms(system, noise)
                for index in range(len(listed.channels))
            ]
            return AugmentedModel(
                _system(self, system, processes),
                _noise(self, noise, processes),
                _prior(self, prior, processes),
            )

    def data(self, u: Numbers, y: Numbers) -> tuple[Numbers, Numbers]:
        """The measurements `(..., T, r)` and `(..., T, m)` as the larger model takes them."""
        xp = array_module(u, y)
        if self.observed or self.probed:
            y = xp.asarray(y)
            blank = np.full((y.shape[-2], self.probe_edges[-1] - self.measured), np.nan, y.dtype)
            first = [xp.asarray(u)[..., np.array(self.observed)]] if self.observed else []
            y = joined([*first, y, blank], -1)
        if self.observed:
            inputs = np.array(self.inputs, int)
            u = xp.where(np.isin(inputs, self.observed), np.nan, xp.asarray(u)[..., inputs])
        return u, y

    def by_channel(self, u: Numbers, y: Numbers) -> tuple[Numbers, Numbers]:
        """The inverse of `data`, for anything that has one value for each measurement."""
        if not self.observed and y.shape[-1] == self.m:
            return u, y
        xp = array_module(u, y)
        u = xp.asarray(u)
        y = xp.asarray(y)
        k = len(self.observed)
        if k:
            u = joined([u, y[..., :k]], -1)[..., self.input_columns]
        return u, y[..., k : self.measured]

    @property
    def input_columns(self) -> np.ndarray:
        """Where each measured input is among the larger model's inputs and outputs."""
        columns = np.zeros(self.r, int)
        columns[list(self.inputs)] = np.arange(len(self.inputs))
        columns[list(self.observed)] = len(self.inputs) + np.arange(len(self.observed))
        return columns

    @property
    def measured(self) -> int:
        """How many outputs of the larger model are measured."""
        return len(self.observed) + self.m

    @property
    def probe_edges(self) -> list[int]:
        """The output at which each probed signal begins, and the number of outputs."""
        widths = [self.r if name.startswith("u") else self.m for name in self.probed]
        return np.cumsum([self.measured, *widths]).tolist()

    def true_input(self) -> tuple[np.ndarray, np.ndarray]:
        """The matrices that take the larger model's state and input to the true input."""
        stays = ~np.isin(np.arange(self.r), self.observed)[:, None]
        from_state = self.sums("true_input") - stays * self.sums("input_terms")
        return from_state, np.eye(self.r)[:, list(self.inputs)]

    def _mixed_signals(self) -> tuple[str, ...]:
        """The signals that are no plain selection from the state, the input or the output."""
        from_state, _ = self.true_input()
        mixed = {
            "u": from_state.any() and (bool(self.inputs) or from_state.sum(1).max() > 1),
            "y": self.sums("output_terms").any(),
            "u_bias": self.sums("input_terms").sum(1).max(initial=0) > 1,
            "y_bias": self.sums("output_terms").sum(1).max() > 1,
        }
        return tuple(name for name, is_mixed in mixed.items() if is_mixed)


def without_terms(problem: Problem, covariances: bool = False) -> tuple[Augmentation, Problem]:
    """A checked call as one on the larger model, and the layout that reads its results back."""
    layout = Augmentation.of(problem.system, problem.noise, covariances)
    if not layout.places:
        return layout, problem
    system, noise, start = layout.model(
        problem.system, problem.random_noise, problem.state or problem.prior, problem.y.dtype
    )
    problem = problem.with_data(*layout.data(problem.u, problem.y))
    prior = start if isinstance(start, Gaussian) else None
    return layout, problem._replace(system=system, noise=noise, prior=prior)


def error_model(system: System, noise: Noise, dtype: np.dtype) -> AugmentedModel:
    """A model without inputs whose outputs are `(u_bias, y_bias)`. Unknown starts are zero."""
    # They are what the larger model reports for a system that has no states and no gain.
    r, m = system.n_inputs, system.n_outputs
    kind = ContinuousStateSpace if isinstance(system, ContinuousStateSpace) else StateSpace
    idle = kind.unchecked(A=np.zeros((0, 0)), B=np.zeros((0, r)), C=np.zeros((m, 0)))
    zero = np.zeros((), dtype)
    lists = {role: vars(noise)[role] for role in TERM_LISTS[:2]}
    errors = Noise.unchecked(input=zero, output=zero, **lists)
    layout = Augmentation.of(idle, errors)
    larger, white, start = layout.model(idle, errors, None, dtype)
    assert isinstance(larger, kind) and isinstance(start, Gaussian)
    sums = np.vstack([layout.sums(role) for role in lists]).astype(dtype)
    xp = array_module(start)
    return AugmentedModel(
        kind.unchecked(A=larger.A, B=np.zeros((layout.size, 0), dtype), C=sums, G=larger.G),
        Noise.unchecked(input=zero, output=zero, disturbance=white.disturbance),
        Gaussian.unchecked(mean=start.mean, cov=xp.where(xp.isinf(start.cov), 0, start.cov)),
    )


def full_matrices(
    system: StateSpace | ContinuousStateSpace, disturbed: bool
) -> tuple[Numbers, ...]:
    """A, B, C, D, G, H, with NumPy constants for the absent ones."""
    n, r, m = system.n_states, system.n_inputs, system.n_outputs
    q = disturbance_width(system) if disturbed else 0
    D = np.zeros((m, r)) if system.D is None else system.D
    G = np.eye(n, q) * (system.H is None) if system.G is None or not q else system.G
    H = np.zeros((m, q)) if system.H is None or not q else system.H
    return system.A, system.B, system.C, D, G, H


@tuned_jit("layout", "dtype")
def _traced_matrices(
    layout: Augmentation, system: Matrices, noise: Noise, prior: Gaussian | None, dtype: np.dtype
) -> AugmentedModel:
    values = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), (system, noise, prior))
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), layout.matrices(*values))


def _system(layout: Augmentation, system: Matrices, processes: list[Process]) -> Matrices:
    """Each signal is written as a matrix over (state, input, disturbance), then all are stacked."""
    n, q, size = layout.n, layout.q, layout.size
    G_terms = block_diagonal([part.G for part in processes])
    edges = np.cumsum([size, len(layout.inputs), q, G_terms.shape[1]])
    state, given, d, w, _ = np.split(np.eye(edges[-1]), edges)
    from_state, from_input = layout.true_input()
    x, u = state[:n], from_state @ state + from_input @ given
    u_bias, y_bias = (layout.sums(role) @ state for role in ("input_terms", "output_terms"))

    *_, D, G, H = full_matrices(system, q > 0)
    y = system.C @ x + D @ u + H @ d
    terms = block_diagonal([part.A for part in processes]) @ state[n:] + G_terms @ w
    following = joined([system.A @ x + system.B @ u + G @ d, terms], -2)
    signals: dict[str, Numbers] = {"u": u, "y": y, "u_bias": u_bias, "y_bias": y_bias}
    rows = [(u + u_bias)[list(layout.observed)], y + y_bias, *(signals[k] for k in layout.probed)]
    outputs = joined(rows, -2)

    A, B, G = xp.split(following, edges[:2], -1)
    C, D, H = xp.split(outputs, edges[:2], -1)
    if not G.shape[-1]:
        return type(system).unchecked(A=A, B=B, C=C, D=D)
    return type(system).unchecked(A=A, B=B, C=C, D=D, G=G, H=None if system.H is None else H)


def _noise(layout: Augmentation, noise: Noise, processes: list[Process]) -> Noise:
    r = layout.r
    m = layout.m
    q = layout.q
    k = len(layout.inputs)
    cross = np.zeros(()) if noise.cross is None else noise.cross
    V = joint_covariance(noise.input, noise.output, cross, r, m)
    # What is never measured gets an independent unit variance, which no result depends on.
    order = np.array([*layout.inputs, *layout.observed, *range(r, r + m)])
    blank = np.arange(k + layout.probe_edges[-1]) >= len(order)
    blank[:k] = np.isin(layout.inputs, layout.observed)
    extra = (0, len(blank) - len(order))
    V = xp.asarray(padded(V[..., order[:, None], order], extra, extra))
    V = xp.where(blank[:, None] | blank, np.eye(len(blank)), V)

    blocks = [xp.diag(xp.concatenate([part.variance for part in processes]))]
    if noise.disturbance is not None:
        blocks.insert(0, expand("noise.disturbance", noise.disturbance, (q, q)))
    W = block_diagonal(blocks)
    return Noise.unchecked(
        input=V[..., :k, :k],
        output=V[..., k:, k:],
        cross=V[..., k:, :k],
        disturbance=W if W.shape[-1] else None,
    )


def _prior(layout: Augmentation, prior: Gaussian | None, processes: list[Process]) -> Gaussian:
    n, diagonal = layout.n, functools.partial(expand, "initial.cov")
    mean = np.zeros(n) if prior is None else xp.broadcast_to(prior.mean, (n,))
    of_system = diagonal(np.full(n, np.inf) if prior is None else prior.cov, (n, n))
    starts = xp.concatenate([part.start for part in processes])
    cov = block_diagonal([of_system, diagonal(starts, (len(starts),) * 2)])
    return Gaussian.unchecked(mean=xp.concatenate([mean, np.zeros(len(starts))]), cov=cov)
