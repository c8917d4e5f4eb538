"""One sample of either form of the recursions, as a matrix on the means.

A row vector of (coordinates, measured u, measured y) times the forward matrix gives the next
coordinates, the standardised innovations and the filtered signals. The same vector followed by the
evidence, times the backward matrix, gives the earlier evidence and the backward results.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from eivjax.discrete import elimination, kalman, score, smoother
from eivjax.discrete.belief import Uncertainty, mark_undetermined
from eivjax.discrete.elimination import Elimination, Targets, on_known, prediction
from eivjax.discrete.elimination_smoother import (
    Information,
    adjoint_step,
    no_information,
    value_step,
)
from eivjax.discrete.gramians import Gramians
from eivjax.discrete.kalman import Bounds, Equations, Gain
from eivjax.discrete.passes import Request
from eivjax.discrete.stages import Sizes, Stages
from eivjax.numerics.backend import xp
from eivjax.numerics.literals import FALSE, TRUE, literal
from eivjax.numerics.small import padded, product


class Forward(NamedTuple):
    """A step of the filter. `implied` maps the coordinates as in `elimination.gain_step`."""

    after: Uncertainty
    matrix: Array
    implied: Array
    covs: dict[str, Array] | None
    log_norm: Array
    singular: Array


class Backward(NamedTuple):
    """A step of the smoother. `determinant` is the term of `score.py`."""

    earlier: Information
    matrix: Array
    covs: dict[str, Array] | None
    determinant: Array | None


class TextbookForward(NamedTuple):
    """A step of `kalman.py` from the covariance `P`, and whether it keeps its digits."""

    model: Equations
    P: Array
    following: Array
    gain: Gain
    holds: Array

    def apply(self, x: Array, measured: Array | None, request: Request) -> list[Array]:
        """The next coordinates, the innovations and the signals of these columns."""
        results = list(kalman.mean_step(self.model, self.gain, x, measured))
        if request.filter:
            alpha = smoother.adjoint(self.gain, results[1], None)
            results.append(smoother.signals(self.model, self.P, x, measured, alpha))
        return results

    def covariances(self, request: Request) -> dict[str, Array] | None:
        """Those of the filtered signals, if they are wanted."""
        if not (request.filter and request.covariances):
            return None
        M = smoother.adjoint_cov(self.gain, None)
        return smoother.signal_covariances(self.model, self.P, M, request.sizes)

    def as_matrix(self, before: Uncertainty, request: Request) -> Forward:
        """The same step for the coordinates of this uncertainty."""
        sizes, dtype = request.sizes, self.P.dtype
        x, measured = _unit_columns(dtype, sizes.n, sizes.r + sizes.m)
        return Forward(
            after=before._replace(cov=self.following),
            matrix=xp.concatenate(self.apply(x, measured, request)).T,
            implied=xp.zeros((sizes.n, sizes.m), dtype),
            covs=self.covariances(request),
            log_norm=kalman.log_norm(self.gain),
            singular=FALSE,
        )


def textbook_forward(
    model: Equations, P: Array, seen: Array, bounds: Bounds, request: Request
) -> TextbookForward:
    """`seen` marks the measured (u, y)."""
    r = request.sizes.r
    following, gain = kalman.gain_step(model, P, seen[r:])
    holds = kalman.keeps_digits(model, (P, following), gain, seen[r:], bounds, request.spreads)
    return TextbookForward(model, P, following, gain, holds & xp.all(seen[:r]))


class TextbookBackward(NamedTuple):
    """A step of `smoother.py`, which gives this sample's `N`, and whether it keeps its digits."""

    model: Equations
    basis: score.Basis
    P: Array
    gain: Gain
    M: Array
    N: Array
    holds: Array

    def apply(self, x: Array, measured: Array | None, a: Array, request: Request) -> list[Array]:
        """This sample's adjoint and the backward results of these columns."""
        _, innovation = kalman.mean_step(self.model, self.gain, x, measured)
        alpha = smoother.adjoint(self.gain, innovation, a)
        results = [smoother.earlier_adjoint(self.model, alpha)]
        given = (self.model, self.P, x)
        if request.smooth:
            results.append(smoother.signals(*given, measured, alpha))
        if request.differentiates:
            results.append(
                score.factors(*given, measured, alpha, self.basis if request.rows else None)
            )
        return results

    def per_sample(self, request: Request) -> tuple[dict[str, Array] | None, Array | None]:
        """`Backward.covs` and `Backward.determinant`."""
        given = (self.model, self.P, self.M)
        covs = None
        determinant = None
        if request.spreads:
            covs = smoother.signal_covariances(*given, request.sizes)
        if request.differentiates:
            determinant = score.determinant_term(*given, self.basis if request.rows else None)
        return covs, determinant

    def as_matrix(self, request: Request) -> Backward:
        """The same step. It gives no values."""
        sizes, dtype = request.sizes, self.P.dtype
        x, measured, evidence = _unit_columns(dtype, sizes.n, sizes.r + sizes.m, request.evidence)
        a, *results = self.apply(x, measured, evidence[: sizes.n], request)
        matrix = xp.concatenate([padded(a, request.evidence - sizes.n), *results]).T
        earlier = no_information(sizes.n, dtype)._replace(N=self.N)
        return Backward(earlier, matrix, *self.per_sample(request))


def textbook_backward(
    model: Equations, basis: score.Basis, P: Array, seen: Array, N: Array, request: Request
) -> TextbookBackward:
    """Back over a sample whose forward step held. `N` belongs to the next sample."""
    following, gain = kalman.gain_step(model, P, seen[request.sizes.r :])
    M = smoother.adjoint_cov(gain, N)
    earlier, holds = smoother.earlier_adjoint_cov(model, M), TRUE
    if request.smooths:
        share = request.least_share(P.dtype)
        holds = smoother.keeps_share(P, earlier, share) & smoother.keeps_share(following, N, share)
    return TextbookBackward(model, basis, P, gain, M, earlier, holds)


def _unit_columns(dtype: np.dtype, *heights: int) -> list[Array]:
    """The identity, cut into blocks of rows. A linear step applied to these gives its matrix."""
    unit, ends = np.eye(sum(heights), dtype=dtype), np.cumsum(heights)
    return [literal(unit[end - height : end]) for end, height in zip(ends, heights, strict=True)]


def eliminated_forward(
    before: Uncertainty,
    stage: Stages,
    seen: Array,
    scales: Gramians,
    request: Request,
    returns: bool = False,
) -> tuple[Forward, Elimination]:
    """The step of `elimination.py`, which always holds. If it `returns`, a smoother can follow."""
    sizes = request.sizes
    coordinates = request.sizes.n * (returns and request.smooths)
    total = sizes.stacked + coordinates if request.filter or returns and request.smooths else 0
    targets = Targets(total, total if request.spreads else coordinates)
    step, implied = elimination.gain_step(before, stage, seen, scales, sizes, targets)
    gains, covs = step.gains, None
    signals = gains.filtered.mean[: request.filter * sizes.stacked]
    maps = [prediction(step, sizes), on_known(gains.whiten, sizes), on_known(signals, sizes)]
    if request.filter and request.covariances:
        covs = _signal_covariances(gains.filtered.cov, gains.filtered.undetermined, sizes)
    matrix, implied = xp.concatenate(maps).T, implied[:, : sizes.n].T
    return Forward(step.after, matrix, implied, covs, gains.log_norm, gains.singular), step


def eliminated_backward(later: Information, step: Elimination, request: Request) -> Backward:
    """The step of `elimination_smoother.py`."""
    sizes, covs, determinant = request.sizes, None, None
    if not request.smooths:
        earlier, adjoint = adjoint_step(later, step.gains, sizes)
        a, determinant = score.noise_maps(adjoint, sizes)
        matrix = xp.concatenate([adjoint.sources[: sizes.n], a]).T
        return Backward(earlier, matrix[: len(matrix) - sizes.n], None, determinant)
    earlier, smoothing = value_step(later, step, sizes)
    maps = [smoothing.earlier, smoothing.targets[: sizes.stacked * request.smooth]]
    if request.spreads:
        covs = _signal_covariances(smoothing.cov, smoothing.undetermined, sizes)
    if request.differentiates:
        factors, determinant = (
            score.factor_maps(smoothing, step.before.basis, sizes)
            if request.rows
            else score.noise_maps(smoothing.adjoint, sizes)
        )
        maps.append(factors)
    return Backward(earlier, xp.concatenate(maps).T, covs, determinant)


def _signal_covariances(cov: Array, undetermined: Array, sizes: Sizes) -> dict[str, Array]:
    """The covariance of each signal, from that of the targets."""
    cov = mark_undetermined((cov + cov.T) / 2, undetermined)
    return {name: cov[where, where] for name, where in sizes.signals.items()}


def regressor_columns(X: Array, step: Forward, sizes: Sizes) -> Array:
    """What a forward step makes of each column of `X`: its results, `implied`, a sum of squares.

    That sum is over the terms of the innovations, before any of them cancel.
    """
    n, m = sizes.n, sizes.m
    terms = product(xp.abs(step.matrix[:n, n : n + m].T), xp.abs(X))
    found = product(xp.concatenate([step.matrix[:n], step.implied], axis=1).T, X)
    return xp.concatenate([found, xp.sum(terms**2, axis=0, keepdims=True)])
