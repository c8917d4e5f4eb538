"""Any pytree of parameters, and any function from it to a model."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from eivjax.estimation.arguments import require_model
from eivjax.learning.backend import Array, namespace
from eivjax.learning.parameters.base import STATIC, Model, Parametrisation, as_vector
from eivjax.model.arrays import as_numbers, concrete
from eivjax.model.noise import Gaussian, Noise
from eivjax.model.results import FilterState
from eivjax.model.struct import Struct
from eivjax.numerics.internals import eval_jaxpr

PyTree: TypeAlias = Any  # the user's own containers, which only they can spell
Build: TypeAlias = Callable[[PyTree], tuple]


class Positive(Struct):
    """A starting value that `positive` has marked."""

    value: ArrayLike


def positive(value: ArrayLike) -> Positive:
    """Mark a starting value in the `params` of `fit` as one that must stay above zero.

    The search then runs on its logarithm. `build` and the result see the plain value.

    Args:
        value: A positive number, or an array of them.

    Returns:
        The marked value, to be placed anywhere in `params`.

    Example:
        >>> import eivjax as eiv
        >>> {"resistance": eiv.positive(0.02), "offset": 0.0}
        {'resistance': Positive(value=0.02), 'offset': 0.0}
    """
    array = as_numbers("value", value)
    values = concrete(array)
    if values is not None and not ((values > 0) & np.isfinite(values)).all():
        raise ValueError(f"value is {value!r}, but a positive parameter must start above zero.")
    return Positive(value if isinstance(value, int | float) else array)


@dataclasses.dataclass(frozen=True)
class Outline:
    """The structure of the parameters, without their values."""

    structure: jax.tree_util.PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    names: tuple[str, ...]
    is_positive: tuple[bool, ...]

    def unflatten(self, values: Array) -> PyTree:
        """The user's pytree, from one number for each name."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        pieces = zip(ends, self.shapes, strict=True)
        leaves = [values[end - math.prod(shape) : end].reshape(shape) for end, shape in pieces]
        return jax.tree.unflatten(self.structure, leaves)


def flatten(params: PyTree) -> tuple[Outline, Array]:
    """The structure of the parameters, and their starting values as one vector."""
    found, structure = jax.tree.flatten_with_path(params, is_leaf=lambda x: isinstance(x, Positive))
    names, is_positive, arrays = [], [], []
    for path, leaf in found:
        name = jax.tree_util.keystr(path, simple=True, separator=".") or "params"
        name = f"params{jax.tree_util.keystr(path)}" if name[0].isdigit() else name
        array = as_numbers(
            f"The parameter {name}", leaf.value if isinstance(leaf, Positive) else leaf
        )
        if concrete(array) is not None and not np.isfinite(array).all():
            raise ValueError(f"The parameter {name} is {array}, but must start at a finite value.")
        indices = [",".join(map(str, index)) for index in np.ndindex(array.shape)]
        names += [f"{name}[{index}]" if index else name for index in indices]
        is_positive += [isinstance(leaf, Positive)] * array.size
        arrays.append(array)
    if not names:
        raise ValueError("params is empty, so there is nothing to learn. Give starting values.")
    shapes = tuple(array.shape for array in arrays)
    return Outline(structure, shapes, tuple(names), tuple(is_positive)), as_vector(arrays)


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
        return namespace(self.start).abs(self.start) + (self.start == 0)

    @property
    def nonnegative(self) -> np.ndarray:
        return np.array(self.outline.is_positive)

    @property
    def varied(self) -> tuple[str, ...]:
        return tuple(name for name in Model._fields if name in self.changed)

    @property
    def first_points(self) -> Array:
        """The point that gives the starting values."""
        return (namespace(self.start).sign(self.start) * ~self.nonnegative)[None].astype(float)

    def outline_model(self) -> Model:
        return jax.eval_shape(self.build, self.start)

    def entries(self, point: Array) -> Array:
        """Positive parameters are searched by their logarithm."""
        xp = namespace(point)
        return xp.where(self.nonnegative, xp.exp(point * self.nonnegative), point)

    def model(self, entries: Array) -> Model:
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

    def run(constants: list[Array], values: Array) -> Model:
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


def starting_model(build: Build, outline: Outline, start: Array) -> Model:
    """The model at the starting values, with every check that concrete values allow."""
    if not callable(build):
        raise TypeError(
            f"build is a {type(build).__name__}, but must be a function from params to "
            "(system, noise). To learn only the noise of a given system, use fit_noise."
        )
    with jax.ensure_compile_time_eval():  # under jit too, constants of the model stay readable
        return as_model(build(jax.tree.map(jnp.asarray, outline.unflatten(start))))


def as_model(built: object) -> Model:
    """What `build` returned, checked."""
    if not isinstance(built, tuple | list) or len(built) not in (2, 3):
        raise TypeError(
            f"build returned a {type(built).__name__}, but must return (system, noise) or "
            "(system, noise, initial)."
        )
    model = Model(*built)
    require_model(model.system, model.noise)
    if not isinstance(model.noise, Noise):
        raise TypeError("build returned Weights, which have no likelihood. Return a Noise.")
    return model
