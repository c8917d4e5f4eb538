"""One step of the search for the most likely explanation of a record by the model of `bad_values`.

A hypothesis says of each reading whether it was good, had the same shift as the last, or had a new
one. It has a Kalman filter of its own, in `moments`. Each reading continues every hypothesis in
those three ways, and the most likely few are kept: a beam search. The filter follows the best
hypothesis at each sample, and the smoother the best at the end.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from eivjax.model.results import Hypotheses
from eivjax.numerics.backend import xp
from eivjax.sensors import bad_values, moments
from eivjax.sensors.arrays import may_be_true, record_index
from eivjax.sensors.bad_values import GOOD, NEW_SHIFT, SHIFTED, Misfit, Past, Reading
from eivjax.sensors.fault_model import FaultModel, StateLayout
from eivjax.sensors.screening import UsualRange

# The beam keeps the candidates of lowest rank. A rank is the score plus these two penalties.
_AGE_PENALTY = 1.0  # for each sample in which a hypothesis agrees with the best
_DUPLICATE_PENALTY = 4.0  # for each better candidate with the same recent past
_MEMORY = 16  # the number of samples over which the usual change of an input is averaged
_FIRST_WEIGHT = 4  # In that average, the usual change of a whole record counts as so many samples.
_LARGEST_EXCESS = 3  # One change counts as at most exp(3) times the usual one.
# While an input is not measured, its changes may grow by the first factor at each sample. They
# decay again by the second.
_GROWTH, _DECAY = 3.0, 0.95
_HIDDEN_JUMP = 80.0  # the size of a jump of such an input, in usual changes


class Decisions(NamedTuple):
    """Which values of one sample each hypothesis rejects, `(records, 2 * hypotheses, ...)`.

    Each hypothesis has two histories of rejections. The first half of the axis holds the actual
    ones. In the second half the shifts that are now running are accepted, and such a history
    replaces the actual one if its shift proves to be lasting.
    """

    parent: Array  # the history that this one continues
    rejected: Array  # with a last axis of channels


class _Beam(NamedTuple):
    """The fields of `Hypotheses` that differ between hypotheses, `(records, hypotheses, ...)`."""

    moments: Array
    score: Array
    age: Array
    condition: Array
    run: Array
    shift_scale: Array
    shift_price: Array
    largest_jump: Array
    hidden_change: Array
    parent: Array  # the index of each before this sample


class _Choice(NamedTuple):
    """How each hypothesis has taken one reading, `(records, hypotheses)`."""

    way: Array
    used: Array  # False if the value is missing, or a fill value
    prediction: moments.ExpectedReading


def first_hypotheses(start: Array, layout: StateLayout) -> Hypotheses:
    """One hypothesis and empty places for more, from the `moments` of each record."""
    r, w = layout.inputs, layout.channels
    records = start.shape[0]
    count = 10 + 2 * w
    dtype = start.dtype
    score = np.where(np.arange(count) == 0, 0, np.inf).astype(dtype)
    return Hypotheses(
        moments=xp.repeat(start[:, None], count, 1),
        score=xp.tile(score, (records, 1)),
        age=xp.zeros((records, count), np.int32),
        condition=xp.full((records, count, w), GOOD, np.int32),
        run=xp.zeros((records, count, w), np.int32),
        shift_scale=xp.zeros((records, count, w), dtype),
        shift_price=xp.zeros((records, count, w), dtype),
        largest_jump=xp.zeros((records, count, r), dtype),
        hidden_change=xp.zeros((records, count, r), dtype),
        last_value=xp.full((records, w), np.nan, dtype),
        since_repeat=xp.zeros((records, w), dtype),
        log_change=xp.zeros((records, r), dtype),
        changes=xp.zeros((records, r), dtype),
    )


def with_usual_input(first: Hypotheses, usual: UsualRange, layout: StateLayout) -> Hypotheses:
    """The `first_hypotheses`, given the range of the inputs in the whole record.

    Without it, nothing could contradict the first inputs: an unknown start absorbs any value.
    """
    is_known = xp.isfinite(usual.change)
    return first.replace(
        moments=moments.with_input_prior(first.moments, usual.centre, usual.spread, layout),
        log_change=xp.log(xp.where(is_known, usual.change / 2, 1)).astype(first.score.dtype),
        changes=(_FIRST_WEIGHT * is_known).astype(first.score.dtype),
    )


def advance(before: Hypotheses, model: FaultModel, values: Array) -> tuple[Hypotheses, Decisions]:
    """Use one sample, `(records, r + m)`. The matrices of `model` are those of that sample."""
    layout, deviation = model.layout, model.deviation[:, 0]
    r = layout.inputs
    present = xp.isfinite(values)
    repeats = values == before.last_value
    in_gap = xp.broadcast_to((~present | repeats)[:, r:].all(-1, keepdims=True), values.shape)
    readings = Reading(
        xp.where(present, values, 0), present, repeats, before.since_repeat, deviation, in_gap
    )
    log_change, changes, change = _usual_change(before, values[:, :r], deviation[:, :r])

    fields = {name: getattr(before, name) for name in _Beam._fields if name != "parent"}
    beam = _Beam(
        **fields, parent=xp.zeros_like(before.age) + np.arange(before.age.shape[1], dtype="i")
    )
    beam = beam._replace(moments=moments.time_update(beam.moments, model, change))
    for channel in range(layout.channels):
        reading = Reading._make(part[:, channel, None] for part in readings)
        beam, choice = _branch_and_prune(beam, model, reading, channel)
        if channel < r:
            is_unknown = ~reading.present & (changes[:, channel, None] == 0)
            beam = _with_true_input(beam, choice, model, channel, change, is_unknown)
        shifts = choice.way == NEW_SHIFT
        accepted, shifted = choice.used & ~shifts, choice.used & shifts
        updated = moments.measurement_update(
            beam.moments, choice.prediction, model, channel, accepted, shifted
        )
        beam = beam._replace(moments=updated)
    beam = _best_first(beam._replace(moments=moments.between_samples(beam.moments, model)), layout)

    decisions, closed = _decisions(beam, present[:, None])
    beam = _with_closed_runs(beam, closed, layout)._replace(
        age=_age(beam, present[:, r:].any(-1, keepdims=True)),
        hidden_change=_DECAY * beam.hidden_change,
    )
    after = Hypotheses.unchecked(
        **{name: getattr(beam, name) for name in fields},
        last_value=xp.where(present, values, before.last_value),
        since_repeat=~repeats * (before.since_repeat + present),
        log_change=log_change,
        changes=changes,
    )
    return after, decisions


def _usual_change(before: Hypotheses, u: Array, deviation: Array) -> tuple[Array, Array, Array]:
    """The new `log_change` and `changes`, and the standard deviation of the true input's changes.

    It comes from the geometric mean of the measured changes, which a few outliers hardly move.
    """
    change = xp.abs(u - before.last_value[:, : u.shape[1]])
    counts = xp.isfinite(change) & (change > 0)
    excess = xp.log(xp.maximum(change, deviation)) - before.log_change
    excess = xp.where(before.changes > 0, xp.minimum(excess, _LARGEST_EXCESS), excess)
    changes = xp.minimum(before.changes + counts, _MEMORY)
    log_change = before.log_change + xp.where(counts, excess / changes, 0)
    # The noise alone would make `measured` about the square root of 7 times its own deviation.
    measured = 2 * xp.exp(log_change) * (changes > 0)
    true = measured * xp.sqrt(xp.fmax(1 - 7 * (deviation / measured) ** 2, 0))
    return log_change, changes, xp.maximum(true, deviation)


def _branch_and_prune(
    beam: _Beam, model: FaultModel, reading: Reading, channel: int
) -> tuple[_Beam, _Choice]:
    """Continue each hypothesis in each way with one reading, and keep the best."""
    layout = model.layout
    prediction = moments.expected_reading(beam.moments, model, reading.value, channel)
    past = Past(
        conditions=beam.condition[..., : channel + 1],
        run=beam.run[..., channel],
        shift=beam.moments[..., layout.first_shift + channel, 0],
        is_checked=beam.shift_scale[..., channel] > 0,
        largest_jump=beam.largest_jump[..., channel] if channel < layout.inputs else None,
    )
    ways = bad_values.continuations(
        past, reading, Misfit(prediction.distance, prediction.deviation)
    )
    score = beam.score[..., None] + ways.prices
    score = score - score.min((1, 2), keepdims=True)

    chosen = xp.argsort(_rank(beam, score), axis=1, stable=True)[:, : score.shape[1]]
    parent, way = xp.divmod(chosen, 3)
    record = record_index(score)
    beam = _Beam._make(part[record, parent] for part in beam)
    used = ways.used[record, parent]
    is_channel = np.arange(layout.channels) == channel
    condition = ways.conditions[record, parent, way]
    run = (beam.run[..., channel] + used) * (condition != GOOD)
    renewed = (used & (way == NEW_SHIFT))[..., None] & is_channel
    beam = beam._replace(
        score=score[record, parent, way],
        condition=xp.where(is_channel, condition[..., None], beam.condition),
        run=xp.where(is_channel, run[..., None], beam.run),
        shift_scale=xp.where(renewed, ways.shift_scale[record, parent, None], beam.shift_scale),
        shift_price=xp.where(renewed, ways.shift_price[record, parent, None], beam.shift_price),
    )
    taken = record, parent, way % 2  # A new shift is measured from the prediction without one.
    return beam, _Choice(
        way, used, moments.ExpectedReading._make(part[taken] for part in prediction)
    )


def _rank(beam: _Beam, score: Array) -> Array:
    """The order in which to keep the candidates, `(records, 3 * hypotheses)`.

    Near copies of the best must not fill the beam. They would push out a bad input before the
    outputs have had the time to show it.
    """
    places = len(bad_values.CONDITIONS) ** np.arange(beam.run.shape[-1], dtype=np.int32)
    recent_past = 3 * (beam.condition * places).sum(-1) + xp.minimum(beam.age, 2)
    kind = (3 * recent_past[..., None] + np.arange(3)).reshape(score.shape[0], -1)
    aged = xp.where(score > 0, score + _AGE_PENALTY * beam.age[..., None], 0).reshape(kind.shape)
    is_duplicate = (kind[:, None] == kind[..., None]) & (aged[:, None] < aged[..., None])
    return aged + _DUPLICATE_PENALTY * is_duplicate.sum(-1)


def _age(beam: _Beam, has_output: Array) -> Array:
    """For how many outputs each hypothesis has had the same channels bad as the best."""
    bad = beam.condition != GOOD
    agrees = (bad == bad[:, :1]).all(-1) & (np.arange(bad.shape[1]) > 0)
    return agrees * (beam.age + has_output)


def _with_true_input(
    beam: _Beam, choice: _Choice, model: FaultModel, channel: int, change: Array, is_unknown: Array
) -> _Beam:
    """Note how far the true input has jumped. If it is not measured, widen its next change.

    An input that `is_unknown` is missing, and has never shown by how much it changes.
    """
    is_channel, hidden = np.arange(change.shape[1]) == channel, ~choice.used
    jump = (choice.used & (choice.way != NEW_SHIFT)) * choice.prediction.distance
    beam = beam._replace(largest_jump=xp.fmax(beam.largest_jump, jump[..., None] * is_channel))
    if not may_be_true(hidden | (beam.hidden_change[..., channel] > 0)):
        return beam
    usual = xp.maximum(change[:, channel, None], hidden * beam.hidden_change[..., channel])
    usual = xp.where(hidden & (choice.way == bad_values.FASTER_CHANGE), _GROWTH * usual, usual)
    jump = xp.maximum(_HIDDEN_JUMP * usual, beam.largest_jump[..., channel])
    size = xp.where(hidden & (choice.way == bad_values.JUMPING), jump, usual)
    return beam._replace(
        moments=moments.with_input_change(beam.moments, model, channel, size, is_unknown),
        hidden_change=xp.where(is_channel, (hidden * usual)[..., None], beam.hidden_change),
    )


def _best_first(beam: _Beam, layout: StateLayout) -> _Beam:
    """The hypotheses in the order of their scores.

    Later readings tell more of a shift's size than its first did, so it is priced anew. One that
    began where nothing could check it keeps its first price.
    """
    shifts = Misfit(*moments.of_shifts(beam.moments, layout))
    scale = beam.shift_scale * xp.isfinite(shifts.deviation)
    price = xp.where(scale > 0, bad_values.price_of_shift(shifts, scale), beam.shift_price)
    score = xp.fmin(beam.score + (price - beam.shift_price).sum(-1), np.finfo(price.dtype).max / 4)
    order = record_index(score), xp.argsort(score, axis=1, stable=True)
    beam = beam._replace(score=score, shift_scale=scale, shift_price=price)
    return _Beam._make(part[order] for part in beam)


def _decisions(beam: _Beam, present: Array) -> tuple[Decisions, Array]:
    """The decisions on this sample, and the runs that end because one has proved to be lasting."""
    provisional = (beam.condition == SHIFTED) & present
    rejected = (beam.condition != GOOD) & present
    expired = beam.run > bad_values.LONGEST_SHIFT
    lasting, running = expired.any(-1), (beam.run > 1).any(-1)
    closed = lasting[..., None] & (provisional | expired)
    parents = [beam.parent + flag * np.int32(flag.shape[1]) for flag in (lasting, running)]
    rejections = [rejected & ~(provisional & closed), rejected & ~provisional]
    return Decisions(xp.concatenate(parents, 1), xp.concatenate(rejections, 1)), closed


def _with_closed_runs(beam: _Beam, closed: Array, layout: StateLayout) -> _Beam:
    """Make these channels good again, and start anew any hypothesis that has overflowed."""
    lost, lasting = moments.have_overflowed(beam.moments), closed.any(-1)
    if not may_be_true(lost | lasting):
        return beam
    closed = closed | lost[..., None]
    return beam._replace(
        moments=moments.reset(beam.moments, lost, lasting, closed, layout),
        condition=xp.where(closed, GOOD, beam.condition),
        run=xp.where(closed, 0, beam.run),
        shift_scale=xp.where(closed, 0, beam.shift_scale),
    )
