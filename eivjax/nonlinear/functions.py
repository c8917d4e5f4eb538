"""The user's `f` and `h`, checked against the sizes of a call and made fit for `jit`."""

import dataclasses
import functools
import inspect
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun

from eivjax.model.arrays import cast
from eivjax.model.checks import count
from eivjax.model.nonlinear import Function, NonlinearSystem
from eivjax.numerics.compilation import is_plain_call, is_traced

_MOST_INPUTS = 64  # `needed_inputs` tries up to this many.


class Widths(NamedTuple):
    """The numbers of states, inputs and outputs."""

    n: int
    r: int
    m: int


@dataclasses.dataclass(frozen=True)
class _Bound:
    """A user's function with all of `params` that is not a number, so that `jit` can hash it."""

    function: Function
    structure: jax.tree_util.PyTreeDef
    others: tuple[Hashable, ...]  # None in the place of each number

    def __call__(self, x: Array, u: Array, numbers: list[Array]) -> Array:
        remaining = iter(numbers)
        leaves = [next(remaining) if other is None else other for other in self.others]
        result = self.function(x, u, jax.tree.unflatten(self.structure, leaves))
        return jnp.atleast_1d(jnp.asarray(result, x.dtype))


@dataclasses.dataclass(frozen=True)
class _Hoisted:
    """A traced function that takes the values which it closed over in place of `params`."""

    jaxpr: Jaxpr

    def __call__(self, x: Array, u: Array, numbers: list[Array]) -> Array:
        split = len(self.jaxpr.constvars)
        return jaxpr_as_fun(ClosedJaxpr(self.jaxpr, numbers[:split]))(x, u, *numbers[split:])[0]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Checked:
    """A function of `(x, u)`, whose leaves are all the values that it can be differentiated by."""

    function: _Bound | _Hoisted = dataclasses.field(metadata={"static": True})
    numbers: list[Array]

    def __call__(self, x: Array, u: Array) -> Array:
        return self.function(x, u, self.numbers)


class Functions(NamedTuple):
    """Both functions of a system."""

    f: Checked
    h: Checked


def checked_functions(system: NonlinearSystem, widths: Widths, dtype: np.dtype) -> Functions:
    """The functions in one precision. Raises unless they suit these sizes."""
    f, h = (_checked(name, system, widths, dtype) for name in "fh")
    return Functions(f, h)


def with_array_leaves(system: NonlinearSystem, widths: Widths, dtype: np.dtype) -> NonlinearSystem:
    """The same system, with all the values that it depends on as its leaves, and nothing else."""
    functions = checked_functions(system, widths, dtype)
    if all(
        isinstance(checked.function, _Bound) and set(checked.function.others) <= {None}
        for checked in functions
    ):
        changes = {
            "params": jax.tree.unflatten(jax.tree.structure(system.params), functions.f.numbers)
        }
    else:
        changes = {"f": _call_f, "h": _call_h, "params": functions}
    return system.unchecked(**vars(system) | changes)


def _call_f(x: Array, u: Array, functions: Functions) -> Array:
    return functions.f(x, u)


def _call_h(x: Array, u: Array, functions: Functions) -> Array:
    return functions.h(x, u)


def output_width(system: NonlinearSystem, n: int, r: int, dtype: np.dtype) -> int:
    """How many outputs `h` gives."""
    return _traced("h", *_bound(system, "h", dtype), n, r, dtype).out_avals[0].size


def needed_inputs(system: NonlinearSystem, n: int, dtype: np.dtype) -> int:
    """The fewest inputs with which `f` and `h` work, for a call that has no data to tell."""
    errors = []
    for r in range(1, _MOST_INPUTS + 1):
        try:
            traced = [_traced(name, *_bound(system, name, dtype), n, r, dtype) for name in "fh"]
            _require_width("f", traced[0], Widths(n, r, 0))
        except (TypeError, ValueError, IndexError) as error:
            errors.append(error)
            continue
        return r if any(_uses_input(closed.jaxpr) for closed in traced) else 0
    raise errors[0]


def _checked(name: str, system: NonlinearSystem, widths: Widths, dtype: np.dtype) -> Checked:
    function, numbers = _bound(system, name, dtype)
    closed = _traced(name, function, numbers, widths.n, widths.r, dtype)
    _require_width(name, closed, widths)
    if is_traced(closed.consts):  # A derivative rule sees only the values that are passed to it.
        return Checked(_Hoisted(closed.jaxpr), [*closed.consts, *numbers])
    return Checked(function, numbers)


def _bound(system: NonlinearSystem, name: str, dtype: np.dtype) -> tuple[_Bound, list[Array]]:
    """Plain integers and other objects among `params` are constants, as in a network's layout."""
    leaves, structure = jax.tree.flatten(system.params)
    is_number = [isinstance(leaf, float | np.number | np.ndarray | Array) for leaf in leaves]
    others = tuple(None if number else leaf for leaf, number in zip(leaves, is_number, strict=True))
    numbers = [
        cast(leaf, dtype) if jnp.issubdtype(jnp.result_type(leaf), jnp.floating) else leaf
        for leaf, number in zip(leaves, is_number, strict=True)
        if number
    ]
    function = getattr(system, name)
    try:
        hash((function, others))
    except TypeError as error:
        raise TypeError(
            f"{name} or a leaf of params is neither an array nor hashable ({error}). Write {name} "
            "as a plain function, and put the arrays that it needs into params."
        ) from None
    return _Bound(function, structure, others), numbers


def _traced(
    name: str, function: _Bound, numbers: list[Array], n: int, r: int, dtype: np.dtype
) -> ClosedJaxpr:
    shapes = tuple((np.shape(number), jnp.result_type(number)) for number in numbers)
    trace = _trace if is_plain_call() else _trace.__wrapped__  # No cache may keep a tracer.
    return trace(name, function, shapes, n, r, dtype)


@functools.lru_cache(maxsize=64)
def _trace(
    name: str, function: _Bound, shapes: tuple[tuple, ...], n: int, r: int, dtype: np.dtype
) -> ClosedJaxpr:
    x, u = (jax.ShapeDtypeStruct((width,), dtype) for width in (n, r))
    numbers = [jax.ShapeDtypeStruct(*shape) for shape in shapes]
    sizes = (
        f"x has shape ({n},), from initial.mean, and u has shape ({r},), from the measured input"
    )
    _require_three_arguments(name, function.function)
    try:
        closed = jax.make_jaxpr(lambda *arguments: function(*arguments))(x, u, numbers)
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise TypeError(
            f"{name} cannot be traced, so it has no derivatives. Write it with jax.numpy in place "
            "of numpy or math, and with jnp.where in place of if."
        ) from error
    except (TypeError, ValueError, IndexError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{name}(x, u, params) fails when {sizes}: {error}") from error
    for index, size in _constant_indices(closed.jaxpr):
        if not -size <= index < size:
            raise ValueError(
                f"{name} takes entry {index} of an axis of length {size}, for which JAX would give "
                f"another entry with no error. Here {sizes}."
            )
    return closed


def _require_three_arguments(name: str, function: Function) -> None:
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # Some built-in callables do not tell.
        return
    try:
        signature.bind(None, None, None)
    except TypeError:
        raise TypeError(
            f"{name} takes the arguments {signature}, but must take (x, u, params), even if it "
            "does not use them all."
        ) from None


def _require_width(name: str, closed: ClosedJaxpr, widths: Widths) -> None:
    shape = closed.out_avals[0].shape
    width, source = (
        (widths.n, f"initial.mean has {count(widths.n, 'state')}")
        if name == "f"
        else (widths.m, f"y has {count(widths.m, 'channel')}")
    )
    if shape != (width,):
        raise ValueError(
            f"{name} returns the shape {shape}, but {source}, so {name} should return ({width},). "
            f"It was given x of shape ({widths.n},) and u of shape ({widths.r},); "
            f"{'both have' if name == 'f' else 'u and y have'} "
            f"{'one axis' if name == 'f' else 'the shape (time, channels)'}."
        )


def _constant_indices(jaxpr: Jaxpr) -> Iterator[tuple[int, int]]:
    """Each index such as that of `u[3]` which JAX leaves unchecked, and its axis's length."""
    written = {
        id(equation.outvars[0]): int(equation.invars[1].val)
        for equation in jaxpr.eqns
        if equation.primitive.name == "select_n"
        and isinstance(equation.invars[1], Literal)
        and np.ndim(equation.invars[1].val) == 0
        and jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.integer)  # type: ignore[attr-defined]
    }
    for equation in jaxpr.eqns:
        if equation.primitive.name == "dynamic_slice":
            array, *starts = equation.invars
            for start, size in zip(starts, array.aval.shape, strict=True):  # type: ignore[attr-defined]
                if id(start) in written:
                    yield written[id(start)], size


def _uses_input(jaxpr: Jaxpr) -> bool:
    used = [*jaxpr.outvars, *(variable for equation in jaxpr.eqns for variable in equation.invars)]
    return any(variable is jaxpr.invars[1] for variable in used)
