"""The filter over a stretch of samples as one map, and the composition of such maps.

Composition is associative, so the stretches of a record can be filtered side by side (Särkkä and
García-Fernández, Temporal parallelization of Bayesian smoothers, 2021). Covariances are counted
from a reference `P`, with which every stretch is started. All matrices may have lanes.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from eivjax.discrete import kalman
from eivjax.discrete.kalman import Equations
from eivjax.numerics.backend import scan, xp
from eivjax.numerics.elimination import invert_identity_plus
from eivjax.numerics.lanes import identity, symmetric, times, transformed, transposed
from eivjax.numerics.literals import indices
from eivjax.numerics.small import diagonal

Means = tuple[Array, ...]  # Columns come in blocks, which may be spread over devices differently.


class Stretch(NamedTuple):
    """From the mean `x`, it ends with the mean `A x + b` and the covariance `P + C`.

    The log-likelihood of its outputs is `eta' x - x' J x / 2`, plus a constant.
    """

    A: Array
    b: Means
    C: Array
    eta: Means
    J: Array


class Backwards(NamedTuple):
    """From `a` and `N` after a stretch, they are `A' a + b` and `A' N A + J` before it."""

    A: Array
    b: Means
    J: Array


def compose(first: Stretch, second: Stretch) -> Stretch:
    """Two stretches in succession (their lemma 8)."""
    inverse = invert_identity_plus(second.J, first.C)
    onward = times(second.A, transposed(inverse))
    back = times(transposed(first.A), inverse)
    pairs = list(zip(first.b, first.eta, second.b, second.eta, strict=True))
    return Stretch(
        A=times(onward, first.A),
        b=tuple(times(onward, b + times(first.C, eta)) + later for b, _, later, eta in pairs),
        C=symmetric(times(times(onward, first.C), transposed(second.A))) + second.C,
        eta=tuple(times(back, later - times(second.J, b)) + eta for b, eta, _, later in pairs),
        J=symmetric(times(times(back, second.J), first.A)) + first.J,
    )


def backwards(stretch: Stretch, x: Means, excess: Array) -> Backwards:
    """The smoother over a stretch that starts at the mean `x` and the covariance `P + excess`."""
    inverse = invert_identity_plus(stretch.J, excess)
    pairs = zip(stretch.eta, x, strict=True)
    b = tuple(times(inverse, eta - times(stretch.J, mean)) for eta, mean in pairs)
    return Backwards(times(stretch.A, transposed(inverse)), b, symmetric(times(inverse, stretch.J)))


def compose_backwards(first: Backwards, second: Backwards) -> Backwards:
    """The same for two stretches in succession."""
    At = transposed(first.A)
    b = tuple(earlier + times(At, later) for earlier, later in zip(first.b, second.b, strict=True))
    return Backwards(times(second.A, first.A), b, first.J + transformed(second.J, At))


def most_information(model: Equations, samples: int) -> Array:
    """What so many complete samples know of each state, if the other states are known.

    It is infinite or NaN if an output is exact.
    """
    n = model.F.shape[1]
    lanes = np.broadcast_shapes(model.F.shape[2:], model.Q.shape[2:])
    known = xp.zeros((n, n, *lanes), model.F.dtype)
    C, gain = kalman.gain_step(model, known, xp.ones((len(model.F) - n, *lanes), bool))
    A, slope = kalman.mean_step(model, gain, known + identity(n, known), None)
    one = Stretch(A, (), C, (), times(transposed(slope), slope))
    doubled, _ = scan(lambda s, _: (compose(s, s), None), one, indices(samples.bit_length()))
    return xp.where(xp.all(diagonal(gain.W) > 0, axis=0), xp.abs(diagonal(doubled.J)), np.inf)
