"""The start of every chunk of a segment, by `composition.py`, and the check of the joins."""

from typing import TypeVar

import jax
import numpy as np
from jax import Array

from eivjax.discrete import composition
from eivjax.discrete.composition import Backwards, Means, Stretch
from eivjax.drivers.lanes.layout import Samples, along
from eivjax.drivers.lanes.recursions import advance_all
from eivjax.numerics.backend import select, xp
from eivjax.numerics.lanes import identity, prefixes, times, transposed
from eivjax.numerics.small import deviations, diagonal

T = TypeVar("T")


def chunk_starts(
    samples: Samples, start: tuple[Array, Means], reference: Array
) -> tuple[tuple[Array, Means], Backwards, Array]:
    """Filter every chunk from the reference covariance, and compose the results.

    The last result is what each chunk's measurements alone add to the mean.
    """
    P, x = start
    lanes = samples.real.shape[1:]

    def everywhere(matrix: Array) -> Array:
        return xp.broadcast_to(matrix, matrix.shape[:2] + lanes)

    def advance(given: Stretch, sample: Samples) -> tuple[Stretch, None]:
        sample = sample._replace(measured=(sample.measured[0], None))
        (C, (b, A)), tape = advance_all((given.C, (*given.b, given.A)), sample)
        innovation, slope = tape.innovations
        eta = given.eta[0] - times(transposed(slope), innovation)
        following = Stretch(A, (b,), C, (eta,), given.J + times(transposed(slope), slope))
        return select(sample.real, following, given), None

    nothing, *blank = (everywhere(xp.zeros_like(a)) for a in (P, *x))
    empty = Stretch(
        nothing + identity(len(P), P), (blank[0],), nothing + reference, (blank[0],), nothing
    )
    chunks, _ = along(advance, empty, samples)
    chunks = chunks._replace(
        b=(*chunks.b, *blank[1:]), C=chunks.C - reference, eta=(*chunks.eta, *blank[1:])
    )
    before = Stretch(nothing, x, P - reference, tuple(blank), nothing)
    totals = prefixes(composition.compose, _shifted(before, chunks))
    starts = _shifted(
        (P, x), (totals.C[..., 1:, :] + reference, _later_chunks(totals.b)), drop=False
    )
    return starts, composition.backwards(chunks, totals.b, totals.C), chunks.b[0]


def _later_chunks(tree: T) -> T:
    return jax.tree.map(lambda a: a[..., 1:, :], tree)


def _shifted(first: T, chunks: T, drop: bool = True) -> T:
    """One more entry before the chunks, and by default without their last."""

    def join(a: Array, b: Array) -> Array:
        a = xp.broadcast_to(a[..., :1, :], (*b.shape[:-2], 1, b.shape[-1]))
        return xp.concatenate([a, b[..., :-1, :] if drop else b], axis=-2)

    return jax.tree.map(join, first, chunks)


def joins_agree(starts: tuple[Array, Means], ends: tuple[Array, Means], driven: Array) -> Array:
    """Whether each chunk ends where the next one began, which was computed by other means."""
    (P, (x, *_)) = _later_chunks(starts)
    (end_P, (end_x, *_)) = jax.tree.map(lambda a: a[..., :-1, :], ends)
    tolerance = float(np.finfo(P.dtype).eps) ** 0.65
    size = xp.sqrt(xp.abs(diagonal(P)))[:, None] + xp.max(
        xp.abs(x) + xp.abs(driven[..., 1:, :]), axis=2, keepdims=True
    )
    agree = xp.all(xp.abs(end_P - P) <= tolerance * deviations(P, P), axis=(0, 1, 2))
    return agree & xp.all(xp.abs(end_x - x) <= tolerance * size, axis=(0, 1, 2))
