"""Steps that repeat: the period of the gaps, and the steps of the latest period.

A complete record has the period one. A *turn* counts the samples in the direction of a pass.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from eivjax.discrete.stages import Sizes
from eivjax.drivers.data import Segment
from eivjax.drivers.sequential.samples import blank_table
from eivjax.numerics import loops
from eivjax.numerics.backend import (
    entry,
    fori_loop,
    read,
    repeat_while,
    select,
    while_loop,
    write,
    xp,
)
from eivjax.numerics.literals import FALSE, ZERO
from eivjax.numerics.small import is_same_covariance

Start = TypeVar("Start")
Step = TypeVar("Step")
T = TypeVar("T")

_LONGEST = 128


class Pattern(NamedTuple):
    """The period of a segment's gaps, and whether all its samples are alike in stage and gaps."""

    period: Array
    is_uniform: Array


class Memory(NamedTuple, Generic[Start, Step]):
    """The latest steps as matrices. That of a turn lies in the row `turn % period`.

    Attributes:
        starts: The covariances from which each step began.
        turns: The turn at which each was stored.
        first, stop: The successive turns whose steps have been stored.
        until: The turn up to which every step must be stored, so that a period can complete.
    """

    starts: Start
    steps: Step
    turns: Array
    first: Array
    stop: Array
    until: Array


class Checkpoint(NamedTuple):
    """A covariance, and how many turns ago it held."""

    cov: Array
    age: Array


def longest(length: int, sizes: Sizes) -> int:
    """The longest period that is looked for. Its steps take little room beside a segment."""
    return max(min(_LONGEST, length // 8, 2**16 // (sizes.n + sizes.stacked) ** 2), 1)


def pattern_of(segment: Segment, sizes: Sizes) -> Pattern:
    """The period is the shortest that fits the gaps of the first samples; one if none does."""
    most = longest(len(segment.seen), sizes)

    def shortest() -> Array:
        def is_open(period: Array, _: Array, fitting: Array) -> Array:
            return (period <= most) & (fitting < 2 * most)

        def compare(period: Array, at: Array, fitting: Array) -> tuple[Array, Array, Array]:
            """A sample that refutes one period is likely to refute the next, so it stays."""
            fits = xp.all(entry(segment.seen, at) == entry(segment.seen, at + period))
            return select(
                fits, (period, (at + 1) % (2 * most), fitting + 1), (period + 1, at, ZERO)
            )

        period, _, _ = repeat_while(is_open, compare, ZERO + 1, ZERO, ZERO)
        return xp.where(period <= most, period, 1)

    if most == 1:
        return Pattern(ZERO + 1, FALSE)
    flat, width = segment.seen.reshape(-1), segment.seen.shape[1]
    is_uniform = xp.all(flat[width:] == flat[:-width]) & (segment.stage[0] == segment.stage[-1])
    return Pattern(loops.kernel(shortest), is_uniform)


def repeat(
    advance: Callable[[Array, T], T],
    goes_on: Callable[[T], Array],
    turn: Callable[[T], Array],
    state: T,
    pattern: Pattern,
    remaining: Array,
) -> T:
    """Take one stored step, and then up to `remaining` more. `advance` gets the row of each.

    In a uniform segment a second loop takes those, with nothing to look up. It is twice as fast.
    """
    first = turn(state)

    def is_due(state: T) -> Array:
        count = turn(state) - first
        return (count == 0) | ~pattern.is_uniform & (count <= remaining) & goes_on(state)

    state = while_loop(is_due, lambda state: advance(turn(state) % pattern.period, state), state)
    count = xp.where(pattern.is_uniform, remaining, ZERO)
    return fori_loop(ZERO, count, lambda _, state: advance(ZERO, state), state)


def repeats(segment: Segment, at: Array, period: Array) -> Array:
    """Whether this sample has the stage and the gaps of one period earlier."""
    at = xp.minimum(at, len(segment.seen) - 1)
    earlier = xp.maximum(at, period) - period
    same = xp.all(entry(segment.seen, at) == entry(segment.seen, earlier))
    if len(segment.stages.rows) > 1:
        same &= entry(segment.stage, at) == entry(segment.stage, earlier)
    return same


def blank_memory(start: Start, step: Step, length: int, sizes: Sizes) -> Memory[Start, Step]:
    """Room for steps like this one."""
    starts, steps, turns = blank_table((start, step, ZERO), longest(length, sizes))
    return Memory(starts, steps, turns, ZERO, ZERO, ZERO)


def emptied(memory: Memory[Start, Step]) -> Memory[Start, Step]:
    """The same room, with no step that counts."""
    return memory._replace(first=ZERO, stop=ZERO, until=ZERO)


def stored(
    memory: Memory[Start, Step], start: Start, step: Step, turn: Array, period: Array, renews: Array
) -> tuple[Memory[Start, Step], Start, Array]:
    """Store a step. If it `renews`, those of a whole further period will be stored too.

    Also returns the start of the step one period before the next, and whether that is stored.
    """
    tables = memory.starts, memory.steps, memory.turns
    starts, steps, turns = write(tables, (start, step, turn), turn % period)
    first = xp.where(turn == memory.stop, memory.first, turn)
    until = xp.where(renews | (turn >= memory.until), turn + period, memory.until)
    oldest = read(starts, (turn + 1) % period)
    return Memory(starts, steps, turns, first, turn + 1, until), oldest, turn + 1 >= first + period


def checked(
    checkpoint: Checkpoint, cov: Array, following: Array, period: Array
) -> tuple[Checkpoint, Array]:
    """Whether a step from `cov` to `following` ends a period in which nothing changed."""
    earlier = select(checkpoint.age == 0, cov, checkpoint.cov)
    ends = checkpoint.age + 1 == period
    is_settled = ends & is_same_covariance(following, earlier, settled_share(cov))
    return Checkpoint(earlier, xp.where(ends, 0, checkpoint.age + 1)), is_settled


def settled_share(like: object) -> float:
    """A change that is only rounding: 143 times the precision in float64, and 5 in float32."""
    info = np.finfo(jax.tree.leaves(like)[0].dtype)
    return float(info.eps) * 2 ** ((info.nmant - 9) / 6)
