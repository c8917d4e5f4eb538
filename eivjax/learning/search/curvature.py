"""The observed information, from differences of exact gradients.

Automatic second derivatives would take several times longer to compile than the rest of a fit.
"""

from typing import NamedTuple

import jax

from eivjax.learning.arrays import Array, map_rows
from eivjax.learning.search.loss import Evaluation, LossFunction
from eivjax.numerics.backend import on_host, xp


class Curvature(NamedTuple):
    """The Hessian of the loss, scaled to a unit diagonal and decomposed."""

    widths: Array  # each coordinate's standard error if the others were known
    eigenvalues: Array  # ascending
    eigenvectors: Array
    floor: Array  # eigenvalues below this cannot be told from zero
    active: Array  # the coordinates along which the loss curves upwards
    centre: Array  # where `entry_slopes` was measured
    entry_slopes: Array  # row i is the derivative of the entries' gradient by coordinate i

    @classmethod
    def assumed(cls, centre: Array, widths: Array) -> "Curvature":
        """Independent coordinates with these standard errors."""
        identity = xp.eye(len(widths), dtype=widths.dtype)
        ones = xp.ones_like(widths)
        return cls(widths, ones, identity, 0 * ones[0], ones > 0, centre, identity)

    @property
    def basis(self) -> Array:
        """Columns of one standard error each. Negative curvature counts by its size."""
        magnitudes = xp.maximum(xp.abs(self.eigenvalues), self.floor)
        return self.widths[:, None] * self.eigenvectors / magnitudes**0.5

    @property
    def is_saddle(self) -> Array:
        """Whether the loss clearly curves downwards in some direction."""
        return self.eigenvalues[0] < -3 * self.floor

    def gap(self, gradient: Array) -> Array:
        """The decrease of the loss that a Newton step predicts."""
        return 0.5 * ((gradient @ self.basis) ** 2).sum()

    def newton_step(self, gradient: Array) -> Array:
        """The move to the optimum of the quadratic model."""
        return -self.basis @ (gradient @ self.basis)


def measure(
    loss_function: LossFunction, point: Array, centre: Array, size: Array, expected: Curvature
) -> tuple[Evaluation, Curvature]:
    """The evaluation at `point` and the curvature at `centre`, NaN beside an invalid model.

    `size` is the magnitude of each coordinate, and `expected` a guess at the curvature.
    """
    count, eps = len(point), loss_function.eps
    # A step is a small part of the distance over which the Hessian itself changes much.
    magnitude = xp.maximum(size, xp.abs(centre))
    distance = xp.minimum(magnitude, expected.widths * loss_function.samples**0.5)
    steps = xp.maximum(eps ** (1 / 3) * distance, 64 * eps * xp.abs(centre))
    ahead, behind = centre + xp.diag(steps), centre - xp.diag(steps)

    def rows(found: Evaluation, chosen: int | slice) -> Evaluation:
        return jax.tree.map(lambda field: field[chosen], found)

    if not on_host():  # One loop over all the points compiles the gradient once.
        found = map_rows(loss_function.evaluate, xp.concatenate([point[None], ahead, behind]))
        sides = rows(found, slice(1, count + 1)), rows(found, slice(count + 1, None))
        return rows(found, 0), _from_differences(*sides, 2 * steps, centre, size, eps)

    # One side is enough if the error of its differences is small beside the least curvature. That
    # error is proportional to the step, which is shortened as far as the model's digits allow.
    short = steps / 16 if eps < 1e-10 else xp.minimum(steps, eps ** (1 / 3) * magnitude / 16)
    there, error = loss_function.evaluate(point), (short / distance).max()
    if 3 * error < eps**0.2 * expected.eigenvalues[0]:
        ends = (centre + xp.diag(short), centre[None])
        at_ahead, at_centre = (map_rows(loss_function.evaluate_gradient, side) for side in ends)
        curvature = _from_differences(at_ahead, at_centre, short, centre, size, eps)
        if max(curvature.floor, error) < eps**0.2 * curvature.eigenvalues[0]:
            return there, curvature
    at_ahead, at_behind = (
        map_rows(loss_function.evaluate_gradient, side) for side in (ahead, behind)
    )
    return there, _from_differences(at_ahead, at_behind, 2 * steps, centre, size, eps)


def _from_differences(
    ahead: Evaluation, behind: Evaluation, spans: Array, centre: Array, size: Array, eps: float
) -> Curvature:
    """Row `i` of `ahead` and of `behind` lie `spans[i]` apart along coordinate `i`."""
    valid = (xp.isfinite(ahead.value) & xp.isfinite(behind.value))[:, None]

    def slopes(later: Array, earlier: Array) -> Array:
        return xp.where(valid, later - earlier, xp.nan) / spans[:, None]

    hessian = slopes(ahead.gradient, behind.gradient)
    diagonal = xp.diagonal(hessian)
    widths = xp.where(xp.abs(diagonal) > 0, xp.abs(diagonal) ** -0.5, size)
    scaled = hessian * widths * widths[:, None]
    usable = xp.isfinite(scaled).all()
    eigenvalues, eigenvectors = xp.linalg.eigh(xp.where(usable, scaled + scaled.T, 0) / 2)
    asymmetry = xp.abs(scaled - scaled.T).max()  # A Hessian has none, so this measures the error.
    return Curvature(
        widths=widths,
        eigenvalues=xp.where(usable, eigenvalues, xp.nan),
        eigenvectors=eigenvectors,
        floor=xp.clip(asymmetry, 1e-7 if eps < 1e-10 else 1e-4, 0.03),
        active=diagonal > 0,
        centre=centre,
        entry_slopes=slopes(ahead.entry_gradient, behind.entry_gradient),
    )
