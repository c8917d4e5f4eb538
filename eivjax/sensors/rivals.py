"""A causal filter that withstands outliers, by keeping a few rival accounts of the past.

A bad input shows only in later outputs, and at first looks like a bad output. So no decision is
final when it is taken. At each sample every account is continued in several ways: with nothing
rejected, with one measurement rejected, and with all. Its score is the least-squares cost plus a
price for each rejection. The best account gives that sample's row, and the next best are kept.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from eivjax.continuous.clock import Clock, Timeline
from eivjax.estimation.program import Options, Problem, estimate_records, starting_state
from eivjax.model.noise import Noise
from eivjax.model.results import Estimate, FilterState, Rivals, Rows
from eivjax.model.systems import DifferenceEquation, System
from eivjax.numerics.compilation import frugal_jit, is_plain_call
from eivjax.sensors.arrays import array_module, each_record, on_device
from eivjax.sensors.outliers import THRESHOLD, may_be_rejected, measurement_cov

_PRICE = THRESHOLD**2
_AGEING = 2  # added to the rank of a rival for each sample that has not borne it out
_CHUNK = 256


class _Sample(NamedTuple):
    """What changes from one sample to the next."""

    matrices: list[Array | None]  # the leaves of the model; None for the constant ones
    u: Array
    y: Array
    step: Array | None  # the interval that ends here


def robust_start(problem: Problem, options: Options, outputs: int) -> FilterState:
    """The state before one record's first sample; `outputs` of its outputs can be measured."""
    problem = _in_state_space(problem)
    first = jax.tree.map(lambda leaf: leaf[:1], _samples(problem))
    earlier, timeline = problem.state, problem.timeline
    problem = _with_samples(problem, first)
    state = starting_state(problem._replace(state=earlier and _alone(earlier)), options)
    if timeline is not None and timeline.earlier_dynamics is not None:
        state = state.replace(clock=Clock(state.clock.time, timeline.earlier_dynamics))
    fresh = _unrivalled(_alone(state).replace(clock=None), problem.u.shape[-1], outputs)
    kept = None if earlier is None else earlier.rivals
    if kept is None or _shapes(kept) != _shapes(fresh):
        return state.replace(rivals=fresh)
    return state.replace(rivals=jax.tree.map(lambda a, b: a.astype(b.dtype), kept, fresh))


def robust_filter(problem: Problem, options: Options, outputs: int) -> Estimate:
    """What `filter` returns, with weights, for a model without terms."""
    return _over_records(_filter_record, problem, options, outputs)


def robust_step(problem: Problem, options: Options, outputs: int) -> Estimate:
    """The same for one sample, except that the row is that of `lag` samples earlier."""
    return _over_records(_step_record, problem, options, outputs)


def _over_records(
    function: Callable[..., Estimate], problem: Problem, options: Options, outputs: int
) -> Estimate:
    options = Options("filter", options.hold, "sequential", options.lag, False, options.covariances)
    one_record = functools.partial(function, options=options, outputs=outputs)
    return on_device(each_record(one_record, _in_state_space(problem)))


def _step_record(problem: Problem, options: Options, outputs: int) -> Estimate:
    state = robust_start(problem, options, outputs)
    rows, final = _run(problem, options, state, _samples(problem))
    xp = array_module(rows)
    totals = {name: xp.sum(getattr(rows, name)) for name in ("log_likelihood", "cost")}
    return rows.replace(**totals, ok=xp.all(rows.ok), final=final)


def _filter_record(problem: Problem, options: Options, outputs: int) -> Estimate:
    estimate, lag = _step_record(problem, options, outputs), options.lag
    xp, ok = array_module(estimate), estimate.ok
    if lag:  # samples with nothing in them bring out the last rows
        last = jax.tree.map(lambda leaf: leaf[np.full(lag, -1)], _samples(problem))
        step = None if last.step is None else 0 * last.step
        blank = last._replace(u=last.u * np.nan, y=last.y * np.nan, step=step)
        tail, _ = _run(problem, options, estimate.final, blank)
        parts = ({name: getattr(own, name) for name in _ROW_FIELDS} for own in (estimate, tail))
        rows = jax.tree.map(lambda *both: xp.concatenate(both), *parts)
        revised = Rows.unchecked(**jax.tree.map(lambda field: field[:lag], rows))
        estimate = estimate.replace(
            **jax.tree.map(lambda field: field[lag:], rows), revised=revised
        )
    if xp is np and ok:
        return estimate
    return jax.tree.map(lambda a: xp.where(ok, a, np.nan) if a.dtype.kind == "f" else a, estimate)


_ROW_FIELDS = list(vars(Rows.unchecked()))


def _run(
    problem: Problem, options: Options, state: FilterState, samples: _Sample
) -> tuple[Estimate, FilterState]:
    """One row for each sample. A plain call goes in chunks, so that any length will do."""
    constant = [None if leaf.ndim == 3 else leaf for leaf in jax.tree.leaves(problem[:2])]
    timeline = problem.timeline and Timeline._make([None, *problem.timeline[1:3], None])
    model = jax.tree.structure(problem[:2]), constant, timeline
    length = len(samples.y)
    if not is_plain_call((problem, state)):
        return _scan(*model, state, samples, None, options)
    size, chunks = 1 if length == 1 else _CHUNK, []
    for start in range(0, length, size):
        index = start + np.arange(size)
        chunk = jax.tree.map(
            functools.partial(np.take, indices=index, axis=0, mode="clip"), samples
        )
        rows, state = _scan(*model, state, chunk, index < length, options)
        chunks.append(rows)
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:length], *chunks), state


@frugal_jit("structure", "options", is_small=lambda *_: False)
def _scan(
    structure: jax.tree_util.PyTreeDef,
    constant: list[Array | None],
    timeline: Timeline | None,
    state: FilterState,
    samples: _Sample,
    live: Array | None,
    options: Options,
) -> tuple[Estimate, FilterState]:
    def advance(state: FilterState, sample: _Sample) -> tuple[FilterState, Estimate]:
        pairs = zip(constant, sample.matrices, strict=True)
        leaves = [fixed if own is None else own[None] for fixed, own in pairs]
        system, noise = jax.tree.unflatten(structure, leaves)
        own = None
        if timeline is not None and sample.step is not None:
            own = timeline._replace(steps=sample.step[None], earlier_dynamics=state.clock.dynamics)
            if own.earlier_dynamics is not None and system.A.ndim == 2:  # keep the clock's shape
                system = type(system).unchecked(**vars(system) | {"A": system.A[None]})
        return _advance(system, noise, state, sample.u, sample.y, own, options)

    def advance_if(
        state: FilterState, entry: tuple[_Sample, Array]
    ) -> tuple[FilterState, Estimate]:
        sample, is_live = entry
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(traced_once, state, sample)[1])
        return jax.lax.cond(is_live, traced_once, lambda state, _: (state, blank), state, sample)

    traced_once = jax.jit(advance)
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        if live is None:
            return jax.lax.scan(advance, state, samples)[::-1]
        return jax.lax.scan(advance_if, state, (samples, live))[::-1]


def _advance(
    system: System,
    noise: Noise,
    state: FilterState,
    u: Array,
    y: Array,
    timeline: Timeline | None,
    options: Options,
) -> tuple[FilterState, Estimate]:
    """Continue every account in every way, and keep the best."""
    rivals, r = state.rivals, len(u)
    assert rivals is not None
    width, measured = rivals.rejected.shape[-1], jnp.concatenate([u, y])
    problem = Problem(system, noise, None, None, u[None], y[None], timeline)
    V = measurement_cov(problem, jnp).reshape(len(measured), -1)
    ways = _ways(r, width) & (may_be_rejected(V, r, jnp) & ~jnp.isnan(measured))[:width]

    def continued(own: FilterState, way: Array) -> Estimate:
        used = jnp.where(jnp.pad(way, (0, len(measured) - width)), jnp.nan, measured)[None]
        own = own.replace(clock=state.clock)
        return estimate_records(problem._replace(state=own, u=used[:, :r], y=used[:, r:]), options)

    tried = jax.vmap(jax.vmap(continued, (None, 0)), (0, None))(rivals.states, ways)
    oddness, recent, spread = _oddness(u, rivals, jnp.diagonal(V)[:r])
    prices = _PRICE + jnp.pad(2 - 8 * oddness, (0, width - r))
    score = rivals.score[:, None] + tried.cost + jnp.where(ways, prices, 0).sum(1)
    score = jnp.where(tried.ok & _is_worth_keeping(ways, tried, r), score, jnp.inf)
    score = jax.lax.stop_gradient(jnp.where(jnp.isnan(score), jnp.inf, score))

    age = (rivals.age + ~jnp.isnan(y).all()).at[0].set(0)
    best = jnp.argmin(score)
    rank = (score + _AGEING * age[:, None]).ravel().at[best].set(-jnp.inf)
    parent, way = jnp.divmod(jax.lax.top_k(-rank, len(age))[1], len(ways))
    kept, score = jax.tree.map(lambda leaf: leaf[parent, way], (tried, score))
    totals = rivals.totals[parent] + jnp.stack([kept.log_likelihood, kept.cost], -1)
    rejected = jnp.concatenate([rivals.rejected[parent], ways[way, None]], 1)
    rivals = Rivals(
        states=kept.final.replace(clock=None),
        score=score - score[0],
        age=age[parent].at[0].set(0),
        totals=totals - totals[0],
        rejected=rejected[:, 1:],
        recent=recent,
        spread=spread,
    )

    leader = jax.tree.map(lambda leaf: leaf[0], kept)
    rows = {name: getattr(leader.revised or leader, name) for name in _ROW_FIELDS}
    weights = (~rejected[0, 0]).astype(y.dtype)
    row = Estimate.unchecked(
        **jax.tree.map(lambda field: field[0], rows)
        | {"u_weight": weights[:r], "y_weight": weights[r:]},
        innovations=leader.innovations[0],
        log_likelihood=totals[0, 0],
        cost=totals[0, 1],
        ok=leader.ok & jnp.isfinite(score[0]),
    )
    return leader.final.replace(rivals=rivals), row


def _ways(r: int, width: int) -> np.ndarray:
    """Which measurements each way rejects: none, each one, all the outputs, and all."""
    ways = [
        np.zeros(width, bool),
        *np.eye(width, dtype=bool),
        np.arange(width) >= r,
        [True] * width,
    ]
    return np.array(list(dict.fromkeys(map(tuple, ways))))


def _is_worth_keeping(ways: Array, tried: Estimate, r: int) -> Array:
    """Not a way that repeats another, nor one that rejects outputs which were seen to agree."""
    repeats = jnp.tril((ways[:, None] == ways).all(-1), -1).any(1)
    unchecked = tried.innovations[:, :1, 0, : ways.shape[1] - r] == 0
    agreed = tried.cost[:, :1] - tried.cost < _PRICE / 4
    needless = ways[:, r:].any(1) & agreed & ~(unchecked & ways[:, r:]).any(-1)
    return ~repeats & ~needless


def _oddness(u: Array, rivals: Rivals, variance: Array) -> tuple[Array, Array, Array]:
    """From 0 to 1, how far each input has jumped; and the history that the next sample needs."""
    u, variance = jax.lax.stop_gradient((u, variance))
    jump = jnp.minimum(*jnp.abs(u - rivals.recent))
    usual = jnp.maximum(rivals.spread, jnp.sqrt(variance))
    known = jnp.isfinite(jump) & (usual > 0)
    oddness = jnp.where(known, 1 - 1 / (1 + (jump / (8 * usual)) ** 2), 0)
    spread = jnp.where(known, usual + (jnp.minimum(jump, 4 * usual) - usual) / 8, rivals.spread)
    recent = jnp.where(jnp.isfinite(u), jnp.stack([u, rivals.recent[0]]), rivals.recent)
    return oddness, recent, spread


@frugal_jit("r", "outputs")
def _unrivalled(state: FilterState, r: int, outputs: int) -> Rivals:
    """One account, and empty places for its rivals."""
    count, dtype = 4 + 2 * r, state.mean.dtype
    return Rivals(
        states=jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), state),
        score=jnp.full(count, jnp.inf, dtype).at[0].set(0),
        age=jnp.zeros(count, dtype),
        totals=jnp.zeros((count, 2), dtype),
        rejected=jnp.zeros((count, state.lag, r + outputs), bool),
        recent=jnp.zeros((2, r), dtype),
        spread=jnp.zeros(r, dtype),
    )


def _in_state_space(problem: Problem) -> Problem:
    if isinstance(problem.system, DifferenceEquation):
        return problem._replace(system=problem.system.to_state_space())
    return problem


def _alone(state: FilterState) -> FilterState:
    return FilterState(state.belief, state.backlog, state.clock, state.lag)


def _shapes(rivals: Rivals) -> list[tuple[int, ...]]:
    return [leaf.shape for leaf in jax.tree.leaves(rivals)]


def _samples(problem: Problem) -> _Sample:
    """The parts of one record that have a time axis."""
    xp, step = array_module(problem), None
    if problem.timeline is not None:
        steps = xp.asarray(problem.timeline.steps)
        step = steps[np.minimum(np.arange(len(problem.y)), len(steps) - 1)]
    varying = [
        xp.asarray(leaf) if leaf.ndim == 3 else None for leaf in jax.tree.leaves(problem[:2])
    ]
    return _Sample(varying, xp.asarray(problem.u), xp.asarray(problem.y), step)


def _with_samples(problem: Problem, samples: _Sample) -> Problem:
    """The same call on these samples."""
    leaves, structure = jax.tree.flatten(problem[:2])
    pairs = zip(leaves, samples.matrices, strict=True)
    system, noise = jax.tree.unflatten(structure, [a if own is None else own for a, own in pairs])
    timeline = problem.timeline
    if timeline is not None and samples.step is not None:
        timeline = timeline._replace(steps=samples.step)
    return problem._replace(system=system, noise=noise, u=samples.u, y=samples.y, timeline=timeline)
