"""Choose how to drive the passes, and tell JAX's transformations what to do with them."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from eivjax.discrete import parallel, scanned, tabulated
from eivjax.discrete.passes import Passes, Records, Request
from eivjax.discrete.score import Derivatives, stage_gradient
from eivjax.discrete.stages import Sizes
from eivjax.numerics import loops
from eivjax.numerics.batching import batched_like, in_all_records, on_one_cpu, with_vmap_rule
from eivjax.numerics.internals import unless_unused
from eivjax.numerics.precision import full_precision

T = TypeVar("T")

# Off the CPU, "auto" runs in parallel in time unless the records are short or fill the device.
_PARALLEL_SAMPLES, _PARALLEL_RECORDS = 256, 256
_FEW_SAMPLES = 2  # not worth a memo


@partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def run(records: Records, request: Request, method: str) -> Passes:
    """The passes over records `(R, T, channels)`. Their derivative is that of the plain scans."""

    def leaner(used: Passes) -> Callable[[Records], Passes] | None:
        covariances, innovations = any(jax.tree.leaves(used.covs)), bool(used.innovations)
        lean = request._replace(covariances=covariances, innovations=innovations)
        return None if lean == request else partial(_drive, request=lean, method=method)

    drive = partial(_drive, request=request, method=method)
    return unless_unused(drive, leaner, records) if request.estimates else drive(records)


@partial(run.defjvp, symbolic_zeros=True)
@full_precision
def _differentiate_scans(request: Request, _: str, primals: tuple, tangents: tuple) -> tuple:
    return _jvp(partial(scanned.run, request=request), *primals, *tangents)


@partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def totals(records: Records, sizes: Sizes, method: str) -> tuple[Array, Array]:
    """Each record's `log_norm` and cost, the first NaN if it failed. A smoother differentiates."""
    return totals_of(_drive(records, Request(sizes), method))


@partial(totals.defjvp, symbolic_zeros=True)
@full_precision
def _differentiate_totals(sizes: Sizes, method: str, primals: tuple, tangents: tuple) -> tuple:
    (records,), (change,) = primals, tangents
    moves = jax.tree.map(lambda leaf: not isinstance(leaf, SymbolicZero), change)
    if moves.belief.uncertainty.basis:  # a resumed filter whose past is differentiated too
        return _jvp(
            lambda records: totals_of(scanned.run(records, Request(sizes))), records, change
        )
    request = Request(sizes, noise=True, rows=moves.stages.rows, data=moves.u or moves.y)
    result = run(records, request, method)
    ok = is_ok(result)

    def along(derivative: Array, tangent: Array, axes: int) -> Array:
        """Each record's sum of products over the last `axes` axes. A failed record adds none."""
        derivative = jnp.where(jnp.expand_dims(ok, range(1, derivative.ndim)), derivative, 0)
        tangent = jnp.expand_dims(tangent, range(1 + axes - tangent.ndim))
        return jnp.sum(derivative * tangent, axis=range(1, derivative.ndim))

    def of_covariances(derivatives: Derivatives, start: Array) -> list[Array]:
        stages, terms = stage_gradient(derivatives.stages, sizes), []
        if moves.stages.noise:
            terms.append(along(stages.noise, change.stages.noise, 3))
        if moves.stages.rows:
            terms.append(along(stages.rows, change.stages.rows[:, : sizes.m + sizes.n], 3))
        if moves.belief.uncertainty.cov:
            terms.append(along(start / 2, change.belief.uncertainty.cov, 2))
        return terms

    of_cost, of_norm = result.of_cost, result.of_norm
    assert of_cost and of_norm
    norm = of_covariances(of_norm, -of_norm.start)
    cost = of_covariances(of_cost, of_cost.start[:, :, None] * of_cost.start[:, None])
    if moves.belief.coordinates:
        cost.append(along(of_cost.start, change.belief.coordinates, 1))
    for name, at in {"u": slice(sizes.r), "y": slice(sizes.r, None)}.items():
        if of_cost.data is not None and getattr(moves, name):
            cost.append(along(of_cost.data[..., at], getattr(change, name), 2))
    zeros = jnp.zeros_like(result.cost)
    return totals_of(result), (sum(norm, zeros), -2 * sum(cost, zeros))


def is_ok(result: Passes, xp: Any = jnp) -> Array:
    """Which records have an answer. An infinity or an overflow always reaches these numbers."""
    is_finite = xp.isfinite(result.cost + result.log_norm + result.final.coordinates.sum(axis=-1))
    return is_finite & ~result.singular


def totals_of(result: Passes) -> tuple[Array, Array]:
    """What `totals` returns."""
    return jnp.where(is_ok(result), result.log_norm, jnp.nan), result.cost


def _jvp(function: Callable[[Records], T], records: Records, change: Records) -> tuple[T, T]:
    """`jax.jvp` in only those leaves that move."""
    leaves, structure = jax.tree.flatten(records)
    tangents = dict(enumerate(jax.tree.leaves(change)))
    moving = {
        i: tangent for i, tangent in tangents.items() if not isinstance(tangent, SymbolicZero)
    }

    def of_moving(values: dict[int, Array]) -> T:
        whole = [values.get(i, leaf) for i, leaf in enumerate(leaves)]
        return function(jax.tree.unflatten(structure, whole))

    return jax.jvp(
        lambda values: batched_like(records, of_moving(values)),
        ({i: leaves[i] for i in moving},),
        (moving,),
    )


@full_precision
def _drive(records: Records, request: Request, method: str) -> Passes:
    """The passes by the driver that suits. Under `vmap` the records of one model form one batch."""
    if records.y.shape[1] <= _FEW_SAMPLES:
        return batched_like(records, scanned.run(records, request))

    @full_precision
    def together(axes: tuple[Records], records: Records) -> Passes:
        if jax.tree.leaves((axes[0].stages, axes[0].belief.uncertainty)):
            one = partial(_drive, request=request, method=method)
            return (
                loops.map_in_turn(one, axes, records)
                if on_one_cpu()
                else jax.vmap(plain, axes)(records)
            )
        own = jax.vmap(lambda r: (r.belief.coordinates, r.u, r.y), axes)(records)
        coordinates, u, y = (a.reshape(len(a) * a.shape[1], *a.shape[2:]) for a in own)
        joined = Records(records.stages, records.belief._replace(coordinates=coordinates), u, y)
        result = _drive(joined, request, method)
        return jax.tree.map(lambda a: a.reshape(*own[2].shape[:2], *a.shape[1:]), result)

    def alone(records: Records, in_turn: Callable[[Records, Request], Passes]) -> Passes:
        count, length, _ = records.y.shape
        suits = length >= _PARALLEL_SAMPLES and count < _PARALLEL_RECORDS
        if not (
            method == "parallel" or method == "auto" and suits and jax.default_backend() != "cpu"
        ):
            return in_turn(records, request)
        agreed, result = parallel.run(records, request)
        return lax.cond(in_all_records(agreed), lambda: result, lambda: in_turn(records, request))

    plain = partial(alone, in_turn=scanned.run)
    return with_vmap_rule(
        partial(alone, in_turn=tabulated.run) if on_one_cpu() else plain, together
    )(records)
