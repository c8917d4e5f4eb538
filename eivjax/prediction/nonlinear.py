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
from eivjax.model.results import FilterState
from eivjax.nonlinear.estimation import solve
from eivjax.nonlinear.extended import ExtendedBelief, extended_step, first_belief
from eivjax.nonlinear.faults import Cause, Fault, fault_of, no_fault
from eivjax.nonlinear.filtering import Solved, record_of
from eivjax.nonlinear.functions import Functions
from eivjax.nonlinear.linearisation import LargerSystem, Sample, linear_problem
from eivjax.nonlinear.samples import ORDINARY
from eivjax.nonlinear.smoother import NonlinearRecord, linearised
from eivjax.numerics.compilation import frugal_jit
from eivjax.prediction.free_run import response_to_unknowns
from eivjax.prediction.readings import DiscreteCall, Readings, from_input_alone, gaps, may_be_true
from eivjax.prediction.sampling import state_owners
from eivjax.sensors.arrays import each_record
from eivjax.sensors.augmentation import without_terms

_MEANS = Options("filter", method="sequential", covariances=False)


class _Run(NamedTuple):
    """Samples of which only the input was used."""

    readings: Readings
    fault: Fault


@frugal_jit("horizon", "hold", is_small=lambda *_: False)
def ahead(
    functions: Functions, problem: Problem, horizon: int, hold: str
) -> tuple[Readings, Fault]:
    """Each reading, from the input up to its sample and the readings up to `horizon` before it."""
    return each_record(functools.partial(_ahead, functions, horizon, hold), problem)


@frugal_jit("has_unknowns", "hold", is_small=lambda *_: False)
def free_run(
    functions: Functions, problem: Problem, has_unknowns: bool, hold: str
) -> tuple[Readings, Fault]:
    """The readings of a free run, in which the smoother fixes what has no prior."""
    return each_record(functools.partial(_free_run, functions, has_unknowns, hold), problem)


def after_record(
    functions: Functions, past: Problem, future: Problem, hold: str
) -> tuple[Readings, Fault]:
    """The readings under the plan `future.u`. Its varying matrices begin at the record's last."""
    return _planned_run(
        functions, solve(functions, past, _MEANS._replace(hold=hold), False), future, hold
    )


@frugal_jit("hold")
def _planned_run(
    functions: Functions, past: Solved, future: Problem, hold: str
) -> tuple[Readings, Fault]:
    filtered, points, earlier_fault = past
    system, noise = jax.tree.map(lambda M: M[1:] if M.ndim == 3 else M, future[:2])

    def of_record(future: Problem) -> tuple[Readings, Fault]:
        unmeasured = future._replace(u=jnp.full_like(future.u, np.nan))
        system, samples, belief = _record(functions, unmeasured, hold)
        before = jnp.concatenate([unmeasured.u[:1], future.u[:-1]])
        run = _blind_run(system, samples._replace(plan=jnp.stack([before, future.u], 1)), belief)
        return run.readings, run.fault._replace(sample=run.fault.sample + points.shape[-2])

    future = future._replace(system=system, noise=noise, state=filtered.final)
    readings, fault = each_record(of_record, future)
    has_failed = earlier_fault.cause != Cause.NONE

    def first(old: Array, new: Array) -> Array:
        return jnp.where(
            has_failed.reshape(has_failed.shape + (1,) * (old.ndim - has_failed.ndim)), old, new
        )

    return readings._replace(ok=readings.ok & ~has_failed), jax.tree.map(
        first, earlier_fault, fault
    )


def has_unknowns(problem: Problem) -> bool:
    """Whether a free run may need the smoother. An earlier filter has fixed the start already."""
    if problem.prior is None:
        return False
    larger = without_terms(problem)[1].prior
    assert larger is not None
    cov = concrete(larger.cov)
    return cov is None or bool(np.isinf(cov).any()) or may_be_true(gaps(problem.u))


def _record(
    functions: Functions, problem: Problem, hold: str
) -> tuple[LargerSystem, Sample, ExtendedBelief]:
    system, samples, start = record_of(functions, problem, _MEANS._replace(hold=hold))
    return system, samples, first_belief(system, samples, start, _MEANS, ORDINARY)


def _ahead(
    functions: Functions, horizon: int, hold: str, problem: Problem
) -> tuple[Readings, Fault]:
    system, samples, belief = _record(functions, problem, hold)
    length = len(samples.y)
    horizon = min(horizon, length)

    def window(carry: tuple, first: Array) -> tuple[tuple, tuple]:
        """Predict from this sample on, and then use it."""
        belief, head, fault = carry
        window = jax.tree.map(
            lambda rows: jax.lax.dynamic_slice_in_dim(rows, first, horizon), samples
        )
        readings, blind_fault = _blind_run(system, window, belief)
        step = extended_step(system, jax.tree.map(lambda rows: rows[0], window), belief, _MEANS)
        fault = fault_of(system, step.tangents, step.found.ok, first).unless_earlier(fault)
        fault = blind_fault._replace(sample=blind_fault.sample + first).unless_earlier(fault)
        head = jax.tree.map(lambda new, old: jnp.where(first == 0, new, old), readings[:3], head)
        return (step.belief, head, fault), jax.tree.map(lambda rows: rows[-1], readings[:3])

    m, dtype = system.layout.m, samples.y.dtype
    head = (
        jnp.zeros((horizon, m), dtype),
        jnp.zeros((horizon, m, m), dtype),
        jnp.zeros((horizon, m), bool),
    )
    firsts = jnp.arange(length - horizon + 1, dtype=np.int32)
    (_, head, fault), rest = jax.lax.scan(window, (belief, head, no_fault(system, dtype)), firsts)
    rows = (jnp.concatenate([early[:-1], late]) for early, late in zip(head, rest, strict=True))
    return Readings._make((*rows, fault.cause == Cause.NONE)), fault


def _free_run(
    functions: Functions, has_unknowns: bool, hold: str, problem: Problem
) -> tuple[Readings, Fault]:
    if not has_unknowns:
        run = _blind_run(*_record(functions, problem, hold))
        return run.readings, run.fault
    options = Options("smooth", hold, covariances=False)
    system, samples, prior = record_of(functions, problem, options)
    assert isinstance(prior, Gaussian)
    _, smoothed, fault = solve(functions, problem, options, False)
    # The start of a `true_input` needs no reading, since the measured input shows it.
    layout = system.layout
    of_true_input = np.pad(
        state_owners(layout)[0] == "true_input", (0, system.states - layout.size)
    )
    unknown = jnp.isinf(jnp.diagonal(prior.cov)) & ~of_true_input
    missing = jnp.isnan(problem.u[:, np.array(layout.inputs, int)])
    known = Gaussian.unchecked(
        mean=jnp.where(unknown, smoothed[0, : system.states], prior.mean),
        cov=jnp.where(unknown[:, None] | unknown, 0, prior.cov),
    )
    samples = samples._replace(
        u=jnp.where(missing, system.own(smoothed)[:, layout.size :], samples.u)
    )
    run = _blind_run(system, samples, first_belief(system, samples, known, _MEANS, ORDINARY))

    # The errors of those estimates add to the covariance, as they do for a linear system.
    linear = linearised(NonlinearRecord(system, samples, known), smoothed)[0]
    call = _discrete_call(system, linear)
    fixed = response_to_unknowns(call, unknown, jnp.pad(missing, ((0, 0), (0, 1))))
    of_outputs = slice(len(layout.observed), layout.measured)
    fault = run.fault.unless_earlier(fault)
    readings = run.readings._replace(
        cov=run.readings.cov + fixed.cov[:, of_outputs, of_outputs],
        undetermined=run.readings.undetermined | fixed.undetermined[:, of_outputs],
        ok=fault.cause == Cause.NONE,
    )
    return readings, fault


def _blind_run(system: LargerSystem, samples: Sample, belief: ExtendedBelief) -> _Run:
    is_reading = np.arange(samples.y.shape[-1]) >= len(system.layout.observed)
    samples, m = samples._replace(y=jnp.where(is_reading, np.nan, samples.y)), system.layout.m

    def advance(carry: tuple, numbered: tuple[Array, Sample]) -> tuple[tuple, tuple]:
        (belief, fault), (index, sample) = carry, numbered
        step = extended_step(system, sample, belief, _MEANS)
        found = from_input_alone(
            _discrete_call(system, linear_problem(step.linear, belief.deviation))
        )
        fault = fault_of(system, step.tangents, step.found.ok, index).unless_earlier(fault)
        rows = found.mean[0, :m], found.cov[0, :m, :m], found.undetermined[0, :m]
        return (step.belief, fault), rows

    first = belief, no_fault(system, samples.y.dtype)
    (_, fault), rows = jax.lax.scan(advance, first, (jnp.arange(len(samples.y)), samples))
    return _Run(Readings._make((*rows, fault.cause == Cause.NONE)), fault)


def _discrete_call(system: LargerSystem, linear: Problem) -> DiscreteCall:
    dtype, (z, y) = linear.y.dtype, jnp.split(linear.y, [len(system.layout.observed)], -1)
    start = linear.state or linear.prior
    assert isinstance(start, Gaussian | FilterState)
    model, none = resolve(linear.system, linear.random_noise, dtype), np.zeros(0, int)
    return DiscreteCall(model, start, linear.u, z, y, none, none, dtype, jnp)
