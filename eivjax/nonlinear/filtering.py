"""The extended filter of every record: in the textbook form if that holds, or the general one."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from eivjax.estimation.program import Options, Problem
from eivjax.model.arrays import concrete
from eivjax.model.noise import Gaussian
from eivjax.model.resolved import is_valid, resolve
from eivjax.model.results import Estimate, FilterState
from eivjax.nonlinear.extended import blank_problem, extended_filter, first_belief
from eivjax.nonlinear.faults import Cause, Fault
from eivjax.nonlinear.forms import GENERAL, ROBUST, TEXTBOOK, LinearForm
from eivjax.nonlinear.functions import Functions
from eivjax.nonlinear.linearisation import larger_system
from eivjax.nonlinear.smoother import NonlinearRecord
from eivjax.numerics.backend import in_all_records
from eivjax.numerics.compilation import is_plain_call, is_traced, tuned_jit
from eivjax.sensors.arrays import each_record
from eivjax.sensors.augmentation import without_terms

_FEW_ROWS = 256  # A call with no more rows is not worth an optimised program.


class _MayFail(Protocol):
    @property
    def fault(self) -> Fault: ...


Result = TypeVar("Result", bound=_MayFail)


class Solved(NamedTuple):
    """The result of every record, for the larger model. One that has failed is NaN throughout."""

    estimate: Estimate
    points: Array
    fault: Fault


def filtered(functions: Functions, problem: Problem, options: Options, robust: bool) -> Solved:
    """Filter every record."""
    if robust or options.lag:
        return filtered_by(functions, problem, options, ROBUST if robust else GENERAL)
    return in_fastest_form(filtered_by, options, functions, problem)


def in_fastest_form(
    estimator: Callable[..., Result],
    options: Options,
    functions: Functions,
    problem: Problem,
    *more: Solved,
) -> Result:
    """`estimator(functions, problem, *more, options, form)`, in the textbook form if that holds.

    The general form is compiled only when it is needed, or when `jit` or `vmap` hides whether it
    is.
    """
    arguments = functions, problem, *more
    if not may_suit_textbook(problem):
        return estimator(*arguments, options, GENERAL)
    if not is_plain_call(jax.lax.stop_gradient(arguments) if is_traced(arguments) else arguments):
        return _either_form(estimator, options, arguments)
    trial = estimator(*arguments, options, TEXTBOOK)
    causes = concrete(trial.fault.cause)
    holds = causes is not None and (causes != Cause.TRIAL).all()
    return trial if holds else estimator(*arguments, options, GENERAL)


def may_suit_textbook(problem: Problem) -> bool:
    """False if the call resumes, or is known to have a missing input or an unknown start."""
    if problem.state is not None:
        return False
    _, larger = without_terms(problem)
    assert larger.prior is not None
    known = (concrete(array) for array in (larger.u, larger.prior.cov))
    return all(values is None or np.isfinite(values).all() for values in known)


def is_short(functions: Functions, problem: Problem, *_: object) -> bool:
    """Whether a call's time hardly depends on how well it is compiled."""
    return math.prod(problem.batch) * problem.y.shape[-2] <= _FEW_ROWS


@tuned_jit("options", "form", is_small=is_short)
def filtered_by(
    functions: Functions, problem: Problem, options: Options, form: LinearForm
) -> Solved:
    """Filter every record with this form of the linear filter."""
    return each_record(functools.partial(_filter_record, functions, options, form), problem)


def record_of(
    functions: Functions, problem: Problem, options: Options, form: LinearForm = GENERAL
) -> NonlinearRecord:
    """One record. If it resumes, its start has the structure that these options keep."""
    system, samples, prior = larger_system(functions, problem, options.hold, options.covariances)
    if problem.state is None:
        assert prior is not None
        return NonlinearRecord(system, samples, prior)
    belief = first_belief(system, samples, problem.state.belief, per_sample(options), form)
    return NonlinearRecord(system, samples, belief)


def per_sample(options: Options) -> Options:
    """The options of the linear filter on one sample. A smoother has its own covariances."""
    covariances = options.covariances and options.task != "smooth"
    return Options("filter", "zero", "sequential", options.lag, False, covariances)


def with_failures_marked(estimate: Estimate, fault: Fault) -> Estimate:
    """The estimate with its `ok`, and with NaN throughout each record that has failed."""
    ok = fault.cause == Cause.NONE

    def marked(leaf: Array) -> Array:
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            return leaf
        # A product makes the derivatives NaN too. Zero derivatives would look like an optimum.
        factor = jnp.where(ok, 1, np.nan).astype(leaf.dtype)
        return leaf * factor.reshape(ok.shape + (1,) * (leaf.ndim - ok.ndim))

    return jax.tree.map(marked, estimate).replace(ok=ok)


def checked_trial(fault: Fault, problem: Problem) -> Fault:
    """The fault of one record in the textbook form, which also fails for an invalid model."""
    _, larger = without_terms(problem)
    system, noise = larger.system, larger.random_noise
    valid = is_valid(system, noise, resolve(system, noise, problem.y.dtype), larger.prior)
    return fault._replace(cause=jnp.where(valid, fault.cause, Cause.TRIAL))


def _filter_record(
    functions: Functions, options: Options, form: LinearForm, problem: Problem
) -> Solved:
    record = record_of(functions, problem, options, form)
    stepwise = per_sample(options)
    system, samples = record.system, record.samples
    first = first_belief(system, samples, record.start, stepwise, form)
    found = extended_filter(system, samples, first, stepwise, form)
    belief, fault, points = found.belief, found.fault, found.points
    if form.is_trial:  # Its state becomes the general form's, which any later call can resume.
        last = belief.deviation.belief
        prior = Gaussian.unchecked(mean=last.mean, cov=last.cov)
        deviation = GENERAL.start(blank_problem(system, samples, prior), stepwise)
        belief = belief._replace(deviation=deviation)
        fault = checked_trial(fault, problem)
    if options.task == "filter" and form is not ROBUST:  # Nothing will be linearised along them.
        points = points[:, :0]
    clock = problem.timeline and problem.timeline.clock
    estimate = found.estimate.replace(final=FilterState(belief, None, clock, options.lag))
    if form.is_trial:  # A failed trial is never returned, so it needs no NaN.
        return Solved(estimate.replace(ok=fault.cause == Cause.NONE), points, fault)
    return Solved(with_failures_marked(estimate, fault), points, fault)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _either_form(estimator: Callable[..., Result], options: Options, arguments: tuple) -> Result:
    trial = estimator(*arguments, options, TEXTBOOK)
    return jax.lax.cond(
        _holds(trial), lambda: trial, lambda: estimator(*arguments, options, GENERAL)
    )


@_either_form.defjvp
def _either_form_jvp(
    estimator: Callable[..., Result],
    options: Options,
    primals: tuple,
    tangents: tuple,
) -> tuple[Result, Result]:
    """Only the chosen form is differentiated, since the NaN of a failed trial would spread."""
    (arguments,) = primals
    holds = _holds(estimator(*jax.lax.stop_gradient(arguments), options, TEXTBOOK))

    def chosen(arguments: tuple) -> Result:
        forms = (
            functools.partial(estimator, *arguments, options, form) for form in (TEXTBOOK, GENERAL)
        )
        return jax.lax.cond(holds, *forms)

    return jax.jvp(chosen, primals, tangents)


def _holds(trial: _MayFail) -> Array:
    return in_all_records((trial.fault.cause != Cause.TRIAL).all())
