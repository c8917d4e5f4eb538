"""Compile with no more optimisation than a program repays.

On the CPU, most of a first call is LLVM optimising small loops. Its first level gives these
programs all their speed, and a program that handles only a few numbers needs none. JAX lets only
an outermost `jit` choose, so under a caller's own transformation the caller's settings apply.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from eivjax.numerics.backend import PyTree, running_on
from eivjax.numerics.internals import HAS_KERNELS, is_untransformed
from eivjax.numerics.precision import full_precision

# LLVM vectorises no loop without these, but they are wasted where it does not optimise.
_ALIAS_NOTES = ("xla_llvm_enable_alias_scope_metadata", "xla_llvm_enable_noalias_metadata")
_probe = jax.jit(lambda x: x)


def is_traced(tree: PyTree) -> bool:
    """Whether any value is unknown to the host."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_plain_call(*trees: PyTree) -> bool:
    """Whether results computed from these values can be read. Inside a `jit` none can."""
    return is_untransformed() or not is_traced((_probe(np.float32(0)), trees))


def tuned_jit(
    *static: str, is_small: Callable[..., bool] = lambda *_: True
) -> Callable[[Callable[..., PyTree]], Callable[..., PyTree]]:
    """`jax.jit` at full precision, with these static arguments.

    `is_small(*args)` says whether the run time is too short to be worth any optimisation.
    """

    def decorate(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
        @functools.wraps(function)
        def traced(*args: PyTree) -> PyTree:
            with running_on("cpu"):  # The caller may be running on the host.
                return full_precision(function)(*args)

        jit = functools.partial(jax.jit, traced, static_argnames=static)
        nested = jit()
        outermost = functools.cache(lambda small: jit(compiler_options=_options(small)))

        @functools.wraps(function)
        def call(*args: PyTree) -> PyTree:
            if not is_plain_call(args):
                return nested(*args)
            with jax.debug_nans(False):  # NaN marks what is missing, and failures are explained.
                return outermost(is_small(*args))(*args)

        return call

    return decorate


@functools.cache
def _options(small: bool) -> dict[str, Any]:
    """The wanted options that this version of XLA knows."""
    wanted: dict[str, Any] = {"xla_backend_optimization_level": 0 if small else 1}
    wanted["xla_cpu_use_fusion_emitters"] = False  # they are slow to compile
    if small:
        wanted |= dict.fromkeys(_ALIAS_NOTES, False)
    if HAS_KERNELS:  # XLA would merge them into one, which no second core could help to compile
        wanted["xla_disable_hlo_passes"] = "small-while-loop-hoisting"
    on_cpu = jax.default_backend() == "cpu"
    return {name: value for name, value in wanted.items() if on_cpu and _is_known(name, value)}


def _is_known(name: str, value: Any) -> bool:
    try:
        _probe.lower(np.float32(0)).compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


@contextlib.contextmanager
def trial_arithmetic() -> Iterator[None]:
    """A search meets invalid models on purpose, and broadcasts as NumPy does, in any setting."""
    with (
        np.errstate(all="ignore"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.default_matmul_precision("highest")
        if not is_plain_call()
        else contextlib.nullcontext(),
    ):
        yield
