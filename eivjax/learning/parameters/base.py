"""What all parametrisations share."""

import abc
from typing import NamedTuple

import jax
import numpy as np

from eivjax.learning.arrays import Array, Tree
from eivjax.learning.search import Layout
from eivjax.model.noise import Gaussian, Noise, expand
from eivjax.model.resolved import disturbance_width
from eivjax.model.results import FilterState
from eivjax.model.systems import System
from eivjax.numerics.backend import xp

STATIC = {"static": True}  # marks a field of a dataclass as part of its pytree's structure


class CandidateModel(NamedTuple):
    """What a likelihood needs besides the records."""

    system: System
    noise: Noise
    initial: Gaussian | FilterState | None = None

    def in_full(self) -> "CandidateModel":
        """The model with every covariance written as a full matrix."""
        system, noise, initial = self
        n, dtype = system.n_states, noise.output.dtype
        r = system.n_inputs
        m = system.n_outputs
        q = disturbance_width(system)
        shapes = {"input": (r, r), "output": (m, m), "cross": (m, r), "disturbance": (q, q)}
        blocks = vars(noise) | ({"cross": np.zeros((), dtype)} if noise.cross is None else {})
        for name, shape in shapes.items():
            if blocks[name] is not None:
                blocks[name] = expand(f"noise.{name}", blocks[name], shape)
        if isinstance(initial, Gaussian):
            mean = initial.mean if initial.mean.ndim else xp.broadcast_to(initial.mean, n)
            initial = Gaussian.unchecked(mean=mean, cov=expand("initial.cov", initial.cov, (n, n)))
        return CandidateModel(system, Noise.unchecked(**blocks), initial)


class Parametrisation(abc.ABC):
    """A point gives the free entries, and they give a model. Neither of the first two has units.

    Unless `needs_jax`, both maps work in NumPy as well, and there on complex numbers.
    """

    needs_jax = False

    @property
    @abc.abstractmethod
    def names(self) -> tuple[str, ...]:
        """The names of the entries."""

    @property
    @abc.abstractmethod
    def units(self) -> Array:
        """What an entry of 1 stands for."""

    @property
    @abc.abstractmethod
    def nonnegative(self) -> np.ndarray:
        """Which entries cannot fall below zero."""

    @property
    def is_limited(self) -> np.ndarray:
        """Which entries have a limit that their coordinate approaches, and never reaches."""
        return np.zeros(len(self.names), bool)

    def towards_limit(self, point: Array) -> Array:
        """For those entries, the sign of the change of coordinate towards the nearest limit."""
        return -np.ones(len(self.names))

    @property
    def varied(self) -> tuple[str, ...]:
        """The parts of the model that the entries change."""
        return CandidateModel._fields

    @property
    def linear(self) -> int:
        """How many of the first entries change the model's matrices by a constant slope."""
        return 0

    @property
    def layout(self) -> Layout:
        """Which coordinates make up a Cholesky factor."""
        return Layout.plain(len(self.names))

    @property
    def first_points(self) -> Array:
        """Where a search may begin, one point in each row."""
        return np.zeros((1, len(self.names)))

    def outline_model(self) -> CandidateModel:
        """A model of the right structure, whose values do not matter."""
        return self.model(self.entries(self.first_points[0]))

    @abc.abstractmethod
    def entries(self, point: Array) -> Array:
        """The free entries at this point."""

    @abc.abstractmethod
    def model(self, entries: Array) -> CandidateModel:
        """The model that these entries give."""


def as_vector(tree: object) -> Array:
    """All numbers of a pytree in a row."""
    return xp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(tree)])


def shaped_like(tree: Tree, slopes: Array) -> Tree:
    """The inverse of `as_vector` for each column of `slopes`, which become a last axis."""
    leaves, structure = jax.tree.flatten(tree)
    parts = xp.split(slopes, np.cumsum([leaf.size for leaf in leaves])[:-1])
    pairs = zip(leaves, parts, strict=True)
    return jax.tree.unflatten(
        structure, [part.reshape(*leaf.shape, slopes.shape[1]) for leaf, part in pairs]
    )
