"""Any pytree of parameters, and any function from it to a model."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from eivjax.estimation.arguments import require_model
from eivjax.learning.arrays import Array
from eivjax.learning.parameters.base import STATIC, CandidateModel, Parametrisation, as_vector
from eivjax.learning.parameters.limits import Bounded, Positive
from eivjax.model.arrays import as_numbers, concrete
from eivjax.model.noise import Gaussian, Noise
from eivjax.model.results import FilterState
from eivjax.nonlinear.calls import SizedSystem
from eivjax.numerics.backend import xp
from eivjax.numerics.internals import eval_jaxpr
from eivjax.sensors.arrays import running_for

PyTree: TypeAlias = Any  # any containers that the user chooses
Build: TypeAlias = Callable[[PyTree], tuple]


@dataclasses.dataclass(frozen=True)
class Outline:
    """The structure of the parameters, without their values."""

    structure: jax.tree_util.PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    names: tuple[str, ...]
    low: tuple[float, ...]  # the limits of each entry, which may be infinite
    high: tuple[float, ...]

    def unflatten(self, values: Array) -> PyTree:
        """The user's pytree, from one number for each name."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        pieces = zip(ends, self.shapes, strict=True)
        leaves = [values[end - math.prod(shape) : end].reshape(shape) for end, shape in pieces]
        return jax.tree.unflatten(self.structure, leaves)


def flatten(params: PyTree) -> tuple[Outline, Array]:
    """The structure of the parameters, and their starting values as one vector."""
    marks = Positive | Bounded
    found, structure = jax.tree.flatten_with_path(params, is_leaf=lambda x: isinstance(x, marks))
    names = []
    arrays = []
    low = list[float]()
    high = list[float]()
    for path, leaf in found:
        name = jax.tree_util.keystr(path, simple=True, separator=".") or "params"
        name = f"params{jax.tree_util.keystr(path)}" if name[0].isdigit() else name
        array = as_numbers(f"The parameter {name}", leaf.value if isinstance(leaf, marks) else leaf)
        if (known := concrete(array)) is not None and not np.isfinite(known).all():
            raise ValueError(f"The parameter {name} is {array}, but must start at a finite value.")
        indices = [",".join(map(str, index)) for index in np.ndindex(array.shape)]
        names += [f"{name}[{index}]" if index else name for index in indices]
        if isinstance(leaf, Bounded):
            low, high = [*low, *leaf.low], [*high, *leaf.high]
        else:
            low += [0 if isinstance(leaf, Positive) else -np.inf] * array.size
            high += [np.inf] * array.size
        arrays.append(array)
    if not names:
        raise ValueError("params is empty, so there is nothing to learn. Give starting values.")
    shapes = tuple(array.shape for array in arrays)
    with running_for(arrays):
        start = as_vector(jax.tree.map(xp.asarray, arrays))
    return Outline(structure, shapes, tuple(names), tuple(low), tuple(high)), start


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TreeParameters(Parametrisation):
    """What `fit` learns, each number relative to its starting value."""

    start: Array
    initial: Gaussian | FilterState | None
    build: jax.tree_util.Partial  # from the values, as one vector, to a model
    outline: Outline = dataclasses.field(metadata=STATIC)
    changed: frozenset[str] = dataclasses.field(metadata=STATIC)  # such as "system", "system.A"

    needs_jax = True

    @property
    def names(self) -> tuple[str, ...]:
        return self.outline.names

    @property
    def units(self) -> Array:
        low, high = self._limits
        has_low, has_high = self._limited
        size = xp.where(has_low & has_high, high - low, xp.abs(self.start - self._anchor))
        return (size + (size == 0)).astype(self.start.dtype)

    @property
    def is_limited(self) -> np.ndarray:
        has_low, has_high = self._limited
        return has_low | has_high

    @property
    def _limited(self) -> np.ndarray:
        """Which entries have a lower limit, and which an upper one."""
        return np.isfinite([self.outline.low, self.outline.high])

    @property
    def _limits(self) -> np.ndarray:
        """The lower and the upper limits, with zero where there is none."""
        return np.where(self._limited, [self.outline.low, self.outline.high], 0)

    @property
    def _anchor(self) -> np.ndarray:
        """The limit from which each entry is measured: its lower one if it has both."""
        has_low, _ = self._limited
        low, high = self._limits
        return np.asarray(np.where(has_low, low, high))

    def towards_limit(self, point: Array) -> Array:
        return xp.where(self._limited.all(0) & (point > 0), 1, -1)

    @property
    def nonnegative(self) -> np.ndarray:
        return np.array(self.outline.low) >= 0

    @property
    def varied(self) -> tuple[str, ...]:
        return tuple(name for name in CandidateModel._fields if name in self.changed)

    @property
    def first_points(self) -> Array:
        """The point that gives the starting values."""
        between = self._limited.all(0)
        share = xp.where(between, (self.start - self._anchor) / self.units, 0.5)
        point = xp.where(self.is_limited, xp.log(share / (1 - share)), xp.sign(self.start))
        return point[None].astype(float)

    def outline_model(self) -> CandidateModel:
        return jax.eval_shape(self.build, self.start)

    def entries(self, point: Array) -> Array:
        """The coordinate is the logarithm of the distance from one limit, or a logit for two."""
        has_low, has_high = self._limited
        distance = xp.where(
            has_low & has_high,
            (1 + xp.tanh(point / 2)) / 2,
            xp.exp(point * (has_low ^ has_high)) * np.where(has_low, 1, -1),
        )
        return xp.where(self.is_limited, self._anchor / self.units + distance, point)

    def model(self, entries: Array) -> CandidateModel:
        model = self.build((entries * self.units).astype(self.start.dtype))
        return model._replace(initial=self.initial) if model.initial is None else model


def trace(
    build: Build, outline: Outline, start: Array, initial: Gaussian | FilterState | None
) -> TreeParameters:
    """Trace `build` anew for each fit, so that no value it closes over can be out of date.

    Those values become leaves, and may be traced themselves.
    """
    closed, shapes = jax.make_jaxpr(
        lambda values: as_model(build(outline.unflatten(values))), return_shape=True
    )(start)
    jaxpr, structure = closed.jaxpr, jax.tree.structure(shapes)

    def run(constants: list[Array], values: Array) -> CandidateModel:
        return jax.tree.unflatten(structure, eval_jaxpr(jaxpr, constants, values))

    reached = {id(jaxpr.invars[-1])}
    for equation in jaxpr.eqns:
        if reached.intersection(map(id, equation.invars)):
            reached.update(map(id, equation.outvars))
    changed = frozenset(
        jax.tree_util.keystr(path[:depth], simple=True, separator=".")
        for (path, _), variable in zip(
            jax.tree.leaves_with_path(shapes), jaxpr.outvars, strict=True
        )
        for depth in (1, 2)
        if id(variable) in reached
    )
    if isinstance(shapes.initial, FilterState) and "initial" in changed:
        raise ValueError(
            "build returns the state of a filter that depends on params, which a fit cannot "
            "follow. Return a Gaussian, or fit the earlier samples in the same record."
        )
    if not changed:
        raise ValueError(
            "The model that build returns does not depend on params, so there is nothing to learn. "
            "Compute it from build's argument."
        )
    return TreeParameters(
        start, initial, jax.tree_util.Partial(run, closed.consts), outline, changed
    )


def starting_model(build: Build, outline: Outline, start: Array) -> CandidateModel:
    """The model at the starting values, with every check that concrete values allow."""
    with jax.ensure_compile_time_eval():
        return as_model(built_at_start(build, outline, start))


def built_at_start(build: Build, outline: Outline, start: Array) -> object:
    """What `build` returns for the starting values."""
    if not callable(build):
        raise TypeError(
            f"build is a {type(build).__name__}, but must be a function from params to "
            "(system, noise). To learn only the noise of a given system, use fit_noise."
        )
    with jax.ensure_compile_time_eval():  # under jit too, constants of the model stay readable
        return build(jax.tree.map(jnp.asarray, outline.unflatten(start)))


def as_model(built: object) -> CandidateModel:
    """What `build` returned, checked."""
    if not isinstance(built, tuple | list) or len(built) not in (2, 3):
        raise TypeError(
            f"build returned a {type(built).__name__}, but must return (system, noise) or "
            "(system, noise, initial)."
        )
    model = CandidateModel(*built)
    if not isinstance(model.system, SizedSystem):
        require_model(model.system, model.noise)
    if not isinstance(model.noise, Noise):
        raise TypeError("build returned Weights, which have no likelihood. Return a Noise.")
    return model
