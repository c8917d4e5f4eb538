"""The smoother that belongs to `elimination.py`, for variances from zero to infinity.

What the later samples say of the next coordinates comes in two forms:

- the *adjoint*, which corrects their mean by `cov @ adjoint` (Bryson and Frazier). It inverts
  nothing, but cancels where the later samples know far more than the earlier ones;
- their smoothed *value* (Rauch, Tung and Striebel), which never meets a mean that has run away,
  but magnifies rounding where the later samples know little.

Each coordinate takes the form that suits it.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from eivjax.discrete.belief import Uncertainty
from eivjax.discrete.elimination import Elimination, Gains, on_known, prediction
from eivjax.discrete.stages import Sizes
from eivjax.numerics import scaled
from eivjax.numerics.backend import select, xp
from eivjax.numerics.small import block_diagonal, congruence, deviations, diagonal, padded, product


class Information(NamedTuple):
    """What the later samples know of the coordinates, whatever their measured values.

    Attributes:
        N: The covariance of the adjoint.
        P: The covariance of the smoothed values.
        M: Entry `[j, k]` is the derivative of value `k` in the predicted mean of coordinate `j`.
        seen: The unknowns that some later output sees.
        overflows: The values whose variance overflows.
        has_values: Whether `P`, `M` and the values are there; only elimination gives them.
    """

    N: Array
    P: Array
    M: Array
    seen: Array
    overflows: Array
    has_values: Array

    def is_close(self, other: "Information", tolerance: float, among: Array) -> Array:
        """Whether no number among these coordinates differs by more than this share of its size."""
        N, P, M, seen, overflows, has_values = self
        close = xp.abs(N - other.N) <= tolerance * deviations(N, N)
        close &= xp.abs(P - other.P) <= tolerance * deviations(P, P)
        close &= xp.abs(M - other.M) <= tolerance * (deviations(N, P) + xp.abs(M))
        same = (seen == other.seen) & (overflows == other.overflows)
        return xp.all((close | ~(among[:, None] & among[None])) & same[None]) & (
            has_values == other.has_values
        )


class Adjoint(NamedTuple):
    """The derivative of the log-likelihood in each source's mean.

    Attributes:
        sources: The map to it, laid out as those of `Smoothing`.
        cov: Its covariance, without the rows and columns of the coordinates.
    """

    sources: Array
    cov: Array


class Smoothing(NamedTuple):
    """What one sample does on the way back.

    The maps, the adjoint's too, take the sample's (coordinates, measured u, measured y), followed
    by the *evidence*: the adjoint and the value of the next coordinates.

    Attributes:
        earlier: To the evidence on this sample's coordinates.
        targets: To the smoothed targets.
        cov, undetermined: Of the smoothed targets.
        M: The derivative of each smoothed target in each source's mean.
    """

    earlier: Array
    adjoint: Adjoint
    targets: Array
    cov: Array
    undetermined: Array
    M: Array


def no_information(n: int, dtype: np.dtype) -> Information:
    """After the last sample."""
    zeros, none = xp.zeros((n, n), dtype), xp.zeros(n, bool)
    return Information(zeros, zeros, zeros, none, none, xp.array(False))


def adjoint_step(later: Information, gains: Gains, sizes: Sizes) -> tuple[Information, Adjoint]:
    """Carry the adjoint alone back over one sample."""
    F, whiten, n = gains.predict, gains.whiten, sizes.n

    def covariance(F: Array, whiten: Array) -> Array:
        return congruence(F.T, later.N) + product(whiten.T, whiten)

    earlier = no_information(n, F.dtype)._replace(N=covariance(F[:, :n], whiten[:, :n]))
    of_known = -product(whiten.T, on_known(whiten, sizes))
    sources = xp.concatenate([of_known, F.T, xp.zeros_like(F.T)], axis=1)
    return earlier, Adjoint(sources, covariance(F[:, n:], whiten[:, n:]))


def value_step(
    later: Information, step: Elimination, sizes: Sizes
) -> tuple[Information, Smoothing]:
    """Carry both forms back over one sample, and smooth its targets."""
    n = sizes.n
    dtype = later.N.dtype
    gains = step.gains
    regression = step.regression
    after = step.after
    following = smoothed_coordinates(later, after)
    regress = xp.any(following.by_value)
    readout = select(regress, regression.rest, gains.filtered)
    J = xp.where(regress, regression.slope, 0)
    X = readout.cross
    F = gains.predict
    coordinates = slice(len(J) - n, None)
    last = slice(len(J) - len(readout.cov), None)

    with_adjoint = product(following.M, J.T) - product(later.N, X.T)
    with_value = product(following.P, J[last].T) + product(following.M.T, X[last].T)
    cov = readout.cov + product(J[last], with_value) + product(X[last], with_adjoint[:, last])
    M = readout.mean.T + product(F.T, with_adjoint)
    plain, adjoint = adjoint_step(later, gains, sizes)

    # A target is undetermined if it follows the predicted mean of an unknown.
    share = scaled.residue_share(True, dtype)
    terms = product(xp.abs(following.M), xp.abs(J.T))
    follows = after.unknown[:, None] & (xp.abs(with_adjoint) > share * terms)
    undetermined = readout.undetermined | xp.any(follows, axis=0)
    too_large = ~(diagonal(cov) < 4.0 ** (2 * scaled.plain_range(dtype) - 2))
    overflows = (
        xp.any((J != 0) & following.overflows[None], axis=1)
        | padded(too_large[::-1], last.start)[::-1]
    )

    P = cov[len(cov) - n :, len(cov) - n :]
    unknown = regression.unknown
    sound = ~overflows[coordinates]
    terms = xp.abs(readout.mean.T[:n, coordinates]) + product(
        xp.abs(F.T[:n]), terms[:, coordinates]
    )
    is_open = undetermined[coordinates] & unknown
    among_unknowns = xp.where(is_open[:, None] & is_open[None], M[:n, coordinates], 0)
    reached = regression.sees | xp.any((F[:, :n] != 0) & later.seen[:, None], axis=0)
    information = Information(
        N=xp.where(unknown[:, None] | unknown[None], 0, plain.N),  # Their faint prior is no data.
        P=xp.where(sound[:, None] & sound[None], (P + P.T) / 2, 0),
        M=xp.where(
            unknown[:, None],
            scaled.drop_residue(among_unknowns, terms, share),
            xp.where(sound[None], M[:n, coordinates], 0),
        ),
        seen=unknown & reached,
        overflows=overflows[coordinates],
        has_values=xp.array(True),
    )

    corrected = xp.concatenate([prediction(step, sizes), after.cov], axis=1)
    smoothed = [following.scale[:, None] * corrected, xp.diag(following.by_value).astype(dtype)]
    targets = xp.concatenate([on_known(readout.mean, sizes), X, xp.zeros_like(X)], axis=1)
    targets += product(J, xp.concatenate(smoothed, axis=1))
    earlier = xp.concatenate(
        [adjoint.sources[:n], xp.where(sound[:, None], targets[coordinates], 0)]
    )
    return information, Smoothing(earlier, adjoint, targets, cov, undetermined | overflows, M)


class SmoothedCoordinates(NamedTuple):
    """The coordinates, given all samples.

    Attributes:
        by_value: Those that take their value.
        scale: That of the others' corrected mean; zero for these, and where it overflows.
    """

    by_value: Array
    scale: Array
    P: Array
    M: Array
    overflows: Array


def smoothed_coordinates(later: Information, after: Uncertainty) -> SmoothedCoordinates:
    """Take each column of `M`, and each entry of `P`, from the form that keeps its digits."""
    dtype, finite = later.N.dtype, ~after.unknown
    eps = np.finfo(dtype).eps
    cov = xp.where(finite[:, None] & finite[None], after.cov, 0)
    M = np.eye(len(cov), dtype=dtype) - product(later.N, cov)
    left, variances = xp.sum(cov * M.T, axis=1), diagonal(cov)
    by_value = later.has_values & (later.seen | (left < eps ** (1 / 6) * variances))
    overflows = xp.where(
        by_value, later.overflows, after.mean_exponent > 2 * scaled.plain_range(dtype) - 2
    )
    scale = xp.where(by_value | overflows, 0, scaled.power_of_two(after.mean_exponent, dtype))
    M = xp.where(by_value[None], later.M, M * scale[None])
    P = scale[:, None] * product(cov, M)
    P = xp.where(by_value[:, None], xp.where(by_value[None], later.P, P.T), P)
    return SmoothedCoordinates(by_value, scale, P, M, overflows)


def rebased(
    later: Information, given: Uncertainty, wanted: Uncertainty
) -> tuple[Information, Array]:
    """The same information on other coordinates of the same state, and the map of the evidence."""
    share = scaled.residue_share(False, later.N.dtype)
    to_given = scaled.exact_product(given.inverse, wanted.basis, share)
    to_wanted = scaled.exact_product(wanted.inverse, given.basis, share)
    T, _ = scaled.unscaled(to_given, wanted.mean_exponent[None] - given.mean_exponent[:, None])
    information = Information(
        N=congruence(T.T, later.N),
        P=congruence(to_wanted, later.P),
        M=product(product(T.T, later.M), to_wanted.T),
        seen=wanted.unknown & xp.any((to_given != 0) & later.seen[:, None], axis=0),
        overflows=xp.any((to_wanted != 0) & later.overflows[None], axis=1),
        has_values=later.has_values,
    )
    return information, block_diagonal(T.T, to_wanted)
