"""Loops over small matrices that the CPU runs as a single compiled kernel.

XLA's CPU runtime dispatches each operation of a loop's body separately, which costs several
times the arithmetic on small matrices. It compiles a call marked `xla_cpu_small_call` as one
function instead, but only of plain operations on small arrays.

The mark is private to XLA, and this is the only file that leans on anything private. Where the
mark is missing or untested, on other devices, and for derivatives, the call is an ordinary one.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax import Array, lax

from eivjax.numerics.batching import on_one_cpu, with_vmap_rule
from eivjax.numerics.small import LIBRARY_SIZE

try:
    from jax.core import eval_jaxpr
    from jax.experimental.scheduling_groups import xla_metadata_call
    from jax.extend.core import jaxprs_in_params

    _CAN_MARK = (0, 10) <= tuple(map(int, jaxlib.__version__.split(".")[:2])) <= (0, 12)
except ImportError:
    _CAN_MARK = False

T = TypeVar("T")

_SMALL = 64
_REDUCTIONS = {"reduce_sum", "reduce_max", "reduce_min", "reduce_and", "reduce_or"}
_PLAIN = {
    *("abs", "add", "add_any", "div", "exp", "integer_pow", "log", "max", "min", "mul", "neg"),
    *("rem", "rsqrt", "sign", "sqrt", "square", "sub", "stop_gradient", "bitcast_convert_type"),
    *("shift_left", "shift_right_arithmetic", "shift_right_logical"),
    *("and", "eq", "ge", "gt", "is_finite", "le", "lt", "ne", "not", "or", "select_n"),
    *("broadcast_in_dim", "concatenate", "convert_element_type", "copy", "iota", "pad"),
    *("dynamic_slice", "dynamic_update_slice", "reshape", "rev", "slice", "split", "squeeze"),
    *("stack", "transpose", "unstack", "empty", "empty2", "eval_jaxpr"),
    *("checkpoint", "closed_call", "cond", "custom_jvp_call", "jit", "remat2", "scan", "while"),
}


def fused(function: Callable[[T], Any], state: T) -> Any:
    """`function(state)` as one kernel that may update `state` in place. It has no derivative.

    Besides loops this pays for any run of small operations, which each take as long to compile.
    """
    if not _CAN_MARK:
        return function(state)
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(state)
    results = _call(traced.jaxpr, list(traced.consts), jax.tree.leaves(state))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def kernel(compute: Callable[[], T]) -> T:
    """`compute()` as one kernel, under any transformation. It may close over traced values."""
    if not _CAN_MARK:
        return compute()
    traced, shapes = jax.make_jaxpr(compute, return_shape=True)()
    plain = partial(eval_jaxpr, traced.jaxpr)

    def in_turn(axes: Any, values: list[Array]) -> list[Array]:
        if not on_one_cpu():
            return jax.vmap(plain, axes)(values)
        return kernel(lambda: map_in_turn(plain, axes, values))

    marked = jax.custom_jvp(with_vmap_rule(lambda values: _call(traced.jaxpr, values, []), in_turn))
    marked.defjvp(partial(jax.jvp, plain))
    return jax.tree.unflatten(jax.tree.structure(shapes), marked(list(traced.consts)))


def scan(step: Callable[[T, Any], tuple[T, Any]], start: T, xs: Any, **options: Any) -> Any:
    """`lax.scan` as one kernel."""
    return kernel(lambda: lax.scan(step, start, xs, **options))


def repeat(count: Array, body: Callable[[Array, T], T], state: T) -> T:
    """`lax.fori_loop` from zero, with an unsigned index, which needs no check for its sign."""
    return lax.fori_loop(jnp.zeros_like(count), count, body, state)


def map_in_turn(function: Callable[..., T], axes: Any, *args: Any) -> T:
    """`jax.vmap(function, axes)(*args)`, one record after another."""

    def by_axis(choose: Callable[..., Any], *trees: Any) -> Any:
        return jax.tree.map(choose, tuple(axes), *trees, is_leaf=lambda axis: axis is None)

    def one_record(own: Any) -> T:
        return function(*by_axis(lambda axis, a, b: b if axis is None else a, own, args))

    return lax.map(one_record, by_axis(lambda axis, leaf: None if axis is None else leaf, args))


def _call(jaxpr: Any, constants: list[Array], state: list[Array]) -> list[Array]:
    def plain(constants: list[Array], state: list[Array]) -> list[Array]:
        return eval_jaxpr(jaxpr, constants, *state)

    if not all(map(_is_plain, _equations(jaxpr))):
        return plain(constants, state)
    # XLA aborts on a marked call that ignores an argument, and its own simplifications can make
    # one do so. Hence what is empty or only handed on stays outside, a barrier keeps constants
    # from being folded in, and one more result reads the rest. That leaves out the large arrays
    # that are updated, and so used anyway: reading those would force a copy.
    used = {id(variable) for equation in jaxpr.eqns for variable in equation.invars}
    variables, given = jaxpr.constvars + jaxpr.invars, list(map(jnp.asarray, constants + state))
    inside = [i for i, v in enumerate(variables) if v.aval.size and id(v) in used]
    handed_on = {id(variable): value for variable, value in zip(variables, given, strict=True)}
    made = [i for i, variable in enumerate(jaxpr.outvars) if id(variable) not in handed_on]
    made = [i for i in made if jaxpr.outvars[i].aval.size]

    def is_updated(i: int) -> bool:
        replaced = given[i].shape in {jaxpr.outvars[j].aval.shape for j in made}
        kept = any(variable is variables[i] for variable in jaxpr.outvars)
        return i >= len(constants) and given[i].size > _SMALL and replaced and not kept

    def compute(values: dict[int, Array]) -> dict[int, Array]:
        whole = [
            values[i] if i in values else jnp.zeros(a.shape, a.dtype) for i, a in enumerate(given)
        ]
        results = plain(whole[: len(constants)], whole[len(constants) :])
        return {i: results[i] for i in made}

    @xla_metadata_call(xla_cpu_small_call="true", inlineable="false")
    def with_witness(values: dict[int, Array]) -> tuple[dict[int, Array], Array | int]:
        read = [a for i, a in values.items() if not is_updated(i)]
        corners = [lax.reshape(lax.slice(a, [0] * a.ndim, [1] * a.ndim), ()) for a in read]
        return compute(values), sum(lax.convert_element_type(a, np.float32) for a in corners)

    def marked(values: dict[int, Array]) -> dict[int, Array]:
        return lax.optimization_barrier(with_witness(lax.optimization_barrier(values)))[0]

    found = lax.platform_dependent({i: given[i] for i in inside}, cpu=marked, default=compute)
    return [
        found[i] if i in found else handed_on.get(id(v), np.zeros(v.aval.shape, v.aval.dtype))
        for i, v in enumerate(jaxpr.outvars)
    ]


def _equations(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from _equations(inner)


def _is_plain(equation: Any) -> bool:
    if equation.primitive.name in _REDUCTIONS:
        return equation.invars[0].aval.size < LIBRARY_SIZE
    return equation.primitive.name in _PLAIN
