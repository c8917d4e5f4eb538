"""A causal filter that withstands outliers.

A bad input shows only in later outputs, so no decision is final when it is taken. The search of
`hypotheses` keeps several histories of rejections, and the ordinary filter is run on each of them.
The row of a sample comes from the history that is the best at that sample.
"""

import functools
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from eivjax.continuous.clock import Timeline
from eivjax.estimation.program import Options, Problem, estimate_records, starting_state
from eivjax.model.results import Estimate, FilterState, RobustState, Rows
from eivjax.numerics.compilation import trial_arithmetic
from eivjax.sensors import loops
from eivjax.sensors.arrays import Numbers, on_device
from eivjax.sensors.hypotheses import Decisions
from eivjax.sensors.outliers import search, starting_hypotheses, with_gaps

_BLOCK = 32  # samples for each call of the ordinary filter, where the loop is not compiled
_MOST_UNCOMPILED = 20_000  # samples in all the records
_ROW_FIELDS = list(vars(Rows.unchecked()))


class _FilterInputs(NamedTuple):
    """What changes from one sample to the next. Time leads, and then the records."""

    matrices: list[Numbers | None]  # the leaves of the model; None for the constant ones
    u: Numbers
    y: Numbers
    steps: Numbers | None  # the intervals that end at the samples
    decisions: Decisions


class _Block(NamedTuple):
    """The results of some samples. The records lead, and then time."""

    rows: Rows  # those of `lag` samples earlier
    innovations: Numbers
    totals: Numbers  # (records, 1, 2), the log-likelihood and the cost
    ok: Numbers  # (records, 1)


class _Position(NamedTuple):
    """Where the filter stands between two blocks."""

    state: FilterState
    pending: Rows | None  # the last `lag` rows, as far as they are known


@trial_arithmetic()
def robust_start(problem: Problem, options: Options, outputs: int) -> FilterState:
    """The state before the first sample; `outputs` of the outputs can be measured."""
    xp, batch = loops.back_end(problem), problem.batch
    problem = loops.with_one_batch_axis(loops.in_state_space(problem), xp)
    return on_device(loops.with_batch(_start(problem, options, outputs, xp), batch))


def robust_filter(problem: Problem, options: Options, outputs: int) -> Estimate:
    """What `filter` returns, with weights, for a model without terms."""
    return _estimate(problem, options, outputs, delayed=False)


def robust_step(problem: Problem, options: Options, outputs: int) -> Estimate:
    """The same for one sample, except that the row is that of `lag` samples earlier."""
    return _estimate(problem, options, outputs, delayed=True)


@trial_arithmetic()
def _estimate(problem: Problem, options: Options, outputs: int, delayed: bool) -> Estimate:
    options = Options("filter", options.hold, "sequential", options.lag, False, options.covariances)
    xp, batch, lag = loops.back_end(problem), problem.batch, options.lag
    problem = loops.with_one_batch_axis(loops.in_state_space(problem), xp)
    state = _start(problem, options, outputs, xp)
    assert state.rivals is not None
    hypotheses, decisions = search(problem, options.hold, state.rivals.hypotheses, xp)
    (state, pending), block = _follow(problem, options, state, decisions, xp)
    assert state.rivals is not None

    rows, revised = block.rows, None
    if lag and not delayed:
        rows = jax.tree.map(lambda *parts: xp.concatenate(parts, 1), rows, pending)
        revised = jax.tree.map(lambda field: field[:, :lag], rows)
        rows = jax.tree.map(lambda field: field[:, lag:], rows)
    ok, totals = block.ok.all(1), block.totals.sum(1)
    estimate = Estimate.unchecked(
        **vars(rows),
        innovations=block.innovations,
        log_likelihood=totals[:, 0],
        cost=totals[:, 1],
        final=state.replace(rivals=state.rivals.replace(hypotheses=hypotheses)),
        ok=ok,
        revised=revised,
    )

    def nan_unless_ok(leaf: Numbers) -> Numbers:
        good = ok.reshape(-1, *[1] * (leaf.ndim - 1))
        return xp.where(good, leaf, np.nan) if leaf.dtype.kind == "f" else leaf

    return on_device(loops.with_batch(jax.tree.map(nan_unless_ok, estimate), batch))


def _start(problem: Problem, options: Options, outputs: int, xp: ModuleType) -> FilterState:
    """The given state if it is robust and fits this call, and otherwise one with a new search."""
    state, (records, _, r) = problem.state, problem.u.shape
    dtype, kept = problem.y.dtype, state and state.rivals
    if state and kept and kept.rejected is not None:
        sizes = kept.hypotheses.largest_jump.shape[-1], *kept.rejected.shape[-2:]
        rows = problem.system.n_states + r + 2 * (r + outputs)
        if sizes == (r, options.lag, r + outputs) and kept.hypotheses.moments.shape[-2] == rows:
            return jax.tree.map(lambda a: a.astype(dtype) if _is_stray(a, dtype) else a, state)
    hypotheses = starting_hypotheses(problem, options, outputs, xp)
    if state is None:
        state = _fresh_state(problem, options, xp)
    state, count = state.replace(rivals=None), 2 * hypotheses.score.shape[1]
    states = jax.tree.map(
        lambda leaf: xp.repeat(leaf[:, None], count, 1), state.replace(clock=None)
    )
    totals = xp.zeros((records, count, 2), dtype)
    rejected = xp.zeros((records, count, options.lag, r + outputs), bool)
    return state.replace(rivals=RobustState(hypotheses, states, totals, rejected))


def _is_stray(leaf: Numbers, dtype: np.dtype) -> bool:
    return leaf.dtype.kind == "f" and leaf.dtype != dtype


def _fresh_state(problem: Problem, options: Options, xp: ModuleType) -> FilterState:
    """The ordinary filter's start, which is the same for all the records but for their clocks."""
    system, noise = jax.tree.map(
        lambda leaf: xp.asarray(leaf)[:1] if leaf.ndim == 3 else leaf,
        (problem.system, problem.noise),
    )
    timeline = problem.timeline
    if timeline is not None:
        timeline = jax.tree.map(lambda leaf: leaf[0], timeline) if timeline.batch else timeline
        timeline = timeline._replace(steps=xp.asarray(timeline.steps)[:1])
    first = Problem(
        system, noise, problem.prior, None, problem.u[0, :1], problem.y[0, :1], timeline
    )
    state, records = starting_state(first, options), len(problem.y)
    return jax.tree.map(lambda leaf: xp.repeat(xp.asarray(leaf)[None], records, 0), state)


def _follow(
    problem: Problem, options: Options, state: FilterState, decisions: Decisions, xp: ModuleType
) -> tuple[_Position, _Block]:
    """Run the ordinary filter along the histories, through all the samples."""
    records, length = problem.y.shape[:2]
    leaves, structure = jax.tree.flatten((problem.system, problem.noise))
    steps = problem.timeline and xp.moveaxis(xp.asarray(problem.timeline.steps), -1, 0)
    samples = _FilterInputs(
        [xp.asarray(leaf) if leaf.ndim == 3 else None for leaf in leaves],
        xp.moveaxis(problem.u, 1, 0),
        xp.moveaxis(problem.y, 1, 0),
        steps,
        decisions,
    )
    static = structure, options
    shared = [None if leaf.ndim == 3 else leaf for leaf in leaves], problem.timeline
    if problem.timeline is not None:
        shared = shared[0], problem.timeline._replace(steps=xp.zeros((*problem.timeline.batch, 0)))

    def during(start: int, stop: int) -> _FilterInputs:
        return jax.tree.map(lambda a: a[np.minimum(np.arange(start, stop), len(a) - 1)], samples)

    is_short = length <= loops.LONGEST_UNCOMPILED and records * length <= _MOST_UNCOMPILED
    blocks, done = [], 0
    if length == 1 or xp is np and is_short:
        for done in range(0, length, _BLOCK):
            inputs = during(done, min(done + _BLOCK, length))
            position, block = _follow_block(static, shared, state, inputs, xp)
            state = position.state
            blocks.append(block)
    else:
        first = jax.tree.map(lambda leaf: leaf[0], samples)
        after = jax.eval_shape(_follow_sample, static, shared, _Position(state, None), first)[0]
        pending = jax.tree.map(lambda leaf: xp.zeros(leaf.shape, leaf.dtype), after.pending)
        position = _Position(state, pending)
        # A compiled loop needs a state of fixed form. One from another kind of call gets that here.
        if _form(after.state) != _form(state):
            position, block = _follow_block(static, shared, state, during(0, 1), xp)
            blocks, samples, done = [block], during(1, length), 1
        position, stacked = loops.scan(
            _follow_sample, static, shared, position, samples, length - done, xp
        )
        blocks.append(jax.tree.map(lambda leaf: xp.moveaxis(leaf[:, :, 0], 0, 1), stacked))
    return position, jax.tree.map(lambda *parts: xp.concatenate(parts, 1), *blocks)


def _form(state: FilterState) -> object:
    return jax.tree.structure(state), [leaf.shape for leaf in jax.tree.leaves(state)]


@functools.partial(jax.jit, static_argnums=0)
def _follow_sample(
    static: tuple[jax.tree_util.PyTreeDef, Options],
    shared: tuple[list[Numbers | None], Timeline | None],
    position: _Position,
    sample: _FilterInputs,
) -> tuple[_Position, _Block]:
    samples = jax.tree.map(lambda leaf: leaf[None], sample)
    return _follow_block(static, shared, position.state, samples, jnp)


def _follow_block(
    static: tuple[jax.tree_util.PyTreeDef, Options],
    shared: tuple[list[Numbers | None], Timeline | None],
    state: FilterState,
    samples: _FilterInputs,
    xp: ModuleType,
) -> tuple[_Position, _Block]:
    """One call of the ordinary filter, with one record for each history that is needed.

    Those are the best history at each sample but the last, and all the histories at the last.
    """
    options, kept = static[1], state.rivals
    assert kept is not None
    length, records, count = samples.decisions.parent.shape
    record, time, lag = np.arange(records)[:, None], np.arange(length), options.lag
    last_sample = np.minimum(np.arange(length - 1 + count), length - 1)
    origin, rejected = _histories(samples.decisions, last_sample, xp)

    # A history that ends early goes on with empty samples, which change none of its rows.
    ended = (time > last_sample[:, None])[..., None]
    u = xp.where(ended, 0, xp.moveaxis(samples.u, 0, 1)[:, None])
    y = xp.where(ended, np.nan, xp.moveaxis(samples.y, 0, 1)[:, None])
    states = jax.tree.map(lambda leaf: leaf[record, origin], kept.states)
    problem = _block_problem(static[0], shared, state, samples, states, u, y, xp)
    estimate = estimate_records(with_gaps(problem, rejected & ~ended), options)
    estimate = jax.tree.map(xp.asarray, estimate)

    rows = Rows.unchecked(**{name: getattr(estimate, name) for name in _ROW_FIELDS})
    if lag:
        rows = jax.tree.map(lambda *parts: xp.concatenate(parts, 2), estimate.revised, rows)
    rejected = xp.concatenate([kept.rejected[record, origin], rejected], 2)
    weights, r = (~rejected).astype(y.dtype), u.shape[-1]
    rows = rows.replace(u_weight=weights[..., :r], y_weight=weights[..., r:])
    totals = kept.totals[record, origin] + xp.stack([estimate.log_likelihood, estimate.cost], -1)

    best = length - 1
    kept = kept.replace(
        states=jax.tree.map(lambda leaf: leaf[:, best:], estimate.final.replace(clock=None)),
        totals=totals[:, best:] - totals[:, best, None],
        rejected=rejected[:, best:, length:],
    )
    final = jax.tree.map(lambda leaf: leaf[:, best], estimate.final).replace(rivals=kept)
    block = _Block(
        jax.tree.map(lambda field: field[:, time, time], rows),
        estimate.innovations[:, time, time],
        totals[:, best, None],
        estimate.ok[:, :length].all(1, keepdims=True),
    )
    return _Position(final, jax.tree.map(lambda field: field[:, best, length:], rows)), block


def _histories(
    decisions: Decisions, last_sample: np.ndarray, xp: ModuleType
) -> tuple[Numbers, Numbers]:
    """Trace each history back from its last sample: where it began, and what it rejected."""
    record = np.arange(decisions.parent.shape[1])[:, None]
    node: Numbers = np.arange(len(last_sample)) - last_sample + 0 * record
    rejected = []
    for k in reversed(range(len(decisions.parent))):
        rejected.append(decisions.rejected[k][record, node])
        node = xp.where(last_sample >= k, decisions.parent[k][record, node], node)
    return node, xp.stack(rejected[::-1], 2)


def _block_problem(
    structure: jax.tree_util.PyTreeDef,
    shared: tuple[list[Numbers | None], Timeline | None],
    state: FilterState,
    samples: _FilterInputs,
    states: FilterState,
    u: Numbers,
    y: Numbers,
    xp: ModuleType,
) -> Problem:
    """The call on these samples, with the axes `(records, histories)`."""
    constant, timeline = shared
    pairs = zip(constant, samples.matrices, strict=True)
    system, noise = jax.tree.unflatten(structure, [a if b is None else b for a, b in pairs])
    if timeline is not None and samples.steps is not None:
        dynamics = state.clock.dynamics
        if not timeline.batch:
            dynamics = jax.tree.map(lambda leaf: leaf[0], dynamics)
        steps = xp.moveaxis(samples.steps, 0, -1)
        timeline = timeline._replace(steps=steps, earlier_dynamics=dynamics)
        if timeline.batch:
            timeline = jax.tree.map(lambda leaf: leaf[:, None], timeline)
    return Problem._make((system, noise, None, states, u, y, timeline))
