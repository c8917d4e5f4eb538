"""All that leans on the internals of JAX and XLA. Each gives only speed, and is optional.

XLA's CPU runtime dispatches each operation of a loop's body separately, which costs several times
the arithmetic on small matrices. It compiles a call marked `xla_cpu_small_call` as one function
instead, but only of plain operations on small arrays. The mark is private, so it is used only on
the versions of jaxlib on which the tests have passed.
"""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.typing import ArrayLike

from eivjax.numerics.literals import literal
from eivjax.numerics.small import LIBRARY_SIZE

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

_SMALL = 1024  # numbers, which covers any one matrix of a model that fits a kernel
_REDUCTIONS = {"reduce_sum", "reduce_max", "reduce_min", "reduce_and", "reduce_or"}
_PLAIN = {
    *("abs", "add", "add_any", "div", "exp", "integer_pow", "log", "max", "min", "mul", "neg"),
    *("rem", "round", "rsqrt", "sign", "sqrt", "square", "sub", "sin", "cos"),
    *("stop_gradient", "bitcast_convert_type", "optimization_barrier"),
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
    variables = jaxpr.constvars + jaxpr.invars
    given = list(map(jnp.asarray, constants + state))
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
