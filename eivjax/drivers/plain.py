"""A *plain* call, which no transformation surrounds: in NumPy, until compiling pays.

Compiling takes seconds, and NumPy answers a short call in milliseconds. So each kind of call runs
in NumPy until it has used about as much time as its compilation would, and is compiled then. The
compiled program has room to spare, so that it serves calls of similar sizes too.
"""

import collections
import functools
import time
from collections.abc import Callable, Hashable
from typing import TypeVar

import jax
import numpy as np
from jax import Array

from eivjax.discrete.passes import Known, Passes, Request
from eivjax.drivers import groups
from eivjax.drivers.data import Records
from eivjax.numerics.backend import OutOfTimeError, Platform, require_time, running_on, time_limit
from eivjax.numerics.compilation import tuned_jit
from eivjax.numerics.literals import literal

T = TypeVar("T")

COMPILATION_SECONDS = 6.0  # for a model of up to six states
_MOST_NUMBERS = 30_000_000  # NumPy could not compute more means than this in that time.

seconds_in_numpy: collections.Counter[Hashable] = collections.Counter()


def in_numpy_until_it_pays(
    kind: Hashable, states: int, in_numpy: Callable[[], T], compiled: Callable[[], T]
) -> T:
    """The result of either function. `kind` tells apart the programs that would be compiled."""
    left = COMPILATION_SECONDS * max(states / 6, 1) - seconds_in_numpy[kind]
    began = time.monotonic()
    if left > 0:
        try:
            with time_limit(left):
                return in_numpy()
        except OutOfTimeError:
            require_time()  # An enclosing call may be the one that is out of time.
        finally:
            seconds_in_numpy[kind] += time.monotonic() - began  # type: ignore[assignment]
    return compiled()


def is_long(records: int, samples: int, states: int) -> bool:
    """Whether one call alone repays its compilation."""
    return records * samples * (3 * states + 8) > _MOST_NUMBERS


def run(records: Records, request: Request, method: str) -> Passes:
    """The results of every record, in NumPy."""
    count, samples, _ = records.y.shape
    together = bool(groups.form_one_group(records, request))
    room = _rounded_up(count), _rounded_up(samples, coarsely=count <= 8)
    is_idle = not (
        records.belief.constants.waiting.any() or records.belief.constants.regressors.any()
    )
    request = request._replace(known=Known(has_prior=is_idle))
    shared = tuple(len(a) == 1 for a in jax.tree.leaves(records))
    kind = (
        request,
        method,
        together,
        room,
        shared,
        records.y.dtype,
        min(records.stages.rows.shape[1], 3),
    )

    def in_numpy() -> Passes:
        return groups.run_grouped(records, request, method, "host", together)

    def compiled() -> Passes:
        platform = "cpu" if default_platform() == "cpu" else "accelerator"
        results = _program(_with_room(records, *room), request, method, together, platform)
        return _cut(jax.tree.map(lambda a: np.asarray(a)[:count], results), records)

    if is_long(count, samples, request.sizes.n):
        return compiled()
    return in_numpy_until_it_pays(kind, request.sizes.n, in_numpy, compiled)


@tuned_jit("request", "method", "together", "platform", is_small=lambda *_: False)
def _program(
    records: Records, request: Request, method: str, together: bool, platform: Platform
) -> Passes:
    with running_on(platform):
        return groups.run_grouped(records, request, method, platform, together)


def default_platform() -> str:
    """That of the device on which JAX puts new arrays."""
    device = jax.config.jax_default_device or jax.default_backend()  # type: ignore[attr-defined]
    return getattr(device, "platform", device)


def _rounded_up(size: int, coarsely: bool = False) -> int:
    """To one of four sizes in each octave; or for a few short records, to a power of four."""
    if coarsely and size <= 4096:
        return next(room for room in (256, 1024, 4096) if size <= room)
    step = 1 << max(size.bit_length() - 3, 0)
    return -(-size // step) * step


def _with_room(records: Records, count: int, samples: int) -> Records:
    """The last record and the last sample are repeated, and `length` still says what counts."""

    def extended(axis: int, size: int, array: Array) -> Array:
        widths = [(0, size - array.shape[axis] if i == axis else 0) for i in range(array.ndim)]
        return literal(np.pad(array, widths, "edge")) if size > array.shape[axis] else array

    longer = functools.partial(extended, 1, samples)
    stages = jax.tree.map(lambda a: longer(a) if a.shape[1] > 2 else a, records.stages)
    records = records._replace(stages=stages, u=longer(records.u), y=longer(records.y))
    return jax.tree.map(lambda a: extended(0, count, a) if len(a) > 1 else a, records)


def _cut(results: Passes, records: Records) -> Passes:
    """Without the added samples."""
    samples, stages = records.y.shape[1], records.stages.rows.shape[1]

    def cut(tree: T, rows: int = samples) -> T:
        return jax.tree.map(lambda a: a[:, :rows], tree)

    of_cost, of_norm = (
        slopes and slopes._replace(stages=cut(slopes.stages, stages), data=cut(slopes.data))
        for slopes in (results.of_cost, results.of_norm)
    )
    means, covs, innovations = cut((results.means, results.covs, results.innovations))
    return results._replace(
        means=means, covs=covs, innovations=innovations, of_cost=of_cost, of_norm=of_norm
    )
