"""The filter, the smoother and the likelihood of a checked call on a nonlinear system."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from eivjax.estimation.program import Options, Problem
from eivjax.model.results import Estimate, FilterState
from eivjax.nonlinear.calls import NonlinearCall
from eivjax.nonlinear.extended import ROBUST, extended_filter, first_belief
from eivjax.nonlinear.faults import Cause, Fault, raise_if_faulty
from eivjax.nonlinear.functions import Functions
from eivjax.nonlinear.linearisation import larger_system
from eivjax.nonlinear.samples import ORDINARY
from eivjax.nonlinear.smoother import NonlinearRecord, linearised, smoothed
from eivjax.numerics.compilation import frugal_jit, is_plain_call
from eivjax.sensors.arrays import Numbers, array_module, each_record, on_device
from eivjax.sensors.augmentation import Augmentation
from eivjax.sensors.outliers import find_outliers
from eivjax.sensors.readout import read_estimate

_MOST_ROUNDS = 4  # of the search for outliers, each on a better linearisation
_FEW_ROWS = 256  # which are not worth an optimised program


class Solved(NamedTuple):
    """The result of every record, for the larger model. One that has failed is NaN throughout."""

    estimate: Estimate
    points: Array
    fault: Fault


class _Review(NamedTuple):
    """The rejected measurements after some rounds, and the estimate without them."""

    u: Numbers
    y: Numbers
    points: Array
    rounds: Numbers
    is_done: Numbers | np.bool_


def nonlinear_estimate(call: NonlinearCall, robust: bool = False) -> Estimate:
    """What `filter` or `smooth` returns. A failure raises where it can."""
    functions, problem, options, labels = call
    rejected = None
    if robust and options.task == "smooth":  # the ordinary smoother, without the outliers
        rejected = outliers(functions, problem, options.hold)
        problem = _without(problem, *rejected)
    estimate, _, fault = solve(functions, problem, options, robust and rejected is None)
    raise_if_faulty(fault, functions, problem, labels)
    estimate = read_estimate(
        Augmentation.of(problem.system, problem.noise, options.covariances), estimate
    )
    return estimate if rejected is None else _with_weights(estimate, *rejected)


def nonlinear_likelihood(call: NonlinearCall) -> Array:
    """The log-likelihood of each record. A failure raises where it can."""
    log_likelihood, _, fault = scores(call.functions, call.problem, call.options.hold)
    raise_if_faulty(fault, call.functions, call.problem, call.labels)
    return log_likelihood


def _is_small(functions: Functions, problem: Problem, *_: object) -> bool:
    return math.prod(problem.batch) * problem.y.shape[-2] <= _FEW_ROWS


@frugal_jit("options", "robust", is_small=_is_small)
def solve(functions: Functions, problem: Problem, options: Options, robust: bool) -> Solved:
    """Filter or smooth every record. Only the filter can be robust."""
    return each_record(functools.partial(_solve_record, functions, options, robust), problem)


@frugal_jit("hold", is_small=_is_small)
def scores(functions: Functions, problem: Problem, hold: str) -> tuple[Array, Array, Fault]:
    """The filter's log-likelihood and cost for every record, and its fault."""
    estimate, _, fault = solve(
        functions, problem, Options("filter", hold, covariances=False), False
    )
    return estimate.log_likelihood, estimate.cost, fault


def record_of(
    functions: Functions, problem: Problem, options: Options, robust: bool = False
) -> NonlinearRecord:
    """One record, with a start that has the structure which these options keep."""
    system, samples, prior = larger_system(functions, problem, options.hold, options.covariances)
    if problem.state is None:
        assert prior is not None
        return NonlinearRecord(system, samples, prior)
    linear, earlier = ROBUST if robust else ORDINARY, problem.state.belief
    belief = first_belief(system, samples, earlier, per_sample(options), linear)
    return NonlinearRecord(system, samples, belief)


def per_sample(options: Options) -> Options:
    """The options of the linear filter on one sample."""
    covariances = options.covariances and options.task != "smooth"
    return Options("filter", "zero", "sequential", options.lag, False, covariances)


def _solve_record(functions: Functions, options: Options, robust: bool, problem: Problem) -> Solved:
    record, linear = record_of(functions, problem, options, robust), ROBUST if robust else ORDINARY
    system, samples, start = record
    belief = first_belief(system, samples, start, per_sample(options), linear)
    estimate, belief, points, fault = extended_filter(
        system, samples, belief, per_sample(options), linear
    )
    if options.task == "smooth":
        result, convergence = smoothed(record, jax.lax.stop_gradient(points))
        rows = {k: v for k, v in result.rows.items() if options.covariances or "_cov" not in k}
        estimate, points = estimate.replace(**rows, cost=result.cost), result.points
        cause = jnp.where(convergence.converged, Cause.NONE, Cause.NO_CONVERGENCE).astype(np.int32)
        fault = fault._replace(cause=cause, sample=convergence.steps).unless_earlier(fault)
    clock = problem.timeline and problem.timeline.clock
    estimate = estimate.replace(final=FilterState(belief, None, clock, options.lag))
    ok = fault.cause == Cause.NONE
    estimate = jax.tree.map(functools.partial(_nan_unless, ok), estimate)
    return Solved(estimate.replace(ok=ok), points, fault)


def _nan_unless(ok: Array, leaf: Array) -> Array:
    """A product, so that the derivatives of a failed record are NaN too, and not zero."""
    if not jnp.issubdtype(leaf.dtype, jnp.floating):
        return leaf
    return leaf * jnp.where(ok, 1, np.nan).astype(leaf.dtype)


def _with_weights(estimate: Estimate, u_rejected: Numbers, y_rejected: Numbers) -> Estimate:
    xp = array_module(estimate.ok, u_rejected, y_rejected)
    ok = xp.asarray(estimate.ok)[..., None, None]
    u, y = (
        xp.where(ok, ~xp.asarray(rejected), np.nan).astype(estimate.y.dtype)
        for rejected in (u_rejected, y_rejected)
    )
    return estimate.replace(**on_device({"u_weight": u, "y_weight": y}))


def outliers(
    functions: Functions, problem: Problem, hold: str, rescale: bool = False
) -> tuple[Numbers, Numbers]:
    """Which measurements of `u` and `y` to leave out. `rescale` is that of `find_outliers`.

    The first search is on the system linearised along the robust filter's estimate. Each later one
    is along the smoother's without the outliers found so far, until those repeat.
    """
    is_plain = is_plain_call(functions, problem)
    if not is_plain:
        functions, problem = jax.lax.stop_gradient((functions, problem))
    options = Options("smooth", hold, covariances=False)
    layout = Augmentation.of(problem.system, problem.noise)

    def of_record(problem: Problem) -> tuple[Numbers, Numbers]:
        def search(points: Array) -> tuple[Numbers, Numbers]:
            linear = _linearised(functions, problem, points, options)
            found, r = find_outliers(linear, Options("smooth"), rescale), len(layout.inputs)
            return layout.by_channel(found[:, :r], found[:, r + 1 : r + 1 + layout.measured])

        def next_round(review: _Review) -> _Review:
            u, y = search(review.points)
            repeats = (u == review.u).all() & (y == review.y).all() & (review.rounds > 0)
            if is_plain and repeats:
                return review._replace(is_done=np.True_)
            _, points, fault = solve(functions, _without(problem, u, y), options, False)
            is_done = repeats | (fault.cause != Cause.NONE) | (review.rounds + 1 == _MOST_ROUNDS)
            return _Review(u, y, points, review.rounds + 1, is_done)

        points = solve(functions, problem, options._replace(task="filter"), True).points
        u, y = (np.zeros(signal.shape, bool) for signal in (problem.u, problem.y))
        review = _Review(u, y, points, np.zeros((), np.int32), np.False_)
        if not is_plain:
            review = jax.lax.while_loop(lambda review: ~review.is_done, next_round, review)
        while is_plain and not review.is_done:
            review = next_round(review)
        return review.u, review.y

    return each_record(of_record, problem)


@frugal_jit("options")
def _linearised(functions: Functions, problem: Problem, points: Array, options: Options) -> Problem:
    return linearised(record_of(functions, problem, options), points)[0]


def _without(problem: Problem, u_rejected: Numbers, y_rejected: Numbers) -> Problem:
    xp = array_module(problem.u, problem.y, u_rejected, y_rejected)
    u, y = xp.where(u_rejected, np.nan, problem.u), xp.where(y_rejected, np.nan, problem.y)
    return problem._replace(u=u, y=y)
