"""The back end on which the recursions run: NumPy on the host, or JAX on a device.

Each recursion is written once, with `xp` for its array functions and the loops of this file.
They are those of JAX, except inside `running_on("host")`, where nothing is traced or compiled.
"""

import contextlib
import contextvars
import math
import time
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import TYPE_CHECKING, Any, Literal, TypeVar, TypeVarTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from eivjax.numerics.literals import literal

T = TypeVar("T")
Ts = TypeVarTuple("Ts")
PyTree = Any  # arrays in nested containers, whose structure a type cannot state

# "cpu" is one CPU device with no derivative. Any other program on a CPU is a "general cpu" one.
Platform = Literal["host", "cpu", "general cpu", "accelerator"]

_platform: contextvars.ContextVar[Platform] = contextvars.ContextVar("platform", default="cpu")
_deadline = contextvars.ContextVar("deadline", default=math.inf)
platform = _platform.get


class OutOfTimeError(Exception):
    """A loop on the host has passed its `time_limit`."""


def on_host() -> bool:
    """Whether the arrays are NumPy's."""
    return platform() == "host"


@contextlib.contextmanager
def running_on(where: Platform) -> Iterator[None]:
    """Choose the back end. NumPy stays silent about overflow and NaN, as JAX does."""
    token = _platform.set(where)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _platform.reset(token)


@contextlib.contextmanager
def time_limit(seconds: float) -> Iterator[None]:
    """Let the loops on the host give up after so long."""
    token = _deadline.set(min(time.monotonic() + seconds, _deadline.get()))
    try:
        yield
    finally:
        _deadline.reset(token)


def require_time() -> None:
    """Raise if a `time_limit` has passed."""
    if time.monotonic() > _deadline.get():
        raise OutOfTimeError


def namespace() -> ModuleType:
    """The module that `xp` stands for."""
    return np if on_host() else jnp


class _Namespace:
    def __getattribute__(self, name: str) -> Any:
        return getattr(np if platform() == "host" else jnp, name)


if TYPE_CHECKING:
    xp = jnp
else:
    xp = _Namespace()


@jax.custom_batching.custom_vmap
def in_all_records(flag: Array) -> Array:
    """The `and` of a boolean over every enclosing `vmap`, so that a `cond` runs one branch."""
    return flag


in_all_records.def_vmap(lambda _, __, flags: (in_all_records(flags.all()), False))


def cond(flag: ArrayLike, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`lax.cond`. Only one branch is traced if the flag is known."""
    if isinstance(flag, jax.core.Tracer):
        return lax.cond(flag, if_true, if_false)
    return if_true() if flag else if_false()


def shortcut(flag: ArrayLike, quick: Callable[[], T], general: Callable[[], T]) -> T:
    """`cond`, where `general` is right in either case. So a `vmap` can take one branch for all."""
    is_traced = isinstance(flag, jax.core.Tracer)
    return cond(in_all_records(flag) if is_traced else flag, quick, general)


def update_if(flag: Array | bool, change: Callable[[T], T], state: T) -> T:
    """The changed state if the flag is set. The change must do no harm if it is not.

    On one CPU this is a loop that runs once or never. That updates large arrays in place, where a
    `cond` would copy them.
    """
    if not isinstance(flag, jax.core.Tracer):
        return change(state) if flag else state
    if platform() != "cpu":
        return shortcut(~flag, lambda: state, lambda: change(state))

    def once(turn: Array, state: T) -> T:
        # Without the barrier XLA would move the work out of the loop, and always do it.
        return change(lax.optimization_barrier((state, turn))[0])

    return lax.fori_loop(np.uint32(0), flag.astype(np.uint32), once, state)


def while_loop(goes_on: Callable[[T], Array], body: Callable[[T], T], state: T) -> T:
    """`lax.while_loop`."""
    if not on_host():
        return lax.while_loop(goes_on, body, state)
    while goes_on(state):
        require_time()
        state = body(state)
    return state


def repeat_while(
    goes_on: Callable[..., Array], body: Callable[..., tuple[*Ts]], *state: *Ts
) -> tuple[*Ts]:
    """`while_loop`, whose functions take each part of the state as an argument of its own."""
    return while_loop(lambda parts: goes_on(*parts), lambda parts: body(*parts), state)


def fori_loop(first: Array, stop: Array, body: Callable[[Array, T], T], state: T) -> T:
    """`lax.fori_loop`."""
    if not on_host():
        return lax.fori_loop(first, stop, body, state)
    for index in literal(np.arange(int(first), int(stop), dtype=np.uint32)):
        state = body(index, state)
    return state


def scan(
    step: Callable[[T, PyTree], tuple[T, PyTree]],
    start: T,
    xs: PyTree,
    *,
    reverse: bool = False,
    unroll: bool = False,
) -> tuple[T, PyTree]:
    """`lax.scan` over at least one entry."""
    if not on_host():
        return lax.scan(step, start, xs, reverse=reverse, unroll=unroll)
    leaves, structure = jax.tree.flatten(xs)
    rows = []
    order = slice(None, None, -1 if reverse else 1)
    for entries in list(zip(*leaves, strict=True))[order]:
        require_time()
        start, row = step(start, jax.tree.unflatten(structure, entries))
        rows.append(row)
    return start, jax.tree.map(lambda *parts: np.array(parts), *rows[order])


def recomputed(function: Callable[..., T]) -> Callable[..., T]:
    """A loop's body whose intermediate values a gradient computes again, and does not store."""
    return function if on_host() else jax.checkpoint(function, prevent_cse=False)


def stop_gradient(tree: T) -> T:
    """`lax.stop_gradient`."""
    return tree if on_host() else lax.stop_gradient(tree)


def bitcast(array: Array, dtype: np.dtype) -> Array:
    """The same bits as another type of the same size."""
    return xp.asarray(array).view(dtype) if on_host() else lax.bitcast_convert_type(array, dtype)


def entry(array: Array, index: Array, axis: int = 0) -> Array:
    """`array[index]` along an axis, as a slice: a gather would keep a loop from being a kernel."""
    if on_host():
        return array[(slice(None),) * axis + (index,)]
    return lax.dynamic_index_in_dim(array, index, axis, keepdims=False)


def window(array: Array, first: Array, length: int, axis: int = 0) -> Array:
    """`array[first : first + length]` along an axis."""
    if on_host():
        return array[(slice(None),) * axis + (slice(first, first + length),)]
    return lax.dynamic_slice_in_dim(array, first, length, axis)


def with_window(array: Array, values: Array, first: Array, axis: int = 0) -> Array:
    """The array with such a window replaced. On the host it is changed in place."""
    if not on_host():
        return lax.dynamic_update_slice_in_dim(array, values, first, axis)
    window(array, first, values.shape[axis], axis)[...] = values
    return array


def read(table: T, row: Array) -> T:
    """One row of every leaf. On the host it is a copy, since `write` may change the table."""
    if on_host():
        return jax.tree.map(lambda leaf: leaf[row].copy(), table)
    return jax.tree.map(lambda leaf: entry(leaf, row), table)


def write(table: T, values: T, row: Array) -> T:
    """The table with one row of every leaf replaced. On the host it is changed in place."""
    if not on_host():
        return jax.tree.map(
            lambda a, b: lax.dynamic_update_index_in_dim(a, b, row, 0), table, values
        )
    for leaf, value in zip(jax.tree.leaves(table), jax.tree.leaves(values), strict=True):
        leaf[row] = value
    return table


def select(flag: ArrayLike, on_true: T, on_false: T) -> T:
    """`where` on whole pytrees. Leaves that both sides share cost nothing."""
    if on_host() and np.size(flag) == 1 and not np.ndim(flag):
        return on_true if flag else on_false
    return jax.tree.map(lambda a, b: a if a is b else xp.where(flag, a, b), on_true, on_false)
