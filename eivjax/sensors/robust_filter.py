"""A causal filter that withstands outliers.

A bad input shows only in later outputs, so no decision is final when it is taken. The search of
`hypotheses` keeps several histories of rejections, and the ordinary filter is run along them.
The row of a sample comes from the history that is the best at that sample.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from eivjax.estimation.program import Options, Problem, estimate_records, starting_state
from eivjax.model.results import Estimate, FilterState, RobustState, Rows
from eivjax.numerics.backend import on_host, scan, xp
from eivjax.numerics.batching import nan_unless
from eivjax.sensors import histories
from eivjax.sensors.arrays import on_device, record_index, with_batch, with_one_batch_axis
from eivjax.sensors.histories import Histories
from eivjax.sensors.hypotheses import Decisions
from eivjax.sensors.outliers import with_gaps
from eivjax.sensors.search import (
    during,
    in_state_space,
    on_either_back_end,
    search,
    starting_hypotheses,
)

_ROW_FIELDS = list(vars(Rows.unchecked()))


class _Block(NamedTuple):
    """The results of some samples. The records lead, and then time."""

    rows: Rows  # Each belongs to the sample `lag` earlier.
    innovations: Array
    totals: Array  # (records, 1, 2), the log-likelihood and the cost
    ok: Array


class _Position(NamedTuple):
    """Where the filter stands between two blocks."""

    state: FilterState
    pending: Rows | None  # the last `lag` rows, as far as they are known


def robust_start(problem: Problem, options: Options, outputs: int) -> FilterState:
    """The state before the first sample; `outputs` of the outputs can be measured."""
    return on_device(_first_state(problem, options, outputs))


def robust_filter(problem: Problem, options: Options, outputs: int) -> Estimate:
    """What `filter` returns, with weights, for a model without terms."""
    return on_device(_filtered(problem, options, outputs))


def robust_step(problem: Problem, options: Options, outputs: int) -> Estimate:
    """`robust_filter` for one sample, except that the row is that of `lag` samples earlier."""
    return on_device(_stepped(problem, options, outputs))


@on_either_back_end
def _first_state(problem: Problem, options: Options, outputs: int) -> FilterState:
    flat = with_one_batch_axis(in_state_space(problem))
    return with_batch(_robust_state(flat, options, outputs), problem.batch)


@on_either_back_end
def _filtered(problem: Problem, options: Options, outputs: int) -> Estimate:
    position, block = _run(problem, options, outputs)
    if not (lag := options.lag):
        return _estimate(position.state, block, None, problem.batch)
    rows = jax.tree.map(lambda *parts: xp.concatenate(parts, 1), block.rows, position.pending)
    revised = jax.tree.map(lambda field: field[:, :lag], rows)
    block = block._replace(rows=jax.tree.map(lambda field: field[:, lag:], rows))
    return _estimate(position.state, block, revised, problem.batch)


@on_either_back_end
def _stepped(problem: Problem, options: Options, outputs: int) -> Estimate:
    position, block = _run(problem, options, outputs)
    return _estimate(position.state, block, None, problem.batch)


def _estimate(
    final: FilterState, block: _Block, revised: Rows | None, batch: tuple[int, ...]
) -> Estimate:
    ok = block.ok.all(1)
    log_likelihood, cost = block.totals.sum(1).T
    estimate = Estimate.unchecked(
        **vars(block.rows),
        innovations=block.innovations,
        log_likelihood=log_likelihood,
        cost=cost,
        final=final,
        ok=ok,
        revised=revised,
    )
    return with_batch(nan_unless(ok, estimate), batch)


def _run(problem: Problem, options: Options, outputs: int) -> tuple[_Position, _Block]:
    """Search through all the samples, and then run the ordinary filter along the histories."""
    options = Options("filter", options.hold, "sequential", options.lag, False, options.covariances)
    problem = with_one_batch_axis(in_state_space(problem))
    state = _robust_state(problem, options, outputs)
    hypotheses, decisions = search(problem, options.hold, _search_state(state).hypotheses)
    state = state.replace(rivals=_search_state(state).replace(hypotheses=hypotheses))
    if on_host():
        position, blocks = _Position(state, None), []
        for time, needed in histories.in_blocks(decisions):
            position, block = _follow(during(problem, time), options, position.state, needed)
            blocks.append(block)
    else:
        position, blocks = _follow_each_sample(problem, options, state, decisions)
    return position, jax.tree.map(lambda *parts: xp.concatenate(parts, 1), *blocks)


def _search_state(state: FilterState) -> RobustState:
    assert state.rivals is not None
    return state.rivals


def _robust_state(problem: Problem, options: Options, outputs: int) -> FilterState:
    """The given state if it is robust and fits this call, and otherwise one with a new search."""
    state = problem.state
    records, _, r = problem.u.shape
    dtype = problem.y.dtype
    if state is None:
        state = _ordinary_start(problem, options)
    elif state.rivals is not None and _can_resume(state.rivals, problem, options.lag, outputs):
        return jax.tree.map(lambda a: a.astype(dtype) if a.dtype.kind == "f" else a, state)
    hypotheses = starting_hypotheses(problem, options, outputs)
    state, count = state.replace(rivals=None), 2 * hypotheses.score.shape[1]
    states = jax.tree.map(lambda a: xp.repeat(a[:, None], count, 1), state.replace(clock=None))
    totals = xp.zeros((records, count, 2), dtype)
    rejected = xp.zeros((records, count, options.lag, r + outputs), bool)
    return state.replace(rivals=RobustState(hypotheses, states, totals, rejected))


def _can_resume(robust: RobustState, problem: Problem, lag: int, outputs: int) -> bool:
    """Whether a search can go on in this call. One stored by an earlier release lacks fields."""
    if robust.hypotheses is None or robust.hypotheses.condition is None:
        return False
    n, r = problem.system.n_states, problem.u.shape[-1]
    return (
        robust.rejected.shape[-2:] == (lag, r + outputs)
        and robust.hypotheses.largest_jump.shape[-1] == r
        and robust.hypotheses.moments.shape[-2] == n + r + 2 * (r + outputs)
    )


def _ordinary_start(problem: Problem, options: Options) -> FilterState:
    """The ordinary filter's start, which is the same for all the records but for their clocks."""
    first = during(problem, np.arange(1))
    if first.timeline is not None and first.timeline.batch:
        first = first._replace(timeline=jax.tree.map(lambda leaf: leaf[0], first.timeline))
    state = starting_state(first.with_data(first.u[0], first.y[0]), options)
    return jax.tree.map(
        lambda leaf: xp.repeat(xp.asarray(leaf)[None], problem.y.shape[0], 0), state
    )


def _follow_each_sample(
    problem: Problem, options: Options, state: FilterState, decisions: Decisions
) -> tuple[_Position, list[_Block]]:
    """The loop of a traced call."""

    @jax.jit  # so that it is traced only once
    def one_sample(state: FilterState, k: Array) -> tuple[_Position, _Block]:
        every = histories.of_one_sample(Decisions._make(part[k] for part in decisions))
        return _follow(during(problem, k[None]), options, state, every)

    time, blocks = np.arange(len(decisions.parent), dtype=np.int32), []
    after, _ = jax.eval_shape(one_sample, state, time[0])
    position = _Position(state, jax.tree.map(lambda a: xp.zeros(a.shape, a.dtype), after.pending))
    # A loop needs a state of fixed form. One from another kind of call gets that in its first step.
    if len(time) == 1 or _form(after.state) != _form(state):
        position, block = one_sample(state, time[0])
        time, blocks = time[1:], [block]
    if len(time):
        position, stacked = scan(lambda now, k: one_sample(now.state, k), position, time)
        blocks.append(jax.tree.map(lambda leaf: xp.moveaxis(leaf[:, :, 0], 0, 1), stacked))
    return position, blocks


def _form(state: FilterState) -> object:
    return jax.tree.structure(state), [(a.shape, a.dtype) for a in jax.tree.leaves(state)]


def _follow(
    problem: Problem, options: Options, state: FilterState, chosen: Histories
) -> tuple[_Position, _Block]:
    """One call of the ordinary filter on a block, with one record for each chosen history."""
    robust = _search_state(state)
    _, length, r = problem.u.shape
    record, time = record_index(problem.u), np.arange(length)
    estimate = jax.tree.map(
        xp.asarray, estimate_records(_with_histories(problem, state, chosen), options)
    )

    rows = Rows.unchecked(**{name: getattr(estimate, name) for name in _ROW_FIELDS})
    if options.lag:
        rows = jax.tree.map(lambda *parts: xp.concatenate(parts, 2), estimate.revised, rows)
    rejected = xp.concatenate([robust.rejected[record, chosen.origin], chosen.rejected], 2)
    weights = (~rejected).astype(problem.y.dtype)
    rows = rows.replace(u_weight=weights[..., :r], y_weight=weights[..., r:])
    totals = xp.stack([estimate.log_likelihood, estimate.cost], -1)
    totals = totals + robust.totals[record, chosen.origin]

    kept = (record, chosen.kept)
    best = (record, chosen.best)
    last = (record[:, 0], chosen.kept[:, 0])
    robust = robust.replace(
        states=jax.tree.map(lambda leaf: leaf[kept], estimate.final.replace(clock=None)),
        totals=totals[kept] - totals[last][:, None],
        rejected=rejected[kept][:, :, length:],
    )
    final = jax.tree.map(lambda leaf: leaf[last], estimate.final).replace(rivals=robust)
    block = _Block(
        rows=jax.tree.map(lambda field: field[*best, time], rows),
        innovations=estimate.innovations[*best, time],
        totals=totals[last][:, None],
        ok=estimate.ok[best],
    )
    return _Position(final, jax.tree.map(lambda field: field[last][:, length:], rows)), block


def _with_histories(problem: Problem, state: FilterState, chosen: Histories) -> Problem:
    """The call on a block with the axes `(records, histories)`, and each history's own gaps."""
    record, ended = record_index(problem.y), chosen.ended[..., None]
    # A history that has died out goes on with empty samples, which change none of its rows.
    u = xp.where(ended, 0, problem.u[:, None])
    y = xp.where(ended, np.nan, problem.y[:, None])
    if (timeline := problem.timeline) is not None:
        dynamics = state.clock.dynamics
        if not timeline.batch:
            dynamics = jax.tree.map(lambda leaf: leaf[0], dynamics)
        timeline = timeline._replace(earlier_dynamics=dynamics)
        if timeline.batch:
            timeline = jax.tree.map(lambda leaf: leaf[:, None], timeline)
    states = jax.tree.map(lambda leaf: leaf[record, chosen.origin], _search_state(state).states)
    problem = problem.with_data(u, y)._replace(prior=None, state=states, timeline=timeline)
    return with_gaps(problem, chosen.rejected & ~ended)
