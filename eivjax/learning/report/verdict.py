"""From a finished search to estimates, standard errors, and what the data could not decide."""

import dataclasses
import enum
from typing import NamedTuple

import numpy as np

from eivjax.learning.arrays import Array, jacobian, to_host
from eivjax.learning.objective import Objective
from eivjax.learning.parameters import NoiseParameters
from eivjax.learning.search import Evaluation, Layout, LossFunction, Optimum
from eivjax.learning.search.curvature import Curvature, measure
from eivjax.learning.search.start import scattered_gradients
from eivjax.numerics.backend import on_host, select, xp

INVOLVED = 0.03  # the least part in a flat direction for which an entry counts as undetermined


class Status(enum.IntEnum):
    """Why a fit ended."""

    CONVERGED = 0
    OUT_OF_STEPS = 1
    STALLED = 2
    UNBOUNDED = 3
    INVALID = 4


class Flat(NamedTuple):
    """Directions in which the likelihood does not change: the nonzero columns, times `units`."""

    directions: Array
    units: Array

    @property
    def involved(self) -> Array:
        """The entries that take part in one."""
        return (self.directions**2).sum(1) > INVOLVED**2


class Verdict(NamedTuple):
    """What is known of the free entries. Every vector has one number for each."""

    status: Array
    values: Array
    errors: Array
    correlation: Array
    nonnegative: Array
    at_zero: Array
    singular: Array  # the entry's channel has noise that earlier channels' noise determines
    collapsed: Array  # the likelihood grows without bound as this entry's row becomes singular
    flat: Flat
    gap: Array
    samples: Array


def structural_flat_directions(
    parameters: NoiseParameters, loss_function: LossFunction, point: Array
) -> Flat:
    """The directions orthogonal to every gradient, around a point where every variance shows.

    The covariance of the data is linear in the covariances. A direction that leaves it unchanged
    is therefore orthogonal to the gradient everywhere, to rounding error, however far apart the
    points lie. That is a much sharper test than a small eigenvalue of the information.
    """
    layout, scales = parameters.layout, parameters.entry_scales(point)
    size = xp.where(scales.row * scales.column > 0, scales.row * scales.column, 1)
    gradients = scattered_gradients(loss_function, point, layout) * size
    lengths = xp.maximum(xp.linalg.norm(gradients, axis=0), 1e-3)
    linear = layout.is_variance | layout.is_correlation
    rows = xp.concatenate([gradients / lengths * linear, xp.diag(1.0 * ~linear)])
    _, strengths, directions = xp.linalg.svd(xp.nan_to_num(rows), full_matrices=False)
    tolerance = (1e-9 if loss_function.eps < 1e-10 else 1e-5) * len(size) ** 0.5
    return Flat(directions.T * (strengths < tolerance), parameters.units * size / lengths)


def judge(
    objective: Objective, loss_function: LossFunction, optimum: Optimum, inflated: Array
) -> Verdict:
    """The verdict on a fit. At the point `inflated`, every variance shows in the data."""
    if isinstance(objective.parameters, NoiseParameters):
        return _judge_noise(objective, objective.parameters, loss_function, optimum, inflated)
    # A logarithm or a logit never reaches its limit. That shows as a Newton step which stays long
    # although there is nothing left to gain.
    limited = objective.parameters.is_limited
    outwards = objective.parameters.towards_limit(optimum.point)
    slope, widths = -outwards * optimum.best.gradient, optimum.curvature.widths
    is_flat = limited & optimum.converged & (widths > 10)
    newton_step = slope * widths**2
    at_zero = is_flat & (newton_step > 0.1)
    diverges = is_flat & (newton_step < -0.1)
    # The likelihood is unbounded if it still rises steeply when the entry is almost at its limit.
    unbounded = limited & ~optimum.converged & (slope > 0.25) & (outwards * optimum.point > 7)
    root, flat = _covariance_root(objective, optimum, at_zero)
    if objective.criterion == "cost":
        root = root @ _sandwich_factor(objective, optimum)
    flat = flat._replace(directions=xp.where(diverges[:, None], xp.diag(diverges), flat.directions))
    return _verdict(objective, optimum, root, flat, at_zero, unbounded & ~optimum.exhausted)


def _judge_noise(
    objective: Objective,
    parameters: NoiseParameters,
    loss_function: LossFunction,
    optimum: Optimum,
    inflated: Array,
) -> Verdict:
    """Find the variances that are zero, singular or unbounded, and what cannot be separated."""
    point, layout, best = optimum.point, parameters.layout, optimum.best
    scales = parameters.entry_scales(point)
    pivots, at_zero = scales.pivot, (scales.row == 0) | (scales.column == 0)
    # A converged search has rounded each negligible pivot to exactly zero.
    was_rounded = optimum.converged & layout.is_variance[layout.row_pivot]
    singular = (
        (pivots < loss_function.eps**0.25 * scales.row) & ~at_zero & (~was_rounded | (pivots == 0))
    )

    # A pivot that still carries degrees of freedom cannot vanish without a singular covariance.
    needed = layout.is_variance & (best.shares > 0.25)
    pushed = point * best.gradient > 0.5 * best.shares
    stuck = ~optimum.converged & (~optimum.exhausted | singular)
    unresolved = pivots < parameters.resolution(
        4 * loss_function.eps * objective.records.magnitudes()
    )
    collapsed = needed & xp.where((needed & unresolved).any(), unresolved, stuck & pushed)

    root, flat = _covariance_root(objective, optimum, at_zero)
    # The test costs a gradient for each entry, so NumPy skips it where the answer is clear.
    is_clear = on_host() and _is_well_determined(optimum, layout)
    structural = (
        flat if is_clear else structural_flat_directions(parameters, loss_function, inflated)
    )
    if parameters.terms.open:  # Terms can also be confounded at one point alone.
        flat = select(structural.involved.any(), structural, flat)
        verdict = _verdict(objective, optimum, root, flat, at_zero, collapsed)
        return verdict._replace(singular=singular)
    sharper = _entry_root(optimum.curvature, parameters, at_zero)
    is_regular = xp.isfinite(sharper).all() & ~(singular & ~was_rounded).any()
    is_regular &= ~structural.involved.any()
    # The coordinates may have flat directions of their own. Those only withhold an error bar.
    root = xp.where(is_regular, sharper, xp.where(flat.involved[:, None], xp.nan, root))
    verdict = _verdict(objective, optimum, root, structural, at_zero, collapsed)
    return verdict._replace(singular=singular)


def _is_well_determined(optimum: Optimum, layout: Layout) -> bool:
    """Whether the loss curves so clearly in every direction that none can be flat.

    A remaining gradient gives a flat direction some apparent curvature, as does a near boundary.
    """
    curvature = optimum.curvature
    least = max(30 * curvature.floor, (2 * optimum.gap) ** 0.5, 1e-3)
    errors = np.linalg.norm(curvature.basis, axis=1)
    is_inside = (2 * errors < layout.sizes(optimum.point)) & (
        (optimum.point != 0) | ~layout.is_variance
    )
    return bool(optimum.converged and curvature.eigenvalues[0] > least and is_inside.all())


def _entry_root(curvature: Curvature, parameters: NoiseParameters, held: Array) -> Array:
    """A root of the inverse Hessian by the entries, less those `held`; NaN unless it is definite.

    Near a singular covariance the coordinates bend so sharply that their own Hessian is poor.
    """
    moving, identity = ~held & ~held[:, None], np.eye(len(held))
    slopes = xp.where(moving, jacobian(parameters.entries, curvature.centre).T, identity)
    try:
        hessian = xp.linalg.solve(slopes, xp.where(moving, curvature.entry_slopes, identity))
        return xp.linalg.inv(xp.linalg.cholesky((hessian + hessian.T) / 2)).T * moving
    except np.linalg.LinAlgError:  # where JAX gives NaN
        return np.nan * identity


def _sandwich_factor(objective: Objective, optimum: Optimum) -> Array:
    """The factor by which the errors of a minimised cost exceed those from its Hessian.

    Noise in the regressors adds to the variance of the gradient, and not to the curvature. That
    variance is the Gauss-Newton matrix, which is the Hessian of the cost on the smoothed signals.
    """
    data, curvature = objective.measurements, optimum.curvature
    estimate = to_host(objective.smooth(optimum.point))
    clean = data._replace(u=estimate.u, y=estimate.y).without(data.u != data.u, data.y != data.y)
    likelihood = dataclasses.replace(objective, criterion="likelihood")
    loss_function = likelihood.loss_function(clean)
    scale = to_host(estimate.cost.sum()) / data.equations()

    def half_cost(point: Array) -> Evaluation:  # the likelihood less its determinant
        there = loss_function.evaluate(point)
        slope = there.entry_gradient - there.determinant_gradient
        gradient = slope @ jacobian(objective.parameters.entries, point) / scale
        return Evaluation.of(there.value, gradient)

    point = optimum.point
    _, found = measure(loss_function.evaluating(half_cost), point, point, optimum.size, curvature)
    turned = found.eigenvectors.T @ (curvature.basis / found.widths[:, None])
    ratios, axes = xp.linalg.eigh(xp.nan_to_num(turned.T * found.eigenvalues @ turned))
    return axes * xp.maximum(ratios, 1) ** 0.5


def _covariance_root(objective: Objective, optimum: Optimum, at_zero: Array) -> tuple[Array, Flat]:
    """Carry a root of the inverse information, and its flat directions, over to the entries."""
    curvature = optimum.curvature
    slopes = jacobian(objective.parameters.entries, optimum.point)
    is_flat = xp.abs(curvature.eigenvalues) <= 3 * curvature.floor
    root = xp.where(curvature.is_saddle, xp.nan, slopes @ (curvature.basis * ~is_flat))
    lengths = xp.linalg.norm(slopes * curvature.widths, axis=1)
    moves = (slopes * curvature.widths) @ (curvature.eigenvectors * is_flat) / lengths[:, None]
    shown = (lengths > 0) & ~at_zero & ~curvature.is_saddle
    return root, Flat(xp.where(shown[:, None], moves, 0), lengths * objective.parameters.units)


def _verdict(
    objective: Objective,
    optimum: Optimum,
    root: Array,
    flat: Flat,
    at_zero: Array,
    collapsed: Array,
) -> Verdict:
    """An undetermined entry has an infinite standard error, and no correlation with the others."""
    parameters, samples = objective.parameters, objective.records.samples()
    valid = xp.isfinite(optimum.best.value) & (samples > 0)
    status = xp.where(optimum.exhausted, Status.OUT_OF_STEPS, Status.STALLED)
    status = xp.where(optimum.converged, Status.CONVERGED, status)
    status = xp.where(collapsed.any(), Status.UNBOUNDED, status)
    bounded = valid & ~collapsed.any()
    flat = flat._replace(directions=xp.where(bounded, flat.directions, 0))
    errors = xp.where(bounded & ~at_zero, xp.linalg.norm(root, axis=1), xp.nan)
    rows = xp.where(flat.involved[:, None], xp.nan, root / errors[:, None])
    return Verdict(
        status=xp.where(valid, status, Status.INVALID).astype(np.int32),
        errors=xp.where(flat.involved, xp.inf, errors * parameters.units),
        values=xp.where(valid, parameters.entries(optimum.point) * parameters.units, xp.nan),
        correlation=rows @ rows.T,
        nonnegative=xp.asarray(parameters.nonnegative),
        at_zero=at_zero & valid,
        singular=xp.zeros_like(at_zero),
        collapsed=collapsed & valid,
        flat=flat,
        gap=optimum.gap,
        samples=xp.asarray(samples),
    )
