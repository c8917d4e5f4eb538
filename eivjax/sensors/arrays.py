"""Bookkeeping that runs in NumPy where it can, since each eager JAX operation compiles anew."""

import contextlib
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
from eivjax.numerics.backend import on_host, running_on, xp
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


def running_for(*trees: object) -> contextlib.AbstractContextManager[None]:
    """A context in which the `xp` of `numerics.backend` is the `array_module` of these values."""
    return running_on("host" if array_module(trees) is np else "cpu")


def may_be_true(flags: Array) -> bool:
    """False only if NumPy sees that no flag is set, so that needless work can be left out."""
    return not on_host() or bool(flags.any())


def record_index(array: Numbers) -> Numbers:
    """The index `(records, 1)` of an array's first axis, whose size may be symbolic."""
    records = array.shape[0]
    return (np if isinstance(records, int) else jnp).arange(records)[:, None]


def with_one_batch_axis(problem: Problem) -> Problem:
    """The same call with exactly one axis of records. Shared time stamps stay shared."""
    names = [name for name, shape in problem.batches().items() if shape or name != "timeline"]
    return problem._replace(**_flattened(problem, names))


def with_batch(tree: T, batch: tuple[int, ...]) -> T:
    """Give results the caller's axes of records in place of their first axis."""
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), tree)


def _flattened(problem: Problem, names: list[str]) -> dict:
    """These fields, each with one entry for every record along a single first axis."""
    batch, batches = problem.batch, problem.batches()

    def flat(leaf: Array, axes: int) -> Array:
        rest = leaf.shape[axes:]
        return xp.broadcast_to(xp.asarray(leaf), batch + rest).reshape(math.prod(batch), *rest)

    return {
        name: jax.tree.map(functools.partial(flat, axes=len(batches[name])), getattr(problem, name))
        for name in names
    }


def each_record(function: Callable[..., T], problem: Problem, *further: Array) -> T:
    """Apply a function of one record to every record, where each needs a model of its own.

    A plain call loops, so that no number of records compiles anything. Each `further` argument
    leads with the axes of the records.
    """
    if not (batch := problem.batch):
        return function(problem, *further)
    loops = is_plain_call((problem, further)) and array_module(problem) is np
    with running_on("host" if loops else "cpu"):
        fields = _flattened(problem, [name for name, shape in problem.batches().items() if shape])
    parts = fields, [array.reshape(-1, *array.shape[len(batch) :]) for array in further]

    def one_record(fields: dict, further: list[Array]) -> T:
        return function(problem._replace(**fields), *further)

    if not loops:
        return with_batch(jax.vmap(one_record)(*parts), batch)
    records = range(math.prod(batch))
    results = [one_record(*jax.tree.map(operator.itemgetter(i), parts)) for i in records]
    return with_batch(jax.tree.map(lambda *leaves: np.stack(leaves), *results), batch)


def on_device(tree: T) -> T:
    """JAX arrays in place of NumPy's, as users get from every call."""
    return jax.tree.map(
        lambda a: jax.device_put(a) if isinstance(a, np.ndarray | np.generic) else a, tree
    )


def joined(parts: Sequence[Numbers], axis: int) -> Numbers:
    """Concatenate matrices or signals along one of their last two axes, broadcasting the rest."""
    module = array_module(*parts)
    lead = module.broadcast_shapes(*(part.shape[:-2] for part in parts))
    if any(part.shape[:-2] != lead for part in parts):
        parts = [module.broadcast_to(part, lead + part.shape[-2:]) for part in parts]
    return module.concatenate(parts, axis)


def padded(matrix: Numbers, rows: tuple[int, int], columns: tuple[int, int]) -> Numbers:
    """A matrix, or each in a stack, with so many zeros before and after its rows and columns."""
    if array_module(matrix) is jnp:
        return jnp.pad(matrix, [(0, 0)] * (matrix.ndim - 2) + [rows, columns])
    *lead, height, width = matrix.shape  # np.pad is slow, and a fit comes here thousands of times
    result = np.zeros((*lead, height + sum(rows), width + sum(columns)), matrix.dtype)
    result[..., rows[0] : rows[0] + height, columns[0] : columns[0] + width] = matrix
    return result


def block_diagonal(blocks: Sequence[Numbers]) -> Numbers:
    """The block diagonal matrix, with a time axis if any block has one."""
    edges = np.cumsum([0, *(block.shape[-1] for block in blocks)]).tolist()
    rows = [
        padded(block, (0, 0), (edges[i], edges[-1] - edges[i + 1]))
        for i, block in enumerate(blocks)
    ]
    return joined(rows, -2)
