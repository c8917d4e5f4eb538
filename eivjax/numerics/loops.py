"""Loops over small matrices that the CPU runs as a single compiled kernel.

On other devices, on untested versions of XLA, and for derivatives, they are ordinary loops.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
from jax import Array, lax

from eivjax.numerics import internals
from eivjax.numerics.backend import PyTree, platform
from eivjax.numerics.batching import batched_like, on_one_cpu, with_vmap_rule

T = TypeVar("T")


def fused(function: Callable[[T], PyTree], state: T) -> PyTree:
    """`function(state)` as one kernel that may update `state` in place. It has no derivative.

    Besides loops this pays for any run of small operations, which each take as long to compile.
    """
    if not internals.HAS_KERNELS:
        return function(state)
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(state)
    results = internals.call_as_kernel(traced.jaxpr, list(traced.consts), jax.tree.leaves(state))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def kernel(compute: Callable[[], T]) -> T:
    """`compute()` as one kernel, under any transformation. It may close over traced values."""
    if not internals.HAS_KERNELS or platform() != "cpu":
        return compute()
    traced, shapes = jax.make_jaxpr(compute, return_shape=True)()
    plain = partial(internals.eval_jaxpr, traced.jaxpr)

    def in_turn(axes: PyTree, values: list[Array]) -> list[Array]:
        if not on_one_cpu():
            return jax.vmap(plain, axes)(values)
        return kernel(lambda: map_in_turn(plain, axes, values))

    marked = jax.custom_jvp(
        with_vmap_rule(lambda values: internals.call_as_kernel(traced.jaxpr, values, []), in_turn)
    )
    marked.defjvp(partial(jax.jvp, lambda values: batched_like(values, plain(values))))
    return jax.tree.unflatten(jax.tree.structure(shapes), marked(list(traced.consts)))


def scan(
    step: Callable[[T, PyTree], tuple[T, PyTree]], start: T, xs: PyTree, **options: Any
) -> PyTree:
    """`lax.scan` as one kernel."""
    return kernel(lambda: lax.scan(step, start, xs, **options))


def map_in_turn(function: Callable[..., T], axes: PyTree, *args: PyTree) -> T:
    """`jax.vmap(function, axes)(*args)`, one record after another."""

    def by_axis(choose: Callable[..., PyTree], *trees: PyTree) -> PyTree:
        return jax.tree.map(choose, tuple(axes), *trees, is_leaf=lambda axis: axis is None)

    def one_record(record: PyTree) -> T:
        return function(*by_axis(lambda axis, a, b: b if axis is None else a, record, args))

    return lax.map(one_record, by_axis(lambda axis, leaf: None if axis is None else leaf, args))
