"""A call as one traced program: choose the algorithm, and map it over the records."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from eivjax.continuous.clock import Clock
from eivjax.continuous.sampled import sampled_clock
from eivjax.continuous.weighted import run_weighted
from eivjax.discrete import cholesky, lag, run, scanned, steady
from eivjax.discrete.passes import Passes, Records, Request
from eivjax.discrete.stages import Sizes
from eivjax.estimation.problem import Options, Problem, belief_of, resumed, sizes_of, stages_of
from eivjax.model.checks import count
from eivjax.model.noise import Weights
from eivjax.model.resolved import Model, is_valid, resolve
from eivjax.model.results import Estimate, FilterState
from eivjax.model.systems import ContinuousStateSpace, DifferenceEquation
from eivjax.numerics.batching import nan_unless, zeros_like_result
from eivjax.numerics.literals import ZERO
from eivjax.numerics.memo import read
from eivjax.numerics.sharding import placed_by_compiler

T = TypeVar("T")

_FEW_NUMBERS = 256


class Outcome(NamedTuple):
    """What becomes of each record. The last two are those of a lag."""

    passes: Passes
    ok: Array
    clock: Clock | None
    pending: lag.Pending | None = None
    revised: lag.Signals | None = None


def is_small(problem: Problem, options: Options) -> bool:
    """Whether a call's run time hardly depends on how well it is compiled."""
    rows = math.prod(problem.batch) * problem.y.shape[-2]
    return rows * max(problem.system.n_states, 4) <= _FEW_NUMBERS


def outcome(problem: Problem, options: Options, request: Callable[[Sizes], Request]) -> Outcome:
    """The passes that `request` asks for."""
    return over_records(partial(_outcome, options, request), problem)


def scores(problem: Problem, options: Options) -> tuple[Array, Array, Array]:
    """The log-likelihood, cost and `ok` of every record."""

    def of_one_model(problem: Problem) -> tuple[Array, Array, Array]:
        model, sizes, records, valid = _lowered(problem, options)
        if options.method == "cholesky":
            log_norm, cost = run.totals_of(_by_cholesky(problem, options, records, Request(sizes)))
        else:
            log_norm, cost = run.totals(records, sizes, options.method)
        ok = valid & ~jnp.isnan(log_norm)
        # A bad model also has NaN derivatives, where zeros would pass for an optimum.
        cost *= jnp.where(valid, 1, jnp.nan).astype(cost.dtype)
        return *nan_unless(ok, (log_norm - cost / 2, cost)), ok

    return over_records(of_one_model, problem)


def starting_state(problem: Problem, options: Options) -> FilterState:
    """The state before the first sample; NaN if the model or the prior is not valid."""
    model, sizes, records, valid = _lowered(
        problem._replace(u=problem.u[None], y=problem.y[None]), options
    )
    belief = nan_unless(valid, belief_of(problem, sizes, problem.y.dtype))
    pending = (
        _no_pending(records, Request(sizes, smooth=True), options.lag) if options.lag else None
    )
    clock = problem.timeline and sampled_clock(model, problem.timeline)
    return FilterState(belief, pending, clock, options.lag)


def weighted(options: Options, problem: Problem) -> Estimate:
    """One record with `Weights`."""
    system, noise, prior, state, u, y, timeline = problem
    assert isinstance(system, ContinuousStateSpace) and isinstance(noise, Weights) and timeline
    _require_equation(problem, options)
    flags = {name: getattr(options, name) for name in ("steady", "covariances", "method")}
    return run_weighted(
        system, noise, u, y, timeline, state or prior, smooth=options.task == "smooth", **flags
    )


def over_records(function: Callable[[Problem], T], problem: Problem, alone: bool = False) -> T:
    """Map over the leading axes. What records share stays unbatched, so it is computed once.

    `function` takes one record if `alone`, and otherwise an axis of records with one model.
    """

    def over_axes(problem: Problem) -> T:
        batches, batch = problem.batches(), problem.batch
        if alone and not batch:
            return function(problem)
        if not (alone or batches["state"] or batches["timeline"]):
            u, y = (jnp.broadcast_to(a, batch + a.shape[-2:]) for a in (problem.u, problem.y))
            u, y = (a.reshape(math.prod(batch), *a.shape[-2:]) for a in (u, y))
            result = function(problem._replace(u=u, y=y))
            return jax.tree.map(lambda a: a.reshape(batch + a.shape[1:]), result)
        mapped, shared = {}, {}
        for name, shape in batches.items():
            if len(shape) == len(batch) and shape[0] == batch[0]:
                mapped[name] = getattr(problem, name)
            elif len(shape) == len(batch):
                shared[name] = jax.tree.map(lambda leaf: leaf[0], getattr(problem, name))
        return jax.vmap(lambda own: over_axes(problem._replace(**shared, **own)))(mapped)

    like = max(problem.y, problem.u, key=lambda signal: (signal.ndim, signal.shape[:-2]))
    axes = like.ndim - 2 if like.ndim - 2 == len(problem.batch) else 0
    return placed_by_compiler(over_axes, problem, like, axes)


def _lowered(problem: Problem, options: Options) -> tuple[Model, Sizes, Records, Array]:
    """The model, its sizes, the records as the passes take them, and whether the model is valid."""
    (system, _, prior, state, u, y, timeline), noise = problem, problem.random_noise
    model = resolve(system, noise, y.dtype)
    sizes = sizes_of(model, timeline)
    belief = belief_of(problem, sizes, y.dtype)
    valid = is_valid(system, noise, model, prior) & (timeline is None or timeline.valid)
    if options.steady and (state is None or options.task == "smooth"):
        belief, settles = steady.settled_start(model, belief)
        valid &= settles
    belief = belief._replace(coordinates=jnp.broadcast_to(belief.coordinates, (len(y), sizes.n)))
    return model, sizes, Records(stages_of(model, timeline, options.hold), belief, u, y), valid


def _outcome(options: Options, ask: Callable[[Sizes], Request], problem: Problem) -> Outcome:
    model, sizes, records, ok = _lowered(problem, options)
    request, pending, revised = ask(sizes), None, None
    if options.method == "cholesky":
        result = _by_cholesky(problem, options, records, request)
    elif options.lag:
        lagged = partial(lag.run, pending=_pending(problem, records, request, options.lag))
        result, pending, revised = scanned.over_records(partial(lagged, request=request), records)
        result = scanned.spoiled(result, records)
    else:
        result = run.run(records, request, options.method)
    if options.steady and options.task == "smooth":
        prior = belief_of(problem, sizes, problem.y.dtype)
        smooth = partial(
            steady.smooth, model, prior, covariances=options.covariances, method=options.method
        )
        result = jax.vmap(smooth)(result)
        # A gap, or a prior that makes the problem singular, leaves the smoother without an answer.
        assert result.means
        ok &= jnp.isfinite(jnp.concatenate([problem.u, problem.y, result.means["y"]], 2)).all(
            (1, 2)
        )
    clock = problem.timeline and sampled_clock(model, problem.timeline, (len(problem.y),))
    return Outcome(result, ok & run.is_ok(result), clock, pending, revised)


def _by_cholesky(problem: Problem, options: Options, records: Records, request: Request) -> Passes:
    _require_equation(problem, options)
    if request.returns:
        raise ValueError("method='cholesky' is a filter. To smooth, or with a lag, use 'auto'.")
    stage = read(records.stages, ZERO)
    return jax.vmap(partial(cholesky.run, stage, request=request))(records.u, records.y)


def _require_equation(problem: Problem, options: Options) -> None:
    """Algorithm 1 of Diversi et al. is stated for stationary noise and no prior."""
    system, noise, prior, state = problem[:4]
    suits = isinstance(system, DifferenceEquation) and system.n_states and not options.steady
    suits = suits and prior is None and state is None and noise.disturbance is None
    if options.method == "cholesky" and not (
        suits and all(V.ndim < 3 for V in jax.tree.leaves(noise))
    ):
        raise ValueError(
            "method='cholesky' needs a DifferenceEquation with at least one lag, a constant noise "
            "with no disturbance or terms, no initial and no steady=True. Use 'auto'."
        )


def _no_pending(records: Records, request: Request, rows: int) -> lag.Pending:
    def kept() -> lag.Pending:
        return scanned.over_records(partial(lag.fresh_rows, request=request), records)[2]

    return jax.tree.map(lambda a: jnp.zeros((rows, *a.shape[2:]), a.dtype), zeros_like_result(kept))


def _pending(problem: Problem, records: Records, request: Request, rows: int) -> lag.Pending:
    state, blank = problem.state, _no_pending(records, request, rows)
    if state is None or not state.lag:
        return blank
    if state.lag != rows:
        raise ValueError(
            f"lag is {rows}, but initial comes from a filter that lagged by "
            f"{count(state.lag, 'sample')}. Resume with the same lag."
        )
    return resumed(state.backlog, blank)
