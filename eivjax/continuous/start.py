"""What is known of the state at the start of a record, exactly, however little that is."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from eivjax.continuous.flow import RiccatiFlow, started_at
from eivjax.model.noise import Gaussian
from eivjax.model.resolved import resolve_prior
from eivjax.numerics.doubling import symmetric
from eivjax.numerics.elimination import invert_identity_plus, invert_semidefinite
from eivjax.numerics.small import product


class Knowledge(NamedTuple):
    """x = centre + an error of covariance `cov` + basis c, for coordinates c that cost

        c' information c - 2 score' c + offset,

    which is zero at best. The information may be singular: that is an unknown start.
    """

    centre: Array
    cov: Array
    basis: Array
    information: Array
    score: Array
    offset: Array


class StartPosterior(NamedTuple):
    """The best shift of a sweep's starting mean, given the real prior."""

    shift: Array
    cov: Array  # the finite part of what it adds to the covariance; may be indefinite
    unknown: Array  # columns along which the shift is undetermined
    saving: Array  # by how much the shift lowers the cost
    knowledge: Knowledge  # the same, before the coordinates c are solved for
    well_determined: Array


def prior_knowledge(initial: Gaussian | None, Gamma: Array) -> Knowledge:
    """A Gaussian prior, or else the paper's weight on the initial state."""
    mean, cov, unknown = resolve_prior(initial, len(Gamma), Gamma.dtype)
    basis = jnp.diag(unknown).astype(Gamma.dtype)
    information = Gamma if initial is None else jnp.diag(~unknown).astype(Gamma.dtype)
    return Knowledge(mean, cov, basis, information, jnp.zeros_like(mean), jnp.zeros((), mean.dtype))


def certain_knowledge(mean: Array, cov: Array) -> Knowledge:
    """A mean and a covariance, with no free coordinates."""
    identity, zero = jnp.eye(len(mean), dtype=mean.dtype), jnp.zeros_like(mean)
    return Knowledge(mean, cov, 0 * identity, identity, zero, zero.sum())


def widen(known: Knowledge, reference: Array) -> Knowledge:
    """The same knowledge, with up to half of the coordinates' uncertainty moved into `cov`.

    A filter that starts with no covariance never corrects an unstable mode that nothing drives.
    """
    moved = symmetric(reference @ invert_identity_plus(2 * known.information, reference))
    growth = invert_identity_plus(known.information, -moved)
    score = growth @ known.score
    return known._replace(
        cov=known.cov + symmetric(known.basis @ moved @ known.basis.T),
        information=symmetric(growth @ known.information),
        score=score,
        offset=known.offset + known.score @ moved @ score,
    )


def advance(known: Knowledge, flow: RiccatiFlow, reference: Array, data: Array) -> Knowledge:
    """Carry the knowledge over one interval; its cost goes into the offset."""
    n = len(reference)
    change, excess, cost = started_at(flow, known.cov - reference)
    start, basis = jnp.concatenate([known.centre, data]), known.basis
    return Knowledge(
        centre=known.centre + change[:n] @ start,
        cov=reference + excess,
        basis=basis + change[:n, :n] @ basis,
        information=known.information + symmetric(basis.T @ cost[:n, :n] @ basis),
        score=known.score - basis.T @ cost[:n] @ start,
        offset=known.offset + start @ cost @ start,
    )


def posterior(
    known: Knowledge, assumed_cov: Array, information: Array, score: Array
) -> StartPosterior:
    """Exchange the covariance that a sweep assumed for the real prior, then solve for the start.

    The sweep found that shifting its starting mean by s adds `s' information s - 2 score' s` to the
    cost. The shift has two parts: a Gaussian one, whose covariance is the `difference` between the
    real and the assumed one, and `basis c` for the free coordinates c of `known`.
    """
    # A Kalman update in information form eliminates the Gaussian part.
    difference = known.cov - assumed_cov
    damping = invert_identity_plus(information, difference)
    spread = symmetric(product(difference, damping))
    basis = product(damping.T, known.basis)
    centre = product(spread, score)
    # What remains is a least-squares problem in c, whose information may be singular.
    total = known.information + symmetric(product(known.basis.T, product(information, basis)))
    total_score = known.score + product(basis.T, score)
    inverse = invert_semidefinite(total)
    best = product(inverse.matrix, total_score)
    offset = jnp.sum(total_score * best)
    return StartPosterior(
        shift=centre + product(basis, best),
        cov=spread + product(basis, product(inverse.matrix, basis.T)),
        unknown=clean_product(basis, inverse.null),
        saving=jnp.sum(score * centre) + offset - known.offset,
        knowledge=Knowledge(centre, spread, basis, total, total_score, offset),
        well_determined=inverse.least_pivot > jnp.finfo(score.dtype).eps ** 0.25,
    )


def clean_product(matrix: Array, directions: Array) -> Array:
    """A product in which entries that cancel to rounding are exactly zero."""
    result = product(matrix, directions)
    size = product(jnp.abs(matrix), jnp.abs(directions))
    return jnp.where(jnp.abs(result) > jnp.finfo(result.dtype).eps ** 0.5 * size, result, 0)
