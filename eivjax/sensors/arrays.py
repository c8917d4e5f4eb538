"""Bookkeeping that runs in NumPy where it can, since each eager JAX operation compiles anew."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from eivjax.estimation.program import Problem
from eivjax.numerics.compilation import is_plain_call

T = TypeVar("T")
Numbers: TypeAlias = Array | np.ndarray


def array_module(*trees: object) -> ModuleType:
    """NumPy, unless a value is traced or would have to leave its device."""
    for leaf in jax.tree.leaves(trees):
        if isinstance(leaf, jax.core.Tracer):
            return jnp
        if isinstance(leaf, Array) and not _is_on_host(leaf):
            return jnp
    return np


def _is_on_host(array: Array) -> bool:
    """Whether it lies on the first device alone, where NumPy's results go, and that is a CPU."""
    first = jax.local_devices()[0]
    return first.platform == "cpu" and array.sharding.device_set == {first}


def each_record(function: Callable[..., T], problem: Problem, *further: Array) -> T:
    """Apply a function of one record to every record, where each needs a model of its own.

    A plain call loops, so that no number of records compiles anything. Each `further` argument
    leads with the axes of the records.
    """
    batches = problem.batches()
    batch = np.broadcast_shapes(*batches.values())
    if not batch:
        return function(problem, *further)
    xp = array_module(problem) if is_plain_call((problem, further)) else jnp

    def flat(leaf: Numbers, axes: int) -> Numbers:
        rest = leaf.shape[axes:]
        return xp.broadcast_to(xp.asarray(leaf), batch + rest).reshape(math.prod(batch), *rest)

    per_record = {
        name: jax.tree.map(functools.partial(flat, axes=len(shape)), getattr(problem, name))
        for name, shape in batches.items()
        if shape
    }
    parts = per_record, [array.reshape(-1, *array.shape[len(batch) :]) for array in further]

    def one_record(fields: dict[str, object], further: list[Array]) -> T:
        return function(problem._replace(**fields), *further)  # type: ignore[arg-type]

    if xp is np:
        records = range(math.prod(batch))
        results = [one_record(*jax.tree.map(operator.itemgetter(i), parts)) for i in records]
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *results)
    else:
        stacked = jax.vmap(one_record)(*parts)
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), stacked)


def on_device(tree: T) -> T:
    """JAX arrays in place of NumPy's, as users get from every call."""
    return jax.tree.map(
        lambda a: jax.device_put(a) if isinstance(a, np.ndarray | np.generic) else a, tree
    )


def joined(parts: Sequence[Numbers], axis: int, xp: ModuleType) -> Numbers:
    """Concatenate matrices or signals along one of their last two axes, broadcasting the rest."""
    lead = np.broadcast_shapes(*(part.shape[:-2] for part in parts))
    if any(part.shape[:-2] != lead for part in parts):
        parts = [xp.broadcast_to(part, lead + part.shape[-2:]) for part in parts]
    return xp.concatenate(parts, axis)


def padded(
    matrix: Numbers, rows: tuple[int, int], columns: tuple[int, int], xp: ModuleType
) -> Numbers:
    """A matrix, or each in a stack, with so many zeros before and after its rows and columns."""
    if xp is not np:
        return xp.pad(matrix, [(0, 0)] * (matrix.ndim - 2) + [rows, columns])
    *lead, height, width = matrix.shape  # np.pad is slow, and a fit comes here thousands of times
    result = np.zeros((*lead, height + sum(rows), width + sum(columns)), matrix.dtype)
    result[..., rows[0] : rows[0] + height, columns[0] : columns[0] + width] = matrix
    return result


def block_diagonal(blocks: Sequence[Numbers], xp: ModuleType) -> Numbers:
    """The block diagonal matrix, with a time axis if any block has one."""
    edges = np.cumsum([0, *(block.shape[-1] for block in blocks)]).tolist()
    rows = [
        padded(block, (0, 0), (edges[i], edges[-1] - edges[i + 1]), xp)
        for i, block in enumerate(blocks)
    ]
    return joined(rows, -2, xp)
