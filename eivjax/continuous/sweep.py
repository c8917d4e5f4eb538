"""The forward and the backward pass over the sample grid, for a filter with a convenient start.

The pass also records how everything depends on the mean it starts from, so that `start.py` can
put the real prior in afterwards. That freedom is the fast path: on an even grid the pass starts
at the settled covariance, and its gains are constant from the first sample on.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from eivjax.continuous.flow import RiccatiFlow, compose, started_at
from eivjax.numerics import loops
from eivjax.numerics.backend import in_all_records
from eivjax.numerics.recurrence import applied, linear_recurrence
from eivjax.numerics.small import product

T = TypeVar("T")

_SETTLING_RECORDS = 16  # how many lengths of the record the covariance may take to settle


class Sweep(NamedTuple):
    """One row per sample. Shifting the starting mean by c adds c' O c - 2 s' c to the cost."""

    mean: Array  # (T, n), the filtered state
    excess: Array  # (T, n, n), its covariance beyond the reference
    sensitivity: Array  # (T, n, n), the derivative of `mean` in the starting mean
    information: Array  # (T, n, n), O, from the data up to each sample
    score: Array  # (T, n), s, likewise
    later: tuple[Array, Array] | None = None  # O and s about each state, from the data after it


def sweep(
    flows: RiccatiFlow, mean: Array, data: Array, *, smooth: bool, steady: bool, method: str
) -> tuple[Sweep, Array]:
    """The rows, and the cost. `flows` has one entry for each row of `data`, or one for all."""
    count = len(data)

    def finish(gains: RiccatiFlow, excess: Array) -> tuple[Sweep, Array]:
        excess = jnp.broadcast_to(excess, (count + 1, *excess.shape[1:]))
        return _signals(gains, excess, mean, data, smooth, method)

    def constant_gains(excess: Array) -> tuple[Sweep, Array]:
        return finish(jax.vmap(started_at)(flows, excess), excess)

    def varying_gains(_: Array | None = None) -> tuple[Sweep, Array]:
        each = jax.tree.map(lambda M: jnp.broadcast_to(M, (count, *M.shape[1:])), flows)
        excess = _riccati(each.of_state(), method)
        return finish(map_rows(started_at, method, each, excess[:-1]), excess)

    if steady:
        return finish(flows, jnp.zeros_like(flows.excess[:1]))
    if len(flows.excess) == count:
        return varying_gains()
    settled, excess = _settle(jax.tree.map(lambda M: M[0], flows.of_state()), count)
    return lax.cond(in_all_records(settled), constant_gains, varying_gains, excess[None])


def map_rows(function: Callable[..., T], method: str, *rows: object) -> T:
    """`jax.vmap` over samples. On a CPU, one compiled loop beats batches of tiny products."""
    if method == "parallel":
        return jax.vmap(function)(*rows)
    return jax.vmap(lambda *row: loops.kernel(lambda: function(*row)))(*rows)


def _settle(flow: RiccatiFlow, count: int) -> tuple[Array, Array]:
    """Whether the filter forgets its start within a few records' lengths, and where it settles."""
    doublings = (_SETTLING_RECORDS * count).bit_length()
    flow, _ = loops.scan(lambda flow, _: (compose(flow, flow), None), flow, None, length=doublings)
    memory = jnp.eye(len(flow.change), dtype=flow.change.dtype) + flow.change
    # `change` is only known to rounding, but its square shows whether the memory is gone.
    return jnp.all(jnp.abs(memory @ memory) < jnp.finfo(memory.dtype).eps ** 1.5), flow.excess


def _riccati(flows: RiccatiFlow, method: str) -> Array:
    """The excess covariance at every sample, starting from none."""
    start = jnp.zeros_like(flows.excess[0])
    if method == "parallel":
        later = lax.associative_scan(jax.vmap(compose), flows).excess
    else:
        _, later = loops.scan(lambda P, flow: (started_at(flow, P).excess,) * 2, start, flows)
    return jnp.concatenate([start[None], later])


def _signals(
    gains: RiccatiFlow, excess: Array, mean: Array, data: Array, smooth: bool, method: str
) -> tuple[Sweep, Array]:
    """The linear recurrences. Gains with a single entry take their constant-transition path."""
    n, constant = len(mean), len(gains.excess) == 1
    change, _, cost = jax.tree.map(lambda M: M[0], gains) if constant else gains
    identity = jnp.eye(n, dtype=mean.dtype)
    F, interval_information = identity + change[..., :n, :n], cost[..., :n, :n]

    def forward(drive: Array, start: Array) -> Array:
        states, final = linear_recurrence(F, drive, start, method=method)
        return jnp.concatenate([states, final[None]])

    means = forward(applied(change[..., :n, n:], data), mean)
    X = jax.vmap(forward, (None, 1), 2)(jnp.zeros_like(means[1:]), identity)
    known = jnp.hstack([means[:-1], data])
    slope = applied(cost, known)
    interval_score = -slope[:, :n]
    each = jnp.broadcast_to(interval_information, X[:-1].shape)
    information, score = map(_accumulate, map_rows(_of_start, method, X[:-1], each, interval_score))
    rows = Sweep(means, excess, X, information, score)
    total = jnp.sum(known * slope)
    if not smooth:
        return rows, total
    zero = jnp.zeros_like(mean)
    scores, first = linear_recurrence(F.mT, interval_score, zero, reverse=True, method=method)
    later = information[::-1] if constant else _gather_backwards(F, interval_information, method)
    return rows._replace(later=(later, jnp.concatenate([first[None], scores]))), total


def _of_start(X: Array, information: Array, score: Array) -> tuple[Array, Array]:
    """Turn the information and score about an interval's first state into those about the start.

    `X` is the derivative of that state with respect to the starting mean.
    """
    return product(X.T, product(information, X)), product(score, X)


def _gather_backwards(F: Array, information: Array, method: str) -> Array:
    """O[k] = information[k] + F[k]' O[k+1] F[k], ending with zero."""

    def carry_back(later: Array, entry: tuple[Array, Array]) -> Array:
        transition, information = entry
        return information + product(transition.mT, product(later, transition))

    def join(later: tuple[Array, Array], entry: tuple[Array, Array]) -> tuple[Array, Array]:
        later_transition, later_information = later
        transition, _ = entry
        return product(later_transition, transition), carry_back(later_information, entry)

    end, entries = jnp.zeros_like(F[0]), (F, information)
    if method == "parallel":
        _, totals = lax.associative_scan(join, entries, reverse=True)
    else:
        _, totals = loops.scan(lambda *pair: (carry_back(*pair),) * 2, end, entries, reverse=True)
    return jnp.concatenate([totals, end[None]])


def _accumulate(terms: Array) -> Array:
    return jnp.concatenate([jnp.zeros_like(terms[:1]), jnp.cumsum(terms, 0)])
