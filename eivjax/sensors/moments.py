"""The square-root Kalman filter of each hypothesis, on the state of the `FaultModel`.

The *moments* of a state are one matrix, `(records, hypotheses, rows, columns)`. Its first column is
the mean. The next `layout.carried` columns are the directions in which the state is unknown, and
the rest are a square root of its covariance. A linear map of the state acts on all of them alike.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from eivjax.numerics.backend import xp
from eivjax.sensors.arrays import Numbers, may_be_true
from eivjax.sensors.fault_model import FaultModel, StateLayout, square_root


class ExpectedReading(NamedTuple):
    """A reading as the hypotheses expect it, `(records, hypotheses, 2, ...)`.

    The third axis holds the prediction with no shift, and then that with the channel's last one.
    """

    row: Array  # the moments of the predicted value less the measured one
    weights: Array  # the combination of the columns that is the Kalman gain
    distance: Array  # of the measured value; one deviation if the prediction is unknown
    deviation: Array  # of the prediction's error, apart from what is unknown


def of_prior(mean: Array, cov: Array, unknown: Array, layout: StateLayout) -> Array:
    """The moments for a prior on `x`. The earlier input is unknown, and shifts are 0."""
    size, dtype = layout.carried, mean.dtype
    x = np.eye(layout.states, size, dtype=dtype)
    of_input = np.isin(np.arange(size), layout.states + np.arange(layout.inputs))
    flat = (unknown.astype(dtype) @ x + of_input)[:, None] * np.eye(size, dtype=dtype)
    return xp.concatenate([(mean @ x)[..., None], flat, x.T @ square_root(cov) @ x], -1)


def with_input_prior(
    moments: Array, mean: Numbers, deviation: Numbers, layout: StateLayout
) -> Array:
    """Replace the unknown earlier input of `of_prior` by a Gaussian one, where that is finite.

    `mean` and `deviation` are `(records, r)`.
    """
    size = layout.carried
    select = np.eye(layout.inputs, size, layout.states, moments.dtype)
    is_known = xp.isfinite(mean + deviation)
    mean, deviation, known = (
        (xp.where(is_known, part, 0).astype(moments.dtype) @ select)[:, None, :, None]
        for part in (mean, deviation, 1)
    )
    column = np.arange(moments.shape[-1])
    root_column = 1 + size + np.arange(size)[:, None]
    return xp.where(known > 0, mean * (column == 0) + deviation * (column == root_column), moments)


def time_update(moments: Array, model: FaultModel, change: Array) -> Array:
    """Enter a sample. The last columns belong to the inputs' changes, of the size `change`."""
    moments = model.enter[:, None] @ moments
    zeros = xp.zeros((*moments.shape[:3], 1), moments.dtype)
    added = model.noise, model.increment * change[:, None]
    return xp.concatenate([moments, *(zeros + part[:, None] for part in added)], -1)


def between_samples(moments: Array, model: FaultModel) -> Array:
    """The moments of the state between two samples, with the square root made square by QR."""
    moments = model.leave[:, None] @ moments
    root = 1 + moments.shape[-2]
    return xp.concatenate([moments[..., :root], xp.linalg.qr(moments[..., root:].mT, "r").mT], -1)


def expected_reading(
    moments: Array, model: FaultModel, value: Array, channel: int
) -> ExpectedReading:
    """What each hypothesis expects of a channel whose measured `value` is `(records, 1)`."""
    root, limits = 1 + model.layout.carried, np.finfo(moments.dtype)
    h = model.measure[:, None, 2 * channel : 2 * channel + 2]
    column = np.arange(moments.shape[-1])
    row = h @ moments
    rounding = 4 * limits.eps * row[..., 0]
    row = row - value[..., None, None] * (column == 0)
    random = xp.where(column >= root, row, 0)
    deviation = xp.hypot(xp.sqrt(xp.vecdot(random, random) + limits.tiny), rounding)
    weights = random / deviation[..., None] / deviation[..., None]
    distance = xp.abs(row[..., 0])
    if may_be_true(row[..., 1:root]):
        # A reading that depends on an unknown direction determines it, and has no misfit.
        unknown = xp.abs(row[..., 1:root])
        terms = xp.abs(h) @ xp.abs(moments[..., 1:root])
        unknown = xp.where(unknown > limits.eps**0.5 * terms, unknown, 0)
        determines = unknown.any(-1)
        pivot = column == 1 + xp.argmax(unknown, -1)[..., None]
        weights = xp.where(determines[..., None], xp.where(pivot, 1 / row, 0), weights)
        distance = xp.where(determines, deviation, distance)
    return ExpectedReading(row, weights, distance, deviation)


def measurement_update(
    moments: Array,
    prediction: ExpectedReading,
    model: FaultModel,
    channel: int,
    accepted: Array,
    shifted: Array,
) -> Array:
    """The measurement update where a reading is `accepted`, and the new shift where `shifted`.

    The update has Joseph's form, which holds for any gain. An accepted input has no prior in the
    estimators, so here too it moves only the true input's last change.
    """
    layout, row = model.layout, prediction.row[..., None, :]
    if channel < layout.inputs:
        gain = xp.where(accepted[..., None, None], model.increment[:, None, :, channel, None], 0)
        moments = moments - gain * row
    else:
        weights = xp.where(accepted[..., None], prediction.weights, 0)
        moments = moments - moments @ weights[..., None] * row
        if may_be_true(weights[..., : 1 + layout.carried]):
            is_known = (weights != 0) & (np.arange(row.shape[-1]) <= layout.carried)
            moments = xp.where(is_known[..., None, :], 0, moments)
    is_shift = np.arange(moments.shape[-2]) == layout.first_shift + channel
    return xp.where((shifted[..., None] & is_shift)[..., None], -row, moments)


def with_input_change(
    moments: Array, model: FaultModel, channel: int, change: Array, unknown: Array
) -> Array:
    """Give the change of an input this standard deviation, or make it `unknown`."""
    layout, column = model.layout, np.arange(moments.shape[-1])
    direction = model.increment[:, None, :, channel, None]
    is_change = column == len(column) - layout.inputs + channel
    moments = xp.where(is_change, direction * change[..., None, None], moments)
    vacant = 1 + xp.argmin(xp.abs(moments[..., 1 : 1 + layout.carried]).sum(-2), -1)
    is_unknown = unknown[..., None] & (column == vacant[..., None])
    return xp.where(is_unknown[..., None, :], direction, moments)


def of_shifts(moments: Array, layout: StateLayout) -> tuple[Array, Array]:
    """The mean and the standard deviation of each channel's last shift; infinite if unknown."""
    rows = moments[..., layout.first_shift : layout.first_shift + layout.channels, :]
    root = rows[..., 1 + layout.carried :]
    is_unknown = rows[..., 1 : 1 + layout.carried].any(-1)
    return rows[..., 0], xp.where(is_unknown, np.inf, xp.sqrt(xp.vecdot(root, root)))


def have_overflowed(moments: Array) -> Array:
    """Whether the mean or the covariance of each hypothesis is not finite."""
    return ~xp.isfinite((moments[..., 1:] ** 2).sum((-2, -1)) + moments[..., 0].sum(-1))


def reset(moments: Array, lost: Array, lasting: Array, closed: Array, layout: StateLayout) -> Array:
    """After a lasting shift or an overflow, the state and the levels are unknown again."""
    size = layout.carried
    shifts = np.eye(layout.channels, size, layout.first_shift, moments.dtype)
    unknown = np.zeros(moments.shape[-2:], moments.dtype)
    unknown[:, 1 : 1 + size] = np.diag(1 - shifts.sum(0))
    is_flat = np.isin(np.arange(moments.shape[-1]), 1 + np.arange(size))
    cleared = lost[..., None] | (closed.astype(moments.dtype) @ shifts > 0)
    return xp.where(cleared[..., None] | lasting[..., None, None] & is_flat, unknown, moments)
