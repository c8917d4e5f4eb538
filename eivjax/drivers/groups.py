"""Put records into groups that share their gains, and take the results out again."""

from typing import TypeVar, cast

import jax
import numpy as np
from jax import Array

from eivjax.discrete.belief import Belief
from eivjax.discrete.passes import Passes, Request
from eivjax.drivers import schedule, segments
from eivjax.drivers.data import Records, in_turn
from eivjax.numerics.backend import Platform, on_host, shortcut, xp
from eivjax.numerics.literals import FALSE, TRUE

T = TypeVar("T")


def run(records: Records, request: Request, method: str, platform: Platform) -> Passes:
    """The results of every record."""

    def solve(together: bool) -> Passes:
        return run_grouped(records, request, method, platform, together)

    return shortcut(form_one_group(records, request), lambda: solve(True), lambda: solve(False))


def run_grouped(
    records: Records, request: Request, method: str, platform: Platform, together: bool
) -> Passes:
    """The same, where it is known whether the records form one group."""
    grouped = in_groups(records, together)
    chosen = schedule.choose(platform, request, grouped.y.shape[:3], method)
    if chosen.chunks or len(grouped.y) == 1 or on_host():
        return by_record(segments.run(grouped, request, chosen)[1])

    # A group that is taken in turn goes through all its segments at once, while it is in the cache.
    def one_group(group: Records) -> Passes:
        results = segments.run(jax.tree.map(lambda a: a[None], group), request, chosen)[1]
        return jax.tree.map(lambda a: a[0], results)

    return by_record(in_turn(one_group, grouped))


def form_one_group(records: Records, request: Request) -> Array:
    """Whether all records have the same model, the same uncertainty and the same gaps."""
    if len(records.y) == 1:
        return TRUE
    if request.known.same_gaps is False or any(len(a) > 1 for a in records.stages):
        return FALSE
    leaves = jax.tree.leaves(_with_means(records.belief, None, None))
    if not request.known.same_gaps:
        leaves += [xp.isnan(records.u), xp.isnan(records.y)]
    agree = [xp.all(a.max(axis=0) == a.min(axis=0)) for a in leaves if len(a) > 1]
    return xp.all(xp.stack(agree)) if agree else TRUE


def in_groups(records: Records, together: bool) -> Records:
    """One group of all the records, or one group for each."""
    count, belief = len(records.y), records.belief

    def of_record(a: Array) -> Array:
        a = xp.broadcast_to(a, (count, *a.shape[1:]))
        return a[None] if together else a[:, None]

    def of_group(a: Array) -> Array:
        if together:  # A slice would move a record between devices.
            return a if len(a) == 1 else a.max(axis=0, keepdims=True)
        return xp.broadcast_to(a, (count, *a.shape[1:]))

    shared = jax.tree.map(of_group, _with_means(belief, None, None))
    belief = _with_means(
        shared, of_record(belief.coordinates), of_record(belief.constants.estimate)
    )
    u, y = of_record(records.u), of_record(records.y)
    return Records(records.stages, belief, u, y, of_group(records.length))


def by_record(results: Passes) -> Passes:
    """The results of groups, with every leaf led by the records."""
    shape, final = results.cost.shape, results.final

    def of_record(tree: T) -> T:
        def flat(a: Array) -> Array:
            return xp.broadcast_to(a, shape + a.shape[2:]).reshape(
                shape[0] * shape[1], *a.shape[2:]
            )

        return jax.tree.map(flat, tree)

    def of_group(tree: T) -> T:
        return of_record(jax.tree.map(lambda a: a[:, None], tree))

    means = of_record((final.coordinates, final.constants.estimate))
    of_norm = results.of_norm and results.of_norm._replace(start=results.of_norm.start[:, None])
    return Passes(
        *of_record((results.means, results.covs, results.innovations)),
        log_norm=of_group(results.log_norm),
        cost=of_record(results.cost),
        singular=of_group(results.singular),
        final=_with_means(of_group(_with_means(final, None, None)), *means),
        of_cost=of_record(results.of_cost),
        of_norm=of_record(of_norm),
    ).checked()


def _with_means(belief: Belief, coordinates: Array | None, estimate: Array | None) -> Belief:
    """Replace the two leaves that depend on the measured values."""
    constants = belief.constants._replace(estimate=cast(Array, estimate))
    return Belief(cast(Array, coordinates), belief.uncertainty, constants)


def without_padding(records: Records) -> Records:
    """Let each record end with its last measurement. What follows adds nothing to its totals."""
    count, samples, _ = records.y.shape
    if isinstance(count, int) and count == 1:
        return records
    is_blank = xp.isnan(records.u).all(axis=2) & xp.isnan(records.y).all(axis=2)
    ends = xp.where(is_blank, 0, xp.arange(1, samples + 1, dtype=np.uint32))
    return records._replace(length=xp.minimum(records.length, ends.max(axis=1)))
