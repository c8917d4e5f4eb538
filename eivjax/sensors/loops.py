"""Loops over the samples of a call, for the search for outliers and for the robust filter."""

import functools
from collections.abc import Callable, Hashable
from types import ModuleType
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from eivjax.estimation.program import Problem
from eivjax.model.systems import DifferenceEquation
from eivjax.numerics.backend import running_on
from eivjax.numerics.compilation import frugal_jit, is_plain_call
from eivjax.sensors import arrays
from eivjax.sensors.arrays import Numbers, array_module

Carry = TypeVar("Carry")
Samples = TypeVar("Samples")
Shared = TypeVar("Shared")
Output = TypeVar("Output")
Tree = TypeVar("Tree")
Static = TypeVar("Static", bound=Hashable)
Step: TypeAlias = Callable[[Static, Shared, Carry, Samples], tuple[Carry, Output]]

LONGEST_UNCOMPILED = 5000  # samples; the time of a longer loop in Python would pay for compiling
_CHUNK = 256


def back_end(*trees: object) -> ModuleType:
    """NumPy in a plain call on one device, and otherwise `jax.numpy`."""
    return array_module(trees) if is_plain_call(trees) else jnp


def scan(
    step: Step[Static, Shared, Carry, Samples, Output],
    static: Static,
    shared: Shared,
    carry: Carry,
    samples: Samples,
    length: int,
    xp: ModuleType,
) -> tuple[Carry, Output]:
    """A compiled loop over the first axis of `samples`, whose last entries repeat as needed.

    A plain call goes in chunks of one length, so that one program serves records of any length.
    """
    size, outputs = _CHUNK if xp is np else length, []
    for start in range(0, length, size):
        time = start + np.arange(size)
        chunk = jax.tree.map(functools.partial(entries, time=time), samples)
        carry, output = _scan(
            step, static, shared, carry, chunk, time < length if xp is np else None, size
        )
        outputs.append(output)
    carry = jax.tree.map(xp.asarray, carry)
    return carry, jax.tree.map(lambda *parts: xp.concatenate(parts)[:length], *outputs)


def entries(leaf: Numbers, time: np.ndarray) -> Numbers:
    """These entries along the first axis. A single entry stands for all, and is not copied."""
    return leaf if len(leaf) == 1 else leaf[np.minimum(time, len(leaf) - 1)]


@frugal_jit("step", "static", "length", is_small=lambda *_: False)
def _scan(
    step: Step[Static, Shared, Carry, Samples, Output],
    static: Static,
    shared: Shared,
    carry: Carry,
    samples: Samples,
    live: Numbers | None,
    length: int,
) -> tuple[Carry, Output]:
    def body(carry: Carry, k: Numbers) -> tuple[Carry, Output]:
        sample = jax.tree.map(lambda leaf: leaf[0 if len(leaf) == 1 else k], samples)
        moved, output = step(static, shared, carry, sample)
        moved = jax.tree.map(lambda new, old: new.astype(old.dtype), moved, carry)
        if live is not None:
            moved = jax.tree.map(functools.partial(jnp.where, live[k]), moved, carry)
        return moved, output

    return jax.lax.scan(body, carry, np.arange(length, dtype=np.int32))


def in_state_space(problem: Problem) -> Problem:
    """The same call with a system in which every matrix with three axes varies in time."""
    if isinstance(problem.system, DifferenceEquation):
        return problem._replace(system=problem.system.to_state_space())
    return problem


def with_one_batch_axis(problem: Problem, xp: ModuleType) -> Problem:
    """The same call with exactly one axis of records."""
    with running_on("host" if xp is np else "cpu"):
        return arrays.with_one_batch_axis(problem)


with_batch = arrays.with_batch
