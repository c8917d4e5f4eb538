"""The model of bad values that the filter, the smoother and the fits share.

It is stated as *prices*. A price is minus twice the logarithm of a probability, so prices add up.

Each channel is a Markov chain. A reading is good, or it is the truth plus a shift. A new shift that
ends at once is a spike, one that stays is a burst or a dropout, and one that changes at every
sample is a burst of noise. A run costs much to begin, and little to continue. There are two rules.

- A value that exactly repeats a bad one is a fill value. It is bad too, and says nothing.
- A run that outlasts `LONGEST_SHIFT` samples is real, and its values were good after all.

The size of a shift has a Cauchy density, in units of the noise of its own channel. So where either
channel could be bad, the less precise one takes the blame, as it does in the ordinary filter.

The true input is a random walk with occasional jumps. That prior is weak. It helps to tell a bad
input from a bad output, and keeps the truth behind a bad input at a plausible size.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from eivjax.numerics.backend import xp
from eivjax.sensors.arrays import may_be_true

LONGEST_SHIFT = 60

# A hypothesis explains a reading in one of three ways. They are the columns of both tables below.
GOOD_VALUE, SAME_SHIFT, NEW_SHIFT = range(3)
# If an input is missing or a fill value, the last two ways say how its true value moves instead.
FASTER_CHANGE, JUMPING = SAME_SHIFT, NEW_SHIFT
# The rows are the states of the Markov chain, which are called the conditions of a channel.
GOOD, SPIKE, SHIFTED, ERRATIC, FILLED = CONDITIONS = range(5)

_NEXT_CONDITION = np.array(
    [
        [GOOD, GOOD, SPIKE],
        [GOOD, SHIFTED, ERRATIC],
        [GOOD, SHIFTED, ERRATIC],
        [GOOD, SHIFTED, ERRATIC],
        [GOOD, GOOD, SPIKE],
    ],
    np.int32,
)
_TRANSITIONS = np.array(
    [
        [0.0, np.inf, 8.0],
        [0.0, 4.0, 5.0],
        [4.0, 0.1, 8.0],
        [4.0, 6.0, 0.5],
        [0.0, np.inf, 8.0],
    ]
)
_IS_RUNNING = np.isfinite(_TRANSITIONS[:, SAME_SHIFT])
# These are added for each way, if another channel has a spike in the same row, and if a run has
# just outlasted `LONGEST_SHIFT`.
_TOGETHER = np.array([0.0, 0.0, -2.0])
_LASTING = np.array([0.0, 10.0, 10.0])
_JUMP = 5.0  # the price of a jump of the true input

# Rejecting a good value loses information, so a new shift pays for that loss. An input pays a fixed
# amount, and an output more the more precise it is. An output also pays a part of that within a
# run, so that the good values between two spikes are not rejected with them.
_LOSS_OF_INPUT, _LARGEST_LOSS = 3.0, 9.0
# In a gap of the outputs, one rejected input leaves the rest of the gap almost undetermined. So
# there an input pays more, unless it is off by more than this many standard deviations.
_MODERATE_SHIFT = 100.0
# A stretch of good values often looks a little shifted by chance. A run pays up to this price if
# its shift is under so many standard deviations of an input's noise, or of an output's prediction.
_SMALL_RUN, _CLEAR_SHIFT = 14.0, 4.5
_UNCHECKED_RUN = 2.0  # Each sample of a shift pays this if nothing could check how it began.

# These three concern a value that equals the one before. For each way, its misfit counts only above
# `_CONTRADICTED`. It also pays its share of a price that is higher the longer ago the channel last
# repeated a value, up to `_RAREST_REPEAT`.
_CONTRADICTED = np.array([9.0, 9.0, 0.0])
_RAREST_REPEAT = 8.0
_SHARE_OF_RARITY = np.array([1.0, 1.0, 0.25])

# These sizes are in standard deviations of the channel's noise.
_TYPICAL_SHIFT, _TYPICAL_JUMP = 6.0, 10.0
_ABSURD_JUMP = 100.0  # The density of a jump falls faster beyond this many times a plausible one.
_LARGEST_SCORE = 1e15  # Its square is finite in float32.


class Reading(NamedTuple):
    """One channel's measurement. Each field is `(records, 1)`."""

    value: Array  # zero if it is missing
    present: Array
    repeats: Array  # whether it equals the one before
    since_repeat: Array  # how many values were measured since the last repeat
    deviation: Array  # of its noise
    in_output_gap: Array  # whether every output of this sample is missing, or repeats its value


class Misfit(NamedTuple):
    """An estimated error, such as that of a reading's prediction."""

    distance: Array
    deviation: Array


class Past(NamedTuple):
    """What the prices need of each hypothesis, `(records, hypotheses, ...)`."""

    conditions: Array  # of the channels up to this one, which is the last
    run: Array  # how many bad values this channel has had in a row
    shift: Array  # the estimate of its last shift
    is_checked: Array  # whether the other readings determined that shift when it began
    largest_jump: Array | None  # of the true input; None for an output


class Continuations(NamedTuple):
    """The ways to continue each hypothesis with one reading, `(records, hypotheses, ...)`."""

    prices: Array  # (3,)
    conditions: Array  # (3,), in which each way leaves the channel
    used: Array  # False if the value is missing, or a fill value
    shift_scale: Array  # of the density of a new shift
    shift_price: Array  # the part of its price that is due to its size


def continuations(past: Past, reading: Reading, misfit: Misfit) -> Continuations:
    """The price of each way to explain this reading, for each hypothesis.

    The last axis of `misfit` holds the prediction error of a `GOOD_VALUE`, and that with the
    `SAME_SHIFT`.
    """
    condition = past.conditions[..., -1]
    is_running = xp.asarray(_IS_RUNNING)[condition]
    shift = Misfit._make(part[..., GOOD_VALUE] for part in misfit)
    # Within a run, a new shift is of about the size of the last. A nearly exact channel takes the
    # size of its shifts from the uncertainty of the prediction.
    scale = xp.maximum(_TYPICAL_SHIFT * reading.deviation, shift.deviation / 5)
    scale = xp.hypot(scale, xp.where(is_running, past.shift, 0))
    shift_price = price_of_shift(shift, scale)

    if past.largest_jump is None:
        fits, if_unused = _gaussian_price(misfit), np.array([0, np.inf, np.inf])
    else:
        fits = _input_price(misfit, reading, past.largest_jump)
        if_unused = np.array([0, _JUMP, _JUMP])
    prices = xp.concatenate([fits, shift_price[..., None]], -1)
    if may_be_true(reading.repeats):
        prices = xp.where(
            reading.repeats[..., None], _repeat_prices(prices, shift, reading), prices
        )
    prices = prices + _transition_prices(past) + _surcharges(past, reading, shift, is_running)

    conditions = xp.asarray(_NEXT_CONDITION)[condition]
    used = reading.present & ((condition == GOOD) | ~reading.repeats)
    if may_be_true(~used):
        prices = xp.where(used[..., None], prices, if_unused)
        unchanged = xp.where(reading.present, FILLED, condition)
        conditions = xp.where(used[..., None], conditions, unchanged[..., None])
    # After an overflow a price is NaN, and some way must remain open.
    prices = xp.fmin(prices, np.array([_LARGEST_SCORE**2, np.inf, np.inf])).astype(scale.dtype)
    return Continuations(prices, conditions, used, scale, shift_price)


def price_of_shift(shift: Misfit, scale: Array) -> Array:
    """The price of a shift by Cauchy's density, widened by the uncertainty of its estimate."""
    scale = xp.hypot(scale, shift.deviation)
    return 4 * xp.log(xp.hypot(scale, shift.distance)) - 2 * xp.log(scale)


def _transition_prices(past: Past) -> Array:
    """The prices of the Markov chain, for each way."""
    condition, others = past.conditions[..., -1], past.conditions[..., :-1]
    prices = xp.asarray(_TRANSITIONS)[condition]
    if others.size:
        prices = prices + _TOGETHER * (others == SPIKE).any(-1, keepdims=True)
    return prices + _LASTING * (past.run[..., None] >= LONGEST_SHIFT)


def _surcharges(past: Past, reading: Reading, shift: Misfit, is_running: Array) -> Array:
    """What each way pays beyond its likelihood, for the harm of rejecting good values."""
    if past.largest_jump is None:
        unit = shift.deviation
        loss = xp.fmin(3 * xp.log(shift.deviation / reading.deviation), _LARGEST_LOSS)
        loss = xp.where(is_running, loss / 4, loss)
    else:
        unit = reading.deviation
        is_moderate = shift.distance < _MODERATE_SHIFT * unit
        loss = _LOSS_OF_INPUT + _LARGEST_LOSS * (reading.in_output_gap & is_moderate)
        loss = xp.where(unit > 0, loss * ~is_running, np.inf)  # An exact input is never bad.
    smallness = xp.fmax(1 - (past.shift / (_CLEAR_SHIFT * unit)) ** 2, 0)
    continuing = _SMALL_RUN * smallness * (past.conditions[..., -1] == SPIKE)
    continuing = xp.where(past.is_checked, continuing, _UNCHECKED_RUN)
    return xp.stack([xp.zeros_like(continuing), continuing, loss], -1)


def _gaussian_price(misfit: Misfit) -> Array:
    score = xp.minimum(misfit.distance / misfit.deviation, _LARGEST_SCORE)
    return 2 * xp.log(misfit.deviation) + score * score


def _input_price(misfit: Misfit, reading: Reading, largest_jump: Array) -> Array:
    """The price of a step of the true input's random walk, or of a jump if that is cheaper.

    Any jump up to the largest so far is plausible. Far beyond that the tail is lighter than that of
    a shift, so that a filter rejects an absurd input before any output has shown it to be wrong.
    """
    least = xp.maximum(3 * misfit.deviation, _TYPICAL_JUMP * reading.deviation[..., None])
    scale = xp.maximum(least, xp.minimum(misfit.distance, largest_jump[..., None]))
    size = xp.hypot(1, misfit.distance / scale)
    jump = _JUMP + 2 * xp.log(scale) + 4 * xp.log(size * xp.maximum(size / _ABSURD_JUMP, 1))
    return xp.minimum(_gaussian_price(misfit), jump)


def _repeat_prices(prices: Array, shift: Misfit, reading: Reading) -> Array:
    """The prices of a value that repeats exactly.

    Such a value is no draw from a density, so the logarithm of the density's width is taken out.
    """
    misfits = xp.maximum(prices - 2 * xp.log(shift.deviation[..., None]) - _CONTRADICTED, 0)
    rarity = xp.minimum(2 * xp.log1p(reading.since_repeat), _RAREST_REPEAT)
    return misfits + rarity[..., None] * _SHARE_OF_RARITY
