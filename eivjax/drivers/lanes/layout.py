"""A segment in lanes, whose three axes are the samples of a chunk, the chunks, and the groups."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from eivjax.discrete import kalman
from eivjax.discrete.kalman import Equations
from eivjax.discrete.passes import Request
from eivjax.drivers.data import Segment
from eivjax.numerics.backend import PyTree, scan, xp
from eivjax.numerics.lanes import to_lanes

T = TypeVar("T")


class Samples(NamedTuple):
    """A segment in lanes. `measured` has one entry for each block of means."""

    model: Equations
    seen: Array
    measured: tuple[Array | None, ...]
    real: Array


def samples_of(
    segment: Segment, request: Request, basis: tuple[Array, Array] | None, chunks: int, blocks: int
) -> Samples:
    """The segment, with its equations on the coordinates of this basis."""

    def cut(array: Array) -> Array:
        """From `(G, L, ...)`."""
        array = array.reshape(len(array), chunks, array.shape[1] // chunks, *array.shape[2:])
        return array.transpose(*range(3, array.ndim), 2, 1, 0)

    if segment.stages.rows.shape[1] == 1:
        stages = jax.tree.map(lambda a: with_lanes(a[:, 0], 3), segment.stages)
    else:
        stages = jax.tree.map(lambda a: cut(a[:, segment.stage[0]]), segment.stages)
    real = xp.arange(segment.seen.shape[1], dtype=np.uint32) < segment.length[:, None]
    measured = cut(segment.measured), None
    model = kalman.equations(stages, request.sizes, basis)
    return Samples(model, cut(segment.seen), measured[:blocks], cut(real))


def with_lanes(tree: T, axes: int) -> T:
    """Leaves that lead with the groups, as ones with so many lane axes."""
    return jax.tree.map(
        lambda a: a.reshape(*a.shape[:-1], *[1] * (axes - 1), a.shape[-1]), to_lanes(tree)
    )


def without_time(tree: T) -> T:
    """Without the axis of the samples, which has length one."""
    return jax.tree.map(lambda a: a[..., 0, :, :], tree)


def along(
    step: Callable[[T, PyTree], tuple[T, PyTree]], start: T, samples: PyTree, reverse: bool = False
) -> tuple[T, PyTree]:
    """Scan the samples of all chunks. Leaves that are the same at every sample stay outside."""
    leaves, structure = jax.tree.flatten(samples)
    length = max(leaf.shape[-3] for leaf in leaves)
    fixed = [None if leaf.shape[-3] == length else without_time(leaf) for leaf in leaves]
    varying = [xp.moveaxis(leaf, -3, 0) if leaf.shape[-3] == length else None for leaf in leaves]

    def one_sample(carry: T, varying: list[Array | None]) -> tuple[T, PyTree]:
        return step(
            carry,
            jax.tree.unflatten(
                structure, [b if a is None else a for a, b in zip(varying, fixed, strict=True)]
            ),
        )

    end, rows = scan(one_sample, start, varying, reverse=reverse)
    return end, jax.tree.map(lambda a: xp.moveaxis(a, 0, -3), rows)


def by_sample(matrices: T, real: Array) -> T:
    """`(G, L, rows, columns)` from matrices in lanes."""
    length, chunks, groups = real.shape

    def one(matrix: Array) -> Array:
        matrix = xp.broadcast_to(matrix, matrix.shape[:2] + real.shape).transpose(4, 3, 2, 0, 1)
        return matrix.reshape(groups, length * chunks, *matrix.shape[3:])

    return jax.tree.map(one, matrices)
