"""Integrate a nonlinear system over one interval, with its Jacobian and its disturbance.

The method is that of Dormand and Prince (A family of embedded Runge-Kutta formulae, 1980), of order
five with an error estimate of order four. A step must also be short against the fastest mode of the
linearised system. That keeps the Jacobian accurate even where the state itself is at rest.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from eivjax.nonlinear.arrays import concatenated
from eivjax.numerics.small import product

Constants = TypeVar("Constants")
# The derivative of the state, from (constants, state, inputs, elapsed share of the interval).
Field: TypeAlias = Callable[[Constants, Array, Array, Array], Array]

MOST_STEPS = 10_000  # in one interval, rejected ones included
_SHORTEST = 2.0**-22  # of the interval; such a step is taken even across a jump of the field
_SERIES_TERMS = 8

_TABLEAU = np.array(
    [
        [0, 0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84, 0],
    ]
)
_FOURTH_ORDER = np.array(
    [5179 / 57600, 0, 7571 / 16695, 393 / 640, -92097 / 339200, 187 / 2100, 1 / 40]
)


class Flow(NamedTuple):
    """The end of an interval; NaN if it could not be reached."""

    state: Array  # (n,)
    jacobian: Array  # (n, n + inputs), by the state at the start and by the inputs
    covariance: Array  # (n, n), of what the disturbance has added; (0, 0) without one


class _Integration(NamedTuple):
    flow: Flow
    elapsed: Array  # as a share of the interval, like the next
    step: Array
    attempts: Array


def tolerance(dtype: np.dtype) -> float:
    """The relative error allowed in one step."""
    return 1e-9 if dtype == np.float64 else 1e-6


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def integrate(
    field: Field[Constants],
    constants: Constants,
    state: Array,
    inputs: Array,
    density: Array,
    interval: Array,
) -> Flow:
    """Follow the field for this long, from `state` `(n,)` and with constant `inputs` `(k,)`.

    `density` is the spectral density of the disturbance, `(n, n)`; or `(0, 0)` without one.
    """

    def slope(state: Array, inputs: Array, share: Array) -> Array:
        return interval * field(constants, state, inputs, share)

    def unfinished(progress: _Integration) -> Array:
        return (progress.elapsed < 1) & (progress.attempts < MOST_STEPS)

    n, zero = len(state), jnp.zeros((), state.dtype)
    first = Flow(state, jnp.eye(n, n + len(inputs), dtype=state.dtype), jnp.zeros_like(density))
    last = jax.lax.while_loop(
        unfinished,
        functools.partial(_attempt, slope, inputs, interval * density),
        _Integration(first, zero, zero + 1, jnp.zeros((), np.int32)),
    )
    return jax.tree.map(lambda part: jnp.where(last.elapsed < 1, np.nan, part), last.flow)


@functools.partial(integrate.defjvp, symbolic_zeros=True)
def _integrate_jvp(field: Field, primals: tuple, tangents: tuple) -> tuple[Flow, Flow]:
    """A loop of unknown length has no reverse derivative, so form its Jacobian going forward."""
    leaves, structure = jax.tree.flatten(primals)
    moves = jax.tree.leaves(tangents)
    varied = [
        i
        for i, move in enumerate(moves)
        if not isinstance(move, SymbolicZero) and move.dtype != jax.dtypes.float0
    ]
    values, unravel = ravel_pytree([leaves[i] for i in varied])

    def of_varied(values: Array) -> tuple[Flow, Flow]:
        changed = dict(zip(varied, unravel(values), strict=True))
        arguments = jax.tree.unflatten(
            structure, [changed.get(i, leaf) for i, leaf in enumerate(leaves)]
        )
        return (flow := integrate.fun(field, *arguments)), flow

    slopes, flow = jax.jacfwd(of_varied, has_aux=True)(values)
    move = ravel_pytree([moves[i] for i in varied])[0]
    return flow, jax.tree.map(lambda slope: (slope @ move).astype(flow.state.dtype), slopes)


def _attempt(
    slope: Callable[[Array, Array, Array], Array], inputs: Array, density: Array, at: _Integration
) -> _Integration:
    """Try one step, keep it if it is accurate, and choose the length of the next."""
    state, jacobian, covariance = at.flow.state, at.flow.jacobian, at.flow.covariance
    n = len(state)
    dtype = state.dtype
    remaining = 1 - at.elapsed
    h, both = jnp.minimum(at.step, remaining), concatenated(state, inputs)

    def advance(both: Array) -> tuple[Array, tuple[Array, Array]]:
        following, error = _runge_kutta(slope, both[:n], both[n:], at.elapsed, h)
        return following, (following, error)

    def rate(both: Array) -> tuple[Array, Array]:
        return (value := slope(both[:n], both[n:], at.elapsed)), value

    local, (following, error) = jax.jacfwd(advance, has_aux=True)(both)
    J, initial_rate = jax.jacfwd(rate, has_aux=True)(both)
    jacobian = product(local[:, :n], jacobian) + local.at[:, :n].set(0)
    if covariance.size:
        carried = product(product(local[:, :n], covariance), local[:, :n].T)
        total = carried + _added_covariance(h * J[:, :n], h * density)
        covariance = (total + total.T) / 2

    # The error is held against each state's size and change, and the rounding of its slope's terms.
    allowed = tolerance(dtype) * (jnp.abs(state) + h**0.5 * jnp.abs(initial_rate))
    allowed += jnp.finfo(dtype).eps * h * product(jnp.abs(J), jnp.abs(both))
    inaccuracy = jnp.max(jnp.where(error == 0, 0, jnp.abs(error) / allowed), initial=0) ** 0.2
    # A mode `exp(z)` is followed with a relative error of `z^6 / 3600`.
    speed = _spectral_bound(h * J[:, :n]) / (3600 * tolerance(dtype)) ** (1 / 6)
    excess = jax.lax.stop_gradient(jnp.maximum(inaccuracy, speed))
    is_finite = jnp.isfinite(following).all() & jnp.isfinite(local).all()
    is_good = is_finite & ((excess <= 1) | (h <= _SHORTEST) & (speed <= 1))
    factor = jnp.where(is_finite & (excess == excess), jnp.clip(0.9 / excess, 0.1, 5), 0.1)
    kept = jax.tree.map(
        lambda new, old: jnp.where(is_good, new, old),
        Flow(following, jacobian, covariance),
        at.flow,
    )
    elapsed = jnp.where(is_good, jnp.where(h < remaining, at.elapsed + h, 1), at.elapsed)
    is_stuck = ~is_good & (h <= _SHORTEST)
    attempts = jnp.where(is_stuck, MOST_STEPS, at.attempts + 1)
    return _Integration(kept, elapsed, jnp.maximum(h * factor, _SHORTEST), attempts)


def _runge_kutta(
    slope: Callable[[Array, Array, Array], Array], state: Array, inputs: Array, at: Array, h: Array
) -> tuple[Array, Array]:
    """The state after one step, and an estimate of its error."""
    tableau = _TABLEAU.astype(state.dtype)

    def stage(slopes: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
        index, weights = row
        value = slope(state + h * product(weights, slopes), inputs, at + h * weights.sum())
        return slopes.at[index].set(value), None

    blank = jnp.zeros((len(tableau), len(state)), state.dtype)
    slopes, _ = jax.lax.scan(stage, blank, (jnp.arange(len(tableau)), jnp.asarray(tableau)))
    difference = (_TABLEAU[-1] - _FOURTH_ORDER).astype(state.dtype)
    return state + h * product(tableau[-1], slopes), h * product(difference, slopes)


def _added_covariance(J: Array, density: Array) -> Array:
    """The integral of `exp(J s) density exp(J s)'` from 0 to 1, in a form that is semidefinite."""
    terms = [jnp.eye(len(J), dtype=J.dtype)]
    for _ in range(1, _SERIES_TERMS):
        terms.append(product(J, terms[-1]))
    orders = np.arange(_SERIES_TERMS)
    factorials = np.array([math.factorial(order) for order in orders])
    weights = 1 / (orders[:, None] + orders + 1) / np.outer(factorials, factorials)
    powers = jnp.stack(terms)
    return jnp.einsum("ab,aij,jk,blk->il", weights.astype(J.dtype), powers, density, powers)


def _spectral_bound(J: Array) -> Array:
    """About the spectral radius, from a trace of `|J|^12`, which no change of units alters."""
    size = jnp.abs(J)
    cube = product(size, product(size, size))
    sixth = product(cube, cube)
    return jnp.sum(sixth * sixth.T) ** (1 / 12)
