"""What the two passes share."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from eivjax.discrete import kalman
from eivjax.discrete.belief import Belief, Uncertainty
from eivjax.discrete.kalman import Equations
from eivjax.discrete.passes import Request
from eivjax.discrete.stages import Stages
from eivjax.drivers.data import Segment
from eivjax.numerics.backend import entry, fori_loop, on_host, read, with_window, write, xp
from eivjax.numerics.literals import ZERO
from eivjax.numerics.loops import fused
from eivjax.numerics.small import LIBRARY_SIZE, product

T = TypeVar("T")


class Run(NamedTuple):
    """What the backward pass needs of a run. It is kept in the row of the run's last sample."""

    before: Uncertainty
    first: Array
    is_textbook: Array


def has_few_records(segment: Segment, request: Request) -> bool:
    """Whether the means are too few for a library's matrix product to pay."""
    sizes = request.sizes
    matrix = (3 * sizes.n + sizes.r + sizes.m) * (2 * sizes.n + sizes.stacked)
    return len(segment.measured) == 1 or len(segment.measured) * matrix < 2 * LIBRARY_SIZE


def kernels(segment: Segment, request: Request) -> tuple[Callable, Callable]:
    """How to run a loop over samples, and how to run one step's gains. One of them is a kernel."""

    def plainly(function: Callable[[T], object], state: T) -> object:
        return function(state)

    if on_host():
        return plainly, plainly
    return (fused, plainly) if has_few_records(segment, request) else (plainly, fused)


def entry_sample(segment: Segment, belief: Belief) -> Array:
    """The sample before which the constants enter; the length if they do not."""
    samples = np.arange(len(segment.seen), dtype=np.uint32)
    return xp.min(xp.where(segment.is_due & belief.constants.waiting, samples, segment.length))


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


def settled_share(dtype: np.dtype) -> float:
    """A change that is only rounding: 143 times the precision in float64, and 5 in float32."""
    info = np.finfo(dtype)
    return float(info.eps) * 2 ** ((info.nmant - 9) / 6)


def with_row(rows: Array, parts: list[Array], at: Array) -> Array:
    """Write one sample of `(K, L, width)` from blocks of columns `(K, ...)`."""
    return with_window(rows, xp.concatenate(parts, axis=1)[:, None, : rows.shape[2]], at, axis=1)


def filled(table: T, row: T, first: Array, stop: Array) -> T:
    """The table with this row in each of those places."""
    return fori_loop(first, stop, lambda at, table: write(table, row, at), table)


def if_so(flag: Array | bool, change: Callable[[T], T], state: T) -> T:
    """A loop that runs once or never updates large arrays in place, where a `cond` copies them."""
    if not isinstance(flag, jax.core.Tracer):
        return change(state) if flag else state
    return fori_loop(ZERO, flag.astype(np.uint32), lambda _, state: change(state), state)


def applied(matrix: Array, *parts: Array) -> Array:
    """`concatenate(parts, 1) @ matrix`. Joining a few numbers keeps them from being vectorised."""
    if on_host() or len(parts[0]) * matrix.size >= LIBRARY_SIZE:
        return product(xp.concatenate(parts, axis=1), matrix)
    ends = np.cumsum([part.shape[1] for part in parts])
    terms = [
        product(part, matrix[end - part.shape[1] : end])
        for part, end in zip(parts, ends, strict=True)
    ]
    return sum(terms[1:], terms[0])


def no_gain(request: Request, like: Array) -> kalman.Gain:
    """Zeros, to start a loop with."""
    n, m = request.sizes.n, request.sizes.m
    return kalman.Gain(xp.zeros((m, m), like.dtype), xp.zeros((n, m), like.dtype))
