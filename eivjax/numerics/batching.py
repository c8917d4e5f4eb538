"""Decisions taken once for all the records of a `jax.vmap`, and selections on pytrees."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from eivjax.numerics.backend import PyTree, in_all_records, on_host, xp
from eivjax.numerics.literals import TRUE

T = TypeVar("T")

_SMALL = 256  # numbers, which are copied sooner than a loop begins


def with_vmap_rule(alone: Callable[..., T], together: Callable[..., T]) -> Callable[..., T]:
    """`alone`, which `vmap` turns into `together(axes, *args)`. It has no reverse derivative.

    `axes` holds 0 for each leaf that now leads with the records, and None for the others.
    """

    def rule(_: int, batched: list[PyTree], *args: PyTree) -> tuple[T, PyTree]:
        result = together(jax.tree.map(lambda yes: 0 if yes else None, tuple(batched)), *args)
        return result, jax.tree.map(lambda _: True, result)

    function = jax.custom_batching.custom_vmap(alone)
    function.def_vmap(rule)
    return function


def batched_like(arguments: PyTree, results: T) -> T:
    """The same results, which every `vmap` of any of the arguments batches along their first axis.

    A function with a `vmap` rule does that, and its `custom_jvp` rule must do the same: inside a
    `jit`, JAX takes the rule's results to have the axes that the function's had.
    """
    true = with_vmap_rule(lambda _: TRUE, _true_for_each)(lax.stop_gradient(arguments))
    return jax.tree.map(lambda a: jnp.where(true, a, jnp.zeros_like(a)), results)


def _true_for_each(axes: PyTree, arguments: PyTree) -> Array:
    return batched_like(arguments, jax.vmap(lambda _: TRUE, axes)(arguments))


def on_one_cpu() -> bool:
    """Whether records may run in turn. Anywhere else they must stay side by side."""
    return jax.default_backend() == "cpu" and jax.device_count() == 1


def nan_unless(ok: Array, tree: T) -> T:
    """NaN in place of every float of a record that is not `ok`. Its axes lead every leaf."""

    if on_host() and ok.all():
        return tree

    def spoil(a: Array) -> Array:
        flag = xp.expand_dims(ok, tuple(range(xp.ndim(ok), a.ndim)))
        return xp.where(flag, a, float("nan")) if jnp.issubdtype(a.dtype, jnp.floating) else a

    return jax.tree.map(spoil, tree)


def nan_in_place_unless(ok: Array, array: Array) -> Array:
    """The same for a large array: a loop that runs once or never does not copy a good one."""
    is_small = isinstance(array.size, int) and array.size <= _SMALL
    return nan_unless(ok, array) if on_host() else _nan_in_place(ok, array, is_small)


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def _nan_in_place(ok: Array, array: Array, is_small: bool) -> Array:
    if is_small:
        return nan_unless(ok, array)
    start = in_all_records(ok.all()), array
    return lax.while_loop(lambda s: ~s[0], lambda s: (~s[0], nan_unless(ok, s[1])), start)[1]


@_nan_in_place.defjvp
def _keep_good_tangents(
    is_small: bool, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    return _nan_in_place(*primals, is_small), tangents[1]
