"""The extended filter of every record: in the textbook form if that holds, or the general one."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from eivjax.estimation.program import Options, Problem
from eivjax.model.arrays import concrete
from eivjax.model.noise import Gaussian
from eivjax.model.resolved import is_valid, resolve
from eivjax.model.results import Estimate, FilterState
from eivjax.nonlinear.extended import ROBUST, blank_problem, extended_filter, first_belief
from eivjax.nonlinear.faults import Cause, Fault
from eivjax.nonlinear.functions import Functions
from eivjax.nonlinear.linearisation import larger_system
from eivjax.nonlinear.samples import ORDINARY, LinearForm
from eivjax.nonlinear.smoother import NonlinearRecord
from eivjax.nonlinear.textbook import TEXTBOOK
from eivjax.numerics.backend import in_all_records
from eivjax.numerics.compilation import frugal_jit, is_plain_call, is_traced
from eivjax.sensors.arrays import each_record
from eivjax.sensors.augmentation import without_terms

_FEW_ROWS = 256  # which are not worth an optimised program


class Solved(NamedTuple):
    """The result of every record, for the larger model. One that has failed is NaN throughout."""

    estimate: Estimate
    points: Array
    fault: Fault


def filtered(functions: Functions, problem: Problem, options: Options, robust: bool) -> Solved:
    """Filter every record."""
    if robust or options.lag:
        return filtered_by(functions, problem, options, ROBUST if robust else ORDINARY)
    return in_fastest_form(filtered_by, options, functions, problem)


def in_fastest_form(
    estimator: Callable[..., Solved],
    options: Options,
    functions: Functions,
    problem: Problem,
    *more: Solved,
) -> Solved:
    """`estimator(functions, problem, *more, options, form)`, in the textbook form if that holds.

    The general form is compiled only when it is needed, or when `jit` or `vmap` hides whether it
    is.
    """
    arguments = functions, problem, *more
    if not may_suit_textbook(problem):
        return estimator(*arguments, options, ORDINARY)
    if not is_plain_call(jax.lax.stop_gradient(arguments) if is_traced(arguments) else arguments):
        return _either_form(estimator, options, arguments)
    trial = estimator(*arguments, options, TEXTBOOK)
    causes = concrete(trial.fault.cause)
    holds = causes is not None and (causes != Cause.TRIAL).all()
    return trial if holds else estimator(*arguments, options, ORDINARY)


def may_suit_textbook(problem: Problem) -> bool:
    """False if the call resumes, or is known to have a missing input or an unknown start."""
    if problem.state is not None:
        return False
    larger = without_terms(problem)[1]
    assert larger.prior is not None
    known = (concrete(array) for array in (larger.u, larger.prior.cov))
    return all(values is None or np.isfinite(values).all() for values in known)


def is_short(functions: Functions, problem: Problem, *_: object) -> bool:
    """Whether a call's time hardly depends on how well it is compiled."""
    return math.prod(problem.batch) * problem.y.shape[-2] <= _FEW_ROWS


@frugal_jit("options", "linear", is_small=is_short)
def filtered_by(
    functions: Functions, problem: Problem, options: Options, linear: LinearForm
) -> Solved:
    """Filter every record with this form of the linear filter."""
    return each_record(functools.partial(_filter_record, functions, options, linear), problem)


def record_of(
    functions: Functions, problem: Problem, options: Options, linear: LinearForm = ORDINARY
) -> NonlinearRecord:
    """One record. If it resumes, its start has the structure that these options keep."""
    system, samples, prior = larger_system(functions, problem, options.hold, options.covariances)
    if problem.state is None:
        assert prior is not None
        return NonlinearRecord(system, samples, prior)
    belief = first_belief(system, samples, problem.state.belief, per_sample(options), linear)
    return NonlinearRecord(system, samples, belief)


def per_sample(options: Options) -> Options:
    """The options of the linear filter on one sample. A smoother has its own covariances."""
    covariances = options.covariances and options.task != "smooth"
    return Options("filter", "zero", "sequential", options.lag, False, covariances)


def marked_by(estimate: Estimate, fault: Fault) -> Estimate:
    """The estimate with its `ok`, and with NaN throughout each record that has failed."""
    ok = fault.cause == Cause.NONE

    def marked(leaf: Array) -> Array:
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            return leaf
        # In a product the derivatives become NaN too, where zeros would pass for an optimum.
        factor = jnp.where(ok, 1, np.nan).astype(leaf.dtype)
        return leaf * factor.reshape(ok.shape + (1,) * (leaf.ndim - ok.ndim))

    return jax.tree.map(marked, estimate).replace(ok=ok)


def _filter_record(
    functions: Functions, options: Options, linear: LinearForm, problem: Problem
) -> Solved:
    system, samples, start = record_of(functions, problem, options, linear)
    belief = first_belief(system, samples, start, per_sample(options), linear)
    estimate, belief, points, fault = extended_filter(
        system, samples, belief, per_sample(options), linear
    )
    if linear.is_trial:  # its state becomes the general form's, which any later call can resume
        mean, cov = belief.deviation.belief
        last = blank_problem(system, samples, Gaussian.unchecked(mean=mean, cov=cov))
        belief = belief._replace(deviation=ORDINARY.start(last, per_sample(options)))
        holds = _is_valid(problem) & jnp.isfinite(belief.deviation.mean).all()
        holds &= jnp.isfinite(estimate.log_likelihood)
        fault = fault._replace(cause=jnp.where(holds, fault.cause, Cause.TRIAL))
    if options.task == "filter" and linear is not ROBUST:  # nothing is linearised along them
        points = points[:, :0]
    clock = problem.timeline and problem.timeline.clock
    estimate = estimate.replace(final=FilterState(belief, None, clock, options.lag))
    if linear.is_trial:  # a failed trial is never returned, so it needs no NaN
        return Solved(estimate.replace(ok=fault.cause == Cause.NONE), points, fault)
    return Solved(marked_by(estimate, fault), points, fault)


def _is_valid(problem: Problem) -> Array:
    system, noise, prior = without_terms(problem)[1][:3]
    return is_valid(system, noise, resolve(system, noise, problem.y.dtype), prior)  # type: ignore[arg-type]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _either_form(estimator: Callable[..., Solved], options: Options, arguments: tuple) -> Solved:
    trial = estimator(*arguments, options, TEXTBOOK)
    return jax.lax.cond(
        _holds(trial), lambda: trial, lambda: estimator(*arguments, options, ORDINARY)
    )


@_either_form.defjvp
def _either_form_jvp(
    estimator: Callable[..., Solved], options: Options, primals: tuple, tangents: tuple
) -> tuple[Solved, Solved]:
    """Only the chosen form is differentiated, since the NaN of a failed trial would spread."""
    holds = _holds(estimator(*jax.lax.stop_gradient(primals[0]), options, TEXTBOOK))

    def chosen(arguments: tuple) -> Solved:
        forms = (
            functools.partial(estimator, *arguments, options, form) for form in (TEXTBOOK, ORDINARY)
        )
        return jax.lax.cond(holds, *forms)

    return jax.jvp(chosen, primals, tangents)


def _holds(trial: Solved) -> Array:
    return in_all_records((trial.fault.cause != Cause.TRIAL).all())
