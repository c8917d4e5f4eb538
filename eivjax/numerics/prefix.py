"""Scans whose depth is logarithmic in their length.

`lax.associative_scan` compiles its operator twice for every level. These loop over the levels
instead, so that the time to compile does not grow with the length.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from eivjax.numerics.backend import select

T = TypeVar("T")

GROUP = 16  # Entries taken in turn, which cuts the work of the levels above by as much.


def prefix_scan(combine: Callable[[T, T], T], entries: T, *, reverse: bool = False) -> T:
    """Each entry combined with all that precede it; `combine(earlier, later)` is associative."""
    if reverse:
        return flipped(prefix_scan(combine, flipped(entries)))
    length = len(jax.tree.leaves(entries)[0])
    if length <= GROUP:
        return doubling_scan(combine, entries)

    def within(group: T) -> T:
        first, rest = (jax.tree.map(lambda a, i=i: a[i], group) for i in (0, slice(1, None)))
        _, totals = lax.scan(lambda total, entry: (combine(total, entry),) * 2, first, rest)
        return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, totals)

    local = jax.vmap(within)(in_groups(entries))
    before = doubling_scan(combine, jax.tree.map(lambda a: a[:-1, -1], local))
    later = jax.vmap(jax.vmap(combine, (None, 0)))(before, jax.tree.map(lambda a: a[1:], local))
    return ungrouped(jax.tree.map(lambda a, b: jnp.concatenate([a[:1], b]), local, later), length)


def doubling_scan(combine: Callable[[T, T], T], entries: T) -> T:
    """The same by Hillis and Steele's method, which compiles `combine` once."""
    index = jnp.arange(len(jax.tree.leaves(entries)[0]))

    def level(totals: T, reach: Array) -> tuple[T, None]:
        earlier = jax.tree.map(lambda a: a[jnp.maximum(index - reach, 0)], totals)
        return jax.vmap(select)(index >= reach, jax.vmap(combine)(earlier, totals), totals), None

    return lax.scan(level, entries, 2 ** jnp.arange((len(index) - 1).bit_length()))[0]


def in_groups(rows: T) -> T:
    """Split the first axis into (groups, `GROUP`), repeating the last row to fill up."""

    def split(a: Array) -> Array:
        filler = jnp.broadcast_to(a[-1:], (-len(a) % GROUP, *a.shape[1:]))
        return jnp.concatenate([a, filler]).reshape(-(-len(a) // GROUP), GROUP, *a.shape[1:])

    return jax.tree.map(split, rows)


def ungrouped(groups: T, length: int) -> T:
    """The inverse of `in_groups`."""
    return jax.tree.map(lambda a: a.reshape(len(a) * GROUP, *a.shape[2:])[:length], groups)


def flipped(rows: T) -> T:
    """The first axis in reverse."""
    return jax.tree.map(lambda a: a[::-1], rows)
