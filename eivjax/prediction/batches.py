"""Compute the readings of every record in a batch, and turn them into a `Prediction`."""

from collections.abc import Callable
from typing import NoReturn

import jax
import numpy as np
from jax import Array

from eivjax import estimators
from eivjax.estimation.program import Problem
from eivjax.model.arrays import concrete
from eivjax.model.noise import Weights
from eivjax.model.records import require_no_infinity
from eivjax.numerics.backend import on_host, xp
from eivjax.numerics.precision import full_precision
from eivjax.numerics.sharding import placed_by_compiler
from eivjax.prediction.readings import Readings, back_end_for, marked, shared_gaps
from eivjax.prediction.result import Prediction
from eivjax.sensors.arrays import Numbers, array_module, each_record


def shares_model(problem: Problem, depends_on_gaps: bool) -> bool:
    """Whether all the records have one discrete model, which may depend on the input's gaps."""
    if isinstance(problem.noise, Weights):  # `weighted` takes one record at a time.
        return False
    batches = problem.batches()
    if problem.timeline is not None and (batches["timeline"] or batches["state"]):
        return False
    return (
        not (depends_on_gaps and problem.random_noise.true_input)
        or shared_gaps(problem.u) is not None
    )


def broadcast_records(array: Numbers, batch: tuple[int, ...], rank: int) -> Array:
    """The array broadcast to the batch. `rank` is the number of axes that one record has."""
    module = array_module(array)
    shape = batch + np.shape(array)[np.ndim(array) - rank :]
    return module.broadcast_to(module.asarray(array), shape)


def predicted(compute: Callable[..., Readings], hold: str, *problems: Problem) -> Prediction:
    """`compute(*problems)`, of which the first is the record's. A failure raises where it can."""
    record = problems[0]
    batch = np.broadcast_shapes(*(problem.batch for problem in problems))
    require_no_infinity("u", record.u)
    require_no_infinity("y", record.y)

    def of_every_record(problems: tuple[Problem, ...]) -> Readings:
        found, record_y = compute(*problems), xp.asarray(problems[0].y)
        # Readings that need no `y` would otherwise not lie on the devices of the records.
        ok = xp.broadcast_to(found.ok & ~xp.isinf(record_y[..., 0, 0]), batch)
        return Readings(
            xp.where(ok[..., None, None], found.mean, np.nan),
            xp.where(ok[..., None, None, None], found.cov, np.nan),
            ok[..., None, None] & found.undetermined,
            ok,
        )

    axes = len(batch) if record.y.shape[:-2] == batch else 0
    with back_end_for(problems):
        run = of_every_record if on_host() else full_precision(of_every_record)
        found = placed_by_compiler(run, problems, record.y, axes)
    if (ok := concrete(found.ok)) is not None and not ok.all():
        _explain_failure(record, hold)
    return as_prediction(found, record.y.dtype)


@full_precision
def as_prediction(found: Readings, dtype: np.dtype) -> Prediction:
    """The readings with what is undetermined marked, and with NaN for a record that has failed."""
    with back_end_for(found):
        found = jax.tree.map(xp.asarray, found)
        mean = found.mean.astype(dtype)
        cov = found.cov.astype(dtype)
        ok = found.ok[..., None, None]
        is_finite = xp.isfinite(mean) & xp.isfinite(xp.diagonal(cov, axis1=-2, axis2=-1))
        cov = xp.where(np.eye(cov.shape[-1], dtype=bool) & (cov < 0), 0, cov)
        cov = marked(cov, found.undetermined | ~is_finite)
        mean = xp.where(xp.isfinite(mean), mean, 0)
        return Prediction.unchecked(
            y=xp.where(ok, mean, np.nan), y_cov=xp.where(ok[..., None], cov, np.nan)
        )


def _explain_failure(problem: Problem, hold: str) -> NoReturn:
    """Raise the filter's error, which speaks of the caller's own arguments."""
    u = problem.u
    y = problem.y
    initial = problem.state or problem.prior
    t = problem.timeline
    estimators.filter(problem.system, problem.noise, u, y, initial=initial, t=t, hold=hold)
    raise ValueError(
        f"The prediction leaves the range of {y.dtype}, as that of an unstable system does. Use a "
        "shorter horizon or a shorter record, or rescale the data."
    )


def each_plan(
    compute: Callable[[Problem, Problem], Readings], past: Problem, later: Problem
) -> Readings:
    """`compute` for one record and its plan at a time."""
    batch = np.broadcast_shapes(past.batch, later.batch)
    timeline = later.timeline

    def of_record(past: Problem, u: Array, *stamps: Array) -> Readings:
        if timeline is None:
            return compute(past, later._replace(u=u))
        steps, valid = stamps
        return compute(
            past, later._replace(u=u, timeline=timeline._replace(steps=steps, valid=valid))
        )

    plans = [broadcast_records(later.u, batch, 2)]
    if timeline is not None:
        plans += [
            broadcast_records(timeline.steps, batch, 1),
            broadcast_records(timeline.valid, batch, 0),
        ]
    return each_record(of_record, past._replace(y=broadcast_records(past.y, batch, 2)), *plans)
