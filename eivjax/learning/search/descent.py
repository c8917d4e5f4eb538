"""Any optax optimiser in place of L-BFGS, on all the records or on minibatches of them.

The optimiser sees each coordinate relative to its size, and the loss per measured value. A
log-likelihood has no natural zero, so the `value` that it gets is an estimate of what remains to
be gained, as Polyak's step and `reduce_on_plateau` expect.
"""

import contextlib
import re
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from eivjax.learning.backend import Array, choose, namespace, while_loop
from eivjax.learning.search.landscape import Landscape, Outset
from eivjax.learning.search.maximum import blank_history


class Descent(NamedTuple):
    """The course of an optimiser."""

    answer: Array  # the best point, or with minibatches the mean over the last quarter
    steps: Array
    history: Array
    point: Array
    losses: tuple[Array, Array]  # the least, and the last
    trust: Array  # in the estimate of what remains; it shrinks when a step overshoots
    memory: optax.OptState
    going: Array


def descend(
    landscape: Landscape,
    outset: Outset,
    optimizer: optax.GradientTransformation,
    max_steps: int,
    minibatch: Callable[[Array], Landscape] | None,
) -> Descent:
    """Spend the steps. `minibatch(step)` is the loss on the records drawn for that step."""
    xp, size = namespace(outset.point), outset.size
    on_host = xp is np
    position = jnp.asarray(outset.point / size)
    initial = optimizer.init(position)
    # A plain call runs the optimiser's own loops and branches in Python, and so compiles no
    # program that would belong to this one optimiser.
    trial = jax.make_jaxpr(lambda x: _updated(optimizer, x, initial, x, x[0], jnp.sum))(position)
    branches = on_host and re.search(r"\b(while|cond|scan)\[", str(trial))
    stepwise = jax.disable_jit if branches else contextlib.nullcontext

    def update(
        drawn: Landscape, state: Descent, loss: Array, gradient: Array
    ) -> tuple[Array, optax.OptState]:
        remaining = state.trust * (gradient * outset.widths / size) ** 2 * landscape.samples / 2

        def value_fn(position: Array) -> Array:
            with jax.disable_jit(False):
                there = drawn.loss_in_jax(position * size, on_host)
            return (there - loss) / drawn.samples + remaining.sum()

        slope, value, here = jax.device_put((gradient, remaining.sum(), state.point / size))
        with stepwise():
            move, memory = _updated(optimizer, slope, state.memory, here, value, value_fn)
        return xp.asarray(move) * size, memory

    def step(state: Descent) -> Descent:
        drawn = landscape if minibatch is None else minibatch(state.steps)
        there, steps = drawn.evaluate(state.point), state.steps + 1
        gradient = there.gradient * size / drawn.samples
        move, memory = update(drawn, state, there.value, gradient)
        loss, (least, last) = there.value * (landscape.samples / drawn.samples), state.losses
        going, trust = steps < max_steps, state.trust
        if minibatch is None:
            answer = xp.where(loss < least, state.point, state.answer)
            going &= abs(gradient).max() >= landscape.eps ** (2 / 3)
            trust = xp.where(loss > last, trust / 2, xp.minimum(1.1 * trust, 1))
            shown = least = xp.minimum(least, loss)
        else:
            averaged = xp.maximum(steps - 3 * max_steps // 4, 1)
            answer, shown = state.answer + (state.point - state.answer) / averaged, loss
        if on_host:
            landscape.report(float(shown))
        history = xp.where(xp.arange(max_steps + 1) == state.steps, -shown, state.history)
        moved = Descent(
            answer, steps, history, state.point + move, (least, loss), trust, memory, going
        )
        return choose(xp.isfinite(loss), moved, state._replace(going=xp.asarray(False)))

    point, one = outset.point, xp.ones((), size.dtype)
    first = Descent(
        *(point, xp.asarray(0), blank_history(max_steps, point), point, (one * np.inf,) * 2, one),
        *(initial, xp.asarray(True)),
    )
    return while_loop(lambda state: state.going, step, first)


def _updated(
    optimizer: optax.GradientTransformation,
    gradient: jax.Array,
    memory: optax.OptState,
    position: jax.Array,
    value: jax.Array,
    value_fn: Callable[[jax.Array], Array],
) -> tuple[optax.Updates, optax.OptState]:
    try:
        return optax.with_extra_args_support(optimizer).update(
            gradient, memory, position, value=value, grad=gradient, value_fn=value_fn
        )
    except (TypeError, ValueError) as error:
        raise TypeError(
            "optimizer cannot take a step from the gradient, the parameters and the extra "
            f"arguments value, grad and value_fn, which is all that a fit supplies: {error}. "
            "Use another, such as optax.adam(0.05)."
        ) from error
