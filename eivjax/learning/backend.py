"""One statement of an algorithm for two backends: NumPy in a plain call, and JAX when traced.

The arrays decide. With NumPy arrays a loop is a Python loop, and nothing is compiled.
"""

from collections.abc import Callable
from types import ModuleType
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from eivjax.numerics.compilation import is_traced

Array: TypeAlias = np.ndarray | jax.Array
Flag: TypeAlias = bool | np.bool_ | Array
Tree = TypeVar("Tree")

_COMPLEX_STEP = 1e-40


def namespace(*trees: object) -> ModuleType:
    """`jax.numpy` if any leaf belongs to JAX, and otherwise NumPy.

    Unlike `sensors.arrays.array_module`, this never takes a concrete JAX array to NumPy, so a loop
    stays on the back end on which it began. `to_host` is the explicit way there.
    """
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def to_host(tree: Tree) -> Tree:
    """NumPy in place of every array that is neither traced nor spread over devices."""

    def fetch(leaf: object) -> object:
        whole = isinstance(leaf, jax.Array) and not is_traced(leaf) and leaf.is_fully_replicated
        return np.asarray(leaf) if whole else leaf

    return jax.tree.map(fetch, tree)


def constant(tree: Tree) -> Tree:
    """The same values with no derivative. Under a `grad` outside `jit` they can then be read."""
    return to_host(jax.lax.stop_gradient(tree) if is_traced(tree) else tree)


def with_dtype(tree: Tree, dtype: np.dtype) -> Tree:
    """Give every floating-point leaf this precision."""

    def convert(leaf: Array) -> Array:
        return leaf.astype(dtype) if leaf.dtype.kind == "f" else leaf

    return jax.tree.map(convert, tree)


def while_loop(going: Callable[[Tree], Flag], step: Callable[[Tree], Tree], state: Tree) -> Tree:
    """Apply `step` for as long as `going` holds. The first answer of `going` sets the backend."""
    if namespace(going(state)) is jnp:
        return jax.lax.while_loop(going, lambda state: _typed_like(step(state), state), state)
    while going(state):
        state = step(state)
    return state


def update_if(due: Flag, update: Callable[[Tree], Tree], state: Tree) -> Tree:
    """`update(state)` if it is due, and otherwise `state`, at no cost."""
    if namespace(due, state) is np:
        return update(state) if due else state
    state = _typed_like(state, state)
    return jax.lax.cond(due, lambda state: _typed_like(update(state), state), lambda s: s, state)


def choose(condition: Flag, first: Tree, second: Tree) -> Tree:
    """`first` if the condition holds, else `second`."""
    if namespace(condition) is np:
        return first if condition else second
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def map_rows(function: Callable[[Array], Tree], rows: Array) -> Tree:
    """The results for each row, stacked."""
    if namespace(rows) is jnp:
        return jax.lax.map(function, rows)
    return jax.tree.map(lambda *leaves: np.stack(leaves), *map(function, rows))


def jacobian(
    function: Callable[[Array], Array], point: Array, columns: slice = slice(None)
) -> Array:
    """The exact derivative of a vector by a vector.

    In NumPy it is the imaginary part after a tiny imaginary step, so `function` must be analytic:
    no `abs`, no conjugate, no cast to real.
    """
    if namespace(point) is jnp:
        return jax.jacfwd(function)(point)[:, columns]
    shifted = point + 1j * _COMPLEX_STEP * np.eye(len(point))[columns]
    return np.stack([function(row).imag for row in shifted], axis=1) / _COMPLEX_STEP


def _typed_like(tree: Tree, template: Tree) -> Tree:
    return jax.tree.map(
        lambda leaf, like: jax.lax.convert_element_type(leaf, jnp.result_type(like)), tree, template
    )
