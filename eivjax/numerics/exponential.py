"""Exact solutions of linear differential equations over an interval, by scaling and doubling.

A power series covers a very short interval, which is then doubled up to the full length. Two
choices keep this sound for stiff models. Nothing ever runs backwards in time, so nothing overflows
as it does in Van Loan's block exponential. And the transition is carried as `F - I`, so a slow
mode is not rounded away beside a fast one.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from eivjax.numerics.backend import in_all_records, on_host, scan, select, stop_gradient, xp
from eivjax.numerics.doubling import symmetric
from eivjax.numerics.small import product

T = TypeVar("T")

_MOST_DOUBLINGS = 72
_SERIES_REACH = 1 / 32  # the longest interval left to the series, in units of 1 / rate
_STEPS_PER_CHUNK = 256


class Response(NamedTuple):
    """x(h) = F x(0) + held u(0) + ramp (u(h) - u(0)) + w, where w has covariance W."""

    F: Array
    held: Array
    ramp: Array
    W: Array


def linear_response(A: Array, B: Array, density: Array, step: Array) -> Response:
    """Solve dx/dt = A x + B u + white noise over one step, for `u` linear in time.

    On the host the arguments may lead with an axis of steps.
    """
    identity = np.eye(A.shape[-1], dtype=A.dtype)
    rate = norm_bound(A)
    scaled = A / rate[..., None, None]

    def next_term(term: Response, k: Array) -> tuple[Response, Response]:
        spread = scaled @ term.W
        held = scaled @ term.held / (k + 1)
        following = Response(
            scaled @ term.F / (k + 1), held, held / (k + 2), (spread + spread.mT) / (k + 1)
        )
        return following, term

    def double(half: Response) -> Response:
        F = identity + half.F
        return Response(
            half.F + product(F, half.F),
            half.held + product(F, half.held),
            (half.held + half.ramp + product(F, half.ramp)) / 2,
            half.W + symmetric(product(product(F, half.W), F.mT)),
        )

    steps = np.broadcast_shapes(*(M.shape[:-2] for M in (A, B, density)))
    first = jax.tree.map(
        lambda M: xp.broadcast_to(M, steps + M.shape[-2:]), Response(A, B, B / 2, density)
    )
    _, terms = scan(next_term, first, series_orders(A.dtype))
    response = sum_and_double(terms, double, rate, step)
    return response._replace(F=identity + response.F)


def norm_bound(matrix: Array) -> Array:
    """A positive bound on the 1- and the infinity-norm. It only picks a scaling: no derivative."""
    size = xp.abs(stop_gradient(matrix))
    norm = xp.maximum(size.sum(-2).max(-1, initial=0), size.sum(-1).max(-1, initial=0))
    return xp.where(norm == 0, 1, norm)


def series_orders(dtype: jnp.dtype) -> Array:
    """1, 2, ...: the powers of time that a series needs to reach this precision."""
    return xp.arange(1, 15 if jnp.finfo(dtype).bits > 32 else 9, dtype=dtype)


def sum_and_double(terms: T, double: Callable[[T], T], rate: Array, step: Array) -> T:
    """Sum `h (rate h)^k terms[k]` at a short `h = step / 2^j`, then apply `double` j times."""
    reach = stop_gradient(step) * rate / _SERIES_REACH
    count = xp.maximum(xp.frexp(reach)[1], 0)
    short = step * xp.ldexp(xp.ones_like(step), -count)
    short = xp.where(count <= _MOST_DOUBLINGS, short, np.nan)
    powers = [short]
    for _ in range(len(jax.tree.leaves(terms)[0]) - 1):
        powers.append(powers[-1] * (rate * short))
    start = jax.tree.map(
        lambda term: xp.einsum("k...,k...ij->...ij", xp.stack(powers), term), terms
    )
    return _repeat(double, start, count)


def _repeat(function: Callable[[T], T], start: T, count: Array) -> T:
    """Apply `function` a traced number of times, in a way that reverse mode can differentiate.

    Idle rounds come first, while the values are small, so a discarded result cannot overflow.
    """
    if on_host():
        for remaining in range(min(int(count.max()), _MOST_DOUBLINGS), 0, -1):
            start = select((remaining > count)[..., None, None], start, function(start))
        return start

    def one_round(value: T, remaining: Array) -> tuple[T, None]:
        idle = remaining > count

        def apply(value: T) -> T:
            return jax.tree.map(lambda old, new: jnp.where(idle, old, new), value, function(value))

        return lax.cond(in_all_records(idle), lambda value: value, apply, value), None

    # Recomputing a round is cheaper than storing residuals for the many idle ones.
    rounds = jnp.arange(_MOST_DOUBLINGS, 0, -1)
    return lax.scan(jax.checkpoint(one_round, prevent_cse=False), start, rounds)[0]


def map_steps(function: Callable[..., T], *arrays: Array) -> T:
    """`jax.vmap`, a chunk at a time: a long pause costs only its own chunk extra doublings.

    The gradient recomputes each chunk, so its memory does not grow with the number of doublings.
    """
    if on_host():
        return function(*arrays)
    length = len(arrays[0])
    if length <= _STEPS_PER_CHUNK:
        return jax.vmap(function)(*arrays)
    count = -(-length // _STEPS_PER_CHUNK)
    index = jnp.minimum(jnp.arange(count * _STEPS_PER_CHUNK), length - 1).reshape(count, -1)
    one_chunk = jax.checkpoint(lambda chunk: jax.vmap(function)(*chunk), prevent_cse=False)
    chunks = lax.map(one_chunk, [array[index] for array in arrays])
    return jax.tree.map(lambda leaf: leaf.reshape(index.size, *leaf.shape[2:])[:length], chunks)
