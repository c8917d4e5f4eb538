"""What both passes need to read a sample, and to write its row."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from jax import Array

from eivjax.discrete import kalman
from eivjax.discrete.belief import Uncertainty
from eivjax.discrete.kalman import Equations
from eivjax.discrete.passes import Request
from eivjax.discrete.stages import Stages
from eivjax.drivers.data import Segment, repeated
from eivjax.numerics.backend import entry, on_host, read, write, xp
from eivjax.numerics.literals import ZERO
from eivjax.numerics.loops import fused
from eivjax.numerics.small import LIBRARY_SIZE, padded, product

T = TypeVar("T")
U = TypeVar("U")

_VECTOR = 4  # A product is vectorised only over whole multiples of so many columns.


def has_few_records(segment: Segment, request: Request) -> bool:
    """Whether the means are too few for a library's matrix product to pay."""
    sizes = request.sizes
    matrix = (3 * sizes.n + sizes.r + sizes.m) * (2 * sizes.n + sizes.stacked)
    records = segment.measured.shape[2]
    return records == 1 or records * matrix < 2 * LIBRARY_SIZE


def as_kernel(function: Callable[[T], U], state: T) -> U:
    """`function(state)`. Several kernels compile much sooner than one that holds them all."""
    return function(state) if on_host() else fused(function, state)


def stage_at(segment: Segment, at: Array) -> Stages:
    """The stage of a sample."""
    return read(segment.stages, ZERO if len(segment.stages.rows) == 1 else entry(segment.stage, at))


def models(
    segment: Segment, uncertainty: Uncertainty, request: Request
) -> Callable[[Array], Equations]:
    """The equations of each sample on these coordinates. Constant ones are worked out once."""

    def at_sample(at: Array) -> Equations:
        basis = uncertainty.basis, uncertainty.inverse
        return kalman.equations(stage_at(segment, at), request.sizes, basis)

    if len(segment.stages.rows) > 1:
        return at_sample
    constant = at_sample(ZERO)
    return lambda _: constant


def blank_table(row: T, length: int) -> T:
    """Room for such rows. It has a spare one, since a kernel must not overwrite a whole table."""
    return repeated(row, length + 1, xp.zeros_like)


def with_row(rows: Array, parts: list[Array], at: Array) -> Array:
    """Write one sample of `(L, width, K)` from blocks of its rows. Spare ones are left out."""
    return write(rows, xp.concatenate(parts)[: rows.shape[1]], at)


def with_copy(rows: Array, source: Array, at: Array) -> Array:
    """Write one sample again at another."""
    return write(rows, entry(rows, source), at)


def is_unchanged(before: Array, after: Array) -> Array:
    """Where a recursion has come to rest, but for its last bit."""
    return xp.abs(after - before) <= np.finfo(before.dtype).eps * xp.abs(before)


def widened(matrix: Array) -> Array:
    """A step's matrix with spare columns, as it is stored."""
    return padded(matrix, 0, -matrix.shape[1] % _VECTOR)


def applied(matrix: Array, *parts: Array, by_library: bool = False) -> Array:
    """`matrix.T @ concatenate(parts)`. Joining a few numbers keeps them from being vectorised."""
    if by_library or on_host():
        return matrix.T @ xp.concatenate(parts)
    if parts[0].shape[1] * matrix.size >= LIBRARY_SIZE:
        return product(xp.concatenate(parts).T, matrix).T
    ends = np.cumsum([len(part) for part in parts])
    pairs = zip(parts, ends, strict=True)
    terms = [product(part.T, matrix[end - len(part) : end]) for part, end in pairs]
    return sum(terms[1:], terms[0]).T


def no_gain(request: Request, like: Array) -> kalman.Gain:
    """Zeros, to start a loop with."""
    n, m = request.sizes.n, request.sizes.m
    return kalman.Gain(xp.zeros((m, m), like.dtype), xp.zeros((n, m), like.dtype))
