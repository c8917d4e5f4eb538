"""The one model of bad values, as prices. A price is minus twice the logarithm of a probability.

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
from eivjax.sensors.arrays import may_hold

LONGEST_SHIFT = 60

# A hypothesis takes a reading in one of three ways, which are the columns of both tables below.
GOOD_VALUE, SAME_SHIFT, NEW_SHIFT = range(3)
# If it does not use the reading of an input, the other two ways concern the truth behind it.
LIVELIER, JUMPING = SAME_SHIFT, NEW_SHIFT
# The conditions of a channel are the rows.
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
_TOGETHER = np.array([0.0, 0.0, -2.0])  # if another channel has gone bad in the same row
_LASTING = np.array([0.0, 10.0, 10.0])  # for the sample with which a run proves to be real
_JUMP = 5.0  # of the true input

# To reject a good value does harm, so a run is dearer to begin where the value is worth more.
# A precise output also pays a part of that to go on, or good values would join two spikes in a run.
_WORTH_OF_INPUT, _MOST_WORTH = 3.0, 9.0
# A stretch of good values often looks a little shifted by chance. A run pays up to this price if
# its shift is under so many standard deviations of an input's noise, or of an output's prediction.
_SMALL_RUN, _CLEAR_SHIFT = 14.0, 4.5
_UNCHECKED_RUN = 2.0  # for each sample of a shift that began where nothing could check it

_CONTRADICTED = np.array([9.0, 9.0, 0.0])  # A repeated value pays only for a larger squared score.
_RAREST_REPEAT = 8.0  # at most, for a good value that repeats in a channel whose values seldom do
_SHARE_OF_RARITY = np.array([1.0, 1.0, 0.25])

# These sizes are in standard deviations of the channel's noise.
_TYPICAL_SHIFT, _TYPICAL_JUMP = 6.0, 10.0
_ABSURD_JUMP = 100.0  # in plausible ones
_LARGEST_SCORE = 1e15  # Its square is finite in float32.


class Reading(NamedTuple):
    """One channel's measurement. Each field is `(records, 1)`."""

    value: Array  # zero if it is missing
    present: Array
    repeats: Array  # whether it equals the one before
    since_repeat: Array  # how many values were measured since one last did
    deviation: Array  # of its noise


class Misfit(NamedTuple):
    """An estimated error, such as that of a reading's prediction."""

    distance: Array
    deviation: Array


class Past(NamedTuple):
    """What the prices need of each hypothesis, `(records, hypotheses, ...)`."""

    conditions: Array  # of the channels up to this one, which is the last
    run: Array  # how many bad values this channel has had in a row
    shift: Array  # the estimate of its last shift
    is_checked: Array  # whether the other readings said anything of that when it began
    largest_jump: Array | None  # of the true input; None for an output


class Continuations(NamedTuple):
    """The ways to continue each hypothesis with one reading, `(records, hypotheses, ...)`."""

    prices: Array  # (3,)
    conditions: Array  # (3,), in which each way leaves the channel
    used: Array  # False if the value is missing, or a fill value
    shift_scale: Array  # of the density of a new shift
    shift_price: Array  # the part of its price that is due to its size


def continuations(past: Past, reading: Reading, misfit: Misfit) -> Continuations:
    """The last axis of `misfit` holds that of a `GOOD_VALUE`, and that with the `SAME_SHIFT`."""
    condition = past.conditions[..., -1]
    is_running = xp.asarray(_IS_RUNNING)[condition]
    shift = Misfit._make(part[..., GOOD_VALUE] for part in misfit)
    # Within a run, a new shift is of about the size of the last. A nearly exact channel takes the
    # size of its shifts from the uncertainty of the prediction.
    scale = xp.maximum(_TYPICAL_SHIFT * reading.deviation, shift.deviation / 5)
    scale = xp.hypot(scale, xp.where(is_running, past.shift, 0))
    shift_price = of_shift(shift, scale)

    if past.largest_jump is None:
        fits, if_unused = _gaussian(misfit), np.array([0, np.inf, np.inf])
    else:
        fits = _of_input(misfit, reading, past.largest_jump)
        if_unused = np.array([0, _JUMP, _JUMP])
    prices = xp.concatenate([fits, shift_price[..., None]], -1)
    if may_hold(reading.repeats):
        prices = xp.where(reading.repeats[..., None], _of_repeat(prices, shift, reading), prices)
    prices = prices + _of_transitions(past) + _surcharges(past, reading, shift, is_running)

    conditions = xp.asarray(_NEXT_CONDITION)[condition]
    used = reading.present & ((condition == GOOD) | ~reading.repeats)
    if may_hold(~used):
        prices = xp.where(used[..., None], prices, if_unused)
        unchanged = xp.where(reading.present, FILLED, condition)
        conditions = xp.where(used[..., None], conditions, unchanged[..., None])
    # After an overflow a price is NaN, and some way must remain open.
    prices = xp.fmin(prices, np.array([_LARGEST_SCORE**2, np.inf, np.inf])).astype(scale.dtype)
    return Continuations(prices, conditions, used, scale, shift_price)


def of_shift(shift: Misfit, scale: Array) -> Array:
    """The price of a shift by Cauchy's density, widened by the uncertainty of its estimate."""
    scale = xp.hypot(scale, shift.deviation)
    return 4 * xp.log(xp.hypot(scale, shift.distance)) - 2 * xp.log(scale)


def _of_transitions(past: Past) -> Array:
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
        worth = xp.fmin(3 * xp.log(shift.deviation / reading.deviation), _MOST_WORTH)
        worth = xp.where(is_running, worth / 4, worth)
    else:
        unit = reading.deviation
        worth = xp.where(
            unit > 0, _WORTH_OF_INPUT * ~is_running, np.inf
        )  # An exact input is never bad.
    smallness = xp.fmax(1 - (past.shift / (_CLEAR_SHIFT * unit)) ** 2, 0)
    going_on = _SMALL_RUN * smallness * (past.conditions[..., -1] == SPIKE)
    going_on = xp.where(past.is_checked, going_on, _UNCHECKED_RUN)
    return xp.stack([xp.zeros_like(going_on), going_on, worth], -1)


def _gaussian(misfit: Misfit) -> Array:
    score = xp.minimum(misfit.distance / misfit.deviation, _LARGEST_SCORE)
    return 2 * xp.log(misfit.deviation) + score * score


def _of_input(misfit: Misfit, reading: Reading, largest_jump: Array) -> Array:
    """The price of a step of the true input's random walk, or of a jump if that is cheaper.

    Any jump up to the largest so far is plausible. Far beyond that the tail is lighter than that of
    a shift, so that a filter rejects an absurd input before any output has shown it to be wrong.
    """
    least = xp.maximum(3 * misfit.deviation, _TYPICAL_JUMP * reading.deviation[..., None])
    scale = xp.maximum(least, xp.minimum(misfit.distance, largest_jump[..., None]))
    size = xp.hypot(1, misfit.distance / scale)
    jump = _JUMP + 2 * xp.log(scale) + 4 * xp.log(size * xp.maximum(size / _ABSURD_JUMP, 1))
    return xp.minimum(_gaussian(misfit), jump)


def _of_repeat(prices: Array, shift: Misfit, reading: Reading) -> Array:
    """A value that repeats is no evidence for any size of the noise, so no width may count."""
    misfits = xp.maximum(prices - 2 * xp.log(shift.deviation[..., None]) - _CONTRADICTED, 0)
    rarity = xp.minimum(2 * xp.log1p(reading.since_repeat), _RAREST_REPEAT)
    return misfits + rarity[..., None] * _SHARE_OF_RARITY
