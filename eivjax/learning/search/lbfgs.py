"""One round of L-BFGS: SciPy's in a plain call, and optax's when traced.

Both move in `point = start + basis @ position`, where the loss has about unit curvature.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize

from eivjax.learning.arrays import Array, iterate
from eivjax.learning.search.loss import LossFunction
from eivjax.numerics.backend import on_host, select, xp

_MEMORY = 20
_LONGEST_MOVE = 2.0  # of a coordinate, relative to its size


class Iterates(NamedTuple):
    """The last point of a round, and the losses on the way."""

    point: Array
    steps: Array
    losses: Array  # at the start, and after each step

    @property
    def value(self) -> Array:
        """The last loss."""
        return self.losses[self.steps]


def minimise(
    loss_function: LossFunction, start: Array, basis: Array, size: Array, gain: Array, steps: Array
) -> Iterates:
    """Take at most `steps` steps, until less than about `gain` remains to be gained.

    `start` and `size`, the magnitude of each coordinate, are `(k,)`. The columns of `basis`,
    `(k, k)`, are moves of about one standard error.
    """
    longest = 2 * len(start) + 20
    moves = basis / xp.maximum(size, xp.abs(start))[:, None] / _LONGEST_MOVE
    method = _with_scipy if on_host() else _with_optax
    begun = Iterates(start, xp.asarray(0), xp.full(longest + 1, xp.inf, start.dtype))
    return method(loss_function, begun, basis, moves, gain, xp.minimum(steps, longest))


class _Evaluated(NamedTuple):
    """A position, with the loss and its gradient as SciPy is told them."""

    position: np.ndarray
    value: float
    gradient: Array


def _with_scipy(
    loss_function: LossFunction,
    iterates: Iterates,
    basis: Array,
    moves: Array,
    gain: Array,
    steps: Array,
) -> Iterates:
    first = loss_function.evaluate_gradient(iterates.point)
    losses = np.array(iterates.losses)
    accepted = last = _Evaluated(np.zeros(len(basis)), float(first.value), first.gradient @ basis)
    taken, losses[0] = 0, first.value

    def loss(position: np.ndarray) -> tuple[float, Array]:
        nonlocal last
        if np.array_equal(position, accepted.position):
            return accepted.value, accepted.gradient
        there = loss_function.evaluate_gradient(iterates.point + basis @ position)
        value, gradient = float(there.value), there.gradient @ basis
        move = position - accepted.position
        predicted_change = abs(float(accepted.gradient @ move))
        # Near the optimum, rounding spoils differences of values long before it spoils the slopes.
        by_slopes = accepted.value + float((accepted.gradient + gradient) @ move) / 2
        if abs(by_slopes - value) < loss_function.rounding(there.value):
            value = by_slopes
        elif not value < accepted.value + 100 * predicted_change:
            # The step was far too long. These values make the line search try a tenth of it.
            value = accepted.value + 4 * predicted_change
            gradient = -9 * accepted.gradient
        last = _Evaluated(position.copy(), value, gradient)
        return value, gradient

    def accept(_: np.ndarray) -> None:
        nonlocal accepted, taken
        accepted, taken = last, taken + 1
        losses[taken] = accepted.value
        loss_function.report(accepted.value)

    if steps > 0 and np.isfinite(accepted.value):
        box = 1 / np.abs(moves).max(0)
        limits = {"maxiter": int(steps), "maxcor": _MEMORY, "gtol": (2 * gain) ** 0.5, "ftol": 0}
        scipy.optimize.minimize(
            loss,
            accepted.position,
            jac=True,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(-box, box),
            callback=accept,
            options=limits,
        )
    return Iterates(iterates.point + basis @ accepted.position, np.asarray(taken), losses)


class _LbfgsState(NamedTuple):
    iterates: Iterates  # with the position in place of the point
    gradient: Array
    direction: Array
    memory: optax.OptState
    going: Array


def _with_optax(
    loss_function: LossFunction,
    iterates: Iterates,
    basis: Array,
    moves: Array,
    gain: Array,
    steps: Array,
) -> Iterates:
    """The first step has length zero, so that the program holds the gradient only once."""
    lbfgs, zeros = optax.scale_by_lbfgs(_MEMORY), jnp.zeros_like(iterates.point)
    empty = jax.tree.map(
        lambda leaf: leaf.astype(zeros.dtype) if leaf.ndim else leaf, lbfgs.init(zeros)
    )

    def step(state: _LbfgsState) -> _LbfgsState:
        position, taken, value = state.iterates.point, state.iterates.steps, state.iterates.value
        slack = loss_function.rounding(value)
        line = optax.scale_by_backtracking_linesearch(
            15, decrease_factor=0.3, atol=slack, store_grad=True
        )
        move, found = line.update(
            state.direction,
            line.init(zeros),
            position,
            value=value,
            grad=state.gradient,
            value_fn=lambda position: loss_function.loss_in_jax(iterates.point + basis @ position),
        )
        gradient, position = optax.tree.get(found, "grad"), position + move
        convex = (gradient - state.gradient) @ move > 0
        scaled, memory = lbfgs.update(gradient, select(convex, state.memory, empty), position)
        direction = -jnp.where(convex, jnp.asarray(scaled), gradient)
        going = (taken + 1 < steps) & (-gradient @ direction / 2 > gain)
        direction /= jnp.maximum(1, jnp.max(jnp.abs(moves @ direction)))
        losses = (
            jnp.asarray(state.iterates.losses).at[taken + 1].set(optax.tree.get(found, "value"))
        )
        moved = _LbfgsState(
            Iterates(position, taken + 1, losses), gradient, direction, memory, going
        )
        stuck = state._replace(going=jnp.bool_(False))
        return select(optax.tree.get(found, "decrease_error") <= slack, moved, stuck)

    begun = _LbfgsState(
        Iterates(zeros, iterates.steps - 1, iterates.losses), zeros, zeros, empty, jnp.bool_(True)
    )
    last = iterate(lambda state: state.going, step, begun).iterates
    return Iterates(iterates.point + basis @ last.point, jnp.maximum(last.steps, 0), last.losses)
