"""What is known about the state before a sample."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from eivjax.numerics.backend import running_on, xp
from eivjax.numerics.compilation import is_plain_call
from eivjax.numerics.lanes import shared
from eivjax.numerics.scaled import unscaled
from eivjax.numerics.small import diagonal, is_same_covariance


class Uncertainty(NamedTuple):
    """The state is `basis @ s`, for coordinates `s` that are nearly uncorrelated.

    In such a basis, variances of any sizes keep their digits side by side. The basis is only a
    change of coordinates and `cov` stays a full matrix, so derivatives exist where it is singular.

    Attributes:
        inverse: The inverse of the basis.
        cov: The covariance of the scaled coordinates `s / 2 ** exponent`.
        exponent: Zero, except where a variance has run away or is infinite.
        unknown: The coordinates whose variance is infinite. Their `cov` and `exponent` only
            weigh them against each other.
    """

    basis: Array
    inverse: Array
    cov: Array
    exponent: Array
    unknown: Array

    @property
    def mean_exponent(self) -> Array:
        """The scale of each coordinate's mean, which runs away with a finite variance."""
        return xp.where(self.unknown, 0, self.exponent)

    @property
    def is_plain(self) -> Array:
        """Whether every variance is finite and needs no scale."""
        return xp.all((self.exponent == 0) & ~self.unknown)

    def has_coordinates_of(self, other: "Uncertainty", tolerance: float) -> Array:
        """Whether the bases differ by at most this share of each entry, and the scales agree."""
        same = (self.exponent == other.exponent) & (self.unknown == other.unknown)
        return xp.all((xp.abs(self.basis - other.basis) <= tolerance * xp.abs(self.basis)) & same)

    def is_close(self, other: "Uncertainty", tolerance: float) -> Array:
        """Whether no number differs by more than this share of its size."""
        return is_same_covariance(self.cov, other.cov, tolerance) & self.has_coordinates_of(
            other, tolerance
        )


class Constants(NamedTuple):
    """The unknown constants `delta` of `diffuse.py`, and what the samples so far say of them.

    There is room for one constant for each coordinate.

    Attributes:
        regressors: Row `j` is the change of the coordinates' mean for a unit of constant `j`.
        estimate: The least-squares estimate of the constants.
        root: The upper triangular root of their information matrix.
        scale: The size that each column of `root` would have if no terms cancelled.
        metric: The root of the metric in which their prior is flat.
        log_volume: What integrating over them has added to the log-likelihood so far.
        waiting: Whether the unknown coordinates have yet to become constants.
    """

    regressors: Array
    estimate: Array
    root: Array
    scale: Array
    metric: Array
    log_volume: Array
    waiting: Array


class Belief(NamedTuple):
    """The mean of the scaled coordinates and their uncertainty, if the constants were zero."""

    coordinates: Array
    uncertainty: Uncertainty
    constants: Constants = None  # type: ignore[assignment]  # Only `stored` meets it absent.

    @property
    def mean(self) -> Array:
        """The predicted state."""
        if not is_plain_call(self):
            return _mean(self)
        with running_on("host"):
            mean = _mean(jax.tree.map(np.asarray, self))
        return mean if isinstance(self.coordinates, np.ndarray) else jax.device_put(mean)


def _mean(belief: Belief) -> Array:
    constants, uncertainty = belief.constants, belief.uncertainty
    shift = xp.sum(constants.estimate[..., None] * constants.regressors, axis=-2)
    basis, _ = unscaled(uncertainty.basis, uncertainty.mean_exponent[..., None, :])
    return xp.sum(basis * (belief.coordinates + shift)[..., None, :], axis=-1)


def gaussian_belief(mean: Array, cov: Array, unknown: Array) -> Belief:
    """A Gaussian prior, except on the entries marked `unknown`, which have none."""
    identity = xp.asarray(np.eye(len(mean), dtype=cov.dtype))
    cov = xp.where(unknown[:, None] | unknown[None, :], identity, (cov + cov.T) / 2)
    uncertainty = Uncertainty(identity, identity, cov, xp.zeros(len(mean), np.int32), unknown)
    return Belief(mean, uncertainty, no_constants(unknown, cov.dtype))


def no_constants(unknown: Array, dtype: np.dtype) -> Constants:
    """Before any have been taken from these unknown coordinates, which may lead with records."""
    vector = xp.zeros(unknown.shape, dtype)
    matrix = xp.zeros(unknown.shape + unknown.shape[-1:], dtype)
    metric = matrix + np.eye(unknown.shape[-1], dtype=dtype)
    total = xp.sum(vector, axis=-1)
    return Constants(matrix, vector, matrix, vector, metric, total, xp.any(unknown, axis=-1))


def finite_part(rows: Array, exponent: Array, unknown: Array) -> tuple[Array, Array]:
    """Rows on the scaled coordinates, and which rows have no variance that can be represented."""
    scaled, overflows = unscaled(xp.where(unknown[None], 0, rows), exponent[None])
    return scaled, xp.any(overflows | unknown[None] & (rows != 0), axis=1)


def mark_undetermined(cov: Array, undetermined: Array | bool = False) -> Array:
    """Give undetermined entries an infinite variance and no covariance; no variance is negative."""
    on_diagonal = shared(np.eye(len(cov), dtype=bool), cov)
    undetermined = undetermined | ~(diagonal(cov) < np.inf)
    cov = xp.where(on_diagonal & (cov < 0), 0, cov)
    marks = np.where(on_diagonal, np.inf, 0).astype(cov.dtype)
    return xp.where(undetermined[:, None] | undetermined[None, :], marks, cov)
