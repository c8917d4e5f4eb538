"""Loops, derivatives and conversions that a search needs on both back ends."""

import contextlib
from collections.abc import Callable, Iterator
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from eivjax.numerics.backend import cond, on_host, running_on, scan, while_loop
from eivjax.numerics.compilation import is_plain_call, is_traced, trial_arithmetic
from eivjax.numerics.complex_step import directional_derivative
from eivjax.numerics.literals import literal

Array: TypeAlias = np.ndarray | jax.Array
Tree = TypeVar("Tree")


@contextlib.contextmanager
def fitting(*trees: object) -> Iterator[None]:
    """The context of every part of a fit: the host in a plain call on these values, else JAX."""
    with running_on("host" if is_plain_call(*trees) else "cpu"), trial_arithmetic():
        yield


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


def iterate(going: Callable[[Tree], Array], step: Callable[[Tree], Tree], state: Tree) -> Tree:
    """Apply `step` for as long as `going` holds."""
    return while_loop(
        lambda state: literal(going(state)), lambda state: _typed_like(step(state), state), state
    )


def update_if(due: Array, update: Callable[[Tree], Tree], state: Tree) -> Tree:
    """`update(state)` if it is due. Otherwise `state`, and the update is not computed."""
    return cond(due, lambda: _typed_like(update(state), state), lambda: _typed_like(state, state))


def map_rows(function: Callable[[Array], Tree], rows: Array) -> Tree:
    """The results for each row, stacked."""
    return scan(lambda _, row: (None, function(row)), None, rows)[1]


def jacobian(
    function: Callable[[Array], Array], point: Array, columns: slice = slice(None)
) -> Array:
    """The exact derivative of a vector by a vector. On the host `function` must be analytic."""
    if not on_host():
        return jax.jacfwd(function)(point)[:, columns]
    directions = np.eye(len(point))[columns]
    return np.stack([directional_derivative(function, point, row) for row in directions], axis=1)


def _typed_like(tree: Tree, template: Tree) -> Tree:
    """JAX wants the same types from both branches of a choice, and after each turn of a loop."""
    if on_host():
        return tree
    return jax.tree.map(
        lambda leaf, like: jax.lax.convert_element_type(leaf, jnp.result_type(like)), tree, template
    )
