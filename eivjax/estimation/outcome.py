"""From a `Problem` to the records of the drivers, and from their results to the caller's.

All of it runs on either back end, except `method="cholesky"` and `Weights`.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from eivjax.continuous.clock import Clock
from eivjax.continuous.sampled import sampled_clock
from eivjax.continuous.weighted import run_weighted
from eivjax.discrete import cholesky, steady
from eivjax.discrete.belief import Belief
from eivjax.discrete.passes import Passes, Request
from eivjax.drivers import engine, lag
from eivjax.drivers.data import Records, side_by_side
from eivjax.drivers.eliminations import Pending
from eivjax.estimation.problem import (
    Options,
    Problem,
    belief_of,
    require_fitting_state,
    sizes_of,
    stages_of,
)
from eivjax.model.checks import count
from eivjax.model.noise import Weights
from eivjax.model.resolved import Model, is_valid, resolve
from eivjax.model.results import Estimate, FilterState, Rows
from eivjax.model.systems import ContinuousStateSpace, DifferenceEquation
from eivjax.numerics.backend import xp
from eivjax.numerics.batching import nan_in_place_unless, nan_unless
from eivjax.numerics.compilation import tuned_jit
from eivjax.numerics.sharding import placed_by_compiler

T = TypeVar("T")


class Lowered(NamedTuple):
    """A call whose records lie along one axis. `valid` says for which of them the model is."""

    problem: Problem
    model: Model
    records: Records
    request: Request
    valid: Array


def estimate(problem: Problem, options: Options) -> Estimate:
    """The `Estimate` of every record."""
    if isinstance(problem.noise, Weights):
        return _over_records(partial(_weighted, options=options), problem)
    return _over_records(partial(_estimate, options=options), problem)


def scores(problem: Problem, options: Options) -> tuple[Array, Array, Array]:
    """The log-likelihood, cost and `ok` of every record."""

    def of_records(problem: Problem) -> tuple[Array, Array, Array]:
        call = lowered(problem, options)
        if options.method == "cholesky":
            log_norm, cost = engine.totals_of(_by_cholesky(call, options))
        else:
            log_norm, cost = engine.totals(call.records, call.request, options.method)
        ok = call.valid & ~xp.isnan(log_norm)
        # A bad model also has NaN derivatives, where zeros would pass for an optimum.
        cost = cost * xp.where(call.valid, 1, np.nan).astype(cost.dtype)
        return *nan_unless(ok, (log_norm - cost / 2, cost)), ok

    return _over_records(of_records, problem)


def faults(problem: Problem, options: Options) -> tuple[Array, Array, Array]:
    """Each measurement's pull on the cost over its standard deviation, for u and y; and `ok`."""

    def of_records(problem: Problem) -> tuple[Array, Array, Array]:
        call, r = lowered(problem, options), problem.u.shape[-1]
        result = engine.run(
            call.records,
            Request(call.request.sizes, data=True, known=options.known),
            options.method,
        )
        assert result.of_cost and result.of_norm
        pull = result.of_cost.data
        variance = result.of_norm.data
        ok = call.valid & result.ok
        assert pull is not None and variance is not None
        found = xp.where(variance > 0, -pull / xp.sqrt(xp.where(variance > 0, variance, 1)), 0)
        found = xp.where(ok[:, None, None], found, np.nan)
        pairs = (problem.u, found[..., :r]), (problem.y, found[..., r:])
        of_u, of_y = (xp.where(xp.isnan(signal), np.nan, scores) for signal, scores in pairs)
        return of_u, of_y, ok

    return _over_records(of_records, problem)


def singular(problem: Problem, options: Options) -> Array:
    """Which records measure an output that the model predicts exactly."""

    def of_records(problem: Problem) -> Array:
        call = lowered(problem, options)
        return engine.run(call.records, call.request, options.method).singular

    return _over_records(of_records, problem)


def start(problem: Problem, options: Options) -> FilterState:
    """The state before the first sample; NaN if the model or the prior is not valid."""
    call = lowered(flattened(problem), options)
    belief = jax.tree.map(lambda a: a[0], nan_unless(call.valid, call.records.belief))
    pending = lag.nothing_pending(call.records, call.request) if options.lag else None
    clock = problem.timeline and sampled_clock(call.model, problem.timeline)
    return FilterState(belief, pending, clock, options.lag)


def flattened(problem: Problem) -> Problem:
    """With one axis of records. A state or a timeline that they share has an axis of length one."""
    batch, batches = problem.batch, problem.batches()

    def flat(name: str) -> object:
        axes, tree = len(batches[name]), getattr(problem, name)
        if not batch or name in ("state", "timeline") and not axes:
            return jax.tree.map(lambda a: xp.asarray(a)[None], tree)
        shape = math.prod(batch)
        return jax.tree.map(
            lambda a: xp.broadcast_to(a, batch + a.shape[axes:]).reshape(shape, *a.shape[axes:]),
            tree,
        )

    return problem._replace(**{name: flat(name) for name in batches})  # type: ignore[arg-type]


def _over_records(function: Callable[[Problem], T], problem: Problem) -> T:
    """Apply a function of a `flattened` problem, and give its results the caller's axes."""

    def with_axes(problem: Problem) -> T:
        batch = problem.batch
        return jax.tree.map(lambda a: a.reshape(batch + a.shape[1:]), function(flattened(problem)))

    like = problem.u if problem.u.ndim > problem.y.ndim else problem.y
    axes = like.ndim - 2 if like.ndim - 2 == len(problem.batch) else 0
    return placed_by_compiler(with_axes, problem, like, axes)


def lowered(problem: Problem, options: Options) -> Lowered:
    """The stages and the beliefs of a `flattened` problem."""
    system = problem.system
    noise = problem.random_noise
    timeline = problem.timeline
    dtype = problem.y.dtype
    model = resolve(system, noise, dtype)
    sizes = sizes_of(model, timeline)
    valid = xp.reshape(is_valid(system, noise, model, problem.prior), 1)
    if timeline is None:
        stages = jax.tree.map(lambda a: a[None], stages_of(model, None, options.hold))
    else:
        stages = side_by_side(partial(stages_of, model, hold=options.hold), timeline)
        valid = valid & timeline.valid
    belief = _first_belief(problem, model)
    if options.steady and (problem.state is None or options.task == "smooth"):
        belief, settles = _here(_settled_start(model, belief))
        valid = valid & settles

    length = xp.full(1, problem.y.shape[1], np.uint32)
    request = Request(sizes, known=options.known)
    if options.task != "likelihood":
        smooths = options.task == "smooth" and not options.steady or options.lag > 0
        spreads = bool(options.covariances) and not (options.task == "smooth" and options.steady)
        request = Request(
            sizes, not smooths, smooths, spreads, lag=options.lag, known=options.known
        )
    return Lowered(
        problem, model, Records(stages, belief, problem.u, problem.y, length), request, valid
    )


@tuned_jit()
def _settled_start(model: Model, belief: Belief) -> tuple[Belief, Array]:
    return side_by_side(partial(steady.settled_start, model), belief)


@tuned_jit("options", is_small=lambda _, __, filtered, ___: filtered.innovations.size < 4096)
def _steady_smoother(model: Model, belief: Belief, filtered: Passes, options: Options) -> Passes:
    smooth = partial(steady.smooth, model, covariances=options.covariances, method=options.method)
    return side_by_side(smooth, belief, filtered)


def _here(results: T) -> T:
    """The results of a compiled function, on the back end in use."""
    return jax.tree.map(xp.asarray, results)


def _first_belief(problem: Problem, model: Model) -> Belief:
    fresh = belief_of(problem.prior, sizes_of(model, problem.timeline), problem.y.dtype)
    if problem.state is None:
        return jax.tree.map(lambda a: xp.asarray(a)[None], fresh)
    require_fitting_state(problem.state.belief.coordinates.shape[1:] == fresh.coordinates.shape)
    return problem.state.belief


def _estimate(problem: Problem, options: Options) -> Estimate:
    """A bad record is NaN throughout, so that resuming from it fails too."""
    call = lowered(problem, options)
    pending = None
    revised = None
    if options.method == "cholesky":
        result = _by_cholesky(call, options)
    elif options.lag:
        result, pending, revised = lag.run(
            call.records, _pending(call), call.request, options.method
        )
    else:
        result = engine.run(call.records, call.request, options.method)
    ok = call.valid & result.ok
    if options.steady and options.task == "smooth":
        result = _here(
            _steady_smoother(call.model, _first_belief(problem, call.model), result, options)
        )
        # A gap, or a prior that makes the problem singular, leaves the smoother without an answer.
        assert result.means
        ok &= xp.isfinite(xp.concatenate([problem.u, problem.y, result.means["y"]], 2)).all((1, 2))
    clock: Clock | None = problem.timeline and sampled_clock(call.model, problem.timeline, ok.shape)

    rows = result.means, result.covs, result.innovations
    means, covs, innovations = jax.tree.map(partial(nan_in_place_unless, ok), rows)
    rest = result.log_norm - result.cost / 2, result.cost, result.final, pending, revised
    log_likelihood, cost, final, pending, revised = nan_unless(ok, rest)

    def fields(means: dict[str, Array] | None, covs: dict[str, Array] | None) -> dict[str, Array]:
        assert means
        names = "uyx" if problem.noise.disturbance is None else "uyxd"
        return {k: means[k] for k in names} | {f"{k}_cov": covs[k] for k in names if covs}

    return Estimate.unchecked(
        **fields(means, covs),
        innovations=innovations,
        log_likelihood=log_likelihood,
        cost=cost,
        final=FilterState(final, pending, clock, options.lag),
        ok=ok,
        revised=revised and Rows.unchecked(**fields(*revised)),
    )


def _pending(call: Lowered) -> Pending | None:
    state, request, sizes = call.problem.state, call.request, call.request.sizes
    if state is None or not state.lag:
        return None
    if state.lag != request.lag:
        raise ValueError(
            f"lag is {request.lag}, but initial comes from a filter that lagged by "
            f"{count(state.lag, 'sample')}. Resume with the same lag."
        )
    readout = state.backlog.step.gains.filtered
    targets = sizes.stacked + sizes.n
    fits = readout.mean.shape[-2:] == (targets, 2 * sizes.n + sizes.noises)
    fits &= state.backlog.known.shape[-1] == sizes.n + sizes.r + sizes.m
    require_fitting_state(
        fits and readout.cov.shape[-1] == (targets if request.covariances else sizes.n)
    )
    return state.backlog


def _weighted(problem: Problem, options: Options) -> Estimate:
    """Records with `Weights`."""
    system, noise = problem.system, problem.noise
    assert isinstance(system, ContinuousStateSpace) and isinstance(noise, Weights)
    _require_equation(problem, options)
    flags = {name: getattr(options, name) for name in ("steady", "covariances", "method")}

    def one_record(u: Array, y: Array, timeline: object, state: FilterState | None) -> Estimate:
        given = system, noise, u, y, timeline, state or problem.prior
        return run_weighted(*given, smooth=options.task == "smooth", **flags)  # type: ignore[arg-type]

    return side_by_side(one_record, problem.u, problem.y, problem.timeline, problem.state)


def _by_cholesky(call: Lowered, options: Options) -> Passes:
    _require_equation(call.problem, options)
    if call.request.smooth:
        raise ValueError("method='cholesky' is a filter. To smooth, or with a lag, use 'auto'.")
    stage = jax.tree.map(lambda a: a[0, 0], call.records.stages)
    run = partial(cholesky.run, stage, request=call.request)
    return jax.vmap(run)(call.records.u, call.records.y).checked()


def _require_equation(problem: Problem, options: Options) -> None:
    """Algorithm 1 of Diversi et al. is stated for stationary noise and no prior."""
    system, noise = problem.system, problem.noise
    suits = isinstance(system, DifferenceEquation) and system.n_states and not options.steady
    suits = suits and problem.prior is None and problem.state is None and noise.disturbance is None
    if options.method == "cholesky" and not (
        suits and all(V.ndim < 3 for V in jax.tree.leaves(noise))
    ):
        raise ValueError(
            "method='cholesky' needs a DifferenceEquation with at least one lag, a constant noise "
            "with no disturbance or terms, no initial and no steady=True. Use 'auto'."
        )
