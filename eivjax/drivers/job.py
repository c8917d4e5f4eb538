"""What all segments of a call share, the cutting of one segment, and its trial in the lanes."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from eivjax.discrete import composition, diffuse, kalman
from eivjax.discrete.belief import Belief
from eivjax.discrete.diffuse import Entry, Reference
from eivjax.discrete.gramians import FEW_STATES, Gramians
from eivjax.discrete.kalman import Bounds
from eivjax.discrete.passes import Request
from eivjax.discrete.stages import Sizes, Stages
from eivjax.drivers.data import Records, Segment, in_turn, side_by_side
from eivjax.drivers.schedule import Schedule
from eivjax.numerics import loops
from eivjax.numerics.backend import (
    PyTree,
    cond,
    recomputed,
    scan,
    shortcut,
    stop_gradient,
    window,
    xp,
)
from eivjax.numerics.lanes import to_lanes
from eivjax.numerics.literals import FALSE, TRUE
from eivjax.numerics.small import diagonal, padded

T = TypeVar("T")

LOOKAHEAD = 3  # Regressors may begin so many samples before the first output, and lose nothing.


class Job(NamedTuple):
    """Groups of records, and what all their segments share."""

    records: Records
    request: Request
    schedule: Schedule
    reference: Reference
    bounds: Bounds


class Start(NamedTuple):
    """What the forward pass leaves of a segment.

    Attributes:
        span: Its first sample, and the one after its last.
        moved: How much of the constants had gone into the coordinates of `belief`.
        tape: The whole pass, if the driver has kept it.
    """

    span: tuple[Array, Array]
    belief: Belief
    moved: Array
    tape: object


def prepare(records: Records, request: Request, schedule: Schedule, reach: int = 0) -> Job:
    """Fill short records up to `reach` samples, and work out what depends only on the model."""
    reference = _reference(records, request, schedule)
    bounds = _bounds(records, request, schedule, reference)
    if (spare := reach - records.y.shape[2]) > 0:
        u, y = (padded(signal, 0, 0, spare) for signal in (records.u, records.y))
        records = records._replace(u=u, y=y)
    return Job(records, request, schedule, reference, bounds)


def _reference(records: Records, request: Request, schedule: Schedule) -> Reference:
    """That of each group's model, or zeros if no step of this call will read it.

    A live step would otherwise spend most of its time here.
    """
    sizes, samples = request.sizes, records.y.shape[2]
    stages = stop_gradient(records.stages)
    is_large = sizes.n > FEW_STATES

    def computed() -> Reference:
        lacks_inputs = xp.isnan(records.u).any() if is_large else FALSE
        of_model = partial(
            diffuse.reference, sizes=sizes, samples=samples, lacks_inputs=lacks_inputs
        )
        return loops.kernel(lambda: side_by_side(of_model, stages))

    def zeros(*shape: int) -> Array:
        return xp.zeros((max(map(len, stages)), *shape), records.y.dtype)

    def blank() -> Reference:
        matrix, vector = zeros(sizes.n, sizes.n), zeros(sizes.n)
        scales = Gramians(matrix, zeros(sizes.m), vector, vector, vector > 0, vector > 0)
        return Reference(matrix, zeros() > 0, vector > 0, scales)

    if schedule.chunks > 1 or request.smooths or is_large and samples > 2:
        return computed()
    is_unused = ~records.belief.constants.waiting.any() if request.may_have_constants else TRUE
    if is_large:
        is_unused &= ~records.belief.uncertainty.unknown.any() & ~xp.isnan(records.u).any()
    return shortcut(is_unused, blank, computed)


def _bounds(records: Records, request: Request, schedule: Schedule, reference: Reference) -> Bounds:
    """The limits against which `kalman.keeps_digits` checks each textbook step."""
    sizes, samples = request.sizes, records.y.shape[2]
    information = ceiling = None
    if request.smooths:  # The smoother cannot go back over a textbook step that has run away.
        variances = diagonal(to_lanes(reference.cov)).T
        most = variances / np.finfo(variances.dtype).eps ** 0.4
        ceiling = xp.where(reference.may_grow, most, np.inf)
    # This bound lets more steps pass. The sequential driver does without it on a small model,
    # because one elimination there finds a basis in which the next steps pass anyway.
    if samples > 2 and (schedule.chunks or sizes.n > 6):
        stages = stop_gradient(records.stages)
        information = loops.kernel(lambda: _most_information(stages, sizes, samples))
    return Bounds(information, ceiling)


def _most_information(stages: Stages, sizes: Sizes, samples: int) -> Array:
    """`Bounds.information`. A model that varies in time is judged by a few of its stages."""
    count = stages.rows.shape[1]
    chosen = np.unique(np.linspace(min(count - 1, 1), count - 1, 5).astype(int))
    lanes = jax.tree.map(
        lambda a: xp.stack([a[:, i] for i in chosen]).transpose(2, 3, 0, 1), stages
    )
    return composition.most_information(kalman.equations(lanes, sizes), samples).max(axis=1).T


def segment_of(job: Job, span: tuple[Array, Array], belief: Belief, ahead: int = 0) -> Segment:
    """The samples of a span, and so many more."""
    first, stop = span
    records = job.records
    sizes = job.request.sizes
    length = job.schedule.length + ahead
    signals = [window(a, first, length, 2).transpose(0, 2, 3, 1) for a in (records.u, records.y)]
    measured = xp.concatenate(signals, axis=2)
    # The first record shows the gaps of its group. On several devices that slice would move data,
    # so there all records are read. Under a derivative an infinity must become zero too, or it
    # would spoil the gradient that its record shares with the others.
    if job.schedule.is_sequential:
        seen = ~xp.isnan(measured[..., 0])
        measured = xp.where(xp.isnan(measured), 0, measured)
    else:
        seen = ~xp.isnan(measured).all(axis=3)
        measured = xp.where(xp.isfinite(measured), measured, 0)
    times_of = first + np.arange(length, dtype=np.uint32)
    end = xp.minimum(records.length - np.uint32(job.request.lag), stop) + np.uint32(ahead)
    count = xp.maximum(end, first) - first
    real = times_of < first + count[:, None]

    def due() -> Array:
        """More outputs are measured than inputs missing, now or a few complete inputs later."""
        has_input = seen[..., : sizes.r].all(axis=2)
        is_due = (seen.sum(axis=2) > sizes.r) & real
        for _ in range(min(LOOKAHEAD, length - 1)):
            is_due |= has_input & padded(is_due[:, 1:], 0, 1)
        return is_due & job.reference.is_regular[:, None]

    is_over = ~belief.constants.waiting.any() if job.request.may_have_constants else TRUE
    is_due = shortcut(is_over, lambda: xp.zeros(seen.shape[:2], bool), due)
    unit = np.eye(sizes.n, dtype=measured.dtype)[None]
    constants = belief.constants
    stage = xp.minimum(times_of, np.uint32(records.stages.rows.shape[1] - 1))
    return Segment(
        stages=records.stages,
        stage=stage[None],
        seen=seen,
        measured=measured,
        length=count,
        is_due=is_due,
        entry=Entry(job.reference, xp.zeros_like(belief.coordinates), xp.asarray(unit)),
        bounds=job.bounds,
        has_constants=(constants.waiting.any() | (constants.regressors != 0).any())[None],
    )


def has_constants(segment: Segment, request: Request) -> Array:
    """Whether the regressors matter in this segment."""
    return segment.has_constants[0] if request.may_have_constants else FALSE


def workspace_for(job: Job, spans: tuple, make: Callable[[Belief, int, Request], T]) -> T | None:
    """The arrays that the sequential driver hands from segment to segment, if it can."""
    if not (job.schedule.is_sequential and len(job.records.y) == 1 < len(spans[0])):
        return None
    length, request = job.schedule.length, job.request._replace(lag=0)
    return in_turn(lambda belief: make(belief, length, request), job.records.belief)


def solve(
    job: Job, trial: Callable[[], tuple[Array, T]], fallback: Callable[..., T], *groups: object
) -> tuple[Array, T]:
    """The trial's results where they hold. `fallback` takes one group of the other arguments."""
    schedule = job.schedule
    in_order = schedule.fallback == "sequential" and not job.request.lag
    each = in_turn if in_order else side_by_side
    if not schedule.chunks:
        return TRUE, each(fallback, *groups)
    holds, results = trial()
    if schedule.fallback is None:
        return holds.all(), results

    def unless_held(holds: Array, results: T, *group: object) -> T:
        return cond(holds, lambda: results, lambda: fallback(*group))

    def mended() -> T:
        if in_order and len(holds) > 1:
            return in_turn(unless_held, holds, results, *groups)
        return each(fallback, *groups)

    return TRUE, shortcut(holds.all(), lambda: results, mended)


def over_segments(
    step: Callable[[T, PyTree], tuple[T, PyTree]], start: T, xs: PyTree, reverse: bool = False
) -> tuple[T, PyTree]:
    """A scan whose gradient keeps nothing of a segment. A single one needs no loop."""
    if len(jax.tree.leaves(xs)[0]) > 1:
        return scan(recomputed(step), start, xs, reverse=reverse)
    end, kept = step(start, jax.tree.map(lambda a: a[0], xs))
    return end, jax.tree.map(lambda a: a[None], kept)
