"""The readings after a record's end, under a planned true input."""

import numpy as np

from eivjax.estimation.program import Options, Problem
from eivjax.model.resolved import Model
from eivjax.numerics.backend import xp
from eivjax.prediction import readings, sampling
from eivjax.prediction.readings import Readings, gaps, shared_gaps
from eivjax.sensors.arrays import Numbers, array_module, joined, padded
from eivjax.sensors.augmentation import Augmentation, without_terms


def after_record(past: Problem, future: Problem, hold: str, has_levels: bool) -> Readings:
    """Filter the record, and go on with a model whose input is the plan, `future.u`.

    A matrix of `future` that varies in time begins with its entry for the record's last sample.
    With `has_levels`, the plan includes the constant part of the input's error terms.
    """
    length = future.y.shape[-2]
    steps = None if future.timeline is None else sampling.intervals(future.timeline, length)
    call = sampling.discrete_call(past, hold, None if steps is None else steps[0])
    filtered = readings.estimate(call, Options("filter", covariances=False))

    layout, larger = without_terms(future)
    free = np.array(layout.inputs, int)
    described = np.setdiff1d(np.arange(layout.r), free)
    plan = array_module(future.u).asarray(future.u)  # NumPy keeps its gaps known inside `jit`.
    model = _driven_by_plan(sampling.full_model(larger), layout, plan[..., described], hold)
    if steps is not None:
        model = sampling.sampled(model, array_module(steps).append(steps[:1], steps), hold)
    # The larger model's inputs include their error terms, and the plan does not.
    from_state, _ = layout.true_input()
    errors = padded(-from_state[free], (0, len(described)), (0, 0))
    if has_levels:
        samples = past.y.shape[-2] - 1 + np.arange(length + 1)
        levels = sampling.constant_parts(future, layout, samples)["input_terms"]
        errors = errors - levels[..., np.append(free, described), :]
    model = readings.entries(sampling.with_feedback(model, np.asarray(errors)), slice(1, None))

    u = joined([plan[..., free], xp.where(gaps(plan), 0, plan)[..., described]], -1)
    nothing = np.zeros((length, 0), call.dtype)
    found = readings.from_input_alone(
        call._replace(model=model, start=filtered.final, u=u, z=nothing, y=future.y)
    )
    return found._replace(ok=found.ok & xp.asarray(filtered.ok))


def _driven_by_plan(model: Model, layout: Augmentation, plan: Numbers, hold: str) -> Model:
    """The larger model with exact inputs, and with the readings as its only outputs.

    Each input that has a `true_input` gets a further input, which drives the system in place of the
    terms wherever `plan` has a value. The plan is not measured, so it says nothing of the past.
    """
    n, m = layout.n, layout.m
    A, B = model.A, model.B
    C, D, H = (M[..., -m:, :] for M in (model.C, model.D, model.H))
    if plan.shape[-1]:
        missing = shared_gaps(plan)
        assert missing is not None
        # Row 0 is the record's last sample, which has no plan.
        planned = xp.pad(~xp.broadcast_to(missing, plan.shape[-2:]), ((1, 0), (0, 0)))
        throughout = planned
        if hold == "first":  # An interval is interpolated only between two planned values.
            throughout = planned & xp.concatenate([planned[1:], planned[-1:]])
        sums = layout.sums("true_input")
        sums = sums[sums.any(1)]
        is_system_state = (np.arange(layout.size) < n)[:, None]
        B_plan = A[..., sums.argmax(1)] * is_system_state * throughout[:, None]
        D_plan = C[..., sums.argmax(1)] * planned[:, None]
        A, C = A - B_plan @ sums, C - D_plan @ sums
        B, D = joined([B, B_plan], -1), joined([D, D_plan], -1)  # type: ignore[assignment]
    exact_inputs = padded(model.measurement[..., -m:, -m:], (layout.r, 0), (layout.r, 0))
    return readings.changed(model, A=A, B=B, C=C, D=D, H=H, measurement=exact_inputs)
