"""The linear estimators as this package calls them, and what its loops over samples share."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from eivjax.continuous.clock import Timeline
from eivjax.estimation.program import Options, Problem, estimate_records, starting_state
from eivjax.model.results import Estimate, FilterState
from eivjax.numerics.batching import batched_like, with_vmap_rule
from eivjax.numerics.internals import eval_jaxpr
from eivjax.numerics.loops import fused

Carry = TypeVar("Carry")


class LinearForm(NamedTuple):
    """How to begin, to filter a call that resumes, and to smooth. None takes a noise with terms."""

    start: Callable[[Problem, Options], FilterState]
    run: Callable[[Problem, Options], Estimate]
    smooth: Callable[[Problem, Options], Estimate] = estimate_records
    is_trial: bool = False  # whether it is short, and leaves every hard case to another


ORDINARY = LinearForm(starting_state, estimate_records)


def lean_scan(
    step: Callable[[Carry, tuple], tuple[Carry, tuple]],
    first: Carry,
    rows: tuple,
    reverse: bool = False,
) -> tuple[Carry, tuple]:
    """`lax.scan` of a step whose intermediate values a gradient computes again."""
    return jax.lax.scan(jax.checkpoint(step, prevent_cse=False), first, rows, reverse=reverse)


def as_kernel(compute: Callable[[], Carry]) -> Carry:
    """`compute()` as one kernel on a CPU. Under `vmap` and for derivatives it is ordinary code.

    `loops.kernel` would take the records in turn, which is slow if `f` or `h` rules out a kernel.
    """
    traced, shapes = jax.make_jaxpr(compute, return_shape=True)()
    plain = functools.partial(eval_jaxpr, traced.jaxpr)
    marked = jax.custom_jvp(
        with_vmap_rule(
            lambda values: fused(lambda _: plain(values), None),
            lambda axes, values: jax.vmap(plain, axes)(values),
        )
    )
    marked.defjvp(functools.partial(jax.jvp, lambda values: batched_like(values, plain(values))))
    return jax.tree.unflatten(jax.tree.structure(shapes), marked(list(traced.consts)))


def intervals(timeline: Timeline, length: int) -> Array:
    """The time from the sample before to each sample of one record; NaN if the stamps are bad."""
    steps = jnp.asarray(timeline.steps)[np.minimum(np.arange(length), len(timeline.steps) - 1)]
    return jnp.where(timeline.valid, steps, np.nan)


def nearest_turn(reading: Array, target: Array | np.ndarray, periods: np.ndarray) -> Array:
    """Each reading plus the whole number of periods that brings it closest to its target."""
    if not periods.any():
        return reading
    periods = periods.astype(reading.dtype)
    turns = jnp.round((target - reading) / np.where(periods > 0, periods, 1))
    return reading + jnp.where(jnp.isfinite(turns), turns, 0) * periods
