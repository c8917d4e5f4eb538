"""The derivative of `traced.passes`, as a second operation that is linear in the tangents.

Its form is chosen only when it is lowered or transposed. By then it is known which results are
differentiated, and the others cost nothing, not even the time to trace them.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad

from eivjax.discrete.passes import Passes, Request
from eivjax.drivers import derivatives, groups, schedule, segments, traced
from eivjax.drivers.data import Records
from eivjax.drivers.derivatives import Leaves, LinearMap, Solver
from eivjax.drivers.traced import Signature, by_path
from eivjax.numerics.backend import Platform, running_on, shortcut
from eivjax.numerics.literals import FALSE, TRUE
from eivjax.numerics.precision import full_precision

T = TypeVar("T")

# What to do with a linear map, given the paths of its results and whether it can be trusted.
Use = Callable[[LinearMap, Sequence[str], Array], Leaves]


def _on_trial(records: Records, call: Signature, compute: Callable[[Solver], tuple[Array, T]]) -> T:
    """Compute with the lanes if they hold for the whole call, and else with the eliminations."""
    platform = traced.default_platform()  # A transposition comes before any lowering.

    def attempt(together: bool, on_trial: bool) -> tuple[Array, T]:
        def solve(given: Records, request: Request) -> tuple[Array, Passes]:
            grouped = groups.in_groups(given, together)
            shape = grouped.y.shape[:3]
            chosen = schedule.for_derivatives(platform, request, shape, call.method, on_trial)
            with running_on(platform):
                holds, results = segments.run(grouped, request, chosen)
                return TRUE if request.known.holds else holds, groups.by_record(results)

        return compute(solve)

    shares = all(len(a) == 1 for a in records.belief.uncertainty)
    together = groups.form_one_group(records, call.request) if shares else FALSE
    holds, tried = shortcut(together, lambda: attempt(True, True), lambda: attempt(False, True))
    holds = TRUE if call.request.known.holds else holds
    return shortcut(holds, lambda: tried, lambda: attempt(False, False)[1])


def _for_final(call: Signature) -> Signature:
    """The call for the wanted parts of the final belief, the same whatever else is wanted."""
    call = call.only(path for path in call.wanted if path.startswith(".final"))
    return call._replace(request=call.request._replace(noise=False, rows=False, data=False))


def _final_belief(_: Platform, *leaves: Array, call: Signature) -> list[Array]:
    """Each driver leaves the belief in a basis of its own, and its tangent must be in the same."""
    records = call.records(leaves)

    def compute(solve: Solver) -> tuple[Array, list[Array]]:
        holds, results = solve(records, call.request)
        return holds, call.pick(results)

    return _on_trial(records, call, compute)


def _linear_maps(records: Records, call: Signature, moving: set[str], use: Use) -> list[Leaves]:
    """The results of using each map that the wanted results need."""

    def by_drivers(linearise: Callable[..., tuple[Array, LinearMap]], part: Signature) -> Leaves:
        def compute(solve: Solver) -> tuple[Array, Leaves]:
            holds, linear = linearise(solve, records, part, moving)
            return holds, use(linear, part.wanted, holds)

        return _on_trial(records, part, compute)

    is_fresh = moving <= derivatives.OF_A_FRESH_CALL and not call.request.lag
    is_scored = is_fresh and not call.request.differentiates
    totals = [path for path in call.wanted if is_scored and path in derivatives.TOTALS]
    final = _for_final(call)
    rest = call.only(path for path in call.wanted if path not in (*totals, *final.wanted))
    found = []
    if totals:
        scores = traced.run(records, derivatives.scoring(call.request, moving), call.method)
        linear = functools.partial(derivatives.of_totals, scores, call.request.sizes)
        found.append(use(linear, totals, TRUE))
    if final.wanted:
        found.append(by_drivers(derivatives.step_by_step, final))
    if rest.wanted:
        are_means = rest.request.smooth and all(path.startswith(".means") for path in rest.wanted)
        by_smoother = is_scored and are_means and derivatives.ROWS not in moving
        linearise = derivatives.of_smoothed_means if by_smoother else derivatives.step_by_step
        found.append(by_drivers(linearise, rest))
    return found


def _evaluate(_: Platform, *leaves: Array, call: Signature, moving: tuple[str, ...]) -> list[Array]:
    changes = dict(zip(moving, leaves[call.structure.num_leaves :], strict=True))

    def apply(linear: LinearMap, paths: Sequence[str], holds: Array) -> Leaves:
        # A failed trial may have overflowed. This keeps its NaN out of a later transposition.
        found = linear({path: jnp.where(holds, change, 0) for path, change in changes.items()})
        return {path: found[path] for path in paths}

    parts = _linear_maps(call.records(leaves), call, set(moving), apply)
    found = {path: change for part in parts for path, change in part.items()}
    return [found[path] for path in call.wanted]


@full_precision
def _transpose(
    cotangents: Sequence[Array], *leaves: Array, call: Signature, moving: tuple[str, ...]
) -> list:
    pairs = zip(call.wanted, cotangents, strict=True)
    given = {path: slope for path, slope in pairs if not isinstance(slope, ad.Zero)}
    records, count = call.records(leaves), call.structure.num_leaves
    linear_in = [
        path
        for path, leaf in zip(moving, leaves[count:], strict=True)
        if ad.is_undefined_primal(leaf)
    ]
    shapes = {path: leaf for path, leaf in by_path(records).items() if path in linear_in}

    def pull_back(linear: LinearMap, paths: Sequence[str], _: Array) -> Leaves:
        def wanted(changes: Leaves) -> list[Array]:
            found = linear(changes)
            return [found[path] for path in paths]

        return jax.vjp(wanted, jax.tree.map(jnp.zeros_like, shapes))[1](
            [given[path] for path in paths]
        )[0]

    parts = _linear_maps(records, call.only(given), set(linear_in), pull_back)
    slopes = jax.tree.map(lambda *terms: sum(terms), *parts) if parts else {}
    return [None] * count + [slopes.get(path) for path in moving]


def _in_full(evaluate: Callable[..., list[Array]], **params: object) -> Callable[..., list[Array]]:
    """An operation as ordinary JAX code, for the transformations that have no better form."""
    return functools.partial(full_precision(evaluate), traced.default_platform(), **params)


def _make_primitive(name: str, evaluate: Callable[..., list[Array]]) -> Primitive:
    def batch(
        _: object, leaves: Sequence[Array], axes: Sequence[int | None], **params: Any
    ) -> tuple:
        count = len(params["call"].wanted)
        if all(axis is None for axis in axes):
            return primitive.bind(*leaves, **params), [None] * count
        return jax.vmap(_in_full(evaluate, **params), tuple(axes))(*leaves), [0] * count

    primitive = traced.make_primitive(name, evaluate, batch)
    return primitive


def _differentiate_again(
    primals: Sequence[Array], tangents: Sequence[Array], *, call: Signature, moving: tuple[str, ...]
) -> tuple:
    changes = {i: change for i, change in enumerate(tangents) if not isinstance(change, ad.Zero)}

    def of_moving(values: dict[int, Array]) -> list[Array]:
        return _in_full(_evaluate, call=call, moving=moving)(
            *(values.get(i, leaf) for i, leaf in enumerate(primals))
        )

    return jax.jvp(of_moving, ({i: primals[i] for i in changes},), (changes,))


def differentiate(primals: Sequence[Array], tangents: Sequence[Array], *, call: Signature) -> tuple:
    """The rule for `traced.passes`."""
    final = _for_final(call)
    rest = call.only(path for path in call.wanted if path not in final.wanted)
    values: Leaves = {}
    for operation, part in ((traced.passes, rest), (_final, final)):
        if part.wanted:
            values |= dict(zip(part.wanted, operation.bind(*primals, call=part), strict=True))
    results = {path: values[path] for path in call.wanted}
    pairs = zip(by_path(call.records(primals)), tangents, strict=True)
    changes = {path: change for path, change in pairs if not isinstance(change, ad.Zero)}
    floats = call.only(path for path, a in results.items() if jnp.issubdtype(a.dtype, jnp.floating))
    linear = _tangents.bind(*primals, *changes.values(), call=floats, moving=tuple(changes))
    zeros = {path: ad.Zero(jax.typeof(a).to_tangent_aval()) for path, a in results.items()}
    return list(results.values()), list(
        (zeros | dict(zip(floats.wanted, linear, strict=True))).values()
    )


_final = _make_primitive("eivjax_final", _final_belief)
_tangents = _make_primitive("eivjax_tangents", _evaluate)
ad.primitive_jvps[_final] = differentiate
ad.primitive_jvps[_tangents] = _differentiate_again
ad.primitive_transposes[_tangents] = _transpose
