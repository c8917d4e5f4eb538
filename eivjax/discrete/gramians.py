"""What the noise builds up, and what the outputs reveal, if one stage held for ever."""

from typing import NamedTuple

import numpy as np
from jax import Array

from eivjax.discrete.stages import Sizes, Stages
from eivjax.numerics.backend import scan, xp
from eivjax.numerics.literals import indices
from eivjax.numerics.small import congruence, diagonal, product

FEW_STATES = 4  # So few states cannot hide an unknown from the outputs for long.
_PERSISTENT_SAMPLES = 1024


class Gramians(NamedTuple):
    """These give each state and each output a size that does not depend on its unit.

    Attributes:
        P: The covariance that the state has about `n` samples after it was zero, `(n, n)`.
        precisions: One over the variance of each output then, `(m,)`; zero for an exact one.
        information: The diagonal of the observability Gramian over as many samples, `(n,)`.
        effect: The same over all time, for a state whose response dies away; and over about a
            thousand samples, if it persists. If it grows like a polynomial, this is `information`.
            It is zero if a mode grows exponentially, and in a model of few states.
        is_bounded, dies_away: The states whose response does not grow; and whose response ends.
    """

    P: Array
    precisions: Array
    information: Array
    effect: Array
    is_bounded: Array
    dies_away: Array


def gramians(stage: Stages, sizes: Sizes) -> Gramians:
    """Each sum is doubled in length at every turn."""
    n, m = sizes.n, sizes.m
    C, A = stage.rows[:m, :n], stage.rows[m : m + n, :n]
    Q = congruence(stage.rows[: m + n, n:], stage.noise)
    short = max(n - 1, 1).bit_length()

    def double(sums: tuple[Array, Array], _: Array) -> tuple[tuple[Array, Array], Array]:
        power, total = sums
        total = total + congruence(power, total)
        return (product(power, power), total), diagonal(total)

    (power, P), _ = scan(double, (A, Q[m:, m:]), indices(short))
    variances = xp.sum(product(C, P) * C, axis=1) + diagonal(Q)[:m]
    precisions = 1 / xp.where(variances > 0, variances, np.inf)
    long = 22 if A.dtype == np.float64 else 16  # Rounding must not yet have damped an integrator.
    first = A.T, product(C.T * precisions[None], C)
    _, sums = scan(double, first, indices(long if n > FEW_STATES else short))
    information = sums[short - 1]
    if n <= FEW_STATES:
        return Gramians(
            P, precisions, information, xp.zeros_like(information), *[xp.zeros(n, bool)] * 2
        )
    grows = ~(xp.sum(xp.abs(power * power.T)) < 4 * n)
    dies_away, is_bounded = sums[-1] < 1.1 * sums[-2], sums[-1] < 2.5 * sums[-2]
    lasting = xp.where(is_bounded, sums[-1] * (_PERSISTENT_SAMPLES / 2**long), 0)
    effect = xp.where(dies_away, sums[-1], xp.where(grows, 0, xp.maximum(information, lasting)))
    return Gramians(P, precisions, information, effect, is_bounded, dies_away)
