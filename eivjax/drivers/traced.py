"""The passes as one operation of JAX, so that each transformation can have the best form.

Ordinary JAX code is fixed when it is traced, and that is too early for four decisions:

- `vmap` adds its axis to the records, so that they can share their gains and fill the lanes.
- A derivative gets the drivers that can be differentiated.
- Covariances and innovations that a `jit` does not use are not computed.
- The driver suits the platform and the number of devices for which the program is lowered.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir

from eivjax.discrete.passes import Passes, Request
from eivjax.drivers import groups, plain, schedule, segments
from eivjax.drivers.data import Records
from eivjax.drivers.rows import blank
from eivjax.numerics.backend import Platform, running_on, shortcut
from eivjax.numerics.literals import FALSE, TRUE
from eivjax.numerics.precision import full_precision


class _Call(NamedTuple):
    """What is fixed about a call. `wanted` holds the paths of the results, in their order."""

    structure: jax.tree_util.PyTreeDef
    request: Request
    method: str
    wanted: tuple[str, ...]

    def records(self, leaves: Sequence[Array]) -> Records:
        return jax.tree.unflatten(self.structure, leaves)

    def pick(self, results: Passes) -> list[Array]:
        found = _by_path(results)
        return [found[path] for path in self.wanted]


def run(records: Records, request: Request, method: str) -> Passes:
    """The results of every record."""
    leaves, structure = jax.tree.flatten(records)
    shapes = _shapes(records, request)
    call = _Call(structure, request, method, tuple(_by_path(shapes)))
    return jax.tree.unflatten(jax.tree.structure(shapes), _passes.bind(*leaves, call=call))


def _by_path(results: Passes) -> dict[str, Any]:
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(results)}


def _shapes(records: Records, request: Request) -> Passes:
    """The shapes of the results, whose first axis may be symbolic."""
    leaves, structure = jax.tree.flatten(records)
    single = _single_shapes(structure, tuple((a.shape[1:], a.dtype) for a in leaves), request)
    count = records.y.shape[0]
    return jax.tree.map(lambda a: jax.core.ShapedArray((count, *a.shape[1:]), a.dtype), single)


@functools.lru_cache(maxsize=256)
def _single_shapes(structure: jax.tree_util.PyTreeDef, leaves: tuple, request: Request) -> Passes:
    record = jax.tree.unflatten(structure, [np.broadcast_to(t.type(0), (1, *s)) for s, t in leaves])
    with running_on("host"):
        results = groups.by_record(blank(groups.in_groups(record, True), request))
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), results)


@full_precision
def _evaluate(platform: Platform, *leaves: Array, call: _Call) -> list[Array]:
    count = call.records(leaves).y.shape[0]
    if not isinstance(count, int):  # An export with any number of records takes them in turn.
        whole = [jnp.broadcast_to(a, (count, *a.shape[1:]))[:, None] for a in leaves]
        return [a[:, 0] for a in lax.map(lambda own: _evaluate(platform, *own, call=call), whole)]
    with running_on(platform):
        return call.pick(groups.run(call.records(leaves), call.request, call.method, platform))


def _lower(platform: Platform, context: mlir.LoweringRuleContext, *leaves: Any, call: _Call) -> Any:
    """Records may be taken in turn only on a single CPU device."""
    devices = getattr(context.module_context.axis_context, "num_devices", None)
    platform = "general cpu" if platform == "cpu" and devices != 1 else platform
    return mlir.lower_fun(functools.partial(_evaluate, platform))(context, *leaves, call=call)


def _default_platform() -> Platform:
    return "general cpu" if plain.default_platform() == "cpu" else "accelerator"


def _batch(_: Any, leaves: Sequence[Array], axes: Sequence[int | None], *, call: _Call) -> tuple:
    """The new axis joins that of the records. What neither of them varies stays shared."""
    pairs = list(zip(leaves, axes, strict=True))
    if all(axis is None for axis in axes):
        return _passes.bind(*leaves, call=call), [None] * len(call.wanted)
    size = next(a.shape[axis] for a, axis in pairs if axis is not None)
    given = call.records(
        [a[None] if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in pairs]
    )
    count = given.y.shape[1]

    def joined(a: Array) -> Array:
        return jnp.broadcast_to(a, (size, count, *a.shape[2:])).reshape(size * count, *a.shape[2:])

    records = jax.tree.map(lambda a: a[0] if a.shape[:2] == (1, 1) else joined(a), given)
    records = records._replace(u=joined(given.u), y=joined(given.y))
    results = _passes.bind(*jax.tree.leaves(records), call=call)
    return [a.reshape(size, count, *a.shape[1:]) for a in results], [0] * len(results)


@full_precision
def _differentiate(primals: Sequence[Array], tangents: Sequence[Any], *, call: _Call) -> tuple:
    """The derivative of the lanes where they hold for the whole call, else of the eliminations."""
    moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, ad.Zero)}
    values, records = {i: primals[i] for i in moving}, call.records(primals)
    platform = _default_platform()

    def results(together: bool, on_trial: bool, values: dict[int, Array]) -> tuple:
        given = call.records([values.get(i, leaf) for i, leaf in enumerate(primals)])
        grouped = groups.in_groups(given, together)
        chosen = schedule.for_derivatives(
            platform, call.request, grouped.y.shape[:3], call.method, on_trial
        )
        with running_on(platform):
            holds, passes = segments.run(grouped, call.request, chosen)
            found = call.pick(groups.by_record(passes))
        return [a if _is_float(a) else None for a in found], (holds, found)

    def attempt(together: bool, on_trial: bool) -> tuple:
        function = functools.partial(results, together, on_trial)
        _, linear, (holds, found) = jax.linearize(function, values, has_aux=True)
        holds = TRUE if call.request.known.holds else holds
        # A failed trial may have overflowed. This keeps its NaN out of a reverse derivative.
        return holds, found, linear(jax.tree.map(lambda t: jnp.where(holds, t, 0), moving))

    shares = all(len(a) == 1 for a in records.belief.uncertainty)
    together = groups.form_one_group(records, call.request) if shares else FALSE
    holds, *tried = shortcut(together, lambda: attempt(True, True), lambda: attempt(False, True))
    holds = TRUE if call.request.known.holds else holds
    found, changes = shortcut(holds, lambda: tuple(tried), lambda: attempt(False, False)[1:])
    zeros = [ad.Zero(jax.typeof(a).to_tangent_aval()) for a in found]
    return found, [zero if t is None else t for t, zero in zip(changes, zeros, strict=True)]


def _is_float(array: Array) -> bool:
    return bool(jnp.issubdtype(array.dtype, jnp.floating))


def _prune(used: list[bool], *context: Any) -> tuple[list[bool], Any]:
    """Ask for less. No compiler drops a part of a loop that runs as one kernel."""
    equation = context[-1]  # What precedes it depends on the version of JAX.
    call: _Call = equation.params["call"]
    wanted = tuple(path for path, is_used in zip(call.wanted, used, strict=True) if is_used)

    def wants(*fields: str) -> bool:
        return any(path.startswith(fields) for path in wanted)

    request = call.request._replace(covariances=wants(".covs"), innovations=wants(".innovations"))
    if not (request.lag or wants(".means", ".covs", ".innovations")):
        request = request._replace(filter=False, smooth=False)
    results = [v for v, is_used in zip(equation.outvars, used, strict=True) if is_used]
    pruned = equation.replace(
        outvars=results, params={"call": call._replace(request=request, wanted=wanted)}
    )
    return [any(used)] * len(equation.invars), pruned if any(used) else None


def _make_primitive() -> Primitive:
    def shapes(*leaves: Any, call: _Call) -> list[Array]:
        return call.pick(_shapes(call.records(leaves), call.request))

    evaluate: Callable = lambda *leaves, call: _evaluate(  # noqa: E731
        _default_platform(), *leaves, call=call
    )
    primitive: Any = Primitive("eivjax_passes")
    primitive.multiple_results = True
    primitive.def_impl(evaluate)
    primitive.def_abstract_eval(shapes)
    mlir.register_lowering(primitive, functools.partial(_lower, "cpu"), platform="cpu")
    mlir.register_lowering(primitive, functools.partial(_lower, "accelerator"))
    ad.primitive_jvps[primitive] = _differentiate
    jax.interpreters.batching.fancy_primitive_batchers[primitive] = _batch
    with contextlib.suppress(AttributeError):  # This one gives only speed.
        jax.interpreters.partial_eval.dce_rules[primitive] = _prune
    return primitive


_passes = _make_primitive()
