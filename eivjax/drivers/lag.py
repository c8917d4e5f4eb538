"""The two ends of a fixed-lag filter: the rows that it revises, and those that stay pending.

The rows between them need nothing from another call, and `segments.py` gives them. The ends go by
elimination, because a pending row must suit whatever samples come later.
"""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from eivjax.discrete.passes import Passes, Request
from eivjax.drivers import constants, eliminations, engine, groups, plain, segments
from eivjax.drivers.data import Records, records_first, side_by_side
from eivjax.drivers.eliminations import Pending
from eivjax.drivers.job import prepare, segment_of
from eivjax.drivers.schedule import Schedule
from eivjax.numerics import loops
from eivjax.numerics.backend import on_host, shortcut, xp
from eivjax.numerics.compilation import tuned_jit
from eivjax.numerics.literals import TRUE, ZERO
from eivjax.numerics.small import padded

Signals = tuple[dict[str, Array], dict[str, Array] | None]  # means and covariances


class Lagged(NamedTuple):
    """The results of each record, its pending rows, and its earlier rows as now revised."""

    passes: Passes
    pending: Pending
    revised: Signals


def run(records: Records, pending: Pending | None, request: Request, method: str) -> Lagged:
    """Revise every row by `lag` later ones. `pending` is None if no sample came before."""
    lag, samples = request.lag, records.y.shape[1]
    if samples <= lag:
        return _end(records, pending, request)
    body = engine.run(records, request, method)
    tail = _end(_part(records, samples - lag, lag)._replace(belief=body.final), None, request)
    revised = (
        tail.revised if pending is None else _end(_part(records, 0, lag), pending, request).revised
    )
    means, covs, innovations = jax.tree.map(
        lambda first, last: xp.concatenate([first[:, : samples - lag], last], axis=1),
        (body.means, body.covs, body.innovations),
        (tail.passes.means, tail.passes.covs, tail.passes.innovations),
    )
    last = tail.passes
    totals = body.log_norm + last.log_norm, body.cost + last.cost, body.singular | last.singular
    return Lagged(Passes(means, covs, innovations, *totals, last.final), tail.pending, revised)


def _part(records: Records, first: int, count: int) -> Records:
    """So many of the samples."""
    stages = records.stages.rows.shape[1]
    index = np.minimum(np.arange(first, first + (count if stages > 2 else stages)), stages - 1)
    u, y = (signal[:, first : first + count] for signal in (records.u, records.y))
    part = jax.tree.map(lambda a: a[:, index], records.stages)
    return Records(part, records.belief, u, y, xp.full(1, count, np.uint32))


def _end(records: Records, pending: Pending | None, request: Request) -> Lagged:
    """A call of at most `lag` samples."""
    if not on_host():
        return loops.kernel(lambda: _by_elimination(records, pending, request))
    kind = (
        request,
        jax.tree.structure(pending),
        *((a.shape, a.dtype) for a in jax.tree.leaves(records)),
    )
    return plain.in_numpy_until_it_pays(
        kind,
        request.sizes.n,
        lambda: _by_elimination(records, pending, request),
        lambda: jax.tree.map(np.asarray, _compiled(records, pending, request)),
    )


def _by_elimination(records: Records, pending: Pending | None, request: Request) -> Lagged:
    count, samples, _ = records.y.shape
    sizes = request.sizes
    lag = request.lag
    records = groups.in_groups(records, together=False)
    unlagged = request._replace(lag=0)
    job = prepare(records, unlagged, Schedule(samples, 0, "eliminations"))
    segment = segment_of(job, (ZERO, ZERO + samples), records.belief)
    filtered, fresh = side_by_side(
        partial(eliminations.pending_rows, request=unlagged), segment, records.belief
    )
    if pending is None:
        earlier = jax.tree.map(lambda a: xp.zeros((count, lag, *a.shape[2:]), a.dtype), fresh)
    else:
        earlier = pending._replace(known=pending.known[:, :, None])
        earlier = jax.tree.map(lambda a: xp.broadcast_to(a, (count, *a.shape[1:])), earlier)
    rows = jax.tree.map(lambda *parts: xp.concatenate(parts, axis=1), earlier, fresh)
    revise = partial(_revised, request=request, first=samples - 1 if pending is None else 0)
    signals, slopes, covs = side_by_side(revise, rows)
    innovations, belief = filtered.rows[:, :, : sizes.m], filtered.belief

    def without() -> tuple:
        cost = xp.sum(innovations**2, axis=(1, 2))
        return belief, rows.known, cost, innovations, signals, covs

    def with_constants() -> tuple:
        done = constants.absorb(filtered, request)
        assert done.running
        latest = np.minimum(np.arange(lag + samples), samples - 1)
        running = jax.tree.map(lambda a: a[..., latest, :], done.running)
        moved = xp.einsum("gkj,gtji->gtki", done.moved, rows.regressors)
        known = rows.known + padded(moved, 0, 0, 0, sizes.r + sizes.m)
        corrected = constants.corrected(signals, slopes, covs, running, sizes)
        return done.belief, known, done.cost, done.innovations, *corrected

    are_dead = ~segment.has_constants[0] & (rows.regressors == 0).all()
    is_plain = are_dead if request.may_have_constants else TRUE
    final, known, cost, innovations, signals, covs = shortcut(is_plain, without, with_constants)

    means = {name: signals[:, :, at, 0] for name, at in sizes.signals.items()}
    found = jax.tree.map(
        lambda a: xp.where(rows.real.reshape(rows.real.shape + (1,) * (a.ndim - 2)), a, np.nan),
        (means, covs),
    )
    innovations = records_first(xp.where(segment.seen[:, :, sizes.r :, None], innovations, np.nan))
    is_infinite = xp.isinf(records.u).any(axis=(2, 3)) | xp.isinf(records.y).any(axis=(2, 3))
    cost = xp.where(is_infinite, np.nan, cost)
    results = Passes(None, None, innovations, filtered.log_norm, cost, filtered.singular, final)
    results = groups.by_record(
        segments.with_constants_integrated(results, records.belief, request)[0]
    )
    means, covs = jax.tree.map(lambda a: a[:, lag:], found)
    later = jax.tree.map(lambda a: a[:, samples:], rows._replace(known=known[:, :, 0]))
    revised = jax.tree.map(lambda a: a[:, :lag], found)
    return Lagged(results._replace(means=means, covs=covs), later, revised)


_compiled = tuned_jit("request", is_small=lambda *_: False)(_by_elimination)


def _revised(rows: Pending, request: Request, first: int) -> tuple[Array, Array, dict | None]:
    """Every row from `first` on, given `lag` later ones. The last window gives all of its rows."""
    count = len(rows.real) - request.lag

    def in_order(windows: Array) -> Array:
        blank = xp.zeros((first, *windows.shape[2:]), windows.dtype)
        return xp.concatenate([blank, windows[:-1, 0], windows[-1]])

    firsts = np.arange(first, count, dtype=np.uint32)
    return jax.tree.map(in_order, eliminations.windows(rows, firsts, request))


def nothing_pending(records: Records, request: Request) -> Pending:
    """The backlog of one record before its first sample."""
    with_sample = partial(_by_elimination, pending=None, request=request)
    shapes = with_sample(records) if on_host() else jax.eval_shape(with_sample, records)
    return jax.tree.map(lambda a: xp.zeros(a.shape[1:], a.dtype), shapes.pending)
