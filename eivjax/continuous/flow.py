"""The Riccati differential equation, solved exactly over one interval.

    dP/dt = A P + P A' + W - P J P

`P` is the paper's `-K^-1`. Data that are linear in time join the state as (x, z, dz/dt), so the
signal equations and the cost are solved along with it, and there is no step size.

Flows work on the excess of `P` over a fixed reference. Any semidefinite reference gives the same
answer; one near the steady state keeps every factor bounded, even for an unstable mode that no
free signal reaches.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from eivjax.continuous.problem import ReducedProblem
from eivjax.numerics.doubling import symmetric
from eivjax.numerics.elimination import invert_identity_plus
from eivjax.numerics.exponential import map_steps, norm_bound, series_orders, sum_and_double
from eivjax.numerics.small import product


class RiccatiFlow(NamedTuple):
    """What the filter does over an interval, when it starts with no excess covariance."""

    change: Array  # (N, N), takes (x, z, dz/dt) at the start to its change over the interval
    excess: Array  # (n, n), the excess covariance at the end
    cost: Array  # (N, N), the cost of the interval, as a quadratic form in the same vector

    def of_state(self) -> "RiccatiFlow":
        """The part that concerns `x` alone, which is all that the Riccati equation needs."""
        n = self.excess.shape[-1]
        return RiccatiFlow(self.change[..., :n, :n], self.excess, self.cost[..., :n, :n])


def started_at(flow: RiccatiFlow, excess: Array) -> RiccatiFlow:
    """The same interval for a filter that starts with this excess covariance."""
    n = len(excess)
    F = jnp.eye(len(flow.change), n, dtype=excess.dtype) + flow.change[:, :n]
    posterior = product(excess, invert_identity_plus(flow.cost[:n, :n], excess))
    correction = product(posterior, flow.cost[:n])
    return RiccatiFlow(
        flow.change - product(F, correction),
        flow.excess + symmetric(product(product(F[:n], posterior), F[:n].T)),
        flow.cost - product(flow.cost[:, :n], correction),
    )


def compose(first: RiccatiFlow, second: RiccatiFlow) -> RiccatiFlow:
    """One interval after another."""
    second = started_at(second, first.excess)
    F = jnp.eye(len(first.change), dtype=first.change.dtype) + first.change
    return RiccatiFlow(
        first.change + product(second.change, F),
        second.excess,
        symmetric(first.cost + product(F.T, product(second.cost, F))),
    )


def interval_flows(problem: ReducedProblem, reference: Array, steps: Array) -> RiccatiFlow:
    """The flow over each step."""
    n, p = problem.B.shape
    J = problem.information
    drift = problem.A @ reference
    W = symmetric(2 * drift + problem.W - reference @ J[:n, :n] @ reference)
    closed_loop = jnp.hstack([problem.A, problem.B]) - reference @ J[:n]
    rate = norm_bound(closed_loop[:, :n]) + _geometric_size(W, J[:n, :n])
    data_slope = jnp.eye(2 * p, n + 2 * p, n + p, dtype=J.dtype)
    A = jnp.vstack([jnp.pad(closed_loop, ((0, 0), (0, p))), data_slope])
    terms = _series(A, W, jnp.pad(J, (0, p)), rate)
    return map_steps(lambda step: sum_and_double(terms, lambda f: compose(f, f), rate, step), steps)


def _geometric_size(W: Array, J: Array) -> Array:
    """The rate of the quadratic term: the root of the norm of |W| |J|."""
    coupling = lax.stop_gradient(jnp.abs(W) @ jnp.abs(J))
    return jnp.where(jnp.any(coupling != 0), jnp.sqrt(norm_bound(coupling)), 0)


def _series(A: Array, W: Array, J: Array, rate: Array) -> RiccatiFlow:
    """Taylor coefficients of a flow in `rate * time`, from its differential equations

    F' = (A - P J) F,    P' = A P + P A' + W - P J P,    cost' = F' J F.
    """
    n, orders = len(W), series_orders(A.dtype)
    A = A / rate
    W = W / rate
    J = J / rate

    def next_term(known: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], RiccatiFlow]:
        Fs, Ps = known  # newest first, so `mirror` pairs the powers that add up to k - 1
        mirror = (k.astype(int) - 1 - jnp.arange(len(orders))) % len(orders)
        JF = J @ Fs[mirror]
        pull = jnp.pad((Ps @ JF[:, :n]).sum(0), ((0, len(A) - n), (0, 0)))
        loss = (Ps @ J[:n, :n] @ Ps[mirror]).sum(0)
        F = (A @ Fs[0] - pull) / k
        P = symmetric(2 * A[:n, :n] @ Ps[0] + (k == 1) * W - loss) / k
        known = jnp.concatenate([F[None], Fs[:-1]]), jnp.concatenate([P[None], Ps[:-1]])
        return known, RiccatiFlow(F, P, (Fs.mT @ JF).sum(0) / k)

    Fs = jnp.zeros((len(orders), *A.shape), A.dtype).at[0].set(jnp.eye(len(A), dtype=A.dtype))
    _, terms = lax.scan(next_term, (Fs, jnp.zeros_like(Fs[:, :n, :n])), orders)
    return jax.tree.map(lambda term: rate * term, terms)
