"""The filter, the smoother and the likelihood of a checked call on a nonlinear system."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from eivjax.estimation.program import Options, Problem, fault_records
from eivjax.model.results import Estimate
from eivjax.nonlinear.calls import NonlinearCall
from eivjax.nonlinear.faults import Cause, raise_if_faulty
from eivjax.nonlinear.filtering import (
    Solved,
    filtered,
    in_fastest_form,
    is_short,
    record_of,
    with_failures_marked,
)
from eivjax.nonlinear.forms import LinearForm
from eivjax.nonlinear.functions import Functions
from eivjax.nonlinear.smoother import Convergence, LinearisedSolution, linearised, smoothed
from eivjax.numerics.compilation import is_plain_call, tuned_jit
from eivjax.sensors.arrays import Numbers, array_module, each_record, on_device
from eivjax.sensors.augmentation import Augmentation
from eivjax.sensors.outliers import find_outliers
from eivjax.sensors.readout import read_estimate
from eivjax.sensors.rejections import warn_of_rejections

_MOST_ROUNDS = 4  # Each search for outliers has a better linearisation than the last.


class _OutlierSearch(NamedTuple):
    """The rejected measurements after some rounds, and the estimate without them."""

    u: Numbers
    y: Numbers
    points: Array
    rounds: Numbers
    is_done: Numbers | np.bool_


def nonlinear_estimate(call: NonlinearCall, robust: bool = False) -> Estimate:
    """What `filter` or `smooth` returns. A failure raises where it can."""
    functions, problem, options = call.functions, call.problem, call.options
    rejected = None
    if robust and options.task == "smooth":  # This is the ordinary smoother, less the outliers.
        rejected = outliers(functions, problem, options.hold)
        problem = _without(problem, *rejected)
    found = solve(functions, problem, options, robust and rejected is None)
    raise_if_faulty(found.fault, functions, problem, call.labels)
    layout = Augmentation.of(problem.system, problem.noise, options.covariances)
    estimate = read_estimate(layout, found.estimate)
    estimate = estimate if rejected is None else _with_weights(estimate, *rejected)
    if robust:
        warn_of_rejections(call.problem, estimate)
    return estimate


def nonlinear_fault_scores(call: NonlinearCall) -> tuple[Numbers, Numbers, Numbers]:
    """The fault scores of `u` and `y`, and `ok`, for the system linearised along the smoother."""
    functions, problem, labels = call.functions, call.problem, call.labels
    options = Options("smooth", call.options.hold, covariances=False)
    layout = Augmentation.of(problem.system, problem.noise)
    found = solve(functions, problem, options)
    raise_if_faulty(found.fault, functions, problem, labels)

    def of_record(problem: Problem, points: Array) -> tuple[Numbers, Numbers]:
        linear = _linearised(functions, problem, points, options)
        of_u, of_y, _ = fault_records(linear, Options("likelihood"))
        return layout.by_channel(of_u[:, :-1], of_y[:, : layout.measured])

    xp = array_module(found.estimate.ok, found.points)
    ok = xp.asarray(found.estimate.ok)
    u, y = (
        xp.where(ok[..., None, None], part, np.nan)
        for part in each_record(of_record, problem, found.points)
    )
    return u, y, ok


def nonlinear_likelihood(call: NonlinearCall) -> Array:
    """The log-likelihood of each record. A failure raises where it can."""
    options = Options("filter", call.options.hold, covariances=False)
    found = solve(call.functions, call.problem, options)
    raise_if_faulty(found.fault, call.functions, call.problem, call.labels)
    return found.estimate.log_likelihood


def solve(functions: Functions, problem: Problem, options: Options, robust: bool = False) -> Solved:
    """Filter or smooth every record. Only the filter can be robust."""
    found = filtered(functions, problem, options, robust)
    if options.task == "filter":
        return found
    return in_fastest_form(smoothed_from, options, functions, problem, found)


@tuned_jit("options", "form", is_small=is_short)
def smoothed_from(
    functions: Functions, problem: Problem, found: Solved, options: Options, form: LinearForm
) -> Solved:
    """Smooth every record from the filter's result, whose innovations and final state it keeps."""

    def of_record(problem: Problem, points: Array) -> tuple[LinearisedSolution, Convergence]:
        return smoothed(form, record_of(functions, problem, options), points)

    result, convergence = each_record(of_record, problem, jax.lax.stop_gradient(found.points))
    rows = {k: v for k, v in result.rows.items() if options.covariances or "_cov" not in k}
    has_failed = found.fault.cause != Cause.NONE
    cause = jnp.where(convergence.converged, Cause.NONE, Cause.NO_CONVERGENCE).astype(np.int32)
    if form.is_trial:
        cause = jnp.where(result.ok, cause, Cause.TRIAL)
    fault = found.fault._replace(
        cause=jnp.where(has_failed, found.fault.cause, cause),
        sample=jnp.where(has_failed, found.fault.sample, convergence.steps),
    )
    return Solved(
        with_failures_marked(found.estimate.replace(**rows, cost=result.cost), fault),
        result.points,
        fault,
    )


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
            found = find_outliers(linear, Options("smooth"), rescale)
            r = len(layout.inputs)
            return layout.by_channel(found[:, :r], found[:, r + 1 : r + 1 + layout.measured])

        def next_round(last: _OutlierSearch) -> _OutlierSearch:
            u, y = search(last.points)
            repeats = (u == last.u).all() & (y == last.y).all() & (last.rounds > 0)
            if is_plain and repeats:
                return last._replace(is_done=np.True_)
            found = solve(functions, _without(problem, u, y), options)
            rounds = last.rounds + 1
            is_done = repeats | (found.fault.cause != Cause.NONE) | (rounds == _MOST_ROUNDS)
            return _OutlierSearch(u, y, found.points, rounds, is_done)

        points = solve(functions, problem, options._replace(task="filter"), robust=True).points
        u, y = (np.zeros(signal.shape, bool) for signal in (problem.u, problem.y))
        last = _OutlierSearch(u, y, points, np.zeros((), np.int32), np.False_)
        if not is_plain:
            last = jax.lax.while_loop(lambda last: ~last.is_done, next_round, last)
        while is_plain and not last.is_done:
            last = next_round(last)
        return last.u, last.y

    return each_record(of_record, problem)


@tuned_jit("options")
def _linearised(functions: Functions, problem: Problem, points: Array, options: Options) -> Problem:
    return linearised(record_of(functions, problem, options), points).problem


def _without(problem: Problem, u_rejected: Numbers, y_rejected: Numbers) -> Problem:
    xp = array_module(problem.u, problem.y, u_rejected, y_rejected)
    u = xp.where(u_rejected, np.nan, problem.u)
    y = xp.where(y_rejected, np.nan, problem.y)
    return problem._replace(u=u, y=y)
