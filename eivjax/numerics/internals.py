"""All that leans on the internals of JAX and XLA. Each gives only speed, and is optional.

XLA's CPU runtime dispatches each operation of a loop's body separately, which costs several times
the arithmetic on small matrices. It compiles a call marked `xla_cpu_small_call` as one function
instead, but only of plain operations on small arrays. The mark is private, so it is used only on
the versions of jaxlib on which the tests have passed.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.typing import ArrayLike

from eivjax.numerics.literals import literal
from eivjax.numerics.small import LIBRARY_SIZE

T = TypeVar("T")

_IS_TESTED = (0, 10) <= tuple(map(int, jaxlib.__version__.split(".")[:2])) <= (0, 12)
HAS_KERNELS = False
with contextlib.suppress(ImportError):
    from jax.experimental.scheduling_groups import xla_metadata_call
    from jax.extend.core import jaxprs_in_params

    HAS_KERNELS = _IS_TESTED
_outermost = None
with contextlib.suppress(ImportError, AttributeError), contextlib.ExitStack() as _stack:
    from jax.extend.core import get_opaque_trace_state

    _stack.enter_context(jax.core.eval_context())  # the import itself may be under one
    _outermost = get_opaque_trace_state()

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


def eval_jaxpr(jaxpr: Any, constants: Sequence[ArrayLike], *arguments: ArrayLike) -> list[Array]:
    """Evaluate a traced function with these values for what it closed over."""
    return jaxpr_as_fun(ClosedJaxpr(jaxpr, constants))(*arguments)


def call_as_kernel(jaxpr: Any, constants: list[Array], state: list[Array]) -> list[Array]:
    """Evaluate a traced function, marked for the CPU if it is plain. Needs `HAS_KERNELS`."""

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
        found[i]
        if i in found
        else handed_on.get(id(v), literal(np.zeros(v.aval.shape, v.aval.dtype)))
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


def is_untransformed() -> bool:
    """True only if no transformation surrounds the call. It spares a look at the arguments."""
    return _outermost is not None and get_opaque_trace_state() == _outermost


def weak_array(array: np.ndarray) -> Array | None:
    """A weakly typed array, without the compilation for each shape that the public way takes."""
    with contextlib.suppress(ImportError, AttributeError, TypeError):
        from jax._src.literals import TypedNdArray

        kind = jax.core.ShapedArray(array.shape, array.dtype, weak_type=True)
        if (weak := jax.device_put(TypedNdArray(array, aval=kind))).weak_type:
            return weak
    return None


def unless_unused(
    function: Callable[[Any], T], leaner: Callable[[Any], Callable[[Any], T] | None], argument: Any
) -> T:
    """`function(argument)`, or `leaner(used)(argument)` once `jit` knows which results are used.

    No compiler drops part of a kernel. `used` has a flag for each result. The leaner function, if
    there is one, gives None for some of the unused. There is no derivative.
    """
    if _prunable is None:
        return function(argument)
    leaves, structure = jax.tree.flatten(argument)
    body, shapes = jax.make_jaxpr(function, return_shape=True)(argument)
    paths = [path for path, _ in jax.tree.leaves_with_path(shapes)]
    layout = jax.tree.structure(shapes)

    def lean(used: Sequence[bool]) -> Callable[..., list[Array]] | None:
        def picked(*leaves: Array) -> list[Array]:
            assert chosen is not None
            results = dict(jax.tree.leaves_with_path(chosen(jax.tree.unflatten(structure, leaves))))
            return [results[path] for path, is_used in zip(paths, used, strict=True) if is_used]

        chosen = leaner(jax.tree.unflatten(layout, used))
        return chosen and picked

    return jax.tree.unflatten(layout, _prunable.bind(*leaves, body=body, lean=lean))


def _prunable_primitive() -> Any:
    from jax.extend.core import Primitive
    from jax.interpreters.batching import fancy_primitive_batchers
    from jax.interpreters.mlir import lower_fun, register_lowering
    from jax.interpreters.partial_eval import dce_rules

    def evaluate(*leaves: Array, body: Any, lean: Any) -> list[Array]:
        return jaxpr_as_fun(body)(*leaves)

    def batch(_: Any, leaves: Sequence[Array], axes: Sequence[Any], *, body: Any, lean: Any) -> Any:
        if all(axis is None for axis in axes):
            return primitive.bind(*leaves, body=body, lean=lean), [None] * len(body.out_avals)

        def mapped(function: Callable | None) -> Any:
            return function and jax.vmap(function, tuple(axes))

        together = jax.make_jaxpr(mapped(jaxpr_as_fun(body)))(*leaves)
        results = primitive.bind(*leaves, body=together, lean=lambda used: mapped(lean(used)))
        return results, [0] * len(results)

    def prune(used: list[bool], *context: Any) -> tuple[list[bool], Any]:
        equation = context[-1]  # what precedes it depends on the version of JAX
        needed = [any(used)] * len(equation.invars)
        if not any(used) or (function := equation.params["lean"](used)) is None:
            return needed, equation if any(used) else None
        body = jax.make_jaxpr(function)(*(variable.aval for variable in equation.invars))
        results = [v for v, is_used in zip(equation.outvars, used, strict=True) if is_used]
        return needed, equation.replace(
            outvars=results, params={"body": body, "lean": lambda _: None}
        )

    primitive: Any = Primitive("unless_unused")
    primitive.multiple_results, primitive.to_lojax = True, evaluate
    primitive.def_impl(evaluate)
    primitive.def_abstract_eval(lambda *_, body, lean: body.out_avals)
    register_lowering(primitive, lower_fun(evaluate))
    fancy_primitive_batchers[primitive], dce_rules[primitive] = batch, prune
    return primitive


_prunable = None
with contextlib.suppress(ImportError, AttributeError):
    _prunable = _prunable_primitive() if _IS_TESTED else None
