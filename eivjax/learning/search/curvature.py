"""The observed information, from central differences of exact gradients.

A differentiated gradient would take several times longer to compile than the whole rest of a fit.
"""

from typing import NamedTuple

import jax

from eivjax.learning.backend import Array, map_rows, namespace
from eivjax.learning.search.loss import Evaluation, LossFunction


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
        xp = namespace(centre, widths)
        identity, ones = xp.eye(len(widths), dtype=widths.dtype), xp.ones_like(widths)
        return cls(widths, ones, identity, 0 * ones[0], ones > 0, centre, identity)

    @property
    def basis(self) -> Array:
        """Columns of one standard error each. Negative curvature counts by its size."""
        magnitudes = namespace(self).maximum(abs(self.eigenvalues), self.floor)
        return self.widths[:, None] * self.eigenvectors / magnitudes**0.5

    @property
    def is_saddle(self) -> Array:
        """Whether the loss clearly curves downwards in some direction."""
        return self.eigenvalues[0] < -3 * self.floor

    def gap(self, gradient: Array) -> Array:
        """How much a Newton step would still gain."""
        return 0.5 * ((gradient @ self.basis) ** 2).sum()

    def newton_step(self, gradient: Array) -> Array:
        """The move to the optimum of the quadratic model."""
        return -self.basis @ (gradient @ self.basis)


def measure(
    loss_function: LossFunction, point: Array, centre: Array, size: Array, widths: Array
) -> tuple[Evaluation, Curvature]:
    """The evaluation at `point` and the curvature at `centre`, NaN beside an invalid model."""
    xp, count, eps = namespace(point), len(point), loss_function.eps
    # A step is a small part of the distance over which the model changes beyond recognition.
    distance = xp.minimum(xp.maximum(size, abs(centre)), widths * loss_function.samples**0.5)
    steps = xp.maximum(eps ** (1 / 3) * distance, 64 * eps * xp.abs(centre))
    points = xp.concatenate([point[None], centre + xp.diag(steps), centre - xp.diag(steps)])
    found = map_rows(loss_function.evaluate, points)

    def slopes(gradients: Array) -> Array:
        valid = xp.where(xp.isfinite(found.value)[:, None], gradients, xp.nan)
        return (valid[1 : count + 1] - valid[count + 1 :]) / (2 * steps[:, None])

    hessian = slopes(found.gradient)
    diagonal = xp.diagonal(hessian)
    widths = xp.where(abs(diagonal) > 0, abs(diagonal) ** -0.5, size)
    scaled = hessian * widths * widths[:, None]
    usable = xp.isfinite(scaled).all()
    eigenvalues, eigenvectors = xp.linalg.eigh(xp.where(usable, scaled + scaled.T, 0) / 2)
    error = abs(scaled - scaled.T).max()  # the differences know nothing of the symmetry
    floor = xp.clip(error, 1e-7 if eps < 1e-10 else 1e-4, 0.03)
    curvature = Curvature(
        *(widths, xp.where(usable, eigenvalues, xp.nan), eigenvectors, floor, diagonal > 0),
        *(centre, slopes(found.entry_gradient)),
    )
    return jax.tree.map(lambda rows: rows[0], found), curvature
