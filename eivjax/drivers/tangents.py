"""The derivative of `traced.passes`, as a second operation that is linear in the tangents.

Its form is chosen only when it is lowered or transposed. By then it is known which results are
differentiated, and the others cost nothing, not even the time to trace them.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.interpreters import ad

from eivjax.discrete.passes import Passes, Request
from eivjax.drivers import derivatives, groups, schedule, segments, traced
from eivjax.drivers.data import Records
from eivjax.drivers.derivatives import Leaves, LinearMap
from eivjax.drivers.traced import Signature, by_path
from eivjax.numerics.backend import Platform, running_on, shortcut
from eivjax.numerics.literals import FALSE, TRUE
from eivjax.numerics.precision import full_precision

# What to do with a linear map, given the paths of its results and whether it can be trusted.
Use = Callable[[LinearMap, Sequence[str], Array], Leaves]


def _linear_maps(
    platform: Platform, records: Records, call: Signature, moving: set[str], use: Use
) -> list[Leaves]:
    """The results of using each map that the wanted results need."""
    is_fresh = moving <= derivatives.OF_A_FRESH_CALL and not call.request.lag
    is_scored = is_fresh and not call.request.differentiates
    totals = [path for path in call.wanted if is_scored and path in derivatives.TOTALS]
    found = []
    if totals:
        scores = traced.run(records, derivatives.scoring(call.request, moving), call.method)
        found.append(
            use(functools.partial(derivatives.of_totals, scores, call.request.sizes), totals, TRUE)
        )
    call = call.only(path for path in call.wanted if path not in totals)
    if not call.wanted:
        return found
    are_means = call.request.smooth and all(path.startswith(".means") for path in call.wanted)
    by_smoother = is_scored and are_means and derivatives.ROWS not in moving
    linearise = derivatives.of_smoothed_means if by_smoother else derivatives.step_by_step
    platform = "general cpu" if platform == "cpu" else platform

    def attempt(together: bool, on_trial: bool) -> tuple[Array, Leaves]:
        def solve(given: Records, request: Request) -> tuple[Array, Passes]:
            grouped = groups.in_groups(given, together)
            chosen = schedule.for_derivatives(
                platform, request, grouped.y.shape[:3], call.method, on_trial
            )
            with running_on(platform):
                holds, results = segments.run(grouped, request, chosen)
                return holds, groups.by_record(results)

        holds, linear = linearise(solve, records, call, moving)
        holds = TRUE if call.request.known.holds else holds
        return holds, use(linear, call.wanted, holds)

    # The lanes serve if they hold for the whole call, and else the eliminations.
    shares = all(len(a) == 1 for a in records.belief.uncertainty)
    together = groups.form_one_group(records, call.request) if shares else FALSE
    holds, tried = shortcut(together, lambda: attempt(True, True), lambda: attempt(False, True))
    holds = TRUE if call.request.known.holds else holds
    return [*found, shortcut(holds, lambda: tried, lambda: attempt(False, False)[1])]


def _evaluate(
    platform: Platform, *leaves: Array, call: Signature, moving: tuple[str, ...]
) -> list[Array]:
    changes = dict(zip(moving, leaves[call.structure.num_leaves :], strict=True))

    def apply(linear: LinearMap, paths: Sequence[str], holds: Array) -> Leaves:
        # A failed trial may have overflowed. This keeps its NaN out of a later transposition.
        found = linear({path: jnp.where(holds, change, 0) for path, change in changes.items()})
        return {path: found[path] for path in paths}

    parts = _linear_maps(platform, call.records(leaves), call, set(moving), apply)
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

    parts = _linear_maps(
        traced.default_platform(), records, call.only(given), set(linear_in), pull_back
    )
    slopes = jax.tree.map(lambda *terms: sum(terms), *parts) if parts else {}
    return [None] * count + [slopes.get(path) for path in moving]


def _in_full(call: Signature, moving: tuple[str, ...]) -> Callable[..., list[Array]]:
    """The operation as ordinary JAX code, for the transformations that have no better form."""
    return functools.partial(
        full_precision(_evaluate), traced.default_platform(), call=call, moving=moving
    )


def _batch(
    _: object,
    leaves: Sequence[Array],
    axes: Sequence[int | None],
    *,
    call: Signature,
    moving: tuple[str, ...],
) -> tuple:
    if all(axis is None for axis in axes):
        return _tangents.bind(*leaves, call=call, moving=moving), [None] * len(call.wanted)
    return jax.vmap(_in_full(call, moving), tuple(axes))(*leaves), [0] * len(call.wanted)


def _differentiate_again(
    primals: Sequence[Array], tangents: Sequence[Array], *, call: Signature, moving: tuple[str, ...]
) -> tuple:
    changes = {i: change for i, change in enumerate(tangents) if not isinstance(change, ad.Zero)}

    def of_moving(values: dict[int, Array]) -> list[Array]:
        return _in_full(call, moving)(*(values.get(i, leaf) for i, leaf in enumerate(primals)))

    return jax.jvp(of_moving, ({i: primals[i] for i in changes},), (changes,))


def differentiate(primals: Sequence[Array], tangents: Sequence[Array], *, call: Signature) -> tuple:
    """The rule for `traced.passes`."""
    found = traced.passes.bind(*primals, call=call)
    pairs = zip(by_path(call.records(primals)), tangents, strict=True)
    changes = {path: change for path, change in pairs if not isinstance(change, ad.Zero)}
    results = dict(zip(call.wanted, found, strict=True))
    floats = call.only(path for path, a in results.items() if jnp.issubdtype(a.dtype, jnp.floating))
    linear = _tangents.bind(*primals, *changes.values(), call=floats, moving=tuple(changes))
    zeros = {path: ad.Zero(jax.typeof(a).to_tangent_aval()) for path, a in results.items()}
    return found, list((zeros | dict(zip(floats.wanted, linear, strict=True))).values())


_tangents = traced.make_primitive("eivjax_tangents", _evaluate, _batch)
ad.primitive_jvps[_tangents] = _differentiate_again
ad.primitive_transposes[_tangents] = _transpose
