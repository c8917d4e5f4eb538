"""An unknown start, offsets, ramps and cycles, as constants outside the Riccati recursion.

This is the method of de Jong (The diffuse Kalman filter, 1991). The filter runs as if the constants
were zero, and carries their *regressors* as further means. Every result is then linear in the
constants, which `regression.py` estimates from all the innovations together. So a direction that
the outputs barely reveal disturbs nothing else, and the gains settle.

Unknown coordinates become constants at the first measured output. Until then the elimination
carries them, because over a long gap regressors would lose the directions that decay fastest.
All functions here take one record, or one group of records with the same gaps.
"""

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from eivjax.discrete.belief import Belief, Uncertainty
from eivjax.discrete.elimination_smoother import Information, smoothed_coordinates
from eivjax.discrete.gramians import Gramians, gramians
from eivjax.discrete.regression import threshold_share
from eivjax.discrete.stages import Sizes, Stages
from eivjax.numerics import scaled
from eivjax.numerics.backend import scan, stop_gradient, xp
from eivjax.numerics.literals import indices
from eivjax.numerics.small import congruence, diagonal, outer, product

_LEAST_DOUBLINGS = 14  # A filter may be resumed, so growth is judged over at least 2 ** 14 samples.


class Reference(NamedTuple):
    """A covariance from which the filter runs well.

    Attributes:
        is_regular: Whether it leaves every output uncertain, which the constants need.
        may_grow: The states whose variance can run away in a gap.
    """

    cov: Array
    is_regular: Array
    may_grow: Array
    scales: Gramians


class Entry(NamedTuple):
    """How unknown coordinates become constants.

    Attributes:
        reference: Its covariance is the one that the state keeps beside the constants. No result
            depends on that.
        shift: The value to add to each of those coordinates, `(records, n)`.
        regressors: The regressors with which they begin.
    """

    reference: Reference
    shift: Array
    regressors: Array


def reference(stages: Stages, sizes: Sizes, samples: int, lacks_inputs: Array) -> Reference:
    """The `Reference` of a model.

    Its covariance is what the noise builds up in about `n` samples, so it is zero for an offset.
    A state that may grow gets a variance even if no noise drives it, or the filter would never
    correct it. So does a state that noise or a missing input stirs. Were it nearly certain, the
    filter would blame a missing input for all that its regressors show, in huge amounts that
    cancel only later.
    """
    n, m = sizes.n, sizes.m
    last = Stages(stages.rows[-1], stages.noise[-1])
    A, scales = last.rows[m : m + n, :n], gramians(last, sizes)
    varies = xp.any(stages.rows[1:, m : m + n, :n] != A, axis=(0, 2))
    may_grow = varies | _grows(A, samples)
    information = xp.where(scales.information > 0, scales.information, 1)
    is_stirred = scales.is_bounded & (diagonal(scales.P) > 0) | scales.dies_away & lacks_inputs
    effect = xp.where(is_stirred, scales.effect, 0)
    added = xp.where(may_grow, 1 / information, 1 / xp.where(effect > 0, effect, np.inf))
    P = scales.P + xp.diag(added)

    outputs, noise = stages.rows[:, :m], diagonal(stages.noise.transpose(1, 2, 0)).T
    spread = xp.sum(outputs[..., :n] ** 2 * diagonal(P), axis=2)
    spread += xp.sum(outputs[..., n:] ** 2 * noise[:, None], axis=2)
    return Reference(P, xp.all(spread > 0) & xp.all(xp.isfinite(P)), may_grow, scales)


def _grows(A: Array, samples: int) -> Array:
    """Which states take part in a mode that grows exponentially, whatever their units."""
    most = 2.0 ** (2 * scaled.plain_range(A.dtype) - 8)

    def square(power: Array, _: Array) -> tuple[Array, Array]:
        power = xp.minimum(xp.maximum(product(power, power), -most), most)
        return power, xp.sum(xp.abs(power * power.T), axis=1) > 100

    doublings = max(samples.bit_length(), _LEAST_DOUBLINGS)
    return xp.any(scan(square, A, indices(doublings))[1], axis=0)


def enter(belief: Belief, is_due: Array, entry: Entry) -> tuple[Belief, Array, Array]:
    """Make constants of the unknown coordinates, if they are waiting for it and it is due.

    Also returns which coordinates those are, and the change in the log-likelihood.
    """
    before, constants, dtype = belief.uncertainty, belief.constants, belief.coordinates.dtype
    entered = before.unknown & constants.waiting & is_due
    both = entered[:, None] & entered[None]
    unit = np.eye(len(entered), dtype=dtype)

    # The flat prior is the limit of one with the covariance that weighs the unknowns. That is
    # diagonal, and its correlations are here only for their second derivatives.
    weights = xp.where(both, before.cov, unit)
    variances = diagonal(weights)
    exponent = xp.where(entered, before.exponent, 0)
    log_norm = -xp.sum(xp.log(variances) / 2 + exponent.astype(dtype) * math.log(2))
    log_norm += xp.sum((weights * (1 - unit)) ** 2 / outer(variances, variances)) / 4
    limit = np.finfo(dtype).nmant // 2
    lengths = scaled.power_of_two(-xp.minimum(xp.maximum(exponent, -limit), limit), dtype)
    metric = xp.where(both, xp.diag(lengths / xp.sqrt(variances)), constants.metric)

    cov = xp.where(entered[:, None] | entered[None], 0, before.cov)
    after = before._replace(
        cov=xp.where(both, congruence(before.inverse, entry.reference.cov), cov),
        exponent=before.exponent - exponent,
        unknown=before.unknown & ~entered,
    )
    # If the first outputs hardly show a constant, its first estimate can be far off, and its later
    # thresholds would hold it there. So its first threshold is already that of its whole effect.
    effect = product(entry.reference.scales.effect, stop_gradient(before.basis) ** 2)
    scale = xp.where(entered, xp.sqrt(effect), 0)
    constants = constants._replace(
        regressors=xp.where(entered[None], entry.regressors, constants.regressors),
        root=constants.root + xp.diag(threshold_share(dtype) * scale),
        scale=constants.scale + scale,
        metric=metric,
        waiting=constants.waiting & ~is_due,
    )
    coordinates = belief.coordinates + xp.where(entered[None], entry.shift, 0)
    return Belief(coordinates, after, constants), entered, log_norm


def leave(
    later: Information,
    evidence: tuple[Array, ...],
    means: tuple[Array, ...],
    uncertainty: Uncertainty,
    entered: Array,
) -> tuple[Information, tuple[Array, ...]]:
    """The smoother's way back over `enter`: earlier samples get the values of those coordinates.

    `means` and `uncertainty` are those just after the entry, with one row for each record.
    """
    n = len(entered)
    stays = ~entered
    smoothed = smoothed_coordinates(later, uncertainty)

    def back(evidence: Array, mean: Array) -> Array:
        adjoint, value = evidence[:, :n], evidence[:, n:]
        corrected = smoothed.scale * (mean + product(adjoint, uncertainty.cov))
        value = xp.where(smoothed.by_value, value, corrected)
        return xp.concatenate([xp.where(stays, adjoint, 0), value], axis=1)

    information = Information(
        N=xp.where(stays[:, None] & stays[None], later.N, 0),
        P=smoothed.P,
        M=xp.where(stays[:, None], smoothed.M, 0),
        seen=entered,
        overflows=smoothed.overflows,
        has_values=xp.array(True),
    )
    return information, tuple(map(back, evidence, means))
