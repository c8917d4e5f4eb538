"""`start` and `step` for a nonlinear system."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from eivjax.estimation.arguments import require_robust
from eivjax.estimation.program import Options, Problem
from eivjax.model.arrays import as_numbers, common_dtype
from eivjax.model.labels import NO_LABELS
from eivjax.model.noise import Gaussian, Noise
from eivjax.model.nonlinear import NonlinearSystem
from eivjax.model.results import Estimate, FilterState, Rows
from eivjax.nonlinear.calls import assemble_nonlinear, expected_of, require_start, state_width
from eivjax.nonlinear.extended import first_belief
from eivjax.nonlinear.faults import Fault, raise_if_faulty
from eivjax.nonlinear.filtering import filtered, per_sample, record_of
from eivjax.nonlinear.forms import GENERAL, ROBUST
from eivjax.nonlinear.functions import Functions, needed_inputs, output_width
from eivjax.numerics.compilation import tuned_jit
from eivjax.sensors.augmentation import Augmentation
from eivjax.sensors.readout import read_estimate
from eivjax.tables.reading import Record
from eivjax.tables.rows import remembering
from eivjax.tables.samples import read_sample


def nonlinear_start(
    system: NonlinearSystem,
    noise: Noise,
    initial: Gaussian | None,
    t: ArrayLike | None,
    options: Options,
    dtype: DTypeLike | None,
    robust: bool,
) -> FilterState:
    """The state before the first sample. The noise tells the number of inputs, or else `f` does."""
    if isinstance(initial, FilterState):
        raise TypeError(
            "start takes a Gaussian as initial. "
            "To go on from an earlier estimate, pass its .final straight to step."
        )
    require_start(noise, initial)
    require_robust(robust, noise)
    dtype = common_dtype((system, noise, initial) if dtype is None else np.zeros((), dtype))
    n = state_width(initial)
    r = noise.input.shape[-1] if noise.input.ndim else needed_inputs(system, n, dtype)
    m = output_width(system, n, r, dtype)
    blank = Record._make((np.zeros((1, r), dtype), np.zeros((1, m), dtype), t, NO_LABELS))
    call = assemble_nonlinear(system, noise, blank, initial, options, dtype)
    return _start(call.functions, call.problem, options, bool(robust))


def nonlinear_step(
    system: NonlinearSystem,
    noise: Noise,
    state: FilterState,
    u: ArrayLike | None,
    y: ArrayLike,
    t: ArrayLike | None,
    options: Options,
) -> tuple[FilterState, Estimate]:
    """The filter on one sample, and the row that this completes."""
    require_start(noise, state)
    expect = expected_of(system, noise, state)._replace(
        inputs=_width("u", u), outputs=_width("y", y)
    )
    sample = read_sample(u, y, t, expect)
    call = assemble_nonlinear(system, noise, sample, state, options, common_dtype(state.mean))
    following, estimate, fault = _advance(call.functions, call.problem, options)
    raise_if_faulty(fault, call.functions, call.problem, NO_LABELS)
    return remembering(following, sample.labels), remembering(estimate, sample.labels)


def _width(name: str, sample: ArrayLike | None) -> int:
    return 0 if sample is None else (as_numbers(name, sample).shape or (1,))[-1]


@tuned_jit("options", "robust")
def _start(functions: Functions, problem: Problem, options: Options, robust: bool) -> FilterState:
    record = record_of(functions, problem, options)
    form = ROBUST if robust else GENERAL
    belief = first_belief(record.system, record.samples, record.start, per_sample(options), form)
    return FilterState(belief, None, problem.timeline and problem.timeline.clock, options.lag)


@tuned_jit("options", is_small=lambda *_: False)  # It runs again and again.
def _advance(
    functions: Functions, problem: Problem, options: Options
) -> tuple[FilterState, Estimate, Fault]:
    assert problem.state is not None
    robust = problem.state.belief.deviation.rivals is not None
    found = filtered(functions, problem, options, robust)
    estimate = read_estimate(Augmentation.of(problem.system, problem.noise, True), found.estimate)
    rows = vars(estimate.revised or estimate)
    fields = {name: rows[name] for name in vars(Rows.unchecked())}
    fields["innovations"] = estimate.innovations
    fields = jax.tree.map(lambda field: jnp.take(field, 0, estimate.ok.ndim), fields)
    return estimate.final, estimate.replace(**fields, final=None, revised=None), found.fault
