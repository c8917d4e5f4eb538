"""The readings of a nonlinear system: the extended filter, run on without the outputs.

The mean follows `f` and `h` themselves, and the covariance the system linearised along it. Each
window of a prediction has its own linearisation, so the time grows with the horizon.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from eivjax.estimation.program import Options, Problem
from eivjax.model.arrays import concrete
from eivjax.model.noise import Gaussian
from eivjax.model.resolved import resolve
from eivjax.model.results import Estimate
from eivjax.nonlinear.arrays import row_of
from eivjax.nonlinear.estimation import solve
from eivjax.nonlinear.extended import (
    ExtendedBelief,
    extended_step,
    first_belief,
    first_fault,
    over_samples,
)
from eivjax.nonlinear.faults import Cause, Fault, no_fault
from eivjax.nonlinear.filtering import Solved, checked_trial, in_fastest_form, is_short, record_of
from eivjax.nonlinear.forms import GENERAL, Estimator, LinearForm
from eivjax.nonlinear.functions import Functions
from eivjax.nonlinear.linearisation import LargerSystem, Sample
from eivjax.nonlinear.smoother import NonlinearRecord, linearised
from eivjax.numerics.backend import read, select, window
from eivjax.numerics.compilation import tuned_jit
from eivjax.prediction import readings
from eivjax.prediction.free_run import known_at, response_to_unknowns
from eivjax.prediction.readings import DiscreteCall, Readings, gaps, may_be_true
from eivjax.prediction.sampling import state_owners
from eivjax.sensors.arrays import each_record
from eivjax.sensors.augmentation import without_terms

_MEANS = Options("filter", method="sequential", covariances=False)


class Predicted(NamedTuple):
    """Readings, and the first failure on the way to them."""

    readings: Readings
    fault: Fault


class _Running(NamedTuple):
    belief: ExtendedBelief
    fault: Fault
    head: Estimate | None = None  # the readings of the first window


def within_record(
    functions: Functions, problem: Problem, horizon: int | None, hold: str
) -> Predicted:
    """The readings so many samples ahead; or for None, those of a free run."""
    options, length = _MEANS._replace(hold=hold), problem.y.shape[-2]
    if horizon is None and _has_unknowns(problem):
        smoothed = solve(functions, problem, Options("smooth", hold, covariances=False))
        return _free_run(functions, problem, smoothed.points, smoothed.fault, options)
    span = min(horizon or length, length)
    return in_fastest_form(lambda *call: _ahead(*call, span), options, functions, problem)


def after_record(functions: Functions, past: Problem, future: Problem, hold: str) -> Predicted:
    """The readings under the plan `future.u`. Its varying matrices begin at the record's last."""
    options = _MEANS._replace(hold=hold)
    return _planned_run(functions, solve(functions, past, options), future, options)


def _has_unknowns(problem: Problem) -> bool:
    """Whether a free run may need the smoother. An earlier filter has fixed the start already."""
    _, larger = without_terms(problem)
    if larger.prior is None:
        return False
    cov = concrete(larger.prior.cov)
    return cov is None or bool(np.isinf(cov).any()) or may_be_true(gaps(problem.u))


@tuned_jit("options", "form", "horizon", is_small=is_short)
def _ahead(
    functions: Functions, problem: Problem, options: Options, form: LinearForm, horizon: int
) -> Predicted:
    def of_record(problem: Problem) -> Predicted:
        found, fault = _windows(record_of(functions, problem, options, form), horizon, form)
        return _predicted(found, checked_trial(fault, problem) if form.is_trial else fault)

    return each_record(of_record, problem)


def _windows(record: NonlinearRecord, horizon: int, form: LinearForm) -> tuple[Estimate, Fault]:
    """The last reading of each window of `horizon` samples, after all those of the first."""
    system = record.system
    samples = record.samples
    length = len(record.samples.y)
    belief = first_belief(system, samples, record.start, _MEANS, form)
    if horizon == length:
        return _open_loop_run(system, samples, belief, form)

    def predict_and_use(now: _Running, first: Array) -> tuple[_Running, Estimate]:
        coming = jax.tree.map(lambda rows: window(rows, first, horizon), samples)
        found, open_loop_fault = _open_loop_run(system, coming, now.belief, form)
        belief, step = extended_step(system, read(samples, first), now.belief, _MEANS, form)
        fault = first_fault(now.fault, system, read(samples, first), step, form)
        head = select(first == 0, found, now.head)
        return _Running(belief, open_loop_fault.unless_earlier(fault), head), row_of(found, -1)

    m, dtype = system.layout.m, samples.y.dtype
    y, y_cov = jnp.zeros((horizon, m), dtype), jnp.zeros((horizon, m, m), dtype)
    first = _Running(belief, no_fault(system, dtype), Estimate.unchecked(y=y, y_cov=y_cov))
    last, rest = over_samples(predict_and_use, first, samples.number[: length - horizon + 1], form)
    whole = jax.tree.map(lambda early, late: jnp.concatenate([early[:-1], late]), last.head, rest)
    return whole, last.fault


@tuned_jit("options", is_small=lambda functions, _, future, __: is_short(functions, future))
def _planned_run(
    functions: Functions, past: Solved, future: Problem, options: Options
) -> Predicted:
    def of_record(future: Problem) -> Predicted:
        unmeasured = future._replace(u=jnp.full_like(future.u, np.nan))
        record = record_of(functions, unmeasured, options)
        samples = record.samples._replace(
            number=record.samples.number + past.points.shape[-2],
            planned=future.u,
            planned_before=jnp.concatenate([unmeasured.u[:1], future.u[:-1]]),
        )
        belief = first_belief(record.system, samples, record.start, _MEANS, GENERAL)
        return _predicted(*_open_loop_run(record.system, samples, belief, GENERAL))

    system, noise = jax.tree.map(
        lambda M: M[1:] if M.ndim == 3 else M, (future.system, future.noise)
    )
    run = each_record(
        of_record, future._replace(system=system, noise=noise, state=past.estimate.final)
    )
    return _after(past.fault, run)


@tuned_jit("options", is_small=is_short)
def _free_run(
    functions: Functions, problem: Problem, points: Array, fault: Fault, options: Options
) -> Predicted:
    """A free run in which the smoother's `points` fix what has no prior."""

    def of_record(problem: Problem, points: Array) -> Predicted:
        record = record_of(functions, problem, options)
        system, layout, prior = record.system, record.system.layout, record.start
        assert isinstance(prior, Gaussian)
        # The start of a `true_input` needs no reading, since the measured input shows it.
        of_true_input = state_owners(layout).roles == "true_input"
        unknown = jnp.isinf(jnp.diagonal(prior.cov))
        unknown &= ~np.pad(of_true_input, (0, system.states - layout.size))
        missing = jnp.isnan(problem.u[:, np.array(layout.inputs, int)])
        known = known_at(prior, unknown, points[0, : system.states])
        u = jnp.where(missing, system.current(points)[:, layout.size :], record.samples.u)
        samples = record.samples._replace(u=u)
        belief = first_belief(system, samples, known, _MEANS, GENERAL)
        run = _predicted(*_open_loop_run(system, samples, belief, GENERAL))

        # The errors of those estimates add to the covariance, as they do for a linear system.
        linear = linearised(NonlinearRecord(system, samples, known), points).problem
        assert linear.prior is not None
        model = resolve(linear.system, linear.random_noise, u.dtype)
        call = DiscreteCall(model, linear.prior, linear.u, linear.y[:, :0], linear.y, u.dtype)
        fixed = response_to_unknowns(call, unknown, jnp.pad(missing, ((0, 0), (0, 1))))
        rows = _reading_rows(system)
        wider = run.readings._replace(
            cov=run.readings.cov + fixed.cov[:, rows, rows],
            undetermined=run.readings.undetermined | fixed.undetermined[:, rows],
        )
        return run._replace(readings=wider)

    return _after(fault, each_record(of_record, problem, points))


def _open_loop_run(
    system: LargerSystem, samples: Sample, belief: ExtendedBelief, form: LinearForm
) -> tuple[Estimate, Fault]:
    """The readings of these samples as `y` and `y_cov`, from the input alone."""
    rows, options = _reading_rows(system), _MEANS._replace(covariances=True)
    form = form._replace(step=functools.partial(_of_readings, form.step, rows))

    def advance(now: _Running, sample: Sample) -> tuple[_Running, Estimate]:
        belief, step = extended_step(system, sample, now.belief, options, form)
        assert step.found.y_cov is not None
        found = Estimate.unchecked(y=step.found.y[0, rows], y_cov=step.found.y_cov[0, rows, rows])
        return _Running(belief, first_fault(now.fault, system, sample, step, form)), found

    first = _Running(belief, no_fault(system, samples.y.dtype))
    last, found = over_samples(
        advance, first, samples._replace(y=system.without_readings(samples.y)), form
    )
    return found, last.fault


def _of_readings(step: Estimator, rows: slice, problem: Problem, options: Options) -> Estimate:
    """A step of the linear filter in which these outputs include their white noise."""
    assert problem.state is not None
    model = resolve(problem.system, problem.random_noise, problem.y.dtype)
    call = DiscreteCall(
        model, problem.state, problem.u, problem.y[:, :0], problem.y, problem.y.dtype
    )
    found = step(readings.as_problem(readings.with_noise_as_input(call, rows)), options)
    return found.replace(u=found.u[:, rows.stop - rows.start :], u_cov=None)


def _reading_rows(system: LargerSystem) -> slice:
    """Where the readings lie among the outputs of the linear system."""
    return slice(len(system.layout.observed), system.layout.measured)


def _predicted(found: Estimate, fault: Fault) -> Predicted:
    found = found.replace(ok=fault.cause == Cause.NONE)
    return Predicted(readings.last_outputs(found, found.y.shape[-1]), fault)


def _after(earlier: Fault, run: Predicted) -> Predicted:
    """The run, unless what it started from has failed."""
    fault = run.fault.unless_earlier(earlier)
    return Predicted(run.readings._replace(ok=fault.cause == Cause.NONE), fault)
