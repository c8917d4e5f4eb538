"""A forward pass whose signals have used `lag` later samples. Its last rows get none."""

from functools import partial

from jax import Array

from eivjax.discrete.belief import Belief
from eivjax.discrete.passes import Request
from eivjax.drivers import eliminations, lanes, sequential
from eivjax.drivers.data import Filtered, Segment, in_turn, side_by_side
from eivjax.drivers.job import Job, has_constants, solve
from eivjax.numerics.backend import cond, on_host, xp
from eivjax.numerics.literals import TRUE
from eivjax.numerics.small import padded


def lagged(job: Job, segment: Segment, belief: Belief) -> tuple[Array, Filtered]:
    """Whether the pass holds, and that pass. The segment reaches `lag` samples into the next."""
    request = job.request
    fallback = partial(eliminations.lagged, request=job.request)
    if job.schedule.is_sequential and not on_host():
        holds, found = _after_sequential(segment, belief, request)
        return TRUE, cond(holds, lambda: found, lambda: side_by_side(fallback, segment, belief))
    segment = _filled_up(segment, max(job.schedule.chunks, 1))
    trial = partial(lanes.forward, segment, belief, request, job.schedule)
    return solve(job, trial, fallback, segment, belief)


def _after_sequential(segment: Segment, belief: Belief, request: Request) -> tuple[Array, Filtered]:
    """The recursion is quickest in turn, and the windows are quickest side by side."""
    forward = partial(sequential.forward, workspace=None, request=request, keeps=True)
    filtered = in_turn(forward, segment, belief)
    tape, length = filtered.kept, segment.seen.shape[1]
    source, before, is_textbook = tape.workspace.history
    source, regressors = source[0, :length], tape.workspace.regressors.coordinates
    read_out = partial(
        lanes.after_textbook_steps, segment, belief.uncertainty, before.cov[:, source]
    )

    def without_constants() -> tuple:
        holds, (signals,), covs = read_out((tape.coordinates,), request)
        slopes = xp.zeros((*signals.shape[:3], request.sizes.n), signals.dtype)
        return holds, (signals, slopes), covs

    with_constants = partial(read_out, (tape.coordinates, regressors), request)
    holds, (signals, slopes), covs = cond(
        has_constants(segment, request), with_constants, without_constants
    )
    holds = xp.all(holds) & xp.all(is_textbook[0, source])
    return holds, eliminations.with_signals(filtered, signals, slopes, covs)


def _filled_up(segment: Segment, chunks: int) -> Segment:
    """The segment with a length that the chunks divide."""
    spare = -segment.seen.shape[1] % chunks
    stage, seen, measured, is_due = (
        padded(a, 0, spare) for a in (segment.stage, segment.seen, segment.measured, segment.is_due)
    )
    return segment._replace(stage=stage, seen=seen, measured=measured, is_due=is_due)
