"""A scan that computes each distinct step once.

Gains depend on the gaps alone, and forget their past. So they settle on a complete record, settle
into a cycle under a repeating pattern, and recover from each lone gap along the same path. All
three are a step that meets, to rounding, a state and a key that it has met before.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from eivjax.numerics.batching import zeros_like_result
from eivjax.numerics.literals import FALSE, ZERO
from eivjax.numerics.loops import fused
from eivjax.numerics.small import entry

T = TypeVar("T")


class Steps(NamedTuple):
    """A recursion, whose step takes a state and a key.

    Attributes:
        quick: Gives whether it holds, the next state and a result.
        careful: For where it may not: gives the next state, a result and some extras.
        measure: Gives a state's numbers, and the size of each.
    """

    quick: Callable[[Any, Array], tuple[Array, Any, Any]]
    careful: Callable[[Any, Array], tuple[Any, Any, Any]] | None
    measure: Callable[[Any], tuple[Array, Array]]


class Memo(NamedTuple):
    """One row for each distinct step. Row 0 holds only the first state.

    Attributes:
        before: The numbers of the state that the step met.
        states: The state that it left.
        visits: How many samples take it.
        path: The row of each sample.
        last: That of the last one.
    """

    keys: Array
    before: Array
    states: Any
    results: Any
    is_quick: Array
    extras: Any
    visits: Array
    path: Array
    last: Array


def empty(steps: Steps, state: Any, key: Array, rows: int, samples: int) -> Memo:
    """Room for so many distinct steps among so many samples."""

    def one_row() -> tuple:
        following, result, extras = (
            steps.careful(state, key) if steps.careful else (*steps.quick(state, key)[1:], None)
        )
        return key, steps.measure(state)[0], following, result, True, extras, ZERO

    tables = zeros_like_result(one_row, count=rows + 1)
    return Memo._make([*tables, jnp.zeros(samples, np.uint32), ZERO])


def read(table: T, row: Array) -> T:
    """One row of every leaf."""
    return jax.tree.map(lambda leaf: entry(leaf, row), table)


def write(table: T, values: T, row: Array) -> T:
    """The table with one row of every leaf replaced."""
    return jax.tree.map(lambda a, b: lax.dynamic_update_index_in_dim(a, b, row, 0), table, values)


class _Walk(NamedTuple):
    """How far a scan has come.

    Attributes:
        buckets: By hash, the latest row that met such a state and key.
        hints: For each row, the one that followed it last.
        row: The row of the next sample, once that is found.
        used: The first free row.
        misses: How many steps in succession were new.
        is_stuck: Whether `row` is waiting for the careful step.
    """

    buckets: Array
    hints: Array
    sample: Array
    row: Array
    used: Array
    misses: Array
    is_stuck: Array


def fill(
    memo: Memo, steps: Steps, state: Any, key_at: Callable[[Array], Array], count: Array
) -> tuple[Memo, Array]:
    """Scan `count` samples, or until the memo is full. Also return how many were done."""
    eps = jnp.finfo(memo.before.dtype).eps

    def key_of(sample: Array) -> Array:
        return key_at(jnp.minimum(sample, jnp.maximum(count, 1) - 1))

    def is_unfinished(carry: tuple[Memo, _Walk]) -> Array:
        walk = carry[1]
        return (walk.sample < count) & ((walk.row > 0) | (walk.used < len(memo.keys)))

    def follow(memo: Memo, walk: _Walk) -> tuple[Memo, _Walk]:
        """Take `row`, and then the hints for as long as their keys are right."""

        def goes_on(state: tuple) -> Array:
            sample, _, row, *_ = state
            return (sample < count) & (row > 0) & jnp.all(entry(memo.keys, row) == key_of(sample))

        def take(state: tuple) -> tuple:
            sample, _, row, visits, path = state
            visits = write(visits, entry(visits, row) + 1, row)
            return sample + 1, row, entry(hints, row), visits, write(path, row, sample)

        hints = write(walk.hints, walk.row, memo.last)
        start = walk.sample, memo.last, walk.row, memo.visits, memo.path
        sample, last, _, visits, path = lax.while_loop(goes_on, take, start)
        walk = walk._replace(hints=hints, sample=sample, row=ZERO)
        return memo._replace(visits=visits, path=path, last=last), walk

    def find(memo: Memo, walk: _Walk) -> tuple[Memo, _Walk]:
        """Look the next step up, or else take it into the first free row."""
        state, key = read(memo.states, memo.last), key_of(walk.sample)
        numbers, sizes = steps.measure(state)
        bucket = lax.rem(_hash(sizes, key), np.uint32(len(walk.buckets)))
        known = entry(walk.buckets, bucket)
        # The longer the state takes to repeat, the more of its way a small change leaves to go.
        tolerance = jnp.maximum(4 * eps**0.75 / walk.misses.astype(sizes.dtype), 2 * eps)
        is_known = jnp.all(jnp.abs(entry(memo.before, known) - numbers) <= tolerance * sizes)
        is_known &= (known > 0) & jnp.all(entry(memo.keys, known) == key)
        is_new = ~is_known & is_unfinished((memo, walk))

        def compute(carry: tuple) -> tuple:
            holds, following, result = steps.quick(state, key)
            return FALSE, write(carry[1], (key, numbers, following, result, holds), walk.used)

        # A loop that runs once or never updates the tables in place; a `cond` would copy them.
        _, tables = lax.while_loop(lambda carry: carry[0], compute, (is_new, memo[:5]))
        row = jnp.where(is_new, walk.used, jnp.where(is_known, known, 0))
        return Memo(*tables, *memo[5:]), walk._replace(
            buckets=write(walk.buckets, row, bucket),
            row=row,
            used=walk.used + is_new.astype(np.uint32),
            misses=jnp.where(is_new, walk.misses + 1, 1),
            is_stuck=is_new & ~entry(tables[4], row),
        )

    def run_quickly(carry: tuple[Memo, _Walk]) -> tuple[tuple[Memo, _Walk], tuple]:
        memo, walk = lax.while_loop(
            lambda carry: is_unfinished(carry) & ~carry[1].is_stuck,
            lambda carry: find(*follow(*carry)),
            carry,
        )
        return (memo, walk), (read(memo.states, memo.last), entry(memo.keys, walk.row))

    def step_carefully(given: tuple, carry: tuple[Memo, _Walk]) -> tuple[Memo, _Walk]:
        assert steps.careful
        memo, walk = carry
        tables = write((memo.states, memo.results, memo.extras), steps.careful(*given), walk.row)
        memo = memo._replace(states=tables[0], results=tables[1], extras=tables[2])
        return memo, walk._replace(is_stuck=FALSE)

    def restart(memo: Memo) -> tuple[Memo, _Walk]:
        blank = jnp.zeros_like(memo.visits)
        memo = memo._replace(states=write(memo.states, state, ZERO), visits=blank, last=ZERO)
        buckets = jnp.zeros(2 * len(blank) + 1, np.uint32)
        return memo, _Walk(buckets, blank, ZERO, ZERO, ZERO + 1, ZERO + 1, FALSE)

    # Two kernels compile much sooner than one that holds both steps.
    def advance(carry: tuple[Memo, _Walk]) -> tuple[Memo, _Walk]:
        carry, given = fused(run_quickly, carry)
        if steps.careful is None:
            return carry
        return fused(
            partial(lax.while_loop, lambda c: c[1].is_stuck, partial(step_carefully, given)), carry
        )

    memo, walk = lax.while_loop(is_unfinished, advance, fused(restart, memo))
    return memo, walk.sample


def _hash(sizes: Array, key: Array) -> Array:
    """From the leading bits, so that states which differ by rounding mostly share it."""
    leading = lax.bitcast_convert_type(sizes.astype(np.float32), np.uint32) >> 11
    words = jnp.concatenate([leading, key.astype(np.uint32)])
    weights = np.random.default_rng(0).integers(2**31, size=len(words), dtype=np.uint32)
    return jnp.sum(words * weights, dtype=np.uint32)
