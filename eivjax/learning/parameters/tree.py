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
from eivjax.learning.arrays import Array
from eivjax.learning.parameters.base import STATIC, CandidateModel, Parametrisation, as_vector
from eivjax.model.arrays import as_numbers, concrete
from eivjax.model.noise import Gaussian, Noise
from eivjax.model.results import FilterState
from eivjax.model.struct import Struct
from eivjax.nonlinear.calls import SizedSystem
from eivjax.numerics.backend import xp
from eivjax.numerics.internals import eval_jaxpr
from eivjax.sensors.arrays import running_for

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


class Bounded(Struct):
    """A starting value that `bounded` has marked, with a limit on each side for every entry."""

    value: ArrayLike
    low: tuple[float, ...]
    high: tuple[float, ...]

    _static = ("low", "high")

    def __repr__(self) -> str:
        low, high = (
            bound[0] if len(set(bound)) == 1 else list(bound) for bound in (self.low, self.high)
        )
        return f"Bounded(value={self.value}, low={low}, high={high})"


def bounded(value: ArrayLike, low: ArrayLike, high: ArrayLike) -> Bounded:
    """Mark a starting value in the `params` of `fit` as one that must stay between two limits.

    The search then runs on its logit, or on a logarithm if one limit is infinite. `build` and the
    result see the plain value. An estimate at a limit is `on_boundary`, and has no standard error.

    Args:
        value: A number strictly between the limits, or an array of them.
        low, high: The limits: numbers, or one for each entry. They cannot be traced.

    Returns:
        The marked value, to be placed anywhere in `params`.

    Example:
        >>> import eivjax as eiv
        >>> {"efficiency": eiv.bounded(0.9, 0, 1)}
        {'efficiency': Bounded(value=0.9, low=0.0, high=1.0)}
    """
    array, limits = as_numbers("value", value), []
    for name, limit in (("low", low), ("high", high)):
        if (known := concrete(as_numbers(name, limit))) is None:
            raise TypeError(f"{name} is traced, but a limit must be a plain number or NumPy array.")
        if known.shape not in ((), array.shape):
            raise ValueError(
                f"{name} has shape {known.shape}, but value has {array.shape}. Give one limit for "
                "all entries, or one for each."
            )
        limits.append(np.broadcast_to(known.astype(float), array.shape))
    lowest, highest = limits
    if not (lowest < highest).all():
        raise ValueError(f"low is {low!r} and high is {high!r}, but low must be less than high.")
    values = concrete(array)
    if values is not None and not ((lowest < values) & (values < highest)).all():
        raise ValueError(
            f"value is {value!r}, but a bounded parameter must start strictly between its limits, "
            f"{low!r} and {high!r}."
        )
    lows, highs = (tuple(limit.ravel().tolist()) for limit in limits)
    return Bounded(value if isinstance(value, int | float) else array, lows, highs)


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
    names, arrays, low, high = [], [], list[float](), list[float]()
    for path, leaf in found:
        name = jax.tree_util.keystr(path, simple=True, separator=".") or "params"
        name = f"params{jax.tree_util.keystr(path)}" if name[0].isdigit() else name
        array = as_numbers(f"The parameter {name}", leaf.value if isinstance(leaf, marks) else leaf)
        if concrete(array) is not None and not np.isfinite(array).all():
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
        (low, high), (has_low, has_high) = self._limits, self._limited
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
        (has_low, _), (low, high) = self._limited, self._limits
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
