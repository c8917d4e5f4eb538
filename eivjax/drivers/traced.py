"""The passes as one operation of JAX, so that each transformation can have the best form.

Ordinary JAX code is fixed when it is traced, and that is too early for four decisions:

- `vmap` adds its axis to the records, so that they can share their gains and fill the lanes.
- A derivative gets the drivers that can be differentiated (`tangents.py`).
- Covariances and innovations that a `jit` does not use are not computed.
- The driver suits the platform and the number of devices for which the program is lowered.
"""

import contextlib
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import mlir

from eivjax.discrete.passes import Passes, Request
from eivjax.drivers import groups, plain
from eivjax.drivers.data import Records
from eivjax.drivers.rows import blank
from eivjax.numerics.backend import Platform, running_on
from eivjax.numerics.precision import full_precision


class Signature(NamedTuple):
    """What is fixed about a call. `wanted` holds the paths of the results, in their order."""

    structure: jax.tree_util.PyTreeDef
    request: Request
    method: str
    wanted: tuple[str, ...]

    def records(self, leaves: Sequence[Array]) -> Records:
        """The arguments, from their leaves. Any further values are ignored."""
        return jax.tree.unflatten(self.structure, leaves[: self.structure.num_leaves])

    def pick(self, results: Passes) -> list[Array]:
        """The wanted leaves."""
        found = by_path(results)
        return [found[path] for path in self.wanted]

    def only(self, paths: Iterable[str]) -> "Signature":
        """The call that asks for no more than these results need."""
        wanted = tuple(paths)

        def wants(*fields: str) -> bool:
            return any(path.startswith(fields) for path in wanted)

        request = self.request._replace(
            covariances=wants(".covs"), innovations=wants(".innovations")
        )
        if not (request.lag or wants(".means", ".covs", ".innovations")):
            request = request._replace(filter=False, smooth=False)
        return self._replace(request=request, wanted=wanted)


def run(records: Records, request: Request, method: str) -> Passes:
    """The results of every record."""
    leaves, structure = jax.tree.flatten(records)
    shapes = _shapes(records, request)
    call = Signature(structure, request, method, tuple(by_path(shapes)))
    return jax.tree.unflatten(jax.tree.structure(shapes), passes.bind(*leaves, call=call))


def by_path(tree: Passes | Records) -> dict[str, Array]:
    """The leaves, under names such as `.means['x']`."""
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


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


def _evaluate(platform: Platform, *leaves: Array, call: Signature) -> list[Array]:
    count = call.records(leaves).y.shape[0]
    if not isinstance(count, int):  # An export with any number of records takes them in turn.
        whole = [jnp.broadcast_to(a, (count, *a.shape[1:]))[:, None] for a in leaves]
        return [
            a[:, 0] for a in lax.map(lambda record: _evaluate(platform, *record, call=call), whole)
        ]
    with running_on(platform):
        return call.pick(groups.run(call.records(leaves), call.request, call.method, platform))


def default_platform() -> Platform:
    """For code that must be traced before it is known where it will run."""
    return "general cpu" if plain.default_platform() == "cpu" else "accelerator"


def _batch(
    _: object, leaves: Sequence[Array], axes: Sequence[int | None], *, call: Signature
) -> tuple:
    """The new axis joins that of the records. What neither of them varies stays shared."""
    pairs = list(zip(leaves, axes, strict=True))
    if all(axis is None for axis in axes):
        return passes.bind(*leaves, call=call), [None] * len(call.wanted)
    size = next(a.shape[axis] for a, axis in pairs if axis is not None)
    given = call.records(
        [a[None] if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in pairs]
    )
    count = given.y.shape[1]

    def joined(a: Array) -> Array:
        return jnp.broadcast_to(a, (size, count, *a.shape[2:])).reshape(size * count, *a.shape[2:])

    records = jax.tree.map(lambda a: a[0] if a.shape[:2] == (1, 1) else joined(a), given)
    records = records._replace(u=joined(given.u), y=joined(given.y))
    results = passes.bind(*jax.tree.leaves(records), call=call)
    return [a.reshape(size, count, *a.shape[1:]) for a in results], [0] * len(results)


def _prune(used: list[bool], *context: JaxprEqn) -> tuple[list[bool], JaxprEqn | None]:
    """Ask for less. No compiler drops a part of a loop that runs as one kernel."""
    equation = context[-1]  # What precedes it depends on the version of JAX.
    call: Signature = equation.params["call"]
    call = call.only(path for path, is_used in zip(call.wanted, used, strict=True) if is_used)
    results = [v for v, is_used in zip(equation.outvars, used, strict=True) if is_used]
    pruned = equation.replace(outvars=results, params=equation.params | {"call": call})
    return [any(used)] * len(equation.invars), pruned if any(used) else None


def make_primitive(name: str, evaluate: Callable[..., list[Array]], batch: Callable) -> Primitive:
    """An operation with the results of its `call`, which `evaluate(platform, *leaves)` computes."""
    evaluate = full_precision(evaluate)

    def shapes(*leaves: Array, call: Signature, **_: object) -> list[Array]:
        return call.pick(_shapes(call.records(leaves), call.request))

    def lower(
        platform: Platform, context: mlir.LoweringRuleContext, *leaves: Any, **params: Any
    ) -> Any:
        """Records may be taken in turn only on a single CPU device."""
        devices = getattr(context.module_context.axis_context, "num_devices", None)
        platform = "general cpu" if platform == "cpu" and devices != 1 else platform
        return mlir.lower_fun(functools.partial(evaluate, platform))(context, *leaves, **params)

    primitive = Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(lambda *leaves, **params: evaluate(default_platform(), *leaves, **params))
    primitive.def_abstract_eval(shapes)
    mlir.register_lowering(primitive, functools.partial(lower, "cpu"), platform="cpu")
    mlir.register_lowering(primitive, functools.partial(lower, "accelerator"))
    jax.interpreters.batching.fancy_primitive_batchers[primitive] = batch
    with contextlib.suppress(AttributeError):  # This one gives only speed.
        jax.interpreters.partial_eval.dce_rules[primitive] = cast(Callable, _prune)
    return primitive


passes = make_primitive("eivjax_passes", _evaluate, _batch)
