"""A smooth map from unconstrained numbers onto the semidefinite matrices with a given pattern.

The numbers are entries of a Cholesky factor, of either sign. A variance of zero is then an
ordinary point, which a search can reach and leave; in logarithms it is an endless plateau.
"""

import dataclasses

import jax
import numpy as np

from eivjax.learning.arrays import Array
from eivjax.learning.parameters.base import STATIC
from eivjax.learning.parameters.pattern import FIXED, FreePattern, block_slices
from eivjax.numerics.backend import xp


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FreeCovariance:
    """The joint covariance of the white noises."""

    fixed: Array  # zero where it is free
    varying: dict[str, Array]  # fixed blocks with one matrix per sample
    scale: Array  # for each channel, a rough standard deviation
    pattern: FreePattern = dataclasses.field(metadata=STATIC)

    @property
    def units(self) -> Array:
        """What an entry of 1 stands for."""
        rows, columns = self.pattern.places
        return self.scale[rows] * self.scale[columns]

    def factor(self, point: Array) -> Array:
        """A lower triangular root of the scaled joint covariance, right in the free entries."""
        pattern, k = self.pattern, len(self.scale)
        coordinates = self.spread(point, 0)
        if pattern.factorises or not pattern.names:
            return coordinates * np.tri(k)
        # Row by row, solve for the entries that are fixed or tied.
        free = (pattern.labels != FIXED) & (pattern.places.rows[pattern.labels] == np.c_[:k])
        L = 0 * coordinates
        for i in range(k):
            known = self.spread((L @ L.T)[pattern.places] * self.units, self.fixed)
            targets = known[i] / (self.scale[i] * self.scale)
            L = L + (np.c_[:k] == i) * _row(L, i, free[i], coordinates[i], targets)
        return L

    def entries(self, point: Array) -> Array:
        """The free entries of the scaled joint covariance."""
        if self.pattern.is_variance.all() and self.pattern.factorises:
            return point * point
        L = self.factor(point)
        return (L @ L.T)[self.pattern.places]

    def spread(self, values: Array, elsewhere: Array | float) -> Array:
        """The symmetric matrix that has these values in the free entries."""
        labels = self.pattern.labels
        return xp.where(labels == FIXED, elsewhere, xp.append(values, 0)[labels])

    def blocks(self, joint: Array) -> dict[str, Array]:
        """Cut a joint matrix into its blocks."""
        slices = block_slices(self.pattern.sizes)
        return {name: joint[slices[name]] for name in self.pattern.given}


def _row(L: Array, i: int, free: np.ndarray, coordinates: Array, targets: Array) -> Array:
    """Row `i`: its products with the earlier rows, and with itself, meet the given targets."""
    identity, before = np.eye(len(L)), np.arange(len(L)) < i
    bound, loose = before & ~free & (xp.diagonal(L).real != 0), before & free
    inverse = xp.linalg.inv(xp.where(bound[:, None], L, identity))
    particular = inverse @ xp.where(bound, targets, 0)
    directions = inverse * loose
    moved = directions @ coordinates
    if free[i]:
        return particular + moved + identity[i] * coordinates[i]

    # With the variance given, the row lies on a sphere, and the coordinates are angles on it.
    gram = directions.T @ directions + identity * ~loose
    centre = particular - directions @ xp.linalg.solve(gram, directions.T @ particular)
    left, square = targets[i] - centre @ centre, moved @ moved
    radius = xp.where(left.real > 0, xp.sqrt(xp.where(left.real > 0, left, 1)), 0)
    return centre + radius * (2 * moved + identity[i] * (1 - square)) / (1 + square)
