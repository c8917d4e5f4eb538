"""The estimate of the unknown constants over a segment, and what it adds to the rows.

The equations of a few samples at a time are absorbed in turn. Where each row needs the estimate of
its own time, those stretches are then gone through side by side.
"""

import math
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from eivjax.discrete import regression
from eivjax.discrete.belief import Belief, Constants
from eivjax.discrete.passes import Request
from eivjax.discrete.regression import Posterior
from eivjax.discrete.stages import Sizes
from eivjax.drivers.data import Filtered, samples_from_lanes, samples_to_lanes
from eivjax.numerics import loops
from eivjax.numerics.backend import cond, platform, running_on, scan, stop_gradient, xp
from eivjax.numerics.lanes import from_lanes, times, to_lanes, transposed
from eivjax.numerics.literals import FALSE
from eivjax.numerics.small import diagonal, padded

# An estimate of more standard deviations than this moves into the means, where its rounding can
# no longer swallow the small corrections that follow.
_FAR = 30


class _Fit(NamedTuple):
    """The constants are `moved + estimate`. The rest is as in `Constants`, with lanes."""

    root: Array
    scale: Array
    metric: Array
    moved: Array
    estimate: Array


class Absorbed(NamedTuple):
    """A forward pass whose constants have been estimated.

    Attributes:
        moved: The part of the estimate that has gone into the belief's coordinates, `(G, K, n)`.
        innovations: Those of the whole model, if rows are wanted.
        running: The posterior after each sample, with the lanes `(L, G)`, likewise.
    """

    belief: Belief
    moved: Array
    cost: Array
    innovations: Array | None
    running: Posterior | None


def absorb(filtered: Filtered, request: Request) -> Absorbed:
    """Add the equations of a segment."""
    return loops.kernel(lambda: _absorb(filtered, request))


def _absorb(filtered: Filtered, request: Request) -> Absorbed:
    m, constants, length = request.sizes.m, filtered.belief.constants, filtered.rows.shape[1]
    has_rows = request.filter or request.lag > 0 or request.smooth and request.innovations
    # A threshold is set for a whole stretch, so that must be short where the threshold is high.
    stretch = min(length, 16 if has_rows and filtered.rows.dtype == np.float32 else 64)
    count = -(-length // stretch)

    def cut(rows: Array) -> Array:
        """`(stretches, samples, width, K, G)` from `(G, L, width, K)`."""
        rows = padded(to_lanes(rows), count * stretch - length)
        return rows.reshape(count, stretch, *rows.shape[1:])

    def one_more(rows: Array, first: bool) -> Array:
        parts = [rows, xp.zeros_like(rows[:1])]
        return xp.concatenate(parts[::-1] if first else parts)

    # Each turn takes the equations of one stretch, and the thresholds of the next.
    E, e = -cut(filtered.regressors[:, :, :m]), cut(filtered.rows[:, :, :m])
    implied = cut(filtered.regressors[:, :, -1 - m : -1])
    terms = cut(filtered.regressors[:, :, -1:])
    turns = *(one_more(rows, first=True) for rows in (E, e, implied)), one_more(terms, first=False)
    estimate = transposed(to_lanes(constants.estimate))
    start = _Fit(
        *to_lanes((constants.root, constants.scale, constants.metric)), 0 * estimate, estimate
    )
    end, (posteriors, moves, costs) = scan(_absorb_stretch, start, turns)

    moved, estimate = (from_lanes(transposed(part)) for part in (end.moved, end.estimate))
    root, scale, metric = from_lanes((end.root, end.scale, end.metric))
    constants = constants._replace(estimate=estimate, root=root, scale=scale, metric=metric)
    belief = shifted(filtered.belief._replace(constants=constants), moved)
    belief = _without_dead_regressors(belief, posteriors.T[-1])
    innovations = None
    running = None
    if has_rows:
        starts = jax.tree.map(lambda a: xp.moveaxis(a[:count], 0, -2), (posteriors, moves, E, e))
        innovations, running = _running(length, *starts)
    return Absorbed(belief, moved, costs.sum(0).T, innovations, running)


def _absorb_stretch(
    fit: _Fit, turn: tuple[Array, ...]
) -> tuple[_Fit, tuple[Posterior, Array, Array]]:
    """Absorb the equations `E delta = e`. Also give the posterior, the moved part and the cost."""
    E, e, implied, terms = (a.reshape(len(a) * a.shape[1], *a.shape[2:]) for a in turn)
    sizes = xp.sqrt(stop_gradient(terms.sum(0)))
    share = regression.threshold_share(E.dtype)
    residuals = e - times(E, fit.moved) - times(E, fit.estimate)
    root, z, cost = regression.absorb(
        fit.root, *regression.with_threshold(share * sizes, E, residuals)
    )
    scale = xp.sqrt(stop_gradient(fit.scale) ** 2 + sizes**2)
    T, threshold = regression.inverse_root(root, scale)
    change = times(T, z)
    change += times(T, z - times(root, change))  # A product with an inverse needs refining.
    cost -= xp.sum((share * scale[:, None] * change) ** 2, axis=0)  # Thresholds are no data.
    estimate = fit.estimate + change
    moves = xp.where(xp.sum(times(root, estimate) ** 2, axis=0) > _FAR**2, estimate, 0)
    most = float(np.finfo(E.dtype).max) ** 0.4
    metric = cond(
        xp.all(implied == 0) if platform() in ("host", "cpu") else FALSE,  # A GPU would wait.
        lambda: fit.metric,
        lambda: regression.absorb(fit.metric, xp.clip(implied, -most, most), implied[:, :0])[0],
    )
    fit = _Fit(root, scale, metric, fit.moved + moves, estimate - moves)
    return fit, (Posterior(fit.estimate, T, threshold), fit.moved, cost)


def _running(
    length: int, start: Posterior, moved: Array, E: Array, e: Array
) -> tuple[Array, Posterior]:
    """The innovations, and the posterior after each sample. The stretches are lanes here."""

    def one_output(posterior: Posterior, row: tuple[Array, Array]) -> tuple[Posterior, Array]:
        return regression.update(
            posterior, row[0], row[1] - xp.sum(row[0][:, None] * moved, axis=0)
        )

    def one_sample(posterior: Posterior, rows: tuple[Array, Array]) -> tuple[Posterior, tuple]:
        posterior, innovations = scan(one_output, posterior, rows)
        return posterior, (innovations, posterior._replace(mean=moved + posterior.mean))

    def in_order(a: Array) -> Array:
        a = xp.moveaxis(a, 0, -2)
        return a.reshape(*a.shape[:-3], a.shape[-3] * a.shape[-2], a.shape[-1])[..., :length, :]

    innovations, running = jax.tree.map(in_order, scan(one_sample, start, (E, e))[1])
    return samples_from_lanes(innovations), running


def posterior_of(constants: Constants) -> Posterior:
    """What a belief knows of its constants, with the lanes `(1, G)`."""
    T, threshold = regression.inverse_root(*to_lanes((constants.root, constants.scale)))
    posterior = Posterior(transposed(to_lanes(constants.estimate)), T, threshold)
    return jax.tree.map(lambda a: a[..., None, :], posterior)


def shifted(belief: Belief, amounts: Array) -> Belief:
    """The belief with these amounts of the constants, `(G, K, n)`, in its coordinates."""
    change = from_lanes(times(*to_lanes((amounts, belief.constants.regressors))))
    return belief._replace(coordinates=belief.coordinates + change)


def _without_dead_regressors(belief: Belief, T: Array) -> Belief:
    """A filter forgets its start. The regressors are dropped once they are below rounding."""
    constants, eps = belief.constants, np.finfo(belief.coordinates.dtype).eps
    spread = times(transposed(to_lanes(constants.regressors)), T)
    is_dead = xp.all(
        spread**2 <= eps**2 * diagonal(to_lanes(belief.uncertainty.cov))[:, None], (0, 1)
    )
    regressors = xp.where(is_dead[:, None, None], 0, constants.regressors)
    waiting = constants.waiting & belief.uncertainty.unknown.any(axis=1)
    return belief._replace(constants=constants._replace(regressors=regressors, waiting=waiting))


def corrected(
    signals: Array, slopes: Array, covs: dict[str, Array] | None, posterior: Posterior, sizes: Sizes
) -> tuple[Array, dict[str, Array] | None]:
    """The signals and their covariances under a posterior, from those for constants of zero."""
    S = samples_to_lanes(slopes)
    signals = signals + samples_from_lanes(times(S, posterior.mean))
    return signals, covs and widened(covs, times(S, posterior.T), posterior, sizes)


def widened(
    covs: dict[str, Array], ST: Array, posterior: Posterior, sizes: Sizes
) -> dict[str, Array]:
    """`regression.widened` for each signal, whose covariances are `(G, L, k, k)`."""
    return {
        name: samples_from_lanes(
            regression.widened(samples_to_lanes(covs[name]), ST[at], posterior)
        )
        for name, at in sizes.signals.items()
    }


def count_undetermined(belief: Belief) -> np.ndarray:
    """How many coordinates and constants of each record the data have left open, on the host."""
    constants, batch = belief.constants, belief.coordinates.shape[:-1]
    with running_on("host"):
        root, scale, regressors = (
            xp.asarray(a).reshape(math.prod(batch), *a.shape[len(batch) :])
            for a in (constants.root, constants.scale, constants.regressors)
        )
        T, threshold = regression.inverse_root(*to_lanes((root, scale)))
        held = np.round(xp.sum((threshold[:, None] * T) ** 2, axis=(0, 1)))
        unused = np.sum((scale == 0) & (regressors == 0).all(axis=2), axis=1)
    return np.sum(np.asarray(belief.uncertainty.unknown), axis=-1) + (held - unused).reshape(batch)
