"""The passes on a CPU: the gains of `segments.py`, and then one small product for each sample.

Records with the same gaps form a *group*, which shares its gains. The length and the number of
the records are values, not shapes, and so is the choice of passes: one compiled program serves all
that fits in its arrays.
"""

from functools import partial
from types import ModuleType
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from eivjax.discrete import passes, segments
from eivjax.discrete.belief import Belief
from eivjax.discrete.passes import Passes, Records, Request
from eivjax.discrete.score import Derivatives
from eivjax.discrete.segments import Segment, repeated
from eivjax.numerics.batching import select
from eivjax.numerics.literals import TRUE, ZERO, literal
from eivjax.numerics.loops import fused, repeat
from eivjax.numerics.memo import Memo, read, write
from eivjax.numerics.small import entry, times_entry

T = TypeVar("T")


class Extent(NamedTuple):
    """How much of the arrays is in use, as `uint32`, and what to do with it.

    Attributes:
        used: For each record, how many of its `length` rows to pass.
        stages: How many of them.
        group: 1, or the number of records if all have the same gaps.
        returns: Whether to run the backward pass that the request allows.
        least_left: What `Request.least_left` gives for the results that are wanted.
    """

    records: Array
    length: Array
    used: Array
    stages: Array
    group: Array
    returns: Array
    least_left: Array


class _Carried(NamedTuple):
    """Each record's coordinates at each segment's start and its evidence; and `Request.kept`."""

    starts: Array
    evidence: Array
    kept: Array


class _Visit(NamedTuple):
    """A segment of the group that begins with `record`."""

    records: Records
    extent: Extent
    request: Request
    record: Array
    segment: Segment

    def row(self, record: Array, sample: Array) -> Array:
        """Where a sample of the segment lies in the data and in the results."""
        return record * self.extent.length + self.segment.first + sample

    def measured(self, row: Array) -> Array:
        """The (u, y) there."""
        return jnp.concatenate([entry(self.records.u, row), entry(self.records.y, row)])


def run(records: Records, request: Request) -> Passes:
    """Records `(R, T, channels)` that fill their arrays."""
    (count, length, _), stages = records.y.shape, len(records.stages.noise)
    group, used = ZERO + 1, literal(np.full(count, length, np.uint32))
    if count > 1:
        group = jnp.where(passes.have_same_gaps(*records[2:]), np.uint32(count), group)
    if count > 1 and not request.estimates:
        used = lax.cond(group > 1, lambda: used, lambda: unpadded_lengths(*records[2:], jnp))
    wanted = TRUE, request.least_left(records.y.dtype)
    extent = Extent(ZERO + count, ZERO + length, used, ZERO + stages, group, *wanted)
    flat = Records(*records[:2], *(a.reshape(count * length, a.shape[2]) for a in records[2:]))
    result = unflatten(run_flat(flat, extent, request, length), count, length, stages)
    of_norm = jax.tree.map(lambda a: jnp.where(group > 1, a[:1], a), result.of_norm)
    return result._replace(of_norm=of_norm)


def unpadded_lengths(u: Array, y: Array, xp: ModuleType) -> Array:
    """Where each record's last measurement ends. What follows adds nothing to its totals."""
    is_blank = xp.isnan(u).all(axis=2) & xp.isnan(y).all(axis=2)
    return xp.max(
        xp.where(is_blank, 1, xp.arange(1, y.shape[1] + 1, dtype=np.uint32)[None]), axis=1
    )


def unflatten(result: Passes, count: int, length: int, stages: int) -> Passes:
    """Cut the results of `run_flat` to the records in use, and give them their axis."""

    def cut(tree: T, rows: int) -> T:
        return jax.tree.map(lambda a: a[: count * rows].reshape(count, rows, *a.shape[1:]), tree)

    def derivatives(d: Derivatives | None) -> Derivatives | None:
        return d and Derivatives(cut(d.stages, stages), d.start[:count], cut(d.data, length))

    totals = jax.tree.map(lambda a: a[:count], result[3:7])
    return Passes(*cut(result[:3], length), *totals, *map(derivatives, result[7:]))


def run_flat(records: Records, extent: Extent, request: Request, longest: int) -> Passes:
    """Records of at most `longest` samples that lie end to end, as their rows in the results do.

    Only the first record of a group gets `of_norm`.
    """
    records, extent = jax.tree.map(jnp.asarray, (records, extent))

    def visit_segment(state: tuple) -> tuple:
        record, progress, segment, carried, results = state
        visit = _Visit(records, extent, request, record, segment)

        def seen(time: Array) -> Array:
            return ~jnp.isnan(visit.measured(record * extent.length + time))

        length = entry(extent.used, record)
        gaps = segments.Record(records.stages, extent.stages, length, seen, *extent[-2:])
        progress, segment = segments.advance(gaps, request, progress, segment)
        visit = visit._replace(segment=segment)
        carried, own = fused(
            partial(_signals, visit), (carried, results._replace(covs=None, of_norm=None))
        )
        results = own._replace(
            covs=results.covs and fused(partial(_covariances, visit), results.covs),
            of_norm=results.of_norm and fused(partial(_of_norm, visit), results.of_norm),
        )
        record += jnp.where(segment.is_final, extent.group, 0)
        return record, progress, segment, carried, results

    begin = partial(segments.begin, records.stages, request=request, longest=longest)
    progress, segment = fused(begin, records.belief.uncertainty)
    start = ZERO, progress, segment, *_blank(records, request, len(progress.starts[0]), segment)
    return lax.while_loop(lambda state: state[0] < extent.records, visit_segment, start)[-1]


def _blank(
    records: Records, request: Request, starts: int, segment: Segment
) -> tuple[_Carried, Passes]:
    def zeros(*shape: int) -> Array:
        return jnp.zeros(shape, records.y.dtype)

    (coordinates, uncertainty), (n, r, m, _, _) = records.belief, request.sizes
    count, rows = len(coordinates), len(records.y)
    widths = {name: at.stop - at.start for name, at in request.sizes.signals.items()}
    means = {name: zeros(rows, k) for name, k in widths.items()}
    covs = {name: zeros(rows, k, k) for name, k in widths.items()}
    of_cost = of_norm = None
    if segment.backward and request.differentiates:
        stages = min(count * len(records.stages.noise), rows + count)
        sums = zeros(stages + 1, *segment.backward.results.notes.determinant.shape[1:])
        data = zeros(rows, r + m) if request.data else None
        of_cost, of_norm = (Derivatives(sums, zeros(count, *s), data) for s in [(n,), (n, n)])
    estimates = (
        means,
        covs if request.covariances else None,
        zeros(rows, m) if request.innovations else None,
    )
    totals = zeros(count), zeros(count), jnp.zeros(count, bool)
    final = Belief(coordinates, repeated(uncertainty, count))
    results = Passes._make(
        [*(estimates if request.estimates else [None] * 3), *totals, final, of_cost, of_norm]
    )
    kept = zeros(len(segment.forward.path) * request.returns, n + r + m if request.smooths else m)
    return _Carried(repeated(coordinates, starts), zeros(count, request.evidence), kept), results


def _signals(visit: _Visit, state: tuple[_Carried, Passes]) -> tuple[_Carried, Passes]:
    """The means and the totals of every record in the group."""
    segment, forward = visit.segment, visit.segment.forward
    weights, used = forward.visits.astype(visit.records.y.dtype), forward.visits > 0
    log_norm = jnp.sum(jnp.where(used, weights * forward.results.notes.log_norm, 0))
    singular = jnp.any(used & forward.results.notes.singular)
    uncertainty = read(forward.states, forward.last)

    def one_record(index: Array, state: tuple[_Carried, Passes]) -> tuple[_Carried, Passes]:
        record, (carried, results) = visit.record + index, state
        coordinates, cost, kept, rows = _forwards(visit, record, carried, results)
        corner = segment.number + 1, record, ZERO
        starts = lax.dynamic_update_slice(carried.starts, coordinates[None, None], corner)
        earlier = read(results[3:7], record)
        added = jax.tree.map(
            lambda a: jnp.where(segment.first > 0, a, 0).astype(a.dtype), earlier[:3]
        )
        totals = added[0] + log_norm, added[1] + cost, added[2] | singular
        latest = select(segment.is_new, (*totals, Belief(coordinates, uncertainty)), earlier)
        results = Passes(rows[0], None, rows[1], *write(results[3:7], latest, record), *results[7:])
        carried = _Carried(starts, carried.evidence, kept)
        return (
            _backwards(visit, record, carried, results) if segment.backward else (carried, results)
        )

    return repeat(visit.extent.group, one_record, state)


def _forwards(visit: _Visit, record: Array, carried: _Carried, results: Passes) -> tuple:
    """The last coordinates, the cost, what is kept, and the means and innovations."""
    request, forward = visit.request, visit.segment.forward
    n, r, m = request.sizes[:3]

    def step(sample: Array, state: tuple) -> tuple:
        coordinates, cost, kept, (means, innovations) = state
        row = visit.row(record, sample)
        measured = visit.measured(row)
        known = jnp.concatenate([coordinates, jnp.where(jnp.isnan(measured), 0, measured)])
        found = times_entry([known], forward.results.matrix, entry(forward.path, sample))
        innovation = found[n : n + m]
        if request.returns:
            kept = write(kept, request.kept(known, found), sample)
        if request.filter:
            means = write(means, passes.split_signals(found[n + m :], request.sizes), row)
        if innovations is not None:
            innovations = write(
                innovations, jnp.where(jnp.isnan(measured[r:]), jnp.nan, innovation), row
            )
        return found[:n], cost + innovation**2, kept, (means, innovations)

    first = entry(entry(carried.starts, visit.segment.number), record)
    start = first, jnp.zeros(m, first.dtype), carried.kept, (results.means, results.innovations)
    coordinates, cost, kept, rows = repeat(visit.segment.length, step, start)
    return coordinates, jnp.sum(cost), kept, rows


def _backwards(
    visit: _Visit, record: Array, carried: _Carried, results: Passes
) -> tuple[_Carried, Passes]:
    request, segment, n = visit.request, visit.segment, visit.request.sizes.n
    backward = segment.backward
    assert backward is not None

    def step(count: Array, state: tuple) -> tuple:
        evidence, means, sums, data = state
        sample = segment.length - 1 - count
        row = visit.row(record, sample)
        known = [entry(carried.kept, sample), evidence]
        found = times_entry(known, backward.results.matrix, entry(backward.path, count))
        if request.smooth:
            means = write(
                means, passes.split_signals(found[request.evidence :], request.sizes), row
            )
        if request.differentiates:
            term, by_data = passes.cost_term(found, request)
            sums = _add(visit, record, sums, segment.first + sample, term)
            data = write(data, by_data, row) if request.data else None
        return found[: request.evidence], means, sums, data

    evidence = jnp.where(segment.is_new, 0, entry(carried.evidence, record))
    of_cost = results.of_cost
    start = evidence, results.means, of_cost and _opened(of_cost.stages), of_cost and of_cost.data
    evidence, means, sums, data = repeat(segment.retraced, step, start)
    if of_cost and sums:
        of_start = write(of_cost.start, evidence[:n], record)
        of_cost = Derivatives(_closed(visit, record, sums), of_start, data)
    carried = carried._replace(evidence=write(carried.evidence, evidence, record))
    return carried, results._replace(means=means, of_cost=of_cost)


def _covariances(visit: _Visit, covs: dict[str, Array]) -> dict[str, Array]:
    """Copy each sample's covariances from the memo of its pass."""
    segment = visit.segment

    def one_record(index: Array, covs: dict[str, Array]) -> dict[str, Array]:
        record = visit.record + index
        if visit.request.filter:
            count = jnp.where(visit.extent.returns & visit.request.smooth, 0, segment.length)
            forward, first = segment.forward, visit.row(record, ZERO)
            covs = _copy(forward, forward.results.covs, first, 1, count, covs)
        if segment.backward and visit.request.smooth:
            last = visit.row(record, segment.length - 1)
            covs = _copy(
                segment.backward, segment.backward.results.covs, last, -1, segment.retraced, covs
            )
        return covs

    return repeat(visit.extent.group, one_record, covs)


def _of_norm(visit: _Visit, of_norm: Derivatives) -> Derivatives:
    """The log determinant's terms, each as often as its step occurs."""
    segment, backward = visit.segment, visit.segment.backward
    assert backward is not None

    def add(row: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        visits, term, key = read(
            (backward.visits, backward.results.notes.determinant, backward.keys), row + 1
        )
        stage = entry(segment.forward.keys, key[0])[0]
        return _add(visit, visit.record, sums, stage, visits.astype(term.dtype) * term)

    steps = jnp.sum(backward.visits > 0, dtype=np.uint32)
    sums = _closed(visit, visit.record, repeat(steps, add, _opened(of_norm.stages)))
    data, last = of_norm.data, visit.row(visit.record, segment.length - 1)
    if visit.request.data:
        data = _copy(backward, backward.results.notes.precisions, last, -1, segment.retraced, data)
    return Derivatives(
        sums, write(of_norm.start, entry(backward.states.N, backward.last), visit.record), data
    )


def _copy(memo: Memo, table: T, origin: Array, direction: int, count: Array, rows: T) -> T:
    def copy(sample: Array, rows: T) -> T:
        row = origin + sample if direction > 0 else origin - sample
        return write(rows, read(table, entry(memo.path, sample)), row)

    return repeat(count, copy, rows)


# The last stage sums the terms of many samples, in a small array while a segment lasts. Every
# other stage has the term of one.


def _opened(stages: Array) -> tuple[Array, Array]:
    return stages, jnp.zeros(stages.shape[1:], stages.dtype)


def _add(
    visit: _Visit, record: Array, sums: tuple[Array, Array], time: Array, term: Array
) -> tuple[Array, Array]:
    (stages, total), count = sums, visit.extent.stages
    if len(visit.records.stages.noise) == 1:
        return stages, total + term
    is_last, spare = time >= count - 1, np.uint32(len(stages) - 1)
    stages = write(stages, term, jnp.where(is_last, spare, record * count + time))
    return stages, total + jnp.where(is_last, term, 0)


def _closed(visit: _Visit, record: Array, sums: tuple[Array, Array]) -> Array:
    (stages, total), row = sums, (record + 1) * visit.extent.stages - 1
    return write(stages, jnp.where(visit.segment.is_new, 0, entry(stages, row)) + total, row)
