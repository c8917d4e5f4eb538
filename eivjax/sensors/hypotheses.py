"""One model of bad values, and one step of the search for its most likely explanation of a record.

Each channel is a Markov chain with two conditions, good and bad. A run of bad values costs much to
begin and little to continue. During a run the channel reads the truth plus a constant shift, which
may change at a price. So a lone spike is a run of length one, and a burst of noise is a run whose
shift keeps changing. Two more rules complete the model.

- A value that exactly repeats a bad one is a fill value. It is bad too, and says nothing.
- A shift that outlasts `LONGEST_SHIFT` samples is real, and its values were good after all.

The true input is a random walk with occasional jumps. That prior is weak. It decides whether an
input or an output takes the blame, and keeps the truth behind a bad input at a plausible size.

A hypothesis is one sequence of conditions, with the square-root Kalman filter that belongs to it.
Each measurement continues every hypothesis in three ways, and the most likely few are kept: a beam
search. The filter follows the best hypothesis at each sample, and the smoother the best at the end.
All prices are in units of minus twice the log-likelihood, so they compare with squared scores.
"""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from eivjax.model.results import Hypotheses
from eivjax.sensors.arrays import Numbers
from eivjax.sensors.fault_model import FaultModel, StateLayout, square_root

LONGEST_SHIFT = 60

_BEGIN_OUTPUT, _BEGIN_INPUT = 9.5, 11.0
_DISGUISED = 2.0  # at most, for a bad input that looks like its neighbours
_AGAIN_OUTPUT, _AGAIN_INPUT = 2.0, 5.0  # the discount on a new shift in a channel that is bad
_ERRATIC = 3.0  # the further discount for an input that has been bad for several samples
_TOGETHER = 2.0  # the discount if another channel has gone bad in the same row
_TYPICAL_FAULT = 10.0  # in standard deviations; smaller faults are no more likely than this one
_SECOND = 4.0  # for the second sample of a shift, since lone spikes are more common than runs
_CONTINUE = 0.1  # for each sample of a large shift
_SMALLEST_SHIFT = 3.0  # in standard deviations; a smaller one is dearer to continue
_REPEAT = 9.0  # for an output that repeats its last value, be it good or a fill value
_RAREST = 8.0  # at most, for a good value that repeats in a channel whose values seldom do
_JUMP = 5.0  # of the true input, if it is no larger than earlier ones
_HIDDEN_JUMP, _HIDDEN_JUMP_SIZE = 10.0, 30.0  # of a true input that is not measured
_FIRST_HIDDEN_JUMP = 2.0  # the price of that, if no change of the input has been seen yet
_CALMING = 0.95  # After such a jump the input is taken to be lively; that fades by this factor.
_LASTING = 10.0
_AGEING = 1.0  # added to the rank for each sample in which a hypothesis agrees with the best
_OUTDONE = 8.0  # added to the rank if a better hypothesis has the same channels bad
_MEMORY = 16  # the samples over which the usual change of an input is averaged
_IMPOSSIBLE = 1e30

_STAY, _END, _BEGIN = range(3)  # the ways to continue a hypothesis


class Decisions(NamedTuple):
    """What each hypothesis made of one sample, `(records, 2 * hypotheses, ...)`.

    Each hypothesis has two histories of rejections. The first half of the axis holds the actual
    ones. In the second half the shifts that are now running are accepted, and such a history
    replaces the actual one if its shift proves to be lasting.
    """

    parent: Numbers  # the history that this one continues
    rejected: Numbers  # with a last axis of channels


class _Beam(NamedTuple):
    """The hypotheses during a sample, `(records, hypotheses, ...)`. See `Hypotheses`."""

    moments: Numbers
    score: Numbers
    age: Numbers
    run: Numbers
    largest_jump: Numbers
    hidden_change: Numbers
    parent: Numbers  # the index of each before this sample
    began: Numbers  # for each channel, whether a shift began or changed in this sample


class _Reading(NamedTuple):
    """One channel's measurement, `(records, 1)`."""

    value: Numbers  # zero if it is missing
    present: Numbers
    repeats: Numbers
    rarity: Numbers  # the price of taking this value as good, if it repeats where few do
    deviation: Numbers  # of its noise
    usual_change: Numbers  # of an input; zero if that is not known


def first_hypotheses(
    mean: Numbers, cov: Numbers, unknown: Numbers, layout: StateLayout, xp: ModuleType
) -> Hypotheses:
    """One hypothesis and empty places for more, from the prior on `x` of each record."""
    n, r, w = layout
    records, count, size, dtype = len(mean), 8 + 2 * w, layout.carried, mean.dtype
    x = np.eye(n, size, dtype=dtype)
    of_input = np.isin(np.arange(size), n + np.arange(r))
    flat = (unknown.astype(dtype) @ x + of_input)[:, None] * np.eye(size, dtype=dtype)
    moments = xp.concatenate([(mean @ x)[..., None], flat, x.T @ square_root(cov, xp) @ x], -1)
    score = np.where(np.arange(count) == 0, 0, np.inf).astype(dtype)
    return Hypotheses(
        moments=xp.broadcast_to(moments[:, None], (records, count, *moments.shape[1:])),
        score=xp.tile(score, (records, 1)),
        age=xp.zeros((records, count), dtype),
        run=xp.zeros((records, count, w), np.int32),
        largest_jump=xp.zeros((records, count, r), dtype),
        hidden_change=xp.zeros((records, count, r), dtype),
        last_value=xp.full((records, w), np.nan, dtype),
        since_repeat=xp.zeros((records, w), dtype),
        log_change=xp.zeros((records, r), dtype),
        changes=xp.zeros((records, r), dtype),
    )


def advance(
    before: Hypotheses, model: FaultModel, values: Numbers, layout: StateLayout, xp: ModuleType
) -> tuple[Hypotheses, Decisions]:
    """Use one sample, `(records, r + m)`. The matrices of `model` are those of that sample."""
    r, size = layout.inputs, layout.carried
    present, repeats = xp.isfinite(values), values == before.last_value
    deviation = model.deviation[:, 0]
    usual = xp.where(before.changes > 0, 2 * xp.exp(before.log_change), 0)
    beam = _predicted(before, model, xp.maximum(usual, deviation[:, :r]), xp)
    known = xp.where(present, values, 0)
    rarity = xp.where(repeats, xp.minimum(2 * xp.log1p(before.since_repeat), _RAREST), 0)
    for channel in range(layout.channels):
        parts = (
            part[:, channel : channel + 1]
            for part in (known, present, repeats, rarity, deviation, usual)
        )
        beam = _measure(beam, model, _Reading(*parts), channel, layout, xp)

    fresh = (present & ~repeats)[:, None]
    bad = beam.run > 0
    provisional = bad & fresh & ~beam.began
    expired = beam.run > LONGEST_SHIFT
    lasting = xp.any(expired, -1)
    rejected = bad & present[:, None]
    count = beam.score.shape[1]
    decisions = Decisions(
        xp.concatenate(
            [beam.parent + count * flag for flag in (lasting, (beam.run > 1).any(-1))], 1
        ),
        xp.concatenate(
            [rejected & ~(provisional & lasting[..., None]), rejected & ~provisional], 1
        ),
    )

    closed = lasting[..., None] & (provisional | expired)
    run = xp.where(closed, 0, beam.run)
    moments = _compressed(model.leave[:, None] @ beam.moments, size, xp)
    moments = _forgetting(moments, lasting, closed, layout, xp)
    agrees = ((run > 0) == (run[:, :1] > 0)).all(-1) & (np.arange(count) > 0)
    log_change, changes = _usual_change(before, values[:, :r], deviation[:, :r], xp)
    after = Hypotheses.unchecked(
        moments=moments,
        score=beam.score,
        age=xp.where(agrees, beam.age + present[:, r:].any(-1, keepdims=True), 0),
        run=run,
        largest_jump=beam.largest_jump,
        hidden_change=_CALMING * beam.hidden_change,
        last_value=xp.where(present, values, before.last_value),
        since_repeat=xp.where(repeats, 0, before.since_repeat + present),
        log_change=log_change,
        changes=changes,
    )
    return after, decisions


def _predicted(before: Hypotheses, model: FaultModel, change: Numbers, xp: ModuleType) -> _Beam:
    """The time update. The last columns of the square root belong to the changes of the inputs."""
    moments = model.enter[:, None] @ before.moments
    zeros = xp.zeros((*moments.shape[:3], 1), moments.dtype)
    added = (model.noise, model.increment * change[:, None])
    moments = xp.concatenate([moments, *(zeros + part[:, None] for part in added)], -1)
    parent = xp.zeros(before.score.shape, np.int32) + np.arange(zeros.shape[1], dtype=np.int32)
    began = xp.zeros(before.run.shape, bool)
    kept = before.score, before.age, before.run, before.largest_jump, before.hidden_change
    return _Beam(moments, *kept, parent, began)


class _Prediction(NamedTuple):
    """A measurement as each hypothesis expects it, `(records, hypotheses, 2, ...)`.

    The third axis holds the prediction with the running shift, and then the one without it.
    """

    row: Numbers  # as a row of the moments, with the measured value subtracted from its mean
    deviation: Numbers  # of the finite part
    score: Numbers  # the distance of the measured value in those units; zero if it is unchecked
    unknown: Numbers  # for each unknown direction, how much the measurement depends on it
    unchecked: Numbers  # whether it depends on any


def _measure(
    beam: _Beam,
    model: FaultModel,
    reading: _Reading,
    channel: int,
    layout: StateLayout,
    xp: ModuleType,
) -> _Beam:
    """Continue each hypothesis in each way with one measurement, and keep the best."""
    prediction = _predict(beam.moments, model, reading.value, channel, layout, xp)
    prices = _prices(beam, prediction, reading, channel, layout, xp)
    score = beam.score[..., None] + prices
    score = score - score.min((1, 2), keepdims=True)
    rank = _rank(beam, score, xp)
    score, rank = score.reshape(len(score), -1), rank.reshape(len(score), -1)
    chosen = xp.argsort(rank, axis=1, stable=True)[:, : prices.shape[1]]
    record, parent, way = np.arange(len(prices))[:, None], chosen // 3, chosen % 3
    beam = _Beam._make(part[record, parent] for part in beam)._replace(score=score[record, chosen])
    variant = xp.minimum(way, 1)
    prediction = _Prediction._make(part[record, parent, variant] for part in prediction)
    return _update(beam, way, prediction, model, reading, channel, layout, xp)


def _rank(beam: _Beam, score: Numbers, xp: ModuleType) -> Numbers:
    """The order in which to keep candidates. Near copies of the best must not fill the beam."""
    condition = xp.minimum(beam.run, 2)  # good, a lone spike so far, or a longer run
    alike = (condition[:, :, None] == condition[:, None]).all(-1)
    outdone = (alike[..., None] & (score[:, None] < score[:, :, None])).any(2)
    return xp.where(score > 0, score + _AGEING * beam.age[..., None] + _OUTDONE * outdone, 0)


def _predict(
    moments: Numbers,
    model: FaultModel,
    value: Numbers,
    channel: int,
    layout: StateLayout,
    xp: ModuleType,
) -> _Prediction:
    flat, limits = 1 + layout.carried, np.finfo(moments.dtype)
    shift = np.zeros((2, moments.shape[2]), moments.dtype)
    shift[0, layout.first_shift + channel] = 1
    h = model.measure[:, None, channel : channel + 1] + shift
    row = h @ moments - value[..., None, None] * (np.arange(moments.shape[-1]) == 0)
    terms = xp.abs(h) @ xp.abs(
        moments[..., :flat]
    )  # their size bounds the rounding errors of the sums
    unknown = abs(row[..., 1:flat])
    unknown = xp.where(unknown > limits.eps**0.5 * terms[..., 1:], unknown, 0)
    unchecked = unknown.any(-1)
    rounding = 4 * limits.eps * terms[..., 0]
    deviation = xp.hypot(xp.sqrt((row[..., flat:] ** 2).sum(-1) + limits.tiny), rounding)
    score = xp.where(unchecked, 0, xp.minimum(abs(row[..., 0]) / deviation, _IMPOSSIBLE**0.5))
    return _Prediction(row, deviation, score, unknown, unchecked)


def _prices(
    beam: _Beam,
    prediction: _Prediction,
    reading: _Reading,
    channel: int,
    layout: StateLayout,
    xp: ModuleType,
) -> Numbers:
    """The price of each way to continue each hypothesis, `(records, hypotheses, 3)`."""
    z, run = prediction.score, beam.run[..., channel]
    bad, repeats = run > 0, reading.repeats[..., None]
    shift = beam.moments[:, :, layout.first_shift + channel, 0]
    if is_input := channel < layout.inputs:
        plausible = xp.maximum(beam.largest_jump[..., channel, None] / prediction.deviation, 3)
        accept = xp.minimum(z**2, _JUMP) + 2 * xp.log(xp.maximum(z / plausible, 1))
        begin = _BEGIN_INPUT + xp.maximum(_DISGUISED - z[..., 1] ** 2, 0)
        # A value that looks good gets no discount, or good values would join two spikes in a run.
        again = (_AGAIN_INPUT + _ERRATIC * (run > 2)) * xp.minimum(z[..., 1] ** 2 / _JUMP, 1)
        fill, unit = 0.0, reading.deviation
    else:
        # An exact repeat is no evidence for any size of the noise, so it is priced without one.
        width = xp.where(repeats, 0, 2 * xp.log(prediction.deviation))
        expected = xp.where(repeats, _REPEAT, prediction.unchecked.astype(z.dtype))
        accept = width + xp.maximum(z**2, expected)
        size = _TYPICAL_FAULT**2 + z[..., 1] ** 2
        begin = _BEGIN_OUTPUT + width[..., 1] + xp.log(size) + expected[..., 1] * repeats[..., 0]
        again, fill, unit = _AGAIN_OUTPUT, _REPEAT, prediction.deviation[..., 0]
    accept = accept + reading.rarity[..., None]
    begin = begin + reading.rarity  # so that a run of one value is seen to begin at its first
    begin = begin - xp.where(bad, again, _TOGETHER * beam.began.any(-1))
    going_on = xp.fmax(_SMALLEST_SHIFT**2 - (shift / unit) ** 2, _CONTINUE)
    going_on = going_on + _SECOND * (run == 1)
    lasting = _LASTING * (run >= LONGEST_SHIFT)
    begin, going_on = begin + lasting, going_on + lasting

    is_fill = bad & reading.repeats
    used = reading.present & ~is_fill
    stay = xp.where(used, accept[..., 0] + xp.where(bad, going_on, 0), xp.where(is_fill, fill, 0))
    end = xp.where(used & bad, accept[..., 1], np.inf)
    if is_input:
        # An exact input is a command and is never bad. Behind an unused one the truth may jump.
        begin = xp.where(reading.deviation > 0, begin, np.inf)
        jump = xp.where(reading.usual_change > 0, _HIDDEN_JUMP, _FIRST_HIDDEN_JUMP)
        begin = xp.where(used, begin, stay + jump)
    else:
        begin = xp.where(used, begin, np.inf)
    stay = xp.fmin(stay, _IMPOSSIBLE)  # Some way must remain open, even after an overflow.
    return xp.fmin(xp.stack([stay, end, begin], -1), np.inf).astype(z.dtype)


def _update(
    beam: _Beam,
    way: Numbers,
    prediction: _Prediction,
    model: FaultModel,
    reading: _Reading,
    channel: int,
    layout: StateLayout,
    xp: ModuleType,
) -> _Beam:
    """The measurement update. In Joseph's form it holds for any gain, so each way has its own."""
    moments, run, row = beam.moments, beam.run[..., channel], prediction.row
    flat, column = 1 + layout.carried, np.arange(moments.shape[-1])
    is_shift = np.arange(moments.shape[2]) == layout.first_shift + channel
    is_channel = np.arange(layout.channels) == channel
    used = reading.present & ~((run > 0) & reading.repeats)
    begins, stays = used & (way == _BEGIN), way == _STAY
    accepted = used & ~begins
    moments = xp.where((used & ~stays)[..., None, None] & is_shift[:, None], 0, moments)

    largest_jump, hidden_change = beam.largest_jump, beam.hidden_change
    if channel < layout.inputs:
        gain = model.increment[:, None, :, channel]
        if xp is not np or not used.all() or hidden_change.any():
            usual = xp.maximum(reading.usual_change, reading.deviation)
            size = xp.maximum(_HIDDEN_JUMP_SIZE * usual, largest_jump[..., channel])
            size = xp.where(way == _BEGIN, size, hidden_change[..., channel]) * ~used
            moments = _with_hidden_input(moments, gain, size, reading, channel, layout, xp)
            lively = xp.where(way == _BEGIN, size / 3, size)[..., None]
            hidden_change = xp.where(is_channel[: layout.inputs], lively, hidden_change)
        jump = xp.where(accepted & ~prediction.unchecked, abs(row[..., 0]), 0)
        largest_jump = xp.maximum(largest_jump, jump[..., None] * is_channel[: layout.inputs])
    else:
        # A measurement that depends on an unknown direction is spent on determining it.
        pivot = column == 1 + xp.argmax(prediction.unknown, -1)[..., None]
        pivot = pivot & prediction.unchecked[..., None]
        weights = xp.where(xp.where(prediction.unchecked[..., None], pivot, column >= flat), row, 0)
        weights = weights / xp.maximum(
            abs(weights).max(-1, keepdims=True), np.finfo(row.dtype).tiny
        )
        total = (weights * row).sum(-1, keepdims=True)
        gain = (moments @ (weights / xp.where(total > 0, total, 1))[..., None])[..., 0]
    gain = xp.where(accepted[..., None], gain, begins[..., None] & is_shift)
    moments = moments - gain[..., None] * row[..., None, :]
    if channel >= layout.inputs:
        moments = xp.where((pivot & accepted[..., None])[..., None, :], 0, moments)

    # Fill values never make a run lasting, and leave it time in which to end.
    waiting = xp.where(run > 0, xp.maximum(run, xp.minimum(run + 1, LONGEST_SHIFT // 2)), 0)
    run = xp.where(used, xp.where(begins | stays & (run > 0), run + 1, 0), waiting)
    return beam._replace(
        moments=moments,
        run=xp.where(is_channel, run[..., None], beam.run),
        largest_jump=largest_jump,
        hidden_change=hidden_change,
        began=beam.began | begins[..., None] & is_channel,
    )


def _with_hidden_input(
    moments: Numbers,
    direction: Numbers,
    size: Numbers,
    reading: _Reading,
    channel: int,
    layout: StateLayout,
    xp: ModuleType,
) -> Numbers:
    """Widen an unused input's change to `size`. With no idea of its changes, make it unknown."""
    column = np.arange(moments.shape[-1])
    wider = size > xp.maximum(reading.usual_change, reading.deviation)
    wider = wider[..., None] & (column == len(column) - layout.inputs + channel)
    moments = xp.where(wider[..., None, :], (direction * size[..., None])[..., None], moments)
    vacant = 1 + xp.argmin(abs(moments[..., 1 : 1 + layout.carried]).sum(-2), -1)
    unknown = (~reading.present & (reading.usual_change == 0))[..., None]
    unknown = unknown & (column == vacant[..., None])
    return xp.where(unknown[..., None, :], direction[..., None], moments)


def _compressed(moments: Numbers, size: int, xp: ModuleType) -> Numbers:
    """The same moments with a square root that is square again."""
    root = xp.linalg.qr(moments[..., 1 + size :].mT, mode="r").mT
    return xp.concatenate([moments[..., : 1 + size], root], -1)


def _forgetting(
    moments: Numbers, lasting: Numbers, closed: Numbers, layout: StateLayout, xp: ModuleType
) -> Numbers:
    """After a lasting shift or an overflow, the state and the levels are unknown again."""
    lost = ~xp.isfinite((moments[..., 1:] ** 2).sum((-2, -1)) + moments[..., 0].sum(-1))
    if xp is np and not (lasting | lost).any():
        return moments
    size = layout.carried
    shifts = np.eye(layout.channels, size, layout.first_shift, moments.dtype)
    unknown = np.zeros(moments.shape[-2:], moments.dtype)
    unknown[:, 1 : 1 + size] = np.diag(1 - shifts.sum(0))
    is_flat = np.isin(np.arange(moments.shape[-1]), 1 + np.arange(size))
    cleared = lost[..., None] | (closed.astype(moments.dtype) @ shifts > 0)
    return xp.where(cleared[..., None] | lasting[..., None, None] & is_flat, unknown, moments)


def _usual_change(
    before: Hypotheses, u: Numbers, deviation: Numbers, xp: ModuleType
) -> tuple[Numbers, Numbers]:
    """Update the geometric mean of each input's changes, which a few outliers hardly move."""
    change = xp.abs(u - before.last_value[:, : u.shape[1]])
    counts = xp.isfinite(change) & (change > 0)
    excess = xp.log(xp.maximum(change, deviation)) - before.log_change
    excess = xp.where(before.changes > 0, xp.minimum(excess, 3), excess)
    changes = xp.minimum(before.changes + counts, _MEMORY)
    return before.log_change + xp.where(counts, excess / changes, 0), changes
