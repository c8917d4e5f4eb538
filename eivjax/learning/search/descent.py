"""Any optax optimiser in place of L-BFGS, on all the records or on minibatches of them.

The optimiser sees each coordinate relative to its size, and the loss per measured value. A
log-likelihood has no natural zero, so the `value` that it gets is an estimate of what remains to
be gained, as Polyak's step and `reduce_on_plateau` expect.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.extend import core

from eivjax.learning.arrays import Array, iterate
from eivjax.learning.search.loss import InitialGuess, LossFunction
from eivjax.learning.search.maximum import blank_history
from eivjax.numerics.backend import on_host, select, xp

_CONTROL_FLOW = core.primitives.while_p, core.primitives.cond_p, core.primitives.scan_p


class Descent(NamedTuple):
    """The course of an optimiser."""

    answer: Array  # the best point, or with minibatches the mean over the last quarter
    steps: Array
    history: Array
    point: Array
    least_loss: Array
    last_loss: Array
    damping: Array  # a factor on the estimate of the remaining loss; an overshoot halves it
    optimizer_state: optax.OptState
    going: Array


def descend(
    loss_function: LossFunction,
    guess: InitialGuess,
    optimizer: optax.GradientTransformation,
    max_steps: int,
    minibatch: Callable[[Array], LossFunction] | None,
) -> Descent:
    """Run the optimiser. `minibatch(step)` is the loss on the records drawn for that step."""
    size = guess.size
    position = jnp.asarray(guess.point / size)
    with _refusing_unsuitable_optimizer():
        initial = optimizer.init(position)
    optimizer = optax.with_extra_args_support(optimizer)
    # A plain call runs the optimiser's own loops and branches in Python, and so compiles no
    # program that would belong to this one optimiser.
    branches = on_host() and _has_control_flow(optimizer, initial, position)
    stepwise = jax.disable_jit if branches else contextlib.nullcontext

    def update(
        drawn: LossFunction, state: Descent, loss: Array, gradient: Array
    ) -> tuple[Array, optax.OptState]:
        remaining = (
            state.damping * (gradient * guess.widths / size) ** 2 * loss_function.samples / 2
        )

        def value_fn(position: Array) -> Array:
            with jax.disable_jit(False):
                there = drawn.loss_in_jax(position * size)
            return (there - loss) / drawn.samples + remaining.sum()

        slope, value, here = jax.device_put((gradient, remaining.sum(), state.point / size))
        with stepwise(), _refusing_unsuitable_optimizer():
            move, optimizer_state = optimizer.update(
                slope, state.optimizer_state, here, value=value, grad=slope, value_fn=value_fn
            )
        return xp.asarray(move) * size, optimizer_state

    def step(state: Descent) -> Descent:
        drawn = loss_function if minibatch is None else minibatch(state.steps)
        there, steps = drawn.evaluate_gradient(state.point), state.steps + 1
        gradient = there.gradient * size / drawn.samples
        move, optimizer_state = update(drawn, state, there.value, gradient)
        loss = there.value * (loss_function.samples / drawn.samples)
        least = state.least_loss
        going, damping = steps < max_steps, state.damping
        if minibatch is None:
            answer = xp.where(loss < least, state.point, state.answer)
            going &= abs(gradient).max() >= loss_function.eps ** (2 / 3)
            damping = xp.where(loss > state.last_loss, damping / 2, xp.minimum(1.1 * damping, 1))
            shown = least = xp.minimum(least, loss)
        else:
            averaged = xp.maximum(steps - 3 * max_steps // 4, 1)
            answer = xp.asarray(state.answer + (state.point - state.answer) / averaged)
            shown = xp.asarray(loss)
        if on_host():
            loss_function.report(float(shown))
        history = xp.where(xp.arange(max_steps + 1) == state.steps, -shown, state.history)
        moved = Descent(
            answer, steps, history, state.point + move, least, loss, damping, optimizer_state, going
        )
        return select(xp.isfinite(loss), moved, state._replace(going=xp.asarray(False)))

    point, one = guess.point, xp.ones((), size.dtype)
    first = Descent(
        answer=point,
        steps=xp.asarray(0),
        history=blank_history(max_steps, point),
        point=point,
        least_loss=one * np.inf,
        last_loss=one * np.inf,
        damping=one,
        optimizer_state=initial,
        going=xp.asarray(True),
    )
    return iterate(lambda state: state.going, step, first)


def _has_control_flow(
    optimizer: optax.GradientTransformationExtraArgs,
    optimizer_state: optax.OptState,
    position: jax.Array,
) -> bool:
    """Whether the optimiser's update holds a loop or a branch, at any depth."""

    def update(x: jax.Array) -> tuple[optax.Updates, optax.OptState]:
        return optimizer.update(x, optimizer_state, x, value=x[0], grad=x, value_fn=jnp.sum)

    def search(program: core.Jaxpr) -> bool:
        return any(
            equation.primitive in _CONTROL_FLOW
            or any(map(search, core.jaxprs_in_params(equation.params)))
            for equation in program.eqns
        )

    with _refusing_unsuitable_optimizer():
        return search(jax.make_jaxpr(update)(position).jaxpr)


@contextlib.contextmanager
def _refusing_unsuitable_optimizer() -> Iterator[None]:
    """Turn the error of an optimiser that wants more than a fit supplies into a clear one."""
    try:
        yield
    except (TypeError, ValueError, AttributeError, LookupError) as error:
        raise TypeError(
            "optimizer cannot take a step from the gradient, the parameters as one array and the "
            f"extra arguments value, grad and value_fn, which is all that a fit supplies: {error}. "
            "Use another, such as optax.adam(0.05)."
        ) from error
