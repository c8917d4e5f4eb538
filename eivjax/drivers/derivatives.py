"""Three ways to the derivative of the passes. Each gives a linear map of the arguments' changes.

- The totals have their derivatives from one pass of the smoother (`discrete/score.py`).
- The smoothed means have theirs from the same smoother, run on other data.
- Anything else is differentiated step by step.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from eivjax.discrete.passes import Passes, Request
from eivjax.discrete.score import Derivatives, stage_gradient
from eivjax.discrete.stages import Sizes, Stages
from eivjax.drivers.data import Records
from eivjax.drivers.traced import Signature, by_path

Leaves = dict[str, Array]  # by their paths; a change that is absent is zero
LinearMap = Callable[[Leaves], Leaves]
Solver = Callable[[Records, Request], tuple[Array, Passes]]  # with whether its results hold

TOTALS = ".log_norm", ".cost"
NOISE, ROWS = ".stages.noise", ".stages.rows"
MEAN, COV = ".belief.coordinates", ".belief.uncertainty.cov"
# Other leaves change only if a filter is resumed, and its past is differentiated too.
OF_A_FRESH_CALL = frozenset({NOISE, ROWS, MEAN, COV, ".u", ".y"})


def scoring(request: Request, moving: set[str]) -> Request:
    """The request whose results `of_totals` needs, if these leaves change."""
    moves_data = bool(moving & {".u", ".y"})
    return Request(
        request.sizes, noise=True, rows=ROWS in moving, data=moves_data, known=request.known
    )


def of_totals(result: Passes, sizes: Sizes, changes: Leaves) -> Leaves:
    """The changes of each record's totals. A failed record has none."""
    of_cost = result.of_cost
    of_norm = result.of_norm
    zeros = jnp.zeros_like(result.cost)
    assert of_cost and of_norm

    def total(slopes: Leaves) -> Array:
        found = zeros
        for path in sorted(slopes.keys() & changes.keys()):
            slope = slopes[path]
            change = changes[path]
            axes = range(1, slopes[path].ndim)
            change = change[:, :, : sizes.m + sizes.n] if path == ROWS else change
            found += jnp.sum(jnp.where(jnp.expand_dims(result.ok, axes), slope, 0) * change, axes)
        return found

    def of_covariances(derivatives: Derivatives, start: Array) -> Leaves:
        stages = stage_gradient(derivatives.stages, sizes)
        return {NOISE: stages.noise, ROWS: stages.rows, COV: start / 2}

    a = of_cost.start
    slopes = of_covariances(of_cost, a[:, :, None] * a[:, None]) | {MEAN: a}
    if of_cost.data is not None:
        slopes |= {".u": of_cost.data[..., : sizes.r], ".y": of_cost.data[..., sizes.r :]}
    return {
        ".log_norm": total(of_covariances(of_norm, -of_norm.start)),
        ".cost": -2 * total(slopes),
    }


def of_smoothed_means(
    solve: Solver, records: Records, call: Signature, moving: set[str]
) -> tuple[Array, LinearMap]:
    """For changes of anything but the equations, with no derivative of any gain.

    A smoothed noise is its mean plus `V a`, where `a` is the derivative of minus half the cost in
    that mean. So a change of `V` acts as a change of the data by that times `a`, and a change of
    the start's covariance likewise. The means are linear in the data.
    """
    sizes, order = call.request.sizes, _disturbance_first(call.request.sizes)
    request = call.request._replace(sizes=sizes._replace(r=sizes.r + sizes.q, q=0), data=True)
    rows, V = records.stages
    rows = jnp.concatenate([rows[..., : sizes.n], rows[..., sizes.n :][..., order]], axis=-1)
    stages, r = Stages(rows, V[..., order[:, None], order]), sizes.r + sizes.q

    def means(u: Array, y: Array, mean: Array) -> tuple[Array, tuple]:
        belief = records.belief._replace(coordinates=mean)
        holds, found = solve(Records(stages, belief, u, y, records.length), request)
        assert found.means
        return jnp.concatenate([found.means[name] for name in "xuy"], 2), (holds, found.of_cost)

    def with_disturbance(u: Array) -> Array:
        return jnp.pad(u, [(0, 0), (0, 0), (0, sizes.q)])

    mean = jnp.broadcast_to(records.belief.coordinates, (len(records.y), sizes.n))
    given = with_disturbance(records.u), records.y, mean
    _, linear, (holds, a) = jax.linearize(means, *given, has_aux=True)
    a = jax.tree.map(lambda slope: jnp.where(jnp.isfinite(slope), slope, 0), a)  # A record failed.

    def apply(changes: Leaves) -> Leaves:
        u, y, mean = map(jnp.zeros_like, given)
        u += with_disturbance(changes[".u"]) if ".u" in changes else 0
        y, mean = y + changes.get(".y", 0), mean + changes.get(MEAN, 0)
        if NOISE in changes:
            dV = changes[NOISE][..., order[:, None], order]
            shift = _times_each_sample((dV + dV.mT) / 2, a.data)
            u, y = u + shift[..., :r], y + shift[..., r:]
        if COV in changes:
            mean += jnp.sum((changes[COV] + changes[COV].mT) / 2 * a.start[:, None], axis=2)
        stacked = linear(u, y, mean)
        return {f".means[{name!r}]": stacked[..., at] for name, at in sizes.signals.items()}

    return holds, apply


def _disturbance_first(sizes: Sizes) -> np.ndarray:
    """The order (u, d, y) of the noises, in which `d` is an input that is measured as zero."""
    return np.r_[: sizes.r, sizes.r + sizes.m : sizes.noises, sizes.r : sizes.r + sizes.m]


def _times_each_sample(matrices: Array, vectors: Array) -> Array:
    """`(records, T, k)`, from matrices with the axes of a field of `Stages`."""
    count = matrices.shape[1]
    if count > 2:
        return jnp.sum(matrices * vectors[:, :, None], axis=3)
    parts = (vectors[:, :1], vectors[:, 1:]) if count == 2 else (vectors,)
    return jnp.concatenate([part @ matrices[:, i] for i, part in enumerate(parts)], axis=1)


def step_by_step(
    solve: Solver, records: Records, call: Signature, moving: set[str]
) -> tuple[Array, LinearMap]:
    """By JAX's own differentiation."""
    leaves = by_path(records)

    def results(values: Leaves) -> tuple[Leaves, Array]:
        holds, found = solve(call.records(list((leaves | values).values())), call.request)
        return dict(zip(call.wanted, call.pick(found), strict=True)), holds

    _, linear, holds = jax.linearize(results, {path: leaves[path] for path in moving}, has_aux=True)
    return holds, linear
