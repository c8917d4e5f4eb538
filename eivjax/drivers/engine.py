"""The way into the drivers, and the derivative of the totals by the smoother."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from eivjax.discrete.passes import Passes, Request
from eivjax.discrete.score import Derivatives, stage_gradient
from eivjax.drivers import groups, plain, schedule, segments, traced
from eivjax.drivers.data import Records
from eivjax.numerics.backend import on_host, xp
from eivjax.numerics.precision import full_precision


def run(records: Records, request: Request, method: str) -> Passes:
    """The passes over records `(R, T, channels)`. Without rows, `final` may come too early."""
    if not request.estimates:
        records = groups.without_padding(records)
    return (plain if on_host() else traced).run(records, request, method)


def textbook_holds(records: Records, request: Request, method: str) -> bool:
    """Whether the lanes alone answer this call, on the host."""
    grouped = groups.in_groups(records, bool(groups.form_one_group(records, request)))
    chosen = schedule.choose("host", request, grouped.y.shape[:3], method)
    return bool(
        segments.run(grouped, request, chosen._replace(chunks=chosen.chunks or 1, fallback=None))[0]
    )


def totals(records: Records, request: Request, method: str) -> tuple[Array, Array]:
    """Each record's `log_norm` and cost, the first NaN if it failed."""
    return (_totals.fun if on_host() else _totals)(records, request, method)


def totals_of(result: Passes) -> tuple[Array, Array]:
    """What `totals` returns."""
    return xp.where(result.ok, result.log_norm, np.nan), result.cost


@partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _totals(records: Records, request: Request, method: str) -> tuple[Array, Array]:
    return totals_of(run(records, request, method))


@partial(_totals.defjvp, symbolic_zeros=True)
@full_precision
def _differentiate_totals(request: Request, method: str, primals: tuple, tangents: tuple) -> tuple:
    (records,), (change,) = primals, tangents
    moves = jax.tree.map(lambda leaf: not isinstance(leaf, SymbolicZero), change)
    if moves.belief.uncertainty.basis or any(moves.belief.constants):
        # This is a resumed filter whose past is differentiated too.
        filled = jax.tree.map(jax.custom_derivatives.zero_from_primal, records)
        change = jax.tree.map(lambda m, t, zero: t if m else zero, moves, change, filled)
        return jax.jvp(lambda given: _totals.fun(given, request, method), (records,), (change,))
    sizes = request.sizes
    request = request._replace(noise=True, rows=moves.stages.rows, data=moves.u or moves.y)
    result = run(records, request, method)

    def along(derivative: Array, tangent: Array) -> Array:
        """Each record's sum of products. A failed record adds none."""
        axes = range(1, derivative.ndim)
        return jnp.sum(jnp.where(jnp.expand_dims(result.ok, axes), derivative, 0) * tangent, axes)

    def of_covariances(derivatives: Derivatives, start: Array) -> list[Array]:
        stages, terms = stage_gradient(derivatives.stages, sizes), []
        if moves.stages.noise:
            terms.append(along(stages.noise, change.stages.noise))
        if moves.stages.rows:
            terms.append(along(stages.rows, change.stages.rows[:, :, : sizes.m + sizes.n]))
        if moves.belief.uncertainty.cov:
            terms.append(along(start / 2, change.belief.uncertainty.cov))
        return terms

    of_cost, of_norm = result.of_cost, result.of_norm
    assert of_cost and of_norm
    norm = of_covariances(of_norm, -of_norm.start)
    cost = of_covariances(of_cost, of_cost.start[:, :, None] * of_cost.start[:, None])
    if moves.belief.coordinates:
        cost.append(along(of_cost.start, change.belief.coordinates))
    for name, at in {"u": slice(sizes.r), "y": slice(sizes.r, None)}.items():
        if of_cost.data is not None and getattr(moves, name):
            cost.append(along(of_cost.data[..., at], getattr(change, name)))
    zeros = jnp.zeros_like(result.cost)
    return totals_of(result), (sum(norm, zeros), -2 * sum(cost, zeros))
