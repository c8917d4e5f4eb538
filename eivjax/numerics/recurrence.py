"""Linear recurrences, in turn or in a depth logarithmic in their length."""

import jax.numpy as jnp
from jax import Array

from eivjax.numerics import loops
from eivjax.numerics.prefix import prefix_scan
from eivjax.numerics.small import product


def applied(matrix: Array, rows: Array) -> Array:
    """Each row `(T, j)` times one matrix `(i, j)`, or times its own from `(T, i, j)`."""
    return rows @ matrix.T if matrix.ndim == 2 else (matrix * rows[:, None]).sum(-1)


def linear_recurrence(
    transition: Array, drive: Array, start: Array, *, reverse: bool = False, method: str = "auto"
) -> tuple[Array, Array]:
    """Solve `s[t+1] = transition[t] @ s[t] + drive[t]`.

    Returns the state before each entry, and the final one. `transition` is one matrix, or one
    for each entry.
    """

    if not len(drive):
        return drive, start
    varies = transition.ndim == 3

    def step(state: Array, entry: tuple[Array, Array]) -> tuple[Array, Array]:
        return product(entry[0] if varies else transition, state) + entry[1], state

    def compose(first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
        return product(second[0], first[0]), product(second[0], first[1]) + second[1]

    if method != "parallel":
        entries = transition if varies else None, drive
        return loops.scan(step, start, entries, reverse=reverse)[::-1]
    each = jnp.broadcast_to(transition, (len(drive), *transition.shape[-2:]))
    transitions, offsets = prefix_scan(compose, (each, drive), reverse=reverse)
    after = product(transitions, start) + offsets
    if reverse:
        return jnp.concatenate([after[1:], start[None]]), after[0]
    return jnp.concatenate([start[None], after[:-1]]), after[-1]
